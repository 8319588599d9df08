//! Access and refresh tokens. All the pairs that come from one grant are a family, with one record.
//!
//! A refresh token is the family's reference, a generation number and a MAC of that number. So every
//! token that the family ever had is recognised, with nothing stored for each, and no holder of an
//! old one can work out the next.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Error, Result, SWAP_TRIES, Signer, contended, from_payload, to_payload};
use crate::checklist::Checklist;
use crate::clock::{self, Millis, millis};
use crate::config::Signing;
use crate::crypto::{decode, encode, random};
use crate::jwt::{self, Claims, Token, Verified};
use crate::rejection::{Reason, Rejection};
use crate::store::{self, FRESH, Handle, Id, Kind, Record};
use crate::telemetry::log::Throttle;

const DOMAIN: &str = "family";
/// Lets logs and secret scanners know a refresh token when they see one.
const PREFIX: &str = crate::names::REFRESH_TOKEN_PREFIX;
const REFERENCE: usize = 32;
/// How many refreshes within one grace period can still be repeated.
const MAX_RECENT: usize = 8;

/// What an app, or an exchange, grants to a subject.
pub struct PairRequest {
    pub subject: String,
    pub client_id: Option<String>,
    /// Set when the family is bound to `client_id`, so that a request which names another client is refused.
    pub bound: bool,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    /// The lifetime of its access tokens, in place of `access_ttl`.
    pub ttl: Option<Duration>,
}

pub struct Pair {
    access: Access,
    refresh_token: String,
}

#[derive(Serialize, Deserialize)]
struct Family {
    /// The `iss` of its tokens. Services that share a store must not refresh each other's.
    /// Release 0.1.0 does not write this, and drops it when it refreshes.
    #[serde(default)]
    issuer: Option<String>,
    mac_key: String,
    /// The generation of the one refresh token that has not been used yet.
    generation: u64,
    /// Set with each refresh, and cleared once the store has confirmed that write. While it is set, the
    /// client may have got a 503 in place of the new pair, so every replica still accepts the previous
    /// refresh token.
    unconfirmed: bool,
    bound: bool,
    scopes: Vec<String>,
    claims: Map<String, Value>,
    ttl: Option<Millis>,
    recent: Vec<Refresh>,
}

#[derive(Serialize, Deserialize)]
struct Refresh {
    /// The generation that was used up.
    used: u64,
    at: Millis,
    /// Its token is empty if a full memory store had no room for it.
    access: Access,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Access {
    token: String,
    scope: String,
    /// In seconds.
    expires_at: u64,
}

struct RefreshToken {
    reference: [u8; REFERENCE],
    generation: u64,
    mac: Vec<u8>,
}

impl Signer {
    pub async fn issue(&self, grant: PairRequest) -> Result<Pair> {
        if let Some(name) =
            grant.claims.keys().find(|name| Signing::REGISTERED_CLAIMS.contains(&name.as_str()))
        {
            return Err(Error::Invalid("claims", format!("may not set `{name}`, which the gateway sets")));
        }
        if grant.ttl.is_some_and(|ttl| ttl > self.settings.refresh_ttl) {
            return Err(Error::Invalid("ttl", "is longer than signing.refresh_ttl".into()));
        }
        let PairRequest { subject, client_id, bound, scopes, claims, ttl } = grant;
        let family = Family {
            issuer: Some(self.settings.issuer.clone()),
            mac_key: encode(random::<32>()),
            generation: 0,
            unconfirmed: false,
            bound,
            scopes,
            claims,
            ttl: ttl.map(millis),
            recent: Vec::new(),
        };
        let (reference, now) = (random(), clock::now());
        let handle = Handle::new(DOMAIN, &reference);
        let record =
            Record::new(Kind::Family, &to_payload(&family), now, now + millis(self.settings.refresh_ttl));
        let record = record.owned_by(Some(&subject), client_id.as_deref());
        let access = self.access_token(handle.id, &record, &family, &family.scopes).await?;
        self.store.create(handle, record).await?;
        Ok(Pair { access, refresh_token: family.refresh_token(&reference, 0) })
    }

