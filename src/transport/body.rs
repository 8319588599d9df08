//! A body that a peer is sending to us, in either version of HTTP.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::http2::Receiver;

pub enum ReceivedBody {
    Empty,
    Http1(Incoming),
    Http2(Receiver),
}

/// Why a body did not arrive whole.
#[derive(Debug)]
pub enum BodyError {
    Http1(hyper::Error),
    Http2(h2::Error),
}

impl Body for ReceivedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.get_mut() {
            Self::Empty => Poll::Ready(None),
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(BodyError::Http1),
            Self::Http2(body) => body.poll_frame(cx).map_err(BodyError::Http2),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Http1(body) => body.size_hint(),
            Self::Http2(body) => body.remaining().map_or_else(SizeHint::default, SizeHint::with_exact),
        }
    }
}

impl BodyError {
    /// Whether the peer broke the rules of framing. Otherwise it cancelled the message or went away.
    pub fn is_malformed(&self) -> bool {
        match self {
            Self::Http1(error) => {
                let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
                cause.is_some_and(|cause| {
                    matches!(cause.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData)
                })
            }
            Self::Http2(error) => error.is_library(),
        }
    }
}

impl fmt::Display for BodyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http1(error) => error.fmt(f),
            Self::Http2(error) => error.fmt(f),
        }
    }
}

impl Error for BodyError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Http1(error) => Some(error),
            Self::Http2(error) => Some(error),
        }
    }
}
