//! Open connections to one app.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hyper::client::conn::{http1, http2};
use parking_lot::Mutex;

use super::Outbound;

/// Servers allow at least this many on one connection (RFC 9113, 6.5.2); further requests open another.
pub const MAX_STREAMS: usize = 100;

pub enum Sender {
    Http1 {
        sender: http1::SendRequest<Outbound>,
        reusable: bool,
    },
    /// Each clone of the `Arc` stands for an open stream.
    Http2(http2::SendRequest<Outbound>, Arc<()>),
}

pub struct Pool {
    idle_limit: Duration,
    connections: Mutex<Connections>,
}

#[derive(Default)]
struct Connections {
    /// Oldest first. Requests take the newest, so that spare ones age out.
    idle: VecDeque<(http1::SendRequest<Outbound>, Instant)>,
    shared: Vec<Shared>,
}

struct Shared {
    sender: http2::SendRequest<Outbound>,
    streams: Arc<()>,
    used_at: Instant,
}

/// A connection in use, which goes back to its pool when this is dropped.
pub struct Lease(Option<(Sender, Arc<Pool>)>);

impl Pool {
    pub fn new(idle_limit: Duration) -> Arc<Self> {
        let pool = Arc::new(Self { idle_limit, connections: Mutex::default() });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    pub fn take(&self, needs_http1: bool) -> Option<Sender> {
        let mut connections = self.connections.lock();
        while let Some((sender, since)) = connections.idle.pop_back() {
            if sender.is_ready() && since.elapsed() < self.idle_limit {
                return Some(Sender::Http1 { sender, reusable: true });
            }
        }
        let has_room = |shared: &&mut Shared| {
            !needs_http1 && shared.open_streams() < MAX_STREAMS && shared.is_usable(self.idle_limit)
        };
        let shared = connections.shared.iter_mut().find(has_room)?;
        shared.used_at = Instant::now();
        Some(Sender::Http2(shared.sender.clone(), shared.streams.clone()))
    }

    /// Lets other requests use a new connection, if it can carry several.
    pub fn share(&self, sender: &Sender) {
        if let Sender::Http2(sender, streams) = sender {
            self.connections.lock().shared.push(Shared {
                sender: sender.clone(),
                streams: streams.clone(),
                used_at: Instant::now(),
            });
        }
    }

    pub fn lease(self: &Arc<Self>, sender: Sender) -> Lease {
        Lease(Some((sender, self.clone())))
    }

    fn put(&self, sender: http1::SendRequest<Outbound>) {
        self.connections.lock().idle.push_back((sender, Instant::now()));
    }
}

impl Shared {
    fn open_streams(&self) -> usize {
        Arc::strong_count(&self.streams) - 1
    }

    fn is_usable(&self, idle_limit: Duration) -> bool {
        !self.sender.is_closed() && (self.open_streams() > 0 || self.used_at.elapsed() < idle_limit)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((Sender::Http1 { mut sender, reusable: true }, pool)) = self.0.take() else { return };
        if sender.is_ready() {
            pool.put(sender);
        } else if let (false, Ok(runtime)) = (sender.is_closed(), tokio::runtime::Handle::try_current()) {
            // Its task has yet to see the end of the exchange. If that was cut short, it closes instead.
            runtime.spawn(async move { sender.ready().await.map(|()| pool.put(sender)) });
        }
    }
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut connections = pool.connections.lock();
        connections.idle.retain(|(_, since)| since.elapsed() < pool.idle_limit);
        connections.shared.retain(|shared| shared.is_usable(pool.idle_limit));
    }
}
