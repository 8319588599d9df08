//! A route with all that it needs at run time, and finding the one for a request.

use std::sync::Arc;

use http::request::Parts;

use super::origin::preflight_method;
use super::receive::Received;
use super::sources::{SessionSource, Source, Sources};
use crate::checklist::Checklist;
use crate::config::file::LimitBy;
use crate::config::{self, Config, Forward};
use crate::names::{X_FORWARDED_HOST, items};
use crate::proxy::Upstream;
use crate::rate_limit::Limiter;
use crate::rejection::{Reason, Rejection};
use crate::routing::{Ambiguous, Router, Target};
use crate::store::Store;
use crate::telemetry::metrics::RouteMetrics;

pub struct Route {
    pub settings: config::Route,
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<RouteMetrics>,
    /// The sources that can identify a caller here, in the order that they are tried.
    pub accepted: Vec<Source>,
    /// The session rules that identify nobody here. The app still gets their real tokens.
    pub other_rules: Vec<Arc<SessionSource>>,
    /// Whether anything here reads the caller's claims. If not, a session's real token is never parsed.
    pub reads_claims: bool,
    pub limiters: Vec<Limiter>,
}

impl Route {
    pub(super) fn new(
        settings: &config::Route,
        config: &Config,
        sources: &Sources,
        upstream: Arc<Upstream>,
        store: &Arc<Store>,
    ) -> Self {
        let accepted = settings.accept.iter().flat_map(|name| sources.named(name)).cloned().collect();
        let other_rules = sources.sessions().filter(|source| !settings.accept.contains(&source.rule().name));
        // A `real_header` that several rules share gets only the token of the session that
        // identifies the caller.
        let shares_header = |source: &SessionSource| {
            config.sessions.iter().filter(|rule| rule.real_header == source.rule().real_header).count() > 1
        };
        let limits_callers = settings.rate_limits.iter().any(|limit| limit.by != LimitBy::Address);
        // The limit that refills fastest is counted first. A replica cannot foresee a refusal by Redis, and a
        // request that a limit for each second refuses must not use up one for each day.
        let mut limiters: Vec<_> =
            settings.rate_limits.iter().map(|limit| Limiter::new(limit, store)).collect();
        limiters.sort_by_key(|limiter| limiter.settings.interval);
        Self {
            limiters,
            settings: settings.clone(),
            upstream,
            metrics: Arc::new(RouteMetrics::new(&settings.name)),
            accepted,
            other_rules: other_rules.filter(|source| !shares_header(source)).cloned().collect(),
            reads_claims: settings.has_requirements()
                || limits_callers
                || !config.claim_headers.is_empty()
                || settings.forward == Forward::Signed,
        }
    }
}

pub fn find<'a>(
    router: &'a Router<Arc<Route>>,
    head: &Parts,
    received: &Received,
    checklist: &mut Checklist,
) -> Result<&'a Arc<Route>, Rejection> {
    let (method, preflight, path) = (head.method.as_str(), preflight_method(head), head.uri.path());
    let mut find_for = |host| {
        let found = router.find(Target { host: without_port(host), method, preflight, path });
        found.map_err(|Ambiguous(why)| checklist.refuse("route", Reason::AmbiguousPath, why))
    };
    let route = find_for(received.host.to_str().unwrap_or_default())?;
    // An app behind a proxy may route by `Host` or by `X-Forwarded-Host`, and many proxies pass on the
    // client's own `X-Forwarded-Host`. So both must pick the same route.
    if received.is_from_trusted_proxy {
        let mut hosts = items(&head.headers, X_FORWARDED_HOST);
        for host in [hosts.next(), hosts.next_back()].into_iter().flatten() {
            if !Arc::ptr_eq(find_for(host)?, route) {
                let detail = "Host and X-Forwarded-Host pick different routes";
                return Err(checklist.refuse("route", Reason::AmbiguousPath, detail));
            }
        }
    }
    checklist.note("route", true, || {
        let config::Route { name, key, auth, .. } = &route.settings;
        let auth = format!("{auth:?}").to_lowercase();
        format!("{name} ({}), auth: {auth}", key.as_deref().unwrap_or("no route matches"))
    });
    Ok(route)
}

fn without_port(host: &str) -> &str {
    host.rsplit_once(':')
        .filter(|_| !host.ends_with(']'))
        .map_or(host, |(name, _)| name)
        .trim_end_matches('.')
}
