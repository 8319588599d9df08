//! OpenTelemetry traces: a server span for each request, with children for the app, the store and providers.
//!
//! A request that is not sampled only gets ids. No span holds a query, a token or a claim.

mod export;
mod traceparent;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use http::{HeaderMap, HeaderName, Method};
use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceId};
use opentelemetry::{KeyValue, Value};
use opentelemetry_sdk::trace::SpanData;

pub use export::Exporter;
pub use traceparent::TRACEPARENT;

const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

tokio::task_local! {
    /// The server span of the request that this task works for, if that is sampled.
    static PARENT: Option<Parent>;
}

/// One request's place in its trace.
pub struct RequestTrace {
    pub trace_id: u128,
    /// The span that the app's own spans are children of.
    app_parent_id: u64,
    /// Whether the trace began before the gateway.
    is_continued: bool,
    /// `None` if the request is not sampled.
    pub server: Option<Box<Span>>,
}

/// What a child span needs of its parent.
#[derive(Clone)]
pub struct Parent {
    exporter: Arc<Exporter>,
    trace_id: TraceId,
    span_id: SpanId,
}

/// A span that is under way. It ends when it is dropped.
pub struct Span {
    exporter: Arc<Exporter>,
    data: Option<SpanData>,
}

impl RequestTrace {
    /// Anyone's trace is continued, but only a trusted proxy decides whether it is sampled.
    pub fn begin(exporter: &Arc<Exporter>, headers: &HeaderMap, is_trusted_proxy: bool) -> Self {
        let (incoming, settings) = (traceparent::read(headers), &exporter.settings);
        let decided = incoming
            .filter(|_| is_trusted_proxy && settings.follows_parent)
            .map(|incoming| incoming.is_sampled);
        // Sampling is random and does not depend on the trace id, which a client could choose.
        let is_sampled = decided.unwrap_or_else(|| fastrand::f64() < settings.sample);
        let trace_id = incoming.map_or_else(|| fastrand::u128(1..), |incoming| incoming.trace_id);
        let server = is_sampled.then(|| {
            let span_id = incoming.map_or(SpanId::INVALID, |incoming| incoming.parent_id.into());
            Box::new(Parent { exporter: exporter.clone(), trace_id: trace_id.into(), span_id }.child(
                SpanKind::Server,
                "HTTP".into(),
                new_id(),
            ))
        });
        Self { trace_id, app_parent_id: new_id(), is_continued: incoming.is_some(), server }
    }

    pub fn parent(&self) -> Option<Parent> {
        self.server.as_ref().map(|server| server.as_parent())
    }

    /// Names the trace in a request to the app, and gives the span of that call.
    pub fn call_app(&self, headers: &mut HeaderMap, method: &Method) -> Option<Box<Span>> {
        self.write(headers, self.app_parent_id);
        let mut span = self.parent()?.child(SpanKind::Client, "HTTP".into(), self.app_parent_id);
        span.name_after(method, None);
        Some(Box::new(span))
    }

    /// Names the trace in a request that another proxy carries to the app.
    pub fn hand_over(&self, headers: &mut HeaderMap) {
        self.write(
            headers,
            self.parent().map_or(self.app_parent_id, |server| u64::from_be_bytes(server.span_id.to_bytes())),
        );
    }

    fn write(&self, headers: &mut HeaderMap, parent_id: u64) {
        let outgoing = traceparent::Traceparent {
            trace_id: self.trace_id,
            parent_id,
            is_sampled: self.server.is_some(),
        };
        headers.insert(TRACEPARENT, outgoing.to_header());
        if !self.is_continued {
            headers.remove(TRACESTATE);
        }
    }
}

impl Parent {
    fn child(&self, span_kind: SpanKind, name: Cow<'static, str>, id: u64) -> Span {
        let now = SystemTime::now();
        let data = SpanData {
            span_context: SpanContext::new(
                self.trace_id,
                id.into(),
                TraceFlags::SAMPLED,
                false,
                Default::default(),
            ),
            parent_span_id: self.span_id,
            parent_span_is_remote: span_kind == SpanKind::Server && self.span_id != SpanId::INVALID,
            span_kind,
            name,
            start_time: now,
            end_time: now,
            attributes: Vec::with_capacity(10),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: Status::Unset,
            instrumentation_scope: self.exporter.scope.clone(),
        };
        Span { exporter: self.exporter.clone(), data: Some(data) }
    }
}

impl Span {
    /// The span of a call that the current request makes. `None` if that request is not sampled.
    pub fn client(name: &'static str) -> Option<Box<Self>> {
        PARENT
            .try_with(|parent| {
                Some(Box::new(parent.as_ref()?.child(SpanKind::Client, name.into(), new_id())))
            })
            .ok()?
    }

    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.data().attributes.push(KeyValue::new(key, value));
    }

    /// Names an HTTP span as the conventions do. A method that a client made up is not repeated.
    pub fn name_after(&mut self, method: &Method, route: Option<&str>) {
        const KNOWN: [&str; 9] =
            ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"];
        let known = KNOWN.into_iter().find(|known| method == known);
        self.set("http.request.method", known.unwrap_or("_OTHER"));
        let word = known.unwrap_or("HTTP");
        self.data().name = route.map_or(word.into(), |route| format!("{word} {route}").into());
    }

    /// A client span fails from 400 on, and a server span from 500 on.
    pub fn set_status(&mut self, status: u16) {
        self.set("http.response.status_code", i64::from(status));
        if status >= if self.data().span_kind == SpanKind::Server { 500 } else { 400 } {
            self.fail(status.to_string());
        }
    }

    pub fn fail(&mut self, error_type: impl Into<Value>) {
        self.set("error.type", error_type);
        self.data().status = Status::error("");
    }

    fn as_parent(&self) -> Parent {
        let context = &self.data.as_ref().expect("a span has its data until it is dropped").span_context;
        Parent { exporter: self.exporter.clone(), trace_id: context.trace_id(), span_id: context.span_id() }
    }

    fn data(&mut self) -> &mut SpanData {
        self.data.as_mut().expect("a span has its data until it is dropped")
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        if let Some(data) = self.data.take() {
            self.exporter.submit(SpanData { end_time: SystemTime::now(), ..data });
        }
    }
}

/// Runs `work` so that its calls become children of `parent`.
pub fn within<F: Future>(parent: Option<Parent>, work: F) -> impl Future<Output = F::Output> {
    PARENT.scope(parent, work)
}

/// Keeps `work` in the current request's trace, for when it runs in a task of its own.
pub fn carry<F: Future>(work: F) -> impl Future<Output = F::Output> {
    within(PARENT.try_with(Clone::clone).ok().flatten(), work)
}

fn new_id() -> u64 {
    fastrand::u64(1..)
}
