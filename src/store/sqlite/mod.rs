//! SQLite in WAL mode, for one machine.

mod connections;
mod reserve;
mod schema;

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};
use tokio_util::task::AbortOnDropHandle;

use super::backend::{Backend, Blob, IndexEntry, Reply};
use super::record::IndexKey;
use super::{Access, Error, Id, Position};
use crate::clock::{self, Millis};
use connections::{Shared, Writer, may_lack_room};
use reserve::Reserve;
use schema::{connect, migrate};

const SWEEP_EVERY: Duration = Duration::from_secs(10);
const SWEEP_ROWS: usize = 500;

pub struct Sqlite {
    path: PathBuf,
    reader: Shared<Connection>,
    writer: Shared<Writer>,
    _sweeper: Option<AbortOnDropHandle<()>>,
}

impl Sqlite {
    pub fn open(path: &Path, timeout: Duration, access: Access) -> Result<Self, String> {
        let (reader, writer) = open(path, timeout, access)
            .map_err(|error| format!("store.url: cannot open {}: {error}", path.display()))?;
        let (reader, writer) = (Shared::new(reader), Shared::new(writer));
        let sweeper = (access == Access::ReadWrite)
            .then(|| AbortOnDropHandle::new(tokio::spawn(sweep_forever(writer.share()))));
        Ok(Self { path: path.to_owned(), reader, writer, _sweeper: sweeper })
    }

    fn add(&self, work: impl Fn(&Connection) -> rusqlite::Result<bool> + Send + 'static) -> Reply<'_, bool> {
        self.writer.run(|writer| writer.add(work))
    }
}

impl Backend for Sqlite {
    fn system_name(&self) -> &'static str {
        "sqlite"
    }

    fn get(&self, id: Id) -> Reply<'_, Option<Vec<u8>>> {
        self.reader.run(move |db| {
            let mut select =
                db.prepare_cached("SELECT sealed FROM records WHERE id = ? AND lapses_at > ?")?;
            select.query_row(params![id.0, now()], |row| row.get(0)).optional()
        })
    }

    fn insert(&self, blob: Blob, entries: Vec<IndexEntry>) -> Reply<'_, bool> {
        self.add(move |db| {
            db.prepare_cached("DELETE FROM records WHERE id = ? AND lapses_at <= ?")?
                .execute(params![blob.id.0, now()])?;
            let mut insert = db.prepare_cached("INSERT OR IGNORE INTO records VALUES (?, ?, ?)")?;
            if insert.execute(params![blob.id.0, blob.bytes, column(blob.lapses_at)])? == 0 {
                return Ok(false);
            }
            for entry in &entries {
                db.prepare_cached("INSERT INTO owners VALUES (?, ?, ?)")?.execute(params![
                    entry.key,
                    entry.position.to_bytes(),
                    blob.id.0
                ])?;
            }
            Ok(true)
        })
    }

    fn index(&self, entries: Vec<IndexEntry>) -> Reply<'_, ()> {
        let added = self.add(move |db| {
            let mut insert =
                db.prepare_cached("INSERT OR IGNORE INTO owners SELECT ?, ?, id FROM records WHERE id = ?")?;
            for IndexEntry { key, position, .. } in &entries {
                insert.execute(params![key, position.to_bytes(), position.id.0])?;
            }
            Ok(true)
        });
        Box::pin(async { added.await.map(drop) })
    }

    fn swap(&self, stamp: Vec<u8>, blob: Blob) -> Reply<'_, bool> {
        self.add(move |db| {
            let mut update = db.prepare_cached(
                "UPDATE records SET sealed = ?1, lapses_at = ?2 WHERE id = ?3 AND lapses_at > ?4 AND substr(sealed, 1, length(?5)) = ?5",
            )?;
            Ok(update.execute(params![blob.bytes, column(blob.lapses_at), blob.id.0, now(), stamp])? == 1)
        })
    }

    fn take(&self, ids: Vec<Id>) -> Reply<'_, Vec<(Id, Vec<u8>)>> {
        self.writer.run(move |writer| {
            writer.delete(&ids, |db, id| {
                let mut delete = db.prepare_cached("DELETE FROM records WHERE id = ? RETURNING sealed")?;
                delete.query_row([id.0], |row| Ok((*id, row.get(0)?))).optional()
            })
        })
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

fn open(
    path: &Path,
    timeout: Duration,
    access: Access,
) -> Result<(Connection, Writer), Box<dyn std::error::Error>> {
    let writes = access == Access::ReadWrite;
    if writes && !path.exists() {
        OpenOptions::new().create(true).append(true).mode(0o600).open(path).map_err(|error| {
            match error.kind() {
                std::io::ErrorKind::NotFound => {
                    "its folder does not exist; create the folder, or mount a volume there".into()
                }
                _ => error.to_string(),
            }
        })?;
    }
    let reserve = Reserve::beside(path);
    let connect_and_migrate = || {
        let mut connection = connect(path, access)?;
        migrate(&mut connection, access).map(|()| connection)
    };
    let connection = match connect_and_migrate() {
        Err(error) if writes && error.downcast_ref().is_some_and(may_lack_room) && reserve.release() => {
            connect_and_migrate()
        }
        outcome => outcome,
    }?;
    let page_size: u32 = connection.pragma_query_value(None, "page_size", |row| row.get(0))?;
    connection.pragma_update(
        None,
        "wal_autocheckpoint",
        (reserve.log_size() / u64::from(page_size)).max(1) as i64,
    )?;
    let reader = connect(path, access)?;
    connection.busy_timeout(timeout)?;
    reader.busy_timeout(timeout)?;
    if writes {
        reserve.ensure();
    }
    Ok((reader, Writer { connection, reserve }))
}

/// Deletes a batch of expired rows, and gives their number.
fn sweep(writer: &mut Writer) -> rusqlite::Result<usize> {
    let expired = "SELECT rowid FROM records WHERE lapses_at <= ? LIMIT ?";
    let rows: Vec<i64> = (writer.connection.prepare_cached(expired)?)
        .query_map([now(), SWEEP_ROWS as i64], |row| row.get(0))?
        .collect::<rusqlite::Result<_>>()?;
    if !rows.is_empty() {
        // Another process may have put a live record in the row since.
        let delete = "DELETE FROM records WHERE rowid = ? AND lapses_at <= ?";
        writer.delete(&rows, |db, row| db.prepare_cached(delete)?.execute([*row, now()]).map(Some))?;
    }
    Ok(rows.len())
}

async fn sweep_forever(writer: Shared<Writer>) {
    loop {
        match writer.run(sweep).await {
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
