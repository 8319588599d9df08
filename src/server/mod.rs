//! The running process: its listeners, its reloads, and its end.

mod activity;
mod batched;
mod connection;
mod http1;
mod http2;
mod listener;
mod proxy_protocol;
mod reload;
mod service;
mod services;
mod stream;
mod tls;
mod when_woken;

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::OptionFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::task::AbortOnDropHandle;

pub use listener::Listener;
pub use service::Service;

use crate::config::{Config, Origin, WatchedFiles};
use crate::endpoints::admin::Admin;
use crate::gateway::{Current, Gateway};
use crate::signing::passwords::Hasher;
use crate::store::{Access, Store};
use crate::telemetry::{log, metrics};
use crate::transport::Shutdown;
use services::{Checks, Control, Main};

/// How many ready sockets a worker takes up at a time. With more, the first one's data has left the
/// processor's cache by the time that it is sent on.
const SOCKETS_AT_ONCE: usize = 16;

/// What the listeners and the reloader share.
struct State {
    current: Current,
    shutdown: Arc<Shutdown>,
}

pub struct Server {
    pub address: SocketAddr,
    state: Arc<State>,
    listener: Listener,
    control: Option<Listener>,
    checks: Option<Listener>,
    stop: [Signal; 2],
    _admin: Listener,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

/// With one worker, a runtime that needs no thread but the caller's and no work stealing.
pub fn runtime(workers: usize) -> std::io::Result<Runtime> {
    let mut builder = if workers == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder
        .max_io_events_per_tick(SOCKETS_AT_ONCE)
        .worker_threads(workers)
        .thread_name("worker")
        .enable_all()
        .build()
}

/// Takes the container's CPU limit into account.
pub fn workers(config: &Config) -> usize {
    config.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
}

impl Server {
    /// Starts the process's log and metrics too, so call it once. `origin` is what a reload reads.
    pub async fn start(config: Config, origin: Origin, files: WatchedFiles) -> Result<Self, String> {
        log::start(&config.log);
        metrics::start();
        config.log_warnings();
        raise_descriptor_limit();
        let listen_for = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
        let stop = [listen_for(SignalKind::terminate())?, listen_for(SignalKind::interrupt())?];
        let hangup = listen_for(SignalKind::hangup())?;

        let socket = listener::bind("listen", config.listen)?;
        let admin_socket = listener::bind("admin.listen", config.admin.listen)?;
        let control_socket = config
            .control
            .as_ref()
            .map(|control| listener::bind("control.listen", control.listen))
            .transpose()?;
        let check_socket = config
            .decision
            .as_ref()
            .map(|decision| listener::bind("decision.listen", decision.listen))
            .transpose()?;
        let store = Arc::new(Store::open(&config.store, Access::ReadWrite)?);
        let (hasher, fixed) = (Arc::new(Hasher::new(workers(&config))), reload::Fixed::of(&config));
        let current = Arc::new(ArcSwap::from_pointee(Gateway::new(config, store, None, Access::ReadWrite)));
        let shutdown = Arc::new(Shutdown::default());
        let state = Arc::new(State { current: current.clone(), shutdown: shutdown.clone() });

        let listener = Listener::start(socket, Main { current: current.clone(), shutdown: shutdown.clone() });
        let checks = check_socket.map(|socket| {
            Listener::start(socket, Checks(Main { current: current.clone(), shutdown: shutdown.clone() }))
        });
        let connections = [&listener].into_iter().chain(&checks).map(Listener::connections).collect();
        let admin = Admin::new(current.clone(), shutdown, connections);
        let readiness = admin.clone().await_readiness();
        let admin = Listener::start(admin_socket, admin);
        let control = control_socket.map(|socket| Listener::start(socket, Control { current, hasher }));
        tracing::info!(
            version = env!("CARGO_PKG_VERSION"),
            listen = %listener.address,
            admin = %admin.address,
            control = control.as_ref().map(|control| control.address.to_string()),
            decision = checks.as_ref().map(|checks| checks.address.to_string()),
            "listening"
        );
        // These start last, so that `ready` follows `listening` in the log.
        let tasks = [
            tokio::spawn(readiness),
            tokio::spawn(reload::follow(state.clone(), origin, files, fixed, hangup)),
            tokio::spawn(metrics::fold_forever()),
        ];
        Ok(Self {
            address: listener.address,
            state,
            listener,
            control,
            checks,
            stop,
            _admin: admin,
            _tasks: tasks.map(AbortOnDropHandle::new).into(),
        })
    }

    /// Serves until SIGTERM or SIGINT, then drains. A second signal ends the drain.
    pub async fn run(self) {
        let Self { state, listener, control, checks, stop: [mut terminate, mut interrupt], .. } = self;
        let mut stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        stop().await;
        state.shutdown.go_unready();
        let timeouts = state.current.load().config.timeouts;
        tracing::info!("draining");
        let drain = async {
            tokio::time::sleep(timeouts.drain_delay.0).await;
            let connections = listener.connections();
            // The app may need the control API to finish a request, so that goes last.
            let all_closed = async {
                state.shutdown.close_all_connections();
                tokio::join!(listener.close(), OptionFuture::from(checks.map(Listener::close)));
                if let Some(control) = control {
                    control.close().await;
                }
                let background = state.current.load().background.clone();
                background.finish().await;
            };
            if tokio::time::timeout(timeouts.drain.0, all_closed).await.is_err() {
                tracing::warn!(
                    connections = connections.len(),
                    "timeouts.drain ran out; closing what is left"
                );
            }
        };
        tokio::select! {
            () = drain => {}
            () = stop() => {}
        }
        if let Some(exporter) = &state.current.load_full().decider.reporter.exporter {
            exporter.flush().await;
        }
        tracing::info!("stopped");
    }
}

/// The soft limit is often 1024, far below `limits.connections`.
fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(current), maximum }) {
        tracing::debug!(%error, "the limit on open files stays as it is");
    }
}
