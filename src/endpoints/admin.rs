//! Metrics, probes and the drain. Nothing here is secret, and nothing asks for a credential.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_TYPE, HOST, ORIGIN, USER_AGENT};
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use metrics::gauge;
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use crate::decision::Peer;
use crate::gateway::{Current, Gateway};
use crate::proxy::ResponseTimeouts;
use crate::telemetry;
use crate::transport::{ClientBody, Shutdown};

const STORE_RETRY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Admin(Arc<Inner>);

struct Inner {
    current: Current,
    shutdown: Arc<Shutdown>,
    /// The connections of the main listener, and those of the decision listener.
    connections: Vec<TaskTracker>,
    store_answered: AtomicBool,
    /// Set once the gateway has been ready, and never cleared. Otherwise an outage of the store or of a
    /// provider would make every replica unready at once.
    was_ready: AtomicBool,
    /// Whether the last metrics page had a certificate. `reported` lists the issuers that it had.
    had_tls: AtomicBool,
    reported: Mutex<Vec<String>>,
}

impl Admin {
    pub fn new(current: Current, shutdown: Arc<Shutdown>, connections: Vec<TaskTracker>) -> Self {
        Self(Arc::new(Inner {
            current,
            shutdown,
            connections,
            store_answered: false.into(),
            was_ready: false.into(),
            had_tls: false.into(),
            reported: Mutex::default(),
        }))
    }

    pub async fn await_readiness(self) {
        let mut last_error = String::new();
        while let Err(error) = self.0.current.load_full().store.ping().await {
            if std::mem::replace(&mut last_error, error.to_string()) != last_error {
                tracing::warn!(%error, "waiting for the store");
            }
            tokio::time::sleep(STORE_RETRY).await;
        }
        self.0.store_answered.store(true, Relaxed);
        while !self.pending().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        tracing::info!("ready");
    }

    fn pending(&self) -> Vec<String> {
        let Inner { current, shutdown, store_answered, was_ready, .. } = &*self.0;
        if shutdown.is_unready() {
            return vec!["draining".into()];
        }
        if was_ready.load(Relaxed) {
            return Vec::new();
        }
        let gateway = current.load();
        let sources = &gateway.decider.sources;
        // An issuer with `login` or `introspection` can serve callers without its keys, and is not waited for.
        let can_do_without = |name: &str| {
            gateway.config.issuers.iter().any(|issuer| issuer.name == name && issuer.provider.is_some())
        };
        let awaited = sources.verifiers.iter().filter(|issuer| !can_do_without(&issuer.name));
        let keyless = awaited.filter(|issuer| issuer.keys.status().is_none_or(|(keys, _)| keys == 0));
        let store = (!store_answered.load(Relaxed)).then(|| "waiting for the store".to_owned());
        let pending: Vec<_> = store
            .into_iter()
            .chain(keyless.map(|issuer| format!("waiting for the keys of issuer {}", issuer.name)))
            .collect();
        was_ready.fetch_or(pending.is_empty(), Relaxed);
        pending
    }

    /// Gauges are read from their sources when someone asks.
    fn metrics(&self, gateway: &Gateway) -> String {
        gauge!("reftoken_connections")
            .set(self.0.connections.iter().map(TaskTracker::len).sum::<usize>() as f64);
        // A series cannot be removed. So when a reload removes a certificate or an issuer, its
        // gauges become NaN.
        let expires_at = gateway.config.tls.as_ref().map(|tls| tls.expires_at as f64);
        if expires_at.is_some() | self.0.had_tls.swap(expires_at.is_some(), Relaxed) {
            gauge!("reftoken_tls_certificate_expiry_timestamp_seconds").set(expires_at.unwrap_or(f64::NAN));
        }
        let set = |issuer: &str, keys: f64, age: f64| {
            gauge!("reftoken_jwks_keys", "issuer" => issuer.to_owned()).set(keys);
            gauge!("reftoken_jwks_age_seconds", "issuer" => issuer.to_owned()).set(age);
        };
        let mut reported = self.0.reported.lock();
        reported.drain(..).for_each(|issuer| set(&issuer, f64::NAN, f64::NAN));
        for issuer in &gateway.decider.sources.verifiers {
            let (keys, age) = issuer.worst_key_status();
            set(&issuer.name, keys as f64, age.as_secs_f64());
            reported.push(issuer.name.clone());
        }
        telemetry::metrics::render()
    }

    /// Only a program on this pod or machine may ask, and a web page does not count as one.
    fn drain(&self, peer: &Peer, request: &Request<ClientBody>) -> Response<Full<Bytes>> {
        if request.method() != Method::POST {
            return wrong_method("POST");
        }
        if !peer.is_local() || request.headers().contains_key(ORIGIN) {
            return text(
                StatusCode::FORBIDDEN,
                "only a program on 127.0.0.1 or ::1 may drain the gateway\n".into(),
            );
        }
        self.0.shutdown.drain();
        text(StatusCode::OK, "draining\n".into())
    }

    pub async fn answer(&self, peer: &Peer, request: Request<ClientBody>) -> Response<Full<Bytes>> {
        if request.uri().path() == "/drain" {
            return self.drain(peer, &request);
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return wrong_method("GET, HEAD");
        }
        let gateway = self.0.current.load_full();
        let probe = |name| gateway.config.admin.app_probes.iter().find(|(known, _)| known == name);
        match request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok\n".into()),
            "/readyz" => match self.pending() {
                pending if pending.is_empty() => text(StatusCode::OK, "ready\n".into()),
                pending => text(StatusCode::SERVICE_UNAVAILABLE, pending.join("\n") + "\n"),
            },
            "/metrics" => {
                let mut response = text(StatusCode::OK, self.metrics(&gateway));
                response.headers_mut().insert(
                    CONTENT_TYPE,
                    HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
                );
                response
            }
            path => match path.strip_prefix("/app/").and_then(probe) {
                Some((_, target)) => {
                    let status = probe_app(&gateway, target).await;
                    text(status, format!("{status}\n"))
                }
                None => text(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
            },
        }
    }
}

/// Nothing of the caller's request goes to the app, and nothing but the status comes back.
async fn probe_app(gateway: &Gateway, target: &PathAndQuery) -> StatusCode {
    let upstream = &gateway.decider.router.fallback.upstream;
    let request = Request::get(target.as_str())
        .header(HOST, upstream.endpoint().authority())
        .header(USER_AGENT, "reftoken-probe");
    let (head, ()) = request.body(()).expect("the path and the host were checked").into_parts();
    let limit = gateway.config.timeouts.response.0;
    match upstream.send(head.into(), None, ResponseTimeouts { app: limit, client: limit }).await {
        Ok(response) if response.status().is_informational() => StatusCode::BAD_GATEWAY,
        Ok(response) => response.status(),
        Err(rejection) => rejection.reason.status(),
    }
}

fn wrong_method(allowed: &'static str) -> Response<Full<Bytes>> {
    let method = allowed.split(',').next().unwrap_or_default();
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}\n"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

fn text(status: StatusCode, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(Bytes::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response.map(Full::new)
}
