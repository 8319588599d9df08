//! Verifying JWTs: their form, their issuer's keys, their claims, and a cache of those that passed.

mod claims;
mod discovery;
mod key_set;
mod object;
pub mod tenant;
mod token;
mod validity;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use claims::Claims;
pub use discovery::jwks_uri;
pub use key_set::{KeySet, as_outage};
pub use token::{Token, looks_like_jwt, sign, sign_with};
pub use validity::{Validity, check_audience};

use crate::cache::{Cache, Cached, weight_of_token};
use crate::checklist::Checklist;
use crate::clock::Millis;
use crate::config::TokenRules;
use crate::crypto::Algorithm;
use crate::rejection::{Reason, Rejection};
use crate::store::Id;
use crate::telemetry::metrics::CacheMetrics;

/// The claim that marks a logout token, as a JSON Pointer (OpenID Connect Back-Channel Logout, 2.4).
pub const LOGOUT_EVENT: &str = "/events/http:~1~1schemas.openid.net~1event~1backchannel-logout";
const CACHE_LIFETIME: Duration = Duration::from_secs(3600);

/// One issuer under one configuration. The cache goes with it, so no verdict outlives its settings.
pub struct Issuer {
    pub name: String,
    pub keys: Arc<KeySet>,
    /// The key sets of the URLs after the first in `issuer`, each with its `iss`. A URL whose set is
    /// unpublished is an alias of the first, and uses `keys`.
    sibling_keys: Vec<(String, Arc<KeySet>)>,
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
    verified_by: VerifiedBy,
}

/// The keys that verified a token. Its cached verdict holds while they are still the ones for its issuer.
#[derive(Clone, Copy)]
pub struct VerifiedBy {
    /// The position in `sibling_keys` of the token's `iss`, and whether that set was in use.
    sibling: Option<(usize, bool)>,
    version: u64,
}

impl Issuer {
    pub fn new(name: &str, rules: TokenRules, keys: Arc<KeySet>) -> Self {
        let cache = (rules.cache_size > 0).then(|| Cache::new(rules.cache_size, CACHE_LIFETIME));
        Self {
            name: name.to_owned(),
            keys,
            sibling_keys: Vec::new(),
            rules,
            cache,
            metrics: CacheMetrics::new("jwt"),
        }
    }

    pub fn with_sibling_keys(self, sibling_keys: Vec<(String, Arc<KeySet>)>) -> Self {
        Self { sibling_keys, ..self }
    }

    /// The fewest keys in any of its sets, and the longest time since one was confirmed.
    pub fn worst_key_status(&self) -> (usize, Duration) {
        let siblings = self.sibling_keys.iter().filter_map(|(_, keys)| keys.status());
        let worst = |a: (usize, Duration), b: (usize, Duration)| (a.0.min(b.0), a.1.max(b.1));
        siblings.fold(self.keys.status().unwrap_or_default(), worst)
    }

    pub fn leeway(&self) -> Duration {
        self.rules.leeway
    }

    /// Whether the token's `iss` is one of this issuer's.
    pub fn is_named_in(&self, claims: &Claims) -> bool {
        tenant::names_issuer(&self.rules, claims)
    }

    /// The `iss` values of its tokens. When there are none, any value is accepted.
    pub fn names(&self) -> &[String] {
        &self.rules.issuers
    }

    /// The earlier verdict on this token, while it is unexpired and its keys are unchanged.
    fn cached(&self, text: &[u8], now: Millis) -> Option<Arc<Verified>> {
        let verified = self.cache.as_ref()?.get(text)?;
        let holds = now < verified.validity.expires_at
            && self.keys_are_unchanged(verified.verified_by, now)
            && verified.validity.check(&self.rules, now, &mut Checklist::off()).is_ok();
        holds.then_some(verified).inspect(|_| self.metrics.hits.increment(1))
    }

    fn keys_are_unchanged(&self, verified_by: VerifiedBy, now: Millis) -> bool {
        let keys = match verified_by.sibling.map(|(at, was_used)| (&self.sibling_keys[at].1, was_used)) {
            Some((own, true)) => own,
            Some((own, false)) if own.is_published() => return false,
            _ => &self.keys,
        };
        keys.version(now) == Some(verified_by.version)
    }

    /// Checks the algorithm and the signature, and nothing that the token claims but its `iss`.
    pub async fn check_signature(
        &self,
        token: &Token<'_>,
        claims: &Claims,
        now: Millis,
        checklist: &mut Checklist,
    ) -> Result<VerifiedBy, Rejection> {
        let allowed =
            Algorithm::parse(&token.algorithm).filter(|algorithm| self.rules.algorithms.contains(algorithm));
        let describe =
            || format!("expected one of {:?}, received {:?}", self.rules.algorithms, token.algorithm);
        let algorithm =
            allowed.ok_or_else(|| checklist.refuse("algorithm", Reason::AlgorithmRefused, describe()))?;
        checklist.note("algorithm", true, describe);

        let issuer = claims.get("iss").and_then(|issuer| issuer.as_str()).unwrap_or_default();
        let verified_by = self.verify_signature(token, issuer, algorithm, now).await;
        let verified_by =
            verified_by.map_err(|refusal| checklist.refuse("signature", refusal.reason, refusal.detail))?;
        checklist.note("signature", true, || match &token.kid {
            Some(kid) => format!("verified with a key of `{}`, kid {kid:?}", self.name),
            None => format!("verified with a key of `{}`; the token has no kid", self.name),
        });
        Ok(verified_by)
    }

