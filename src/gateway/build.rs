//! Everything that one configuration needs at run time.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::task::AbortOnDropHandle;

use super::hints::Hints;
use crate::config::Config;
use crate::decision::Decider;
use crate::decision::sources::Services;
use crate::login::Attempts;
use crate::signing::{Links, Ring, Signer};
use crate::store::{Access, Store};
use crate::telemetry::Background;

/// The gateway of the current configuration. A request keeps the one that it began with.
pub type Current = Arc<ArcSwap<Gateway>>;

pub struct Gateway {
    pub config: Config,
    pub store: Arc<Store>,
    pub decider: Decider,
    /// The headers that an answer to another proxy's check names.
    pub managed_headers: indexmap::IndexSet<http::HeaderName>,
    pub links: Links,
    pub login_attempts: Attempts,
    pub signer: Option<Arc<Signer>>,
    /// Work that must finish even if its client has left. A drain waits for it, across reloads.
    pub background: Background,
    pub(super) hints: Hints,
    ring_keeper: Option<AbortOnDropHandle<()>>,
}

impl Gateway {
    /// Needs a runtime. Takes over from `earlier` whatever a reload must not lose.
    pub fn new(config: Config, store: Arc<Store>, earlier: Option<&Self>, access: Access) -> Self {
        let links = earlier
            .map_or_else(|| Links::new(store.clone()), |earlier| earlier.links.moved_to(store.clone()));
        let signer = config.signing.as_ref().map(|signing| {
            let earlier_ring = earlier.and_then(|earlier| earlier.signer.as_ref()).map(|signer| &signer.ring);
            let ring = Ring::new(signing, store.clone(), access, earlier_ring);
            Arc::new(Signer::new(signing, ring, store.clone(), config.limits.token_size.0))
        });
        let ring_keeper = signer.as_ref().map(|signer| tokio::spawn(signer.ring.clone().keep()));
        let background: Background = earlier.map(|earlier| earlier.background.clone()).unwrap_or_default();
        Self {
            decider: Decider::new(
                &config,
                Services { store: &store, signer: signer.as_ref(), background: &background },
                earlier.map(|earlier| &earlier.decider),
            ),
            login_attempts: Attempts::new(&config.store.secrets, store.clone()),
            managed_headers: crate::decision::managed::in_requests(&config),
            hints: Hints::default(),
            background,
            ring_keeper: ring_keeper.map(AbortOnDropHandle::new),
            config,
            store,
            links,
            signer,
        }
    }

    /// A request in flight can keep a replaced gateway alive for long. Its old settings must not act on the key ring.
    pub fn stop_rotating(&self) {
        self.ring_keeper.iter().for_each(AbortOnDropHandle::abort);
    }
}
