//! Bodies as they pass: trailers are filtered, and the log gets its copy. Nothing is held back.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONTENT_LENGTH;
use http::{HeaderValue, Response};
use hyper::body::{Body, Frame, SizeHint};

use crate::decision::ReservedHeaders;
use crate::names::X_REQUEST_ID;
use crate::proxy::Inbound;
use crate::telemetry::{BodyCapture, Report};
use crate::transport::{BodyError, ClientBody};

type Polled = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

pub struct RequestBody {
    body: ClientBody,
    reserved: Arc<ReservedHeaders>,
    pub(super) capture: Option<BodyCapture>,
}

pub enum Content {
    Own(Bytes),
    App {
        body: Inbound,
        reserved: Arc<ReservedHeaders>,
        /// Ends the body early when it completes.
        cut: Option<BoxFuture<'static, ()>>,
    },
}

/// The body of a response to a client. It holds the request's report, so the metrics and the log line are
/// written when it is dropped.
pub struct ResponseBody {
    content: Content,
    report: Report,
}

impl RequestBody {
    /// `None` for a request with no body.
    pub fn new(body: ClientBody, reserved: &Arc<ReservedHeaders>) -> Option<Box<Self>> {
        (!body.is_end_stream()).then(|| Box::new(Self { body, reserved: reserved.clone(), capture: None }))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut polled = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Ok(frame)) = &mut polled {
            if let Some(trailers) = frame.trailers_mut() {
                self.reserved.strip_request_trailers(trailers);
            } else if let Some((capture, data)) = self.capture.as_ref().zip(frame.data_ref()) {
                capture.copy(data);
            }
        }
        Poll::Ready(polled)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl ResponseBody {
    /// `head_only` is set for an answer to `HEAD`.
    pub fn finish(mut response: Response<Content>, mut report: Report, head_only: bool) -> Response<Self> {
        if let (true, Content::Own(bytes)) = (head_only, response.body_mut()) {
            let length = std::mem::take(bytes).len();
            response.headers_mut().insert(CONTENT_LENGTH, HeaderValue::from(length));
        }
        response.headers_mut().insert(X_REQUEST_ID, report.id().clone());
        report.answered(response.status(), response.headers());
        response.map(|content| Self { content, report })
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Self { content, report } = self.get_mut();
        let polled = match content {
            Content::Own(bytes) => Some(std::mem::take(bytes))
                .filter(|bytes| !bytes.is_empty())
                .map(|bytes| Ok(Frame::data(bytes))),
            Content::App { body, reserved, cut } => {
                if cut.as_mut().is_some_and(|cut| cut.as_mut().poll(cx).is_ready()) {
                    *content = Content::Own(Bytes::new());
                    return Poll::Ready(None);
                }
                let mut polled = ready!(body.poll_frame(cx));
                if let Some(trailers) = polled.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut())
                {
                    trailers
                        .iter()
                        .filter(|(name, _)| reserved.is_in_response(name))
                        .for_each(|(_, value)| report.hide(value.as_bytes()));
                    reserved.strip_response(trailers);
                }
                polled
            }
        };
        match &polled {
            Some(Ok(frame)) => frame.data_ref().into_iter().for_each(|data| report.sent(data)),
            Some(Err(error)) => report.broke(error),
            None => {}
        }
        Poll::Ready(polled)
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Own(bytes) => bytes.is_empty(),
            Content::App { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::App { body, .. } => body.size_hint(),
        }
    }
}
