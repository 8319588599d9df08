//! A backend outside the process, behind encryption, a timeout and the cache.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use metrics::{Histogram, histogram};

use super::backend::{Backend, Blob, IndexEntry, Reply};
use super::cache::Cache;
use super::record::IndexKey;
use super::seal::{self, Sealer, Unopened};
use super::{Error, FRESH, Handle, Id, Owner, Position, Record, Result};
use crate::clock::Millis;
use crate::config;
use crate::telemetry::spans::Span;

/// How many entries of its owner's index are checked when a session with an idle timeout is created. That
/// keeps stale entries a small share of the index.
const PRUNED_PER_INSERT: usize = 16;

/// Each `Operation`'s name in metrics, and the name of its span.
const OPERATIONS: [(&str, &str); 6] = [
    ("get", "store get"),
    ("insert", "store insert"),
    ("replace", "store replace"),
    ("remove", "store remove"),
    ("scan", "store scan"),
    ("count", "store count"),
];

pub struct Sealed {
    backend: Box<dyn Backend>,
    sealer: Sealer,
    cache: Option<Arc<Cache>>,
    timeout: Duration,
    durations: [Histogram; 6],
    /// How far the pruning of each long index has come.
    prune_cursors: moka::sync::Cache<IndexKey, Position>,
    /// The store that a reload has put in this one's place.
    successor: OnceLock<Arc<Self>>,
}

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Insert,
    Replace,
    Remove,
    Scan,
    Count,
}

impl Sealed {
    pub fn new(backend: Box<dyn Backend>, cache: Option<Arc<Cache>>, settings: &config::Store) -> Self {
        let durations =
            OPERATIONS.map(|(name, _)| histogram!("reftoken_store_duration_seconds", "operation" => name));
        Self {
            backend,
            sealer: Sealer::new(&settings.secrets),
            cache,
            timeout: settings.timeout,
            durations,
            prune_cursors: moka::sync::Cache::new(10_000),
            successor: OnceLock::new(),
        }
    }

    pub fn hand_over_to(&self, successor: Arc<Self>) {
        self.successor.get_or_init(|| successor);
    }

    pub fn cached(&self, handle: Handle<'_>, max_age: Duration, now: Millis) -> Option<Arc<Record>> {
        self.cache_for(max_age)?.get(handle, max_age, now)
    }

    pub async fn get(&self, handle: Handle<'_>, max_age: Duration) -> Result<Option<Arc<Record>>> {
        let read = async {
            let blob = self.call(Operation::Get, self.backend.get(handle.id)).await?;
            match blob.map(|blob| self.open(handle, blob)).transpose() {
                // The record may well be live, so this is no proof that the credential is bad.
                Err(why @ Unopened::Newer) => {
                    Err(Error::Unavailable(format!("a record does not open: {why}")))
                }
                Err(Unopened::Damaged | Unopened::UnknownSecret) => Ok(None),
                Ok(record) => Ok(record),
            }
        };
        match self.cache_for(max_age) {
            Some(cache) => cache.load(handle, max_age, read).await,
            None => read.await,
        }
    }

    pub async fn insert(&self, handle: Handle<'_>, record: &Record) -> Result<bool> {
        let entries = self.entries(handle.id, record).collect();
        let inserted =
            self.call(Operation::Insert, self.backend.insert(self.blob(handle, record), entries)).await?;
        // An entry lasts as long as its record could. So only records that can lapse early leave stale ones.
        if inserted && record.lapses_at < record.expires_at && self.backend.keeps_stale_entries() {
            for key in self.sealer.index_keys(record) {
                warn_of_stale_entries(self.prune_next_page(key).await);
            }
        }
        Ok(inserted)
    }

    /// A record that was sealed with an older secret is sealed again with the first one. It is indexed under
    /// the first secret before it is written, so that a revocation finds it at every moment.
    pub async fn replace(&self, handle: Handle<'_>, revision: u64, mut record: Record) -> Result<bool> {
        if std::mem::take(&mut record.sealed_by) > 0 {
            self.call(Operation::Replace, self.backend.index(self.entries(handle.id, &record).collect()))
                .await?;
        }
        let _forget = self.forget_after(std::slice::from_ref(&handle.id));
        self.call(Operation::Replace, self.backend.swap(seal::stamp(revision), self.blob(handle, &record)))
            .await
    }

    pub async fn count_request(&self, key: &[u8], interval: u64, tolerance: u64) -> Result<u64> {
        self.call(
            Operation::Count,
            self.backend.count_request(self.sealer.counter_key(key), interval, tolerance),
        )
        .await
    }

    pub async fn announce_change(&self, id: Id) {
        if let Err(error) = self.call(Operation::Replace, self.backend.announce(id)).await {
            tracing::warn!(%error, "other replicas notice a changed session only within store.cache_ttl");
        }
    }

    /// Gives each id that had a blob, with its record if that opens here.
    pub async fn remove(&self, ids: &[Id]) -> Result<Vec<(Id, Option<Arc<Record>>)>> {
        let forget = self.forget_after(ids);
        let blobs = self.call(Operation::Remove, self.backend.take(ids.to_vec())).await?;
        drop(forget);
        let open = |(id, blob)| (id, self.open(Handle::by_id(id), blob).ok());
        let records: Vec<_> = blobs.into_iter().map(open).collect();
        let opened = records.iter().filter_map(|(id, record)| Some((*id, record.as_ref()?)));
        let entries = opened.flat_map(|(id, record)| self.entries(id, record));
        warn_of_stale_entries(self.unindex(entries.map(|entry| (entry.key, entry.position)).collect()).await);
        Ok(records)
    }

