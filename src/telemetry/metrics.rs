//! The metrics page. Whoever records on the request path holds a handle, so no label is looked up there.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use metrics::{
    Counter, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

const REQUEST_BUCKETS: &[f64] =
    &[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];
const OWN_BUCKETS: &[f64] =
    &[0.000_005, 0.000_025, 0.0001, 0.000_25, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.5, 2.5];

static PAGE: LazyLock<PrometheusHandle> = LazyLock::new(|| {
    let builder = PrometheusBuilder::new().set_buckets(OWN_BUCKETS).and_then(|builder| {
        builder.set_buckets_for_metric(
            Matcher::Full("reftoken_request_duration_seconds".into()),
            REQUEST_BUCKETS,
        )
    });
    builder
        .and_then(PrometheusBuilder::install_recorder)
        .expect("this is the only recorder, and its buckets are not empty")
});

/// Starts recording. Handles made before this record nothing.
pub fn start() {
    LazyLock::force(&PAGE);
    describe();
    gauge!("reftoken_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    // Each series starts at zero, because an alert on an increase would otherwise miss the first event.
    counter!("reftoken_store_errors_total").increment(0);
    counter!("reftoken_log_lines_dropped_total").increment(0);
    counter!("reftoken_spans_dropped_total").increment(0);
    gauge!("reftoken_store_eviction_enabled").set(0);
    for result in ["success", "failure"] {
        counter!("reftoken_config_reloads_total", "result" => result).increment(0);
    }
}

/// Histograms keep each sample until they are folded, whether or not anyone scrapes.
pub async fn fold_forever() {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        PAGE.run_upkeep();
    }
}

pub fn render() -> String {
    let process = metrics_process::collector::collect();
    let number = |value: Option<u64>| value.map(|value| value as f64);
    // Written here because the recorder's counters are whole numbers, and CPU seconds are not.
    let rows = [
        ("cpu_seconds_total", "counter", "User and system CPU time.", process.cpu_seconds_total),
        ("resident_memory_bytes", "gauge", "Resident memory.", number(process.resident_memory_bytes)),
        ("virtual_memory_bytes", "gauge", "Virtual memory.", number(process.virtual_memory_bytes)),
        ("open_fds", "gauge", "Open file descriptors.", number(process.open_fds)),
        ("max_fds", "gauge", "The limit on open file descriptors.", number(process.max_fds)),
        (
            "start_time_seconds",
            "gauge",
            "When the process started, in Unix time.",
            number(process.start_time_seconds),
        ),
        ("threads", "gauge", "Threads.", number(process.threads)),
    ];
    let rows = rows.into_iter().filter_map(|(name, kind, help, value)| {
        Some(format!(
            "# HELP process_{name} {help}\n# TYPE process_{name} {kind}\nprocess_{name} {}\n",
            value?
        ))
    });
    std::iter::once(PAGE.render()).chain(rows).collect()
}

pub fn count_rejection(reason: &'static str) {
    counter!("reftoken_rejections_total", "reason" => reason).increment(1);
}

/// One route's series, made when it is first used.
pub struct RouteMetrics {
    pub route: String,
    duration: OnceLock<Histogram>,
    /// The first few statuses seen, which for most routes are all of them.
    statuses: [OnceLock<(u16, Counter)>; 8],
}

impl RouteMetrics {
    pub fn new(route: &str) -> Self {
        Self { route: route.to_owned(), duration: OnceLock::new(), statuses: Default::default() }
    }

    pub fn record(&self, status: u16, duration: Duration) {
        self.duration
            .get_or_init(|| histogram!("reftoken_request_duration_seconds", "route" => self.route.clone()))
            .record(duration);
        let look_up = || counter!("reftoken_requests_total", "route" => self.route.clone(), "status" => status.to_string());
        let mut slots = self.statuses.iter().map(|slot| slot.get_or_init(|| (status, look_up())));
        match slots.find(|(known, _)| *known == status) {
            Some((_, counter)) => counter.increment(1),
            None => look_up().increment(1),
        }
    }
}

pub struct CacheMetrics {
    pub hits: Counter,
    pub misses: Counter,
}

impl CacheMetrics {
    pub fn new(cache: &'static str) -> Self {
        let series = |result| counter!("reftoken_cache_requests_total", "cache" => cache, "result" => result);
        Self { hits: series("hit"), misses: series("miss") }
    }

    /// Counts a look-up and passes its result on.
    pub fn count<T>(&self, found: Option<T>) -> Option<T> {
        if found.is_some() { &self.hits } else { &self.misses }.increment(1);
        found
    }
}

fn describe() {
    describe_counter!(
        "reftoken_requests_total",
        "Requests, by route and status; 499 if the client left first."
    );
    describe_histogram!(
        "reftoken_request_duration_seconds",
        "From a request's head to the end of its response."
    );
    describe_histogram!("reftoken_translation_duration_seconds", "The gateway's own share of a request.");
    describe_counter!("reftoken_rejections_total", "Requests and connections refused by the gateway.");
    describe_counter!("reftoken_sessions_total", "Sessions created, logged out, or presented but unknown.");
    describe_counter!("reftoken_cache_requests_total", "Cache look-ups.");
    describe_histogram!("reftoken_store_duration_seconds", "Calls to SQLite or Redis.");
    describe_counter!(
        "reftoken_store_errors_total",
        "Store operations that failed, and records that did not open."
    );
    describe_gauge!("reftoken_store_eviction_enabled", "1 if Redis has a maxmemory-policy that evicts keys.");
    describe_gauge!("reftoken_jwks_keys", "Usable keys of an issuer.");
    describe_gauge!(
        "reftoken_jwks_age_seconds",
        "Time since an issuer's keys were last confirmed; 0 for local keys."
    );
    describe_counter!("reftoken_jwks_fetches_total", "Key set fetches.");
    describe_gauge!(
        "reftoken_tls_certificate_expiry_timestamp_seconds",
        "When the certificate expires, in Unix time."
    );
    describe_counter!("reftoken_logins_total", "Logins at an identity provider, by how they ended.");
    describe_counter!(
        "reftoken_provider_requests_total",
        "Calls to an identity provider, other than for keys."
    );
    describe_counter!("reftoken_config_reloads_total", "Configuration reloads.");
    describe_gauge!("reftoken_connections", "Open client connections.");
    describe_counter!(
        "reftoken_log_lines_dropped_total",
        "Log lines lost because standard output did not keep up."
    );
    describe_counter!(
        "reftoken_spans_dropped_total",
        "Spans lost because the collector failed or did not keep up."
    );
    describe_gauge!("reftoken_build_info", "Always 1, with the version as a label.");
}
