//! The embedded consensus: one SQLite table, synced at every commit and safe between processes.
//!
//! A compare-and-set is one `INSERT` whose condition is that the log ends just before the new record.
//! SQLite runs one writer at a time, so that is atomic, and it syncs its journal once before it answers.
//!
//! Every read sees all that was committed before it, also where nothing can be written ([`connect`]).
//! A database that has lost commits is refused when it is opened ([`marks`]). A long wait for
//! another process is reported ([`waiting`]).

mod connect;
mod files;
mod marks;
mod waiting;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Row, TransactionBehavior, params};

use self::connect::{connect, keep_journal, read_once};
use self::marks::{MarkWriter, marks_path, parse_marks, read_marks};
use self::waiting::{BUSY_TIMEOUT, lock_holder};
use super::watch::{POLL, Watch};
use super::{Consensus, DurablePaths};
use crate::error::{Error, ErrorKind, Result, err};

/// How many of the logs that have lost records an error names.
const NAMED_LOSSES: usize = 10;

/// A [`Consensus`] in a SQLite file, for the processes of one machine.
///
/// ```
/// use timely_persist::storage::{Consensus, SqliteConsensus};
///
/// let folder = tempfile::tempdir()?;
/// let consensus = SqliteConsensus::open(folder.path().join("log.sqlite"))?;
/// assert!(consensus.compare_and_set("log", 0, "first".into())?);
/// assert!(!consensus.compare_and_set("log", 0, "too late".into())?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct SqliteConsensus {
    path: PathBuf,
    /// `None` if the database is only read. Each query then makes a connection of its own.
    connections: Option<Connections>,
    watch: Watch,
}

#[derive(Debug)]
struct Connections {
    writer: Mutex<WriteConnection>,
    /// A second connection, so that reads do not queue behind a sync.
    reader: Mutex<Connection>,
}

/// The connection that commits, with what else a commit needs.
#[derive(Debug)]
struct WriteConnection {
    connection: Connection,
    /// Makes the path to the database durable before the first commit.
    durable: DurablePaths,
    /// The high-water marks, which are opened after the first commit.
    marks: Option<MarkWriter>,
    /// Whether the user has been told that marks cannot be written.
    warned: bool,
}

impl SqliteConsensus {
    /// Opens the database at `path`, and creates it if it is missing. In a read-only folder it can
    /// only be read.
    ///
    /// A full disk is an [`Io`](ErrorKind::Io) error. A database that lacks commits which it has
    /// acknowledged is [`Corrupt`](ErrorKind::Corrupt), and is left as it is.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = absolute(path.as_ref())?;
        let connections = match connect(&path).and_then(|writer| Ok((writer, connect(&path)?))) {
            Ok((connection, reader)) => Connections {
                writer: Mutex::new(WriteConnection {
                    connection,
                    durable: DurablePaths::default(),
                    marks: None,
                    warned: false,
                }),
                reader: Mutex::new(reader),
            },
            Err(_) if files::is_in_read_only_folder(&path) => return Self::open_read_only(&path),
            Err(cause) => return Err(failure(&path, cause, false)),
        };
        let consensus = Self { path, connections: Some(connections), watch: Watch::default() };
        consensus.check_marks()?;
        if let Some(Connections { writer, reader }) = &consensus.connections {
            keep_journal(&writer.lock().connection, false)
                .and_then(|()| keep_journal(&reader.lock(), false))
                .map_err(|cause| failure(&consensus.path, cause, false))?;
        }
        Ok(consensus)
    }

    /// Opens an existing database only to read it, which takes no free space.
    pub(crate) fn open_read_only(path: &Path) -> Result<Self> {
        let consensus = Self { path: absolute(path)?, connections: None, watch: Watch::default() };
        consensus.check_marks().map(|()| consensus)
    }

    /// Checks that no log ends before its mark. Commits are dropped only when SQLite reads the
    /// journal anew, which it does when nobody has the database open. So once is enough.
    fn check_marks(&self) -> Result<()> {
        let (database, marks) = (self.path.display(), marks_path(&self.path));
        // The marks are read first, since both they and the logs may grow meanwhile.
        let contents = read_marks(&self.path)
            .map_err(|cause| Error::io(format_args!("cannot read {}", marks.display()), cause))?;
        let losses = self.read(|db| {
            let mut last = db.prepare("SELECT max(seqno) FROM consensus WHERE log = ?1")?;
            let mut losses = BTreeMap::new();
            for mark in parse_marks(stamp(db)?, &contents) {
                let last: Option<i64> = last.query_row([&mark.log], |row| row.get(0))?;
                let first_lost = last.map_or(0, |last| last as u64 + 1);
                if first_lost <= mark.seqno {
                    let (_, last_lost) = losses.entry(mark.log).or_insert((first_lost, 0));
                    *last_lost = mark.seqno.max(*last_lost);
                }
            }
            Ok(losses)
        })?;
        if losses.is_empty() {
            return Ok(());
        }
        let mut lost: Vec<_> = (losses.iter().take(NAMED_LOSSES))
            .map(|(log, (first, last))| format!("records {first} to {last} of `{log}`"))
            .collect();
        if losses.len() > NAMED_LOSSES {
            lost.push(format!("records of {} other logs", losses.len() - NAMED_LOSSES));
        }
        Err(err!(
            Corrupt,
            "the log {database} has lost commits that it had acknowledged: {}. Its journal, the -wal \
             file, is damaged or missing, or the log was replaced by an older copy. Nothing has been \
             changed. Restore the whole folder from a backup. Or, to go on without those commits, \
             delete {}: ingests then resume from before them, and clean-up deletes their parts",
            lost.join(", "),
            marks.display()
        ))
    }

    fn read<R>(&self, query: impl Fn(&Connection) -> rusqlite::Result<R>) -> Result<R> {
        let answer = match &self.connections {
            Some(connections) => query(&connections.reader.lock()),
            None => read_once(&self.path, query),
        };
        answer.map_err(|cause| failure(&self.path, cause, false))
    }

    /// Takes this process's turn to write. Threads that queue behind one that waits for another
    /// process give up together, and not one time-out after another.
    fn writer(&self) -> Result<MutexGuard<'_, WriteConnection>> {
        let path = self.path.display();
        let Some(connections) = &self.connections else {
            return Err(err!(Io, "the log {path} is read-only: its folder needs write access"));
        };
        let busy = || err!(Io, "the log {path} is busy: {}", lock_holder(&self.path));
        connections.writer.try_lock_for(BUSY_TIMEOUT).ok_or_else(busy)
    }
}

