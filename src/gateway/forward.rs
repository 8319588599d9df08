//! One allowed request, from its decision to the head of its response.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, SEC_WEBSOCKET_PROTOCOL};
use http::request::Parts;
use http::{HeaderMap, Response};

use super::body::{Content, RequestBody};
use super::build::{Current, Gateway};
use super::hang_up::AwaitedAnswer;
use super::refuse::ResponseFormat;
use super::{recheck, relay, session_commands};
use crate::config::{Endpoint, Timeouts};
use crate::decision::{Caller, Received, Route};
use crate::proxy::{ResponseTimeouts, Upload, framing};
use crate::rejection::Rejection;
use crate::telemetry::Report;

/// The parts of the decision are borrowed, because a copy of each would enlarge every request's future.
pub async fn forward(
    gateway: &Arc<Gateway>,
    current: &Current,
    (route, caller, received): (&Arc<Route>, &Caller<'_>, &Received),
    mut head: Box<Parts>,
    body: Option<Box<RequestBody>>,
    format: &ResponseFormat,
    report: &mut Report,
) -> Result<Response<Content>, Rejection> {
    let client_upgrade = if received.hop.websocket { head.extensions.remove() } else { None };
    let upload = body.map(|mut body| {
        body.capture = report.capture_request(&head.headers);
        Upload::new(Box::into_pin(body))
    });
    let timeouts = response_timeouts(route, &gateway.config.timeouts, format.is_grpc(), &head.headers);
    // A write with no credential counts too: a password reset names its user in the response.
    let may_log_out = !head.method.is_safe() && !format.is_grpc();
    let mut span = report.trace.as_ref().and_then(|trace| trace.call_app(&mut head.headers, &head.method));
    report.pause();
    let response = if may_log_out {
        let upstream = route.upstream.clone();
        let answer = Box::pin(async move { upstream.send(head, upload, timeouts).await });
        AwaitedAnswer::new(answer, gateway.clone(), route.clone(), received.credentials.clone()).await
    } else {
        route.upstream.send(head, upload, timeouts).await
    };
    if let Some(mut span) = span.take() {
        match route.upstream.endpoint() {
            Endpoint::Tcp { host, port, .. } => {
                span.set("server.address", host.clone());
                span.set("server.port", i64::from(*port));
            }
            Endpoint::Unix(path) => span.set("server.address", path.display().to_string()),
            Endpoint::Absent => {}
        }
        match &response {
            Ok(response) => span.set_status(response.status().as_u16()),
            Err(rejection) => span.fail(rejection.reason.code()),
        }
    }

    // A logout in the response is carried out even if the response cannot be relayed.
    let (mut head, body) = response?.into_parts();
    let framing = framing::mend(&mut head, !body.is_end_stream());
    let upgrade = framing.and_then(|()| relay::agreed_upgrade(&mut head, client_upgrade));
    session_commands::carry_out(gateway, &mut head.headers, route, received, report).await?;
    // A browser fails a handshake in which it offered subprotocols and none was chosen.
    if let (Ok(Some(_)), Some(offer)) = (&upgrade, &received.credentials.subprotocol) {
        head.headers.entry(SEC_WEBSOCKET_PROTOCOL).or_insert_with(|| offer.clone());
    }
    let credential_ends = || recheck::until_ended(current, caller);
    Ok(relay::response(head, body, upgrade?, gateway.decider.reserved_headers(), credential_ends))
}

/// How long the app has to begin its response, and the client to send more. A route's own `timeout` is final.
///
/// A gRPC server sends no head before its first message, which for a watch can be hours away. So on a route
/// with no `timeout`, a gRPC call may wait until its caller's deadline.
fn response_timeouts(
    route: &Route,
    timeouts: &Timeouts,
    is_grpc: bool,
    headers: &HeaderMap,
) -> ResponseTimeouts {
    let usual = route.settings.timeout.unwrap_or(timeouts.response.0);
    let deadline = (is_grpc && route.settings.timeout.is_none()).then(|| grpc_timeout(headers)).flatten();
    let app = deadline.map_or(usual, |deadline| deadline.max(usual));
    // Any client can name a deadline. Only a real gRPC stream has a reason to pause between its messages.
    let is_stream =
        deadline.is_some() && route.upstream.offers_http2() && !headers.contains_key(CONTENT_LENGTH);
    ResponseTimeouts { app, client: if is_stream { app } else { usual } }
}

/// The `grpc-timeout` header: up to eight digits and a unit.
fn grpc_timeout(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = headers.get("grpc-timeout")?.as_bytes().split_last()?;
    if digits.len() > 8 || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let count = str::from_utf8(digits).ok()?.parse().ok()?;
    let timeout = match unit {
        b'H' => Duration::from_hours(count),
        b'M' => Duration::from_mins(count),
        b'S' => Duration::from_secs(count),
        b'm' => Duration::from_millis(count),
        b'u' => Duration::from_micros(count),
        b'n' => Duration::from_nanos(count),
        _ => return None,
    };
    Some(timeout.min(crate::config::file::LONGEST))
}
