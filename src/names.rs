//! Header names as apps read them.
//!
//! CGI-style servers turn `X-User`, `x_user` and `X.User` into one variable, so names are compared
//! without case and with every non-alphanumeric character equal.

use http::{HeaderMap, HeaderName};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const REFTOKEN_ERROR: HeaderName = HeaderName::from_static("reftoken-error");

/// Whether `name` reads as `other`.
pub fn alike(name: &str, other: &str) -> bool {
    name.len() == other.len() && starts_alike(name, other)
}

/// Whether `name` reads as something that starts with `prefix`.
pub fn starts_alike(name: &str, prefix: &str) -> bool {
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(|(a, b)| fold(a) == fold(b))
}

/// The headers in which a proxy says where a request came from.
pub fn is_forwarding(name: &str) -> bool {
    starts_alike(name, "x-forwarded-")
        || ["forwarded", "x-real-ip", "x-request-id"].iter().any(|other| alike(name, other))
}

/// The headers that belong to one connection whatever `Connection` lists (RFC 9110, 7.6.1).
pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// The items of a comma-separated header. One that is not ASCII reads as empty.
pub fn items(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &str> {
    let items =
        headers.get_all(name).into_iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    items
        .map(|item| str::from_utf8(item.trim_ascii()).ok().filter(|item| item.is_ascii()).unwrap_or_default())
}

/// Removes every value of each header whose name is `unwanted`.
pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    headers.retain(|name, _| !unwanted(name));
}

fn fold(byte: u8) -> u8 {
    if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' }
}
