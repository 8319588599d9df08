//! What the app gets in place of the caller's credentials.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::identify::Caller;
use crate::clock::Millis;
use crate::config::Forward;
use crate::names::REFTOKEN_ERROR;
use crate::rejection::Rejection;
use crate::signing::Signer;

pub struct AppHeaders {
    /// Each header with the claim that fills it.
    pub claim_headers: Vec<(HeaderName, String)>,
    pub signer: Option<Arc<Signer>>,
}

impl AppHeaders {
    /// Adds the real tokens and the claim headers. The identity's token is added last, so it wins if another
    /// session's token goes in the same header.
    pub async fn add(
        &self,
        headers: &mut HeaderMap,
        caller: &Caller<'_>,
        forward: Forward,
        now: Millis,
    ) -> Result<(), Rejection> {
        for other in &caller.others {
            other.add_token(headers)?;
        }
        if let Some(error) = &caller.error {
            headers.insert(REFTOKEN_ERROR, HeaderValue::from_static(error.reason.code()));
        }
        let Some(identity) = &caller.identity else { return Ok(()) };
        let signer = self.signer.as_ref().filter(|_| forward == Forward::Signed);
        if let Some((signer, claims)) = signer.zip(identity.claims()) {
            headers.insert(AUTHORIZATION, signer.forwarded(identity.bearer(claims), now).await?);
        } else {
            identity.add_token(headers)?;
        }
        for (name, value) in identity.claims().map_or(&[][..], |claims| claims.headers(&self.claim_headers)) {
            headers.insert(name, value.clone());
        }
        Ok(())
    }
}
