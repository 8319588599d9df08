//! Accepting connections, up to a limit, until told to stop.

use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::connection;
use super::service::Service;
use crate::telemetry::metrics::count_rejection;

const PROBE_AFTER: Duration = Duration::from_secs(120);
const BACKLOG: u32 = 4096;
/// The pause after a failed accept, which usually means that descriptors have run out.
const BACK_OFF: Duration = Duration::from_millis(50);

pub struct Listener {
    pub address: SocketAddr,
    connections: TaskTracker,
    stop: DropGuard,
}

/// `key` names the setting in an error.
pub fn bind(key: &str, address: SocketAddr) -> Result<TcpListener, String> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit keep-alive, which detects a silent WebSocket whose client is gone.
        socket.set_keepalive(true)?;
        sockopt::set_tcp_keepidle(&socket, PROBE_AFTER)?;
        sockopt::set_tcp_keepintvl(&socket, PROBE_AFTER / 6)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error| {
        format!("{key}: cannot listen on {address}: {error}; free the port or choose another")
    })
}

impl Listener {
    pub fn start(socket: TcpListener, service: impl Service) -> Self {
        let address = socket.local_addr().expect("a bound socket has an address");
        let (connections, stop) = (TaskTracker::new(), CancellationToken::new());
        tokio::spawn(accept(socket, service, connections.clone(), stop.clone()));
        Self { address, connections, stop: stop.drop_guard() }
    }

    /// Counts the open connections, WebSockets included.
    pub fn connections(&self) -> TaskTracker {
        self.connections.clone()
    }

    /// Stops accepting, and waits until every connection has closed.
    pub async fn close(self) {
        drop(self.stop);
        self.connections.wait().await;
    }
}

async fn accept(
    socket: TcpListener,
    service: impl Service,
    connections: TaskTracker,
    stop: CancellationToken,
) {
    let admit = |stream: TcpStream, peer: SocketAddr| {
        let settings = service.connection_settings();
        if connections.len() >= settings.limits.connections {
            return count_rejection("connection_limit");
        }
        tokio::spawn(connection::serve(
            stream,
            peer.ip(),
            service.clone(),
            settings,
            stop.clone(),
            connections.token(),
        ));
    };
    let mut failing = false;
    while let Some(accepted) = stop.run_until_cancelled(socket.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                failing = false;
                admit(stream, peer);
            }
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!(%error, "cannot accept a connection");
                }
                tokio::time::sleep(BACK_OFF).await;
            }
        }
    }
    // The kernel has accepted these already, and closing the socket would reset them.
    if let Ok(socket) = socket.into_std() {
        for (stream, peer) in std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize) {
            if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
                admit(stream, peer);
            }
        }
    }
    connections.close();
}
