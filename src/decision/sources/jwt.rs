//! A JWT of a configured issuer, or an access token of the gateway's own.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::introspection;
use super::{Lookup, Source};
use crate::checklist::Checklist;
use crate::clock::{self, Millis};
use crate::config::{self, Config, TokenPlace};
use crate::decision::credentials::{Credential, PlaceId};
use crate::decision::header_places::Holds;
use crate::decision::places::Places;
use crate::decision::token_header::authorization;
use crate::jwt::{self, Claims, Verified};
use crate::rejection::{Reason, Rejection};
use crate::signing::Signer;
use crate::store::CACHED;

pub struct JwtSource {
    issuer: Issuer,
    /// Where its tokens are looked for, in order.
    places: Vec<PlaceId>,
    size_limit: usize,
    pub exchange: Option<config::Exchange>,
}

enum Issuer {
    Configured(Arc<jwt::Issuer>),
    Own(Arc<Signer>),
}

pub struct JwtIdentity<'a> {
    pub source: &'a Arc<JwtSource>,
    pub verified: Arc<Verified>,
    pub credential: Credential,
}

impl JwtSource {
    pub(super) fn of_issuer(
        issuer: &config::Issuer,
        verifier: Arc<jwt::Issuer>,
        config: &Config,
        places: &mut Places,
    ) -> Self {
        Self {
            issuer: Issuer::Configured(verifier),
            places: issuer.token_from.iter().map(|place| places.add(place.clone(), Holds::Tokens)).collect(),
            size_limit: config.limits.token_size.0,
            exchange: issuer.exchange.clone(),
        }
    }

    pub(super) fn of_signer(signer: &Arc<Signer>, config: &Config, places: &mut Places) -> Self {
        Self {
            issuer: Issuer::Own(signer.clone()),
            places: vec![places.add(TokenPlace::BEARER, Holds::Tokens)],
            size_limit: config.limits.token_size.0,
            exchange: None,
        }
    }

    pub fn verifier(&self) -> &jwt::Issuer {
        match &self.issuer {
            Issuer::Configured(verifier) => verifier,
            Issuer::Own(signer) => &signer.issuer,
        }
    }

    pub(super) fn reads(&self, place: PlaceId) -> bool {
        self.places.contains(&place)
    }

    /// An opaque token is left to the issuer that can introspect it.
    pub(super) fn find<'r>(&self, lookup: Lookup<'_, 'r>) -> Option<&'r Credential> {
        let mut found = self.places.iter().filter_map(|place| lookup.credentials.at(*place).next());
        found.find(|credential| introspection::reader_of(credential, lookup.accepted).is_none())
    }

    /// The token's `iss` chooses among all the accepted issuers that read the place where it was found. So
    /// the identity may belong to another source than `self`.
    pub(super) async fn verify<'a>(
        &self,
        credential: &Credential,
        lookup: Lookup<'a, '_>,
        checklist: &mut Checklist,
    ) -> Result<JwtIdentity<'a>, Rejection> {
        let (size, limit) = (credential.token().len(), self.size_limit);
        if size > limit {
            let detail = format!("expected up to {limit} bytes (limits.token_size), received {size}");
            return Err(checklist.refuse("size", Reason::TokenMalformed, detail));
        }
        let readers = readers_of(credential.place, lookup.accepted);
        let (source, verified) =
            jwt::verify_among(readers, credential.token(), lookup.now, checklist).await?;
        source.check_not_revoked(&verified, CACHED, lookup.now, checklist).await?;
        Ok(JwtIdentity { source, verified, credential: credential.clone() })
    }

    pub(super) async fn still_holds(&self, token: &[u8], max_age: Duration) -> Result<bool, Rejection> {
        let (now, mut checklist) = (clock::now(), Checklist::off());
        let ((), verified) =
            jwt::verify_among([((), self.verifier())].into_iter(), token, now, &mut checklist).await?;
        self.check_not_revoked(&verified, max_age, now, &mut checklist).await?;
        Ok(now < verified.expires_at())
    }

    async fn check_not_revoked(
        &self,
        token: &Verified,
        max_age: Duration,
        now: Millis,
        checklist: &mut Checklist,
    ) -> Result<(), Rejection> {
        match &self.issuer {
            Issuer::Configured(_) => Ok(()),
            Issuer::Own(signer) => signer.check_standing(token, max_age, now, checklist).await,
        }
    }
}

impl JwtIdentity<'_> {
    pub fn claims(&self) -> &Claims {
        &self.verified.claims
    }

    pub(super) fn add_token(&self, headers: &mut HeaderMap) -> Result<(), Rejection> {
        headers.insert(AUTHORIZATION, authorization(&self.credential)?);
        Ok(())
    }
}

fn readers_of(
    place: PlaceId,
    accepted: &[Source],
) -> impl Iterator<Item = (&Arc<JwtSource>, &jwt::Issuer)> + Clone + Send + Sync {
    let sources = accepted.iter().filter_map(Source::as_jwt);
    sources.filter(move |source| source.reads(place)).map(|source| (source, source.verifier()))
}
