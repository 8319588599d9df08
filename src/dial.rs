//! Opening a TCP connection to a name that may have several addresses.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::{TcpStream, lookup_host};

/// How long an address may be silent before the next one is tried as well (RFC 8305, 5).
const HEAD_START: Duration = Duration::from_millis(100);

pub async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    connect_to_any(lookup_host((host, port)).await?).await
}

/// Tries the addresses in order, and gives the first connection that is made, or else the last error.
async fn connect_to_any(mut addresses: impl Iterator<Item = SocketAddr>) -> io::Result<TcpStream> {
    let (mut attempts, mut failure) = (FuturesUnordered::new(), None);
    loop {
        attempts.extend(addresses.next().map(TcpStream::connect));
        match tokio::time::timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => failure = Some(error),
            Ok(None) => return Err(failure.unwrap_or_else(|| io::Error::other("the name has no address"))),
            Err(_silence) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    fn bound() -> (TcpSocket, SocketAddr) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        (socket, address)
    }

    #[tokio::test]
    async fn an_address_that_is_silent_or_refuses_hides_no_later_one() {
        let ((_not_listening, refusing), (socket, silent)) = (bound(), bound());
        // Linux drops attempts to connect while a listener's backlog is full.
        let _full = (socket.listen(0).unwrap(), TcpStream::connect(silent).await.unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let working = listener.local_addr().unwrap();

        let attempt = connect_to_any([silent, refusing, working].into_iter());
        let stream = tokio::time::timeout(Duration::from_secs(30), attempt).await.unwrap().unwrap();
        assert_eq!(stream.peer_addr().unwrap(), working);
        let error = connect_to_any([refusing].into_iter()).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    }
}
