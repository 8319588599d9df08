//! Asking a provider about an opaque token (RFC 7662), with a cache and one call for all who wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::calls::{Provider, Traffic};
use crate::cache::{Cache, Cached, weight_of_token};
use crate::checklist::Checklist;
use crate::clock::{self, Millis, millis};
use crate::config::file::Introspection;
use crate::config::{ProviderEndpoint, TokenRules};
use crate::jwt::{Claims, Validity, check_audience, tenant};
use crate::rejection::{Reason, Rejection};
use crate::store::Id;
use crate::telemetry::metrics::CacheMetrics;

/// How long a refused token is remembered. It is short, because a new token can take a moment to become known.
const REFUSAL_TTL: Duration = Duration::from_secs(5);
const MAX_REFUSALS: u64 = 10_000;
/// The members in which providers say what kind of token it is, and the words for an access token.
const KIND_MEMBERS: [&str; 3] = ["token_type", "token_use", "typ"];
const ACCESS_KINDS: [&str; 6] =
    ["bearer", "access_token", "access", "at+jwt", "jwt", "urn:ietf:params:oauth:token-type:access_token"];

type Outcome = Result<Arc<Introspected>, Rejection>;

pub struct Introspector {
    provider: Arc<Provider>,
    rules: TokenRules,
    settings: Introspection,
    active: Cache<Introspected>,
    /// Refused tokens have a cache of their own, so that a flood of made-up tokens evicts no active one.
    refused: Cache<Refused>,
    under_way: Mutex<HashMap<Id, Arc<OnceCell<Outcome>>>>,
    metrics: CacheMetrics,
}

/// What the provider said of an active access token. Whether that is enough is for each route to decide.
pub struct Introspected {
    /// A hash of the token.
    pub id: Id,
    /// An id for the token together with these claims. It changes with each answer.
    pub claims_id: Id,
    pub claims: Claims,
    validity: Validity,
    asked_at: Millis,
}

struct Refused {
    id: Id,
    rejection: Rejection,
    asked_at: Millis,
}

/// One request that waits for a call. The first waiter to be dropped, whether answered or cancelled, removes
/// the call from `under_way`.
struct Waiter<'a>(&'a Introspector, Id, Arc<OnceCell<Outcome>>);

impl Introspector {
    pub fn new(provider: Arc<Provider>, rules: &TokenRules, settings: &Introspection) -> Self {
        // An answer stays cached after it is too old to use. It then shows that the token is not a stranger's
        // guess, which `ask` needs to know.
        let lifetime = settings.cache_ttl.0 + Duration::from_secs(60);
        Self {
            provider,
            // The provider has the last word on a token, so one that it calls expired gets no leeway.
            rules: TokenRules { expiry_leeway: Duration::ZERO, ..rules.clone() },
            settings: settings.clone(),
            active: Cache::new(rules.cache_size, lifetime),
            refused: Cache::new(MAX_REFUSALS, REFUSAL_TTL),
            under_way: Mutex::default(),
            metrics: CacheMetrics::new("introspection"),
        }
    }

    pub async fn check(&self, token: &str, now: Millis, checklist: &mut Checklist) -> Outcome {
        let id = Id::of("opaque", token.as_bytes());
        let outcome = match self.metrics.count(self.cached(id, now)) {
            Some(outcome) => outcome,
            // Boxed so that a cached token's request does not carry this state.
            None => Box::pin(self.ask_once(id, token)).await,
        };
        let answer =
            outcome.map_err(|refusal| checklist.refuse("introspect", refusal.reason, refusal.detail))?;
        checklist.note("introspect", true, || "the provider says that this is an active access token".into());
        answer.validity.check(&self.rules, now, checklist)?;
        Ok(answer)
    }

