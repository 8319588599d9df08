//! Rate limits, for routes and for the gateway's own endpoints.

use super::file::{self, LimitBy};
use super::{Auth, Checker};

/// A rate limit in the terms of GCRA. Times are in microseconds.
#[derive(Clone, Debug)]
pub struct RateLimit {
    /// What the limit is for. Replicas and reloads share the counters of limits that are equal in all fields.
    pub scope: String,
    /// The time that each request uses up.
    pub interval: u64,
    /// How far ahead of the clock a caller may have used time up, and still pass.
    pub tolerance: u64,
    pub by: LimitBy,
    pub shared: bool,
}

impl Checker {
    pub(super) fn route_limits(
        &mut self,
        path: &str,
        route: &file::Route,
        file: &file::File,
    ) -> Vec<RateLimit> {
        let file::Route { host, path: prefix, exact, methods, .. } = route;
        let limits = route.rate_limit.iter().enumerate().filter_map(|(at, limit)| {
            let path = if route.rate_limit.len() == 1 { path.to_owned() } else { format!("{path}[{at}]") };
            let knows_caller = route.auth != Auth::None;
            self.rate_limit(
                &path,
                format!("{host:?} {prefix:?} {exact} {methods:?} {at}"),
                limit,
                knows_caller,
                file,
            )
        });
        limits.collect()
    }

    pub(super) fn rate_limit(
        &mut self,
        path: &str,
        scope: String,
        limit: &file::RateLimit,
        knows_caller: bool,
        file: &file::File,
    ) -> Option<RateLimit> {
        const MOST: usize = 1_000_000_000;
        let at = |key: &str| format!("{path}.{key}");
        self.ensure(
            knows_caller || limit.by == LimitBy::Address,
            &at("by"),
            "cannot hold, because no caller is identified here; use `address`",
        );
        let has_redis = file.store.url.trim_start().starts_with("redis");
        self.ensure(
            !limit.shared || has_redis,
            &at("shared"),
            "needs Redis; set store.url to one, or remove this key",
        );
        let requests = self.required(&at("requests"), limit.requests, "how many requests may pass, like 100");
        let per = self.required(&at("per"), limit.per, "the time in which they may, like 1m");
        let (requests, per) = (requests?, self.positive(&at("per"), per?));
        self.within(&at("requests"), requests, 1, MOST);
        self.within(&at("burst"), limit.burst.unwrap_or(1), 1, MOST);
        let interval = (per.as_micros() as u64 / requests.max(1) as u64).max(1);
        let tolerance = interval.saturating_mul(limit.burst.unwrap_or(requests).saturating_sub(1) as u64);
        self.ensure(
            u128::from(tolerance) <= file::LONGEST.as_micros(),
            &at("burst"),
            "would take over 100 years to refill; lower it",
        );
        Some(RateLimit { scope, interval, tolerance, by: limit.by, shared: limit.shared })
    }
}
