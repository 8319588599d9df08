//! Records that expire: a few atomic operations, the same on every backend.
//!
//! `memory` holds records as they are. SQLite and Redis hold opaque blobs, and `sealed` puts
//! encryption, a timeout and the cache in front of them.

mod backend;
mod cache;
mod memory;
mod record;
mod redis;
mod seal;
mod sealed;
mod sqlite;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};

pub use record::{Details, Handle, Id, Kind, Owner, Position, Record};

use crate::clock::{self, Millis};
use crate::config::{self, Location};
use crate::rejection::{Reason, Rejection};
use memory::Memory;
use sealed::Sealed;

/// Accepts any cached copy that is within `cache_ttl`.
pub const CACHED: Duration = Duration::MAX;
/// Asks the backend.
pub const FRESH: Duration = Duration::ZERO;

/// How many index entries one round of listing or revoking takes.
const BATCH: usize = 128;

pub struct Store(Inner);

enum Inner {
    Memory(Memory),
    Sealed(Arc<Sealed>),
}

/// The store did not answer, or had no room. A write may have happened all the same.
#[derive(Clone, Debug)]
pub enum Error {
    Unavailable(String),
    Full(String),
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    ReadWrite,
    /// Creates and migrates nothing.
    ReadOnly,
}

impl Store {
    /// Needs a runtime. Does not wait for Redis, which may start later.
    pub fn open(settings: &config::Store, access: Access) -> std::result::Result<Self, String> {
        let cache = cache::Cache::new(settings).map(Arc::new);
        let backend: Box<dyn backend::Backend> = match &settings.location {
            Location::Memory => return Ok(Self(Inner::Memory(Memory::new(settings.max_memory)))),
            Location::Sqlite(path) => Box::new(sqlite::Sqlite::open(path, settings.timeout, access)?),
            Location::Redis(redis) => Box::new(redis::Redis::open(redis, settings.timeout, cache.clone())?),
        };
        Ok(Self(Inner::Sealed(Arc::new(Sealed::new(backend, cache, settings)))))
    }

    /// Says that a reload has opened the same records again as `successor`. Requests that began before the
    /// reload still write through this store, and the successor's cache must hear of that.
    pub fn hand_over_to(&self, successor: &Self) {
        if let (Inner::Sealed(old), Inner::Sealed(new)) = (&self.0, &successor.0) {
            old.hand_over_to(new.clone());
        }
    }

    /// Gives the record if it is live. The answer may come from a copy that is up to `max_age` old.
    pub async fn get(
        &self,
        handle: Handle<'_>,
        max_age: Duration,
        now: Millis,
    ) -> Result<Option<Arc<Record>>> {
        let record = match &self.0 {
            Inner::Memory(memory) => memory.get(handle.id),
            Inner::Sealed(sealed) => match sealed.cached(handle, max_age, now) {
                Some(record) => Some(record),
                // Boxed so that requests which need no call do not carry its state.
                None => Box::pin(sealed.get(handle, max_age)).await?,
            },
        };
        Ok(record.filter(|record| record.is_live(now)))
    }

    /// Adds the record and its index entries, unless its place is taken.
    pub async fn insert(&self, handle: Handle<'_>, record: Record) -> Result<bool> {
        match &self.0 {
            Inner::Memory(memory) => memory.insert(handle.id, record),
            Inner::Sealed(sealed) => sealed.insert(handle, &record).await,
        }
    }

    /// Adds a record under a reference that was just drawn at random.
    pub async fn create(&self, handle: Handle<'_>, record: Record) -> Result<()> {
        let inserted = self.insert(handle, record).await?;
        inserted.then_some(()).ok_or_else(|| Error::Unavailable("a new reference was already in use".into()))
    }

    /// Compare-and-swap: writes `new`, a revision of `old`, only if `old` is still what is stored.
    pub async fn replace(&self, handle: Handle<'_>, old: &Record, new: Record) -> Result<bool> {
        match &self.0 {
            Inner::Memory(memory) => memory.replace(handle.id, old.revision, new),
            Inner::Sealed(sealed) => sealed.replace(handle, old.revision, new).await,
        }
    }

