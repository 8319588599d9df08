//! A bounded cache for look-ups that every request makes.
//!
//! moka owns the values and evicts them. A hit in it follows several pointers and queues a note of the
//! access, so a table of weak references in front answers most look-ups in one step.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;

const SLOTS: usize = 8192;

/// A value that knows what it is cached under.
pub trait Cached: Send + Sync + 'static {
    type Key: Hash + Eq + ?Sized;

    fn key(&self) -> &Self::Key;

    /// Its share of the cache's capacity.
    fn weight(&self) -> usize;
}

/// The weight of a value that was made from a token of this many bytes. A large value counts as several, so
/// that a limit on entries also limits memory.
pub fn weight_of_token(bytes: usize) -> usize {
    1 + bytes / 2048
}

/// If two writes for one key race, either may be what later look-ups see.
pub struct Cache<V> {
    /// The values, by the hash of their key. The hash is seeded at random in each process. If two keys
    /// collide, the look-up compares them and misses.
    values: moka::sync::Cache<u64, Arc<V>, RandomState>,
    /// The last value put in for each range of hashes.
    slots: Box<[Mutex<Weak<V>>]>,
    hasher: RandomState,
}

impl<V: Cached> Cache<V> {
    pub fn new(capacity: u64, lifetime: Duration) -> Self {
        let values = moka::sync::Cache::builder()
            .max_capacity(capacity)
            .weigher(|_, value: &Arc<V>| value.weight().try_into().unwrap_or(u32::MAX))
            // The slots answer most hits, so moka sees too few of them to evict by frequency.
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(lifetime)
            .build_with_hasher(RandomState::default());
        let slots = (0..capacity.clamp(1, SLOTS as u64)).map(|_| Mutex::default()).collect();
        Self { values, slots, hasher: RandomState::default() }
    }

    /// May give a value that is a little past its lifetime.
    pub fn get(&self, key: &V::Key) -> Option<Arc<V>> {
        let (hash, matches) = (self.hasher.hash_one(key), |value: &Arc<V>| value.key() == key);
        let in_slot = self.slot(hash).lock().upgrade();
        in_slot.filter(matches).or_else(|| self.values.get(&hash).filter(matches))
    }

    pub fn insert(&self, value: Arc<V>) {
        let hash = self.hasher.hash_one(value.key());
        *self.slot(hash).lock() = Arc::downgrade(&value);
        self.values.insert(hash, value);
    }

    pub fn remove(&self, key: &V::Key) {
        let hash = self.hasher.hash_one(key);
        *self.slot(hash).lock() = Weak::new();
        self.values.invalidate(&hash);
    }

    pub fn clear(&self) {
        self.slots.iter().for_each(|slot| *slot.lock() = Weak::new());
        self.values.invalidate_all();
    }

    fn slot(&self, hash: u64) -> &Mutex<Weak<V>> {
        &self.slots[hash as usize % self.slots.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Cached for u32 {
        type Key = u32;

        fn key(&self) -> &u32 {
            self
        }

        fn weight(&self) -> usize {
            1
        }
    }

    #[test]
    fn keys_that_share_a_slot_stay_apart_and_a_removed_value_is_gone_though_someone_holds_it() {
        let (cache, held): (_, Vec<_>) =
            (Cache::new(100_000, Duration::from_secs(3600)), (0..20_000).map(Arc::new).collect());
        held.iter().for_each(|value| cache.insert(value.clone()));
        (0..10_000).for_each(|key| cache.remove(&key));
        assert!(
            (0..30_000)
                .all(|key| cache.get(&key).map(|value| *value)
                    == (10_000..20_000).contains(&key).then_some(key))
        );
        cache.clear();
        assert!((0..20_000).all(|key| cache.get(&key).is_none()));
    }
}
