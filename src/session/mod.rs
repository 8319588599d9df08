//! Reference tokens: minting and resolving them, and the cookies that carry them.

pub mod cookies;
pub mod reference;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderValue;
use metrics::{Counter, counter};

use crate::clock::{self, Millis, millis};
use crate::config::SessionRule;
use crate::jwt::Claims;
use crate::store::{self, CACHED, Details, FRESH, Handle, Id, Kind, Owner, Record, Store};

const HOUR: Millis = 3_600_000;
/// A session that was made further in the future than this has a wrong time, which new ones must not inherit.
const MAX_CLOCK_SKEW: Millis = 60_000;
const MAX_UNEXTENDED: u64 = 100_000;

/// Creates and finds the sessions of one rule.
pub struct Sessions {
    pub rule: SessionRule,
    pub created: Counter,
    pub logged_out: Counter,
    pub unknown: Counter,
    /// Hashed into each session's id. It holds the rule's name, so that a reference works only under the rule
    /// that minted it.
    domain: String,
    store: Arc<Store>,
    /// The details that all of this rule's records have.
    details: Arc<Details>,
    /// After a failed write, the optional writes (an API key's hour of use, a move to the newest secret) are
    /// not tried again before this time.
    quiet_until: AtomicU64,
    /// Sessions in use whose idle time the store would not reset. `None` without an idle timeout.
    unextended: Option<moka::sync::Cache<Id, ()>>,
}

#[derive(Clone)]
pub struct Session {
    pub id: Id,
    /// Its payload is the real token, or after a login at a provider that provider's tokens.
    pub record: Arc<Record>,
}

impl Session {
    /// Sessions with no subject can be told apart only by their real tokens.
    pub fn is_same_user(&self, other: &Self) -> bool {
        let (a, b) = (&self.record, &other.record);
        a.subject == b.subject && (a.subject.is_some() || a.payload == b.payload)
    }
}

impl Sessions {
    pub fn new(rule: SessionRule, store: Arc<Store>) -> Self {
        let count =
            |event| counter!("reftoken_sessions_total", "rule" => rule.name.clone(), "event" => event);
        let (created, logged_out, unknown) = (count("created"), count("logged_out"), count("unknown"));
        let unextended = rule.idle_timeout.map(|idle| {
            moka::sync::Cache::builder().max_capacity(MAX_UNEXTENDED).time_to_idle(idle + idle / 10).build()
        });
        Self {
            domain: format!("session:{}", rule.name),
            details: Arc::new(Details {
                rule: Some(rule.name.as_str().into()),
                is_key: rule.prefix.is_some(),
                ..Details::default()
            }),
            quiet_until: AtomicU64::new(0),
            rule,
            created,
            logged_out,
            unknown,
            store,
            unextended,
        }
    }

    /// Gives the new reference once the store has confirmed it.
    pub async fn mint(
        &self,
        real_token: &[u8],
        subject: Option<&str>,
        client_id: Option<&str>,
        ttl: Duration,
    ) -> store::Result<String> {
        let now = clock::now();
        self.create(
            Record::new(Kind::Session, real_token, now, now + millis(ttl)).owned_by(subject, client_id),
        )
        .await
    }

    /// The record of a session for a real token that the app chose. Without a `subject`, the token's `sub` is used.
    pub fn record_for(real_token: &[u8], subject: Option<String>, ttl: Duration) -> Record {
        let (claims, now) = (Claims::of_real_token(real_token), clock::now());
        let subject = subject.or_else(|| claims.subject());
        Record::new(Kind::Session, real_token, now, now + millis(ttl))
            .owned_by(subject.as_deref(), claims.text("client_id"))
    }

    /// Stores the record under a new reference, and gives that once the store has confirmed it.
    pub async fn create(&self, record: Record) -> store::Result<String> {
        self.create_in_place_of(record, &[]).await
    }

    /// The sessions in `replaced` are about to end, and so do not count towards `max_per_subject`.
    pub async fn create_in_place_of(&self, mut record: Record, replaced: &[Id]) -> store::Result<String> {
        let reference = reference::generate(&self.rule);
        record.lapses_at = self.lapse_after_use(record.created_at, record.expires_at);
        record.details = Some(match record.details.take().map(Arc::unwrap_or_clone) {
            Some(own) => {
                Arc::new(Details { rule: self.details.rule.clone(), is_key: self.details.is_key, ..own })
            }
            None => self.details.clone(),
        });
        let cap = self.rule.max_per_subject.zip(record.subject.clone());
        // The oldest session ends first. So a new one must count as the newest, even if another was made in the
        // same millisecond or by a replica whose clock is ahead.
        if let Some((_, subject)) = &cap
            && let Some(newest) = self.store.newest(Owner::Subject(subject)).await?
        {
            record.created_at =
                (newest.created_at + 1).clamp(record.created_at, record.created_at + MAX_CLOCK_SKEW);
        }
        self.store.create(Handle::new(&self.domain, reference.as_bytes()), record).await?;
        if let Some((most, subject)) = cap {
            let counts =
                |id, other: &Record| other.rule() == Some(&self.rule.name) && !replaced.contains(&id);
            self.store.cap(&subject, most, counts).await?;
        }
        self.created.increment(1);
        Ok(reference)
    }

