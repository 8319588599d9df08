//! A refusal in the form that its caller understands.

use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, LOCATION};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

use super::body::Content;
use super::report::Report;
use crate::config::Route;
use crate::rejection::Rejection;

/// What must be remembered of a request to answer it after its head has gone to the app.
pub struct Manner {
    /// The content type, if it is one of gRPC's.
    grpc: Option<HeaderValue>,
    pub head_only: bool,
}

impl Manner {
    pub fn of(head: &Parts) -> Self {
        let content_type = if head.method == Method::POST { head.headers.get(CONTENT_TYPE) } else { None };
        let grpc = content_type.filter(|kind| kind.as_bytes().starts_with(b"application/grpc")).cloned();
        Self { grpc, head_only: head.method == Method::HEAD }
    }

    pub fn refuse(&self, rejection: Rejection, report: &mut Report) -> Response<Content> {
        let reason = rejection.reason;
        report.refused(rejection, reason.status());
        let response = match &self.grpc {
            Some(content_type) => reason.to_grpc(content_type.clone()),
            None => reason.to_problem(report.id().to_str().unwrap_or_default()),
        };
        response.map(Content::Own)
    }
}

/// Sends a browser navigation to the route's `redirect` in place of a 401.
pub fn redirect(
    route: &Route,
    head: &Parts,
    rejection: Rejection,
    report: &mut Report,
) -> Result<Response<Content>, Rejection> {
    let Some(location) =
        route.redirect.as_ref().filter(|_| rejection.reason.is_unauthenticated() && is_navigation(head))
    else {
        return Err(rejection);
    };
    let status = if head.method.is_safe() { StatusCode::FOUND } else { StatusCode::SEE_OTHER };
    report.refused(rejection, status);
    let mut response = Response::new(Content::Own(Bytes::new()));
    *response.status_mut() = status;
    response.headers_mut().insert(LOCATION, location.clone());
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}

/// Browsers send `Sec-Fetch-Mode` only to secure origins; elsewhere a page is known by its `Accept`.
fn is_navigation(head: &Parts) -> bool {
    match head.headers.get("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        None => {
            head.method.is_safe()
                && head
                    .headers
                    .get(ACCEPT)
                    .and_then(|value| value.to_str().ok())
                    .is_some_and(|accept| accept.contains("text/html"))
        }
    }
}
