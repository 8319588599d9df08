//! Serving a client's HTTP/2 connection. Each stream has a task, and is judged by its own progress.

use std::cell::RefCell;
use std::error::Error;
use std::future::{pending, poll_fn};
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, COOKIE, DATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Body;
use tokio_util::sync::CancellationToken;

use super::activity::{InFlight, supervise};
use super::batched::Batched;
use super::service::{Service, Shared};
use super::stream::Stream;
use crate::clock;
use crate::config::Limits;
use crate::telemetry::metrics::count_rejection;
use crate::transport::http2::{Paced, Receiver, SendError, Sender, Sent};
use crate::transport::{ClientBody, ReceivedBody, UploadStatus};

const MAX_STREAMS: u32 = 200;
/// How many streams may be reset for breaking the protocol, in the whole life of a connection.
const MAX_BAD_STREAMS: usize = 1024;
/// A stream's window is well below the connection's, so that an upload which the app is not
/// reading blocks no other.
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 16 * STREAM_WINDOW;
const SEND_BUFFER: usize = 128 << 10;
/// The memory that h2 may spend on small frames that no task has packed yet. A burst needs under 2 MiB.
const SMALL_FRAME_BUDGET: usize = 16 << 20;
/// h2 refuses a head past its own limit without telling us. So its limit is this much higher than ours,
/// and we refuse and count the heads in between.
const HEAD_MARGIN: usize = 192 << 10;
/// How long an upload that nobody wants is still read.
const DISCARD_TIME: Duration = Duration::from_secs(2);

type Protocol = h2::server::Connection<Paced<Batched<Stream>, fn()>, Bytes>;

pub struct Connection {
    protocol: Protocol,
    socket: Batched<Stream>,
}

pub async fn handshake(
    stream: Stream,
    limits: &Limits,
    is_trusted_proxy: bool,
) -> io::Result<Box<Connection>> {
    // A proxy passes on its clients' bad requests, and closing its connection ends everyone's requests.
    let max_bad_streams = if is_trusted_proxy { 100 * MAX_BAD_STREAMS } else { MAX_BAD_STREAMS };
    let [socket, for_protocol] = Batched::new(stream);
    let handshake = Builder::new()
        .max_header_list_size((limits.header_size.0 + HEAD_MARGIN) as u32)
        .max_concurrent_streams(MAX_STREAMS)
        // A browser that leaves a page cancels all its requests at once. More than it may open is a flood.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_local_error_reset_streams(Some(max_bad_streams))
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_send_buffer_size(SEND_BUFFER)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(Paced::new(for_protocol, (|| ()) as fn()));
    Ok(Box::new(Connection { protocol: handshake.await.map_err(io::Error::other)?, socket }))
}

pub async fn serve<S: Service>(
    mut connection: Box<Connection>,
    shared: Arc<Shared<S>>,
    closing: &CancellationToken,
) -> Result<(), String> {
    let accept_all = |Connection { protocol, socket }: &mut Connection, cx: &mut Context<'_>| {
        let outcome = socket.gather(cx, |cx| {
            while let Some((request, respond)) = ready!(protocol.poll_accept(cx)).transpose()? {
                begin_stream(&shared, request, respond);
            }
            Poll::Ready(Ok::<(), h2::Error>(()))
        });
        outcome.map(|outcome| outcome?.map_err(io::Error::other))
    };
    let finish = |connection: &mut Connection| connection.protocol.graceful_shutdown();
    let outcome = supervise(&mut *connection, accept_all, finish, &shared.activity, closing);
    outcome.await.unwrap_or(Ok(())).map_err(|error| error.to_string())
}

fn begin_stream<S: Service>(
    shared: &Arc<Shared<S>>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) {
    let in_flight = shared.activity.begin_request(None);
    let is_too_large = is_too_large(&request, &shared.limits);
    let (head, body) = request.into_parts();
    let body = match body.is_end_stream() {
        true => ReceivedBody::Empty,
        false => ReceivedBody::Http2(Receiver::new(body, &head.headers)),
    };
    let (request, upload) = ClientBody::wrap(Request::from_parts(head, body), DISCARD_TIME);
    if is_too_large {
        count_rejection("header_too_large");
        let _ = respond.send_response(bare(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE), true);
        return;
    }
    tokio::spawn(serve_stream(shared.clone(), request, upload, respond, in_flight));
}

