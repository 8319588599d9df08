//! The embedded store. It holds the only copy, so when it is full it refuses and never evicts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use tokio_util::task::AbortOnDropHandle;

use super::record::IndexKey;
use super::{Error, Id, Owner, Position, Record, Result};
use crate::clock::{self, Millis};
use crate::crypto::{sha256, truncated};

/// The most lapsed records that are removed while the lock is held once.
const SWEEP: usize = 1000;
/// How many bytes a record may grow in a full store. That is enough to record one refresh without
/// its access token.
const SMALL_GROWTH: usize = 128;

pub struct Memory {
    tables: Arc<RwLock<Tables>>,
    capacity: usize,
    _sweeper: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Tables {
    records: HashMap<Id, Arc<Record>>,
    by_owner: BTreeSet<(IndexKey, Position)>,
    by_end: BTreeSet<(Millis, Id)>,
    used: usize,
}

impl Memory {
    pub fn new(capacity: usize) -> Self {
        let tables = Arc::<RwLock<Tables>>::default();
        let swept = tables.clone();
        let sweeper = tokio::spawn(async move {
            loop {
                let pause = if swept.write().sweep() { 1 } else { 1000 };
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
        });
        Self { tables, capacity, _sweeper: AbortOnDropHandle::new(sweeper) }
    }

    pub fn get(&self, id: Id) -> Option<Arc<Record>> {
        self.tables.read().records.get(&id).cloned()
    }

    pub fn insert(&self, id: Id, record: Record) -> Result<bool> {
        let mut tables = self.tables.write();
        if tables.live(id).is_some() {
            return Ok(false);
        }
        self.make_room(&mut tables, record.footprint())?;
        tables.put(id, record);
        Ok(true)
    }

    /// A record may grow a little even in a full store, since a live session must stay usable.
    pub fn replace(&self, id: Id, revision: u64, record: Record) -> Result<bool> {
        let mut tables = self.tables.write();
        let Some(stored) = tables.live(id).filter(|stored| stored.revision == revision) else {
            return Ok(false);
        };
        let growth = record.footprint().saturating_sub(stored.footprint());
        if growth > SMALL_GROWTH {
            self.make_room(&mut tables, growth)?;
        }
        tables.put(id, record);
        Ok(true)
    }

    pub fn remove(&self, ids: &[Id]) -> Vec<(Id, Option<Arc<Record>>)> {
        let mut tables = self.tables.write();
        ids.iter().filter_map(|id| Some((*id, Some(tables.take(*id)?)))).collect()
    }

    fn make_room(&self, tables: &mut Tables, bytes: usize) -> Result<()> {
        let fits = |tables: &Tables| tables.used + bytes <= self.capacity;
        while !fits(tables) && tables.sweep() {}
        if !fits(tables) {
            super::count_error();
            return Err(Error::Full("the memory store is full; raise store.max_memory".into()));
        }
        Ok(())
    }

    pub fn scan(&self, owner: Owner<'_>, before: Position, limit: usize) -> Vec<Position> {
        let key = index_key(owner);
        let tables = self.tables.read();
        tables
            .by_owner
            .range((key, Position::before(0))..(key, before))
            .rev()
            .take(limit)
            .map(|(_, position)| *position)
            .collect()
    }
}

impl Tables {
    fn live(&self, id: Id) -> Option<&Arc<Record>> {
        self.records.get(&id).filter(|record| record.is_live(clock::now()))
    }

    fn put(&mut self, id: Id, record: Record) {
        self.take(id);
        self.used += record.footprint();
        self.by_end.insert((record.lapses_at, id));
        self.by_owner.extend(record.owners().map(|owner| (index_key(owner), Position::of(id, &record))));
        self.records.insert(id, Arc::new(record));
    }

    fn take(&mut self, id: Id) -> Option<Arc<Record>> {
        let record = self.records.remove(&id)?;
        self.used -= record.footprint();
        self.by_end.remove(&(record.lapses_at, id));
        for owner in record.owners() {
            self.by_owner.remove(&(index_key(owner), Position::of(id, &record)));
        }
        Some(record)
    }

    /// Drops some lapsed records, and says whether there may be more.
    fn sweep(&mut self) -> bool {
        let now = clock::now();
        (0..SWEEP).all(|_| match self.by_end.first() {
            Some(&(end, id)) if end <= now => self.take(id).is_some(),
            _ => false,
        })
    }
}

fn index_key(owner: Owner<'_>) -> IndexKey {
    truncated(&sha256(&owner.parts()))
}
