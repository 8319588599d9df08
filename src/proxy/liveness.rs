//! Whether the app at the other end of an HTTP/2 connection is still there.
//!
//! A connection can go silent without closing: a firewall forgets it, or the process behind it hangs.
//! A slow app is silent too, so a ping tells the two apart.

use std::future::poll_fn;
use std::time::{Duration, Instant};

use h2::{Ping, PingPong};
use parking_lot::Mutex;

use super::settings::Settings;

/// gRPC servers close a connection that pings them more than twice between responses, unless the pings
/// are over five minutes apart.
const QUICK_PINGS: usize = 2;
const SLOW_PING_INTERVAL: Duration = Duration::from_secs(6 * 60);

pub struct Liveness {
    ping_after: Duration,
    give_up_after: Duration,
    state: Mutex<State>,
}

struct State {
    heard_at: Instant,
    /// When the oldest request was sent, of those sent since the app was last heard from.
    waiting_since: Option<Instant>,
    pings_since_response: usize,
    pinged_at: Instant,
}

impl Liveness {
    pub fn new(settings: &Settings) -> Self {
        let now = Instant::now();
        let state = State { heard_at: now, waiting_since: None, pings_since_response: 0, pinged_at: now };
        // An app that blocks its only thread answers no ping, so it gets as long as a request would.
        let give_up_after = settings.longest_response;
        Self { ping_after: settings.ping_after, give_up_after, state: Mutex::new(state) }
    }

    pub fn note_request(&self) {
        self.state.lock().waiting_since.get_or_insert_with(Instant::now);
    }

    pub fn note_input(&self) {
        let mut state = self.state.lock();
        (state.heard_at, state.waiting_since) = (Instant::now(), None);
    }

    pub fn note_response(&self) {
        self.state.lock().pings_since_response = 0;
    }

    /// Whether a request has waited in silence for long enough that a ping would have been answered.
    /// New requests then go elsewhere, until the app is heard from again.
    pub fn is_doubtful(&self) -> bool {
        self.state.lock().waiting_since.is_some_and(|since| since.elapsed() > 2 * self.ping_after)
    }

    /// Pings while the connection is silent and `has_streams`. Completes when it should be given up.
    pub async fn watch(&self, mut pings: PingPong, has_streams: impl Fn() -> bool) {
        loop {
            tokio::time::sleep(self.ping_after / 2).await;
            if !has_streams() || !self.take_turn_to_ping() || pings.send_ping(Ping::opaque()).is_err() {
                continue;
            }
            while tokio::time::timeout(self.give_up_after, poll_fn(|cx| pings.poll_pong(cx))).await.is_err() {
                // The answer may only be queued behind other data.
                if self.state.lock().heard_at.elapsed() >= self.give_up_after {
                    return;
                }
            }
        }
    }

    fn take_turn_to_ping(&self) -> bool {
        let mut state = self.state.lock();
        let is_due = state.waiting_since.is_some_and(|since| since.elapsed() >= self.ping_after)
            || state.heard_at.elapsed() >= self.give_up_after;
        let is_allowed =
            state.pings_since_response < QUICK_PINGS || state.pinged_at.elapsed() >= SLOW_PING_INTERVAL;
        if is_due && is_allowed {
            (state.pings_since_response, state.pinged_at) = (state.pings_since_response + 1, Instant::now());
        }
        is_due && is_allowed
    }
}