    pub fn id(&self, reference: &[u8]) -> Id {
        Id::of(&self.domain, reference)
    }

    /// Makes the session end within `grace`. It tries again if another write comes first.
    pub async fn shorten(&self, reference: &[u8], grace: Duration) -> store::Result<()> {
        let end = clock::now() + millis(grace);
        while let Some(Session { id, record }) = self.find(reference, FRESH, clock::now()).await? {
            if grace.is_zero() {
                return self.store.remove(&[id]).await.map(drop);
            }
            let mut shortened = record.revised(record.payload.clone());
            (shortened.expires_at, shortened.lapses_at) =
                (record.expires_at.min(end), record.lapses_at.min(end));
            if self.store.replace(Handle::known(id, reference), &record, shortened).await? {
                break;
            }
        }
        Ok(())
    }

    /// Finds a session without counting that as a use of it.
    pub async fn find(
        &self,
        reference: &[u8],
        max_age: Duration,
        now: Millis,
    ) -> store::Result<Option<Session>> {
        if !reference::is_well_formed(&self.rule, reference) {
            return Ok(None);
        }
        let handle = Handle::new(&self.domain, reference);
        Ok(self.store.get(handle, max_age, now).await?.map(|record| Session { id: handle.id, record }))
    }

    /// Finds a session and keeps it from going idle.
    pub async fn resolve(&self, reference: &[u8], now: Millis) -> store::Result<Option<Session>> {
        let session = self.find(reference, CACHED, now).await?;
        if let Some(Session { record, .. }) = &session {
            let needed = self.rule.idle_timeout.map_or(Millis::MAX, |idle| now + millis(idle));
            let is_new_hour = self.details.is_key
                && record.details.as_ref().and_then(|details| details.last_used_at) < Some(now - now % HOUR);
            let has_note =
                (is_new_hour || record.is_sealed_by_older_secret()) && now >= self.quiet_until.load(Relaxed);
            if record.lapses_at < needed.min(record.expires_at) || has_note {
                Box::pin(self.note_use(reference, record, now)).await;
            }
        } else if self.unextended.as_ref().is_some_and(|ids| ids.get(&self.id(reference)).is_some()) {
            // The session lapsed while in use, because the store refused to extend it. While the store still
            // refuses writes, this is an outage and not a 401: a new login could not work either.
            Box::pin(self.store.check_writable()).await?;
        }
        Ok(session)
    }

    /// The `Set-Cookie` value that gives the client `reference`, or with a zero `ttl` takes it away.
    pub fn set_cookie(&self, reference: &str, ttl: Duration) -> Option<HeaderValue> {
        let mut cookie = self.rule.cookie.as_ref()?.place.clone();
        cookie.set_value(reference.to_owned());
        cookie.set_max_age(cookie::time::Duration::seconds(millis(ttl).div_ceil(1000).try_into().ok()?));
        HeaderValue::try_from(cookie.to_string()).ok()
    }

    /// Resets the idle time, notes the hour of use, and moves the record to the newest secret.
    ///
    /// The write is a compare-and-swap, so that it cannot bring back a session that has just ended. The
    /// session was valid when it was read, so a failure here does not fail the request.
    async fn note_use(&self, reference: &[u8], record: &Record, now: Millis) {
        let mut extended = record.revised(record.payload.clone());
        extended.lapses_at = self.lapse_after_use(now, record.expires_at);
        if self.details.is_key {
            Arc::make_mut(extended.details.get_or_insert_with(|| self.details.clone())).last_used_at =
                Some(now - now % HOUR);
        }
        let handle = Handle::new(&self.domain, reference);
        if let Err(error) = self.store.replace(handle, record, extended).await {
            tracing::warn!(%error, "a session's use could not be noted, so its idle time is not reset");
            self.quiet_until.store(now + 1000, Relaxed);
            self.unextended.iter().for_each(|ids| ids.insert(handle.id, ()));
        }
    }

    /// When a session that is used now will lapse. That is a tenth later than the idle timeout, so that a
    /// busy session needs only one write in each tenth of the timeout.
    fn lapse_after_use(&self, now: Millis, expires_at: Millis) -> Millis {
        self.rule.idle_timeout.map_or(expires_at, |idle| expires_at.min(now + millis(idle + idle / 10)))
    }
}
