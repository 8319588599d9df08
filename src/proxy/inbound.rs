//! The body of an app's response, which holds its connection until it is dropped.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::runtime::Handle;

use super::pool::Pool;
use super::upload::{Upload, until_over};
use super::{http1, http2};
use crate::transport::{BodyError, ReceivedBody};

pub struct Inbound {
    body: ReceivedBody,
    has_ended: bool,
    lease: Option<Lease>,
    /// The request's body, which may outlast the response, and how long the app may leave it unread.
    upload: Option<(Weak<Upload>, Duration)>,
}

pub(super) enum Lease {
    Http1(http1::Connection, Arc<Pool>),
    Http2(http2::Stream),
}

impl Inbound {
    pub(super) fn new(body: ReceivedBody, lease: Lease, upload: Option<(Weak<Upload>, Duration)>) -> Self {
        Self { body, has_ended: false, lease: Some(lease), upload }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let polled = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.has_ended = polled.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(polled)
    }

    pub fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    pub fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }

    /// Completes when the app has stopped reading an upload that outlasted this response.
    fn upload_stalls(&mut self) -> impl Future<Output = ()> + use<> {
        let unfinished = self.upload.take().filter(|(upload, _)| upload.strong_count() > 0);
        async move {
            match unfinished {
                Some((upload, limit)) => until_over(upload, limit).await,
                None => std::future::pending().await,
            }
        }
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        match self.lease.take() {
            Some(Lease::Http1(connection, pool)) if connection.is_idle() => pool.put_back(connection),
            // The connection's task has not yet seen the end of the exchange. Once it has, the connection
            // goes back to the pool, or closes if the exchange was cut short.
            Some(Lease::Http1(mut connection, pool)) if !connection.is_closed() => {
                let stall = self.upload_stalls();
                spawn(async move {
                    tokio::select! {
                        is_idle = connection.becomes_idle() => if is_idle { pool.put_back(connection) },
                        () = stall => connection.close(),
                    }
                });
            }
            Some(Lease::Http2(mut stream)) => {
                let is_whole = self.has_ended || self.is_end_stream() || self.size_hint().exact() == Some(0);
                if let Some(upload) = is_whole.then(|| stream.finish()).flatten() {
                    let stall = self.upload_stalls();
                    spawn(async move {
                        tokio::select! {
                            _ = upload => {}
                            () = stall => {}
                        }
                    });
                }
            }
            Some(Lease::Http1(..)) | None => {}
        }
    }
}

/// Spawns `work` if there is a runtime. While the process exits there is none, and nothing needs tidying.
fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(work);
    }
}
