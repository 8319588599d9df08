//! Refreshing a session's tokens at its provider, once across all replicas.
//!
//! Many providers rotate refresh tokens, and revoke the whole grant when an old one comes again. So in one
//! process all requests wait for one task, and between replicas that task first takes a lease in the record.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use super::client::Login;
use super::grant::Grant;
use crate::clock::{self, Millis};
use crate::config::file::RealToken;
use crate::provider::Traffic;
use crate::rejection::{Reason, Rejection};
use crate::store::{self, FRESH, Handle, Id, Record, Store};
use crate::telemetry::Background;

/// How long a lease lasts. That is longer than all the calls of one refresh can take together.
const LEASE: Millis = 45_000;
/// A lease that has run out is left alone for this long. After an outage of the store, that gives its holder
/// the chance to write its new tokens first.
const TAKEOVER_PAUSE: Duration = Duration::from_secs(1);
/// How long a request waits while its old token still works, and how long once that has expired.
const SHORT_WAIT: Duration = Duration::from_secs(3);
const LONG_WAIT: Duration = Duration::from_secs(15);
/// How long the write of new tokens is tried again while the store fails.
const LONGEST_WRITE: Duration = Duration::from_secs(600);

/// The session's record after a refresh, or `None` if the session has ended.
type Outcome = Result<Option<Arc<Record>>, Rejection>;

pub struct Refresher {
    store: Arc<Store>,
    background: Background,
    /// Tells this refresher's leases from those of others.
    id: u64,
    under_way: Mutex<HashMap<Id, watch::Receiver<Option<Outcome>>>>,
}

/// One session's refresh. Dropping it removes it from `Refresher::under_way`.
struct Refresh {
    refresher: Arc<Refresher>,
    login: Arc<Login>,
    id: Id,
    reference: Vec<u8>,
    outcome: watch::Sender<Option<Outcome>>,
}

enum Lease {
    Taken(Arc<Record>, Box<Grant>),
    /// Another replica has refreshed the session, or the session has ended.
    NotNeeded(Option<Arc<Record>>),
}

impl Refresher {
    pub fn new(store: Arc<Store>, background: Background) -> Arc<Self> {
        let id = u64::from_be_bytes(crate::crypto::random());
        Arc::new(Self { store, background, id, under_way: Mutex::default() })
    }

    /// Starts the session's refresh, or joins the one under way. `expires_at` is when the caller's old token
    /// expires: until then the caller can fall back on it, and so waits less long.
    pub async fn refresh(
        self: &Arc<Self>,
        login: &Arc<Login>,
        id: Id,
        reference: &[u8],
        expires_at: Millis,
    ) -> Outcome {
        let (mut outcome, new) = {
            let (mut under_way, mut new) = (self.under_way.lock(), None);
            (
                under_way
                    .entry(id)
                    .or_insert_with(|| new.insert(watch::Sender::new(None)).subscribe())
                    .clone(),
                new,
            )
        };
        if let Some(outcome) = new {
            // A task of its own, so that a client who hangs up cannot lose the new refresh token.
            let refresh = Refresh {
                refresher: self.clone(),
                login: login.clone(),
                id,
                reference: reference.to_vec(),
                outcome,
            };
            self.background.spawn(refresh.run());
        }
        for wait in [SHORT_WAIT, LONG_WAIT - SHORT_WAIT] {
            if let Ok(ended) = tokio::time::timeout(wait, outcome.wait_for(Option::is_some)).await {
                let ended = ended.ok().and_then(|outcome| outcome.clone());
                return ended.unwrap_or_else(|| Err(Reason::Internal.because("the refresh panicked")));
            }
            if clock::now() < expires_at {
                break;
            }
        }
        Err(Reason::ProviderUnavailable.because("the session's refresh is still under way"))
    }
}

impl Refresh {
    async fn run(self) {
        let outcome = match self.take_lease().await {
            Ok(Lease::Taken(record, grant)) => self.call_provider(&record, *grant).await,
            Ok(Lease::NotNeeded(record)) => Ok(record),
            Err(rejection) => Err(rejection),
        };
        self.outcome.send_replace(Some(outcome));
    }

    /// Waits while another replica holds the lease.
    async fn take_lease(&self) -> Result<Lease, Rejection> {
        let (began, mut has_paused, mut pause) = (Instant::now(), false, Duration::from_millis(10));
        while began.elapsed() < LONG_WAIT {
            let Some(record) = self.read().await? else { return Ok(Lease::NotNeeded(None)) };
            let (mut grant, now) = (Grant::of(&record)?.unwrap_or_default(), clock::now());
            if grant.refresh_at(self.login.settings.real_token).is_none_or(|due| now < due) {
                return Ok(Lease::NotNeeded(Some(record)));
            }
            // A lease of our own is left over from a write that seemed to fail.
            match grant.lease.filter(|(holder, _)| *holder != self.refresher.id) {
                Some((_, until)) if now < until => {
                    sleep(pause).await;
                    pause = (pause * 2).min(Duration::from_millis(200));
                }
                Some(_) if !std::mem::replace(&mut has_paused, true) => sleep(TAKEOVER_PAUSE).await,
                _ => {
                    grant.lease = Some((self.refresher.id, now + LEASE));
                    if let Some(leased) = self.write(&record, &grant).await? {
                        return Ok(Lease::Taken(leased, grant.into()));
                    }
                }
            }
        }
        Err(Reason::ProviderUnavailable.because("another replica is still refreshing the session"))
    }

