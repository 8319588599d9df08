//! Taking out of a request all that the app must not get as it came: hop-by-hop headers, credentials,
//! reserved headers, and an untrusted peer's claims about where the request came from.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{FORWARDED, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri, Version};

use super::credentials::Credentials;
use super::forwarding;
use super::peer::{Peer, TrustedProxies};
use super::places::Places;
use super::reserved::ReservedHeaders;
use crate::config::Config;
use crate::names::{X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID, is_host_and_port, items};
use crate::proxy::hop::{self, HopRequest};
use crate::rejection::{Reason, Rejection};
use crate::telemetry::Report;

pub struct Receiver {
    pub proxies: TrustedProxies,
    pub reserved: Arc<ReservedHeaders>,
    places: Places,
    /// For HTTP/1.0 requests, which need not name a host.
    default_host: Option<HeaderValue>,
}

/// What was taken out of a request, and what is known of where it came from.
pub struct Received {
    pub credentials: Credentials,
    pub hop: HopRequest,
    /// With its port, if it names one.
    pub host: HeaderValue,
    /// The nearest address that is not a trusted proxy's.
    pub client: IpAddr,
    /// Whether the client used TLS, to us or to a trusted proxy.
    pub is_https: bool,
    pub is_from_trusted_proxy: bool,
}

impl Receiver {
    pub fn new(config: &Config, places: Places) -> Self {
        Self {
            proxies: TrustedProxies(config.trusted_proxies.clone()),
            reserved: Arc::new(ReservedHeaders::new(config)),
            places,
            default_host: HeaderValue::try_from(config.upstream.authority()).ok(),
        }
    }

    pub fn receive(&self, head: &mut Parts, peer: &Peer, report: &mut Report) -> Result<Received, Rejection> {
        let host = self.host(head);
        let mut hop = hop::strip_request(&mut head.headers);
        hop.websocket &= head.method == Method::GET && head.version == Version::HTTP_11;
        let credentials = self.places.take(head);
        let is_from_trusted_proxy = peer.relays_check || self.proxies.include(peer);
        self.reserved.strip_request(&mut head.headers, is_from_trusted_proxy);
        let (mut client, mut is_https) = (peer.address(), peer.tls);
        if is_from_trusted_proxy {
            if head.headers.contains_key(FORWARDED) {
                forwarding::restate(&mut head.headers);
            }
            client = forwarding::client(&head.headers, client, |address| self.proxies.contain(address));
            let scheme = items(&head.headers, X_FORWARDED_PROTO).next();
            is_https = scheme.map_or(is_https, |scheme| matches!(scheme, "https" | "wss"));
        }
        let tokens = credentials.all().iter().map(|credential| credential.token());
        report.received(&head.uri, client, host.as_ref().ok(), is_https, tokens);

        check_form(head, hop)?;
        let host = host.map_err(|why| Reason::BadRequest.because(why))?;
        if head.uri.authority().is_some() {
            head.uri = origin_form(&head.uri);
        }
        Ok(Received { credentials, hop, host, client, is_https, is_from_trusted_proxy })
    }

    /// The target's authority outranks `Host` (RFC 9112, 3.2.2). Routes and the app get the same one.
    fn host(&self, head: &Parts) -> Result<HeaderValue, &'static str> {
        let mut headers = head.headers.get_all(HOST).iter();
        let host = match (head.uri.authority(), headers.next(), headers.next()) {
            (_, _, Some(_)) => return Err("expected one Host header, received two"),
            (Some(authority), ..) => HeaderValue::try_from(authority.as_str()).ok(),
            (None, Some(host), _) => Some(host.clone()),
            (None, None, _) if head.version == Version::HTTP_10 => self.default_host.clone(),
            (None, None, _) => return Err("expected a Host header, received none"),
        };
        host.filter(|host| is_host_and_port(host.as_bytes()))
            .ok_or("the host is not a name or address with an optional port")
    }
}

impl Received {
    /// The host that the client asked for. Behind a trusted proxy, that is the one which the proxy names.
    pub fn public_host<'a>(&'a self, headers: &'a HeaderMap) -> &'a str {
        items(headers, X_FORWARDED_HOST).next().or(self.host.to_str().ok()).unwrap_or_default()
    }

    /// Tells the app where the request came from. Any such headers that are still there came from a trusted proxy.
    pub(super) fn add_forwarding_headers(
        &self,
        headers: &mut HeaderMap,
        peer: &Peer,
        request_id: &HeaderValue,
    ) {
        headers.insert(HOST, self.host.clone());
        forwarding::append_hop(headers, &peer.address_header);
        let scheme = if peer.tls {
            const { HeaderValue::from_static("https") }
        } else {
            const { HeaderValue::from_static("http") }
        };
        headers.entry(X_FORWARDED_PROTO).or_insert(scheme);
        headers.entry(X_FORWARDED_HOST).or_insert_with(|| self.host.clone());
        headers.insert(X_REQUEST_ID, request_id.clone());
        hop::ask(headers, self.hop);
    }
}

fn check_form(head: &Parts, hop: HopRequest) -> Result<(), Rejection> {
    if head.method == Method::CONNECT {
        return Err(Reason::MethodNotAllowed.because("expected a request for a path, received CONNECT"));
    }
    let is_about_server = head.uri.path() == "*" && head.method == Method::OPTIONS;
    if !head.uri.path().starts_with('/') && !is_about_server {
        return Err(Reason::BadRequest.because("expected a target that starts with `/`, received another"));
    }
    if hop.unknown_coding {
        return Err(Reason::BadRequest.because("expected the transfer coding chunked, received another"));
    }
    Ok(())
}

/// The path and query alone. In a whole URL the path may be empty, as in `http://host?query`.
fn origin_form(uri: &Uri) -> Uri {
    match uri.path_and_query() {
        Some(target) if !target.as_str().starts_with('?') => target.clone().into(),
        _ => {
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            format!("/{query}").try_into().expect("the query was part of a target")
        }
    }
}
