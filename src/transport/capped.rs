//! Reading a small request body whole.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::Body;

use super::BodyError;

/// The body of a request that the gateway answers itself, or why it was not read.
pub async fn read_capped(
    body: impl Body<Error = BodyError>,
    limit: usize,
    timeout: Duration,
) -> Result<Bytes, Unread> {
    if body.size_hint().lower() > limit as u64 {
        return Err(Unread::TooLarge);
    }
    match tokio::time::timeout(timeout, Limited::new(body, limit).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<http_body_util::LengthLimitError>() => Err(Unread::TooLarge),
        Ok(Err(error)) if error.downcast_ref().is_some_and(|error: &BodyError| !error.is_malformed()) => {
            Err(Unread::Abandoned)
        }
        _ => Err(Unread::Incomplete),
    }
}

pub enum Unread {
    TooLarge,
    /// The body was malformed, or too slow.
    Incomplete,
    /// The client went away.
    Abandoned,
}
