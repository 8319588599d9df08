//! Passing the app's response on to the client, as a body or as a WebSocket.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::response::Parts;
use http::{Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;

use super::body::Content;
use crate::decision::ReservedHeaders;
use crate::proxy::{Inbound, websocket};
use crate::rejection::{Reason, Rejection};

/// Both ends of a WebSocket, if the app switched to the one that the client asked for.
pub fn agreed_upgrade(
    head: &mut Parts,
    client: Option<OnUpgrade>,
) -> Result<Option<[OnUpgrade; 2]>, Rejection> {
    if head.status != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(None);
    }
    let ends = client.zip(head.extensions.remove()).filter(|_| websocket::is_accepted(&head.headers));
    ends.map(|ends| Some(ends.into())).ok_or_else(|| {
        Reason::UpstreamUnavailable.because("the app switched to a protocol that was not asked for")
    })
}

/// `credential_ends` gives a future that completes when the caller's credential has ended.
/// That closes a WebSocket or an event stream.
pub fn response(
    mut head: Parts,
    body: Inbound,
    upgrade: Option<[OnUpgrade; 2]>,
    reserved: &Arc<ReservedHeaders>,
    credential_ends: impl FnOnce() -> Option<BoxFuture<'static, ()>>,
) -> Response<Content> {
    head.version = Version::HTTP_11;
    reserved.translate_vary(&mut head.headers);
    if let Some([client, app]) = upgrade {
        websocket::announce(&mut head.headers);
        let ends = credential_ends().unwrap_or_else(|| Box::pin(std::future::pending()));
        tokio::spawn(websocket::tunnel(client, app, ends));
        return Response::from_parts(head, Content::Own(Bytes::new()));
    }
    let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.as_bytes().first_chunk::<17>());
    let is_event_stream = content_type.is_some_and(|start| start.eq_ignore_ascii_case(b"text/event-stream"));
    let cut = is_event_stream.then(credential_ends).flatten();
    Response::from_parts(head, Content::App { body, reserved: reserved.clone(), cut })
}
