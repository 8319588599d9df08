//! What is known of one request, turned into metrics and an access-log line when it is dropped.
//! So a request that its client abandons is counted too.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{CONTENT_ENCODING, CONTENT_TYPE, USER_AGENT};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version};
use metrics::Histogram;
use parking_lot::Mutex;
use tracing::Level;

use super::credentials::Presented;
use super::identify::{Caller, Identity};
use super::{Gateway, Peer};
use crate::config::Accepted;
use crate::names::X_REQUEST_ID;
use crate::rejection::{Reason, Rejection, with_causes};
use crate::telemetry::access::Line;
use crate::telemetry::mask;
use crate::telemetry::metrics::{RouteMetrics, count_rejection};
use crate::transport::BodyError;

/// nginx's status for a client that left before the answer.
const ABANDONED: u16 = 499;
/// The most of a path, query or user agent that a line holds.
const MAX_FIELD: usize = 2048;

pub struct Report {
    id: HeaderValue,
    began: Instant,
    route: Arc<RouteMetrics>,
    status: Option<StatusCode>,
    /// The gateway's own share so far, and since when it has been at work again.
    own_time: Duration,
    working_since: Option<Instant>,
    translation_time: Histogram,
    /// `None` with the access log off.
    entry: Option<Box<Entry>>,
}

struct Entry {
    client: IpAddr,
    method: Method,
    version: Version,
    uri: Uri,
    host: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
    identity: Option<String>,
    subject: Option<String>,
    code: Option<&'static str>,
    detail: Option<String>,
    bytes_sent: usize,
    body_cap: usize,
    request_body: Option<Tap>,
    response_body: Option<Tap>,
    /// The tokens of this request, which its line must not show.
    hidden: Vec<Vec<u8>>,
}

/// The start of a body, up to a cap.
#[derive(Clone)]
pub struct Tap(Arc<Mutex<Vec<u8>>>, usize);

impl Report {
    pub fn begin(gateway: &Gateway, head: &Parts, peer: &Peer) -> Self {
        let began = Instant::now();
        let given = gateway.trusts_peer(peer).then(|| head.headers.get(X_REQUEST_ID)).flatten();
        let usable = |id: &&HeaderValue| {
            (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic)
        };
        let entry = gateway.config.log.access.then(|| {
            Box::new(Entry {
                client: peer.address,
                method: head.method.clone(),
                version: head.version,
                uri: Uri::default(),
                host: None,
                user_agent: head.headers.get(USER_AGENT).cloned(),
                identity: None,
                subject: None,
                code: None,
                detail: None,
                bytes_sent: 0,
                body_cap: gateway.config.log.bodies.0,
                request_body: None,
                response_body: None,
                hidden: Vec::new(),
            })
        });
        Self {
            id: given.filter(usable).cloned().unwrap_or_else(new_id),
            began,
            route: gateway.unrouted_metrics.clone(),
            status: None,
            own_time: Duration::ZERO,
            working_since: Some(began),
            translation_time: gateway.translation_time.clone(),
            entry,
        }
    }

    pub fn id(&self) -> &HeaderValue {
        &self.id
    }

    /// Takes the target only now that a query token is out of it.
    pub fn received(
        &mut self,
        head: &Parts,
        client: impl FnOnce() -> IpAddr,
        host: Option<&HeaderValue>,
        presented: &Presented,
    ) {
        if let Some(entry) = &mut self.entry {
            (entry.uri, entry.client, entry.host) = (head.uri.clone(), client(), host.cloned());
            // Anything shorter is no credential, and masking it would let a client blank out its line.
            entry.hidden.extend(
                presented
                    .all()
                    .iter()
                    .map(|credential| credential.token())
                    .filter(|token| token.len() >= 20)
                    .map(<[u8]>::to_vec),
            );
        }
    }

    pub fn routed(&mut self, route: &Arc<RouteMetrics>) {
        self.route = route.clone();
    }

    pub fn identified(&mut self, gateway: &Gateway, caller: &Caller) {
        let Some(entry) = &mut self.entry else { return };
        (entry.code, entry.detail) =
            caller.error.as_ref().map(|error| (error.reason.code(), error.detail.clone())).unzip();
        if entry.body_cap > 0 {
            entry.hidden.extend(caller.sessions().map(|held| held.session.record.payload.to_vec()));
        }
        let (source, subject) = match &caller.identity {
            None => return,
            Some(Identity::Token { issuer, verified, .. }) => {
                (Accepted::Issuer(*issuer), verified.claims.subject())
            }
            Some(Identity::Session(held)) => {
                // An app may use the user's id for both.
                let record = &held.session.record;
                (
                    Accepted::Session(held.rule),
                    record
                        .subject
                        .as_deref()
                        .filter(|subject| subject.as_bytes() != record.payload)
                        .map(str::to_owned),
                )
            }
        };
        (entry.identity, entry.subject) = (Some(gateway.name_of(source).to_owned()), subject);
    }

