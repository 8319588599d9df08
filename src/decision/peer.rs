//! The other end of a connection, and whether its forwarding headers are believed.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use http::HeaderValue;
use ipnet::IpNet;

/// The other end of a connection.
pub struct Peer {
    address: IpAddr,
    pub(super) address_header: HeaderValue,
    pub(super) tls: bool,
    /// Set when a load balancer relays the connection without saying whose it is.
    hides_client: bool,
    /// Set for a proxy that asks for a decision. Its forwarding headers are believed even if it is on
    /// loopback and not in `trusted_proxies`.
    pub(super) relays_check: bool,
}

pub struct TrustedProxies(pub Vec<IpNet>);

impl Peer {
    pub fn new(address: IpAddr, tls: bool) -> Self {
        let address = address.to_canonical();
        let address_header = HeaderValue::from_maybe_shared(bytes::Bytes::from(address.to_string()))
            .expect("an address fits a header");
        Self { address, address_header, tls, hides_client: false, relays_check: false }
    }

    /// A client of a TCP load balancer that did not give the client's address. The client wrote the headers,
    /// so they are not believed even though the balancer is trusted.
    pub fn unknown_behind(balancer: IpAddr, tls: bool) -> Self {
        Self { hides_client: true, ..Self::new(balancer, tls) }
    }

    /// The same peer, once it has been accepted as a proxy that asks for decisions.
    pub fn relaying_check(&self) -> Self {
        Self { address_header: self.address_header.clone(), relays_check: true, ..*self }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// Whether this is a program on the same host. Other loopback addresses do not count, because a mesh's
    /// sidecar hands on outside connections from one (Istio's is 127.0.0.6).
    pub fn is_local(&self) -> bool {
        self.address == Ipv4Addr::LOCALHOST || self.address == Ipv6Addr::LOCALHOST
    }
}

impl TrustedProxies {
    pub fn include(&self, peer: &Peer) -> bool {
        !peer.hides_client && self.contain(peer.address)
    }

    pub(super) fn contain(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}
