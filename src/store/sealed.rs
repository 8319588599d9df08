//! A backend outside the process, behind encryption, a timeout and the cache.

use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::{Histogram, histogram};

use super::backend::{Backend, Blob, IndexEntry, Reply};
use super::cache::Cache;
use super::seal::{self, Sealer};
use super::{Error, FRESH, Handle, Id, Owner, Position, Record, Result};
use crate::clock::Millis;
use crate::config;

pub struct Sealed {
    backend: Box<dyn Backend>,
    sealer: Sealer,
    cache: Option<Arc<Cache>>,
    timeout: Duration,
    durations: [Histogram; 5],
}

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Insert,
    Replace,
    Remove,
    Scan,
}

impl Sealed {
    pub fn new(backend: Box<dyn Backend>, cache: Option<Arc<Cache>>, settings: &config::Store) -> Self {
        let durations = ["get", "insert", "replace", "remove", "scan"]
            .map(|name| histogram!("reftoken_store_duration_seconds", "operation" => name));
        Self { backend, sealer: Sealer::new(&settings.secrets), cache, timeout: settings.timeout, durations }
    }

    pub fn cached(&self, handle: Handle<'_>, max_age: Duration, now: Millis) -> Option<Arc<Record>> {
        self.cache_for(max_age)?.get(handle, max_age, now)
    }

    pub async fn get(&self, handle: Handle<'_>, max_age: Duration) -> Result<Option<Arc<Record>>> {
        let read = async {
            let blob = self.call(Operation::Get, self.backend.get(handle.id)).await?;
            Ok(blob.and_then(|blob| self.open(handle, blob)))
        };
        match self.cache_for(max_age) {
            Some(cache) => cache.load(handle, max_age, read).await,
            None => read.await,
        }
    }

    pub async fn insert(&self, handle: Handle<'_>, record: &Record) -> Result<bool> {
        let entries = self.entries(handle.id, record).collect();
        self.call(Operation::Insert, self.backend.insert(self.blob(handle, record), entries)).await
    }

    pub async fn replace(&self, handle: Handle<'_>, revision: u64, record: &Record) -> Result<bool> {
        let _forget = self.forget_after(std::slice::from_ref(&handle.id));
        self.call(Operation::Replace, self.backend.swap(seal::stamp(revision), self.blob(handle, record)))
            .await
    }

    pub async fn remove(&self, ids: &[Id]) -> Result<Vec<(Id, Arc<Record>)>> {
        let forget = self.forget_after(ids);
        let blobs = self.call(Operation::Remove, self.backend.take(ids.to_vec())).await?;
        drop(forget);
        let records: Vec<_> = blobs
            .into_iter()
            .filter_map(|(id, blob)| Some((id, self.open(Handle::by_id(id), blob)?)))
            .collect();
        let entries: Vec<_> = records.iter().flat_map(|(id, record)| self.entries(*id, record)).collect();
        if !entries.is_empty()
            && let Err(error) = self.call(Operation::Remove, self.backend.unindex(entries)).await
        {
            tracing::warn!(%error, "index entries of removed records stay until they expire");
        }
        Ok(records)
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

    async fn call<T>(&self, operation: Operation, reply: Reply<'_, T>) -> Result<T> {
        let started = Instant::now();
        let result =
            tokio::time::timeout_at((started + self.timeout).into(), reply).await.unwrap_or_else(|_| {
                self.backend.timed_out();
                Err(Error::Unavailable(format!("the store did not answer within {:?}", self.timeout)))
            });
        self.durations[operation as usize].record(started.elapsed());
        result.inspect_err(|_| super::count_error())
    }

    fn cache_for(&self, max_age: Duration) -> Option<&Cache> {
        self.cache.as_deref().filter(|_| max_age != FRESH)
    }

    /// Drops the cached copies when a write ends, however it ends.
    fn forget_after<'a>(&'a self, ids: &'a [Id]) -> Option<impl Drop + 'a> {
        struct Forget<'a>(&'a Cache, &'a [Id]);

        impl Drop for Forget<'_> {
            fn drop(&mut self) {
                self.1.iter().for_each(|id| self.0.forget(*id));
            }
        }

        self.cache.as_deref().map(|cache| Forget(cache, ids))
    }

    fn open(&self, handle: Handle<'_>, blob: Vec<u8>) -> Option<Arc<Record>> {
        let opened = self.sealer.open(handle, blob).inspect_err(|why| {
            super::count_error();
            tracing::error!(id = %handle.id, "a stored record does not open: {why}");
        });
        opened.ok().map(Arc::new)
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
