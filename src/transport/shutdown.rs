//! How far the process is on its way out, and the signal that tells connections to close.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

pub struct Shutdown {
    unready: AtomicBool,
    draining: AtomicBool,
    /// Cancelled when every connection is to close, however late it was opened.
    all_connections: CancellationToken,
    /// A child of `all_connections`. It is cancelled and replaced when only the connections that
    /// are open now are to close.
    open_connections: ArcSwap<CancellationToken>,
}

impl Default for Shutdown {
    fn default() -> Self {
        let all_connections = CancellationToken::new();
        let open_connections = ArcSwap::from_pointee(all_connections.child_token());
        Self { unready: false.into(), draining: false.into(), all_connections, open_connections }
    }
}

impl Shutdown {
    pub fn go_unready(&self) {
        self.unready.store(true, SeqCst);
    }

    pub fn is_unready(&self) -> bool {
        self.unready.load(SeqCst)
    }

    /// Goes unready and sends clients elsewhere, but serves whoever still comes.
    pub fn drain(&self) {
        self.go_unready();
        if !self.draining.swap(true, SeqCst) {
            tracing::info!("draining on request; serving until SIGTERM");
            self.close_open_connections();
        }
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(SeqCst)
    }

    /// The token that tells a connection opened now to finish its requests and close.
    pub fn token_for_connection(&self) -> CancellationToken {
        CancellationToken::clone(&self.open_connections.load())
    }

    pub fn close_open_connections(&self) {
        self.open_connections.swap(Arc::new(self.all_connections.child_token())).cancel();
    }

    pub fn close_all_connections(&self) {
        self.all_connections.cancel();
    }
}
