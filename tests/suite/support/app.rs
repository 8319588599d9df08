//! An app that says what it received, and answers as the request tells it to.
//!
//! `Reply-NAME` comes back as the header NAME, `Trail-NAME` as a trailer, and `Answer-Status` as the status.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderName, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::{Gateway, Setup, Value, json, pause};

#[derive(Clone)]
pub struct App {
    pub url: String,
    state: Arc<State>,
}

struct State {
    received: Mutex<Vec<Value>>,
    connections: AtomicUsize,
    /// `/held` and each event of `/events` wait for a permit.
    gate: Semaphore,
}

type Body = UnsyncBoxBody<Bytes, Infallible>;

impl App {
    pub async fn start() -> Self {
        Self::listen("127.0.0.1:0", None).await
    }

    pub async fn listen(address: &str, tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let app = Self::at(format!(
            "{}://{}",
            if tls.is_some() { "https" } else { "http" },
            listener.local_addr().unwrap()
        ));
        let serving = app.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                match &tls {
                    Some(tls) => {
                        tls.accept(stream).await.into_iter().for_each(|stream| serving.serve(stream))
                    }
                    None => serving.serve(stream),
                }
            }
        });
        app
    }

    pub fn on_socket(path: &std::path::Path) -> Self {
        let (listener, app) =
            (UnixListener::bind(path).unwrap(), Self::at(format!("unix://{}", path.display())));
        let serving = app.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                serving.serve(stream);
            }
        });
        app
    }

    /// The same app, reached over HTTP/2.
    pub fn h2c(&self) -> Self {
        Self { url: self.url.replace("http:", "h2c:"), ..self.clone() }
    }

    pub fn setup(&self) -> Setup {
        Setup::new(&self.url)
    }

    pub async fn gateway(&self, config: &str) -> Gateway {
        self.setup().start(config).await
    }

    pub fn received(&self) -> Vec<Value> {
        self.state.received.lock().unwrap().clone()
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(Relaxed)
    }

    pub fn release(&self, count: usize) {
        self.state.gate.add_permits(count);
    }

    fn at(url: String) -> Self {
        Self {
            url,
            state: Arc::new(State {
                received: Mutex::default(),
                connections: AtomicUsize::new(0),
                gate: Semaphore::new(0),
            }),
        }
    }

    fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let state = self.state.clone();
        state.connections.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            let mut builder = auto::Builder::new(TokioExecutor::new());
            builder.http2().max_header_list_size(1 << 20);
            let _ = builder
                .serve_connection_with_upgrades(
                    TokioIo::new(stream),
                    service_fn(|request| answer(state.clone(), request)),
                )
                .await;
        });
    }
}

async fn answer(state: Arc<State>, mut request: Request<Incoming>) -> Result<Response<Body>, hyper::Error> {
    let upgrade = hyper::upgrade::on(&mut request);
    let (head, mut body) = request.into_parts();
    let mut response = Response::builder()
        .status(head.headers.get("answer-status").map_or("200", |status| status.to_str().unwrap()));
    response.headers_mut().unwrap().extend(renamed(&head.headers, "reply-"));
    if head.uri.path() == "/mirror" {
        let frames = http_body_util::BodyStream::new(body).filter_map(async |frame| frame.ok());
        return Ok(response.body(from_frames(frames)).unwrap());
    }

    let (mut length, mut text, mut trailers) = (0, String::new(), HeaderMap::new());
    while let Some(frame) = body.frame().await.transpose()? {
        if let Some(data) = frame.data_ref() {
            length += data.len();
            text.extend((length < 65_536).then(|| String::from_utf8_lossy(data)));
        }
        trailers.extend(frame.into_trailers().unwrap_or_default());
    }
    let received = json!({
        "method": head.method.as_str(), "target": head.uri.to_string(), "version": format!("{:?}", head.version),
        "headers": listed(&head.headers), "trailers": listed(&trailers), "length": length, "body": text,
    });
    state.received.lock().unwrap().push(received.clone());

    let data = |bytes: Bytes| Frame::data(bytes);
    let body = match head.uri.path() {
        "/socket" => {
            tokio::spawn(async {
                let (mut reader, mut writer) = tokio::io::split(TokioIo::new(upgrade.await.ok()?));
                tokio::io::copy(&mut reader, &mut writer).await.ok()
            });
            response = response.status(101).header("connection", "upgrade").header("upgrade", "websocket");
            from_frames(stream::empty())
        }
        "/events" => {
            response = response.header("content-type", "text/event-stream");
            from_frames(stream::unfold((state, 0), move |(state, number)| async move {
                state.gate.acquire().await.unwrap().forget();
                Some((data(format!("data: {number}\n\n").into()), (state, number + 1)))
            }))
        }
        "/gibibyte" => from_frames(stream::repeat(Bytes::from(vec![7; 1 << 16])).take(1 << 14).map(data)),
        path => {
            if path == "/held" {
                state.gate.acquire().await.unwrap().forget();
            } else if path == "/slow" {
                pause(30).await;
            }
            let trailers = Some(renamed(&head.headers, "trail-")).filter(|trailers| !trailers.is_empty());
            from_frames(stream::iter(
                [data(received.to_string().into())].into_iter().chain(trailers.map(Frame::trailers)),
            ))
        }
    };
    Ok(response.body(body).unwrap())
}

fn from_frames(frames: impl futures_util::Stream<Item = Frame<Bytes>> + Send + 'static) -> Body {
    StreamBody::new(frames.map(Ok)).boxed_unsync()
}

fn renamed(headers: &HeaderMap, prefix: &str) -> HeaderMap {
    headers
        .iter()
        .filter_map(|(name, value)| {
            Some((HeaderName::try_from(name.as_str().strip_prefix(prefix)?).unwrap(), value.clone()))
        })
        .collect()
}

/// Repeated headers are joined with a line break, so that a test sees them. The test's own orders are left out.
fn listed(headers: &HeaderMap) -> Value {
    let joined = |name| {
        headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let names = headers
        .keys()
        .filter(|name| !name.as_str().starts_with("reply-") && !name.as_str().starts_with("trail-"));
    names.map(|name| (name.as_str(), joined(name))).collect()
}
