//! What a listener needs of whatever answers its requests.

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Body;
use ipnet::IpNet;
use rustls::ServerConfig;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use crate::config::{Limits, Timeouts};
use crate::decision::Peer;
use crate::transport::ClientBody;

pub trait Service: Clone + Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: std::error::Error + Send + Sync + 'static> + Send + Unpin;

    /// The settings for a new connection. They are asked for each time, so that a reload applies
    /// to later connections.
    fn connection_settings(&self) -> ConnectionSettings {
        ConnectionSettings { limits: Limits { connections: 1024, ..Limits::default() }, ..Default::default() }
    }

    /// Whether the peer is a trusted proxy, whose connection carries many clients' requests.
    fn trusts(&self, _peer: &Peer) -> bool {
        false
    }

    fn answer(
        &self,
        peer: &Peer,
        request: Request<ClientBody>,
    ) -> impl Future<Output = Response<Self::Body>> + Send;
}

#[derive(Default)]
pub struct ConnectionSettings {
    pub tls: Option<Arc<ServerConfig>>,
    /// The peers that must begin with a PROXY protocol header.
    pub proxy_protocol_from: Vec<IpNet>,
    pub preserve_header_case: bool,
    pub timeouts: Timeouts,
    pub limits: Limits,
    /// Set during a drain: the connection closes after its first request.
    pub is_draining: bool,
    /// Tells the connection to finish and close. By default, the end of its listener does.
    pub closing: Option<CancellationToken>,
}

/// What each request on one connection needs.
pub struct Shared<S> {
    pub service: S,
    pub peer: Peer,
    pub activity: Arc<Activity>,
    pub timeouts: Timeouts,
    pub limits: Limits,
}
