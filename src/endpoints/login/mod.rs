//! The endpoints with which a browser logs in and out.

mod backchannel;
mod callback;
mod pages;
mod session;
mod start;
mod visit;

use std::sync::Arc;

use bytes::Bytes;
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderValue, Method, Response};

use crate::decision::own_paths::LoginEndpoint as Endpoint;
use crate::decision::{Received, Refusal};
use crate::gateway::{Gateway, RequestBody, ResponseFormat};
use crate::rejection::Reason;
use crate::telemetry::Report;
use visit::Visit;

pub async fn answer(
    gateway: &Arc<Gateway>,
    endpoint: Endpoint,
    head: &Parts,
    received: &Received,
    body: Option<Box<RequestBody>>,
    report: &mut Report,
) -> Result<Response<Bytes>, Refusal> {
    let visit = Visit::new(gateway, head, received);
    let format = ResponseFormat::of(head);
    let mut response = match (endpoint, &head.method) {
        (Endpoint::Start, &Method::GET) => start::answer(&visit).await?,
        (Endpoint::Callback, &Method::GET) => callback::answer(&visit, report).await?,
        (Endpoint::Callback, &Method::POST) => callback::turn_into_get(&visit, body).await?,
        (Endpoint::Me, &Method::GET | &Method::HEAD) => session::me(&visit).await?,
        (Endpoint::Logout, &Method::GET | &Method::HEAD) => session::ask_to_log_out(&visit),
        (Endpoint::Logout, &Method::POST) => session::log_out(&visit).await?,
        (Endpoint::BackchannelLogout, &Method::POST) => backchannel::answer(&visit, body, report).await?,
        (_, method) => {
            let allowed = match endpoint {
                Endpoint::Start => "GET",
                Endpoint::Callback => "GET, POST",
                Endpoint::Me => "GET, HEAD",
                Endpoint::Logout => "GET, HEAD, POST",
                Endpoint::BackchannelLogout => "POST",
            };
            let rejection =
                Reason::MethodNotAllowed.because(format!("expected {allowed}, received {method}"));
            let mut response = format.refuse(rejection.into(), &gateway.config, report);
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            response
        }
    };
    format.add_cors_headers(response.headers_mut(), &gateway.config.trusted_origins, false);
    Ok(response)
}
