//! The embedded consensus: one SQLite table, synced at every commit and safe between processes.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, params};

use super::Consensus;
use super::watch::{POLL, Watch};
use crate::error::{Error, ErrorKind, Result};

/// How long a statement waits for another process's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

const SETUP: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA journal_size_limit = 8388608;
    CREATE TABLE IF NOT EXISTS consensus (
        log TEXT NOT NULL,
        seqno INTEGER NOT NULL,
        value BLOB NOT NULL,
        PRIMARY KEY (log, seqno)
    );";

/// A [`Consensus`] in a SQLite file, for the processes of one machine.
#[derive(Debug)]
pub struct SqliteConsensus {
    path: PathBuf,
    writer: Mutex<Connection>,
    /// A second connection, so that reads do not queue behind a sync.
    reader: Mutex<Connection>,
    watch: Watch,
}

impl SqliteConsensus {
    /// Opens the database at `path`, and creates it if it is missing.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        // An absolute path is never taken for a `file:` URI or for `:memory:`.
        let path = std::path::absolute(path).map_err(|cause| Error::io("bad path", cause))?;
        let connect = || {
            let connection = connect(&path).or_else(|cause| connect_frozen(&path).ok_or(cause));
            connection.map(Mutex::new).map_err(|cause| failure(&path, &cause, false))
        };
        Ok(Self { writer: connect()?, reader: connect()?, path, watch: Watch::default() })
    }

    fn read<R>(&self, query: impl FnOnce(&Connection) -> rusqlite::Result<R>) -> Result<R> {
        query(&self.reader.lock()).map_err(|cause| failure(&self.path, &cause, false))
    }

    /// Runs one statement as its own transaction, and counts the rows that it changed.
    fn write(&self, sql: &str, values: impl rusqlite::Params) -> Result<usize> {
        let writer = self.writer.lock();
        let changed =
            writer.prepare_cached(sql).and_then(|mut statement| statement.execute(values));
        changed.map_err(|cause| failure(&self.path, &cause, true))
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    // When two processes switch a new file to WAL at once, one fails without waiting.
    let started = Instant::now();
    loop {
        match connection.execute_batch(SETUP) {
            Err(cause)
                if cause.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && started.elapsed() < BUSY_TIMEOUT =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            other => return other.map(|()| connection),
        }
    }
}

/// Reads the file as it is, for a full disk or a read-only folder, where SQLite cannot make the side
/// files that it needs even to read. Without a write-ahead log the file alone has every commit.
fn connect_frozen(path: &Path) -> Option<Connection> {
    let journal =
        std::fs::metadata(path.with_file_name(format!("{}-wal", path.file_name()?.to_str()?)));
    if journal.is_ok_and(|journal| journal.len() > 0) {
        return None;
    }
    let escaped: String =
        path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection =
        Connection::open_with_flags(format!("file:{escaped}?immutable=1"), flags).ok()?;
    connection.prepare("SELECT 1 FROM consensus").ok()?;
    Some(connection)
}

fn failure(path: &Path, cause: &rusqlite::Error, writing: bool) -> Error {
    let (kind, advice) = match cause.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => {
            (ErrorKind::Corrupt, "; restore the store from a backup")
        }
        Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => {
            (ErrorKind::Io, "; the store's folder needs write access and free space")
        }
        Some(ErrorCode::DiskFull) => (ErrorKind::Io, "; free some space"),
        Some(ErrorCode::DatabaseBusy) => (ErrorKind::Io, "; another process holds its lock"),
        _ if writing => (ErrorKind::Indeterminate, ""),
        _ => (ErrorKind::Io, "; check that its disk is sound and has free space"),
    };
    Error::new(kind, format_args!("the log {} failed: {cause}{advice}", path.display()))
}

fn record(row: &Row<'_>) -> rusqlite::Result<(u64, Bytes)> {
    Ok((row.get::<_, i64>(0)? as u64, row.get::<_, Vec<u8>>(1)?.into()))
}

fn integer(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Consensus for SqliteConsensus {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        let sql = "SELECT seqno, value FROM consensus WHERE log = ?1 ORDER BY seqno DESC LIMIT 1";
        self.read(|db| db.prepare_cached(sql)?.query_row([log], record).optional())
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        let sql = "INSERT INTO consensus SELECT ?1, ?2, ?3
            WHERE ?2 = coalesce((SELECT max(seqno) FROM consensus WHERE log = ?1) + 1, 0)";
        let won = self.write(sql, params![log, integer(seqno), &value[..]])? == 1;
        if won {
            self.watch.announce(log, seqno);
        }
        Ok(won)
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let sql = "SELECT seqno, value FROM consensus
            WHERE log = ?1 AND seqno >= ?2 ORDER BY seqno LIMIT ?3";
        let values = params![log, integer(from), integer(limit as u64)];
        self.read(|db| db.prepare_cached(sql)?.query_map(values, record)?.collect())
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        let sql = "DELETE FROM consensus WHERE log = ?1
            AND seqno < min(?2, (SELECT max(seqno) FROM consensus WHERE log = ?1))";
        self.write(sql, params![log, integer(before)]).map(drop)
    }

    fn logs(&self) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT log FROM consensus";
        self.read(|db| db.prepare_cached(sql)?.query_map([], |row| row.get(0))?.collect())
    }

    fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        // Only this process's commits are announced.
        self.watch.wait(log, seqno, timeout.min(POLL));
    }
}
