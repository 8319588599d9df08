//! Answering another proxy's check: may this request pass, and with which headers?
//!
//! The decision is the one that the gateway makes for its own requests. Only an allow is 2xx, and it is 200.

mod dialect;
mod nginx;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

pub use dialect::ENVOY_PREFIX;
pub use nginx::REPLAY_PATH;

use crate::checklist::Checklist;
use crate::config::file::Proxy;
use crate::decision::{Allowed, Decision, Peer, Refusal};
use crate::gateway::{Gateway, ResponseFormat};
use crate::names::{X_FORWARDED_FOR, X_FORWARDED_PROTO, X_REQUEST_ID};
use crate::rejection::{Reason, Rejection};
use crate::telemetry::{Report, spans};

const ENVOY_REMOVE: HeaderName = HeaderName::from_static("x-envoy-auth-headers-to-remove");

pub async fn answer(gateway: &Gateway, peer: &Peer, mut head: Parts) -> Response<Bytes> {
    let proxy = accepted_proxy(gateway, peer);
    if proxy.as_ref().is_ok_and(|proxy| *proxy == Proxy::Nginx)
        && head.uri.path() == REPLAY_PATH
        && let Some(refusal) = nginx::replay(&head.headers)
    {
        return refusal;
    }
    let reserved = gateway.decider.reserved_headers();
    let sent: Vec<_> = head.headers.keys().filter(|name| reserved.is_in_request(name)).cloned().collect();
    let proxy = proxy.and_then(|proxy| {
        let translated = if head.uri.path() == REPLAY_PATH {
            Err("expected a refusal to play out".into())
        } else {
            dialect::translate(proxy, &mut head)
        };
        translated.map(|()| proxy).map_err(|why| Reason::BadRequest.because(why))
    });
    let (mut report, format) =
        (gateway.decider.begin_report(&head, peer), ResponseFormat::of(&head).without_grpc());
    let parent = report.trace.as_ref().and_then(|trace| trace.parent());
    let outcome = match proxy {
        Ok(proxy) => {
            spans::within(parent, decide(gateway, proxy, &peer.relaying_check(), head, &sent, &mut report))
                .await
        }
        Err(rejection) => Err(rejection.into()),
    };
    let mut response = outcome.unwrap_or_else(|refusal| format.refuse(refusal, &gateway.config, &mut report));
    response.headers_mut().insert(X_REQUEST_ID, report.id().clone());
    report.answered(response.status(), response.headers());
    if response.status() != StatusCode::OK
        && gateway.config.decision.as_ref().is_some_and(|decision| decision.proxy == Proxy::Nginx)
    {
        nginx::pack(&mut response);
    }
    response
}

/// An allow holds real tokens, so only the proxy may ask.
fn accepted_proxy(gateway: &Gateway, peer: &Peer) -> Result<Proxy, Rejection> {
    if !gateway.decider.may_ask_for_decisions(peer) {
        return Err(Reason::ProxyNotTrusted.because(format!(
            "expected a check from 127.0.0.1, ::1 or trusted_proxies, received one from {}",
            peer.address()
        )));
    }
    let decision = gateway.config.decision.as_ref();
    decision
        .map(|decision| decision.proxy)
        .ok_or_else(|| Reason::ProxyNotTrusted.because("a reload has removed `decision`"))
}

async fn decide(
    gateway: &Gateway,
    proxy: Proxy,
    peer: &Peer,
    head: Parts,
    sent: &[HeaderName],
    report: &mut Report,
) -> Result<Response<Bytes>, Refusal> {
    let origin = [X_FORWARDED_PROTO, HOST].map(|name| head.headers[name].clone());
    match gateway.decider.decide(Box::new(head), peer, report, &mut Checklist::off()).await {
        Decision::Allow(allowed) => Ok(allow(gateway, proxy, allowed, sent, report)?),
        Decision::Refuse(refusal) => Err(Refusal {
            redirect: refusal.redirect.and_then(|location| absolute(&location, &origin)),
            ..refusal
        }),
        Decision::AnswerOurselves(..) => Err(Reason::BadRequest
            .because("this path is the gateway's own; have the proxy send it to the main listener")
            .into()),
    }
}

/// `sent` are the reserved headers that came with the check.
fn allow(
    gateway: &Gateway,
    proxy: Proxy,
    Allowed { mut head, received, .. }: Allowed<'_>,
    sent: &[HeaderName],
    report: &Report,
) -> Result<Response<Bytes>, Rejection> {
    report.trace.iter().for_each(|trace| trace.hand_over(&mut head.headers));
    let mut headers = HeaderMap::new();
    for name in &gateway.managed_headers {
        headers.insert(name, head.headers.get(name).cloned().unwrap_or(HeaderValue::from_static("")));
    }
    headers
        .insert(X_FORWARDED_FOR, received.client.to_string().try_into().expect("an address fits a header"));
    match proxy {
        // Envoy keeps whatever the answer does not replace or name here.
        Proxy::Envoy => {
            let is_unset = |name: &&HeaderName| headers.get(*name).is_none_or(HeaderValue::is_empty);
            let unwanted: Vec<_> =
                gateway.managed_headers.iter().chain(sent).filter(is_unset).map(HeaderName::as_str).collect();
            headers.insert(ENVOY_REMOVE, unwanted.join(",").try_into().expect("names fit a header"));
        }
        // Caddy's snippet removes the spellings with `_` or `.`, and has no pattern for rarer ones.
        Proxy::Caddy => {
            let is_rare = |name: &&HeaderName| {
                !name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            };
            if let Some(name) = sent.iter().find(is_rare) {
                return Err(Reason::BadRequest
                    .because(format!("the app could take the header {name} for one of the gateway's")));
            }
        }
        // nginx drops names with any punctuation but `-`, and Traefik's snippet has a pattern for them all.
        Proxy::Nginx | Proxy::Traefik => {}
    }
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    let mut response = Response::default();
    *response.headers_mut() = headers;
    Ok(response)
}

/// Traefik would resolve a relative redirect against the gateway's own address.
fn absolute(location: &HeaderValue, [scheme, host]: &[HeaderValue; 2]) -> Option<HeaderValue> {
    let (location, scheme) =
        (location.to_str().ok()?, if scheme == "https" || scheme == "wss" { "https" } else { "http" });
    let url = match location.as_bytes() {
        [b'/', b'/', ..] => format!("{scheme}:{location}"),
        [b'/', ..] => format!("{scheme}://{}{location}", host.to_str().ok()?),
        _ => location.to_owned(),
    };
    url.try_into().ok()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::config::Origin;
    use crate::store::{Access, Store};

    /// A test over sockets can come only from loopback.
    #[tokio::test]
    async fn only_loopback_and_trusted_proxies_may_ask() {
        let overrides = vec![
            ("decision.proxy", "envoy".into()),
            ("trusted_proxies", "10.0.0.0/8".into()),
            ("log.access", "false".into()),
        ];
        let config = Origin { file: None, overrides }.load().0.unwrap();
        let store = Arc::new(Store::open(&config.store, Access::ReadWrite).unwrap());
        let gateway = Gateway::new(config, store, None, Access::ReadWrite);
        for (address, expected) in [("::1", 200), ("10.1.2.3", 200), ("192.0.2.1", 403)] {
            let request =
                http::Request::get("/check/").header(HOST, "a").header(X_FORWARDED_PROTO, "http").body(());
            let peer = Peer::new(address.parse().unwrap(), false);
            assert_eq!(answer(&gateway, &peer, request.unwrap().into_parts().0).await.status(), expected);
        }
    }
}
