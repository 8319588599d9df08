//! Verifying JWTs: their form, their issuer's keys, their claims, and a cache of those that passed.

mod claims;
mod fetch;
mod key_set;
mod object;
mod token;
mod validity;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use claims::Claims;
pub use fetch::{jwks_uri, keep_fetched};
pub use key_set::KeySet;
pub use token::{Token, looks_like_jwt, sign};

use crate::cache::{Cache, Cached, weight_of_token};
use crate::clock::Millis;
use crate::config::TokenRules;
use crate::crypto::Algorithm;
use crate::rejection::{Reason, Rejection};
use crate::store::Id;
use crate::telemetry::metrics::CacheMetrics;
use crate::trace::Trace;
use validity::Validity;

const CACHE_LIFETIME: Duration = Duration::from_secs(3600);

/// One issuer under one configuration. The cache goes with it, so no verdict outlives its settings.
pub struct Issuer {
    pub name: String,
    pub keys: Arc<KeySet>,
    rules: TokenRules,
    cache: Option<Cache<Verified>>,
    metrics: CacheMetrics,
}

pub struct Verified {
    pub claims: Claims,
    /// The token itself is the cache's key: it is quicker to compare than to hash with SHA-256.
    text: Box<[u8]>,
    id: OnceLock<Id>,
    /// The header's `typ` is that of an RFC 9068 access token.
    pub is_access_token: bool,
    validity: Validity,
    /// The version of the key set that vouched for it.
    keys_version: u64,
}

impl Issuer {
    pub fn new(name: &str, rules: TokenRules, keys: Arc<KeySet>) -> Self {
        let cache = (rules.cache_size > 0).then(|| Cache::new(rules.cache_size, CACHE_LIFETIME));
        Self { name: name.to_owned(), keys, rules, cache, metrics: CacheMetrics::new("jwt") }
    }

    /// The `iss` values of its tokens. Empty: any.
    pub fn names(&self) -> &[String] {
        &self.rules.issuers
    }

    /// The earlier verdict on this token, while it is unexpired and its keys are unchanged.
    fn cached(&self, text: &[u8], now: Millis) -> Option<Arc<Verified>> {
        let verified = self.cache.as_ref()?.get(text)?;
        let holds = now < verified.validity.expires_at
            && self.keys.version(now) == Some(verified.keys_version)
            && verified.validity.check(&self.rules, now, &mut Trace::off()).is_ok();
        holds.then_some(verified).inspect(|_| self.metrics.hits.increment(1))
    }

    /// Checks a token whose `iss` chose this issuer.
    async fn verify(
        &self,
        token: &Token<'_>,
        claims: Claims,
        now: Millis,
        trace: &mut Trace,
    ) -> Result<Arc<Verified>, Rejection> {
        let cache = self.cache.as_ref().inspect(|_| self.metrics.misses.increment(1));
        let allowed =
            Algorithm::parse(&token.algorithm).filter(|algorithm| self.rules.algorithms.contains(algorithm));
        let describe =
            || format!("expected one of {:?}, received {:?}", self.rules.algorithms, token.algorithm);
        let algorithm =
            allowed.ok_or_else(|| trace.refuse("algorithm", Reason::AlgorithmRefused, describe()))?;
        trace.note("algorithm", true, describe);

        let keys_version = self
            .keys
            .verify(token, algorithm, now)
            .await
            .map_err(|refusal| trace.refuse("signature", refusal.reason, refusal.detail))?;
        trace.note("signature", true, || {
            format!(
                "verified with a key of `{}`, kid {:?}",
                self.name,
                token.kid.as_deref().unwrap_or_default()
            )
        });

        let validity =
            Validity::read(&claims).map_err(|why| trace.refuse("times", Reason::TokenMalformed, why))?;
        validity.check(&self.rules, now, trace)?;
        if let Some(audiences) = &self.rules.audiences {
            let received = claims.get(&self.rules.audience_claim);
            let matches = claims
                .values(&self.rules.audience_claim)
                .any(|value| audiences.iter().any(|audience| value == audience));
            trace.check("audience", matches, Reason::AudienceMismatch, || {
                format!(
                    "expected one of {audiences:?} in {}, received {}",
                    self.rules.audience_claim,
                    received.unwrap_or_default()
                )
            })?;
        }
        let verified = Arc::new(Verified {
            claims,
            text: token.text.into(),
            id: OnceLock::new(),
            is_access_token: token.is_access_token,
            validity,
            keys_version,
        });
        if let Some(cache) = cache {
            cache.insert(verified.clone());
        }
        Ok(verified)
    }
}

impl Cached for Verified {
    type Key = [u8];

    fn key(&self) -> &[u8] {
        &self.text
    }

    fn weight(&self) -> usize {
        weight_of_token(self.claims.object.size())
    }
}

impl Verified {
    /// A hash of the token.
    pub fn id(&self) -> Id {
        *self.id.get_or_init(|| Id::of("jwt", &self.text))
    }

    /// When the token stops being accepted, leeway aside.
    pub fn expires_at(&self) -> Millis {
        self.validity.expires_at
    }
}

/// Verifies `text` with whichever of `issuers` it names, and gives that one's label too.
pub async fn verify_among<'a, L: Copy>(
    issuers: impl Iterator<Item = (L, &'a Issuer)> + Clone,
    text: &[u8],
    now: Millis,
    trace: &mut Trace,
) -> Result<(L, Arc<Verified>), Rejection> {
    if let Some(hit) = issuers.clone().find_map(|(label, issuer)| Some((label, issuer.cached(text, now)?))) {
        return Ok(hit);
    }
    // Boxed so that a cached token's request does not carry this state.
    Box::pin(async move {
        let (token, claims) =
            Token::parse(text).map_err(|why| trace.refuse("form", Reason::TokenMalformed, why))?;
        let received = claims.get("iss").unwrap_or_default();
        let is_named = |issuer: &Issuer| issuer.names().iter().any(|name| received == name);
        let any_named = issuers.clone().any(|(_, issuer)| is_named(issuer));
        let candidates: Vec<_> = issuers
            .clone()
            .filter(|(_, issuer)| if any_named { is_named(issuer) } else { issuer.names().is_empty() })
            .collect();
        trace.check("issuer", !candidates.is_empty(), Reason::IssuerUnknown, || {
            format!(
                "expected one of {:?}, received {received}",
                issuers.flat_map(|(_, issuer)| issuer.names()).collect::<Vec<_>>()
            )
        })?;
        // Entries may share an `iss` and differ in audience or keys. An outage of one outranks a refusal.
        let mut refusals = Vec::new();
        for ((label, issuer), claims) in candidates.iter().zip(std::iter::repeat_n(claims, candidates.len()))
        {
            match issuer.verify(&token, claims, now, trace).await {
                Ok(verified) => return Ok((*label, verified)),
                Err(refusal) => refusals.push(refusal),
            }
        }
        Err(refusals
            .into_iter()
            .min_by_key(|refusal| refusal.reason.is_unauthenticated())
            .expect("there was a candidate"))
    })
    .await
}
