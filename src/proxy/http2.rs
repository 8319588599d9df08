//! One HTTP/2 connection to an app: how many requests it can take, and how each is sent.
//!
//! Many clients share it, so it takes no request that could harm, or be harmed by, those that it carries.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use h2::{Reason, RecvStream};
use http::header::{CONNECTION, HOST};
use http::request::Parts;
use http::uri::Scheme;
use http::{Request, Response, Uri, Version};
use hyper::body::Body;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::task::AbortOnDropHandle;

use super::attempt::{Failure, Retry};
use super::liveness::Liveness;
use super::settings::Settings;
use super::upload::{Outbound, UploadEnded};
use crate::transport::http2::{Paced, SendError, Sender, Sent, finish_or_spawn};

/// The most requests on one connection, if the app allows as many.
const MAX_STREAMS: usize = 100;
/// The connection's window has room for every stream's, so a slow client stalls no other.
const STREAM_WINDOW: u32 = 256 << 10;
/// Servers take many resets on one connection for an attack, and close it. Node does so after 1,000.
const MAX_CANCELLATIONS: usize = 500;
/// Servers may answer a larger head by closing the connection. nginx does so for a field of this size.
const LARGE_HEAD: usize = 8 << 10;
/// An upload that has had no window for this long may be holding all of the connection's.
const UPLOAD_STALL: Duration = Duration::from_millis(100);

pub struct Connection {
    sender: SendRequest<Bytes>,
    shared: Arc<Shared>,
}

struct Shared {
    scheme: Scheme,
    liveness: Liveness,
    usage: Mutex<Usage>,
}

struct Usage {
    streams: usize,
    stalled_uploads: usize,
    cancellations: usize,
    /// Set while the connection carries a request with a large head, which must be its only stream.
    exclusive: bool,
    /// Set once the app has refused a stream, and so is at a limit that it did not state.
    has_refused: bool,
    used_at: Instant,
}

/// What a request asks of the connection that carries it.
#[derive(Clone, Copy)]
pub struct Needs {
    exclusive: bool,
    has_body: bool,
}

/// Room for one request on a connection.
pub struct Reservation {
    sender: SendRequest<Bytes>,
    slot: Arc<Slot>,
}

/// Counts a stream as open until both its upload and its response are done.
struct Slot(Arc<Shared>);

/// A request that was sent. Dropping this cancels whatever of it has not finished.
pub struct Stream {
    slot: Arc<Slot>,
    upload: Option<AbortOnDropHandle<()>>,
    is_answered_in_full: bool,
}

/// Counts an upload as stalled for as long as it lives.
struct Stall<'a>(&'a Shared);

impl Needs {
    pub fn of(head: &Parts, has_body: bool) -> Self {
        let fields = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
        Self { exclusive: target + fields.sum::<usize>() > LARGE_HEAD, has_body }
    }
}

impl Connection {
    /// Gives the connection, and room on it for the request that opened it. `until_settled` is dropped
    /// once the app has said how many streams it allows, or the connection has ended.
    pub async fn open(
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        scheme: Scheme,
        settings: &Settings,
        needs: Needs,
        until_settled: Option<impl Send + 'static>,
    ) -> Result<(Self, Reservation), h2::Error> {
        let shared = Arc::new(Shared { scheme, liveness: Liveness::new(settings), usage: Mutex::default() });
        let listener = shared.clone();
        let (sender, connection) = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .max_header_list_size(settings.head_size as u32)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            // These two guards close the connection, and every client's request with it. The app is
            // trusted, and its small frames are packed as they arrive.
            .data_frame_budget(usize::MAX)
            .max_local_error_reset_streams(None)
            .handshake(Paced::new(socket, move || listener.liveness.note_input()))
            .await?;
        tokio::spawn(drive(connection, shared.clone(), until_settled));
        let connection = Self { sender, shared };
        let reservation = connection.add_stream(&mut connection.shared.usage.lock(), needs);
        Ok((connection, reservation))
    }

    pub fn reserve(&mut self, needs: Needs, idle_limit: Duration) -> Option<Reservation> {
        if !self.is_usable(idle_limit) || self.shared.liveness.is_doubtful() {
            return None;
        }
        let limit = self.sender.current_max_send_streams().min(MAX_STREAMS);
        let mut usage = self.shared.usage.lock();
        let has_room = usage.streams < limit
            && (usage.streams == 0 || !(usage.exclusive || needs.exclusive))
            && !(needs.has_body && usage.stalled_uploads > 0);
        has_room.then(|| self.add_stream(&mut usage, needs))
    }

    /// Whether it may ever take another request. If not, it closes once its open streams have ended.
    pub fn is_usable(&mut self, idle_limit: Duration) -> bool {
        // This fails after a GOAWAY, and once the connection has closed.
        let is_open =
            matches!(self.sender.poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(())));
        let usage = self.shared.usage.lock();
        is_open
            && !usage.has_refused
            && usage.cancellations < MAX_CANCELLATIONS
            && (usage.streams > 0 || usage.used_at.elapsed() < idle_limit)
    }

    fn add_stream(&self, usage: &mut Usage, needs: Needs) -> Reservation {
        (usage.streams, usage.exclusive) = (usage.streams + 1, needs.exclusive);
        Reservation { sender: self.sender.clone(), slot: Arc::new(Slot(self.shared.clone())) }
    }
}

