//! What is known of one request. It becomes metrics and an access-log line when it is dropped,
//! so a request that its client abandons is counted too.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use metrics::{Histogram, histogram};

use super::capture::BodyCapture;
use super::entry::Entry;
use super::mask;
use super::metrics::{RouteMetrics, count_rejection};
use super::spans::{Exporter, RequestTrace, Span};
use crate::config::Config;
use crate::config::Log;
use crate::names::X_REQUEST_ID;
use crate::rejection::{Reason, Rejection, with_causes};

/// nginx's status for a client that left before the answer.
const ABANDONED: u16 = 499;
/// The shortest presented token that is masked in the log. Shorter text is no credential, and masking it
/// would let a client blank out its own line.
const SHORTEST_HIDDEN: usize = 20;
/// The most of a path that a span holds.
const MAX_PATH: usize = 512;

/// Begins the reports of one configuration.
pub struct Reporter {
    log: Log,
    /// For requests that are refused before they have a route.
    unrouted: Arc<RouteMetrics>,
    translation_time: Histogram,
    pub exporter: Option<Arc<Exporter>>,
}

pub struct Report {
    id: HeaderValue,
    began: Instant,
    route: Arc<RouteMetrics>,
    status: Option<StatusCode>,
    /// The time that the gateway itself has spent so far, without the time since `working_since`.
    own_time: Duration,
    working_since: Option<Instant>,
    translation_time: Histogram,
    /// `None` with the access log off.
    entry: Option<Box<Entry>>,
    /// `None` with tracing off.
    pub trace: Option<Box<RequestTrace>>,
    method: Method,
}

impl Reporter {
    /// The exporter of `earlier` goes on if its settings are the same.
    pub fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let kept = |settings| earlier?.exporter.clone().filter(|exporter| &exporter.settings == settings);
        let exporter = config
            .tracing
            .as_ref()
            .map(|settings| kept(settings).unwrap_or_else(|| Exporter::start(settings)));
        let translation_time = histogram!("reftoken_translation_duration_seconds");
        Self { log: config.log, exporter, unrouted: Arc::new(RouteMetrics::new("none")), translation_time }
    }

    /// A trusted proxy may name the request's id.
    pub fn begin(&self, head: &Parts, peer: IpAddr, is_trusted_proxy: bool) -> Report {
        let began = Instant::now();
        let given_id = is_trusted_proxy.then(|| head.headers.get(X_REQUEST_ID)).flatten();
        let is_usable = |id: &&HeaderValue| {
            (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic)
        };
        Report {
            id: given_id.filter(is_usable).cloned().unwrap_or_else(new_id),
            began,
            method: head.method.clone(),
            trace: self
                .exporter
                .as_ref()
                .map(|exporter| Box::new(RequestTrace::begin(exporter, &head.headers, is_trusted_proxy))),
            route: self.unrouted.clone(),
            status: None,
            own_time: Duration::ZERO,
            working_since: Some(began),
            translation_time: self.translation_time.clone(),
            entry: self.log.access.then(|| Box::new(Entry::new(head, peer, self.log.bodies.0))),
        }
    }
}

impl Report {
    pub fn id(&self) -> &HeaderValue {
        &self.id
    }

