//! Reading the client's request out of another proxy's check.
//!
//! Each kind of proxy describes the request in its own way, and only the configured proxy's way is read. A
//! proxy passes on the headers that other proxies use, so a client could forge those.

use http::header::{CONNECTION, FORWARDED, HOST, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri, Version};

use crate::config::file::Proxy;
use crate::names::{X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, is_forwarding, remove_where};

/// Envoy puts this before the client's target.
pub const ENVOY_PREFIX: &str = "/check";

/// Turns the check's head into that of the client's request.
pub fn translate(proxy: Proxy, head: &mut Parts) -> Result<(), String> {
    let scheme = only(&head.headers, "x-forwarded-proto")?.clone();
    if !["http", "https", "ws", "wss"].iter().any(|known| scheme == known) {
        return Err("expected http or https in X-Forwarded-Proto".into());
    }
    let (method, host, target) = match proxy {
        Proxy::Envoy => {
            let target =
                head.uri.path_and_query().and_then(|target| target.as_str().strip_prefix(ENVOY_PREFIX));
            let target = target.ok_or_else(|| format!("expected a path that starts with {ENVOY_PREFIX}"))?;
            let authority =
                head.uri.authority().and_then(|authority| HeaderValue::try_from(authority.as_str()).ok());
            (
                head.method.clone(),
                authority.map_or_else(|| only(&head.headers, "host").cloned(), Ok)?,
                parse_target(target.as_bytes())?,
            )
        }
        Proxy::Nginx | Proxy::Traefik | Proxy::Caddy => {
            let method = Method::from_bytes(only(&head.headers, "x-forwarded-method")?.as_bytes());
            let method = method.map_err(|_| "expected a method in X-Forwarded-Method")?;
            (
                method,
                only(&head.headers, "x-forwarded-host")?.clone(),
                parse_target(only(&head.headers, "x-forwarded-uri")?.as_bytes())?,
            )
        }
    };
    (head.method, head.uri, head.version) = (method, target, Version::HTTP_11);

    let headers = &mut head.headers;
    // The check's own `Connection` says nothing about the client's request, and must not hide a header of it.
    let is_ours_to_set = |name: &http::HeaderName| {
        name != X_FORWARDED_FOR && name != "x-request-id" && is_forwarding(name.as_str())
    };
    remove_where(headers, |name| is_ours_to_set(name) || [CONNECTION, FORWARDED, UPGRADE].contains(name));
    headers.insert(HOST, host.clone());
    headers.insert(X_FORWARDED_HOST, host);
    headers.insert(X_FORWARDED_PROTO, scheme);
    // Proxies leave `Upgrade` out of a check, but a WebSocket with a cookie needs the cross-origin check.
    if headers.contains_key(SEC_WEBSOCKET_KEY) || headers.contains_key(SEC_WEBSOCKET_VERSION) {
        crate::proxy::websocket::announce(headers);
    }
    Ok(())
}

fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a HeaderValue, String> {
    let mut values = headers.get_all(name).iter();
    match (values.next().filter(|value| !value.is_empty()), values.next()) {
        (Some(value), None) => Ok(value),
        _ => Err(format!(
            "expected one {name} header; check `decision.proxy`, and use what `reftoken snippet` prints"
        )),
    }
}

/// Refuses a target with a fragment. The parser would cut the fragment off, but the app would still get it.
fn parse_target(target: &[u8]) -> Result<Uri, String> {
    let is_path = target.starts_with(b"/") && !target.contains(&b'#');
    let parsed = http::uri::PathAndQuery::try_from(target).ok().filter(|_| is_path);
    parsed.map(Uri::from).ok_or_else(|| "expected a target that starts with `/` and has no fragment".into())
}
