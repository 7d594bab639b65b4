//! PostgreSQL as a destination.
//!
//! With one connection, a step is one transaction. With several, they fill a staging table, and one
//! transaction moves its rows. That table is logged, since a crash would silently empty any other.
//!
//! The progress row is locked only at the very end of a step. So a new load can put its fence while
//! an old one is stuck. It then ends the old one's sessions, whose locks would be in its way.

mod copy;
mod encode;
mod insert;
mod session;
mod sql;

use std::fmt;
use std::sync::Arc;

use timely::dataflow::Stream;

use super::names::{OURS, Rules, quote};
use super::progress::{COLUMNS, Entry, FORMAT, Found, Presence, Progress, spell};
use super::step::{Piece, Step, Tally};
use super::target::{self, Maker, Target, contended};
use super::{Load, LoaderKind};
use crate::error::{Result, err};
use crate::load::{DirectLoad, InsertLoad, LoadInto, LoadSink};
use crate::storage::postgres::Server;
use copy::Copier;
use insert::Inserts;
use session::{BRIEF, LONG, Session, Sessions, get};

const TABLES: Rules = Rules {
    max_bytes: 63,
    fold: str::to_owned,
    allows: |c| c != '\0',
    reserves: |name| name.starts_with(OURS),
};

const COLUMN_RULES: Rules = Rules {
    reserves: |name| ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"].contains(&name),
    ..TABLES
};

pub(super) struct Postgres {
    sessions: Arc<Sessions>,
    loader: LoaderKind,
    staged: bool,
    direct: DirectLoad<Maker<Copier>>,
    insert: InsertLoad<Maker<Inserts>>,
}

impl Postgres {
    pub fn new(load: &Load, clustered: bool) -> Result<Self> {
        let sessions = Arc::new(Sessions::new(Server::parse(&load.url)?.primary()));
        let (one, other) = (Arc::clone(&sessions), Arc::clone(&sessions));
        Ok(Self {
            sessions,
            loader: load.loader,
            staged: clustered || load.loader == LoaderKind::Insert,
            direct: target::direct(move |step| Copier::new(&one, &step.0, clustered)),
            insert: target::insert(load.memory, move |step, bytes| {
                Inserts::new(&other, &step.0, bytes)
            }),
        })
    }
}

impl Session {
    fn progress_table(&self) -> String {
        format!("{}.{OURS}_progress", self.schema)
    }

    fn presence(&self, table: &str) -> Result<Presence> {
        let sql = "SELECT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND conname = $3) \
                   FROM pg_class c WHERE relnamespace = $1::regnamespace AND relname = $2";
        Ok(match self.query(sql, &[&self.schema, table, OURS])?.first() {
            None => Presence::Missing,
            Some(row) if get(row, 0)? => Presence::Ours,
            Some(_) => Presence::Foreign,
        })
    }

    fn has_progress_table(&self) -> Result<bool> {
        Ok(self.presence(&format!("{OURS}_progress"))? != Presence::Missing)
    }

    /// Ends the other sessions that are writing for a table, as far as this role may.
    fn evict(&self, table: &str) -> Result<()> {
        let (high, low) = sql::lock_key(&self.schema, table);
        let sql = format!(
            "DO $$ BEGIN PERFORM pg_terminate_backend(pid) FROM pg_locks \
             WHERE locktype = 'advisory' AND classid = {high} AND objid = {low} AND objsubid = 2 \
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
             AND pid <> pg_backend_pid(); EXCEPTION WHEN insufficient_privilege THEN NULL; END $$"
        );
        self.connection.batch(BRIEF, sql)
    }

    /// Starts a transaction of a step, unless it is fenced already.
    fn open_step(&self, step: &Step) -> Result<()> {
        self.connection.batch(BRIEF, self.sql(step).begin())?;
        let sql =
            format!("SELECT FROM {} WHERE table_name = $1 AND fence = $2", self.progress_table());
        if self.query(sql, &[&step.table, &step.fence])?.is_empty() {
            return Err(contended());
        }
        Ok(())
    }
}

impl fmt::Display for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sessions.server.fmt(f)
    }
}

impl Target for Postgres {
    fn is_remote(&self) -> bool {
        true
    }

    fn column_rules(&self) -> &'static Rules {
        &COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<Found> {
        let session = self.sessions.main()?;
        // One snapshot for the progress and the table, which another load may be creating.
        session.connection.batch(BRIEF, "BEGIN ISOLATION LEVEL REPEATABLE READ")?;
        let mut entries = Vec::new();
        if session.has_progress_table()? {
            let sql = format!(
                "SELECT table_name, shard, format, fence, CASE WHEN shard = $1 THEN progress END FROM {}",
                session.progress_table()
            );
            for row in &session.query(sql, &[&spell(shard)])? {
                let (table, shard, format) = (get(row, 0)?, get(row, 1)?, get(row, 2)?);
                entries.push(Entry {
                    table,
                    shard,
                    format,
                    fence: get(row, 3)?,
                    progress: get(row, 4)?,
                });
            }
        }
        let found = Found::among(&entries, shard, &TABLES, |table| session.presence(table))?;
        session.connection.batch(BRIEF, "COMMIT").map(|()| found)
    }

