//! A gateway from a configuration, keeping what it can of the one before.

use std::collections::HashMap;
use std::sync::Arc;

use metrics::{Histogram, histogram};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::claims::SessionClaims;
use super::credentials::Places;
use super::hints::Hints;
use super::owned::Owned;
use crate::cache::Cache;
use crate::config::{self, Config, KeySource, OWN_ISSUER, Provider};
use crate::jwt::{self, KeySet};
use crate::proxy::{self, Upstream};
use crate::session::Sessions;
use crate::signing::{Links, Ring, Signer};
use crate::store::{Access, Store};
use crate::telemetry::metrics::RouteMetrics;

pub struct Gateway {
    pub config: Config,
    pub store: Arc<Store>,
    pub links: Links,
    pub signer: Option<Signer>,
    pub(super) sessions: Vec<Sessions>,
    pub(super) issuers: Vec<jwt::Issuer>,
    pub(super) places: Places,
    pub(super) owned: Arc<Owned>,
    pub(super) session_claims: Cache<SessionClaims>,
    /// For each route.
    pub(super) upstreams: Vec<Arc<Upstream>>,
    pub(super) route_metrics: Vec<Arc<RouteMetrics>>,
    /// For requests refused before they had a route, and those that the gateway answers itself.
    pub(super) unrouted_metrics: Arc<RouteMetrics>,
    pub(super) own_metrics: Arc<RouteMetrics>,
    pub(super) translation_time: Histogram,
    pub(super) hints: Hints,
    /// Work that must finish though its client has left. A drain waits for it, across reloads.
    pub background: TaskTracker,
    fetchers: Fetchers,
    ring_keeper: Option<AbortOnDropHandle<()>>,
}

/// By the entry's name, and for a further URL in its list of issuers by that too.
type Fetchers = HashMap<(String, Option<String>), Arc<Fetcher>>;

/// A provider's key set and the task that fetches it.
struct Fetcher {
    provider: Provider,
    keys: Arc<KeySet>,
    _task: AbortOnDropHandle<()>,
}

impl Gateway {
    /// Needs a runtime. Key sets and connections carry over from `earlier`; cached verdicts do not.
    pub fn new(config: Config, store: Arc<Store>, earlier: Option<&Self>, access: Access) -> Self {
        let mut fetchers = HashMap::new();
        let issuers = config.issuers.iter().map(|issuer| verifier(issuer, earlier, &mut fetchers));
        let issuers = issuers.collect();

        let links = earlier
            .map_or_else(|| Links::new(store.clone()), |earlier| earlier.links.moved_to(store.clone()));
        let signer = config.signing.as_ref().map(|signing| {
            let ring = Ring::new(
                signing,
                store.clone(),
                access,
                earlier.and_then(|earlier| earlier.signer.as_ref()).map(|signer| &signer.ring),
            );
            Signer::new(signing, ring, store.clone(), config.limits.token_size.0)
        });
        let ring_keeper = signer.as_ref().map(|signer| tokio::spawn(signer.ring.clone().keep()));

        Self {
            sessions: config.sessions.iter().map(|rule| Sessions::new(rule.clone(), store.clone())).collect(),
            issuers,
            places: Places::new(&config),
            owned: Arc::new(Owned::new(&config)),
            session_claims: SessionClaims::cache(),
            upstreams: upstreams(&config, earlier),
            route_metrics: config
                .routes
                .routes
                .iter()
                .map(|route| Arc::new(RouteMetrics::new(&route.name)))
                .collect(),
            unrouted_metrics: Arc::new(RouteMetrics::new("none")),
            own_metrics: Arc::new(RouteMetrics::new("reftoken")),
            translation_time: histogram!("reftoken_translation_duration_seconds"),
            hints: Hints::default(),
            background: earlier.map(|earlier| earlier.background.clone()).unwrap_or_default(),
            fetchers,
            ring_keeper: ring_keeper.map(AbortOnDropHandle::new),
            config,
            store,
            links,
            signer,
        }
    }

    /// A request in flight can keep a replaced gateway for long, and its settings must not act on the ring.
    pub fn stop_rotating(&self) {
        self.ring_keeper.iter().for_each(AbortOnDropHandle::abort);
    }

    /// The configured issuers and then `self`, in the order that routes count them.
    pub fn all_issuers(&self) -> impl Iterator<Item = &jwt::Issuer> {
        self.issuers.iter().chain(self.signer.as_ref().map(|signer| &signer.issuer))
    }

    /// The app of `upstream`, which the route for unmatched requests always has.
    pub fn main_upstream(&self) -> &Upstream {
        self.upstreams.last().expect("there is always that route")
    }

    pub(super) fn issuer(&self, at: usize) -> &jwt::Issuer {
        self.all_issuers().nth(at).expect("routes name only issuers that exist")
    }

    /// The signer, if the issuer at this position is `self`.
    pub(super) fn signer_behind(&self, issuer: usize) -> Option<&Signer> {
        self.signer.as_ref().filter(|_| self.issuer(issuer).name == OWN_ISSUER)
    }
}

fn verifier(issuer: &config::Issuer, earlier: Option<&Gateway>, fetchers: &mut Fetchers) -> jwt::Issuer {
    let with_keys = |keys| jwt::Issuer::new(&issuer.name, issuer.rules.clone(), keys);
    let provider = match &issuer.keys {
        KeySource::Remote(provider) => &**provider,
        KeySource::Local { keys, skipped } => {
            skipped.iter().for_each(|why| tracing::info!(issuer = issuer.name, why, "key skipped"));
            return with_keys(Arc::new(KeySet::fixed(keys.clone())));
        }
    };
    let mut fetch = |sibling: Option<&str>, provider: &Provider| {
        let key = (issuer.name.clone(), sibling.map(str::to_owned));
        let before = earlier.and_then(|earlier| earlier.fetchers.get(&key));
        let fetcher = before.filter(|before| before.provider == *provider).cloned().unwrap_or_else(|| {
            let keys = Arc::new(KeySet::refreshed(provider.cooldown));
            if let Some(before) = before.filter(|before| before.provider.has_same_source(provider)) {
                keys.inherit(&before.keys);
            }
            let task =
                jwt::keep_fetched(issuer.name.clone(), provider.clone(), keys.clone(), sibling.is_some());
            Arc::new(Fetcher {
                provider: provider.clone(),
                keys,
                _task: AbortOnDropHandle::new(tokio::spawn(task)),
            })
        });
        fetchers.entry(key).or_insert(fetcher).keys.clone()
    };
    let siblings =
        provider.siblings().map(|(name, sibling)| (name.to_owned(), fetch(Some(name), &sibling))).collect();
    with_keys(fetch(None, provider)).with_sibling_keys(siblings)
}

/// Routes to one app share its pool.
fn upstreams(config: &Config, earlier: Option<&Gateway>) -> Vec<Arc<Upstream>> {
    let settings = proxy::Settings::of(config);
    let unchanged = earlier
        .into_iter()
        .flat_map(|earlier| &earlier.upstreams)
        .filter(|upstream| *upstream.settings() == settings);
    let mut known: HashMap<_, _> =
        unchanged.map(|upstream| (upstream.endpoint(), upstream.clone())).collect();
    let endpoints =
        config.routes.routes.iter().map(|route| route.upstream.as_ref().unwrap_or(&config.upstream));
    endpoints
        .map(|endpoint| {
            known
                .entry(endpoint)
                .or_insert_with(|| Arc::new(Upstream::new(endpoint.clone(), settings.clone())))
                .clone()
        })
        .collect()
}
