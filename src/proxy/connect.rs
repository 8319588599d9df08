//! Opening a connection to the app.

use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::pool::{MAX_STREAMS, Sender};
use crate::config::{Config, Endpoint, Transport};
use crate::crypto::trust::{self, Authority};
use crate::socket::Socket;

type Error = Box<dyn std::error::Error + Send + Sync>;

/// The connection's window has room for every stream's, so a slow client stalls no other.
const STREAM_WINDOW: u32 = 256 << 10;
const READ_BUFFER: usize = 128 << 10;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub(super) connect: Duration,
    pub(super) response: Duration,
    pub(super) idle: Duration,
    /// For a response's head, which may hold tokens.
    head_size: usize,
    ca: Option<Authority>,
}

pub struct Connector {
    pub endpoint: Endpoint,
    pub settings: Settings,
    tls: Option<TlsConnector>,
}

impl Settings {
    pub fn of(config: &Config) -> Self {
        Self {
            connect: config.timeouts.connect.0,
            response: config.timeouts.response.0,
            idle: config.timeouts.upstream_idle.0,
            head_size: (config.limits.header_size.0 + 2 * config.limits.token_size.0).max(READ_BUFFER),
            ca: config.upstream_ca.clone(),
        }
    }
}

impl Connector {
    pub fn new(endpoint: Endpoint, settings: Settings) -> Self {
        let https = matches!(endpoint, Endpoint::Tcp { transport: Transport::Https, .. });
        let tls = https.then(|| TlsConnector::from(Arc::new(trust::client_config(settings.ca.as_ref()))));
        Self { endpoint, settings, tls }
    }

    pub async fn connect(&self, needs_http1: bool) -> Result<Sender, Error> {
        let limit = self.settings.connect;
        tokio::time::timeout(limit, self.open(needs_http1))
            .await
            .map_err(|_| format!("no connection within {limit:?}"))?
    }

    async fn open(&self, needs_http1: bool) -> Result<Sender, Error> {
        let (transport, host, port) = match &self.endpoint {
            Endpoint::Unix(path) => {
                return self.http1(Socket::to_app(UnixStream::connect(path).await?), true).await;
            }
            Endpoint::Tcp { transport, host, port } => (*transport, host, *port),
        };
        let stream = TcpStream::connect((host.as_str(), port)).await?;
        stream.set_nodelay(true)?;
        let stream = Socket::to_app(stream);
        // A connection opened for an upgrade is not kept where it could draw gRPC away from HTTP/2.
        let Some(tls) = &self.tls else {
            let is_h2c = transport == Transport::H2c;
            return if is_h2c && !needs_http1 {
                self.http2(stream).await
            } else {
                self.http1(stream, !is_h2c).await
            };
        };
        let offered =
            [&b"h2"[..], b"http/1.1"].into_iter().skip(needs_http1.into()).map(<[u8]>::to_vec).collect();
        let stream = tls.with_alpn(offered).connect(ServerName::try_from(host.clone())?, stream).await?;
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            self.http2(stream).await
        } else {
            self.http1(stream, !needs_http1).await
        }
    }

    /// A connection's errors reach the request that is using it, so its task has none to report.
    async fn http1(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        reusable: bool,
    ) -> Result<Sender, Error> {
        let (sender, connection) = http1::Builder::new()
            .max_buf_size(self.settings.head_size)
            .handshake(TokioIo::new(stream))
            .await?;
        // Polling it from the request's task would be no cheaper: in a task of its own, the writes of
        // many requests come together, and wake the app once.
        tokio::spawn(connection.with_upgrades());
        Ok(Sender::Http1 { sender, reusable: reusable && !self.settings.idle.is_zero() })
    }

    async fn http2(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Sender, Error> {
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(self.settings.head_size as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            .handshake(TokioIo::new(stream))
            .await?;
        tokio::spawn(connection);
        Ok(Sender::Http2(sender, Arc::new(())))
    }
}
