//! What a request brings, set apart from what the app will get: its host, its credentials, and
//! whatever it says about where it came from.

use std::net::IpAddr;

use http::header::{Entry, FORWARDED, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri, Version};

use super::credentials::Presented;
use super::report::Report;
use super::{Gateway, forwarded, origin};
use crate::names::{
    X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID, is_host_and_port, items,
};
use crate::proxy::hop::{self, Asked};
use crate::rejection::{Reason, Rejection};
use crate::routing::{Ambiguous, Target};
use crate::trace::Trace;

/// The other end of a connection.
pub struct Peer {
    pub(super) address: IpAddr,
    address_header: HeaderValue,
    tls: bool,
    /// Set when a load balancer relays the connection without saying whose it is.
    hides_client: bool,
}

pub struct Arrival {
    pub presented: Presented,
    pub asked: Asked,
    /// With its port, if it names one.
    pub host: HeaderValue,
    pub tls: bool,
    /// Whether the client used TLS, to us or to a trusted proxy.
    pub is_https: bool,
    peer: HeaderValue,
    via_proxy: bool,
}

impl Peer {
    pub fn new(address: IpAddr, tls: bool) -> Self {
        let address = address.to_canonical();
        let address_header = HeaderValue::from_maybe_shared(bytes::Bytes::from(address.to_string()))
            .expect("an address fits a header");
        Self { address, address_header, tls, hides_client: false }
    }

    /// An unnamed client of a TCP load balancer. Its headers are its own, and not the balancer's to vouch for.
    pub fn unknown_behind(balancer: IpAddr, tls: bool) -> Self {
        Self { hides_client: true, ..Self::new(balancer, tls) }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }
}

impl Gateway {
    pub(super) fn trusts_peer(&self, peer: &Peer) -> bool {
        !peer.hides_client && self.trusts(peer.address)
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.config.trusted_proxies.iter().any(|network| network.contains(&address))
    }

    /// Leaves `head` with no hop-by-hop header, no credential and no header that the gateway owns.
    pub(super) fn receive(
        &self,
        head: &mut Parts,
        peer: &Peer,
        report: &mut Report,
    ) -> Result<Arrival, Rejection> {
        let host = self.host(head);
        let mut asked = hop::strip_request(&mut head.headers);
        asked.websocket &= head.method == Method::GET && head.version == Version::HTTP_11;
        let presented = self.places.take(head);
        let via_proxy = self.trusts_peer(peer);
        self.owned.strip_request(&mut head.headers, via_proxy);
        if via_proxy && head.headers.contains_key(FORWARDED) {
            forwarded::restate(&mut head.headers);
        }
        let client = || forwarded::client(&head.headers, peer.address, |address| self.trusts(address));
        report.received(head, client, host.as_ref().ok(), &presented);

        if head.method == Method::CONNECT {
            return Err(Reason::MethodNotAllowed.because("CONNECT"));
        }
        if !(head.uri.path().starts_with('/') || (head.uri.path() == "*" && head.method == Method::OPTIONS)) {
            return Err(Reason::BadRequest.because("the target is not a path"));
        }
        if asked.unknown_coding {
            return Err(Reason::BadRequest.because("the only transfer coding supported is chunked"));
        }
        let host = host.map_err(|why| Reason::BadRequest.because(why))?;
        if head.uri.authority().is_some() {
            head.uri = origin_form(&head.uri);
        }
        let forwarded_scheme = via_proxy.then(|| items(&head.headers, X_FORWARDED_PROTO).next()).flatten();
        let is_https = forwarded_scheme.map_or(peer.tls, |scheme| matches!(scheme, "https" | "wss"));
        Ok(Arrival {
            presented,
            asked,
            host,
            tls: peer.tls,
            is_https,
            peer: peer.address_header.clone(),
            via_proxy,
        })
    }

    /// The position of the request's route.
    pub(super) fn route(
        &self,
        head: &Parts,
        arrival: &Arrival,
        report: &mut Report,
        trace: &mut Trace,
    ) -> Result<usize, Rejection> {
        let routes = &self.config.routes;
        let (method, preflight, path) =
            (head.method.as_str(), origin::preflight_method(head), head.uri.path());
        let mut find = |host| {
            let found = routes.table.find(Target { host: without_port(host), method, preflight, path });
            found.map_err(|Ambiguous(why)| trace.refuse("route", Reason::AmbiguousPath, why))
        };
        let found = find(arrival.host.to_str().unwrap_or_default())?;
        // An app behind a proxy may go by either host, and many proxies pass on a client's own.
        let hosts = arrival.via_proxy.then(|| items(&head.headers, X_FORWARDED_HOST));
        for host in hosts.into_iter().flat_map(|mut hosts| [hosts.next(), hosts.next_back()]).flatten() {
            if find(host)? != found {
                return Err(trace.refuse(
                    "route",
                    Reason::AmbiguousPath,
                    "Host and X-Forwarded-Host pick different routes",
                ));
            }
        }
        let at = found.unwrap_or(routes.routes.len() - 1);
        trace.note("route", true, || {
            let place = found.map_or_else(|| "no route matches".into(), |at| format!("routes[{at}]"));
            format!(
                "{} ({place}), auth: {}",
                routes.routes[at].name,
                format!("{:?}", routes.routes[at].auth).to_lowercase()
            )
        });
        report.routed(&self.route_metrics[at]);
        Ok(at)
    }

    /// The target's authority outranks `Host` (RFC 9112, 3.2.2). Routes and the app get the same one.
    fn host(&self, head: &Parts) -> Result<HeaderValue, &'static str> {
        let mut headers = head.headers.get_all(HOST).iter();
        let host = match (head.uri.authority(), headers.next(), headers.next()) {
            (_, _, Some(_)) => return Err("there are two Host headers"),
            (Some(authority), ..) => HeaderValue::try_from(authority.as_str()).ok(),
            (None, Some(host), _) => Some(host.clone()),
            (None, None, _) if head.version == Version::HTTP_10 => {
                HeaderValue::try_from(self.config.upstream.authority()).ok()
            }
            (None, None, _) => return Err("there is no Host header"),
        };
        host.filter(|host| is_host_and_port(host.as_bytes()))
            .ok_or("the host is not a name or address with an optional port")
    }
}

impl Arrival {
    /// Adds the forwarding headers. Any that are still there came from a trusted proxy.
    pub fn introduce(&self, headers: &mut HeaderMap, request_id: &HeaderValue) {
        headers.insert(HOST, self.host.clone());
        match headers.entry(X_FORWARDED_FOR) {
            Entry::Vacant(entry) => drop(entry.insert(self.peer.clone())),
            Entry::Occupied(mut entry) => {
                let hops: Vec<_> = entry.iter().chain([&self.peer]).map(HeaderValue::as_bytes).collect();
                let joined =
                    HeaderValue::from_bytes(&hops.join(&b", "[..])).expect("joined values are still a value");
                entry.insert(joined);
            }
        }
        headers.entry(X_FORWARDED_PROTO).or_insert(if self.tls {
            const { HeaderValue::from_static("https") }
        } else {
            const { HeaderValue::from_static("http") }
        });
        headers.entry(X_FORWARDED_HOST).or_insert_with(|| self.host.clone());
        headers.insert(X_REQUEST_ID, request_id.clone());
        hop::ask(headers, self.asked);
    }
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

fn without_port(host: &str) -> &str {
    host.rsplit_once(':')
        .filter(|_| !host.ends_with(']'))
        .map_or(host, |(name, _)| name)
        .trim_end_matches('.')
}
