//! From a request's head to a decision: its route, who is calling, and the head that the app is to see.
//!
//! Nothing here calls the app or writes a response.

mod app_headers;
mod authorize;
mod credentials;
mod forwarding;
mod header_places;
mod identify;
mod limit;
pub mod managed;
pub mod navigation;
pub mod origin;
pub mod own_paths;
mod peer;
mod places;
mod receive;
mod refusal;
mod reserved;
mod resource;
mod rewrite;
mod route;
pub mod sources;
pub mod token_header;

use std::sync::Arc;

use http::Method;
use http::request::Parts;

pub use credentials::{Credential, Credentials, after_scheme};
pub use identify::Caller;
pub use peer::Peer;
pub use receive::Received;
pub use refusal::{Refusal, login_url, logout_path, return_target};
pub use reserved::ReservedHeaders;
pub use route::Route;

use crate::checklist::Checklist;
use crate::clock;
use crate::config::Config;
use crate::proxy::Upstreams;
use crate::rate_limit::Limiter;
use crate::rejection::Rejection;
use crate::routing::Router;
use crate::telemetry::metrics::RouteMetrics;
use crate::telemetry::{Report, Reporter};
use app_headers::AppHeaders;
use own_paths::{LoginEndpoint, OwnEndpoint, OwnPaths};
use places::Places;
use receive::Receiver;
use refusal::PublicUrls;
use sources::{Services, Sources};

pub struct Decider {
    pub sources: Sources,
    pub router: Router<Arc<Route>>,
    pub public_urls: PublicUrls,
    pub reporter: Reporter,
    receiver: Receiver,
    pub own_paths: OwnPaths,
    own_limiter: Option<Limiter>,
    own_metrics: Arc<RouteMetrics>,
    trusted_origins: Vec<String>,
    app_headers: AppHeaders,
}

pub enum Decision<'a> {
    Allow(Allowed<'a>),
    Refuse(Refusal),
    /// The path is one that the gateway answers itself.
    AnswerOurselves(OwnEndpoint, Box<Parts>, Received),
}

pub struct Allowed<'a> {
    pub route: &'a Arc<Route>,
    pub caller: Caller<'a>,
    /// The head as the app is to see it. Headers that hold tokens are marked sensitive.
    pub head: Box<Parts>,
    pub received: Received,
}

impl Decider {
    /// Key sets and connections to apps carry over from `earlier`. Cached verdicts do not.
    pub fn new(config: &Config, services: Services<'_>, earlier: Option<&Self>) -> Self {
        let mut places = Places::default();
        let sources = Sources::new(config, services, &mut places, earlier.map(|earlier| &earlier.sources));
        let earlier_routes = earlier.into_iter().flat_map(|earlier| earlier.router.iter());
        let mut upstreams = Upstreams::new(config, earlier_routes.map(|route| &route.upstream));
        let router = config.routes.map(|route| {
            let upstream = upstreams.to(route.upstream.as_ref().unwrap_or(&config.upstream));
            Arc::new(Route::new(route, config, &sources, upstream, services.store))
        });
        Self {
            sources,
            router,
            public_urls: PublicUrls(config.public_urls.clone()),
            reporter: Reporter::new(config, earlier.map(|earlier| &earlier.reporter)),
            receiver: Receiver::new(config, places),
            own_paths: OwnPaths::new(config),
            own_limiter: config.own_endpoints_limit.as_ref().map(|limit| Limiter::new(limit, services.store)),
            own_metrics: Arc::new(RouteMetrics::new("reftoken")),
            trusted_origins: config.trusted_origins.clone(),
            app_headers: AppHeaders {
                claim_headers: config.claim_headers.clone(),
                signer: services.signer.cloned(),
            },
        }
    }

    pub fn reserved_headers(&self) -> &Arc<ReservedHeaders> {
        &self.receiver.reserved
    }

    pub fn trusts(&self, peer: &Peer) -> bool {
        self.receiver.proxies.include(peer)
    }

    /// Whether the peer may use the decision listener.
    pub fn may_ask_for_decisions(&self, peer: &Peer) -> bool {
        peer.is_local() || self.trusts(peer)
    }

