//! Taking up a changed configuration, all of it or none.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::counter;
use tokio::signal::unix::Signal;
use tokio::time::sleep;

use super::State;
use crate::config::{Config, Format, Origin, SigningKeys, WatchedFiles};
use crate::gateway::Gateway;
use crate::store::{Access, Store};
use crate::telemetry::log;

const POLL: Duration = Duration::from_millis(500);
/// Files must stay the same for this long. Half of a YAML file can be valid, and leave routes open.
const SETTLE: Duration = Duration::from_millis(200);
/// A reload can fail for a reason that no file shows, such as a store that is down.
const RETRY: Duration = Duration::from_secs(60);

/// The settings that only a restart can change. The store's location is one too, and `apply` checks that.
pub struct Fixed {
    listen: SocketAddr,
    admin: SocketAddr,
    control: Option<SocketAddr>,
    decision: Option<SocketAddr>,
    workers: Option<usize>,
    format: Format,
}

impl Fixed {
    pub fn of(config: &Config) -> Self {
        let control = config.control.as_ref().map(|control| control.listen);
        Self {
            listen: config.listen,
            admin: config.admin.listen,
            control,
            decision: config.decision.as_ref().map(|decision| decision.listen),
            workers: config.workers,
            format: config.log.format,
        }
    }

    fn changed_in(&self, config: &Config) -> Vec<&'static str> {
        let new = Self::of(config);
        let keys = [
            ("listen", self.listen != new.listen),
            ("admin.listen", self.admin != new.admin),
            ("control.listen", self.control != new.control),
            ("decision.listen", self.decision != new.decision),
            ("workers", self.workers != new.workers),
            ("log.format", self.format != new.format),
        ];
        keys.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect()
    }
}

/// Reloads on SIGHUP, and when the configuration or a file that it names has changed.
pub async fn follow(
    state: Arc<State>,
    origin: Origin,
    mut files: WatchedFiles,
    fixed: Fixed,
    mut hangup: Signal,
) {
    let mut failed_at = None::<Instant>;
    loop {
        let signalled = tokio::time::timeout(POLL, hangup.recv()).await.is_ok();
        if !(signalled
            || failed_at.is_some_and(|at| at.elapsed() > RETRY)
            || has_settled_change(&files).await)
        {
            continue;
        }
        let origin = origin.clone();
        let Some((loaded, read)) = off_thread(move || origin.load()).await else { continue };
        files = read;
        let outcome = match loaded {
            Ok(config) => apply(&state, config, &fixed).await,
            Err(problems) => Err(problems.to_string()),
        };
        counter!("reftoken_config_reloads_total", "result" => if outcome.is_ok() { "success" } else { "failure" }).increment(1);
        failed_at = outcome.is_err().then(Instant::now);
        match outcome {
            Ok(()) => tracing::info!("configuration reloaded"),
            Err(error) => {
                tracing::error!(error, "the reload failed, so the previous configuration stays in use")
            }
        }
    }
}

async fn has_settled_change(files: &WatchedFiles) -> bool {
    let look = |files: &WatchedFiles| {
        let files = files.clone();
        off_thread(move || files.look_again())
    };
    let Some(seen) = look(files).await.filter(|seen| seen != files) else { return false };
    sleep(SETTLE).await;
    look(files).await == Some(seen)
}

async fn apply(state: &State, mut config: Config, fixed: &Fixed) -> Result<(), String> {
    let old = state.current.load_full();
    let mut ignored = fixed.changed_in(&config);
    if !config.store.holds_same_records(&old.config.store) {
        ignored.push("store (its url or prefix, or the memory store's max_memory)");
        config.store = old.config.store.clone();
    }
    let store = if config.store == old.config.store || !config.store.is_shared() {
        old.store.clone()
    } else {
        let keeps_ring =
            matches!(config.signing.as_ref().map(|signing| &signing.keys), Some(SigningKeys::Managed { .. }));
        if keeps_ring
            && !old.config.store.secrets.first().is_none_or(|first| config.store.secrets.contains(first))
        {
            return Err("store.secrets: the secret that seals the key ring is gone; put the new one first and keep the old one for now".into());
        }
        let store = Store::open(&config.store, Access::ReadWrite)?;
        store
            .ping()
            .await
            .map_err(|error| format!("the store does not answer with the new settings: {error}"))?;
        old.store.hand_over_to(&store);
        Arc::new(store)
    };
    for key in ignored {
        tracing::warn!(key, "this change needs a restart, and until then the old value stays in use");
    }

    log::set_level(config.log.level);
    config.log_warnings();
    let client_ca = |config: &Config| config.tls.as_ref().and_then(|tls| tls.client_ca.clone());
    let clients_changed = client_ca(&config).is_some_and(|ca| Some(ca) != client_ca(&old.config));
    state.current.store(Arc::new(Gateway::new(config, store, Some(&old), Access::ReadWrite)));
    old.stop_rotating();
    // A client certificate is checked once, so open connections must make way for new handshakes.
    if clients_changed {
        state.shutdown.close_open_connections();
    }
    Ok(())
}

/// Files can be on a slow disk, and keys take time to parse.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}
