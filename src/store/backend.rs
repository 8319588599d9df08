//! What a store outside the process must do. It sees hashes and ciphertext, and nothing else.

use futures_util::future::BoxFuture;

use super::record::IndexKey;
use super::{Id, Position, Result};
use crate::clock::Millis;

pub type Reply<'a, T> = BoxFuture<'a, Result<T>>;

#[derive(Clone)]
pub struct Blob {
    pub id: Id,
    /// Starts with the record's revision stamp.
    pub bytes: Vec<u8>,
    /// When the backend may forget it.
    pub lapses_at: Millis,
}

#[derive(Clone, Copy)]
pub struct IndexEntry {
    pub key: IndexKey,
    pub position: Position,
    /// When the backend may forget it.
    pub expires_at: Millis,
}

/// Each call is atomic for one blob, and may be dropped at any point.
pub trait Backend: Send + Sync {
    /// The kind of database, as OpenTelemetry names it in `db.system.name`.
    fn system_name(&self) -> &'static str;

    fn get(&self, id: Id) -> Reply<'_, Option<Vec<u8>>>;

    /// Adds the blob and its entries, unless a live one has its id.
    fn insert(&self, blob: Blob, entries: Vec<IndexEntry>) -> Reply<'_, bool>;

    /// Adds entries for a blob that is already there.
    fn index(&self, entries: Vec<IndexEntry>) -> Reply<'_, ()>;

    /// Writes the blob only if the stored one is live and starts with `stamp`. Gives whether it wrote.
    fn swap(&self, stamp: Vec<u8>, blob: Blob) -> Reply<'_, bool>;

    /// Removes the blobs, tells the other replicas if it can, and gives those that were there.
    fn take(&self, ids: Vec<Id>) -> Reply<'_, Vec<(Id, Vec<u8>)>>;

    /// Tells the other replicas to drop their copies of a blob, if the backend has a way to.
    fn announce(&self, _id: Id) -> Reply<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// One step of GCRA on a counter that all replicas share. Times are in microseconds.
    /// Gives how long the caller must wait, which is zero if the request was counted.
    fn count_request(&self, _key: IndexKey, _interval: u64, _tolerance: u64) -> Reply<'_, u64> {
        Box::pin(async { Err(super::Error::Unavailable("this store keeps no counters".into())) })
    }

    /// Whether an index entry stays when its blob lapses or is taken, until it is dropped or expires.
    fn keeps_stale_entries(&self) -> bool {
        false
    }

    /// Drops the entries of blobs that are gone. It is called only if the backend keeps them.
    fn unindex(&self, _entries: Vec<(IndexKey, Position)>) -> Reply<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// The last `limit` positions of an index that come before `before`, newest first.
    fn scan(&self, key: IndexKey, before: Position, limit: usize) -> Reply<'_, Vec<Position>>;

    /// Fails with a message for the operator if the backend lacks something that the other calls need.
    fn check_requirements(&self) -> Reply<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// A call ran out of time, so the connection that it used may be dead.
    fn timed_out(&self) {}

    fn backup(&self) -> Reply<'_, Option<std::fs::File>> {
        Box::pin(async { Ok(None) })
    }
}