    /// Call this once any token is out of the target. `tokens` are masked wherever else they appear.
    pub fn received<'a>(
        &mut self,
        target: &Uri,
        client: IpAddr,
        host: Option<&HeaderValue>,
        is_https: bool,
        tokens: impl Iterator<Item = &'a [u8]> + Clone,
    ) {
        if let Some(span) = self.span() {
            let hidden: Vec<_> = tokens.clone().filter(|token| token.len() >= SHORTEST_HIDDEN).collect();
            let path = &target.path()[..target.path().floor_char_boundary(MAX_PATH)];
            span.set("url.path", mask::without_known(mask::tokens(path).into_owned(), &hidden));
            span.set("url.scheme", if is_https { "https" } else { "http" });
            span.set("client.address", client.to_string());
        }
        if let Some(entry) = &mut self.entry {
            (entry.uri, entry.client, entry.host) = (target.clone(), client, host.cloned());
            entry.hidden.extend(tokens.filter(|token| token.len() >= SHORTEST_HIDDEN).map(<[u8]>::to_vec));
        }
    }

    fn span(&mut self) -> Option<&mut Span> {
        self.trace.as_mut()?.server.as_deref_mut()
    }

    pub fn routed(&mut self, route: &Arc<RouteMetrics>) {
        self.route = route.clone();
    }

    /// `source` is the name of the session rule or issuer.
    pub fn identified(&mut self, source: &str, subject: impl FnOnce() -> Option<String>) {
        if let Some(entry) = &mut self.entry {
            (entry.identity, entry.subject) = (Some(source.to_owned()), subject());
        }
    }

    /// Notes why a credential did not count, on a route that lets the request pass all the same.
    pub fn ignored_credential(&mut self, why: &Rejection) {
        if let Some(entry) = &mut self.entry {
            (entry.code, entry.detail) = (Some(why.reason.code()), Some(why.detail.clone()));
        }
    }

    /// Masks a token in the logged bodies.
    pub fn hide(&mut self, token: &[u8]) {
        if let Some(entry) = self.entry.as_mut().filter(|entry| entry.body_limit > 0) {
            entry.hidden.push(token.to_vec());
        }
    }

    /// Leaves the query out of the log. A login's has a code and a state in it.
    pub fn skip_query(&mut self) {
        if let Some(entry) = &mut self.entry {
            entry.uri = entry.uri.path().parse().unwrap_or_default();
        }
    }

    pub fn skip_bodies(&mut self) {
        self.entry.iter_mut().for_each(|entry| entry.body_limit = 0);
    }

    pub fn capture_request(&mut self, headers: &HeaderMap) -> Option<BodyCapture> {
        let entry = self.entry.as_mut()?;
        entry.request_body = BodyCapture::new(headers, entry.body_limit);
        entry.request_body.clone()
    }

    /// The gateway now waits for the app, or is done.
    pub fn pause(&mut self) {
        self.own_time += self.working_since.take().map_or(Duration::ZERO, |since| since.elapsed());
    }

    pub fn resume(&mut self) {
        self.working_since = Some(Instant::now());
    }

    pub fn refused(&mut self, rejection: Rejection, status: StatusCode) {
        if rejection.reason == Reason::ClientLeft {
            return self.abandoned(rejection.detail);
        }
        count_rejection(rejection.reason.code());
        self.failed(rejection.reason.code(), rejection.detail, status);
    }

    /// The client went away, so whatever is answered now does not count.
    pub fn abandoned(&mut self, detail: String) {
        self.status = StatusCode::from_u16(ABANDONED).ok();
        if let Some(entry) = &mut self.entry {
            entry.detail = Some(detail);
        }
    }

    /// The detail goes in the request's line, or with the access log off in one of its own.
    pub fn failed(&mut self, code: &'static str, detail: String, status: StatusCode) {
        self.status = Some(status);
        self.span().into_iter().for_each(|span| span.set("reftoken.code", code));
        let request_id = self.id.to_str().unwrap_or_default();
        match &mut self.entry {
            Some(entry) => (entry.code, entry.detail) = (Some(code), Some(detail)),
            None if status.is_server_error() => tracing::warn!(request_id, code, detail, "request failed"),
            None => tracing::info!(request_id, code, detail, "request refused"),
        }
    }

    pub fn answered(&mut self, status: StatusCode, headers: &HeaderMap) {
        self.pause();
        self.status.get_or_insert(status);
        if let Some(entry) = &mut self.entry {
            entry.response_body = BodyCapture::new(headers, entry.body_limit);
        }
    }

    pub fn sent(&mut self, data: &[u8]) {
        if let Some(entry) = &mut self.entry {
            entry.bytes_sent += data.len();
            entry.response_body.iter().for_each(|capture| capture.copy(data));
        }
    }

    pub fn broke(&mut self, error: &dyn std::error::Error) {
        self.entry.iter_mut().for_each(|entry| {
            entry.detail = Some(format!("the app's response broke off: {}", with_causes(error)))
        });
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        let (status, duration) =
            (self.status.map_or(ABANDONED, |status| status.as_u16()), self.began.elapsed());
        self.pause();
        self.route.record(status, duration);
        self.translation_time.record(self.own_time);
        let request_id = self.id.to_str().unwrap_or_default();
        if let Some(span) = self.trace.as_mut().and_then(|trace| trace.server.as_mut()) {
            span.name_after(&self.method, Some(&self.route.route));
            span.set("http.route", self.route.route.clone());
            span.set("reftoken.request_id", request_id.to_owned());
            span.set_status(status);
        }
        if let Some(entry) = self.entry.take() {
            entry.write(
                request_id,
                self.trace.as_ref().map(|trace| trace.trace_id),
                &self.route.route,
                status,
                duration,
            );
        }
    }
}

/// A request id must be unique, but need not be secret.
fn new_id() -> HeaderValue {
    let mut digits = [0; 32];
    hex::encode_to_slice(fastrand::u128(..).to_ne_bytes(), &mut digits)
        .expect("there are two digits for each byte");
    HeaderValue::from_bytes(&digits).expect("digits fit a header")
}
