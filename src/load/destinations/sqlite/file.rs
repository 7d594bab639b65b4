//! The one connection to an SQLite destination, which is made when it is first needed.

use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension};

use crate::error::{Error, Result, err};

/// How long a statement waits for another's lock, before the load's own retries take over.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct SqliteFile {
    pub path: PathBuf,
    pub connection: Mutex<Option<Connection>>,
}

fn failure(cause: rusqlite::Error) -> Error {
    Error::sqlite(cause).context("SQLite says")
}

impl SqliteFile {
    pub fn with<R>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<R>) -> Result<R> {
        let mut slot = self.connection.lock();
        let connection = match &mut *slot {
            Some(connection) => connection,
            none => none.insert(self.connect().map_err(failure)?),
        };
        work(connection).map_err(failure)
    }

    /// Works within the step's transaction, which SQLite may have rolled back after an error.
    pub fn within_step<R>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<R>,
    ) -> Result<R> {
        let done = self.with(|db| (!db.is_autocommit()).then(|| work(db)).transpose())?;
        done.ok_or_else(|| err!(Aborted, "SQLite has rolled the transaction back"))
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        let db = Connection::open_with_flags(
            &self.path,
            OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI,
        )?;
        // If the file cannot be opened for writing, for whatever reason, SQLite opens it to read.
        if db.is_readonly(rusqlite::MAIN_DB)? {
            let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CANTOPEN);
            let message = "unable to open the database for writing: check its permissions";
            return Err(rusqlite::Error::SqliteFailure(code, Some(message.to_owned())));
        }
        db.busy_timeout(BUSY_TIMEOUT)?;
        // Readers then never wait for a load. The mode of someone else's database is theirs to choose.
        if db.query_row("PRAGMA page_count", [], |row| row.get::<_, i64>(0))? == 0 {
            db.execute_batch("PRAGMA journal_mode = WAL")?;
        }
        db.execute_batch(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -16384",
        )?;
        Ok(db)
    }

    /// The kind and definition of whatever has this name.
    pub fn object(&self, name: &str) -> Result<Option<(String, String)>> {
        let sql = "SELECT type, coalesce(sql, '') FROM sqlite_master WHERE name = ? COLLATE NOCASE AND type != 'trigger'";
        self.with(|db| db.query_row(sql, [name], |row| Ok((row.get(0)?, row.get(1)?))).optional())
    }
}
