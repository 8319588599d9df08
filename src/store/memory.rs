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

/// How many lapsed records go in one hold of the lock.
const SWEEP: usize = 1000;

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
        let fits = |tables: &Tables| tables.used + record.footprint() <= self.capacity;
        while !fits(&tables) && tables.sweep() {}
        if !fits(&tables) {
            super::count_error();
            return Err(Error::Full("the memory store is full; raise store.max_memory".into()));
        }
        tables.put(id, record);
        Ok(true)
    }

    /// Goes ahead in a full store too, since a live session must stay usable.
    pub fn replace(&self, id: Id, revision: u64, record: Record) -> bool {
        let mut tables = self.tables.write();
        let unchanged = tables.live(id).is_some_and(|stored| stored.revision == revision);
        if unchanged {
            tables.put(id, record);
        }
        unchanged
    }

    pub fn remove(&self, ids: &[Id]) -> Vec<(Id, Arc<Record>)> {
        let mut tables = self.tables.write();
        ids.iter().filter_map(|id| Some((*id, tables.take(*id)?))).collect()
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
