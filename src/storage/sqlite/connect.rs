//! Connections to the log: lasting ones that can write, and brief ones for where nothing can be written.
//!
//! Even to read, SQLite makes two files beside the database: a journal (`-wal`) and an index of it
//! (`-shm`). A full disk and a read-only folder allow neither. The ways around that do not notice
//! another process's commits, so each connection of theirs serves one query and is closed.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::files::{beside, is_in_read_only_folder};
use super::waiting::{BUSY_TIMEOUT, busy_handler};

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

/// Says whether closing `connection` leaves the journal as it is. Otherwise the last connection
/// moves the journal's commits into the database, and deletes it with whatever it could not read.
pub(super) fn keep_journal(connection: &Connection, keep: bool) -> rusqlite::Result<()> {
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, keep).map(drop)
}

/// Opens a connection that keeps the journal, which is not known to be sound yet.
fn open(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.busy_handler(Some(busy_handler(path)))?;
    keep_journal(&connection, true).map(|()| connection)
}

/// Connects for reading and writing, and creates the database if it is missing.
pub(super) fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = open(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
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

/// Runs one query on all that is committed now, with no need for free space or write access.
pub(super) fn read_once<R>(
    path: &Path,
    query: impl Fn(&Connection) -> rusqlite::Result<R>,
) -> rusqlite::Result<R> {
    // This works whenever a writer is at work, since the writer has made the side files.
    let shared = open(path, OpenFlags::SQLITE_OPEN_READ_ONLY).and_then(|db| query(&db));
    shared.or_else(|cause| match is_in_read_only_folder(path) {
        true => read_frozen(path, query).ok_or(cause),
        false => read_exclusively(path, query),
    })
}

/// For a full disk: with the database locked against all others, SQLite keeps the index in memory.
fn read_exclusively<R>(
    path: &Path,
    query: impl Fn(&Connection) -> rusqlite::Result<R>,
) -> rusqlite::Result<R> {
    let connection = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // Whoever has the database open may keep it so. The caller's next attempt then shares it.
    connection.busy_timeout(Duration::ZERO)?;
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
    query(&connection)
}

/// For a read-only folder: reads the database file alone, without locks. That has every commit if
/// there is no journal. Another user or mount may still write, so the file must not change meanwhile.
fn read_frozen<R>(path: &Path, query: impl Fn(&Connection) -> rusqlite::Result<R>) -> Option<R> {
    let version = || -> Option<SystemTime> {
        let has_journal = beside(path, "-wal").metadata().is_ok_and(|journal| journal.len() > 0);
        path.metadata().ok()?.modified().ok().filter(|_| !has_journal)
    };
    let before = version()?;
    let escaped: String =
        path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(format!("file:{escaped}?immutable=1"), flags);
    query(&connection.ok()?).ok().filter(|_| version() == Some(before))
}