    /// Fetches the keys that vouch for the `iss` in `claims` again, with no regard for the cooldown.
    pub async fn refresh_keys_now(&self, claims: &Claims) -> Result<(), String> {
        let issuer = claims.text("iss").unwrap_or_default();
        match self.sibling_keys.iter().find(|(name, _)| tenant::covers(name, issuer)) {
            Some((_, own)) if own.is_published() => own.refresh_now().await,
            _ => self.keys.refresh_now().await,
        }
    }

    async fn verify_signature(
        &self,
        token: &Token<'_>,
        issuer: &str,
        algorithm: Algorithm,
        now: Millis,
    ) -> Result<VerifiedBy, Rejection> {
        let verify = async |keys: &KeySet, sibling| {
            keys.verify(token, issuer, algorithm, now).await.map(|version| VerifiedBy { sibling, version })
        };
        let Some(at) = self.sibling_keys.iter().position(|(name, _)| tenant::covers(name, issuer)) else {
            return verify(&self.keys, None).await;
        };
        let own = &self.sibling_keys[at].1;
        // The outcome is ignored: if its discovery document cannot be fetched, the URL stays an alias.
        if !own.is_published() && !own.has_tried_refresh() {
            let _ = own.refresh().await;
        }
        if !own.is_published() {
            let as_alias = verify(&self.keys, Some((at, false))).await;
            if as_alias.is_err() {
                let _ = own.refresh().await;
            }
            if !own.is_published() {
                return as_alias;
            }
        }
        verify(own, Some((at, true))).await
    }

    /// Checks a token whose `iss` chose this issuer.
    async fn verify(
        &self,
        token: &Token<'_>,
        claims: Claims,
        now: Millis,
        checklist: &mut Checklist,
    ) -> Result<Arc<Verified>, Rejection> {
        let cache = self.cache.as_ref().inspect(|_| self.metrics.misses.increment(1));
        let verified_by = self.check_signature(token, &claims, now, checklist).await?;
        // A provider signs its logout notices with the same keys, and for the same audience.
        if token.media_type.as_deref() == Some("logout+jwt") || claims.get(LOGOUT_EVENT).is_some() {
            let detail = "expected a token that grants access, received a logout token";
            return Err(checklist.refuse("type", Reason::TokenMalformed, detail));
        }
        if let Some(types) = &self.rules.types {
            let is_listed = types.iter().any(|name| token.media_type == Some(token::media_type(name)));
            checklist.check("type", is_listed, Reason::TokenMalformed, || {
                format!(
                    "expected a typ among {types:?}, received {:?}",
                    token.media_type.as_deref().unwrap_or_default()
                )
            })?;
        }
        let validity =
            Validity::read(&claims).map_err(|why| checklist.refuse("times", Reason::TokenMalformed, why))?;
        validity.check(&self.rules, now, checklist)?;
        check_audience(&self.rules, &claims, checklist)?;
        let verified = Arc::new(Verified {
            claims,
            text: token.text.into(),
            id: OnceLock::new(),
            is_access_token: token.is_access_token,
            validity,
            verified_by,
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
    checklist: &mut Checklist,
) -> Result<(L, Arc<Verified>), Rejection> {
    if let Some(hit) = issuers.clone().find_map(|(label, issuer)| Some((label, issuer.cached(text, now)?))) {
        return Ok(hit);
    }
    // Boxed so that a cached token's request does not carry this state.
    Box::pin(async move {
        let (token, claims) =
            Token::parse(text).map_err(|why| checklist.refuse("form", Reason::TokenMalformed, why))?;
        let received = claims.get("iss").unwrap_or_default();
        let is_named = |issuer: &Issuer| issuer.is_named_in(&claims);
        let any_named = issuers.clone().any(|(_, issuer)| is_named(issuer));
        let candidates: Vec<_> = issuers
            .clone()
            .filter(|(_, issuer)| if any_named { is_named(issuer) } else { issuer.names().is_empty() })
            .collect();
        checklist.check("issuer", !candidates.is_empty(), Reason::IssuerUnknown, || {
            format!(
                "expected one of {:?}, received {received}{}",
                issuers.flat_map(|(_, issuer)| issuer.names()).collect::<Vec<_>>(),
                claims.get("tid").map(|tenant| format!(" with the tid {tenant}")).unwrap_or_default()
            )
        })?;
        // Entries of `issuers` may share an `iss` and differ in audience or keys. If none accepts the token,
        // an outage of one is reported before another's refusal.
        let mut refusals = Vec::new();
        for ((label, issuer), claims) in candidates.iter().zip(std::iter::repeat_n(claims, candidates.len()))
        {
            match issuer.verify(&token, claims, now, checklist).await {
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
