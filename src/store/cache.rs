//! Opened records, kept for `cache_ttl`. Misses and errors are never kept.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{Handle, Id, Record, Result};
use crate::cache::Cached;
use crate::clock::Millis;
use crate::config;
use crate::telemetry::metrics::CacheMetrics;

/// The id, and whether the payload was opened.
type Key = (Id, bool);
type Found = Result<Option<Arc<Record>>>;

pub struct Cache {
    ttl: Duration,
    entries: crate::cache::Cache<Entry>,
    /// Reads under way. A read fills the cache only while it is still listed here, under this lock,
    /// so one that raced a revocation cannot bring the record back.
    reads: Mutex<HashMap<Key, Arc<Read>>>,
    metrics: CacheMetrics,
}

struct Entry {
    key: Key,
    record: Arc<Record>,
    /// An entry's age counts from when the store was asked, because the record may have ended before it answered.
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
            entries: crate::cache::Cache::new(settings.max_memory as u64, settings.cache_ttl),
            reads: Mutex::default(),
            metrics: CacheMetrics::new("store"),
        })
    }

    /// A copy that has lapsed is a miss, since another replica may have extended the record.
    pub fn get(&self, handle: Handle<'_>, max_age: Duration, now: Millis) -> Option<Arc<Record>> {
        let entry = self.entries.get(&key(handle));
        let usable =
            entry.filter(|entry| self.is_recent(entry.asked_at, max_age) && entry.record.is_live(now));
        self.metrics.count(usable.map(|entry| entry.record.clone()))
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
            self.entries.remove(&key);
        }
    }

    pub fn forget_all(&self) {
        let mut reads = self.reads.lock();
        reads.clear();
        self.entries.clear();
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

impl Cached for Entry {
    type Key = Key;

    fn key(&self) -> &Key {
        &self.key
    }

    fn weight(&self) -> usize {
        self.record.footprint()
    }
}

/// One request that waits for a read. The first of them to be dropped, whether answered or cancelled, removes
/// the read from `reads` and caches its record, if there is one.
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
            Some(Ok(Some(record))) => self.cache.entries.insert(Arc::new(Entry {
                key: self.key,
                record: record.clone(),
                asked_at: self.read.asked_at,
            })),
            Some(Ok(None)) => self.cache.entries.remove(&self.key),
            _ => {}
        }
    }
}

fn key(handle: Handle<'_>) -> Key {
    (handle.id, handle.reference.is_some())
}
