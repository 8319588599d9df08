//! One issuer's keys, shared between the requests that use them and the task that keeps them fresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Token, tenant};
use crate::clock::{self, Millis};
use crate::crypto::{Algorithm, VerifyingKey};
use crate::rejection::{Reason, Rejection};

/// How many keys one token is tried against, which bounds what a forged one costs.
const MAX_TRIES: usize = 8;

/// How long a request waits for a refresh. It is a little longer than a fetch may take.
const LONGEST_REFRESH: Duration = Duration::from_secs(6);

pub struct KeySet {
    keys: ArcSwapOption<Keys>,
    /// The least time between refreshes for unknown keys. `None` for keys that never change.
    cooldown: Option<Duration>,
    last_demand: Mutex<Option<Instant>>,
    demand: Notify,
    progress: watch::Sender<Progress>,
}

struct Keys {
    keys: Vec<VerifyingKey>,
    /// A number that changes only when the keys do.
    version: u64,
    confirmed_at: Millis,
    usable_until: Millis,
}

/// Counts of refreshes.
#[derive(Default)]
struct Progress {
    begun: u64,
    ended: u64,
    /// The number of the refresh that requests are waiting for: the first to begin after the last one asked.
    demanded: u64,
    last_failure: Option<String>,
}

impl KeySet {
    pub fn fixed(keys: Vec<VerifyingKey>) -> Self {
        let set = Self { cooldown: None, ..Self::refreshed(Duration::ZERO) };
        set.publish(keys, Millis::MAX);
        set
    }

    /// An empty set. The task that keeps it fresh calls `begin_refresh`, `publish`, `end_refresh` and `rest`,
    /// over and over.
    pub fn refreshed(cooldown: Duration) -> Self {
        Self {
            keys: ArcSwapOption::empty(),
            cooldown: Some(cooldown),
            last_demand: Mutex::default(),
            demand: Notify::new(),
            progress: watch::Sender::default(),
        }
    }

    /// Starts from the keys of a set with the same source.
    pub fn inherit(&self, earlier: &Self) {
        self.keys.store(earlier.keys.load_full());
    }

    /// Whether keys have ever been published, even none.
    pub fn is_published(&self) -> bool {
        self.keys.load().is_some()
    }

    pub(super) fn has_tried_refresh(&self) -> bool {
        self.progress.borrow().ended > 0
    }

    pub fn begin_refresh(&self) {
        self.progress.send_modify(|progress| progress.begun += 1);
    }

    pub fn end_refresh(&self, outcome: Result<(), String>) {
        let failure = outcome.err();
        self.progress
            .send_modify(|progress| (progress.ended, progress.last_failure) = (progress.begun, failure));
    }

    pub fn publish(&self, keys: Vec<VerifyingKey>, usable_until: Millis) {
        self.keys.rcu(|old| {
            let version = old.as_ref().map_or(0, |old| old.version + u64::from(old.keys != keys));
            Some(Arc::new(Keys { keys: keys.clone(), version, confirmed_at: clock::now(), usable_until }))
        });
    }

    /// Waits for `pause`, or until a request wants a refresh.
    pub async fn rest(&self, pause: Duration) {
        let _ = tokio::time::timeout(pause, self.demand.notified()).await;
    }

    /// How many keys are in use, and how long ago they were confirmed. `None` before the first refresh.
    pub fn status(&self) -> Option<(usize, Duration)> {
        let (keys, now) = (self.keys.load_full()?, clock::now());
        let age = self.cooldown.map_or(0, |_| now.saturating_sub(keys.confirmed_at));
        Some((if now < keys.usable_until { keys.keys.len() } else { 0 }, Duration::from_millis(age)))
    }

    /// Waits for a refresh, however recent the last one was. Keys that never change need none.
    pub(super) async fn refresh_now(&self) -> Result<(), String> {
        if self.cooldown.is_none() {
            return Ok(());
        }
        *self.last_demand.lock() = None;
        self.refresh().await
    }

    pub(super) fn version(&self, now: Millis) -> Option<u64> {
        self.keys.load().as_ref().filter(|keys| now < keys.usable_until).map(|keys| keys.version)
    }

