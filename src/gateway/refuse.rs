//! A refusal in the form that its caller understands: JSON, a gRPC status, a page, or a redirect.

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    CACHE_CONTROL, CONTENT_TYPE, LOCATION, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::page;
use crate::config::Config;
use crate::decision::{Refusal, navigation};
use crate::telemetry::Report;

/// What must be remembered of a request to answer it after its head has gone to the app.
pub struct ResponseFormat {
    pub method: Method,
    /// The request's content type, if it is one of gRPC's.
    grpc: Option<HeaderValue>,
    is_navigation: bool,
    origin: Option<HeaderValue>,
}

impl ResponseFormat {
    pub fn of(head: &Parts) -> Self {
        let content_type = (head.method == Method::POST).then(|| head.headers.get(CONTENT_TYPE)).flatten();
        Self {
            method: head.method.clone(),
            grpc: content_type.filter(|value| value.as_bytes().starts_with(b"application/grpc")).cloned(),
            is_navigation: navigation::is_navigation(&head.headers),
            origin: head.headers.get(ORIGIN).cloned(),
        }
    }

    /// For an answer to another proxy's check, in which gRPC's status 200 would be taken for an allow.
    pub fn without_grpc(self) -> Self {
        Self { grpc: None, ..self }
    }

    pub fn is_grpc(&self) -> bool {
        self.grpc.is_some()
    }

    pub fn refuse(&self, refusal: Refusal, config: &Config, report: &mut Report) -> Response<Bytes> {
        let Refusal { rejection, redirect, advice, allows_any_origin } = refusal;
        if let Some(location) = redirect {
            let status = if self.method.is_safe() { StatusCode::FOUND } else { StatusCode::SEE_OTHER };
            report.refused(rejection, status);
            return redirect_to(location, status);
        }
        let (reason, retry_after) = (rejection.reason, rejection.retry_after);
        report.refused(rejection, reason.status());
        let request_id = report.id().to_str().unwrap_or_default();
        let mut response = match &self.grpc {
            Some(content_type) => reason.to_grpc(content_type.clone()),
            None if self.is_navigation => {
                page::refusal(reason, request_id, &advice, config.error_page.as_deref())
            }
            None => reason.to_problem(request_id, &advice),
        };
        if let Some(seconds) = retry_after {
            response.headers_mut().insert(http::header::RETRY_AFTER, seconds.into());
        }
        self.add_cors_headers(response.headers_mut(), &config.trusted_origins, allows_any_origin);
        response
    }

    /// Without these a script on another origin sees only a network error, and cannot tell that it should log in.
    pub fn add_cors_headers(
        &self,
        headers: &mut HeaderMap,
        trusted_origins: &[String],
        allows_any_origin: bool,
    ) {
        let Some(origin) = &self.origin else { return };
        if trusted_origins.iter().any(|trusted| trusted.as_bytes().eq_ignore_ascii_case(origin.as_bytes())) {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        } else if allows_any_origin {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        } else {
            return;
        }
        let exposed = "WWW-Authenticate, Retry-After, X-Request-Id, grpc-status, grpc-message";
        headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
        headers.insert(VARY, HeaderValue::from_static("Origin"));
    }
}

pub fn redirect_to(location: HeaderValue, status: StatusCode) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = status;
    response.headers_mut().insert(LOCATION, location);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
