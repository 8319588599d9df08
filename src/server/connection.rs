//! One client connection: TLS, the choice of protocol, and its timeouts.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ServerConfig;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::activity::{Activity, Tracked, Verdict};
use super::stream::{Stream, Transport};
use crate::config::{Limits, Timeouts};
use crate::gateway::{InFlight, Peer};
use crate::rejection::with_causes;
use crate::socket::Socket;
use crate::telemetry::metrics::count_rejection;

const MAX_STREAMS: u32 = 200;
/// Well below the connection's, so that an upload which the app is not reading blocks no other.
const STREAM_WINDOW: u32 = 512 << 10;
const READ_BUFFER: usize = 128 << 10;
/// How long a connection that has yet to say anything gets once its listener is closing.
const LAST_CALL: Duration = Duration::from_secs(1);

/// What answers a listener's requests.
pub trait Service: Clone + Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + Unpin;

    /// Asked for each new connection.
    fn terms(&self) -> Terms {
        Terms {
            tls: None,
            timeouts: Timeouts::default(),
            limits: Limits { connections: 1024, ..Limits::default() },
            closing: None,
        }
    }

    fn answer(
        &self,
        peer: &Peer,
        request: Request<Incoming>,
    ) -> impl Future<Output = Response<Self::Body>> + Send;
}

pub struct Terms {
    pub tls: Option<Arc<ServerConfig>>,
    pub timeouts: Timeouts,
    pub limits: Limits,
    /// Tells the connection to finish and close. Default: the end of its listener.
    pub closing: Option<CancellationToken>,
}

/// What each request on a connection needs.
struct Shared<S> {
    service: S,
    peer: Peer,
    activity: Arc<Activity>,
}

pub async fn serve<S: Service>(
    tcp: TcpStream,
    address: IpAddr,
    service: S,
    terms: Terms,
    stop: CancellationToken,
    slot: TaskTrackerToken,
) {
    let Terms { tls, timeouts, limits, closing } = terms;
    // A token of its own, so that connections on different threads do not share a lock.
    let closing = closing.unwrap_or(stop).child_token();
    let peer = Peer::new(address, tls.is_some());
    let greeting = Box::pin(async {
        let last_call = async {
            closing.cancelled().await;
            tokio::time::sleep(LAST_CALL).await;
        };
        tokio::select! {
            greeted = tokio::time::timeout(timeouts.header.0, greet(tcp, tls)) => greeted?,
            () = last_call => Err(io::ErrorKind::TimedOut.into()),
        }
    });
    let (socket, first_bytes, is_http2) = match greeting.await {
        Ok(greeted) => greeted,
        Err(error) => return tracing::debug!(%address, %error, "a connection ended before its first request"),
    };

    let activity = Arc::new(Activity::new(&timeouts, is_http2));
    let stream = TokioIo::new(Stream::new(socket, first_bytes, activity.clone(), slot));
    let shared = Arc::new(Shared { service, peer, activity: activity.clone() });
    let service = service_fn(move |mut request: Request<Incoming>| {
        // The bytes of an upload that outlasts its response are not the next request's head.
        if !is_http2 && !request.body().is_end_stream() {
            request.extensions_mut().insert(InFlight(Arc::new(shared.activity.begin_upload())));
        }
        let (shared, guard) = (shared.clone(), shared.activity.begin_request());
        async move {
            let mut response = shared.service.answer(&shared.peer, request).await;
            if !is_http2
                && shared.activity.is_closing()
                && response.status() != StatusCode::SWITCHING_PROTOCOLS
            {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| Tracked::new(body, guard)))
        }
    });
    let head_size = limits.header_size.0;
    let outcome = if is_http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .max_header_list_size(head_size as u32)
            .max_concurrent_streams(MAX_STREAMS)
            .max_send_buf_size(READ_BUFFER)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(16 * STREAM_WINDOW);
        let mut connection = Box::pin(builder.serve_connection(stream, service));
        supervise(connection.as_mut(), |connection| connection.graceful_shutdown(), &activity, &closing).await
    } else {
        let mut builder = http1::Builder::new();
        // hyper's own header timeout would also end idle connections, and costs a timer per request.
        builder
            .header_read_timeout(None)
            .max_header_size(head_size)
            .max_buf_size(READ_BUFFER.max(2 * head_size));
        let mut connection = Box::pin(builder.serve_connection(stream, service).with_upgrades());
        supervise(connection.as_mut(), |connection| connection.graceful_shutdown(), &activity, &closing).await
    };
    if let Err(error) = outcome {
        if error.is_parse() {
            count_rejection(if error.is_parse_too_large() { "header_too_large" } else { "bad_request" });
        }
        tracing::debug!(%address, error = with_causes(&error), "a connection ended with an error");
    }
}

/// Gives the socket, the bytes already read from it, and whether it speaks HTTP/2.
async fn greet(mut tcp: TcpStream, tls: Option<Arc<ServerConfig>>) -> io::Result<(Transport, Vec<u8>, bool)> {
    tcp.set_nodelay(true)?;
    if let Some(tls) = tls {
        let stream = TlsAcceptor::from(tls).accept(Socket::to_client(tcp)).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        return Ok((Either::Right(Box::new(stream)), Vec::new(), is_http2));
    }
    // No HTTP/1 request is shorter, and only HTTP/2's preface starts this way.
    let mut first = [0; 4];
    tcp.read_exact(&mut first).await?;
    Ok((Either::Left(Socket::to_client(tcp)), first.to_vec(), &first == b"PRI "))
}

/// Drives the connection with one timer, which is set anew only when it fires.
async fn supervise<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    finish: impl Fn(Pin<&mut C>),
    activity: &Activity,
    closing: &CancellationToken,
) -> hyper::Result<()> {
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    let mut closing = pin!(closing.cancelled());
    loop {
        match activity.judge() {
            Verdict::Wait(pause) => timer.as_mut().reset(tokio::time::Instant::now() + pause),
            Verdict::Finish => {
                finish(connection.as_mut());
                continue;
            }
            Verdict::Cut => return Ok(()),
        }
        tokio::select! {
            biased;
            outcome = &mut connection => return outcome,
            () = &mut timer => {}
            () = &mut closing, if !activity.is_closing() => activity.begin_closing(),
        }
    }
}
