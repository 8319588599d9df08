//! The start of a client's connection: the PROXY protocol, TLS, and the choice of HTTP version.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::activity::Activity;
use super::service::{ConnectionSettings, Service, Shared};
use super::stream::{Stream, Transport};
use super::tls::Tls;
use super::{http1, http2, proxy_protocol};
use crate::decision::Peer;
use crate::transport::{Socket, tune};

/// How long a connection that has yet to say anything gets once its listener is closing.
const LAST_CALL: Duration = Duration::from_secs(1);

/// A connection that is ready for HTTP.
struct Greeted {
    socket: Transport,
    peer: Peer,
    /// Read early, to tell the version of HTTP.
    first_bytes: Vec<u8>,
    is_http2: bool,
}

pub async fn serve<S: Service>(
    tcp: TcpStream,
    address: IpAddr,
    service: S,
    mut settings: ConnectionSettings,
    stop: CancellationToken,
    slot: TaskTrackerToken,
) {
    // A token of its own, so that connections on different threads do not share a lock.
    let closing = settings.closing.take().unwrap_or(stop).child_token();
    let ConnectionSettings { timeouts, limits, .. } = settings;
    let ended_early =
        |error| tracing::debug!(%address, %error, "a connection ended before its first request");

    // Each step is boxed, so that an idle connection holds the state of none that it has passed.
    let greeting = Box::pin(in_time(greet(tcp, address, &settings), timeouts.header.0, &closing));
    let Greeted { socket, peer, first_bytes, is_http2 } = match greeting.await {
        Ok(greeted) => greeted,
        Err(error) => return ended_early(error),
    };
    let activity = Arc::new(Activity::new(&timeouts, is_http2, settings.is_draining));
    let stream = Stream::new(socket, first_bytes, activity.clone(), slot);
    let shared = Arc::new(Shared { service, peer, activity, timeouts, limits });

    let outcome = if is_http2 {
        let is_trusted_proxy = shared.service.trusts(&shared.peer);
        match Box::pin(in_time(
            http2::handshake(stream, &limits, is_trusted_proxy),
            timeouts.header.0,
            &closing,
        ))
        .await
        {
            Ok(connection) => Box::pin(http2::serve(connection, shared, &closing)).await,
            Err(error) => return ended_early(error),
        }
    } else {
        Box::pin(http1::serve(stream, shared, settings.preserve_header_case, &closing)).await
    };
    if let Err(error) = outcome {
        tracing::debug!(%address, error, "a connection ended with an error");
    }
}

async fn greet(mut tcp: TcpStream, address: IpAddr, settings: &ConnectionSettings) -> io::Result<Greeted> {
    tune(&tcp)?;
    let (address, uses_tls) = (address.to_canonical(), settings.tls.is_some());
    let peer = if settings.proxy_protocol_from.iter().any(|network| network.contains(&address)) {
        match proxy_protocol::read_client(&mut tcp, address).await? {
            Some(client) => Peer::new(client, uses_tls),
            None => Peer::unknown_behind(address, uses_tls),
        }
    } else {
        Peer::new(address, uses_tls)
    };
    if let Some(tls) = &settings.tls {
        let stream = Tls::accept(tls.clone(), tcp).await?;
        let is_http2 = stream.is_http2();
        return Ok(Greeted { socket: Either::Right(stream), peer, first_bytes: Vec::new(), is_http2 });
    }
    // No HTTP/1 request is shorter, and only HTTP/2's preface starts this way.
    let mut first = [0; 4];
    tcp.read_exact(&mut first).await?;
    let socket = Either::Left(Socket::to_client(tcp));
    Ok(Greeted { socket, peer, first_bytes: first.to_vec(), is_http2: &first == b"PRI " })
}

/// Bounds a step that comes before the connection's first request.
async fn in_time<T>(
    step: impl Future<Output = io::Result<T>>,
    limit: Duration,
    closing: &CancellationToken,
) -> io::Result<T> {
    let last_call = async {
        closing.cancelled().await;
        tokio::time::sleep(LAST_CALL).await;
    };
    tokio::select! {
        outcome = tokio::time::timeout(limit, step) => outcome?,
        () = last_call => Err(io::ErrorKind::TimedOut.into()),
    }
}
