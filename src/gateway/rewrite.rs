//! What a route changes about a request on its way to the app: its host, its path, and how long it may take.

use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST};
use http::request::Parts;
use http::{HeaderMap, Uri};

use crate::config::{Route, Timeouts};
use crate::names::X_FORWARDED_PREFIX;
use crate::proxy::{Patience, Upstream};
use crate::rejection::{Reason, Rejection};
use crate::trace::Trace;

/// The target without the route's path, if the route has `strip_prefix`.
pub fn strip_prefix(route: &Route, uri: &Uri, trace: &mut Trace) -> Result<Option<Uri>, Rejection> {
    let Some(prefix) = &route.stripped_prefix else { return Ok(None) };
    let prefix = prefix.to_str().expect("the prefix was percent-encoded");
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let rest = target.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']));
    trace.check("prefix", rest.is_some(), Reason::AmbiguousPath, || {
        format!("expected a path that starts with {prefix:?} as written, for strip_prefix")
    })?;
    let rest = rest.unwrap_or_default();
    let slash = if rest.starts_with('/') { "" } else { "/" };
    Ok(Some(format!("{slash}{rest}").try_into().expect("the end of a target is a target")))
}

/// Runs after the forwarding headers are added, so that `X-Forwarded-Host` keeps the client's host.
pub fn apply(route: &Route, stripped_target: Option<Uri>, head: &mut Parts) {
    if let Some(host) = &route.host_header {
        head.headers.insert(HOST, host.clone());
    }
    if let Some((target, prefix)) = stripped_target.zip(route.stripped_prefix.as_ref()) {
        head.uri = target;
        head.headers.insert(X_FORWARDED_PREFIX, prefix.clone());
    }
}

/// How long the app has to begin its response, and the client to send more. A route's own `timeout` is final.
///
/// A gRPC server sends no head before its first message, which for a watch can be hours away.
/// So without one, a gRPC call may wait until its caller's deadline.
pub fn patience(
    route: &Route,
    timeouts: &Timeouts,
    upstream: &Upstream,
    is_grpc: bool,
    headers: &HeaderMap,
) -> Patience {
    let usual = route.timeout.unwrap_or(timeouts.response.0);
    let deadline = (is_grpc && route.timeout.is_none()).then(|| grpc_timeout(headers)).flatten();
    let with_app = deadline.map_or(usual, |deadline| deadline.max(usual));
    // Any client can name a deadline. Only a real gRPC stream has a reason to pause between its messages.
    let is_stream = deadline.is_some() && upstream.offers_http2() && !headers.contains_key(CONTENT_LENGTH);
    Patience { with_app, with_client: if is_stream { with_app } else { usual } }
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
