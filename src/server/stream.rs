//! A client's socket, which reports its progress and closes without losing the last response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};
use tokio_util::either::Either;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::activity::Activity;
use super::tls::Tls;
use crate::transport::Socket;

pub type Transport = Either<Socket<TcpStream>, Box<Tls>>;

/// A closed connection is still read from until it has been quiet for `LINGER_QUIET`, and for
/// `LINGER` at most.
const LINGER_QUIET: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(5);

pub struct Stream {
    socket: Transport,
    /// The bytes that were read early to tell the protocol.
    first_bytes: Vec<u8>,
    activity: Arc<Activity>,
    blocked: bool,
    linger: Option<(Pin<Box<Sleep>>, Instant)>,
    /// This token lives with the socket, so that a WebSocket still counts as a connection.
    _slot: TaskTrackerToken,
}

impl Stream {
    pub fn new(
        socket: Transport,
        first_bytes: Vec<u8>,
        activity: Arc<Activity>,
        slot: TaskTrackerToken,
    ) -> Self {
        Self { socket, first_bytes, activity, blocked: false, linger: None, _slot: slot }
    }

    fn watch<T>(&mut self, write: Poll<T>) -> Poll<T> {
        if std::mem::replace(&mut self.blocked, write.is_pending()) != self.blocked {
            self.activity.note_blocked(self.blocked);
        }
        write
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.first_bytes.is_empty() {
            ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        } else {
            let count = self.first_bytes.len().min(buffer.remaining());
            buffer.put_slice(self.first_bytes.drain(..count).as_slice());
        }
        self.activity.note_read();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.watch(write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        self.watch(write)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Only TLS holds bytes of its own. A plain socket's flush always succeeds, and says nothing.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.socket).poll_flush(cx);
        if matches!(self.socket, Either::Left(_)) { flush } else { self.watch(flush) }
    }

    /// Closing a socket that has unread bytes resets it, and a client that is still uploading
    /// would then never see why it was refused (RFC 9112, 9.6).
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, linger, .. } = self.get_mut();
        if linger.is_none() {
            ready!(Pin::new(&mut *socket).poll_shutdown(cx))?;
        }
        let (quiet, end) = linger
            .get_or_insert_with(|| (Box::pin(tokio::time::sleep(LINGER_QUIET)), Instant::now() + LINGER));
        let mut scrap = [0; 8192];
        while Instant::now() < *end {
            let mut scrap = ReadBuf::new(&mut scrap);
            match Pin::new(&mut *socket).poll_read(cx, &mut scrap) {
                Poll::Ready(Ok(())) if !scrap.filled().is_empty() => {
                    quiet.as_mut().reset(Instant::now() + LINGER_QUIET)
                }
                Poll::Ready(_) => break,
                Poll::Pending => return quiet.as_mut().poll(cx).map(Ok),
            }
        }
        Poll::Ready(Ok(()))
    }
}
