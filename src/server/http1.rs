//! Serving a client's HTTP/1.1 connection.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio_util::sync::CancellationToken;

use super::activity::{InFlight, supervise};
use super::service::{Service, Shared};
use super::stream::Stream;
use crate::rejection::with_causes;
use crate::telemetry::metrics::count_rejection;
use crate::transport::{ClientBody, ReceivedBody};

const READ_BUFFER: usize = 128 << 10;

/// A response's body, which keeps its request in flight.
struct Tracked<B> {
    body: B,
    _in_flight: InFlight,
}

pub fn serve<S: Service>(
    stream: Stream,
    shared: Arc<Shared<S>>,
    preserve_header_case: bool,
    closing: &CancellationToken,
) -> impl Future<Output = Result<(), String>> {
    let (activity, head_size) = (shared.activity.clone(), shared.limits.header_size.0);
    let mut builder = Builder::new();
    // hyper's own header timeout would also end idle connections, and costs a timer per request.
    builder
        .header_read_timeout(None)
        .max_header_size(head_size)
        .max_buf_size(READ_BUFFER.max(2 * head_size))
        .preserve_header_case(preserve_header_case)
        .title_case_headers(preserve_header_case);
    // Unset, hyper allows 100 and needs no allocation for them.
    if let Some(count) = shared.limits.header_count {
        builder.max_headers(count);
    }
    let service = service_fn(move |request: Request<Incoming>| {
        let is_http10 = request.version() == Version::HTTP_10;
        let (request, upload) = ClientBody::wrap(request.map(ReceivedBody::Http1), shared.timeouts.header.0);
        let (shared, in_flight) = (shared.clone(), shared.activity.begin_request(upload.clone()));
        async move {
            let mut response = shared.service.answer(&shared.peer, request).await;
            let status = response.status();
            let stays_open = !shared.activity.is_closing()
                && upload.is_none_or(|upload| upload.promise_keep_alive(status));
            if !stays_open && status != StatusCode::SWITCHING_PROTOCOLS {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            // HTTP/1.0 has no chunks, so a body of unknown length ends with the connection. Unless the response
            // has that version too, hyper tells such a client `keep-alive`, even in place of `close`.
            if is_http10 && !(stays_open && has_length(&response)) {
                *response.version_mut() = Version::HTTP_10;
            }
            Ok::<_, Infallible>(response.map(|body| Tracked { body, _in_flight: in_flight }))
        }
    });
    let mut connection = Box::pin(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    async move {
        let outcome = supervise(
            &mut connection,
            |connection, cx| connection.as_mut().poll(cx),
            |connection| connection.as_mut().graceful_shutdown(),
            &activity,
            closing,
        );
        outcome.await.unwrap_or(Ok(())).map_err(|error| {
            if error.is_parse() {
                count_rejection(if error.is_parse_too_large() { "header_too_large" } else { "bad_request" });
            }
            with_causes(&error)
        })
    }
}

fn has_length(response: &Response<impl Body>) -> bool {
    response.body().size_hint().exact().is_some() || response.headers().contains_key(CONTENT_LENGTH)
}

impl<B: Body + Unpin> Body for Tracked<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
