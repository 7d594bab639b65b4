//! The consensus in PostgreSQL.
//!
//! Each log has a row with the number of its last record. An append moves that row and inserts the
//! record in one statement, so the row's lock orders all appends, and one that waited for the lock
//! compares again. A unique index alone would let a slow statement insert a truncated number.
//!
//! The tables are created with the first record. Until then every log reads as empty, so a reader that
//! is given the wrong database leaves nothing in it, and needs no right to create anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use super::{Connection, Server};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Consensus;
use crate::storage::watch::Watch;

const POOL: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(30);

/// How often a reader looks, in case a notification was lost with its connection.
const POLL: Duration = Duration::from_secs(2);

/// A commit must be on disk when it is acknowledged, and a waiting append must see the row anew.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed';
    SET statement_timeout = '30s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

const CREATE: &str = "
    DO $$ BEGIN IF to_regclass('timely_persist_records') IS NULL THEN
        PERFORM pg_advisory_xact_lock(hashtext('timely_persist'));
        CREATE TABLE IF NOT EXISTS timely_persist_heads (log bytea PRIMARY KEY, seqno bigint NOT NULL);
        CREATE TABLE IF NOT EXISTS timely_persist_records (
            log bytea NOT NULL, seqno bigint NOT NULL, value bytea NOT NULL, PRIMARY KEY (log, seqno));
    END IF; END $$";

/// A value for a statement's `$n`, with its type.
type BoundParameter = (Box<dyn ToSql + Send + Sync>, Type);

fn bytes(bytes: impl AsRef<[u8]>) -> BoundParameter {
    (Box::new(bytes.as_ref().to_vec()), Type::BYTEA)
}

fn number(number: u64) -> BoundParameter {
    (Box::new(i64::try_from(number).unwrap_or(i64::MAX)), Type::INT8)
}

fn record(row: &Row) -> Result<(u64, Bytes)> {
    let read = || Ok((row.try_get::<_, i64>(0)? as u64, row.try_get::<_, Vec<u8>>(1)?.into()));
    read().map_err(|cause: tokio_postgres::Error| Error::caused_by(ErrorKind::Corrupt, cause))
}

/// What a statement does to a log. After a lost answer, only a read is known to have changed nothing.
#[derive(Clone, Copy, PartialEq)]
enum LogAccess {
    Read,
    /// Writes a log's first record, and so may have to create the tables.
    Start,
    Change,
}

/// Stands for a log in notifications, whose text must suit any encoding.
fn topic(log: &str) -> String {
    format!("{:08x}{}", crc32fast::hash(log.as_bytes()), log.len())
}

/// A [`Consensus`] in two tables of a PostgreSQL database, for processes on many machines.
///
/// The first write creates the tables in the first schema of the search path, which holds one store.
/// Connections are pooled and replaced when they fail, and waiting readers are woken by notifications.
///
/// A call that cannot reach the server fails with [`Io`](ErrorKind::Io), and a write whose answer is
/// lost with [`Indeterminate`](ErrorKind::Indeterminate). What the server refuses, such as a wrong
/// password, is [`External`](ErrorKind::External).
///
/// ```
/// use timely_persist::storage::PostgresConsensus;
///
/// // Nothing connects yet. `Store::builder().open_with(blob, consensus)` would.
/// let consensus = PostgresConsensus::new("postgres://app:secret@db.example:5433/logs")?;
/// assert!(!format!("{consensus:?}").contains("secret"));
/// assert!(PostgresConsensus::new("postgres://db.example/logs?sslmode=perhaps").is_err());
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct PostgresConsensus {
    server: Server,
    /// One slot for each connection that may be open.
    pool: (Sender<Option<Connection>>, Receiver<Option<Connection>>),
    listener: Mutex<Option<Connection>>,
    watch: Arc<Watch>,
    /// Whether the tables have been seen. If they vanish after that, calls fail.
    has_tables: AtomicBool,
}

impl PostgresConsensus {
    /// Uses the database at `postgres://USER:PASSWORD@HOST:PORT/DATABASE`. As with libpq, parameters
    /// such as `sslmode` may follow, and the `PG…` variables and `~/.pgpass` give what the URL lacks.
    /// Of several hosts it uses the one that takes writes. It connects when it is first used, so this
    /// fails only for a malformed URL or an unreadable certificate.
    pub fn new(url: &str) -> Result<Self> {
        let pool = crossbeam_channel::bounded(POOL);
        (0..POOL).try_for_each(|_| pool.0.send(None)).map_err(Error::internal)?;
        Ok(Self {
            server: Server::parse(url)?.primary(),
            pool,
            listener: Mutex::new(None),
            watch: Arc::default(),
            has_tables: AtomicBool::new(false),
        })
    }

    fn connect(&self) -> Result<Connection> {
        let connection = self.server.connect()?;
        connection.batch(TIMEOUT, SESSION).map(|()| connection)
    }