async fn serve_stream<S: Service>(
    shared: Arc<Shared<S>>,
    request: Request<ClientBody>,
    upload: Option<Arc<UploadStatus>>,
    mut respond: SendResponse<Bytes>,
    _in_flight: InFlight,
) {
    let (is_head, idle) = (request.method() == Method::HEAD, shared.timeouts.idle.0);
    let answer = pin!(shared.service.answer(&shared.peer, request));
    let Some(response) = unless_cancelled(answer, &mut respond, upload.as_deref()).await else { return };
    if let Err(reason) = send_response(response, is_head, &mut respond, idle).await {
        return respond.send_reset(reason);
    }
    // The app may go on reading an upload after it has answered.
    if let Some(upload) = upload
        && !upload.ends_without_stalling(idle).await
    {
        respond.send_reset(Reason::NO_ERROR);
    }
}

/// Waits for `answer`, unless the client cancels the stream. Sends `100 Continue` when the body is wanted.
async fn unless_cancelled<T>(
    mut answer: Pin<&mut impl Future<Output = T>>,
    respond: &mut SendResponse<Bytes>,
    upload: Option<&UploadStatus>,
) -> Option<T> {
    let continue_is_due = upload.map(UploadStatus::continue_is_due);
    let mut continue_is_due = pin!(async {
        match continue_is_due {
            Some(is_due) => is_due.await,
            None => pending().await,
        }
    });
    let mut has_continued = false;
    poll_fn(|cx| {
        if let Poll::Ready(response) = answer.as_mut().poll(cx) {
            return Poll::Ready(Some(response));
        }
        if !has_continued && continue_is_due.as_mut().poll(cx).is_ready() {
            has_continued = true;
            // If this fails the stream has closed, which the next line notices.
            let _ = respond.send_informational(bare(StatusCode::CONTINUE));
        }
        respond.poll_reset(cx).map(|_| None)
    })
    .await
}

/// On an error, gives the reason with which to reset the stream.
async fn send_response<B: Body<Data = Bytes, Error: Error + 'static> + Unpin>(
    response: Response<B>,
    is_head: bool,
    respond: &mut SendResponse<Bytes>,
    idle: Duration,
) -> Result<(), Reason> {
    let (mut head, body) = response.into_parts();
    head.headers.entry(DATE).or_insert_with(date);
    if let Some(length) = body.size_hint().exact().filter(|length| *length > 0) {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    let has_body = !is_head && !body.is_end_stream();
    let stream = respond
        .send_response(Response::from_parts(head, ()), !has_body)
        .map_err(|_| Reason::INTERNAL_ERROR)?;
    if !has_body {
        return Ok(());
    }
    let mut sender = Sender::new(stream, body);
    loop {
        match sender.send_next(idle).await {
            Ok(Sent::Part) => {}
            Ok(Sent::All) => return Ok(()),
            Ok(Sent::Stalled) | Err(SendError::Closed) => return Err(Reason::CANCEL),
            Err(SendError::Body(error)) => return Err(reason_for(&error)),
        }
    }
}

/// Passes on the app's own reason for a reset, which gRPC clients turn into a status. `NO_ERROR` and
/// `REFUSED_STREAM` would tell the client that the response was whole, or that it never began.
fn reason_for(error: &(dyn Error + 'static)) -> Reason {
    let from_app = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>());
    let reason = from_app.filter(|error| error.is_reset()).and_then(h2::Error::reason);
    reason
        .filter(|reason| ![Reason::NO_ERROR, Reason::REFUSED_STREAM].contains(reason))
        .unwrap_or(Reason::INTERNAL_ERROR)
}

/// Measures a head as RFC 9113, 6.5.2 does. Browsers send each cookie as a field, so those count as one.
fn is_too_large(request: &Request<RecvStream>, limits: &Limits) -> bool {
    const FIELD_OVERHEAD: usize = 32;
    let (uri, headers) = (request.uri(), request.headers());
    let line = request.method().as_str().len()
        + uri.authority().map_or(0, |authority| authority.as_str().len())
        + uri.path_and_query().map_or(0, |target| target.as_str().len());
    let fields = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD);
    let count = || headers.len() - headers.get_all(COOKIE).iter().skip(1).count();
    line + fields.sum::<usize>() > limits.header_size.0
        || limits.header_count.is_some_and(|most| count() > most)
}

fn bare(status: StatusCode) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = status;
    response
}

/// The `Date` header for now, which each thread formats once a second.
fn date() -> HeaderValue {
    thread_local!(static LAST: RefCell<(u64, HeaderValue)> = const { RefCell::new((0, HeaderValue::from_static(""))) });
    let now = clock::now() / 1000;
    LAST.with_borrow_mut(|(second, value)| {
        if std::mem::replace(second, now) != now {
            let text = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(now));
            *value = text.try_into().expect("a date fits a header");
        }
        value.clone()
    })
}
