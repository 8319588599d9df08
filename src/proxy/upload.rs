//! A request's body on its way to the app. It passes frame by frame, so back-pressure holds.
//!
//! A copy of its start is kept until the app answers, so that the request can be sent again.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::rejection::{Reason, Rejection, with_causes};
use crate::transport::BodyError;

/// The most of a body that is kept for another attempt. It equals HTTP/2's default initial window, so an app
/// with that default cannot be sent more before it has accepted the stream.
const MAX_REPLAYED: usize = 64 << 10;

type Source = Pin<Box<dyn Body<Data = Bytes, Error = BodyError> + Send + Sync>>;

pub struct Upload(Mutex<State>);

struct State {
    source: Source,
    /// Frames that go out before anything more of the source does.
    queued: VecDeque<Frame<Bytes>>,
    /// All that the current attempt has sent. `None` once some of it has been let go.
    copy: Option<Copy>,
    attempt: usize,
    moved_at: Instant,
    /// Set while the app would take more and the client has not sent it.
    awaits_client: bool,
    client_fault: Option<Rejection>,
}

#[derive(Default)]
struct Copy {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

/// The body as one attempt sends it. Most requests have none, which costs no allocation.
pub struct Outbound {
    upload: Option<Arc<Upload>>,
    attempt: usize,
    keeps_copy: bool,
}

/// The client's body broke off, or a later attempt has taken it over.
#[derive(Debug)]
pub struct UploadEnded;

impl Upload {
    pub fn new(source: Source) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            source,
            queued: VecDeque::new(),
            copy: Some(Copy::default()),
            attempt: 0,
            moved_at: Instant::now(),
            awaits_client: false,
            client_fault: None,
        })))
    }

    /// Goes back to the start of the body for another attempt. Gives `false` if the start is gone.
    pub(super) fn rewind(&self) -> bool {
        let mut state = self.0.lock();
        let Some(Copy { data, trailers }) = state.copy.as_mut().map(std::mem::take) else { return false };
        if let Some(trailers) = trailers {
            state.queued.push_front(Frame::trailers(trailers));
        }
        if !data.is_empty() {
            state.queued.push_front(Frame::data(data.into()));
        }
        (state.attempt, state.awaits_client) = (state.attempt + 1, false);
        true
    }

    pub(super) fn drop_copy(&self) {
        self.0.lock().copy = None;
    }

    /// How long ago a frame last passed.
    pub(super) fn still_for(&self) -> Duration {
        self.0.lock().moved_at.elapsed()
    }

    pub(super) fn awaits_client(&self) -> bool {
        self.0.lock().awaits_client
    }

    /// The refusal for a body that the client did not deliver.
    pub(super) fn client_fault(&self) -> Option<Rejection> {
        self.0.lock().client_fault.clone()
    }
}

impl State {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.queued.pop_front() {
            Some(frame) => Poll::Ready(Some(Ok(frame))),
            None => self.source.as_mut().poll_frame(cx),
        }
    }

    /// Copies a frame that is about to be sent. A frame that would overfill the copy is cut there, so
    /// that the copy is given up only if the app takes more.
    fn keep(&mut self, frame: &mut Frame<Bytes>) {
        let Some(copy) = &mut self.copy else { return };
        let Some(data) = frame.data_mut() else {
            copy.trailers = frame.trailers_ref().cloned();
            return;
        };
        let room = MAX_REPLAYED - copy.data.len();
        if data.len() > room {
            if room == 0 {
                self.copy = None;
                return;
            }
            self.queued.push_front(Frame::data(data.split_off(room)));
        }
        // The vector's own doubling could take it past the limit.
        let capacity = (copy.data.len() + data.len()).next_power_of_two();
        copy.data.reserve_exact(capacity - copy.data.len());
        copy.data.extend_from_slice(data);
    }
}

impl Outbound {
    /// Without `keeps_copy`, the body can be sent again only if none of it was read.
    pub(super) fn new(upload: Option<&Arc<Upload>>, keeps_copy: bool) -> Self {
        let attempt = upload.map_or(0, |upload| upload.0.lock().attempt);
        Self { upload: upload.cloned(), attempt, keeps_copy }
    }

    /// Whether reading any further would make the request impossible to send again.
    pub(super) fn has_full_copy(&self) -> bool {
        let is_full = |copy: &Copy| copy.data.len() == MAX_REPLAYED;
        self.upload.as_ref().is_some_and(|upload| upload.0.lock().copy.as_ref().is_some_and(is_full))
    }
}

impl Body for Outbound {
    type Data = Bytes;
    type Error = UploadEnded;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UploadEnded>>> {
        let Some(upload) = &self.upload else { return Poll::Ready(None) };
        let mut state = upload.0.lock();
        if state.attempt != self.attempt {
            return Poll::Ready(Some(Err(UploadEnded)));
        }
        state.awaits_client = true;
        let polled = ready!(state.poll_next(cx));
        (state.awaits_client, state.moved_at) = (false, Instant::now());
        if !self.keeps_copy {
            state.copy = None;
        }
        Poll::Ready(polled.map(|frame| match frame {
            Ok(mut frame) => {
                state.keep(&mut frame);
                Ok(frame)
            }
            Err(error) => {
                let reason = if error.is_malformed() { Reason::BadRequest } else { Reason::ClientLeft };
                let detail = format!("the request's body broke off: {}", with_causes(&error));
                (state.client_fault, state.copy) = (Some(reason.because(detail)), None);
                Err(UploadEnded)
            }
        }))
    }

    /// An attempt that was taken over never ends, so its app cannot mistake a part for the whole.
    fn is_end_stream(&self) -> bool {
        self.upload.as_ref().is_none_or(|upload| {
            let state = upload.0.lock();
            state.attempt == self.attempt && state.queued.is_empty() && state.source.is_end_stream()
        })
    }

    /// A known length is in the request's `Content-Length` already.
    fn size_hint(&self) -> SizeHint {
        if self.upload.is_some() { SizeHint::default() } else { SizeHint::with_exact(0) }
    }
}

impl fmt::Display for UploadEnded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the request's body ended early")
    }
}

impl std::error::Error for UploadEnded {}

/// Completes when an upload that outlasts its response has ended, or has not moved for `limit` although
/// the client has more to send. The client's own pauses are for its connection to judge.
pub(super) async fn until_over(upload: std::sync::Weak<Upload>, limit: Duration) {
    let is_moving = |upload: Arc<Upload>| upload.awaits_client() || upload.still_for() < limit;
    loop {
        tokio::time::sleep(limit).await;
        if !upload.upgrade().is_some_and(is_moving) {
            return;
        }
    }
}