    /// Tells other replicas to drop their cached copy of a record that has changed, if the backend can.
    pub async fn announce_change(&self, id: Id) {
        if let Inner::Sealed(sealed) = &self.0 {
            sealed.announce_change(id).await;
        }
    }

    /// Removes the records by their ids alone, so it also removes those that this replica cannot
    /// decrypt. Gives the ids of the live sessions and families among them. If callers race, only
    /// one of them gets each id.
    pub async fn remove(&self, ids: &[Id]) -> Result<Vec<Id>> {
        let removed = match &self.0 {
            _ if ids.is_empty() => Vec::new(),
            Inner::Memory(memory) => memory.remove(ids),
            Inner::Sealed(sealed) => sealed.remove(ids).await?,
        };
        let now = clock::now();
        let was_login = |record: &Arc<Record>| record.is_live(now) && record.kind.is_login();
        Ok(removed
            .into_iter()
            .filter(|(_, record)| record.as_ref().is_none_or(was_login))
            .map(|(id, _)| id)
            .collect())
    }

    /// Removes all of one owner's records, and gives the sessions and families among them.
    pub async fn revoke(&self, owner: Owner<'_>) -> Result<Vec<Id>> {
        self.revoke_except(owner, &[], &[]).await
    }

    /// Like `revoke`, but keeps the records with these ids and the sessions of these rules.
    pub async fn revoke_except(&self, owner: Owner<'_>, ids: &[Id], rules: &[&str]) -> Result<Vec<Id>> {
        let is_kept = |record: &Record| record.rule().is_some_and(|rule| rules.contains(&rule));
        let should_end = |record: Option<&Record>| !record.is_some_and(is_kept);
        self.revoke_some(owner, ids, (!rules.is_empty()).then_some(should_end)).await
    }

    /// Like `revoke`, but removes only the records that can be read and that `should_end`.
    pub async fn revoke_where(
        &self,
        owner: Owner<'_>,
        should_end: impl Fn(&Record) -> bool,
    ) -> Result<Vec<Id>> {
        self.revoke_some(owner, &[], Some(|record: Option<&Record>| record.is_some_and(&should_end))).await
    }

    /// Without `should_end`, no record is read. If a record or a batch fails, as on a dead shard, the rest are
    /// still removed before the error is given.
    async fn revoke_some(
        &self,
        owner: Owner<'_>,
        kept: &[Id],
        should_end: Option<impl Fn(Option<&Record>) -> bool>,
    ) -> Result<Vec<Id>> {
        let (mut ended, mut failure, mut before) = (Vec::new(), None, Position::END);
        loop {
            let mut batch = self.scan(owner, before, BATCH).await?;
            let Some(last) = batch.last() else { return failure.map_or(Ok(ended), Err) };
            before = *last;
            batch.retain(|position| !kept.contains(&position.id));
            if let Some(should_end) = &should_end {
                let reads =
                    batch.iter().map(|position| self.get(Handle::by_id(position.id), FRESH, clock::now()));
                let mut records = join_all(reads).await.into_iter();
                batch.retain(|_| match records.next().expect("each position was read") {
                    Ok(record) => should_end(record.as_deref()),
                    Err(error) => {
                        failure = Some(error);
                        false
                    }
                });
            }
            match self.remove(&batch.iter().map(|position| position.id).collect::<Vec<_>>()).await {
                Ok(removed) => {
                    batch.retain(|position| !removed.contains(&position.id));
                    self.prune(owner, batch).await;
                    ended.extend(removed);
                }
                Err(error) => failure = Some(error),
            }
        }
    }

    /// Counts one request against a limit that all replicas share. Gives zero if the request passes, and
    /// otherwise the microseconds until one could.
    pub async fn count_request(&self, key: &[u8], interval: u64, tolerance: u64) -> Result<u64> {
        match &self.0 {
            Inner::Memory(_) => Err(Error::Unavailable("the memory store keeps no counters".into())),
            Inner::Sealed(sealed) => sealed.count_request(key, interval, tolerance).await,
        }
    }

