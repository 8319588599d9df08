//! Sending a body on one HTTP/2 stream, no faster than the peer's window allows.
//!
//! Nothing is handed to h2 that the peer has no room for. So a stream that makes no progress is seen to
//! wait here, and the caller decides how long it may.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::SendStream;
use hyper::body::{Body, Frame};

use crate::names;

pub struct Sender<B> {
    pub stream: SendStream<Bytes>,
    pub body: B,
    /// Data that was taken from the body and waits for the window.
    unsent: Bytes,
}

pub enum Sent {
    /// One frame of the body, with more to come.
    Part,
    All,
    /// The peer gave no room in the time allowed. Sending can go on later.
    Stalled,
}

pub enum SendError<E> {
    /// The peer reset the stream, or the connection ended.
    Closed,
    Body(E),
}

impl<B: Body<Data = Bytes> + Unpin> Sender<B> {
    pub fn new(stream: SendStream<Bytes>, body: B) -> Self {
        Self { stream, body, unsent: Bytes::new() }
    }

    /// Sends the body's next frame, and waits up to `patience` for each piece of window that it needs.
    pub async fn send_next(&mut self, patience: Duration) -> Result<Sent, SendError<B::Error>> {
        if self.unsent.is_empty() {
            match self.next_frame().await?.map(Frame::into_data) {
                Some(Ok(data)) => self.unsent = data,
                Some(Err(frame)) => return self.finish(frame.into_trailers().ok()),
                None => return self.finish(None),
            }
        }
        while !self.unsent.is_empty() {
            self.stream.reserve_capacity(self.unsent.len());
            if self.stream.capacity() == 0 {
                match tokio::time::timeout(patience, self.wait_for_window()).await {
                    Ok(opened) => opened?,
                    Err(_) => return Ok(Sent::Stalled),
                }
            }
            let piece = self.unsent.split_to(self.stream.capacity().min(self.unsent.len()));
            let is_last = self.unsent.is_empty() && self.body.is_end_stream();
            self.stream.send_data(piece, is_last).map_err(|_| SendError::Closed)?;
            if is_last {
                return Ok(Sent::All);
            }
        }
        Ok(Sent::Part)
    }

    /// Waits until the peer has room for at least one more byte.
    pub async fn wait_for_window(&mut self) -> Result<(), SendError<B::Error>> {
        self.stream.reserve_capacity(self.unsent.len().max(1));
        poll_fn(|cx| {
            while self.stream.capacity() == 0 {
                if !matches!(ready!(self.stream.poll_capacity(cx)), Some(Ok(_))) {
                    return Poll::Ready(Err(SendError::Closed));
                }
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    async fn next_frame(&mut self) -> Result<Option<Frame<Bytes>>, SendError<B::Error>> {
        poll_fn(|cx| match Pin::new(&mut self.body).poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(frame.transpose().map_err(SendError::Body)),
            Poll::Pending => self.stream.poll_reset(cx).map(|_| Err(SendError::Closed)),
        })
        .await
    }

    fn finish(&mut self, trailers: Option<http::HeaderMap>) -> Result<Sent, SendError<B::Error>> {
        let sent = match trailers {
            Some(mut trailers) => {
                names::remove_where(&mut trailers, |name| names::is_hop_by_hop(name.as_str()));
                self.stream.send_trailers(trailers)
            }
            None => self.stream.send_data(Bytes::new(), true),
        };
        sent.map(|()| Sent::All).map_err(|_| SendError::Closed)
    }
}