impl WriteConnection {
    /// Runs one statement as its own transaction, and counts the rows that it changed.
    fn execute(&self, path: &Path, sql: &str, values: impl rusqlite::Params) -> Result<usize> {
        // SQLite syncs none of the folders above its own, and ignores an error from the sync of
        // that one, which holds the journal's entry. The journal stays while this connection does.
        self.durable
            .sync(path)
            .map_err(|cause| Error::io(format_args!("the log {} failed", path.display()), cause))?;
        let statement = self.connection.prepare_cached(sql);
        let changed = statement.and_then(|mut statement| statement.execute(values));
        changed.map_err(|cause| failure(path, cause, true))
    }

    /// Opens the marks, after giving the database its stamp if it has none.
    fn open_marks(&mut self, path: &Path) -> Result<MarkWriter, Box<dyn std::error::Error>> {
        if stamp(&self.connection)? == 0 {
            let transaction =
                self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if stamp(&transaction)? == 0 {
                let random = uuid::Uuid::new_v4().as_u128() as i32 | 1;
                transaction.pragma_update(None, "user_version", random)?;
            }
            transaction.commit()?;
        }
        let marks = MarkWriter::open(path, stamp(&self.connection)?)?;
        if marks.is_empty() {
            // A stamp that is only in the journal would be lost with it, and the marks ignored.
            self.connection.execute_batch("PRAGMA wal_checkpoint(FULL)")?;
        }
        Ok(marks)
    }

    /// Marks a record that has been committed. That stands even if its mark cannot be written.
    fn mark(&mut self, path: &Path, log: &str, seqno: u64) {
        let marks = self.marks.take().map_or_else(|| self.open_marks(path), Ok);
        if let Err(cause) =
            marks.and_then(|marks| Ok(self.marks.insert(marks).raise(log, seqno)?))
            && !std::mem::replace(&mut self.warned, true)
        {
            let marks = marks_path(path);
            tracing::warn!(
                "cannot write {}, so damage to the log's journal may go unnoticed: {cause}",
                marks.display()
            );
        }
    }
}

/// An absolute path is never taken for a `file:` URI or for `:memory:`.
fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|cause| Error::io("bad path", cause))
}

/// The number that ties the marks to this database, or 0 before its first mark.
fn stamp(connection: &Connection) -> rusqlite::Result<i32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// Sorts an error of SQLite's by what the caller can do. A write that failed for a reason that is not
/// listed, such as a failed sync, may still have taken effect.
fn failure(path: &Path, cause: rusqlite::Error, writing: bool) -> Error {
    let holder;
    let (kind, advice) = match cause.sqlite_error_code() {
        // SQLite has this one code for a damaged file and for a read that the disk failed.
        Some(ErrorCode::DatabaseCorrupt) => (
            ErrorKind::Corrupt,
            ", or the disk failed a read; if this stays, restore the store from a backup",
        ),
        Some(ErrorCode::NotADatabase) | None => {
            (ErrorKind::Corrupt, "; restore the store from a backup")
        }
        Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => {
            (ErrorKind::Io, "; the store's folder needs write access and free space")
        }
        Some(ErrorCode::DiskFull) => (ErrorKind::Io, "; free some space"),
        Some(ErrorCode::DatabaseBusy) => {
            holder = format!("; {}", lock_holder(path));
            (ErrorKind::Io, &*holder)
        }
        _ if writing => (ErrorKind::Indeterminate, ""),
        _ => (ErrorKind::Io, "; check that its disk is sound and has free space"),
    };
    Error::new(kind, format_args!("the log {} failed: {cause}{advice}", path.display()))
        .with_source(cause)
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
        let mut writer = self.writer()?;
        let won = writer.execute(&self.path, sql, params![log, integer(seqno), &value[..]])? == 1;
        if won {
            writer.mark(&self.path, log, seqno);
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
        self.writer()?.execute(&self.path, sql, params![log, integer(before)]).map(drop)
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