    /// Gives the version of the set that holds the token's key.
    pub(super) async fn verify(
        &self,
        token: &Token<'_>,
        issuer: &str,
        algorithm: Algorithm,
        now: Millis,
    ) -> Result<u64, Rejection> {
        let may_be_new = |refusal: &Rejection| {
            token.kid.is_none() || matches!(refusal.reason, Reason::KeyUnknown | Reason::KeysUnavailable)
        };
        let before = self.version(now);
        match self.try_keys(token, issuer, algorithm, now) {
            Err(refusal) if self.cooldown.is_some() && may_be_new(&refusal) => {
                let refreshed = self.refresh().await;
                match refreshed {
                    _ if self.version(now) != before => self.try_keys(token, issuer, algorithm, now),
                    Ok(()) => Err(refusal),
                    Err(failure) => Err(as_outage(&refusal, &failure)),
                }
            }
            verdict => verdict,
        }
    }

    fn try_keys(
        &self,
        token: &Token<'_>,
        issuer: &str,
        algorithm: Algorithm,
        now: Millis,
    ) -> Result<u64, Rejection> {
        let keys = self.keys.load();
        let keys = keys.as_ref().filter(|keys| now < keys.usable_until && !keys.keys.is_empty());
        let keys = keys.ok_or_else(|| Reason::KeysUnavailable.because("the issuer has no current keys"))?;
        let kid = token.kid.as_deref().unwrap_or_default();
        let mut named = keys
            .keys
            .iter()
            .filter(|key| token.kid.is_none() || key.kid.is_none() || key.kid == token.kid)
            .peekable();
        if named.peek().is_none() {
            return Err(Reason::KeyUnknown.because(format!("no key has the kid {kid:?}")));
        }
        let signs_for_issuer =
            |key: &&VerifyingKey| key.issuer.as_ref().is_none_or(|own| tenant::covers(own, issuer));
        let mut named = named.filter(signs_for_issuer).peekable();
        if named.peek().is_none() {
            return Err(
                Reason::KeyUnknown.because(format!("the key {kid:?} names another issuer than {issuer:?}"))
            );
        }
        let mut fitting = named.filter(|key| key.supports(algorithm)).take(MAX_TRIES).peekable();
        if fitting.peek().is_none() {
            return Err(Reason::AlgorithmRefused
                .because(format!("no key for the kid {kid:?} may be used with {algorithm}")));
        }
        if !fitting.any(|key| key.verify(algorithm, token.signed.as_bytes(), token.signature)) {
            return Err(
                Reason::SignatureInvalid.because(format!("no key for the kid {kid:?} made this signature"))
            );
        }
        Ok(keys.version)
    }

    /// Waits for one refresh on behalf of all waiters. Within the cooldown it starts none, and gives the last outcome.
    pub(super) async fn refresh(&self) -> Result<(), String> {
        {
            let mut last_demand = self.last_demand.lock();
            if last_demand.zip(self.cooldown).is_none_or(|(at, cooldown)| at.elapsed() >= cooldown) {
                *last_demand = Some(Instant::now());
                // A refresh that is under way may have missed a new key. It is good enough only while there are no keys at all.
                let has_keys = self.keys.load().is_some();
                self.progress.send_modify(|progress| {
                    if has_keys || (progress.begun > 0 && progress.begun == progress.ended) {
                        progress.demanded = progress.begun + 1;
                        self.demand.notify_one();
                    } else {
                        progress.demanded = progress.ended + 1;
                    }
                });
            }
        }
        let mut progress = self.progress.subscribe();
        let wanted = progress.borrow().demanded;
        // The wait needs a timeout, because the refreshing task stops at a reload, and a request
        // can outlast that.
        let ended =
            tokio::time::timeout(LONGEST_REFRESH, progress.wait_for(|progress| progress.ended >= wanted))
                .await;
        match ended {
            Ok(Ok(progress)) => progress.last_failure.clone().map_or(Ok(()), Err),
            _ => Err("it took too long".into()),
        }
    }
}

/// Turns the refusal of a token's key into an outage. While the provider is down, nobody can say that the key
/// is not one of theirs.
pub fn as_outage(refusal: &Rejection, failure: &str) -> Rejection {
    Reason::KeysUnavailable.because(format!("{}, and a refresh failed: {failure}", refusal.detail))
}
