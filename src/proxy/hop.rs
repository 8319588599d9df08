//! Headers that belong to one connection and are not forwarded (RFC 9110, 7.6.1).

use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, TE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::names::{self, items};

/// What a request's hop-by-hop headers asked for.
#[derive(Clone, Copy, Default)]
pub struct HopRequest {
    pub websocket: bool,
    trailers: bool,
    /// A transfer coding that would reach the app undecoded and unannounced.
    pub unknown_coding: bool,
}

/// Other upgrades (`h2c`, `TLS/1.2`) are dropped: through such a tunnel, requests would pass unchecked.
pub fn strip_request(headers: &mut HeaderMap) -> HopRequest {
    if !headers.keys().any(|name| name == EXPECT || names::is_hop_by_hop(name.as_str())) {
        return HopRequest::default();
    }
    let asked = HopRequest {
        websocket: lists(headers, CONNECTION, "upgrade")
            && lists(headers, http::header::UPGRADE, "websocket"),
        trailers: lists(headers, TE, "trailers"),
        unknown_coding: items(headers, TRANSFER_ENCODING)
            .any(|coding| !coding.eq_ignore_ascii_case("chunked")),
    };
    // Our own server answers it, once the request is admitted and its body is wanted.
    headers.remove(EXPECT);
    strip(headers);
    asked
}

pub fn strip(headers: &mut HeaderMap) {
    let (mut chunked, mut named) = (false, Vec::new());
    headers.retain(|name, value| {
        chunked |= name == TRANSFER_ENCODING;
        if name == CONNECTION && value != "keep-alive" {
            named.extend(
                value
                    .as_bytes()
                    .split(|byte| *byte == b',')
                    .filter_map(|item| HeaderName::from_bytes(item.trim_ascii()).ok()),
            );
        }
        !names::is_hop_by_hop(name.as_str())
    });
    // A message with both has the length that its chunks say.
    for name in named.into_iter().chain(chunked.then_some(CONTENT_LENGTH)) {
        headers.remove(name);
    }
}

/// Asks the next hop for what the client asked of us.
pub fn ask(headers: &mut HeaderMap, asked: HopRequest) {
    if asked.websocket {
        super::websocket::announce(headers);
    } else if asked.trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
    }
}

fn lists(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    items(headers, name).any(|item| item.eq_ignore_ascii_case(wanted))
}
