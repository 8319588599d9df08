//! What the gateway answers itself.

pub mod admin;
pub mod control;
mod form;
mod oauth;

use std::sync::Arc;

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use crate::decision::own_paths::OwnEndpoint;
use crate::gateway::{Gateway, RequestBody};
use crate::rejection::Rejection;
use crate::telemetry::Report;

/// Answers a request for one of the gateway's own paths on the main listener.
pub async fn answer(
    gateway: Arc<Gateway>,
    endpoint: OwnEndpoint,
    head: Parts,
    body: Option<Box<RequestBody>>,
    report: &mut Report,
) -> Result<Response<Bytes>, Rejection> {
    report.skip_bodies();
    match endpoint {
        OwnEndpoint::OAuth(endpoint) => oauth::answer(gateway, endpoint, head, body, report).await,
    }
}
