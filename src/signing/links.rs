//! Tokens for a URL, bound to a purpose and a subject, and redeemed once.
//!
//! A redemption empties the record. If that write seems to fail, the caller gets a 503, but the write may
//! still have happened or may happen later. So it is undone as soon as the store answers, and until then this
//! replica treats the link as unused.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{Error, Result, SWAP_TRIES, contended, from_payload, to_payload};
use crate::clock::{self, Millis, millis};
use crate::crypto::{encode, random};
use crate::store::{self, FRESH, Handle, Kind, Record, Store};

/// Lets logs and secret scanners know a link token when they see one.
const PREFIX: &str = crate::names::LINK_PREFIX;
const MINUTE: u64 = 60;
const DAY: u64 = 24 * 60 * MINUTE;
const LIFETIMES: [(&str, u64); 4] =
    [("verify", 7 * DAY), ("reset", 15 * MINUTE), ("invite", 14 * DAY), ("register", 30 * MINUTE)];
const MAX_DOUBTS: usize = 1000;
const GIVE_UP_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Links {
    store: Arc<Store>,
    /// The redemptions that may or may not have been written: the revision of each, and the payload before it.
    doubts: moka::sync::Cache<u64, Bytes>,
    undoers: Arc<Semaphore>,
}

impl Links {
    pub fn new(store: Arc<Store>) -> Self {
        let doubts = moka::sync::Cache::builder().time_to_live(GIVE_UP_AFTER).build();
        Self { store, doubts, undoers: Arc::new(Semaphore::new(MAX_DOUBTS)) }
    }

    /// Keeps the unconfirmed redemptions when a reload opens a new connection to the same store.
    pub fn moved_to(&self, store: Arc<Store>) -> Self {
        Self { store, ..self.clone() }
    }

    /// Gives the token and when it expires.
    pub async fn create(
        &self,
        purpose: &str,
        subject: &str,
        data: &Value,
        ttl: Option<Duration>,
    ) -> Result<(String, Millis)> {
        let usual = LIFETIMES
            .iter()
            .find(|(name, _)| *name == purpose)
            .map(|(_, seconds)| Duration::from_secs(*seconds));
        let ttl = ttl.or(usual).ok_or_else(|| {
            Error::Invalid(
                "ttl",
                "is needed, as only verify, reset, invite and register have a default".into(),
            )
        })?;
        let (token, now) = (format!("{PREFIX}{}", encode(random::<32>())), clock::now());
        let record =
            Record::new(Kind::Link, &to_payload(data), now, now + millis(ttl)).owned_by(Some(subject), None);
        self.store.create(handle(purpose, &token), record).await?;
        Ok((token, now + millis(ttl)))
    }

    /// Gives the subject and the data, once.
    pub async fn redeem(&self, purpose: &str, token: &str) -> Result<(String, Value)> {
        const GONE: Error =
            Error::NotFound("no such link: it is used, expired, revoked, or for another purpose");
        let handle = handle(purpose, token);
        for _ in 0..SWAP_TRIES {
            let mut record =
                Arc::unwrap_or_clone(self.store.get(handle, FRESH, clock::now()).await?.ok_or(GONE)?);
            record.payload = self.doubts.get(&record.revision).unwrap_or(record.payload);
            if record.payload.is_empty() {
                return Err(GONE);
            }
            let (data, used) = (from_payload(&record.payload)?, record.revised(Bytes::new()));
            let (revision, swapped) = (used.revision, self.store.replace(handle, &record, used).await);
            if let Err(store::Error::Unavailable(_)) = swapped {
                self.undo_later(purpose.to_owned(), token.to_owned(), record.clone(), revision);
            }
            if swapped? {
                if let Err(error) = self.store.remove(&[handle.id]).await {
                    tracing::warn!(%error, "a used link's empty record stays until it expires");
                }
                return Ok((record.subject.unwrap_or_default().into(), data));
            }
        }
        Err(contended())
    }

    fn undo_later(&self, purpose: String, token: String, before: Record, written: u64) {
        let Ok(permit) = self.undoers.clone().try_acquire_owned() else { return };
        self.doubts.insert(written, before.payload.clone());
        let (store, began) = (self.store.clone(), Instant::now());
        tokio::spawn(async move {
            while !undo(&store, handle(&purpose, &token), &before, written).await.unwrap_or(false)
                && began.elapsed() < GIVE_UP_AFTER
            {
                tokio::time::sleep(
                    (began.elapsed() / 10).clamp(Duration::from_millis(100), Duration::from_secs(5)),
                )
                .await;
            }
            drop(permit);
        });
    }
}

/// Puts the link's payload back. It writes even if the unconfirmed write has not arrived, because the new
/// revision makes that write fail if it ever does.
async fn undo(store: &Store, handle: Handle<'_>, before: &Record, written: u64) -> store::Result<bool> {
    match store.get(handle, FRESH, clock::now()).await? {
        Some(stored) if [before.revision, written].contains(&stored.revision) => {
            store.replace(handle, &stored, stored.revised(before.payload.clone())).await
        }
        _ => Ok(true),
    }
}

/// The purpose is part of the record's name, so a wrong one finds nothing and uses nothing up.
fn handle<'a>(purpose: &str, token: &'a str) -> Handle<'a> {
    Handle::new(&format!("link:{purpose}"), token.as_bytes())
}
