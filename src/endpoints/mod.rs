//! What the gateway answers itself.

pub mod admin;
pub mod check;
pub mod control;
mod form;
mod login;
mod oauth;
mod resource;

use std::sync::Arc;

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use crate::decision::own_paths::OwnEndpoint;
use crate::decision::{Received, Refusal};
use crate::gateway::{Gateway, RequestBody};
use crate::telemetry::Report;

/// Answers a request for one of the gateway's own paths on the main listener.
pub async fn answer(
    gateway: Arc<Gateway>,
    endpoint: OwnEndpoint,
    head: Parts,
    received: Received,
    body: Option<Box<RequestBody>>,
    report: &mut Report,
) -> Result<Response<Bytes>, Refusal> {
    report.skip_bodies();
    match endpoint {
        OwnEndpoint::ResourceMetadata => Ok(resource::answer(&gateway, &head, &received, report)),
        OwnEndpoint::OAuth(endpoint) => Ok(oauth::answer(gateway, endpoint, head, body, report).await?),
        OwnEndpoint::Login(endpoint) => {
            login::answer(&gateway, endpoint, &head, &received, body, report).await
        }
    }
}
