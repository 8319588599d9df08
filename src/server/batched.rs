//! Gathering an HTTP/2 connection's frames into one write.
//!
//! h2 writes and flushes after every DATA frame, which would cost a TLS record and a system call each.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A batch of this size is sent before any more is taken.
const FULL: usize = 64 << 10;
const FIRST_CAPACITY: usize = 32 << 10;

/// h2 owns one handle to the socket, and the task that polls h2 keeps another.
pub struct Batched<S>(Arc<Mutex<State<S>>>);

struct State<S> {
    socket: S,
    /// Has no capacity while it is empty, so that an idle connection holds no buffer.
    batch: Vec<u8>,
    sent: usize,
    is_gathering: bool,
}

impl<S: AsyncWrite + Unpin> Batched<S> {
    pub fn new(socket: S) -> [Self; 2] {
        let state = Arc::new(Mutex::new(State { socket, batch: Vec::new(), sent: 0, is_gathering: false }));
        [Self(state.clone()), Self(state)]
    }

    /// Runs `poll`, puts off the flushes that it asks for, and then flushes once. If the socket is full,
    /// the task is woken when it has room, and the next call goes on.
    pub fn gather<T>(
        &self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<io::Result<T>> {
        self.0.lock().is_gathering = true;
        let polled = poll(cx);
        let mut state = self.0.lock();
        state.is_gathering = false;
        if polled.is_pending() {
            ready!(state.poll_flush(cx))?;
        }
        polled.map(Ok)
    }
}

impl<S: AsyncWrite + Unpin> State<S> {
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.batch.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.batch[self.sent..]))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        (self.batch, self.sent) = (Vec::new(), 0);
        Pin::new(&mut self.socket).poll_flush(cx)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        if state.batch.len() >= FULL {
            ready!(state.poll_flush(cx))?;
        }
        if state.batch.is_empty() {
            state.batch.reserve(FIRST_CAPACITY);
        }
        let count = bytes.len().min(FULL - state.batch.len());
        state.batch.extend_from_slice(&bytes[..count]);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        if state.is_gathering { Poll::Ready(Ok(())) } else { state.poll_flush(cx) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        ready!(state.poll_flush(cx))?;
        Pin::new(&mut state.socket).poll_shutdown(cx)
    }
}
