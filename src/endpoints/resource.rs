//! `/.well-known/oauth-protected-resource`: the metadata of a route's `resource`.

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ALLOW, CACHE_CONTROL};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

use crate::decision::Received;
use crate::gateway::Gateway;
use crate::rejection::{Advice, Reason, json_response};
use crate::telemetry::Report;

pub fn answer(gateway: &Gateway, head: &Parts, received: &Received, report: &Report) -> Response<Bytes> {
    // Resources on different hosts can have the same path.
    let host = received.public_host(&head.headers);
    let at_path =
        gateway.decider.own_paths.resources.iter().filter(|resource| resource.path == head.uri.path());
    let resource = at_path.min_by_key(|resource| !resource.authority.eq_ignore_ascii_case(host));
    let (mut response, name, value) = match (&head.method, resource) {
        (&Method::GET | &Method::HEAD, Some(resource)) => {
            (json_response(StatusCode::OK, &resource.metadata), CACHE_CONTROL, "public, max-age=300")
        }
        (&Method::OPTIONS, _) => (Response::default(), ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
        _ => (
            Reason::MethodNotAllowed.to_problem(report.id().to_str().unwrap_or_default(), &Advice::default()),
            ALLOW,
            "GET, HEAD",
        ),
    };
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}
