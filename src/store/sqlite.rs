//! SQLite in WAL mode, for one machine.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, TransactionBehavior, params};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::backend::{Backend, Blob, IndexEntry, Reply};
use super::record::IndexKey;
use super::{Access, Error, Id, Position, Result};
use crate::clock::{self, Millis};

/// The schema version is the number of these that have run. Add to the end; never change one.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE records (id BLOB PRIMARY KEY, sealed BLOB NOT NULL, lapses_at INTEGER NOT NULL) STRICT;
    CREATE INDEX records_by_end ON records (lapses_at);
    CREATE TABLE owners (
        owner BLOB NOT NULL,
        position BLOB NOT NULL,
        id BLOB NOT NULL REFERENCES records ON DELETE CASCADE,
        PRIMARY KEY (owner, position)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX owners_by_id ON owners (id);
"];
/// "RFTK", which marks the file as ours.
const APPLICATION_ID: i64 = 0x5246_544B;
const SWEEP_EVERY: Duration = Duration::from_secs(10);
const SWEEP_ROWS: usize = 500;

pub struct Sqlite {
    path: PathBuf,
    reader: Shared,
    writer: Shared,
    _sweeper: Option<AbortOnDropHandle<()>>,
}

/// Callers queue for it here, where one that times out leaves the queue, and not on a blocked thread.
#[derive(Clone)]
struct Shared(Arc<Mutex<Connection>>);

impl Sqlite {
    pub fn open(path: &Path, timeout: Duration, access: Access) -> std::result::Result<Self, String> {
        let open = || {
            if access == Access::ReadWrite && !path.exists() {
                OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
            }
            let mut writer = connect(path, access)?;
            migrate(&mut writer, access)?;
            let reader = connect(path, access)?;
            writer.busy_timeout(timeout)?;
            reader.busy_timeout(timeout)?;
            Ok::<_, Box<dyn std::error::Error>>(
                [reader, writer].map(|connection| Shared(Arc::new(Mutex::new(connection)))),
            )
        };
        let [reader, writer] =
            open().map_err(|error| format!("store.url: cannot open {}: {error}", path.display()))?;
        let sweeper = (access == Access::ReadWrite)
            .then(|| AbortOnDropHandle::new(tokio::spawn(sweep_forever(writer.clone()))));
        Ok(Self { path: path.to_owned(), reader, writer, _sweeper: sweeper })
    }
}

impl Backend for Sqlite {
    fn get(&self, id: Id) -> Reply<'_, Option<Vec<u8>>> {
        self.reader.run(move |db| {
            let mut select =
                db.prepare_cached("SELECT sealed FROM records WHERE id = ? AND lapses_at > ?")?;
            select.query_row(params![id.0, now()], |row| row.get(0)).optional()
        })
    }

    fn insert(&self, blob: Blob, entries: Vec<IndexEntry>) -> Reply<'_, bool> {
        self.writer.transact(move |db| {
            db.prepare_cached("DELETE FROM records WHERE id = ? AND lapses_at <= ?")?
                .execute(params![blob.id.0, now()])?;
            let mut insert = db.prepare_cached("INSERT OR IGNORE INTO records VALUES (?, ?, ?)")?;
            if insert.execute(params![blob.id.0, blob.bytes, column(blob.lapses_at)])? == 0 {
                return Ok(false);
            }
            for entry in entries {
                db.prepare_cached("INSERT INTO owners VALUES (?, ?, ?)")?.execute(params![
                    entry.key,
                    entry.position.to_bytes(),
                    blob.id.0
                ])?;
            }
            Ok(true)
        })
    }

    fn swap(&self, stamp: Vec<u8>, blob: Blob) -> Reply<'_, bool> {
        self.writer.transact(move |db| {
            let mut update = db.prepare_cached(
                "UPDATE records SET sealed = ?1, lapses_at = ?2 WHERE id = ?3 AND lapses_at > ?4 AND substr(sealed, 1, length(?5)) = ?5",
            )?;
            Ok(update.execute(params![blob.bytes, column(blob.lapses_at), blob.id.0, now(), stamp])? == 1)
        })
    }

    fn take(&self, ids: Vec<Id>) -> Reply<'_, Vec<(Id, Vec<u8>)>> {
        self.writer.transact(move |db| {
            let mut delete = db.prepare_cached("DELETE FROM records WHERE id = ? RETURNING sealed")?;
            ids.into_iter()
                .filter_map(|id| delete.query_row([id.0], |row| Ok((id, row.get(0)?))).optional().transpose())
                .collect()
        })
    }

    /// The foreign key has already done it.
    fn unindex(&self, _: Vec<IndexEntry>) -> Reply<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn scan(&self, key: IndexKey, before: Position, limit: usize) -> Reply<'_, Vec<Position>> {
        self.reader.run(move |db| {
            let mut select = db.prepare_cached(
                "SELECT position FROM owners WHERE owner = ? AND position < ? ORDER BY position DESC LIMIT ?",
            )?;
            let rows = select
                .query_map(params![key, before.to_bytes(), limit as i64], |row| row.get::<_, Vec<u8>>(0))?;
            rows.filter_map(|row| row.map(|bytes| Position::from_bytes(&bytes)).transpose()).collect()
        })
    }

    /// The copy is made beside the database, which may be the only place that can be written.
    fn backup(&self) -> Reply<'_, Option<File>> {
        let path = self.path.clone();
        let copy = move || {
            let copy = tempfile::Builder::new()
                .prefix(".reftoken-backup")
                .tempfile_in(path.parent().unwrap_or(Path::new(".")))?;
            connect(&path, Access::ReadOnly)?.execute("VACUUM INTO ?", [copy.path().to_string_lossy()])?;
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>(Some(copy.into_file()))
        };
        Box::pin(async {
            let copied = tokio::task::spawn_blocking(copy).await.unwrap_or_else(|panic| Err(panic.into()));
            copied.map_err(|error| Error::Unavailable(format!("the backup failed: {error}")))
        })
    }
}

