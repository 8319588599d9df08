//! Opening a socket to the app, and learning which version of HTTP it speaks.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::attempt::Error;
use super::settings::Settings;
use crate::config::{Endpoint, Transport};
use crate::crypto::trust;
use crate::dial;
use crate::transport::{Socket, tune};

/// The longest pause between tries while a Unix socket's backlog is full.
const BACKLOG_PAUSE: Duration = Duration::from_millis(20);

type Plain = Either<Socket<TcpStream>, Socket<UnixStream>>;
pub type AppSocket = Either<Plain, Box<TlsStream<Socket<TcpStream>>>>;

pub struct Connector {
    pub endpoint: Endpoint,
    tls: Option<TlsConnector>,
}

impl Connector {
    pub fn new(endpoint: Endpoint, settings: &Settings) -> Self {
        let https = matches!(endpoint, Endpoint::Tcp { transport: Transport::Https, .. });
        let tls = https.then(|| TlsConnector::from(Arc::new(trust::client_config(settings.ca.as_ref()))));
        Self { endpoint, tls }
    }

    pub fn uses_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Whether a connection can turn out to be HTTP/2.
    pub fn offers_http2(&self) -> bool {
        matches!(self.endpoint, Endpoint::Tcp { transport: Transport::Https | Transport::H2c, .. })
    }

    /// Gives the socket, and whether it speaks HTTP/2.
    pub async fn connect(&self, needs_http1: bool) -> Result<(AppSocket, bool), Error> {
        let (host, port) = match &self.endpoint {
            Endpoint::Unix(path) => {
                return Ok((Either::Left(Either::Right(Socket::to_app(connect_unix(path).await?))), false));
            }
            Endpoint::Absent => return Err("the configuration has no `upstream`".into()),
            Endpoint::Tcp { host, port, .. } => (host, *port),
        };
        let stream = dial::connect(host, port).await?;
        tune(&stream)?;
        let stream = Socket::to_app(stream);
        let Some(tls) = &self.tls else {
            return Ok((Either::Left(Either::Left(stream)), self.offers_http2() && !needs_http1));
        };
        let protocols: &[&[u8]] = if needs_http1 { &[b"http/1.1"] } else { &[b"h2", b"http/1.1"] };
        let offered = protocols.iter().map(|name| name.to_vec()).collect();
        let stream = tls.with_alpn(offered).connect(ServerName::try_from(host.clone())?, stream).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Either::Right(Box::new(stream)), is_http2))
    }
}

/// A full backlog refuses a socket that must not block, and gives no sign when there is room again.
async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                tokio::time::sleep(BACKLOG_PAUSE.mul_f64(fastrand::f64())).await;
            }
            outcome => return outcome,
        }
    }
}
