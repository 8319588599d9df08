//! What browsers say about where a request was started.

use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use super::receive::Received;
use crate::checklist::Checklist;
use crate::names::{X_FORWARDED_PORT, items};
use crate::rejection::{Reason, Rejection};

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// The method that a CORS preflight asks for; `None` for any other request.
pub fn preflight_method(head: &Parts) -> Option<&str> {
    if head.method != Method::OPTIONS || !head.headers.contains_key(ORIGIN) {
        return None;
    }
    head.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok()
}

/// Refuses a write or a WebSocket handshake that an untrusted origin started. Call it for a request with a
/// cookie credential, since a browser attaches cookies whoever started the request.
pub fn check(
    head: &Parts,
    received: &Received,
    trusted: &[String],
    checklist: &mut Checklist,
) -> Result<(), Rejection> {
    if head.method.is_safe() && !received.hop.websocket {
        return Ok(());
    }
    let text =
        |name: &HeaderName| head.headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or("?"));
    let (site, origin) = (text(&SEC_FETCH_SITE), text(&ORIGIN));
    let host = received.public_host(&head.headers);
    let https = received.is_https;
    let same_origin = match (site, origin) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            // nginx's usual `Host $host` drops the port, so the host is also tried with the forwarded port.
            // Behind a load balancer that port may be an internal one, so the host alone still counts.
            let with_port =
                items(&head.headers, X_FORWARDED_PORT).next().map(|port| format!("{host}:{port}"));
            is_origin_of(origin, host, https)
                || with_port.is_some_and(|host| is_origin_of(origin, &host, https))
        }
        // A browser sends at least one of the two headers with every cross-origin write.
        (None, None) => true,
    };
    let passes = same_origin
        || origin.is_some_and(|origin| trusted.iter().any(|other| other.eq_ignore_ascii_case(origin)));
    checklist.check("origin", passes, Reason::CrossOrigin, || {
        let (site, origin) = (site.unwrap_or_default(), origin.unwrap_or_default());
        format!("expected the origin of {host:?} or one of {trusted:?}, received Origin {origin:?} and Sec-Fetch-Site {site:?}")
    })
}

/// On a plain connection an `https` origin passes too, since TLS may have ended in front of us.
fn is_origin_of(origin: &str, host: &str, https: bool) -> bool {
    let (authority, default_port) = match origin.split_once("://") {
        Some(("https", authority)) => (authority, ":443"),
        Some(("http", authority)) if !https => (authority, ":80"),
        _ => return false,
    };
    authority.eq_ignore_ascii_case(host.strip_suffix(default_port).unwrap_or(host))
}
