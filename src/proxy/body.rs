//! Bodies on their way to and from the app. Both pass frame by frame, so back-pressure holds.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

use super::pool::Lease;

type Source = Pin<Box<dyn Body<Data = Bytes, Error = hyper::Error> + Send + Sync>>;
type Polled = Poll<Option<Result<Frame<Bytes>, hyper::Error>>>;

/// A request's body. Most have none, which costs no allocation.
pub struct Outbound(Option<Upload>);

struct Upload {
    body: Source,
    progress: Arc<Mutex<Progress>>,
}

#[derive(Clone, Copy)]
pub struct Progress {
    /// When a frame last passed.
    pub moved_at: Instant,
    /// The app would take more, and the client has not sent it.
    pub awaits_client: bool,
}

/// A response's body, which holds its connection until it is dropped.
pub struct Inbound {
    body: Incoming,
    _lease: Lease,
}

impl Outbound {
    pub fn empty() -> Self {
        Self(None)
    }

    pub fn new(body: Source) -> Self {
        Self(Some(Upload {
            body,
            progress: Arc::new(Mutex::new(Progress { moved_at: Instant::now(), awaits_client: false })),
        }))
    }

    pub(super) fn progress(&self) -> Option<Arc<Mutex<Progress>>> {
        self.0.as_ref().map(|upload| upload.progress.clone())
    }
}

impl Body for Outbound {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(upload) = &mut self.0 else { return Poll::Ready(None) };
        let frame = upload.body.as_mut().poll_frame(cx);
        let mut progress = upload.progress.lock();
        progress.awaits_client = frame.is_pending();
        if frame.is_ready() {
            progress.moved_at = Instant::now();
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| upload.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or_else(|| SizeHint::with_exact(0), |upload| upload.body.size_hint())
    }
}

impl Inbound {
    pub(super) fn new(body: Incoming, lease: Lease) -> Self {
        Self { body, _lease: lease }
    }

    pub fn body(&self) -> &Incoming {
        &self.body
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.body).poll_frame(cx)
    }
}