    pub fn hide(&mut self, token: &[u8]) {
        if let Some(entry) = self.entry.as_mut().filter(|entry| entry.body_cap > 0) {
            entry.hidden.push(token.to_vec());
        }
    }

    pub fn skip_bodies(&mut self) {
        self.entry.iter_mut().for_each(|entry| entry.body_cap = 0);
    }

    pub fn tap_request(&mut self, headers: &HeaderMap) -> Option<Tap> {
        let entry = self.entry.as_mut()?;
        entry.request_body = Tap::new(headers, entry.body_cap);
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
            entry.response_body = Tap::new(headers, entry.body_cap);
        }
    }

    pub fn sent(&mut self, data: &[u8]) {
        if let Some(entry) = &mut self.entry {
            entry.bytes_sent += data.len();
            entry.response_body.iter().for_each(|tap| tap.copy(data));
        }
    }

    pub fn broke(&mut self, error: &BodyError) {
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
        let Some(entry) = self.entry.take() else { return };

        let mut line = Line::begin(if status >= 500 { Level::WARN } else { Level::INFO });
        line.field("request_id", self.id.to_str().unwrap_or_default());
        line.field("client", entry.client);
        line.field("method", entry.safe(entry.method.as_str()));
        line.optional(
            "host",
            entry.host.as_ref().and_then(|host| host.to_str().ok()).map(|host| entry.safe(host)),
        );
        line.field("path", entry.safe(&mask::tokens(entry.uri.path())));
        line.optional("query", entry.uri.query().map(|query| entry.safe(&mask::query(query)).into_owned()));
        line.field("protocol", format_args!("{:?}", entry.version));
        line.field("route", &self.route.route);
        line.field("status", status);
        line.field("duration_ms", duration.as_micros() as f64 / 1000.0);
        line.field("bytes_sent", entry.bytes_sent);
        line.optional("identity", entry.identity.as_ref());
        line.optional("subject", entry.subject.as_ref());
        line.optional("code", entry.code);
        line.optional("detail", entry.detail.as_ref());
        line.optional(
            "user_agent",
            entry
                .user_agent
                .as_ref()
                .map(|agent| entry.safe(&String::from_utf8_lossy(agent.as_bytes())).into_owned()),
        );
        if entry.body_cap == 0 {
            return line.finish();
        }
        line.finish_with_bodies(move |line| {
            for (name, tap) in
                [("request_body", &entry.request_body), ("response_body", &entry.response_body)]
            {
                let kept = tap.as_ref().map(|tap| tap.0.lock().clone());
                line.optional(name, kept.map(|kept| mask::body(&kept, &entry.hidden)));
            }
        });
    }
}

impl Entry {
    /// A client's text, of bounded length and without the request's own tokens.
    fn safe<'a>(&self, text: &'a str) -> std::borrow::Cow<'a, str> {
        let shown = &text[..text.floor_char_boundary(MAX_FIELD)];
        let is_in_text = |token: &Vec<u8>| {
            token.len() <= text.len() && str::from_utf8(token).is_ok_and(|token| text.contains(token))
        };
        if self.hidden.iter().any(is_in_text) {
            mask::without_known(shown.to_owned(), &self.hidden).into()
        } else {
            shown.into()
        }
    }
}

impl Tap {
    /// Only text is kept: secrets cannot be found in what is compressed or binary.
    fn new(headers: &HeaderMap, cap: usize) -> Option<Self> {
        if cap == 0 || headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return None;
        }
        let kind =
            headers.get(CONTENT_TYPE).map_or(Some("text/"), |kind| kind.to_str().ok())?.to_ascii_lowercase();
        let is_text = ["text/", "json", "xml", "urlencoded", "form-data", "graphql"]
            .iter()
            .any(|word| kind.contains(word))
            && !kind.contains("utf-16");
        is_text.then(|| Self(Arc::default(), cap))
    }

    pub fn copy(&self, data: &[u8]) {
        let mut kept = self.0.lock();
        let room = self.1 - kept.len();
        kept.extend_from_slice(&data[..data.len().min(room)]);
    }
}

/// Unique, not secret.
fn new_id() -> HeaderValue {
    let mut digits = [0; 32];
    hex::encode_to_slice(fastrand::u128(..).to_ne_bytes(), &mut digits)
        .expect("there are two digits for each byte");
    HeaderValue::from_bytes(&digits).expect("digits fit a header")
}
