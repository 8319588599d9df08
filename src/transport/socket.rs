//! How sockets are written, to clients and to apps.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// The most unsent bytes that the kernel queues for one socket. By default Linux queues megabytes for a slow
/// reader, and takes more only when a third of them have gone, so the reader would look idle for minutes.
/// Data in flight does not count against this.
const MAX_UNSENT: u32 = 128 << 10;

/// Sets the options that every TCP connection has, to a client or to an app.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    // Sandboxed kernels may lack this option, and still serve.
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT);
    stream.set_nodelay(true)
}

pub struct Socket<S> {
    inner: S,
    to_app: bool,
}

impl<S> Socket<S> {
    pub fn to_client(inner: S) -> Self {
        Self { inner, to_app: false }
    }

    /// An app may answer an upload early and close. The write that then fails is taken as done, so
    /// that the next read finds that answer, or the reset.
    pub fn to_app(inner: S) -> Self {
        Self { inner, to_app: true }
    }

    fn settle(&self, written: io::Result<usize>, offered: impl FnOnce() -> usize) -> Poll<io::Result<usize>> {
        Poll::Ready(match written {
            Err(error)
                if self.to_app
                    && matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                Ok(offered())
            }
            other => other,
        })
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.inner).poll_write(cx, bytes));
        self.settle(written, || bytes.len())
    }

    /// One slice goes by `send`, which spares the kernel the file layer that `writev` passes through.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(cx, only);
        }
        let written = ready!(Pin::new(&mut self.inner).poll_write_vectored(cx, slices));
        self.settle(written, || slices.iter().map(|slice| slice.len()).sum())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
