//! What a trusted proxy says about where a request came from. Other peers' headers have been removed by now.

use std::net::{IpAddr, SocketAddr};

use http::header::{Entry, FORWARDED};
use http::{HeaderMap, HeaderValue};

use crate::names::{X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, items};

/// Spells `Forwarded` (RFC 7239) as `X-Forwarded-*`, so that the gateway and the app have one form to read.
pub fn restate(headers: &mut HeaderMap) {
    // A proxy that sets X-Forwarded-For may have passed on the client's own `Forwarded`.
    if headers.contains_key(X_FORWARDED_FOR) {
        return;
    }
    let pairs = items(headers, FORWARDED).flat_map(|element| element.split(';'));
    let pairs: Vec<_> = pairs
        .filter_map(|pair| pair.trim().split_once('='))
        .map(|(key, value)| (key.to_ascii_lowercase(), value.to_owned()))
        .collect();
    // A separator inside quotes has split a value in two. A client could use that to hide a pair of its own
    // in its host, so the whole header is then ignored.
    let is_whole = |value: &str| {
        value.starts_with('"') == value.ends_with('"')
            && matches!(value.matches('"').count(), 0 | 2)
            && !value.contains('\\')
    };
    if !pairs.iter().all(|(_, value)| is_whole(value)) {
        return;
    }
    for (parameter, name) in
        [("for", X_FORWARDED_FOR), ("proto", X_FORWARDED_PROTO), ("host", X_FORWARDED_HOST)]
    {
        let values: Vec<_> = pairs
            .iter()
            .filter(|(key, _)| key == parameter)
            .map(|(_, value)| value.trim_matches('"'))
            .collect();
        let text = match parameter {
            "for" => values
                .iter()
                .map(|node| address(node).map_or_else(|| "unknown".into(), |ip| ip.to_string()))
                .collect::<Vec<_>>()
                .join(", "),
            // Use the nearest proxy's value, because the client may have written an earlier element.
            _ => values.last().copied().unwrap_or_default().to_owned(),
        };
        if let Some(value) = HeaderValue::try_from(text).ok().filter(|value| !value.is_empty()) {
            headers.entry(name).or_insert(value);
        }
    }
}

/// The client's address: the nearest hop that is not a trusted proxy. `peer` must be a trusted proxy.
pub fn client(headers: &HeaderMap, peer: IpAddr, is_trusted: impl Fn(IpAddr) -> bool) -> IpAddr {
    let mut hops = items(headers, X_FORWARDED_FOR).rev().map_while(address);
    let mut client = hops.next().unwrap_or(peer);
    while is_trusted(client)
        && let Some(hop) = hops.next()
    {
        client = hop;
    }
    client
}

/// Adds the peer's address to the end of `X-Forwarded-For`.
pub fn append_hop(headers: &mut HeaderMap, peer: &HeaderValue) {
    match headers.entry(X_FORWARDED_FOR) {
        Entry::Vacant(entry) => drop(entry.insert(peer.clone())),
        Entry::Occupied(mut entry) => {
            let hops: Vec<_> = entry.iter().chain([peer]).map(HeaderValue::as_bytes).collect();
            let joined =
                HeaderValue::from_bytes(&hops.join(&b", "[..])).expect("joined values are still a value");
            entry.insert(joined);
        }
    }
}

/// Parses the address of one hop. Some proxies add the port.
fn address(node: &str) -> Option<IpAddr> {
    let with_port = || node.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    // A dual-stack proxy writes an IPv4 address as IPv6.
    node.trim_matches(['[', ']']).parse().ok().or_else(with_port).map(|address| address.to_canonical())
}