    /// Whether the tables exist, which with `create` they then do.
    fn find_tables(&self, connection: &Connection, create: bool) -> Result<bool> {
        if self.has_tables.load(Relaxed) {
            return Ok(true);
        }
        let found = connection.run(TIMEOUT, |client| async move {
            if create {
                return client.batch_execute(CREATE).await.map(|()| true);
            }
            let sql = "SELECT WHERE to_regclass('timely_persist_records') IS NOT NULL";
            Ok(!client.query_typed(sql, &[]).await?.is_empty())
        })?;
        self.has_tables.fetch_or(found, Relaxed);
        Ok(found)
    }

    /// Runs one statement, which gives no rows if there are no tables.
    fn query(
        &self,
        access: LogAccess,
        sql: impl Into<String>,
        values: Vec<BoundParameter>,
    ) -> Result<Vec<Row>> {
        let doubt =
            if access == LogAccess::Read { ErrorKind::Io } else { ErrorKind::Indeterminate };
        let retryable = |kind| {
            move |error: Error| {
                if error.kind() == ErrorKind::Transient { error.with_kind(kind) } else { error }
            }
        };
        // An open connection if there is one, so that a quiet process keeps few.
        let mut slots: Vec<_> = std::iter::once(self.pool.1.recv().map_err(Error::internal)?)
            .chain(self.pool.1.try_iter())
            .collect();
        slots.sort_by_key(Option::is_some);
        let slot = slots.pop().flatten().filter(|connection| !connection.is_closed());
        slots.into_iter().for_each(|unused| _ = self.pool.0.send(unused));

        let sql = sql.into();
        let outcome = slot
            .map_or_else(|| self.connect(), Ok)
            .map_err(retryable(ErrorKind::Io))
            .and_then(|connection| {
                let found = self.find_tables(&connection, access == LogAccess::Start);
                if !found.map_err(|error| retryable(ErrorKind::Io)(error.context(&self.server)))? {
                    return Ok((Vec::new(), connection));
                }
                let rows = connection.run(TIMEOUT, |client| async move {
                    let values: Vec<_> =
                        values.iter().map(|(value, kind)| (&**value as _, kind.clone())).collect();
                    client.query_typed(&sql, &values).await
                });
                Ok((
                    rows.map_err(retryable(doubt)).map_err(|error| error.context(&self.server))?,
                    connection,
                ))
            });
        let _ = self.pool.0.send(outcome.as_ref().ok().map(|(_, connection)| connection.clone()));
        outcome.map(|(rows, _)| rows)
    }

    fn listen(&self) -> Result<Connection> {
        let watch = Arc::clone(&self.watch);
        let connection = self.server.connect_listening(move |notification| {
            if let Some((topic, Ok(seqno))) =
                notification.payload().split_once(' ').map(|(topic, n)| (topic, n.parse()))
            {
                watch.announce(topic, seqno);
            }
        })?;
        connection.batch(TIMEOUT, "LISTEN timely_persist").map(|()| connection)
    }
}

impl Consensus for PostgresConsensus {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        let sql = "SELECT seqno, value FROM timely_persist_records WHERE log = $1 ORDER BY seqno DESC LIMIT 1";
        self.query(LogAccess::Read, sql, vec![bytes(log)])?.first().map(record).transpose()
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        let advance = match seqno {
            0 => "INSERT INTO timely_persist_heads VALUES ($1, $2) ON CONFLICT DO NOTHING",
            _ => "UPDATE timely_persist_heads SET seqno = $2 WHERE log = $1 AND seqno = $2 - 1",
        };
        let sql = format!(
            "WITH head AS ({advance} RETURNING log),
                  record AS (INSERT INTO timely_persist_records SELECT log, $2, $3 FROM head RETURNING seqno)
             SELECT pg_notify('timely_persist', $4 || ' ' || seqno) FROM record"
        );
        let values =
            vec![bytes(log), number(seqno), bytes(value), (Box::new(topic(log)), Type::TEXT)];
        let access = if seqno == 0 { LogAccess::Start } else { LogAccess::Change };
        Ok(!self.query(access, sql, values)?.is_empty())
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let sql = "SELECT seqno, value FROM timely_persist_records WHERE log = $1 AND seqno >= $2 ORDER BY seqno LIMIT $3";
        self.query(LogAccess::Read, sql, vec![bytes(log), number(from), number(limit as u64)])?
            .iter()
            .map(record)
            .collect()
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        let sql = "DELETE FROM timely_persist_records
            WHERE log = $1 AND seqno < $2 AND seqno < (SELECT seqno FROM timely_persist_heads WHERE log = $1)";
        self.query(LogAccess::Change, sql, vec![bytes(log), number(before)]).map(drop)
    }

    fn logs(&self) -> Result<Vec<String>> {
        let rows =
            self.query(LogAccess::Read, "SELECT seqno, log FROM timely_persist_heads", Vec::new())?;
        rows.iter().map(|row| Ok(String::from_utf8_lossy(&record(row)?.1).into_owned())).collect()
    }

    fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        let mut listener = self.listener.lock();
        if listener.as_ref().is_none_or(Connection::is_closed) {
            *listener = self.listen().ok();
            if listener.is_some() {
                // A record may have come while nobody listened.
                return;
            }
        }
        drop(listener);
        self.watch.wait(&topic(log), seqno, timeout.min(POLL));
    }
}

impl std::fmt::Debug for PostgresConsensus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("PostgresConsensus").field(&self.server).finish()
    }
}