    /// Of the subject's records for which `counts` is true, keeps the newest `most` and removes the rest.
    pub async fn cap(&self, subject: &str, most: usize, counts: impl Fn(Id, &Record) -> bool) -> Result<()> {
        let owner = Owner::Subject(subject);
        // Most subjects are far below the cap, which the index alone shows.
        let newest = self.scan(owner, Position::END, BATCH).await?.len();
        if newest <= most && newest < BATCH {
            return Ok(());
        }
        let records = self.list(owner, 0, Position::END, usize::MAX).await?;
        let surplus = records.iter().filter(|(position, record)| counts(position.id, record)).skip(most);
        let ids: Vec<_> = surplus.map(|(position, _)| position.id).collect();
        for batch in ids.chunks(BATCH) {
            self.remove(batch).await?;
        }
        Ok(())
    }

    /// The newest entry in one owner's index. Its record may have ended.
    pub async fn newest(&self, owner: Owner<'_>) -> Result<Option<Position>> {
        Ok(self.scan(owner, Position::END, 1).await?.pop())
    }

    /// One owner's sessions and families in `since..before`, newest first.
    pub async fn list(
        &self,
        owner: Owner<'_>,
        since: Millis,
        before: Position,
        limit: usize,
    ) -> Result<Vec<(Position, Arc<Record>)>> {
        self.list_where(owner, since, before, limit, |_| true).await
    }

    pub async fn list_where(
        &self,
        owner: Owner<'_>,
        since: Millis,
        mut before: Position,
        limit: usize,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Result<Vec<(Position, Arc<Record>)>> {
        let mut found = Vec::new();
        while found.len() < limit {
            let mut batch = self.scan(owner, before, BATCH).await?;
            batch.retain(|position| position.created_at >= since);
            let Some(last) = batch.last() else { break };
            before = *last;
            let reads =
                batch.iter().map(|position| self.get(Handle::by_id(position.id), FRESH, clock::now()));
            let (records, mut missing) = (try_join_all(reads).await?, Vec::new());
            for (position, record) in batch.into_iter().zip(records) {
                match record {
                    Some(record) if record.kind.is_login() && is_wanted(&record) => {
                        found.push((position, record))
                    }
                    Some(_) => {}
                    None => missing.push(position),
                }
            }
            self.prune(owner, missing).await;
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Checks that the backend answers, and has all that the gateway needs of it.
    pub async fn ping(&self) -> Result<()> {
        self.get(Handle::by_id(Id::of("ping", b"")), FRESH, 0).await?;
        match &self.0 {
            Inner::Memory(_) => Ok(()),
            Inner::Sealed(sealed) => sealed.check_requirements().await,
        }
    }

    /// Checks that the backend takes writes, with a record that lapses at once.
    pub async fn check_writable(&self) -> Result<()> {
        let (reference, now) = (crate::crypto::random::<16>(), clock::now());
        self.insert(Handle::new("probe", &reference), Record::marker(now, now + 1)).await.map(drop)
    }

    /// Whether no other process can read the records.
    pub fn is_private(&self) -> bool {
        matches!(self.0, Inner::Memory(_))
    }

    /// A consistent copy of a SQLite store, in a file with no name. `None` for the other backends.
    pub async fn backup(&self) -> Result<Option<std::fs::File>> {
        match &self.0 {
            Inner::Memory(_) => Ok(None),
            Inner::Sealed(sealed) => sealed.backup().await,
        }
    }

    async fn prune(&self, owner: Owner<'_>, suspects: Vec<Position>) {
        if let Inner::Sealed(sealed) = &self.0 {
            sealed.prune(owner, suspects).await;
        }
    }

    async fn scan(&self, owner: Owner<'_>, before: Position, limit: usize) -> Result<Vec<Position>> {
        match &self.0 {
            Inner::Memory(memory) => Ok(memory.scan(owner, before, limit)),
            Inner::Sealed(sealed) => sealed.scan(owner, before, limit).await,
        }
    }
}

impl Kind {
    /// What users know as a session: the kinds that are listed and counted.
    pub fn is_login(self) -> bool {
        matches!(self, Self::Session | Self::ProviderSession | Self::Family)
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Unavailable(cause) | Self::Full(cause)) = self;
        f.write_str(cause)
    }
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(cause) => Reason::StoreUnavailable.because(cause),
            Error::Full(cause) => Reason::StoreFull.because(cause),
        }
    }
}

fn count_error() {
    metrics::counter!("reftoken_store_errors_total").increment(1);
}
