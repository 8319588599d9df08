//! A table of GCRA counters with a fixed size.
//!
//! A key belongs to one bucket of a few counters. When the bucket is full, the counter that has used the
//! least is replaced, but never one whose caller is being refused. So a flood of new callers cannot lift
//! anyone's limit.

use parking_lot::Mutex;

const PER_BUCKET: usize = 8;

pub struct Table(Box<[Mutex<[Counter; PER_BUCKET]>]>);

/// Times are in microseconds.
#[derive(Clone, Copy, Default)]
struct Counter {
    key: u64,
    used_until: u64,
    /// When the next request can pass.
    passes_at: u64,
}

impl Table {
    pub fn new(buckets: usize) -> Self {
        Self((0..buckets).map(|_| Mutex::default()).collect())
    }

    /// How long the caller must wait, without counting a request.
    pub fn wait(&self, key: u64, now: u64) -> u64 {
        let bucket = self.bucket(key).lock();
        bucket
            .iter()
            .find(|counter| counter.key == key)
            .map_or(0, |counter| counter.passes_at.saturating_sub(now))
    }

    /// Counts a request and gives zero, or gives how long the caller must wait.
    pub fn count(&self, key: u64, now: u64, interval: u64, tolerance: u64) -> u64 {
        let mut bucket = self.bucket(key).lock();
        let own = bucket.iter().position(|counter| counter.key == key);
        let least_used = || {
            (0..PER_BUCKET).filter(|at| bucket[*at].passes_at <= now).min_by_key(|at| bucket[*at].used_until)
        };
        // With no room at all, the newcomer passes uncounted. Refusing it would let a flood lock everyone out.
        let Some(at) = own.or_else(least_used) else { return 0 };
        let counter = own.map_or_else(Counter::default, |at| bucket[at]);
        if counter.passes_at > now {
            return counter.passes_at - now;
        }
        let used_until = counter.used_until.max(now) + interval;
        bucket[at] = Counter { key, used_until, passes_at: used_until.saturating_sub(tolerance) };
        0
    }

    fn bucket(&self, key: u64) -> &Mutex<[Counter; PER_BUCKET]> {
        &self.0[key as usize % self.0.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::Table;

    #[test]
    fn a_burst_passes_and_then_one_request_in_each_interval() {
        let table = Table::new(4);
        let waits =
            [0, 0, 0, 0, 99, 100, 100, 1000, 1000, 1000, 1000].map(|now| table.count(7, now, 100, 200));
        assert_eq!(waits, [0, 0, 0, 100, 1, 0, 100, 0, 0, 0, 100]);
    }

    #[test]
    fn a_million_other_callers_do_not_free_one_who_is_limited() {
        for burst in [1, 10] {
            let (table, interval) = (Table::new(64), 10_000_000);
            let count = |key, now| table.count(key, now, interval, (burst - 1) * interval);
            assert_eq!((0..burst).map(|_| count(7, 0)).sum::<u64>(), 0);
            assert_eq!((1000..1_001_000).map(|key| count(key, key)).sum::<u64>(), 0);
            assert_eq!(count(7, 2_000_000), 8_000_000);
        }
    }
}
