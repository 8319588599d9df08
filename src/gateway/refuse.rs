//! A refusal in the form that its caller understands: JSON, a gRPC status, a page, or a redirect.

use bytes::Bytes;
use http::header::{
    ACCEPT, ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    CACHE_CONTROL, CONTENT_TYPE, LOCATION, ORIGIN, UPGRADE_INSECURE_REQUESTS, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::body::Content;
use super::page;
use super::report::Report;
use crate::config::{Config, Route};
use crate::rejection::Rejection;

/// Everything but the unreserved characters of RFC 3986.
const QUERY_VALUE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The longest encoded `{target}`. nginx in front answers 502 to a response's head of over 4 KiB.
const MAX_TARGET: usize = 3500;

/// What must be remembered of a request to answer it after its head has gone to the app.
#[derive(Default)]
pub struct ResponseFormat {
    /// The request's content type, if it is one of gRPC's.
    grpc: Option<HeaderValue>,
    is_navigation: bool,
    origin: Option<HeaderValue>,
    /// Set on a route with `allow_preflight`, whose refusals a script of any origin may read.
    pub allows_any_origin: bool,
    pub head_only: bool,
}

impl ResponseFormat {
    pub fn of(head: &Parts) -> Self {
        let mut format = Self { head_only: head.method == Method::HEAD, ..Self::default() };
        let (mut fetch_mode, mut upgrades_insecure_requests) = (None, false);
        // One pass over the headers is cheaper than four look-ups.
        for (name, value) in &head.headers {
            if name == CONTENT_TYPE {
                let is_grpc =
                    head.method == Method::POST && value.as_bytes().starts_with(b"application/grpc");
                format.grpc = is_grpc.then(|| value.clone());
            } else if name == ORIGIN {
                format.origin = Some(value.clone());
            } else if name == UPGRADE_INSECURE_REQUESTS {
                upgrades_insecure_requests = true;
            } else if name.as_str() == "sec-fetch-mode" {
                fetch_mode = Some(value);
            }
        }
        // Browsers send `Sec-Fetch-Mode` only to secure origins, and the other only when they navigate.
        format.is_navigation = fetch_mode.map_or(upgrades_insecure_requests, |mode| mode == "navigate");
        format
    }

    pub fn is_grpc(&self) -> bool {
        self.grpc.is_some()
    }

    pub fn refuse(&self, rejection: Rejection, config: &Config, report: &mut Report) -> Response<Content> {
        let reason = rejection.reason;
        report.refused(rejection, reason.status());
        let request_id = report.id().to_str().unwrap_or_default();
        let mut response = match &self.grpc {
            Some(content_type) => reason.to_grpc(content_type.clone()),
            None if self.is_navigation => page::refusal(reason, request_id, config.error_page.as_deref()),
            None => reason.to_problem(request_id),
        };
        self.add_cors_headers(response.headers_mut(), &config.trusted_origins);
        response.map(Content::Own)
    }

    /// Without these a script on another origin sees only a network error, and cannot tell that it should log in.
    fn add_cors_headers(&self, headers: &mut HeaderMap, trusted_origins: &[String]) {
        let Some(origin) = &self.origin else { return };
        if trusted_origins.iter().any(|trusted| trusted.as_bytes().eq_ignore_ascii_case(origin.as_bytes())) {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        } else if self.allows_any_origin {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        } else {
            return;
        }
        let exposed = "WWW-Authenticate, Retry-After, X-Request-Id, grpc-status, grpc-message";
        headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
        headers.insert(VARY, HeaderValue::from_static("Origin"));
    }
}

/// Sends a browser to the route's `redirect` in place of a 401. Any other rejection is given back.
pub fn redirect(
    route: &Route,
    head: &Parts,
    rejection: Rejection,
    report: &mut Report,
) -> Result<Response<Content>, Rejection> {
    let applies = rejection.reason.is_unauthenticated() && wants_page(head);
    let Some(template) = route.redirect.as_ref().filter(|_| applies) else { return Err(rejection) };
    let location = template.replace("{target}", &encoded_target(&head.uri));
    let status = if head.method.is_safe() { StatusCode::FOUND } else { StatusCode::SEE_OTHER };
    report.refused(rejection, status);
    let mut response = Response::new(Content::Own(Bytes::new()));
    *response.status_mut() = status;
    response.headers_mut().insert(LOCATION, location.try_into().expect("both parts are printable ASCII"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}

/// A redirect also takes a read that accepts HTML for a navigation, if the client says nothing more exact.
fn wants_page(head: &Parts) -> bool {
    let accept = head.headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    let reads_html = head.method.is_safe() && accept.is_some_and(|accept| accept.contains("text/html"));
    ResponseFormat::of(head).is_navigation || (reads_html && !head.headers.contains_key("sec-fetch-mode"))
}

/// The request's path and query as a parameter's value, or `/` if a browser that is sent there could leave this origin.
fn encoded_target(uri: &Uri) -> String {
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let encode = |target| utf8_percent_encode(target, QUERY_VALUE).to_string();
    Some(encode(target))
        .filter(|encoded| is_local(target) && encoded.len() <= MAX_TARGET)
        .unwrap_or_else(|| encode("/"))
}

/// Browsers read `//x` and `/\x` as the host `x`, and skip tabs and line breaks. Apps may decode once more.
fn is_local(target: &str) -> bool {
    let mut bytes = percent_encoding::percent_decode_str(target).filter(|byte| !byte.is_ascii_control());
    bytes.next() == Some(b'/') && !matches!(bytes.next(), Some(b'/' | b'\\'))
}
