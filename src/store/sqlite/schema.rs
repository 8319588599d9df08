//! Opening the database, and bringing its schema up to date.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use crate::store::Access;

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

pub fn connect(path: &Path, access: Access) -> rusqlite::Result<Connection> {
    let flags = match access {
        Access::ReadWrite => OpenFlags::SQLITE_OPEN_READ_WRITE,
        Access::ReadOnly => OpenFlags::SQLITE_OPEN_READ_ONLY,
    };
    let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // FULL, because a logout that a power cut undoes is a session brought back.
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;")?;
    Ok(connection)
}

pub fn migrate(db: &mut Connection, access: Access) -> Result<(), Box<dyn std::error::Error>> {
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
