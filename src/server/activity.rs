//! What a client's connection is doing, and whether it has been at it for too long.
//!
//! This judges the connection as a whole. An HTTP/2 stream that stalls is judged alone, in `http2.rs`.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::when_woken::WhenWoken;
use crate::config::Timeouts;
use crate::transport::UploadStatus;

/// While closing, an HTTP/1.1 connection must be quiet for this long. A client that is still
/// sending requests gets `Connection: close` on a response instead, and so loses none.
const QUIET: Duration = Duration::from_millis(250);
/// How long a client has to take in a GOAWAY or the last bytes, once there is no request left.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Activity {
    header: Duration,
    idle: Duration,
    is_http2: bool,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    requests: usize,
    /// The body of the last HTTP/1.1 request, which can outlast its response.
    upload: Option<Arc<UploadStatus>>,
    moved_at: Instant,
    /// When the first byte of an HTTP/1.1 head came, until the head is whole.
    head_since: Option<Instant>,
    /// While writes to the socket block, this is when the client last made progress.
    blocked_since: Option<Instant>,
    was_ever_blocked: bool,
    has_served: bool,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Open,
    /// The connection was opened during a drain, and starts closing once it has a request.
    OneRequest,
    /// The connection is to close once its requests are done.
    Closing,
    /// The HTTP library has been told to close it.
    Finishing,
}

enum Verdict {
    /// Ask again after this long.
    Wait(Duration),
    /// Take no more requests, and close in good order.
    Finish,
    Cut,
}

/// Counts a request as in flight for as long as it lives.
pub struct InFlight(Arc<Activity>);

impl Activity {
    pub fn new(timeouts: &Timeouts, is_http2: bool, is_draining: bool) -> Self {
        let state = State {
            phase: if is_draining { Phase::OneRequest } else { Phase::Open },
            requests: 0,
            upload: None,
            moved_at: Instant::now(),
            head_since: None,
            blocked_since: None,
            was_ever_blocked: false,
            has_served: false,
        };
        Self { header: timeouts.header.0, idle: timeouts.idle.0, is_http2, state: Mutex::new(state) }
    }

    /// `upload` is the body of an HTTP/1.1 request.
    pub fn begin_request(self: &Arc<Self>, upload: Option<Arc<UploadStatus>>) -> InFlight {
        let mut state = self.state.lock();
        state.requests += 1;
        (state.upload, state.head_since, state.has_served) = (upload, None, true);
        if state.phase == Phase::OneRequest {
            state.phase = Phase::Closing;
        }
        InFlight(self.clone())
    }

    /// On HTTP/2 a read may be only a ping, so it does not count as progress.
    pub fn note_read(&self) {
        if self.is_http2 {
            return;
        }
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.requests == 0 && !state.is_uploading() {
            state.head_since.get_or_insert(now);
        } else {
            // Some clients read nothing until they have sent their whole body.
            (state.moved_at, state.blocked_since) = (now, state.blocked_since.and(Some(now)));
        }
    }

    /// Notes that a write blocked, or went through after one had.
    pub fn note_blocked(&self, blocked: bool) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        (state.blocked_since, state.moved_at, state.was_ever_blocked) = (blocked.then_some(now), now, true);
    }

    fn begin_closing(&self) {
        let mut state = self.state.lock();
        if state.phase < Phase::Closing {
            state.phase = Phase::Closing;
        }
    }

    pub fn is_closing(&self) -> bool {
        self.state.lock().phase >= Phase::Closing
    }

    /// Says what to do with the connection now. It gives `Finish` only once.
    fn judge(&self) -> Verdict {
        let mut state = self.state.lock();
        let (since, limit, verdict) = self.deadline(&state);
        let left = limit.saturating_sub(since.elapsed());
        if left.is_zero() {
            (state.phase, state.moved_at) = (Phase::Finishing, Instant::now());
            return verdict;
        }
        // Look again soon enough to meet any deadline that arises in the meantime.
        Verdict::Wait(left.min(if state.phase == Phase::Open { self.header.min(self.idle) } else { QUIET }))
    }

    /// When the connection's present wait began, how long it may last, and what happens then.
    fn deadline(&self, state: &State) -> (Instant, Duration, Verdict) {
        let quiet_since = state.moved_at;
        if self.is_http2 && state.phase == Phase::Closing {
            // GOAWAY lets the streams that are open finish.
            (quiet_since, Duration::ZERO, Verdict::Finish)
        } else if let Some(since) = state.blocked_since {
            (since, self.idle, Verdict::Cut)
        } else if state.requests > 0 {
            // The wait for the app has a timeout of its own.
            (Instant::now(), self.idle, Verdict::Cut)
        } else if state.is_uploading() {
            (quiet_since, self.idle, Verdict::Cut)
        } else if state.phase == Phase::Finishing {
            (quiet_since, self.farewell(state), Verdict::Cut)
        } else if let Some(since) = state.head_since {
            (since, self.header, Verdict::Cut)
        } else if state.phase == Phase::Closing {
            (quiet_since, QUIET, Verdict::Finish)
        } else if state.has_served {
            (quiet_since, self.idle, Verdict::Finish)
        } else {
            (quiet_since, self.header, Verdict::Cut)
        }
    }

    /// An HTTP/2 client answers the ping that follows a GOAWAY once it has read all that came before.
    /// Closing sooner would reset a slow reader that still has a response's end to read.
    fn farewell(&self, state: &State) -> Duration {
        match (self.is_http2 && state.has_served, state.was_ever_blocked) {
            (true, true) => self.idle.max(FAREWELL),
            (true, false) => self.header.min(self.idle).max(FAREWELL),
            (false, _) => FAREWELL,
        }
    }
}

impl State {
    fn is_uploading(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.is_arriving())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        (state.requests, state.moved_at) = (state.requests - 1, Instant::now());
    }
}

/// Drives a connection with one timer, which is set anew only when it fires. Gives `None` if it was cut.
pub async fn supervise<C, T>(
    connection: &mut C,
    poll: impl Fn(&mut C, &mut Context<'_>) -> Poll<T>,
    finish: impl Fn(&mut C),
    activity: &Activity,
    closing: &CancellationToken,
) -> Option<T> {
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    let mut closing = pin!(closing.cancelled());
    loop {
        match activity.judge() {
            Verdict::Wait(pause) => timer.as_mut().reset(tokio::time::Instant::now() + pause),
            Verdict::Finish => {
                finish(connection);
                continue;
            }
            Verdict::Cut => return None,
        }
        let interruption = pin!(async {
            tokio::select! {
                () = &mut timer => {}
                () = &mut closing, if !activity.is_closing() => activity.begin_closing(),
            }
        });
        tokio::select! {
            biased;
            outcome = poll_fn(|cx| poll(connection, cx)) => return Some(outcome),
            () = WhenWoken::new(interruption) => {}
        }
    }
}
