//! The two connections to the database: one reads, and one writes within what the disk allows.

use std::sync::Arc;

use rusqlite::{Connection, ErrorCode, TransactionBehavior, ffi};
use tokio::sync::Mutex;

use super::reserve::Reserve;
use crate::store::Error;
use crate::store::backend::Reply;

/// A connection that callers take turns with. They wait on an async lock and not on a blocked thread, so a
/// caller that times out leaves the queue.
pub struct Shared<T>(Arc<Mutex<T>>);

pub struct Writer {
    pub connection: Connection,
    pub reserve: Reserve,
}

impl<T: Send + 'static> Shared<T> {
    pub fn new(connection: T) -> Self {
        Self(Arc::new(Mutex::new(connection)))
    }

    pub fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> rusqlite::Result<R> + Send + 'static,
    ) -> Reply<'_, R> {
        Box::pin(async {
            let mut connection = self.0.clone().lock_owned().await;
            let done = tokio::task::spawn_blocking(move || work(&mut connection)).await;
            done.map_err(|panic| Error::Unavailable(panic.to_string()))?.map_err(|error| {
                match error.sqlite_error_code() {
                    Some(ErrorCode::DiskFull) => Error::Full(format!("SQLite: {error}")),
                    _ => Error::Unavailable(format!("SQLite: {error}")),
                }
            })
        })
    }
}

impl Writer {
    /// Runs a transaction that adds data. It is undone if it grows the database while the reserve is gone.
    pub fn add<T>(&mut self, work: impl Fn(&Connection) -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        let pages = |db: &Connection| {
            db.prepare_cached("PRAGMA page_count")?.query_row([], |row| row.get::<_, i64>(0))
        };
        let outcome = self.transact(|db, reserve| {
            let (before, value) = (pages(db)?, work(db)?);
            Ok((pages(db)? == before || reserve.ensure(), value))
        });
        outcome?.ok_or_else(|| {
            let why = "the disk is nearly full, so the database may not grow; give it more room";
            rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_FULL), Some(why.into()))
        })
    }

    /// Deletes `rows` in one transaction, or one at a time if the disk has no room to log them all.
    pub fn delete<R, T>(
        &mut self,
        rows: &[R],
        delete_one: impl Fn(&Connection, &R) -> rusqlite::Result<Option<T>>,
    ) -> rusqlite::Result<Vec<T>> {
        let mut delete_all = |rows: &[R]| {
            let deleted = self.transact(|db, _| {
                let deleted = rows.iter().filter_map(|row| delete_one(db, row).transpose());
                Ok((true, deleted.collect::<rusqlite::Result<Vec<_>>>()?))
            });
            deleted.map(Option::unwrap_or_default)
        };
        match delete_all(rows) {
            Err(error) if rows.len() > 1 && may_lack_room(&error) => {
                let each: rusqlite::Result<Vec<_>> = rows.chunks(1).map(delete_all).collect();
                Ok(each?.into_iter().flatten().collect())
            }
            outcome => outcome,
        }
    }

    /// Commits if `work` gives `true` with its value. On a full disk, frees what it can and tries once more.
    fn transact<T>(
        &mut self,
        work: impl Fn(&Connection, &Reserve) -> rusqlite::Result<(bool, T)>,
    ) -> rusqlite::Result<Option<T>> {
        let attempt = |Self { connection, reserve }: &mut Self| {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            match work(&transaction, reserve)? {
                (true, value) => transaction.commit().map(|()| Some(value)),
                (false, _) => Ok(None),
            }
        };
        match attempt(self) {
            Err(error) if may_lack_room(&error) => {
                if self.reserve.release() {
                    tracing::warn!(%error, "SQLite's disk is full; logouts go on, and logins as room allows");
                }
                self.connection.execute_batch("PRAGMA wal_checkpoint(RESTART)")?;
                attempt(self)
            }
            outcome => outcome,
        }
    }
}

/// A quota, or a file that is mapped into memory, reports a lack of room as a failure of input or output.
pub fn may_lack_room(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure))
}
