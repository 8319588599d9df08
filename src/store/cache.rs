//! Opened records, kept for `cache_ttl`. Misses and errors are never kept.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{Handle, Id, Record, Result};
use crate::clock::Millis;
use crate::config;
use crate::telemetry::metrics::CacheMetrics;

/// The id, and whether the payload was opened.
type Key = (Id, bool);
type Found = Result<Option<Arc<Record>>>;

pub struct Cache {
    ttl: Duration,
    entries: moka::sync::Cache<Key, Entry, RandomState>,
    /// Reads under way. A read fills the cache only while it is still listed here, under this lock,
    /// so one that raced a revocation cannot bring the record back.
    reads: Mutex<HashMap<Key, Arc<Read>>>,
    metrics: CacheMetrics,
}

#[derive(Clone)]
struct Entry {
    record: Arc<Record>,
    /// Age counts from the question, not the answer: the record may have ended in between.
    asked_at: Instant,
}

struct Read {
    asked_at: Instant,
    found: OnceCell<Found>,
}

impl Cache {
    pub fn new(settings: &config::Store) -> Option<Self> {
        (!settings.cache_ttl.is_zero()).then(|| Self {
            ttl: settings.cache_ttl,
            entries: moka::sync::Cache::builder()
                .max_capacity(settings.max_memory as u64)
                .weigher(|_, entry: &Entry| entry.record.footprint().try_into().unwrap_or(u32::MAX))
                .time_to_live(settings.cache_ttl)
                .build_with_hasher(RandomState::default()),
            reads: Mutex::default(),
            metrics: CacheMetrics::new("store"),
        })
    }

    /// A copy that has lapsed is a miss, since another replica may have extended the record.
    pub fn get(&self, handle: Handle<'_>, max_age: Duration, now: Millis) -> Option<Arc<Record>> {
        let entry = self.entries.get(&key(handle));
        let usable =
            entry.filter(|entry| self.is_recent(entry.asked_at, max_age) && entry.record.is_live(now));
        self.metrics.count(usable.map(|entry| entry.record))
    }

    /// Runs `read`, or waits for the same read by another request.
    pub async fn load(
        &self,
        handle: Handle<'_>,
        max_age: Duration,
        read: impl Future<Output = Found>,
    ) -> Found {
        let share = self.join(key(handle), max_age);
        share.read.found.get_or_init(|| read).await.clone()
    }

    pub fn forget(&self, id: Id) {
        let mut reads = self.reads.lock();
        for key in [(id, true), (id, false)] {
            reads.remove(&key);
            self.entries.invalidate(&key);
        }
    }

    pub fn forget_all(&self) {
        let mut reads = self.reads.lock();
        reads.clear();
        self.entries.invalidate_all();
    }

    fn is_recent(&self, asked_at: Instant, max_age: Duration) -> bool {
        asked_at.elapsed() < self.ttl.min(max_age)
    }

    fn join(&self, key: Key, max_age: Duration) -> Share<'_> {
        let mut reads = self.reads.lock();
        let current = reads.get(&key).filter(|read| self.is_recent(read.asked_at, max_age)).cloned();
        let read = current.unwrap_or_else(|| {
            let read = Arc::new(Read { asked_at: Instant::now(), found: OnceCell::new() });
            reads.insert(key, read.clone());
            read
        });
        Share { cache: self, key, read }
    }
}

/// One request's part in a read. The first to leave, answered or cancelled, takes it off the list.
struct Share<'a> {
    cache: &'a Cache,
    key: Key,
    read: Arc<Read>,
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        let mut reads = self.cache.reads.lock();
        if !reads.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.read)) {
            return;
        }
        reads.remove(&self.key);
        match self.read.found.get() {
            Some(Ok(Some(record))) => self
                .cache
                .entries
                .insert(self.key, Entry { record: record.clone(), asked_at: self.read.asked_at }),
            Some(Ok(None)) => self.cache.entries.invalidate(&self.key),
            _ => {}
        }
    }
}

fn key(handle: Handle<'_>) -> Key {
    (handle.id, handle.reference.is_some())
}
