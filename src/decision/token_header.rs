//! Tokens as the values of headers.

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::credentials::Credential;
use crate::rejection::{Reason, Rejection};

/// A token as the header `name` carries it: in `Authorization`, after its scheme.
pub fn token_value(name: &HeaderName, token: Bytes) -> Result<HeaderValue, Rejection> {
    if name == AUTHORIZATION { with_scheme(&token) } else { header_value(token) }.map(sensitive)
}

/// A client's token as `Authorization: Bearer`, wherever and however the client sent it.
pub fn authorization(credential: &Credential) -> Result<HeaderValue, Rejection> {
    credential.as_authorization().cloned().map_or_else(|| with_scheme(credential.token()), Ok).map(sensitive)
}

fn with_scheme(token: &[u8]) -> Result<HeaderValue, Rejection> {
    header_value([b"Bearer ", token].concat().into())
}

fn header_value(token: Bytes) -> Result<HeaderValue, Rejection> {
    HeaderValue::from_maybe_shared(token)
        .map_err(|_| Reason::Internal.because("a token that came in a header does not fit one"))
}

/// Keeps the value out of HTTP/2's compression table, which all callers share on the way to the app.
pub fn sensitive(mut value: HeaderValue) -> HeaderValue {
    value.set_sensitive(true);
    value
}
