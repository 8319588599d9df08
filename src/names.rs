//! The names of headers, hosts and parameters, as apps read them.
//!
//! CGI-style servers turn `X-User`, `x_user` and `X.User` into one variable, so names are compared
//! without case and with every non-alphanumeric character equal.

use std::borrow::Cow;

use http::uri::Authority;
use http::{HeaderMap, HeaderName};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
pub const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const REFTOKEN_ERROR: HeaderName = HeaderName::from_static("reftoken-error");

/// How the gateway's own refresh tokens and one-time links start.
pub const REFRESH_TOKEN_PREFIX: &str = "rtr_";
pub const LINK_PREFIX: &str = "rtl_";

/// Whether `name` reads as `other`.
pub fn alike(name: &str, other: &str) -> bool {
    name.len() == other.len() && starts_alike(name, other)
}

/// Whether `name` reads as something that starts with `prefix`.
pub fn starts_alike(name: &str, prefix: &str) -> bool {
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(|(a, b)| fold(a) == fold(b))
}

/// Whether some framework reads `name`, as it was sent in a query or a cookie, as the parameter `other`.
///
/// Frameworks decode names, trim spaces and brackets from their front, fold case and punctuation, and
/// take `name[]` or `name[key]` for `name`. PHP also ends a name at a NUL.
pub fn reads_as_parameter(name: &[u8], other: &str) -> bool {
    // Most names start with a letter or a digit, which no framework trims, and differ already there.
    let starts_differently = name
        .first()
        .zip(other.bytes().next())
        .is_some_and(|(first, wanted)| first.is_ascii_alphanumeric() && fold(*first) != fold(wanted));
    if name.len() < other.len() || starts_differently {
        return false;
    }
    let decoded: Cow<[u8]> = percent_encoding::percent_decode(name).into();
    let is_padding = |byte: &u8| matches!(byte, 0..=b' ' | b'+' | b'[' | b']' | b'?' | 0x80..);
    let trimmed = &decoded[decoded.iter().take_while(|byte| is_padding(byte)).count()..];
    [&decoded[..], trimmed].into_iter().any(|name| {
        name.split_at_checked(other.len()).is_some_and(|(start, rest)| {
            let has_ended = rest.starts_with(b"[") || rest.starts_with(b"]") || rest.starts_with(b"\0");
            (has_ended || rest.iter().all(is_padding))
                && start.iter().zip(other.bytes()).all(|(a, b)| fold(*a) == fold(b))
        })
    })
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

/// Whether `host` is a name or an address, with an optional port. This is stricter than a URL's authority,
/// because apps differ in how they read a user part, escapes and commas.
pub fn is_host_and_port(host: &[u8]) -> bool {
    let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._".contains(byte);
    let name_length = match host.first() {
        Some(b'[') if Authority::try_from(host).is_ok() => {
            host.iter().position(|byte| *byte == b']').map_or(0, |end| end + 1)
        }
        _ => host.iter().take_while(|byte| is_name(byte)).count(),
    };
    let rest = &host[name_length..];
    name_length > 0
        && (rest.is_empty()
            || rest.strip_prefix(b":").is_some_and(|port| port.iter().all(u8::is_ascii_digit)))
}

fn fold(byte: u8) -> u8 {
    if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' }
}
