//! HTTP forwarding alone: connections to the app, hop-by-hop headers and upgrades. Knows no token.

mod body;
mod connect;
pub mod hop;
mod pool;
pub mod websocket;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use hyper::body::Body;

pub use body::{Inbound, Outbound};
pub use connect::Settings;

use crate::config::{Endpoint, Transport};
use crate::rejection::{Reason, Rejection, with_causes};
use connect::Connector;
use pool::{Pool, Sender};

/// One app, and the open connections to it.
pub struct Upstream {
    connector: Connector,
    pool: Arc<Pool>,
}

struct Failure {
    error: hyper::Error,
    /// The request, if none of it was sent.
    unsent: Option<Box<Request<Outbound>>>,
}

impl Upstream {
    pub fn new(endpoint: Endpoint, settings: Settings) -> Self {
        Self { pool: Pool::new(settings.idle), connector: Connector::new(endpoint, settings) }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.connector.endpoint
    }

    pub fn settings(&self) -> &Settings {
        &self.connector.settings
    }

    /// Sends a request that has a `Host` and no hop-by-hop headers of the client's. It is boxed because
    /// each step would otherwise keep a copy in the future, which is moved once for every request.
    pub async fn send(&self, request: Box<Request<Outbound>>) -> Result<Response<Inbound>, Rejection> {
        let progress = request.body().progress();
        let mut exchange = pin!(self.exchange(request));
        let limit = self.settings().response;
        let mut wait = limit;
        loop {
            if let Ok(outcome) = tokio::time::timeout(wait, &mut exchange).await {
                return outcome;
            }
            // An upload that is still moving is not a slow app, and one that the client stalls is not either.
            let progress = progress.as_ref().map(|progress| *progress.lock());
            wait =
                progress.map_or(Duration::ZERO, |progress| limit.saturating_sub(progress.moved_at.elapsed()));
            if wait.is_zero() {
                let reason = if progress.is_some_and(|progress| progress.awaits_client) {
                    Reason::RequestTimeout
                } else {
                    Reason::UpstreamTimeout
                };
                return Err(
                    reason.because(format!("{}: no progress and no response for {limit:?}", self.endpoint()))
                );
            }
        }
    }

    async fn exchange(&self, mut request: Box<Request<Outbound>>) -> Result<Response<Inbound>, Rejection> {
        let needs_http1 = request.headers().contains_key(UPGRADE);
        if let Some(sender) = self.pool.take(needs_http1) {
            // The app may have closed this connection a moment ago. A second try is safe only if it
            // saw nothing, or if seeing the request twice does no harm.
            let spare = (request.method().is_idempotent() && request.body().is_end_stream())
                .then(|| copy_head(&request));
            request = match self.send_on(sender, request).await {
                Ok(response) => return Ok(response),
                Err(Failure { error, unsent }) => {
                    unsent.or(spare.filter(|_| !error.is_parse())).ok_or_else(|| self.failed(&error))?
                }
            };
        }
        // Boxed so that requests on a pooled connection do not carry this state.
        Box::pin(async {
            let sender = self.connector.connect(needs_http1).await.map_err(|error| self.failed(&*error))?;
            self.pool.share(&sender);
            self.send_on(sender, request).await.map_err(|failure| self.failed(&failure.error))
        })
        .await
    }

    async fn send_on(
        &self,
        mut sender: Sender,
        mut request: Box<Request<Outbound>>,
    ) -> Result<Response<Inbound>, Failure> {
        let sent = match &mut sender {
            Sender::Http1 { sender, .. } => {
                for_http1(&mut request);
                sender.try_send_request(*request).await
            }
            Sender::Http2(sender, _) => {
                self.for_http2(&mut request);
                sender.try_send_request(*request).await
            }
        };
        match sent {
            Ok(response) => Ok(response.map(|body| Inbound::new(body, self.pool.lease(sender)))),
            Err(mut error) => {
                Err(Failure { unsent: error.take_message().map(Box::new), error: error.into_error() })
            }
        }
    }

    /// The host goes in `:authority` alone: some servers refuse a request that has both.
    fn for_http2(&self, request: &mut Request<Outbound>) {
        let Some(host) = request.headers_mut().remove(HOST) else { return };
        let https = matches!(self.endpoint(), Endpoint::Tcp { transport: Transport::Https, .. });
        let uri = Uri::builder()
            .scheme(if https { Scheme::HTTPS } else { Scheme::HTTP })
            .authority(host.as_bytes());
        if let Ok(uri) = uri.path_and_query(target(request.uri())).build() {
            *request.uri_mut() = uri;
        }
        *request.version_mut() = Version::HTTP_2;
        request.headers_mut().remove(http::header::CONNECTION);
    }

    fn failed(&self, error: &(dyn std::error::Error + 'static)) -> Rejection {
        // hyper calls an error in the body that it was given a user's error.
        let clients_fault = error.downcast_ref::<hyper::Error>().is_some_and(hyper::Error::is_user);
        let reason = if clients_fault { Reason::BadRequest } else { Reason::UpstreamUnavailable };
        reason.because(format!("{}: {}", self.endpoint(), with_causes(error)))
    }
}

fn for_http1(request: &mut Request<Outbound>) {
    if let Some(authority) = request.uri().authority().cloned() {
        if let Ok(host) = HeaderValue::try_from(authority.as_str()) {
            request.headers_mut().entry(HOST).or_insert(host);
        }
        *request.uri_mut() = target(request.uri()).into();
    }
    *request.version_mut() = Version::HTTP_11;
    // Left to itself, hyper would drop the body of a GET whose length is unknown.
    if !request.body().is_end_stream() && !request.headers().contains_key(CONTENT_LENGTH) {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

fn target(uri: &Uri) -> PathAndQuery {
    uri.path_and_query().cloned().unwrap_or_else(|| PathAndQuery::from_static("/"))
}

fn copy_head(request: &Request<Outbound>) -> Box<Request<Outbound>> {
    let mut copy = Box::new(Request::new(Outbound::empty()));
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    copy
}