    async fn call_provider(&self, record: &Record, mut grant: Grant) -> Outcome {
        let (issuer, kind) = (&self.login.name, self.login.settings.real_token);
        let token = grant.refresh_token.clone().unwrap_or_default();
        let form = [("grant_type", "refresh_token"), ("refresh_token", &token)];
        let old_times = (grant.access_expires_at, grant.id_expires_at, grant.received_at);
        let renewed = match self.login.provider.request_tokens(&form, Traffic::Session).await {
            Ok(tokens) => self.login.renew(&mut grant, tokens).await,
            Err(error) if error.ends_grant() => return self.end_session(error.detail()).await,
            Err(error) => Err(error.into()),
        };
        let now = clock::now();
        match (renewed, grant.expires_at(kind)) {
            (Err(outage), _) if outage.reason.status().is_server_error() => {
                tracing::warn!(
                    issuer,
                    error = outage.detail,
                    "a session could not be refreshed, and will be tried again"
                );
                // Tokens may have come while the claims could not be checked. They must not extend the old claims.
                (grant.access_expires_at, grant.id_expires_at, grant.received_at) = old_times;
                grant.back_off(now);
            }
            (Err(refusal), _) => {
                let outcome = self.end_session(&refusal.detail).await;
                self.outcome.send_replace(Some(outcome.clone()));
                self.login.revoke(&grant).await;
                return outcome;
            }
            (Ok(()), Some(end)) if kind == RealToken::IdToken && end <= now => {
                return self.end_session("the refresh did not renew the ID token, which the app gets").await;
            }
            (Ok(()), Some(end)) if end <= now => {
                tracing::warn!(
                    issuer,
                    "a refresh gave a token that had expired already, and will be tried again"
                );
                grant.back_off(now);
            }
            // The expiry did not move, as when the answer leaves out the ID token. Another refresh would get
            // the same answer, so none is tried until the old token expires.
            (Ok(()), Some(end)) if Grant::of(record)?.and_then(|old| old.expires_at(kind)) == Some(end) => {
                grant.retry_at = end
            }
            (Ok(()), _) => (grant.retry_at, grant.failures) = (0, 0),
        }
        grant.lease = None;
        self.keep(record, &grant).await
    }

    /// Writes the result until the store takes it. Requests in this process use it meanwhile.
    async fn keep(&self, leased: &Record, grant: &Grant) -> Outcome {
        let began = Instant::now();
        loop {
            match self.write_over_current(grant).await {
                Ok(stored) => {
                    self.outcome.send_replace(Some(Ok(stored.clone())));
                    match &stored {
                        // The provider may have ended the old access token, which other replicas have cached.
                        Some(_) => self.refresher.store.announce_change(self.id).await,
                        // A logout came first, and wins.
                        None => self.login.revoke(grant).await,
                    }
                    return Ok(stored);
                }
                Err(error) if began.elapsed() > LONGEST_WRITE => {
                    tracing::error!(%error, "a session's new tokens could not be stored, so it may end at its next refresh");
                    return Err(error.into());
                }
                Err(_) => drop(
                    self.outcome.send_replace(Some(Ok(Some(Arc::new(leased.revised(grant.to_payload())))))),
                ),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// The record may have been extended meanwhile, so it is read again. Gives `None` if it is gone.
    async fn write_over_current(&self, grant: &Grant) -> store::Result<Option<Arc<Record>>> {
        while let Some(current) = self.read().await? {
            // A write that seemed to fail may have landed, and another refresh may have followed it.
            if Grant::of(&current)?.is_some_and(|stored| stored.received_at > grant.received_at) {
                return Ok(Some(current));
            }
            if let Some(written) = self.write(&current, grant).await? {
                return Ok(Some(written));
            }
        }
        Ok(None)
    }

    async fn end_session(&self, why: &str) -> Outcome {
        tracing::info!(issuer = self.login.name, session = %self.id, why, "a session ended at its refresh");
        self.refresher.store.remove(&[self.id]).await?;
        Ok(None)
    }

    async fn read(&self) -> store::Result<Option<Arc<Record>>> {
        self.refresher.store.get(Handle::known(self.id, &self.reference), FRESH, clock::now()).await
    }

    /// Gives `None` if the record has changed since `old` was read.
    async fn write(&self, old: &Record, grant: &Grant) -> store::Result<Option<Arc<Record>>> {
        let new = old.revised(grant.to_payload());
        let is_written =
            self.refresher.store.replace(Handle::known(self.id, &self.reference), old, new.clone()).await?;
        Ok(is_written.then(|| Arc::new(new)))
    }
}

impl Drop for Refresh {
    fn drop(&mut self) {
        self.refresher.under_way.lock().remove(&self.id);
    }
}
