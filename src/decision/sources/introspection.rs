//! An opaque bearer token, which only its provider can vouch for (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::{Lookup, Source};
use crate::checklist::Checklist;
use crate::clock;
use crate::config::{self, Config};
use crate::decision::credentials::{Credential, PlaceId};
use crate::decision::header_places::Holds;
use crate::decision::places::Places;
use crate::decision::token_header::authorization;
use crate::jwt::{Claims, looks_like_jwt};
use crate::names::{LINK_PREFIX, REFRESH_TOKEN_PREFIX};
use crate::provider::{Introspected, Introspector, Provider};
use crate::rejection::{Reason, Rejection};

/// How the gateway's own refresh and link tokens start.
const OWN_PREFIXES: [&str; 2] = [REFRESH_TOKEN_PREFIX, LINK_PREFIX];

pub struct IntrospectionSource {
    pub name: String,
    introspector: Introspector,
    places: Vec<PlaceId>,
    prefix: Option<String>,
    /// Tokens that start like this are known to be someone else's, and are never shown to this provider.
    foreign_prefixes: Vec<String>,
    size_limit: usize,
}

pub struct IntrospectionIdentity<'a> {
    pub source: &'a Arc<IntrospectionSource>,
    pub answer: Arc<Introspected>,
    pub credential: Credential,
}

impl IntrospectionSource {
    /// `None` for an issuer without `introspection`.
    pub(super) fn new(
        issuer: &config::Issuer,
        provider: Option<&Arc<Provider>>,
        config: &Config,
        places: &mut Places,
    ) -> Option<Self> {
        let settings = issuer.introspection.as_ref()?;
        places.issuer_prefixes.push(settings.prefix.clone().unwrap_or_default());
        let of_issuers =
            config.issuers.iter().filter_map(|other| other.introspection.as_ref()?.prefix.clone());
        let of_rules = config.sessions.iter().filter_map(|rule| rule.prefix.clone());
        let is_more_exact = |other: &String| other.len() > settings.prefix.as_ref().map_or(0, String::len);
        Some(Self {
            name: issuer.name.clone(),
            introspector: Introspector::new(provider?.clone(), &issuer.rules, settings),
            places: issuer.token_from.iter().map(|place| places.add(place.clone(), Holds::Tokens)).collect(),
            prefix: settings.prefix.clone(),
            foreign_prefixes: of_issuers
                .chain(of_rules)
                .chain(OWN_PREFIXES.map(String::from))
                .filter(is_more_exact)
                .collect(),
            size_limit: config.limits.token_size.0,
        })
    }

    pub(super) fn find<'r>(self: &Arc<Self>, lookup: Lookup<'_, 'r>) -> Option<&'r Credential> {
        let mut found = self.places.iter().filter_map(|place| lookup.credentials.at(*place).next());
        found.find(|credential| match reader_of(credential, lookup.accepted) {
            Some(reader) => Arc::ptr_eq(reader, self),
            // A token that no accepted source would look at is a bad credential, and not a missing one.
            None => !lookup
                .accepted
                .iter()
                .filter_map(Source::as_jwt)
                .any(|source| source.reads(credential.place)),
        })
    }

    pub(super) async fn verify<'a>(
        self: &'a Arc<Self>,
        credential: &Credential,
        lookup: Lookup<'a, '_>,
        checklist: &mut Checklist,
    ) -> Result<IntrospectionIdentity<'a>, Rejection> {
        let is_ours = reader_of(credential, lookup.accepted).is_some();
        let token = str::from_utf8(credential.token()).unwrap_or_default();
        let is_plain =
            (1..=self.size_limit).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic());
        checklist.check("form", is_ours && is_plain, Reason::TokenMalformed, || {
            format!(
                "expected an opaque token for `{}` alone, of up to {} printable bytes; received {} bytes",
                self.name,
                self.size_limit,
                credential.token().len()
            )
        })?;
        let answer = self.introspector.check(token, lookup.now, checklist).await?;
        Ok(IntrospectionIdentity { source: self, answer, credential: credential.clone() })
    }

    /// Uses the issuer's own `cache_ttl` in place of `max_age`, so that open streams do not multiply the
    /// calls to the provider.
    pub(super) async fn still_holds(&self, token: &[u8], _max_age: Duration) -> Result<bool, Rejection> {
        let answer = self
            .introspector
            .check(&String::from_utf8_lossy(token), clock::now(), &mut Checklist::off())
            .await?;
        Ok(clock::now() < answer.expires_at())
    }

    fn could_know(&self, credential: &Credential) -> bool {
        let starts_with = |prefix: &String| credential.token().starts_with(prefix.as_bytes());
        let has_its_form =
            self.prefix.as_ref().map_or_else(|| !looks_like_jwt(credential.token()), starts_with);
        self.places.contains(&credential.place)
            && has_its_form
            && !self.foreign_prefixes.iter().any(starts_with)
    }
}

impl IntrospectionIdentity<'_> {
    pub fn claims(&self) -> &Claims {
        &self.answer.claims
    }

    pub(super) fn add_token(&self, headers: &mut HeaderMap) -> Result<(), Rejection> {
        headers.insert(AUTHORIZATION, authorization(&self.credential)?);
        Ok(())
    }
}

/// The one accepted issuer that may be asked about this token. If two could be, neither is: asking the wrong one
/// would hand it another provider's token.
pub fn reader_of<'a>(
    credential: &Credential,
    accepted: &'a [Source],
) -> Option<&'a Arc<IntrospectionSource>> {
    let mut readers =
        accepted.iter().filter_map(Source::as_introspection).filter(|source| source.could_know(credential));
    readers.next().filter(|_| readers.next().is_none())
}
