//! Rate limits by GCRA (the generic cell rate algorithm), counted in this process or in Redis.
//!
//! Each caller has one number: the time up to which it has used its allowance. A request passes if that time is
//! no further ahead of the clock than the burst allows, and then moves it on by one interval.

mod table;

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use crate::config::RateLimit;
use crate::rejection::{Reason, Rejection};
use crate::store::Store;
use crate::telemetry::log::Throttle;
use table::Table;

/// How long each process counts for itself after Redis has failed, in microseconds.
const SHARED_RETRY: u64 = 1_000_000;

/// One table serves every limit and outlasts reloads. It takes no memory until a limit is first used.
static COUNTERS: LazyLock<Counters> = LazyLock::new(|| Counters {
    table: Table::new(1 << 14),
    hasher: Default::default(),
    began: Instant::now(),
});

struct Counters {
    table: Table,
    /// Keyed at random, so that nobody can choose a name that collides with another's.
    hasher: std::hash::RandomState,
    began: Instant,
}

pub struct Limiter {
    pub settings: RateLimit,
    /// Keeps this limit's counters apart from those of all others, here and in Redis.
    name: [u8; 8],
    store: Arc<Store>,
    shared_retry_at: AtomicU64,
}

/// Whose requests are counted together.
#[derive(Clone, Copy)]
pub enum Key<'a> {
    Address(IpAddr),
    /// A name is unique only within the session rule or issuer that vouches for it.
    Named {
        source: &'a str,
        kind: &'static str,
        name: &'a str,
    },
}

impl Limiter {
    pub fn new(settings: &RateLimit, store: &Arc<Store>) -> Self {
        let RateLimit { scope, interval, tolerance, by, .. } = settings;
        let digest = crate::crypto::sha256(&[format!("{scope} {interval} {tolerance} {by:?}").as_bytes()]);
        Self {
            settings: settings.clone(),
            name: crate::crypto::truncated(&digest),
            store: store.clone(),
            shared_retry_at: AtomicU64::new(0),
        }
    }

    /// Refuses a request that this process already knows to be over the limit, and counts nothing.
    pub fn peek(&self, key: Key<'_>) -> Result<(), Rejection> {
        let (slot, now) = self.locate(key);
        verdict(key, COUNTERS.table.wait(slot, now))
    }

    /// Counts the request, or refuses it without counting it.
    pub async fn admit(&self, key: Key<'_>) -> Result<(), Rejection> {
        let ((slot, now), table) = (self.locate(key), &COUNTERS.table);
        let RateLimit { interval, tolerance, shared, .. } = self.settings;
        let wait = if shared && now >= self.shared_retry_at.load(Relaxed) {
            // Boxed so that requests under a local limit do not carry this state.
            Box::pin(self.count_in_store(key, slot, now)).await
        } else {
            table.count(slot, now, interval, tolerance)
        };
        verdict(key, wait)
    }

    /// The key's place in the table, and the time.
    fn locate(&self, key: Key<'_>) -> (u64, u64) {
        let slot = key.with_parts(|parts| COUNTERS.hasher.hash_one((self.name, parts)));
        (slot, COUNTERS.began.elapsed().as_micros() as u64)
    }

    /// Counts the request in Redis, and gives the wait. This process also counts what it admits, so that it
    /// has a count to go on from if Redis fails, and so that a caller who is over the limit on this replica
    /// alone costs no call to Redis.
    async fn count_in_store(&self, key: Key<'_>, slot: u64, now: u64) -> u64 {
        static THROTTLE: Throttle = Throttle::new();
        let (interval, tolerance, table) = (self.settings.interval, self.settings.tolerance, &COUNTERS.table);
        if let wait @ 1.. = table.wait(slot, now) {
            return wait;
        }
        let name = key.with_parts(|parts| [&self.name[..], &parts.join(&0)].concat());
        let answer = self.store.count_request(&name, interval, tolerance).await;
        // Answers come in any order. Counted at the time that it asked, a request could seem to come too early.
        let now = COUNTERS.began.elapsed().as_micros() as u64;
        match answer {
            Ok(0) => {
                table.count(slot, now, interval, tolerance);
                0
            }
            Ok(wait) => wait,
            Err(error) => {
                if THROTTLE.allows() {
                    tracing::warn!(%error, "a shared rate limit is counted by each replica alone for now");
                }
                self.shared_retry_at.store(now + SHARED_RETRY, Relaxed);
                table.count(slot, now, interval, tolerance)
            }
        }
    }
}

impl Key<'_> {
    fn kind(self) -> &'static str {
        match self {
            Self::Address(_) => "address",
            Self::Named { kind, .. } => kind,
        }
    }

    /// One user commonly has a whole /64 of IPv6. An IPv4 address that is written as IPv6 is unmapped first.
    fn with_parts<T>(self, read: impl FnOnce(&[&[u8]]) -> T) -> T {
        match self {
            Self::Address(address) => match address.to_canonical() {
                IpAddr::V4(address) => read(&[b"4", &address.octets()]),
                IpAddr::V6(address) => read(&[b"6", &address.octets()[..8]]),
            },
            Self::Named { source, kind, name } => {
                read(&[kind.as_bytes(), source.as_bytes(), name.as_bytes()])
            }
        }
    }
}

fn verdict(key: Key<'_>, wait: u64) -> Result<(), Rejection> {
    if wait == 0 {
        return Ok(());
    }
    let retry_after = u32::try_from(wait.div_ceil(1_000_000)).ok();
    Err(Rejection {
        retry_after,
        ..Reason::RateLimited.because(format!("the limit by {} is used up", key.kind()))
    })
}