    fn cached(&self, id: Id, now: Millis) -> Option<Outcome> {
        let ttl = self.settings.cache_ttl.0;
        let active = self.active.get(&id).filter(|answer| now < answer.asked_at + millis(ttl));
        let refused =
            || self.refused.get(&id).filter(|refused| now < refused.asked_at + millis(ttl.min(REFUSAL_TTL)));
        active.map(Ok).or_else(|| Some(Err(refused()?.rejection.clone())))
    }

    async fn ask_once(&self, id: Id, token: &str) -> Outcome {
        let waiter = Waiter(self, id, self.under_way.lock().entry(id).or_default().clone());
        waiter.2.get_or_init(|| self.ask(id, token)).await.clone()
    }

    /// An outage is never cached.
    async fn ask(&self, id: Id, token: &str) -> Outcome {
        let (asked_at, form) = (clock::now(), [("token", token), ("token_type_hint", "access_token")]);
        // A token that was active a moment ago belongs to a known caller, whom a flood must not crowd out.
        let traffic = if self.active.get(&id).is_some() { Traffic::Session } else { Traffic::Anonymous };
        let mut claims = self.provider.post(ProviderEndpoint::Introspection, &form, traffic).await?;
        // Many serializers write `null` for a member that has no value.
        claims.object.drop_nulls();
        if !claims.get("active").is_some_and(|active| active.is_boolean()) {
            return Err(Reason::ProviderUnavailable
                .because("expected `active` to be true or false in the introspection answer"));
        }
        match self.judge(&claims) {
            Ok(validity) => {
                let claims_id = Id::of(&id.to_string(), &asked_at.to_be_bytes());
                let answer = Arc::new(Introspected { id, claims_id, claims, validity, asked_at });
                self.active.insert(answer.clone());
                Ok(answer)
            }
            Err(rejection) => {
                self.active.remove(&id);
                self.refused.insert(Arc::new(Refused { id, rejection: rejection.clone(), asked_at }));
                Err(rejection)
            }
        }
    }

    fn judge(&self, claims: &Claims) -> Result<Validity, Rejection> {
        if !claims.get("active").is_some_and(|active| active == true) {
            return Err(Reason::TokenInactive.because("the provider says that the token is not active"));
        }
        let mut kinds = KIND_MEMBERS.iter().filter_map(|member| claims.text(member)).peekable();
        if kinds.peek().is_none()
            && claims.values("aud").all(|audience| audience.is_null())
            && !self.settings.allow_untyped
        {
            return Err(Reason::TokenInactive.because("expected an aud or a token_type, without which this may be a refresh token; see introspection.allow_untyped"));
        }
        if let Some(kind) =
            kinds.find(|kind| !ACCESS_KINDS.iter().any(|known| known.eq_ignore_ascii_case(kind)))
        {
            return Err(Reason::TokenInactive
                .because(format!("expected an access token, received one of the type {kind:?}")));
        }
        if let Some(received) = claims
            .get("iss")
            .filter(|_| !self.rules.issuers.is_empty() && !tenant::names_issuer(&self.rules, claims))
        {
            return Err(Reason::IssuerUnknown
                .because(format!("expected one of {:?}, received {received}", self.rules.issuers)));
        }
        check_audience(&self.rules, claims, &mut Checklist::off())?;
        let validity =
            Validity::read_open_ended(claims).map_err(|why| Reason::TokenMalformed.because(why))?;
        validity.check(&self.rules, clock::now(), &mut Checklist::off())?;
        Ok(validity)
    }
}

impl Introspected {
    pub fn expires_at(&self) -> Millis {
        self.validity.expires_at
    }
}

impl Cached for Introspected {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.id
    }

    fn weight(&self) -> usize {
        weight_of_token(self.claims.object.size())
    }
}

impl Cached for Refused {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.id
    }

    fn weight(&self) -> usize {
        1
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut under_way = self.0.under_way.lock();
        if under_way.get(&self.1).is_some_and(|listed| Arc::ptr_eq(listed, &self.2)) {
            under_way.remove(&self.1);
        }
    }
}
