//! Bodies as they pass: trailers are filtered, and the log gets its copy. Nothing is held back.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderValue, Response, Version};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::owned::Owned;
use super::refuse::Manner;
use super::report::{Report, Tap};
use crate::names::X_REQUEST_ID;
use crate::proxy::Inbound;

type Polled = Poll<Option<Result<Frame<Bytes>, hyper::Error>>>;

/// How long an HTTP/2 upload that nobody wants is still read.
const LINGER: Duration = Duration::from_secs(2);

pub struct RequestBody {
    /// `None` once it has ended.
    body: Option<Incoming>,
    owned: Arc<Owned>,
    pub(super) tap: Option<Tap>,
    is_http2: bool,
    _in_flight: Option<InFlight>,
}

/// A request extension: something that the server wants kept for as long as the request's body is.
#[derive(Clone)]
pub struct InFlight(pub Arc<dyn Send + Sync>);

pub enum Content {
    Own(Bytes),
    App {
        body: Inbound,
        owned: Arc<Owned>,
        /// Ends the body early when it completes.
        cut: Option<BoxFuture<'static, ()>>,
    },
}

/// Holds the request's report, which is made when this is dropped.
pub struct ResponseBody {
    content: Content,
    report: Report,
}

impl RequestBody {
    /// `None` for a request with no body.
    pub fn new(head: &mut Parts, body: Incoming, owned: &Arc<Owned>) -> Option<Box<Self>> {
        (!body.is_end_stream()).then(|| {
            let (is_http2, in_flight) = (head.version == Version::HTTP_2, head.extensions.remove());
            Box::new(Self {
                body: Some(body),
                owned: owned.clone(),
                tap: None,
                is_http2,
                _in_flight: in_flight,
            })
        })
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let mut polled = ready!(Pin::new(body).poll_frame(cx));
        if let Some(Ok(frame)) = &mut polled {
            if let Some(trailers) = frame.trailers_mut() {
                self.owned.strip_request_trailers(trailers);
            } else if let Some((tap, data)) = self.tap.as_ref().zip(frame.data_ref()) {
                tap.copy(data);
            }
        } else {
            self.body = None;
        }
        Poll::Ready(polled)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or_else(|| SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for RequestBody {
    /// Dropping an unread body resets its stream, and curl then throws away the refusal that came first.
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take().filter(|body| self.is_http2 && !body.is_end_stream())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                tokio::time::timeout(LINGER, async { while let Some(Ok(_)) = body.frame().await {} }).await
            });
        }
    }
}

impl ResponseBody {
    pub(super) fn finish(
        mut response: Response<Content>,
        mut report: Report,
        manner: &Manner,
    ) -> Response<Self> {
        if let (true, Content::Own(bytes)) = (manner.head_only, response.body_mut()) {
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
    type Error = hyper::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Self { content, report } = self.get_mut();
        let polled = match content {
            Content::Own(bytes) => Some(std::mem::take(bytes))
                .filter(|bytes| !bytes.is_empty())
                .map(|bytes| Ok(Frame::data(bytes))),
            Content::App { body, owned, cut } => {
                if cut.as_mut().is_some_and(|cut| cut.as_mut().poll(cx).is_ready()) {
                    *content = Content::Own(Bytes::new());
                    return Poll::Ready(None);
                }
                let mut polled = ready!(body.poll_frame(cx));
                if let Some(trailers) = polled.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut())
                {
                    trailers
                        .iter()
                        .filter(|(name, _)| owned.is_in_response(name))
                        .for_each(|(_, value)| report.hide(value.as_bytes()));
                    owned.strip_response(trailers);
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
            Content::App { body, .. } => body.body().is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::App { body, .. } => body.body().size_hint(),
        }
    }
}
