//! Sending spans to a collector, from a thread of its own. A collector that is slow or dead costs only spans.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::Thread;
use std::time::Duration;

use metrics::{Counter, counter};
use opentelemetry::{InstrumentationScope, KeyValue};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use tokio::sync::oneshot;

use crate::config::{RemoteKeys, Tracing};
use crate::telemetry::log::Throttle;

const QUEUE: usize = 16_384;
const BATCH: usize = 1024;
/// How long spans gather before they are sent.
const GATHER: Duration = Duration::from_millis(100);
/// For one batch, with the library's retries.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(5);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Exporter {
    pub settings: Tracing,
    pub(super) scope: InstrumentationScope,
    spans: SyncSender<Box<SpanData>>,
    flushes: mpsc::Sender<oneshot::Sender<()>>,
    thread: Thread,
    dropped: Counter,
}

impl Exporter {
    /// The thread sends what is left and ends once the exporter is dropped.
    pub fn start(settings: &Tracing) -> Arc<Self> {
        let ((spans, queue), (flushes, waiting)) = (mpsc::sync_channel(QUEUE), mpsc::channel());
        let (dropped, for_thread) = (counter!("reftoken_spans_dropped_total"), settings.clone());
        let counter = dropped.clone();
        let thread = std::thread::Builder::new().name("traces".into()).spawn(move || {
            if let Err(error) = send_forever(&for_thread, &queue, &waiting, &counter) {
                tracing::error!(%error, "traces cannot be exported");
            }
        });
        let scope = InstrumentationScope::builder("reftoken").with_version(env!("CARGO_PKG_VERSION")).build();
        let thread = thread.expect("a thread can be started").thread().clone();
        Arc::new(Self { settings: settings.clone(), scope, spans, flushes, thread, dropped })
    }

    pub(super) fn submit(&self, span: SpanData) {
        if self.spans.try_send(Box::new(span)).is_err() {
            self.dropped.increment(1);
        }
    }

    /// Waits a moment for the spans that have ended to be sent.
    pub async fn flush(&self) {
        let (done, is_done) = oneshot::channel();
        let _ = self.flushes.send(done);
        self.thread.unpark();
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, is_done).await;
    }
}

/// The thread polls, so that ending a span never has to wake it.
fn send_forever(
    settings: &Tracing,
    queue: &Receiver<Box<SpanData>>,
    flushes: &Receiver<oneshot::Sender<()>>,
    dropped: &Counter,
) -> Result<(), Box<dyn std::error::Error>> {
    static THROTTLE: Throttle = Throttle::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let exporter = otlp_exporter(settings)?;
    loop {
        std::thread::park_timeout(GATHER);
        let flush = flushes.try_recv();
        let mut is_backlog = true;
        while is_backlog {
            let batch: Vec<_> = queue.try_iter().take(BATCH).map(|span| *span).collect();
            let count = batch.len();
            is_backlog = count == BATCH;
            if count == 0 {
                break;
            }
            let outcome = runtime
                .block_on(async { tokio::time::timeout(EXPORT_TIMEOUT, exporter.export(batch)).await });
            if !matches!(outcome, Ok(Ok(()))) {
                dropped.increment(count as u64);
                if THROTTLE.allows() {
                    tracing::warn!(
                        collector = settings.url.origin().ascii_serialization(),
                        "spans were dropped, because the collector refused them or did not answer"
                    );
                }
            }
        }
        match flush {
            Ok(done) => _ = done.send(()),
            Err(mpsc::TryRecvError::Empty) => {}
            Err(mpsc::TryRecvError::Disconnected) => return Ok(()),
        }
    }
}

fn otlp_exporter(settings: &Tracing) -> Result<SpanExporter, Box<dyn std::error::Error>> {
    let client = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
    let client = match settings.url.scheme() {
        "https" => client.tls_backend_preconfigured(crate::crypto::trust::client_config(None)),
        _ => client.tls_certs_only([]),
    };
    let client = if RemoteKeys::is_loopback(&settings.url) { client.no_proxy() } else { client };
    let mut exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(Protocol::HttpBinary)
        .with_endpoint(settings.url.as_str())
        .with_headers(settings.headers.iter().cloned().collect())
        .with_http_client(client.build()?)
        .build()?;
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    exporter.set_resource(
        &Resource::builder().with_service_name(settings.service_name.clone()).with_attribute(version).build(),
    );
    Ok(exporter)
}
