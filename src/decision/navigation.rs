//! Telling a person's navigation from a script's request, and where to send that person in place of a 401.

use http::header::{ACCEPT, UPGRADE_INSECURE_REQUESTS};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::config::Route;
use crate::rejection::Reason;

/// Everything but the unreserved characters of RFC 3986.
const QUERY_VALUE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The longest encoded `{target}`. nginx in front answers 502 to a response's head of over 4 KiB.
const MAX_TARGET: usize = 3500;

/// Whether a browser is loading a page. Browsers send `Sec-Fetch-Mode` only to secure origins. Elsewhere
/// `Upgrade-Insecure-Requests` is the sign, as they send that only when they navigate. It is also the sign
/// when a service worker passes a navigation on with the mode `same-origin`.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let mut upgrades_insecure_requests = false;
    // One pass over a few headers is cheaper than hashing a name.
    for (name, value) in headers {
        if name.as_str() == "sec-fetch-mode" && value != "same-origin" {
            return value == "navigate";
        }
        upgrades_insecure_requests |= name == UPGRADE_INSECURE_REQUESTS;
    }
    upgrades_insecure_requests
}

/// Whether the request loads a page in a tab for someone to see, and not in a frame or in advance.
pub fn is_top_level(headers: &HeaderMap) -> bool {
    is_navigation(headers) && !is_background(headers)
}

/// Whether a browser says that the request is a script's, an embedded resource's, or a prefetch.
pub fn is_background(headers: &HeaderMap) -> bool {
    let is_fetch = headers.contains_key("sec-fetch-mode") && !is_navigation(headers);
    // A navigation that a service worker passes on has the destination `empty`.
    let is_embedded = headers
        .get("sec-fetch-dest")
        .is_some_and(|destination| destination != "document" && destination != "empty");
    let is_prefetch = ["sec-purpose", "purpose", "x-moz"].iter().any(|name| headers.contains_key(*name));
    is_fetch || is_embedded || is_prefetch
}

/// Where the route sends this request in place of its refusal, if anywhere.
pub fn redirect(route: &Route, head: &Parts, reason: Reason) -> Option<HeaderValue> {
    let template = route.redirect.as_ref().filter(|_| reason.is_unauthenticated() && wants_page(head))?;
    let location = template.replace("{target}", &encoded_target(&head.uri));
    Some(location.try_into().expect("both parts are printable ASCII"))
}

/// Whether a route's `redirect` applies. Besides a navigation, it applies to a safe request that accepts HTML
/// and has no `Sec-Fetch-Mode`.
fn wants_page(head: &Parts) -> bool {
    let accept = head.headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    let reads_html = head.method.is_safe() && accept.is_some_and(|accept| accept.contains("text/html"));
    is_navigation(&head.headers) || (reads_html && !head.headers.contains_key("sec-fetch-mode"))
}

/// The request's path and query as a parameter's value, or `/` if a browser that is sent there could leave this origin.
fn encoded_target(uri: &Uri) -> String {
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let encode = |target| utf8_percent_encode(target, QUERY_VALUE).to_string();
    Some(encode(target))
        .filter(|encoded| is_local(target) && encoded.len() <= MAX_TARGET)
        .unwrap_or_else(|| encode("/"))
}

/// Whether a browser that is sent to `target` stays on this origin. Browsers read `//x` and `/\x` as the host
/// `x`, and skip tabs and line breaks. The target is decoded first, because an app may do so too.
pub fn is_local(target: &str) -> bool {
    let mut bytes = percent_encoding::percent_decode_str(target).filter(|byte| !byte.is_ascii_control());
    bytes.next() == Some(b'/') && !matches!(bytes.next(), Some(b'/' | b'\\'))
}
