//! The open connections to one app, and the choice between using one and opening another.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::header::UPGRADE;
use http::request::Parts;
use http::uri::Scheme;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::attempt::Error;
use super::connect::Connector;
use super::http2::Needs;
use super::settings::Settings;
use super::{http1, http2};

pub struct Pool {
    pub connector: Connector,
    pub settings: Settings,
    connections: Mutex<Connections>,
    /// Whether the next connection is likely to be HTTP/2, going by the last one.
    expects_http2: AtomicBool,
    /// Held while an HTTP/2 connection is being opened, so that a burst of requests opens one.
    opening: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Connections {
    /// Oldest first. Requests take the newest, so that spare ones age out.
    http1: VecDeque<(http1::Connection, Instant)>,
    http2: Vec<http2::Connection>,
}

/// A connection, or a share of one, for one request.
pub enum Checkout {
    Http1(http1::Connection),
    Http2(http2::Reservation),
}

impl Pool {
    pub fn new(connector: Connector, settings: Settings) -> Arc<Self> {
        let expects_http2 = connector.offers_http2().into();
        let (connections, opening) = Default::default();
        let pool = Arc::new(Self { connector, settings, connections, expects_http2, opening });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    /// An open connection that can take this request.
    pub fn take(&self, head: &Parts, has_body: bool) -> Option<Checkout> {
        let mut connections = self.connections.lock();
        while let Some((connection, since)) = connections.http1.pop_back() {
            if connection.is_idle() && since.elapsed() < self.settings.idle {
                return Some(Checkout::Http1(connection));
            }
        }
        if connections.http2.is_empty() || is_upgrade(head) {
            return None;
        }
        let needs = Needs::of(head, has_body);
        let mut open = connections.http2.iter_mut();
        open.find_map(|connection| connection.reserve(needs, self.settings.idle)).map(Checkout::Http2)
    }

    /// A new connection, or with `may_share` room on one that another request is opening.
    pub async fn open(&self, head: &Parts, has_body: bool, may_share: bool) -> Result<Checkout, Error> {
        let limit = self.settings.connect;
        let mut opening = None;
        if may_share && self.expects_http2.load(Relaxed) && !is_upgrade(head) {
            opening = self.opening.clone().try_lock_owned().ok();
            if opening.is_none() {
                // Each waits once, and then opens its own: an app may allow only a few streams.
                drop(tokio::time::timeout(limit / 2, self.opening.lock()).await);
                if let Some(checkout) = self.take(head, has_body) {
                    return Ok(checkout);
                }
            }
        }
        let opened = tokio::time::timeout(limit, self.connect(head, has_body, opening)).await;
        opened.map_err(|_| format!("no connection within {limit:?}"))?
    }

    pub fn put_back(&self, connection: http1::Connection) {
        self.connections.lock().http1.push_back((connection, Instant::now()));
    }

    async fn connect(
        &self,
        head: &Parts,
        has_body: bool,
        opening: Option<OwnedMutexGuard<()>>,
    ) -> Result<Checkout, Error> {
        let needs_http1 = is_upgrade(head);
        let (socket, is_http2) = self.connector.connect(needs_http1).await?;
        if !needs_http1 {
            self.expects_http2.store(is_http2, Relaxed);
        }
        if !is_http2 {
            // If the app offers HTTP/2, a connection opened for an upgrade is not pooled. A gRPC call could
            // otherwise be sent on it, over HTTP/1.1.
            let reusable = !(needs_http1 && self.connector.offers_http2());
            return Ok(Checkout::Http1(http1::Connection::open(socket, &self.settings, reusable).await?));
        }
        let scheme = if self.connector.uses_tls() { Scheme::HTTPS } else { Scheme::HTTP };
        let (connection, reservation) =
            http2::Connection::open(socket, scheme, &self.settings, Needs::of(head, has_body), opening)
                .await?;
        let mut connections = self.connections.lock();
        connections.http2.retain_mut(|connection| connection.is_usable(self.settings.idle));
        connections.http2.push(connection);
        Ok(Checkout::Http2(reservation))
    }
}

/// A WebSocket needs HTTP/1.1.
fn is_upgrade(head: &Parts) -> bool {
    head.headers.contains_key(UPGRADE)
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(pool) = pool.upgrade() else { return };
        let (mut connections, limit) = (pool.connections.lock(), pool.settings.idle);
        connections.http1.retain(|(_, since)| since.elapsed() < limit);
        connections.http2.retain_mut(|connection| connection.is_usable(limit));
    }
}