impl Shared {
    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Reply<'_, T> {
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

    fn transact<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Reply<'_, T> {
        self.run(|db| {
            let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let value = work(&transaction)?;
            transaction.commit().map(|()| value)
        })
    }
}

fn connect(path: &Path, access: Access) -> rusqlite::Result<Connection> {
    let flags = match access {
        Access::ReadWrite => OpenFlags::SQLITE_OPEN_READ_WRITE,
        Access::ReadOnly => OpenFlags::SQLITE_OPEN_READ_ONLY,
    };
    let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // FULL, because a logout that a power cut undoes is a session brought back.
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;")?;
    Ok(connection)
}

fn migrate(db: &mut Connection, access: Access) -> std::result::Result<(), Box<dyn std::error::Error>> {
    let behavior = if access == Access::ReadWrite {
        TransactionBehavior::Immediate
    } else {
        TransactionBehavior::Deferred
    };
    let transaction = db.transaction_with_behavior(behavior)?;
    let number = |query: &str| transaction.query_row(query, [], |row| row.get::<_, i64>(0));
    if number("PRAGMA application_id")? != APPLICATION_ID && number("SELECT count(*) FROM sqlite_schema")? > 0
    {
        return Err("it is another program's database; give reftoken a file of its own".into());
    }
    let (version, known) = (number("PRAGMA user_version")?, MIGRATIONS.len());
    let pending = MIGRATIONS.get(version as usize..).ok_or_else(|| {
        format!("its schema version {version} is newer than this reftoken's {known}; run the newer reftoken, or restore an older backup")
    })?;
    if !pending.is_empty() {
        transaction.execute_batch(&pending.concat())?;
        transaction.execute_batch(&format!(
            "PRAGMA user_version = {known}; PRAGMA application_id = {APPLICATION_ID};"
        ))?;
    }
    transaction.commit()?;
    // Changing the mode ignores the busy timeout, and another process may be starting too.
    for tries_left in (0..50).rev().filter(|_| access == Access::ReadWrite) {
        match db.execute_batch("PRAGMA journal_mode = WAL") {
            Err(error) if tries_left > 0 && error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                std::thread::sleep(Duration::from_millis(20))
            }
            done => return Ok(done?),
        }
    }
    Ok(())
}

async fn sweep_forever(writer: Shared) {
    loop {
        let swept: Result<usize> = writer
            .transact(|db| {
                let sweep = "DELETE FROM records WHERE rowid IN (SELECT rowid FROM records WHERE lapses_at <= ? LIMIT ?)";
                db.prepare_cached(sweep)?.execute([now(), SWEEP_ROWS as i64])
            })
            .await;
        match swept {
            Ok(SWEEP_ROWS) => continue,
            Ok(_) => {}
            Err(error) => tracing::warn!(%error, "expired records could not be swept"),
        }
        tokio::time::sleep(SWEEP_EVERY).await;
    }
}

fn now() -> i64 {
    column(clock::now())
}

fn column(time: Millis) -> i64 {
    time.try_into().unwrap_or(i64::MAX)
}