    /// `scopes` narrows the new access token. The family keeps its own (RFC 6749, 6).
    pub async fn refresh(
        &self,
        token: &str,
        client_id: Option<&str>,
        scopes: Option<&[String]>,
    ) -> Result<Pair> {
        const UNKNOWN: Error = Error::InvalidGrant("the refresh token is unknown, expired or revoked");
        let token = RefreshToken::parse(token).ok_or(UNKNOWN)?;
        let handle = Handle::new(DOMAIN, &token.reference);
        for _ in 0..SWAP_TRIES {
            let (record, mut family) = self.family(&token, client_id).await?.ok_or(UNKNOWN)?;
            if family.known_issuer().is_some_and(|issuer| issuer != self.settings.issuer) {
                return Err(Error::InvalidGrant("the refresh token is another issuer's"));
            }
            family.issuer = Some(self.settings.issuer.clone());
            let refresh_token = family.refresh_token(&token.reference, token.generation + 1);
            let now = clock::now();
            family.recent.retain(|refresh| now < refresh.at + millis(self.settings.refresh_grace));
            if let Some(repeated) = family.recent.iter().find(|refresh| refresh.used == token.generation) {
                let mut access = repeated.access.clone();
                if access.token.is_empty() {
                    let scopes = scopes.unwrap_or(&family.scopes);
                    access = self.access_token(handle.id, &record, &family, scopes).await?;
                }
                if token.generation + 1 == family.generation {
                    self.confirm(handle, &record, family).await;
                }
                return Ok(Pair { access, refresh_token });
            }
            // A generation ahead of the record's is genuine too: the store lost a write in a failover.
            if token.generation + u64::from(family.unconfirmed) < family.generation {
                self.store.remove(&[handle.id]).await?;
                tracing::warn!(id = %handle.id, "a refresh token was used twice, so its family is revoked");
                return Err(Error::InvalidGrant(
                    "the refresh token was already used, so its family is revoked",
                ));
            }
            let scopes = scopes.unwrap_or(&family.scopes);
            let access = self.access_token(handle.id, &record, &family, scopes).await?;
            (family.generation, family.unconfirmed) = (token.generation + 1, true);
            family
                .recent
                .insert(0, Refresh { used: token.generation, at: clock::now(), access: access.clone() });
            family.recent.truncate(MAX_RECENT);
            if let Some(written) = self.write_refresh(handle, &record, &mut family).await? {
                self.confirm(handle, &written, family).await;
                return Ok(Pair { access, refresh_token });
            }
        }
        Err(contended())
    }

    /// Ends the family of a refresh or access token. One that is not valid is no error (RFC 7009, 2.2).
    pub async fn revoke(&self, token: &str, client_id: Option<&str>) -> Result<()> {
        if let Some(token) = RefreshToken::parse(token) {
            let record = self.store.get(Handle::new(DOMAIN, &token.reference), FRESH, clock::now()).await?;
            // A record that does not open on this replica cannot be checked, and is removed by its id.
            if let Some(record) = record
                && Family::matching(&record, &token, client_id)?.is_none()
            {
                return Ok(());
            }
        }
        self.store.remove(self.family_named_by(token.as_bytes()).await?.as_slice()).await?;
        Ok(())
    }

    /// The family that a refresh token or an access token of ours belongs to. An expired access token
    /// still names its family, because that is often what a client holds when it logs out.
    pub async fn family_named_by(&self, token: &[u8]) -> Result<Option<Id>> {
        if let Some(token) = str::from_utf8(token).ok().and_then(RefreshToken::parse) {
            return Ok(Some(Id::of(DOMAIN, &token.reference)));
        }
        let Ok((token, claims)) = Token::parse(token) else { return Ok(None) };
        let Some(id) = family_of(&claims, token.is_access_token) else { return Ok(None) };
        match self.issuer.check_signature(&token, &claims, clock::now(), &mut Checklist::off()).await {
            Ok(_) => Ok(Some(id)),
            Err(refusal) if refusal.reason.is_unauthenticated() => {
                static THROTTLE: Throttle = Throttle::new();
                if refusal.reason == Reason::KeyUnknown
                    && self.issuer.is_named_in(&claims)
                    && THROTTLE.allows()
                {
                    tracing::warn!(
                        family = %id,
                        "a logout did not end a family, because its access token is of a retired or unknown key; \
                         have clients log out with their refresh token, or revoke the family"
                    );
                }
                Ok(None)
            }
            Err(outage) => Err(Error::NoKey(outage.detail)),
        }
    }

    /// Checks what a signature cannot show: that a token of ours is an access token, and that its family is live.
    pub async fn check_standing(
        &self,
        verified: &Verified,
        max_age: Duration,
        now: Millis,
        checklist: &mut Checklist,
    ) -> std::result::Result<(), Rejection> {
        let id = family_of(&verified.claims, verified.is_access_token).ok_or_else(|| {
            checklist.refuse(
                "type",
                Reason::TokenMalformed,
                "expected an access token, received one made for the app",
            )
        })?;
        let family = self.store.get(Handle::by_id(id), max_age, now).await?;
        let lives = family.is_some_and(|record| record.kind == Kind::Family);
        checklist.check("family", lives, Reason::TokenRevoked, || {
            format!("the family {id} {}", if lives { "is live" } else { "has ended" })
        })
    }

