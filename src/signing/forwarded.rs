//! The JWT that an app gets with `forward: signed`.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::{Result, Signer};
use crate::cache::{self, Cached};
use crate::clock::Millis;
use crate::jwt::{self, Claims};
use crate::store::Id;
use crate::telemetry::metrics::CacheMetrics;

const LIFETIME: Duration = Duration::from_secs(60);

/// Whom a token is made for.
pub struct Bearer<'a> {
    /// The id of the credential that was presented. The signed token is cached under it.
    pub id: Id,
    /// The name of the session rule or issuer that vouches for it.
    pub source: &'a str,
    /// If set, this replaces the `sub` in `claims`.
    pub subject: Option<&'a str>,
    pub claims: &'a Claims,
}

pub(super) struct Cache {
    tokens: cache::Cache<Signed>,
    metrics: CacheMetrics,
}

struct Signed {
    id: Id,
    authorization: HeaderValue,
    source: String,
    kid: String,
    renew_at: Millis,
}

impl Cache {
    pub fn new() -> Self {
        Self { tokens: cache::Cache::new(10_000, LIFETIME), metrics: CacheMetrics::new("signed") }
    }
}

impl Cached for Signed {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.id
    }

    fn weight(&self) -> usize {
        cache::weight_of_token(self.authorization.len())
    }
}

impl Signer {
    /// The `Authorization` value. Its `typ` is not `at+jwt` and it has no `sid`, so it is no access token.
    pub async fn forwarded(&self, bearer: Bearer<'_>, now: Millis) -> Result<HeaderValue> {
        let ring = self.ring.view().await?;
        let key = ring.signing_key()?;
        let cached = self.forwarded.tokens.get(&bearer.id);
        let cached = cached.filter(|signed| {
            now < signed.renew_at && signed.kid == key.kid && signed.source == bearer.source
        });
        if let Some(signed) = self.forwarded.metrics.count(cached) {
            return Ok(signed.authorization.clone());
        }

        let mut carried = bearer.claims.object.to_map();
        carried.retain(|name, _| !matches!(name.as_str(), "nbf" | "sid" | "sub"));
        carried.extend(
            bearer
                .subject
                .map(str::to_owned)
                .or_else(|| bearer.claims.subject())
                .map(|subject| ("sub".into(), subject.into())),
        );
        carried.insert("reftoken_source".into(), bearer.source.into());
        let lifetime = LIFETIME.min(self.settings.access_ttl).as_secs();
        // Rounded up, so that the app always has half of the lifetime left.
        let expires_at = now.div_ceil(1000) + lifetime;
        let token = jwt::sign(key, "JWT", &self.own_claims(carried, now / 1000, expires_at));
        let mut authorization =
            HeaderValue::try_from(format!("Bearer {token}")).expect("a JWT fits a header");
        authorization.set_sensitive(true);
        let signed = Signed {
            id: bearer.id,
            authorization: authorization.clone(),
            source: bearer.source.into(),
            kid: key.kid.clone(),
            renew_at: now + lifetime * 500,
        };
        self.forwarded.tokens.insert(Arc::new(signed));
        Ok(authorization)
    }
}
