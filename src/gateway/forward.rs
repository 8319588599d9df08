//! What the app gets in place of the caller's credential.

use std::sync::Arc;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::Gateway;
use super::body::RequestBody;
use super::identify::{Caller, Held, Identity};
use super::report::Report;
use crate::clock::Millis;
use crate::config::{Accepted, Forward, Route};
use crate::jwt::Claims;
use crate::names::REFTOKEN_ERROR;
use crate::proxy::Upload;
use crate::rejection::{Reason, Rejection};
use crate::signing::Bearer;

impl Gateway {
    /// Adds the real tokens and the claim headers. The identity's go last, and so win a shared header.
    pub(super) async fn translate(
        &self,
        route: &Route,
        headers: &mut HeaderMap,
        caller: &Caller,
        claims: Option<&Claims>,
        now: Millis,
    ) -> Result<(), Rejection> {
        for held in &caller.others {
            self.add_real_token(headers, held)?;
        }
        if let Some(error) = &caller.error {
            headers.insert(REFTOKEN_ERROR, HeaderValue::from_static(error.reason.code()));
        }
        let signer = self.signer.as_ref().filter(|_| route.forward == Forward::Signed);
        match (&caller.identity, signer.zip(claims)) {
            (None, _) => {}
            (Some(identity), Some((signer, claims))) => {
                headers.insert(AUTHORIZATION, signer.forwarded(self.bearer(identity, claims), now).await?);
            }
            (Some(Identity::Session(held)), None) => self.add_real_token(headers, held)?,
            (Some(Identity::Token { credential, .. }), None) => {
                let value = credential
                    .as_authorization()
                    .cloned()
                    .map_or_else(|| with_scheme(credential.token()), Ok)?;
                headers.insert(AUTHORIZATION, sensitive(value));
            }
        }
        for (name, value) in claims.map_or(&[][..], |claims| claims.headers(&self.config.claim_headers)) {
            headers.insert(name, value.clone());
        }
        Ok(())
    }

    fn add_real_token(&self, headers: &mut HeaderMap, held: &Held) -> Result<(), Rejection> {
        let (name, token) = (&self.sessions[held.rule].rule.real_header, &held.session.record.payload);
        headers.insert(name, token_value(name, token.clone())?);
        Ok(())
    }

    fn bearer<'a>(&'a self, identity: &'a Identity, claims: &'a Claims) -> Bearer<'a> {
        match identity {
            Identity::Session(Held { rule, session, .. }) => Bearer {
                id: session.id,
                source: self.name_of(Accepted::Session(*rule)),
                subject: session.record.subject.as_deref(),
                claims,
            },
            Identity::Token { issuer, verified, .. } => {
                let id = verified.id();
                Bearer { id, source: self.name_of(Accepted::Issuer(*issuer)), subject: None, claims }
            }
        }
    }
}

/// The request's body as the proxy takes it, with a tap on it if the log wants one.
pub fn upload(mut body: Box<RequestBody>, head: &Parts, report: &mut Report) -> Arc<Upload> {
    body.tap = report.tap_request(&head.headers);
    Upload::new(Box::into_pin(body))
}

/// A token as the header `name` carries it: in `Authorization`, after its scheme.
pub fn token_value(name: &HeaderName, token: Bytes) -> Result<HeaderValue, Rejection> {
    if name == AUTHORIZATION { with_scheme(&token) } else { header_value(token) }.map(sensitive)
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