    fn claim(&self, shard: &str, found: &Found, fence: &str) -> Result<()> {
        let session = self.sessions.main()?;
        let (progress, table) = (session.progress_table(), found.table.as_str());
        if !session.has_progress_table()? {
            // Of two that create a table at once, one fails despite IF NOT EXISTS.
            let (high, low) = sql::lock_key(&session.schema, OURS);
            let sql = format!(
                "BEGIN; SELECT pg_advisory_xact_lock({high}, {low}); \
                 CREATE TABLE IF NOT EXISTS {progress} ({COLUMNS}); COMMIT"
            );
            session.connection.batch(BRIEF, sql)?;
        }
        // Once for a session that is stuck with the row locked, and again for any that came since.
        session.evict(table)?;
        session.connection.batch(BRIEF, "BEGIN ISOLATION LEVEL READ COMMITTED")?;
        let claimed = match &found.fence {
            Some(old) => session.query(
                format!("UPDATE {progress} SET fence = $1 WHERE table_name = $2 AND fence = $3 RETURNING 1"),
                &[fence, table, old],
            ),
            None => session.query(
                format!("INSERT INTO {progress} VALUES ($1, $2, {FORMAT}, $3) ON CONFLICT DO NOTHING RETURNING 1"),
                &[table, &spell(shard), fence],
            ),
        };
        if claimed?.is_empty() {
            return Err(contended());
        }
        session.evict(table)?;
        let sql = "SELECT relname::text FROM pg_class \
                   WHERE relnamespace = $1::regnamespace AND relkind = 'r' AND starts_with(relname, $2)";
        for row in &session.query(sql, &[&session.schema, &sql::staging_prefix(table)])? {
            let sql = format!("DROP TABLE IF EXISTS {}.{}", session.schema, quote(get(row, 0)?));
            session.connection.batch(BRIEF, sql)?;
        }
        session.connection.batch(BRIEF, "COMMIT")
    }

    fn begin(&self, step: &Step) -> Result<()> {
        let session = self.sessions.main()?;
        let sql = session.sql(step);
        session.open_step(step)?;
        match self.staged {
            true => session.connection.batch(
                BRIEF,
                format!("CREATE TABLE {} {}; COMMIT", sql.staging(), sql.update_columns()),
            ),
            false => session.connection.batch(LONG, sql.setup()),
        }
    }

    fn sink(&self, pieces: Stream<'_, u64, Vec<Piece>>) -> LoadSink<u64> {
        match self.loader {
            LoaderKind::Direct => pieces.load_direct(&self.direct).1,
            LoaderKind::Insert => pieces.load_insert(&self.insert).1,
        }
    }

    fn commit(&self, step: &Step, progress: &Progress, tally: Tally) -> Result<()> {
        let session = self.sessions.begun()?;
        let (sql, connection) = (session.sql(step), &session.connection);
        if self.staged {
            session.open_step(step)?;
            connection.batch(LONG, sql.setup())?;
            let (moved, sent) = (session.change(sql.publish())?, tally.inserted);
            if moved != sent {
                return Err(err!(
                    External,
                    "{sent} rows were staged, but the table took {moved}: check its triggers"
                ));
            }
        }
        if tally.deleted > 0 {
            connection.batch(LONG, sql.prepare_retraction())?;
            let updates = if self.staged { sql.staging() } else { sql::RETRACTIONS.to_owned() };
            let (found, wanted) = (session.change(sql.retract(&updates))?, tally.deleted);
            if found != wanted {
                return Err(step.not_found(format_args!(
                    "{} of {wanted} retracted rows",
                    wanted.abs_diff(found)
                )));
            }
        }
        if self.staged {
            connection.batch(BRIEF, format!("DROP TABLE {}", sql.staging()))?;
        }
        let update = format!(
            "UPDATE {} SET progress = $1, format = {FORMAT} WHERE table_name = $2 AND fence = $3 RETURNING 1",
            session.progress_table()
        );
        if session.query(update, &[&progress.to_json()?, &step.table, &step.fence])?.is_empty() {
            return Err(contended());
        }
        connection.batch(BRIEF, "COMMIT")
    }

    fn abandon(&self, step: Option<&Step>) {
        self.sessions.close();
        // If this fails too, the next claim drops the table.
        if let Some(step) = step.filter(|_| self.staged)
            && let Ok(session) = self.sessions.main()
        {
            let staging = session.sql(step).staging();
            let _ = session
                .connection
                .batch(BRIEF, format!("SET lock_timeout = '2s'; DROP TABLE IF EXISTS {staging}"));
            self.sessions.close();
        }
    }
}