    /// Gives the new record, or `None` if another refresh came first.
    ///
    /// A full memory store records the refresh without its access token. A repeat of that refresh then gets a
    /// new access token.
    async fn write_refresh(
        &self,
        handle: Handle<'_>,
        old: &Record,
        family: &mut Family,
    ) -> Result<Option<Record>> {
        let write = async |family: &Family| {
            let new = old.revised(to_payload(family));
            self.store.replace(handle, old, new.clone()).await.map(|is_written| is_written.then_some(new))
        };
        match write(family).await {
            Err(store::Error::Full(_)) if self.store.is_private() => {
                family.recent.iter_mut().for_each(|refresh| refresh.access = Access::default());
                Ok(write(family).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    /// Clears `unconfirmed`. If this write is lost, the only cost is that a reuse of the previous refresh
    /// token goes unnoticed.
    async fn confirm(&self, handle: Handle<'_>, record: &Record, mut family: Family) {
        if std::mem::take(&mut family.unconfirmed)
            && let Err(error) = self.store.replace(handle, record, record.revised(to_payload(&family))).await
        {
            tracing::warn!(%error, id = %handle.id, "a used refresh token stays usable until its successor is used");
        }
    }

    async fn family(
        &self,
        token: &RefreshToken,
        client_id: Option<&str>,
    ) -> Result<Option<(Arc<Record>, Family)>> {
        let Some(record) = self.store.get(Handle::new(DOMAIN, &token.reference), FRESH, clock::now()).await?
        else {
            return Ok(None);
        };
        Ok(Family::matching(&record, token, client_id)?.map(|family| (record, family)))
    }

    /// An RFC 9068 token, which ends no later than its family.
    async fn access_token(
        &self,
        id: Id,
        record: &Record,
        family: &Family,
        scopes: &[String],
    ) -> Result<Access> {
        if !scopes.iter().all(|scope| family.scopes.contains(scope)) {
            return Err(Error::Invalid("scope", "is wider than what was granted".into()));
        }
        let ttl = family.ttl.map_or(self.settings.access_ttl, Duration::from_millis);
        let ring = self.ring.view_covering(ttl).await?;
        let (now, scope) = (clock::now() / 1000, scopes.join(" "));
        let expires_at = (now + ttl.as_secs()).min(record.expires_at.div_ceil(1000));
        let mut claims = self.own_claims(family.claims.clone(), now, expires_at);
        claims["sub"] = record.subject.as_deref().into();
        // RFC 9068 requires a `client_id`.
        claims["client_id"] = record.client_id.as_deref().unwrap_or(&self.settings.audience).into();
        claims["sid"] = id.to_string().into();
        if !scope.is_empty() {
            claims["scope"] = scope.as_str().into();
        }
        let token = jwt::sign(ring.signing_key()?, "at+jwt", &claims);
        if token.len() > self.token_size {
            return Err(Error::Invalid(
                "claims",
                format!("make a token of {} bytes, more than limits.token_size", token.len()),
            ));
        }
        Ok(Access { token, scope, expires_at })
    }

    /// Adds to `claims` the ones that every token of ours has. Times are in seconds.
    pub(super) fn own_claims(&self, claims: Map<String, Value>, now: u64, expires_at: u64) -> Value {
        let mut claims = Value::Object(claims);
        claims["iss"] = self.settings.issuer.as_str().into();
        claims["aud"] = self.settings.audience.as_str().into();
        claims["iat"] = now.into();
        claims["exp"] = expires_at.into();
        claims["jti"] = encode(random::<16>()).into();
        claims
    }
}

impl Pair {
    /// The token response of RFC 6749, 5.1.
    pub fn to_json(&self) -> Value {
        let Access { token, scope, expires_at } = &self.access;
        let expires_in = expires_at.saturating_sub(clock::now() / 1000);
        let mut answer = json!({ "access_token": token, "refresh_token": self.refresh_token, "token_type": "Bearer", "expires_in": expires_in });
        if !scope.is_empty() {
            answer["scope"] = scope.as_str().into();
        }
        answer
    }
}

impl Family {
    /// The family in `record`, if `token` is one of its tokens.
    fn matching(record: &Record, token: &RefreshToken, client_id: Option<&str>) -> Result<Option<Self>> {
        let family: Self = from_payload(&record.payload)?;
        if hmac::verify(&family.mac_key(), &token.generation.to_be_bytes(), &token.mac).is_err() {
            return Ok(None);
        }
        if family.bound && client_id.is_some_and(|client| record.client_id.as_deref() != Some(client)) {
            return Err(Error::InvalidGrant("the token was issued to another client"));
        }
        Ok(Some(family))
    }

    /// A family that release 0.1.0 refreshed names its issuer only in the access token of that refresh.
    fn known_issuer(&self) -> Option<String> {
        self.issuer.clone().or_else(|| {
            let (_, claims) = Token::parse(self.recent.first()?.access.token.as_bytes()).ok()?;
            Some(claims.get("iss")?.as_str()?.to_owned())
        })
    }

    fn mac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.mac_key.as_bytes())
    }

    fn refresh_token(&self, reference: &[u8; REFERENCE], generation: u64) -> String {
        let generation = generation.to_be_bytes();
        format!(
            "{PREFIX}{}",
            encode([reference, &generation[..], hmac::sign(&self.mac_key(), &generation).as_ref()].concat())
        )
    }
}

impl RefreshToken {
    fn parse(text: &str) -> Option<Self> {
        let bytes = decode(text.strip_prefix(PREFIX)?)?;
        let (reference, rest) = bytes.split_first_chunk()?;
        let (generation, mac) = rest.split_first_chunk()?;
        Some(Self { reference: *reference, generation: u64::from_be_bytes(*generation), mac: mac.to_vec() })
    }
}

fn family_of(claims: &Claims, is_access_token: bool) -> Option<Id> {
    Id::parse(claims.get("sid").filter(|_| is_access_token)?.as_str()?)
}
