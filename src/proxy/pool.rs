//! Open connections to one app.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hyper::client::conn::http2;
use parking_lot::Mutex;

use super::Outbound;
use super::link::Link;

/// Servers allow at least this many on one connection (RFC 9113, 6.5.2); further requests open another.
pub const MAX_STREAMS: usize = 100;

pub enum Sender {
    Http1(Box<Link>),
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
    idle: VecDeque<(Box<Link>, Instant)>,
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
        let mut connections = loop {
            let mut connections = self.connections.lock();
            let Some((mut link, since)) = connections.idle.pop_back() else { break connections };
            drop(connections);
            if since.elapsed() < self.idle_limit && link.is_ready() {
                return Some(Sender::Http1(link));
            }
        };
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
}

impl Shared {
    fn open_streams(&self) -> usize {
        Arc::strong_count(&self.streams) - 1
    }

    fn is_usable(&self, idle_limit: Duration) -> bool {
        !self.sender.is_closed() && (self.open_streams() > 0 || self.used_at.elapsed() < idle_limit)
    }
}

impl Lease {
    pub fn link(&mut self) -> Option<&mut Link> {
        if let Some((Sender::Http1(link), _)) = &mut self.0 { Some(link) } else { None }
    }
}

impl Drop for Lease {
    /// A connection whose exchange was cut short is closed instead.
    fn drop(&mut self) {
        if let Some((Sender::Http1(mut link), pool)) = self.0.take()
            && link.reusable
            && link.is_ready()
        {
            pool.connections.lock().idle.push_back((link, Instant::now()));
        }
    }
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut connections = pool.connections.lock();
        connections.idle.retain_mut(|(link, since)| since.elapsed() < pool.idle_limit && link.is_ready());
        connections.shared.retain(|shared| shared.is_usable(pool.idle_limit));
    }
}