    /// Drops those of an owner's index entries whose records are gone.
    pub async fn prune(&self, owner: Owner<'_>, suspects: Vec<Position>) {
        if !suspects.is_empty() && self.backend.keeps_stale_entries() {
            warn_of_stale_entries(self.unindex_absent(&self.sealer.all_index_keys(owner), suspects).await);
        }
    }

    pub async fn check_requirements(&self) -> Result<()> {
        self.call(Operation::Get, self.backend.check_requirements()).await
    }

    pub async fn scan(&self, owner: Owner<'_>, before: Position, limit: usize) -> Result<Vec<Position>> {
        let mut positions = Vec::new();
        for key in self.sealer.all_index_keys(owner) {
            positions.extend(self.call(Operation::Scan, self.backend.scan(key, before, limit)).await?);
        }
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions.dedup();
        positions.truncate(limit);
        Ok(positions)
    }

    pub async fn backup(&self) -> Result<Option<std::fs::File>> {
        self.backend.backup().await
    }

    /// Walks an index from its newest entry to its oldest, a page at a time, and then starts again.
    async fn prune_next_page(&self, key: IndexKey) -> Result<()> {
        let before = self.prune_cursors.remove(&key).unwrap_or(Position::END);
        let page = self.call(Operation::Scan, self.backend.scan(key, before, PRUNED_PER_INSERT)).await?;
        if let Some(last) = page.get(PRUNED_PER_INSERT - 1) {
            self.prune_cursors.insert(key, *last);
        }
        self.unindex_absent(&[key], page).await
    }

    /// Only a record that is seen to be gone loses its entry. Its time alone would not do: another replica
    /// may have extended it, and a live session with no entry would escape revocation.
    async fn unindex_absent(&self, keys: &[IndexKey], suspects: Vec<Position>) -> Result<()> {
        let reads = suspects.iter().map(|suspect| self.call(Operation::Get, self.backend.get(suspect.id)));
        let blobs = try_join_all(reads).await?;
        let absent = suspects.into_iter().zip(blobs).filter(|(_, blob)| blob.is_none());
        self.unindex(absent.flat_map(|(position, _)| keys.iter().map(move |key| (*key, position))).collect())
            .await
    }

    async fn unindex(&self, entries: Vec<(IndexKey, Position)>) -> Result<()> {
        if entries.is_empty() || !self.backend.keeps_stale_entries() {
            return Ok(());
        }
        self.call(Operation::Remove, self.backend.unindex(entries)).await
    }

    async fn call<T>(&self, operation: Operation, reply: Reply<'_, T>) -> Result<T> {
        let (started, mut span) = (Instant::now(), Span::client(OPERATIONS[operation as usize].1));
        let result =
            tokio::time::timeout_at((started + self.timeout).into(), reply).await.unwrap_or_else(|_| {
                self.backend.timed_out();
                Err(Error::Unavailable(format!("the store did not answer within {:?}", self.timeout)))
            });
        self.durations[operation as usize].record(started.elapsed());
        if let Some(span) = &mut span {
            span.set("db.system.name", self.backend.system_name());
            span.set("db.operation.name", OPERATIONS[operation as usize].0);
            if result.is_err() {
                span.fail("store_unavailable");
            }
        }
        result.inspect_err(|_| super::count_error())
    }

    fn cache_for(&self, max_age: Duration) -> Option<&Cache> {
        self.cache.as_deref().filter(|_| max_age != FRESH)
    }

    /// Drops the cached copies when a write ends, however it ends.
    fn forget_after<'a>(&'a self, ids: &'a [Id]) -> impl Drop + 'a {
        struct Forget<'a>(&'a Sealed, &'a [Id]);

        impl Drop for Forget<'_> {
            fn drop(&mut self) {
                let stores =
                    std::iter::successors(Some(self.0), |store| store.successor.get().map(Arc::as_ref));
                for cache in stores.filter_map(|store| store.cache.as_deref()) {
                    self.1.iter().for_each(|id| cache.forget(*id));
                }
            }
        }

        Forget(self, ids)
    }

    fn open(&self, handle: Handle<'_>, blob: Vec<u8>) -> std::result::Result<Arc<Record>, Unopened> {
        let opened = self.sealer.open(handle, blob).inspect_err(|why| {
            super::count_error();
            tracing::error!(id = %handle.id, "a stored record does not open: {why}");
        });
        opened.map(Arc::new)
    }

    fn blob(&self, handle: Handle<'_>, record: &Record) -> Blob {
        Blob { id: handle.id, bytes: self.sealer.seal(handle, record), lapses_at: record.lapses_at }
    }

    fn entries<'a>(&'a self, id: Id, record: &'a Record) -> impl Iterator<Item = IndexEntry> + 'a {
        let position = Position::of(id, record);
        self.sealer.index_keys(record).map(move |key| IndexEntry {
            key,
            position,
            expires_at: record.expires_at,
        })
    }
}

fn warn_of_stale_entries(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!(%error, "index entries of ended records stay for now");
    }
}
