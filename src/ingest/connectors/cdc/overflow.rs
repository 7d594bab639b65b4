//! The keyed changes of a transaction that is too large for memory.
//!
//! A later change of the same transaction must find them by key, so they are not sorted runs but a temporary
//! database of SQLite. Its file loses its name at once, and so is gone when the process is.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Row};

use crate::error::{Error, Result};

const SPILLING: &str = "cannot spill a large transaction";

/// What has become of one key since the last commit.
#[derive(Default)]
pub(super) struct KeyChange {
    /// Whether the shard has a row with the key, which is still to be retracted.
    pub is_stored: bool,
    /// The row that has the key now, as a tuple.
    pub row: Option<Box<[u8]>>,
    /// If that lacks unchanged values, the key of the stored row that has them.
    pub origin: Option<Box<[u8]>>,
}

impl KeyChange {
    pub fn bytes(&self) -> usize {
        [&self.row, &self.origin].into_iter().flatten().map(|bytes| bytes.len()).sum()
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let bytes = |at| row.get::<_, Option<Vec<u8>>>(at).map(|bytes| bytes.map(Box::from));
        Ok(Self { is_stored: row.get(1)?, row: bytes(2)?, origin: bytes(3)? })
    }
}

/// SQLite takes a read that the disk has failed for damage.
fn failed(cause: rusqlite::Error) -> Error {
    match cause.sqlite_error_code() {
        Some(rusqlite::ErrorCode::DatabaseCorrupt) => Error::io(SPILLING, "disk I/O error"),
        _ => Error::io(SPILLING, cause),
    }
}

pub(super) struct Overflow(Connection);

impl Overflow {
    pub fn new(folder: &Path) -> Result<Self> {
        let file = tempfile::NamedTempFile::new_in(folder).and_then(|file| {
            // A name that is not absolute could be taken for a URI.
            Ok((std::path::absolute(file.path())?, file.into_temp_path()))
        });
        let (path, _name) = file.map_err(|cause| {
            Error::io(format_args!("{SPILLING} to {}", folder.display()), cause)
        })?;
        let connection = Connection::open(path).map_err(failed)?;
        // The transaction is never committed, so pages are written only as the cache fills.
        let set_up =
            "PRAGMA page_size = 16384; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;
            CREATE TABLE changes (key BLOB PRIMARY KEY, is_stored, row, origin) WITHOUT ROWID";
        connection.execute_batch(set_up).map_err(failed)?;
        Ok(Self(connection))
    }

    pub fn put(&self, changes: Vec<(Box<[u8]>, KeyChange)>) -> Result<()> {
        let mut put = self.0.prepare("REPLACE INTO changes VALUES (?, ?, ?, ?)").map_err(failed)?;
        for (key, KeyChange { is_stored, row, origin }) in changes {
            put.execute((&*key, is_stored, row.as_deref(), origin.as_deref())).map_err(failed)?;
        }
        Ok(())
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<KeyChange>> {
        let mut get =
            self.0.prepare_cached("SELECT * FROM changes WHERE key = ?").map_err(failed)?;
        get.query_row([key], KeyChange::read).optional().map_err(failed)
    }

    /// Hands over all changes in the order of their keys.
    pub fn for_each<E: From<Error>>(
        self,
        mut take: impl FnMut((Box<[u8]>, KeyChange)) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut all = self.0.prepare("SELECT * FROM changes ORDER BY key").map_err(failed)?;
        let entry = |row: &Row<'_>| Ok((row.get::<_, Vec<u8>>(0)?.into(), KeyChange::read(row)?));
        all.query_map([], entry).map_err(failed)?.try_for_each(|entry| take(entry.map_err(failed)?))
    }
}
