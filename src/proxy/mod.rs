//! HTTP forwarding alone: connections to the app, retries, hop-by-hop headers and upgrades. Knows no token.

mod attempt;
mod connect;
pub mod framing;
pub mod hop;
mod http1;
mod http2;
mod inbound;
mod liveness;
mod pool;
mod settings;
mod upload;
mod upstreams;
pub mod websocket;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{Method, Response, StatusCode};

pub use inbound::Inbound;
pub use settings::Settings;
pub use upload::Upload;
pub use upstreams::Upstreams;

use crate::config::Endpoint;
use crate::rejection::{Reason, Rejection, with_causes};
use crate::transport::ReceivedBody;
use crate::transport::http2::Receiver;
use attempt::{Failure, Retry};
use connect::Connector;
use inbound::Lease;
use pool::{Checkout, Pool};
use upload::Outbound;

/// The most times that a request is sent to an app that says it did not process it.
const MAX_ATTEMPTS: usize = 5;
/// From this attempt on, a request gets a new connection, on which no other can be ahead of it.
const ATTEMPT_ALONE: usize = 3;

/// How long a request may make no progress before its response has begun.
#[derive(Clone, Copy)]
pub struct ResponseTimeouts {
    pub app: Duration,
    /// For a client that owes the next part of its body.
    pub client: Duration,
}

/// One app, and the open connections to it.
pub struct Upstream {
    pool: Arc<Pool>,
}

impl Upstream {
    pub fn new(endpoint: Endpoint, settings: Settings) -> Self {
        Self { pool: Pool::new(Connector::new(endpoint, &settings), settings) }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.pool.connector.endpoint
    }

    pub fn settings(&self) -> &Settings {
        &self.pool.settings
    }

    pub fn offers_http2(&self) -> bool {
        self.pool.connector.offers_http2()
    }

    /// Sends a request, and waits for the response's head. The wait counts from the upload's last progress.
    ///
    /// `head` has a `Host`, a target in origin form, and no hop-by-hop header of the client's. It is boxed
    /// because each step would otherwise keep a copy in the future, which is moved once for every request.
    pub async fn send(
        &self,
        head: Box<Parts>,
        upload: Option<Arc<Upload>>,
        timeouts: ResponseTimeouts,
    ) -> Result<Response<Inbound>, Rejection> {
        let upload = upload.as_ref();
        let mut exchange = pin!(self.exchange(head, upload, timeouts.app));
        let mut wait = if upload.is_some() { timeouts.client } else { timeouts.app };
        loop {
            if let Ok(outcome) = tokio::time::timeout(wait, &mut exchange).await {
                return outcome;
            }
            let (limit, reason) = match upload {
                Some(upload) if upload.awaits_client() => (timeouts.client, Reason::RequestTimeout),
                _ => (timeouts.app, Reason::UpstreamTimeout),
            };
            let left = upload.map_or(Duration::ZERO, |upload| limit.saturating_sub(upload.still_for()));
            if left.is_zero() {
                let app = self.endpoint();
                return Err(reason.because(format!("{app}: no progress and no response for {limit:?}")));
            }
            wait = left.min(timeouts.client);
        }
    }

    /// Sends the request again for as long as that is safe and could help.
    async fn exchange(
        &self,
        mut head: Box<Parts>,
        upload: Option<&Arc<Upload>>,
        limit: Duration,
    ) -> Result<Response<Inbound>, Rejection> {
        let (mut attempt, has_body) = (1, upload.is_some());
        loop {
            let may_share = attempt < ATTEMPT_ALONE;
            let pooled = may_share.then(|| self.pool.take(&head, has_body)).flatten();
            let was_pooled = pooled.is_some();
            let checkout = match pooled {
                Some(checkout) => checkout,
                // Boxed so that requests on a pooled connection do not carry this state.
                None => Box::pin(self.pool.open(&head, has_body, may_share))
                    .await
                    .map_err(|error| self.unavailable(&*error))?,
            };
            let Failure { error, retry } = match self.send_on(checkout, head, upload, limit).await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            let again = match retry {
                Retry::Unprocessed(head) if attempt < MAX_ATTEMPTS => Some((head, attempt + 1)),
                // The app may have closed the connection a moment ago, and its other ones too.
                Retry::Idempotent(head) if was_pooled => Some((head, ATTEMPT_ALONE)),
                Retry::Unprocessed(_) | Retry::Idempotent(_) | Retry::Never => None,
            };
            (head, attempt) =
                again.filter(|_| upload.is_none_or(|upload| upload.rewind())).ok_or_else(|| {
                    upload
                        .and_then(|upload| upload.client_fault())
                        .unwrap_or_else(|| self.unavailable(&*error))
                })?;
        }
    }

    async fn send_on(
        &self,
        checkout: Checkout,
        head: Box<Parts>,
        upload: Option<&Arc<Upload>>,
        limit: Duration,
    ) -> Result<Response<Inbound>, Failure> {
        let (response, lease) = match checkout {
            Checkout::Http1(mut connection) => {
                let body = Outbound::new(upload, head.method.is_idempotent());
                let response = connection.send(head, body).await?;
                (response.map(ReceivedBody::Http1), Lease::Http1(connection, self.pool.clone()))
            }
            Checkout::Http2(reservation) => {
                let is_head = head.method == Method::HEAD;
                let (response, stream) =
                    Box::pin(reservation.send(head, Outbound::new(upload, true))).await?;
                let (head, body) = response.into_parts();
                let is_bodiless = is_head
                    || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
                    || body.is_end_stream();
                let body = match is_bodiless {
                    true => ReceivedBody::Empty,
                    false => ReceivedBody::Http2(Receiver::new(body, &head.headers)),
                };
                (Response::from_parts(head, body), Lease::Http2(stream))
            }
        };
        let upload =
            upload.inspect(|upload| upload.drop_copy()).map(|upload| (Arc::downgrade(upload), limit));
        Ok(response.map(|body| Inbound::new(body, lease, upload)))
    }

    fn unavailable(&self, error: &dyn std::error::Error) -> Rejection {
        Reason::UpstreamUnavailable.because(format!("{}: {}", self.endpoint(), with_causes(error)))
    }
}