impl Reservation {
    pub async fn send(
        mut self,
        head: Box<Parts>,
        body: Outbound,
    ) -> Result<(Response<RecvStream>, Stream), Failure> {
        let shared = &self.slot.0;
        let has_body = !body.is_end_stream();
        let (response, sink) = match self.sender.send_request(request(&head, &shared.scheme), !has_body) {
            Ok(started) => started,
            Err(error) => return Err(Failure { error: error.into(), retry: Retry::Unprocessed(head) }),
        };
        shared.liveness.note_request();
        let upload = has_body.then(|| finish_or_spawn(upload(Sender::new(sink, body), self.slot.clone())));
        let stream = Stream { slot: self.slot.clone(), upload: upload.flatten(), is_answered_in_full: false };
        let error = match response.await {
            Ok(response) => {
                shared.liveness.note_response();
                return Ok((response, stream));
            }
            Err(error) => error,
        };
        // h2 gives the app's GOAWAY as the error only to streams above its last id (RFC 9113, 8.7).
        let is_refused = error.is_reset() && error.reason() == Some(Reason::REFUSED_STREAM);
        let retry = if error.is_remote() && (is_refused || error.is_go_away()) {
            shared.usage.lock().has_refused = true;
            Retry::Unprocessed(head)
        } else if head.method.is_idempotent() {
            Retry::Idempotent(head)
        } else {
            Retry::Never
        };
        Err(Failure { error: error.into(), retry })
    }
}

impl Stream {
    /// Notes that the whole response has arrived, and gives the task of an upload that is still going on.
    pub fn finish(&mut self) -> Option<AbortOnDropHandle<()>> {
        self.is_answered_in_full = true;
        self.upload.take().filter(|task| !task.is_finished())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if !self.is_answered_in_full {
            self.slot.0.usage.lock().cancellations += 1;
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut usage = self.0.usage.lock();
        (usage.streams, usage.used_at) = (usage.streams - 1, Instant::now());
    }
}

impl<'a> Stall<'a> {
    fn begin(shared: &'a Shared) -> Self {
        shared.usage.lock().stalled_uploads += 1;
        Self(shared)
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.usage.lock().stalled_uploads -= 1;
    }
}

impl Default for Usage {
    fn default() -> Self {
        let used_at = Instant::now();
        Self {
            streams: 0,
            stalled_uploads: 0,
            cancellations: 0,
            exclusive: false,
            has_refused: false,
            used_at,
        }
    }
}

/// Runs the connection until it closes or falls silent. Its errors reach the requests that are using it.
async fn drive<S: AsyncRead + AsyncWrite + Unpin>(
    mut connection: h2::client::Connection<S>,
    shared: Arc<Shared>,
    mut until_settled: Option<impl Send>,
) {
    let pings = connection.ping_pong().expect("this is the first time that it is asked for");
    let mut silence = pin!(shared.liveness.watch(pings, || shared.usage.lock().streams > 0));
    poll_fn(|cx| {
        if Pin::new(&mut connection).poll(cx).is_ready() {
            return Poll::Ready(());
        }
        if until_settled.is_some() && connection.max_concurrent_send_streams() > 0 {
            until_settled = None;
        }
        silence
            .as_mut()
            .poll(cx)
            .map(|()| tracing::warn!("an HTTP/2 app answered no ping; closing its connection"))
    })
    .await;
}

async fn upload(mut sender: Sender<Outbound>, slot: Arc<Slot>) {
    if let Err(SendError::Body(UploadEnded)) = send_all(&mut sender, &slot.0).await {
        sender.stream.send_reset(Reason::CANCEL);
    }
}

async fn send_all(sender: &mut Sender<Outbound>, shared: &Shared) -> Result<(), SendError<UploadEnded>> {
    loop {
        match sender.send_next(UPLOAD_STALL).await? {
            Sent::All => return Ok(()),
            Sent::Part if !sender.body.has_full_copy() => {}
            // The copy for another attempt is given up only when the app asks for more than it holds.
            Sent::Part | Sent::Stalled => {
                let _stall = Stall::begin(shared);
                sender.wait_for_window().await?;
            }
        }
    }
}

/// The host goes in `:authority` alone: some servers refuse a request that has both.
fn request(head: &Parts, scheme: &Scheme) -> Request<()> {
    let mut request = Request::new(());
    *request.method_mut() = head.method.clone();
    *request.version_mut() = Version::HTTP_2;
    *request.headers_mut() = head.headers.clone();
    request.headers_mut().remove(CONNECTION);
    let host = request.headers_mut().remove(HOST);
    let mut uri = head.uri.clone().into_parts();
    uri.scheme = Some(scheme.clone());
    uri.authority = host.and_then(|host| host.as_bytes().try_into().ok());
    *request.uri_mut() = Uri::from_parts(uri).expect("the gateway has checked the host and the target");
    request
}
