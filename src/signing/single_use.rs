//! Using something up, so that a store failure uses nothing up.
//!
//! A write that fails may still have happened, or happen later. The caller was told 503, so the
//! write is undone as soon as the store answers, and until then this replica reads past it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Semaphore;

use crate::clock;
use crate::store::{self, FRESH, Handle, Record, Store};

const MAX_DOUBTS: usize = 1000;
const GIVE_UP_AFTER: Duration = Duration::from_secs(3600);
const RETRY_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct SingleUse {
    store: Arc<Store>,
    /// The revision of each doubtful write, and the payload before it.
    doubts: moka::sync::Cache<u64, Bytes>,
    undoers: Arc<Semaphore>,
}

impl SingleUse {
    pub fn new(store: Arc<Store>) -> Self {
        let doubts = moka::sync::Cache::builder().time_to_live(GIVE_UP_AFTER).build();
        Self { store, doubts, undoers: Arc::new(Semaphore::new(MAX_DOUBTS)) }
    }

    /// The same doubts, about the same records behind a new connection.
    pub fn moved_to(&self, store: Arc<Store>) -> Self {
        Self { store, ..self.clone() }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    pub(super) async fn read(&self, domain: &str, reference: &[u8]) -> store::Result<Option<Record>> {
        let stored = self.store.get(Handle::new(domain, reference), FRESH, clock::now()).await?;
        Ok(stored.map(Arc::unwrap_or_clone).map(|mut record| {
            record.payload = self.doubts.get(&record.revision).unwrap_or(record.payload);
            record
        }))
    }

    /// Compare-and-swap. Of several callers with the same `old`, one gets `true`.
    pub(super) async fn swap(
        &self,
        domain: &str,
        reference: &[u8],
        old: &Record,
        payload: Bytes,
    ) -> store::Result<bool> {
        let new = old.revised(payload);
        let written = new.revision;
        let swapped = self.store.replace(Handle::new(domain, reference), old, new).await;
        if swapped.is_err()
            && let Ok(permit) = self.undoers.clone().try_acquire_owned()
        {
            self.doubts.insert(written, old.payload.clone());
            let (store, domain, reference, old) =
                (self.store.clone(), domain.to_owned(), reference.to_vec(), old.clone());
            tokio::spawn(async move {
                let began = Instant::now();
                while !undo(&store, Handle::new(&domain, &reference), &old, written).await.unwrap_or(false)
                    && began.elapsed() < GIVE_UP_AFTER
                {
                    tokio::time::sleep(RETRY_EVERY).await;
                }
                drop(permit);
            });
        }
        swapped
    }
}

/// Writes even if the doubtful write has not arrived: the new revision makes sure that it never does.
async fn undo(store: &Store, handle: Handle<'_>, old: &Record, written: u64) -> store::Result<bool> {
    match store.get(handle, FRESH, clock::now()).await? {
        Some(stored) if [old.revision, written].contains(&stored.revision) => {
            store.replace(handle, &stored, stored.revised(old.payload.clone())).await
        }
        _ => Ok(true),
    }
}