    pub fn begin_report(&self, head: &Parts, peer: &Peer) -> Report {
        self.reporter.begin(head, peer.address(), self.trusts(peer))
    }

    /// `report` is told each finding as it is made, because the client may leave before the end.
    /// With `checklist` on, each check is recorded and nothing is written to the store.
    pub async fn decide(
        &self,
        mut head: Box<Parts>,
        peer: &Peer,
        report: &mut Report,
        checklist: &mut Checklist,
    ) -> Decision<'_> {
        let received = match self.receiver.receive(&mut head, peer, report) {
            Ok(received) => received,
            Err(rejection) => return Decision::Refuse(rejection.into()),
        };
        if let Some(endpoint) = self.own_paths.find(head.uri.path()) {
            report.routed(&self.own_metrics);
            if matches!(endpoint, OwnEndpoint::Login(_)) {
                report.skip_query();
            }
            // All of a provider's logouts come from one address, and few providers send one twice. So that
            // endpoint counts only the tokens that it refuses.
            let counts_itself = endpoint == OwnEndpoint::Login(LoginEndpoint::BackchannelLogout)
                && head.method == Method::POST;
            if head.uri.path().contains("/.reftoken/")
                && !counts_itself
                && let Err(rejection) = Box::pin(self.limit_own_endpoints(&received, checklist)).await
            {
                let allows_any_origin = matches!(endpoint, OwnEndpoint::OAuth(_));
                return Decision::Refuse(Refusal { allows_any_origin, ..rejection.into() });
            }
            return Decision::AnswerOurselves(endpoint, head, received);
        }
        let route = match route::find(&self.router, &head, &received, checklist) {
            Ok(route) => route,
            Err(rejection) => return Decision::Refuse(rejection.into()),
        };
        report.routed(&route.metrics);
        match self.admit(route, &mut head, &received, peer, report, checklist).await {
            Ok(caller) => Decision::Allow(Allowed { route, caller, head, received }),
            Err(rejection) => {
                let origin = self.public_urls.of(&head, &received);
                Decision::Refuse(Refusal::on_route(rejection, &route.settings, &head, origin))
            }
        }
    }

    /// Counts a request against `limits.own_endpoints`.
    pub async fn limit_own_endpoints(
        &self,
        received: &Received,
        checklist: &mut Checklist,
    ) -> Result<(), Rejection> {
        limit::by_address(self.own_limiter.as_slice(), received.client, checklist).await
    }

    /// Identifies and authorizes the caller, and then gives `head` what the app is to see.
    async fn admit<'a>(
        &self,
        route: &'a Route,
        head: &mut Parts,
        received: &Received,
        peer: &Peer,
        report: &mut Report,
        checklist: &mut Checklist,
    ) -> Result<Caller<'a>, Rejection> {
        let (settings, now) = (&route.settings, clock::now());
        let stripped_target = rewrite::strip_prefix(settings, &head.uri, checklist)?;
        // The limits are boxed, so that requests on other routes do not carry their state.
        if !route.limiters.is_empty() {
            Box::pin(limit::by_address(&route.limiters, received.client, checklist)).await?;
        }
        let caller = identify::identify(route, head, received, &self.trusted_origins, now, checklist).await;
        caller.iter().for_each(|caller| caller.add_to(report));
        // A request that fails in an outage is not counted. It has no identity, so it would use up the
        // allowance of its address.
        if !route.limiters.is_empty()
            && !caller.as_ref().is_err_and(|outage| outage.reason.status().is_server_error())
        {
            let identity = caller.as_ref().ok().and_then(|caller| caller.identity.as_ref());
            Box::pin(limit::by_caller(&route.limiters, identity, received.client, checklist)).await?;
        }
        let caller = caller?;
        authorize::check(settings, caller.identity.as_ref(), now, checklist)?;
        self.app_headers.add(&mut head.headers, &caller, settings.forward, now).await?;
        received.add_forwarding_headers(&mut head.headers, peer, report.id());
        rewrite::apply(settings, stripped_target, head);
        Ok(caller)
    }
}
