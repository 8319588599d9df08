//! Large reads for a reader that asks for little at a time.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

/// How much rustls asks for in one read.
const SMALL_READ: usize = 4 << 10;
const LARGE_READ: usize = 64 << 10;

/// Saves rustls a system call for every 4 KiB of an upload. It holds a buffer only while bytes are in it,
/// so an idle connection pays nothing.
pub struct ReadAhead<S> {
    socket: S,
    ahead: BytesMut,
    /// Set while the socket's last read was a large one. Small messages are read directly, with no copy.
    expects_much: bool,
}

impl<S> ReadAhead<S> {
    pub fn new(socket: S) -> Self {
        Self { socket, ahead: BytesMut::new(), expects_much: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadAhead<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { socket, ahead, expects_much } = self.get_mut();
        if ahead.is_empty() {
            if !*expects_much {
                let room = buffer.remaining();
                ready!(Pin::new(socket).poll_read(cx, buffer))?;
                *expects_much = room - buffer.remaining() >= SMALL_READ;
                return Poll::Ready(Ok(()));
            }
            let mut bytes = BytesMut::with_capacity(LARGE_READ);
            *expects_much = ready!(poll_read_buf(Pin::new(socket), cx, &mut bytes))? >= SMALL_READ;
            *ahead = bytes;
        }
        let count = ahead.len().min(buffer.remaining());
        buffer.put_slice(&ahead[..count]);
        ahead.advance(count);
        if ahead.is_empty() {
            *ahead = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadAhead<S> {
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

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn bytes_arrive_in_order_and_a_quiet_socket_holds_no_buffer(
            bursts in prop::collection::vec(prop_oneof![1..5000usize, 4000..150_000usize], 1..5),
        ) {
            let (mut peer, socket) = tokio::io::duplex(1 << 20);
            let (mut reader, mut part) = (ReadAhead::new(socket), [0; SMALL_READ]);
            for size in bursts {
                let (sent, mut received) = ((0..size).map(|at| (at % 251) as u8).collect::<Vec<_>>(), Vec::new());
                peer.write_all(&sent).now_or_never().unwrap()?;
                while let Some(count) = reader.read(&mut part).now_or_never() {
                    received.extend_from_slice(&part[..count?]);
                }
                prop_assert!(received == sent);
                prop_assert!(!reader.ahead.try_reclaim(1));
            }
            drop(peer);
            prop_assert_eq!(reader.read(&mut part).now_or_never().unwrap()?, 0);
        }
    }
}
