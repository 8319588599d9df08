//! A client's TLS connection, read and written in the sizes that cost the least.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::transport::{ReadAhead, Socket};

/// rustls copies each slice to five bytes past the start of a record. On AMD processors, the instruction
/// with which glibc copies more than this is 15 times slower at such a small offset. So slices are cut to it.
const SLICE: usize = 2 << 10;
/// The most that is encrypted for one system call, and so the most that waits here for a slow reader.
const MAX_WRITE: usize = 128 << 10;

pub struct Tls(TlsStream<ReadAhead<Socket<TcpStream>>>);

impl Tls {
    pub async fn accept(config: Arc<ServerConfig>, tcp: TcpStream) -> io::Result<Box<Self>> {
        let mut stream = TlsAcceptor::from(config).accept(ReadAhead::new(Socket::to_client(tcp))).await?;
        stream.get_mut().1.set_buffer_limit(Some(MAX_WRITE));
        Ok(Box::new(Self(stream)))
    }

    pub fn is_http2(&self) -> bool {
        self.0.get_ref().1.alpn_protocol() == Some(b"h2")
    }

    /// Kept apart, so that a small write does not set up the list of slices.
    #[inline(never)]
    fn poll_write_large(&mut self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let (mut pieces, mut count) = ([IoSlice::new(&[]); MAX_WRITE / SLICE], 0);
        for (place, piece) in pieces.iter_mut().zip(slices.iter().flat_map(|slice| slice.chunks(SLICE))) {
            (*place, count) = (IoSlice::new(piece), count + 1);
        }
        Pin::new(&mut self.0).poll_write_vectored(cx, &pieces[..count])
    }
}

impl AsyncRead for Tls {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Tls {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if slices.iter().any(|slice| slice.len() > SLICE) {
            return self.poll_write_large(cx, slices);
        }
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
