//! A request's body, and what becomes of the part that nobody reads.
//!
//! A request can be answered before its body has arrived: the gateway refuses it, or the app answers early.
//! An HTTP/1.1 client reuses its connection unless the response says `Connection: close`. So the rest of
//! the body is either read and discarded, or the response announces the close.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::EXPECT;
use http::{Request, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::body::{BodyError, ReceivedBody};

/// The most of a refused body that is read to keep its connection. Past this, reconnecting is cheaper.
const MAX_DISCARDED: u64 = 1 << 20;

pub struct ClientBody {
    body: ReceivedBody,
    /// `None` for a request with no body, and once the body has ended.
    status: Option<Arc<UploadStatus>>,
}

/// How far a request's body has come. The connection keeps this while the service has the body.
pub struct UploadStatus {
    is_http2: bool,
    /// How long an unwanted body is read for.
    discard_time: Duration,
    state: Mutex<State>,
    phase_changed: Notify,
}

struct State {
    phase: Phase,
    /// `None` when the length is not known.
    remaining: Option<u64>,
    moved_at: Instant,
    /// Set when the response has gone out without `Connection: close`.
    promised_keep_alive: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The client sent `Expect: 100-continue`, and nobody has asked for the body yet.
    AwaitingContinue,
    Arriving,
    Complete,
    /// The body broke off, or the rest of it will never be read.
    Abandoned,
}

impl ClientBody {
    /// Wraps the body of `request`. The status is `None` if there is no body.
    pub fn wrap(
        request: Request<ReceivedBody>,
        discard_time: Duration,
    ) -> (Request<Self>, Option<Arc<UploadStatus>>) {
        let status = (!request.body().is_end_stream()).then(|| {
            let expect = request.headers().get(EXPECT).map(|value| value.as_bytes());
            let waits = expect.is_some_and(|value| value.eq_ignore_ascii_case(b"100-continue"));
            Arc::new(UploadStatus {
                is_http2: request.version() == Version::HTTP_2,
                discard_time,
                state: Mutex::new(State {
                    phase: if waits { Phase::AwaitingContinue } else { Phase::Arriving },
                    remaining: request.body().size_hint().exact(),
                    moved_at: Instant::now(),
                    promised_keep_alive: false,
                }),
                phase_changed: Notify::new(),
            })
        });
        (request.map(|body| Self { body, status: status.clone() }), status)
    }
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let this = self.get_mut();
        let Some(status) = &this.status else { return Poll::Ready(None) };
        status.enter(Phase::Arriving);
        let polled = ready!(Pin::new(&mut this.body).poll_frame(cx));
        let phase = match &polled {
            Some(Ok(frame)) if frame.is_data() && !this.body.is_end_stream() => {
                let mut state = status.state.lock();
                (state.remaining, state.moved_at) = (this.body.size_hint().exact(), Instant::now());
                return Poll::Ready(polled);
            }
            Some(Err(_)) => Phase::Abandoned,
            Some(Ok(_)) | None => Phase::Complete,
        };
        status.enter(phase);
        (this.body, this.status) = (ReceivedBody::Empty, None);
        Poll::Ready(polled)
    }

    fn is_end_stream(&self) -> bool {
        self.status.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ClientBody {
    fn drop(&mut self) {
        let Some(status) = self.status.take() else { return };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if status.is_worth_discarding() => {
                runtime.spawn(discard(std::mem::replace(&mut self.body, ReceivedBody::Empty), status));
            }
            _ => status.enter(Phase::Abandoned),
        }
    }
}

impl UploadStatus {
    pub fn is_arriving(&self) -> bool {
        self.state.lock().phase == Phase::Arriving
    }

    /// Decides whether an HTTP/1.1 connection stays open after a response with this status.
    /// If it does, whatever the app leaves unread is discarded later.
    pub fn promise_keep_alive(&self, status: StatusCode) -> bool {
        let mut state = self.state.lock();
        state.promised_keep_alive = match state.phase {
            Phase::Complete => true,
            Phase::AwaitingContinue | Phase::Abandoned => false,
            Phase::Arriving if status == StatusCode::REQUEST_TIMEOUT => false,
            // An app that answers with success may go on reading, and a close would stop the client.
            Phase::Arriving => status.is_success() || state.has_little_left(),
        };
        state.promised_keep_alive
    }

    /// Completes when the client is owed a `100 Continue`, and never if it is owed none.
    pub fn continue_is_due(&self) -> impl Future<Output = ()> {
        let was_awaiting = self.state.lock().phase == Phase::AwaitingContinue;
        async move {
            while !(was_awaiting && self.is_arriving()) {
                self.phase_changed.notified().await;
            }
        }
    }

    /// Waits for the body to end. Gives `false` if it made no progress for `limit` instead.
    pub async fn ends_without_stalling(&self, limit: Duration) -> bool {
        let began = Instant::now();
        loop {
            let (phase, moved_at) = {
                let state = self.state.lock();
                (state.phase, state.moved_at.max(began))
            };
            if matches!(phase, Phase::Complete | Phase::Abandoned) {
                return true;
            }
            let Some(left) = limit.checked_sub(moved_at.elapsed()) else { return false };
            let _ = tokio::time::timeout(left, self.phase_changed.notified()).await;
        }
    }

    fn enter(&self, phase: Phase) {
        if std::mem::replace(&mut self.state.lock().phase, phase) != phase {
            self.phase_changed.notify_one();
        }
    }

    /// On HTTP/2, dropping an unread body resets its stream, and curl then throws away the refusal.
    /// On HTTP/1.1, reading a body that awaits `100 Continue` would invite the client to send it.
    fn is_worth_discarding(&self) -> bool {
        let state = self.state.lock();
        self.is_http2
            || (state.phase == Phase::Arriving && (state.promised_keep_alive || state.has_little_left()))
    }
}

impl State {
    fn has_little_left(&self) -> bool {
        self.remaining.is_some_and(|bytes| bytes <= MAX_DISCARDED)
    }
}

/// A client that is still sending when the time is up has not begun its next request, and so loses none.
async fn discard(mut body: ReceivedBody, status: Arc<UploadStatus>) {
    let read_to_end = async {
        while body.frame().await.transpose()?.is_some() {}
        Ok::<(), BodyError>(())
    };
    let outcome = tokio::time::timeout(status.discard_time, read_to_end).await;
    status.enter(if matches!(outcome, Ok(Ok(()))) { Phase::Complete } else { Phase::Abandoned });
}
