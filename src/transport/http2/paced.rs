//! A socket that lets other tasks run between bursts of input.
//!
//! h2 reads frames for as long as the socket has any. The tasks that take those frames off its hands
//! (see `receive.rs`) must get their turn before it has queued too many.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const BURST: usize = 64 << 10;

pub struct Paced<S, F> {
    socket: S,
    on_input: F,
    read_in_burst: usize,
}

impl<S, F: Fn()> Paced<S, F> {
    /// `on_input` is called whenever bytes arrive.
    pub fn new(socket: S, on_input: F) -> Self {
        Self { socket, on_input, read_in_burst: 0 }
    }
}

impl<S: AsyncRead + Unpin, F: Fn() + Unpin> AsyncRead for Paced<S, F> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.read_in_burst >= BURST {
            self.read_in_burst = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        let polled = Pin::new(&mut self.socket).poll_read(cx, buffer);
        match buffer.filled().len() - before {
            0 => self.read_in_burst = 0,
            count => {
                self.read_in_burst += count;
                (self.on_input)();
            }
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin, F: Unpin> AsyncWrite for Paced<S, F> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
