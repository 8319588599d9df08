//! What a connection is doing, and whether it has been at it for too long.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::config::Timeouts;

/// While closing, an HTTP/1.1 connection must be quiet for this long. A client that is still
/// sending requests gets `Connection: close` on a response instead, and so loses none.
const QUIET: Duration = Duration::from_millis(250);
/// For a client to take in a GOAWAY or the last bytes, once there is no request left.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Activity {
    header: Duration,
    idle: Duration,
    is_http2: bool,
    state: Mutex<State>,
}

struct State {
    requests: usize,
    /// Those of them that wait for the client: to make room for a frame, or to send the rest of an upload.
    stalled: usize,
    moved_at: Instant,
    /// When the first byte of an HTTP/1.1 head came, until the head is whole.
    head_since: Option<Instant>,
    /// The socket would not take the last write.
    blocked: bool,
    has_served: bool,
    closing: bool,
    finishing: bool,
}

pub enum Verdict {
    /// Ask again after this long.
    Wait(Duration),
    /// Take no more requests, and close in good order.
    Finish,
    Cut,
}

/// A request in flight.
pub struct Guard {
    activity: Arc<Activity>,
    stalled: bool,
}

/// A response body, which keeps its request in flight.
pub struct Tracked<B> {
    body: B,
    guard: Guard,
}

impl Activity {
    pub fn new(timeouts: &Timeouts, is_http2: bool) -> Self {
        let state = State {
            requests: 0,
            stalled: 0,
            moved_at: Instant::now(),
            head_since: None,
            blocked: false,
            has_served: false,
            closing: false,
            finishing: false,
        };
        Self { header: timeouts.header.0, idle: timeouts.idle.0, is_http2, state: Mutex::new(state) }
    }

    pub fn begin_request(self: &Arc<Self>) -> Guard {
        let mut state = self.state.lock();
        (state.requests, state.head_since, state.has_served) = (state.requests + 1, None, true);
        Guard { activity: self.clone(), stalled: false }
    }

    /// An HTTP/1.1 request's body, which can outlast its response and is always the client's to move.
    pub fn begin_upload(self: &Arc<Self>) -> Guard {
        let mut guard = self.begin_request();
        guard.set_stalled(true);
        guard
    }

    /// HTTP/2's pings would count too, so it is left out.
    pub fn note_read(&self) {
        if self.is_http2 {
            return;
        }
        let mut state = self.state.lock();
        if state.requests == 0 {
            state.head_since.get_or_insert_with(Instant::now);
        } else {
            state.moved_at = Instant::now();
        }
    }

    /// A write blocked, or went through after one had.
    pub fn note_blocked(&self, blocked: bool) {
        let mut state = self.state.lock();
        (state.blocked, state.moved_at) = (blocked, Instant::now());
    }

    pub fn begin_closing(&self) {
        self.state.lock().closing = true;
    }

    pub fn is_closing(&self) -> bool {
        self.state.lock().closing
    }

    /// `Finish` is given once.
    pub fn judge(&self) -> Verdict {
        let mut state = self.state.lock();
        let quiet_since = state.moved_at;
        let (since, limit, verdict) = if self.is_http2 && state.closing && !state.finishing {
            // GOAWAY lets the streams that are open finish.
            (quiet_since, Duration::ZERO, Verdict::Finish)
        } else if state.requests > state.stalled {
            // Waiting for the app, which has a timeout of its own.
            (Instant::now(), self.idle, Verdict::Cut)
        } else if state.stalled > 0 || state.blocked {
            // Waiting for the client.
            (quiet_since, self.idle, Verdict::Cut)
        } else if state.finishing {
            // HTTP/2 may still hold the end of a response, waiting for the client's window.
            (
                quiet_since,
                if self.is_http2 && state.has_served {
                    self.header.min(self.idle).max(FAREWELL)
                } else {
                    FAREWELL
                },
                Verdict::Cut,
            )
        } else if let Some(since) = state.head_since {
            (since, self.header, Verdict::Cut)
        } else if state.closing {
            (quiet_since, QUIET, Verdict::Finish)
        } else if state.has_served {
            (quiet_since, self.idle, Verdict::Finish)
        } else {
            (quiet_since, self.header, Verdict::Cut)
        };
        let left = limit.saturating_sub(since.elapsed());
        if !left.is_zero() {
            // Soon enough to meet any deadline that arises in the meantime.
            return Verdict::Wait(left.min(if state.closing { QUIET } else { self.header.min(self.idle) }));
        }
        (state.finishing, state.moved_at) = (true, Instant::now());
        verdict
    }
}

impl Guard {
    fn set_stalled(&mut self, stalled: bool) {
        if std::mem::replace(&mut self.stalled, stalled) != stalled {
            let mut state = self.activity.state.lock();
            state.stalled = if stalled { state.stalled + 1 } else { state.stalled - 1 };
            state.moved_at = Instant::now();
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut state = self.activity.state.lock();
        state.requests -= 1;
        state.stalled -= usize::from(self.stalled);
        state.moved_at = Instant::now();
    }
}

impl<B> Tracked<B> {
    pub fn new(body: B, guard: Guard) -> Self {
        Self { body, guard }
    }
}

impl<B: Body + Unpin> Body for Tracked<B> {
    type Data = B::Data;
    type Error = B::Error;

    /// hyper asks for the next frame once the client has made room for the last.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        self.guard.set_stalled(false);
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let more = frame.is_some() && !self.body.is_end_stream();
        self.guard.set_stalled(more);
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
