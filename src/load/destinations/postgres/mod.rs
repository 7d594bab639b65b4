//! PostgreSQL as a destination.
//!
//! With one connection, a step is one transaction. With several, they fill a staging table, and one
//! transaction moves its rows. A single connection stages only its retractions there, which needs no
//! privilege that creating the table did not.
//!
//! The steps of a group share that transaction. Each has a staging table of its own.
//!
//! The staging table is unlogged, which keeps it out of every publication. A crash empties it, but also
//! ends the session in which the step began, and no other commits the step. The commit checks the count
//! of rows besides.
//!
//! The progress row is locked only at the very end of a step. So a new load can put its fence while
//! an old one is stuck. It then ends the old one's sessions, whose locks would be in its way.

mod charset;
mod copy;
mod encode;
mod insert;
mod row_size;
mod screen;
mod session;
mod sql;

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use self::copy::Copier;
use self::insert::Inserts;
use self::screen::ValueScreen;
use self::session::{BRIEF, LONG, Session, Sessions, get};
use super::names::{OURS, PROGRESS_COLUMNS, list};
use super::options::{BuiltInOptions, LoaderKind};
use crate::error::{Result, err};
use crate::load::{
    Destination, FoundTable, NameRules, ProgressRow, Step, StepCounts, StepLoader, TablePresence,
    TableSetup,
};
use crate::storage::postgres::Server;
use crate::storage::sql::quote;

const TABLES: NameRules =
    NameRules::ANY.max_bytes(63).allows(|c| c != '\0').reserves(|name| name.starts_with(OURS));

const COLUMN_RULES: NameRules =
    TABLES.reserves(|name| ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"].contains(&name));

pub(super) struct PostgresTables {
    sessions: Arc<Sessions>,
    options: BuiltInOptions,
    /// Whether several connections take part, so that a step goes through a staging table.
    staged: bool,
    /// The staging tables of the steps under way that a rollback would not remove.
    staging: Mutex<Vec<String>>,
}

impl PostgresTables {
    pub fn new(url: &str, options: &BuiltInOptions) -> Result<Self> {
        let sessions = Arc::new(Sessions::new(Server::parse(url)?.primary()));
        let staged = options.clustered || options.loader == LoaderKind::Insert;
        Ok(Self { sessions, options: *options, staged, staging: Mutex::default() })
    }
}

impl Session {
    fn progress_table(&self) -> String {
        format!("{}.{OURS}_progress", self.schema)
    }

    fn presence(&self, table: &str) -> Result<TablePresence> {
        let sql = "SELECT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND conname = $3) \
                   FROM pg_class c WHERE relnamespace = $1::regnamespace AND relname = $2";
        Ok(match self.query(sql, &[&self.schema, table, OURS])?.first() {
            None => TablePresence::Missing,
            Some(row) if get(row, 0)? => TablePresence::Ours,
            Some(_) => TablePresence::Foreign,
        })
    }

    fn has_progress_table(&self) -> Result<bool> {
        Ok(self.presence(&format!("{OURS}_progress"))? != TablePresence::Missing)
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

    /// Whether a publication would refuse deletes from a table, for want of a replica identity that
    /// this role can give it. A table that this release has made has one from the start.
    fn needs_replica_identity(&self, table: &str) -> Result<bool> {
        let sql = "SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
                   WHERE relnamespace = $1::regnamespace AND relname = $2 AND relreplident <> 'f' \
                   AND pg_has_role(relowner, 'USAGE') \
                   AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid \
                       AND (indisreplident OR indisprimary AND relreplident = 'd')) \
                   AND EXISTS (SELECT FROM pg_publication_tables JOIN pg_publication USING (pubname) \
                       WHERE pubdelete AND schemaname = nspname AND tablename = relname)";
        Ok(!self.query(sql, &[&self.schema, table])?.is_empty())
    }

    /// Starts a transaction of some steps, and says whether all their fences still stand.
    fn open_steps(&self, steps: &[&Step]) -> Result<bool> {
        self.connection.batch(BRIEF, sql::begin(&self.schema, steps))?;
        let sql =
            format!("SELECT FROM {} WHERE table_name = $1 AND fence = $2", self.progress_table());
        for step in steps {
            if self.query(&sql, &[step.table(), step.fence()])?.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Sets up a step's table, and moves the staged insertions into it.
    fn publish(&self, step: &Step, sent: u64) -> Result<()> {
        self.connection.batch(LONG, self.sql(step).setup())?;
        match self.change(self.sql(step).publish())? {
            moved if moved == sent => Ok(()),
            moved => Err(err!(
                External,
                "{sent} rows were staged, but table `{}` took {moved}: check its triggers",
                step.table()
            )),
        }
    }

    /// Deletes the rows that a step's staging table retracts.
    fn retract(&self, step: &Step, wanted: u64) -> Result<()> {
        self.connection.batch(LONG, self.sql(step).prepare_retraction())?;
        match wanted.abs_diff(self.change(self.sql(step).retract())?) {
            0 => Ok(()),
            missing => Err(step.not_found(format_args!("{missing} of {wanted} retracted rows"))),
        }
    }

    /// Stores a table's progress and locks its row, unless its fence has been replaced. Says whether it did.
    fn record(&self, row: &ProgressRow) -> Result<bool> {
        let update = format!(
            "UPDATE {} SET progress = $1, format = {} WHERE table_name = $2 AND fence = $3 RETURNING 1",
            self.progress_table(),
            row.format
        );
        let progress = row.progress.as_deref().unwrap_or_default();
        Ok(!self.query(update, &[progress, &row.table, &row.fence])?.is_empty())
    }
}

impl fmt::Display for PostgresTables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sessions.server.fmt(f)
    }
}

impl Destination for PostgresTables {
    fn is_remote(&self) -> bool {
        true
    }

    fn column_rules(&self) -> NameRules {
        COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<FoundTable> {
        let session = self.sessions.main()?;
        // One snapshot for the progress and the table, which another load may be creating.
        session.connection.batch(BRIEF, "BEGIN ISOLATION LEVEL REPEATABLE READ")?;
        let mut entries = Vec::new();
        if session.has_progress_table()? {
            let sql = format!(
                "SELECT table_name, shard, format, fence, CASE WHEN shard = $1 THEN progress END FROM {}",
                session.progress_table()
            );
            for row in &session.query(sql, &[&ProgressRow::spell(shard)])? {
                let (table, shard, format) = (get(row, 0)?, get(row, 1)?, get(row, 2)?);
                entries.push(ProgressRow::new(table, shard, format, get(row, 3)?, get(row, 4)?));
            }
        }
        let found = FoundTable::among(&entries, shard, &TABLES, |table| session.presence(table))?;
        session.connection.batch(BRIEF, "COMMIT").map(|()| found)
    }

    fn claim(&self, row: &ProgressRow, old: Option<&str>) -> Result<bool> {
        let session = self.sessions.main()?;
        let (progress, table) = (session.progress_table(), row.table.as_str());
        let ProgressRow { shard, format, fence, .. } = row;
        if !session.has_progress_table()? {
            // Of two that create a table at once, one fails despite IF NOT EXISTS.
            let (high, low) = sql::lock_key(&session.schema, OURS);
            let sql = format!(
                "BEGIN; SELECT pg_advisory_xact_lock({high}, {low}); \
                 CREATE TABLE IF NOT EXISTS {progress} ({PROGRESS_COLUMNS}); COMMIT"
            );
            session.connection.batch(BRIEF, sql)?;
        }
        // Once for a session that is stuck with the row locked, and again for any that came since.
        session.evict(table)?;
        session.connection.batch(BRIEF, "BEGIN ISOLATION LEVEL READ COMMITTED")?;
        let claimed = match old {
            Some(old) => session.query(
                format!("UPDATE {progress} SET fence = $1 WHERE table_name = $2 AND fence = $3 RETURNING 1"),
                &[fence, table, old],
            ),
            None => session.query(
                format!("INSERT INTO {progress} VALUES ($1, $2, {format}, $3) ON CONFLICT DO NOTHING RETURNING 1"),
                &[table, shard, fence],
            ),
        };
        if claimed?.is_empty() {
            return Ok(false);
        }
        session.evict(table)?;
        let sql = "SELECT relname::text FROM pg_class \
                   WHERE relnamespace = $1::regnamespace AND relkind = 'r' AND starts_with(relname, $2)";
        for row in &session.query(sql, &[&session.schema, &sql::staging_prefix(table)])? {
            let sql = format!("DROP TABLE IF EXISTS {}.{}", session.schema, quote(get(row, 0)?));
            session.connection.batch(BRIEF, sql)?;
        }
        session.connection.batch(BRIEF, "COMMIT").map(|()| true)
    }

    fn commits_together(&self) -> bool {
        true
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        self.begin_together(&[step])
    }

    fn begin_together(&self, steps: &[&Step]) -> Result<bool> {
        let session = self.sessions.main()?;
        if !session.open_steps(steps)? {
            return Ok(false);
        }
        // Before any step's setup, which must not commit with it.
        for step in steps {
            let stays =
                matches!(step.setup(), TableSetup::Extend { .. } | TableSetup::Refill { .. });
            if stays && session.needs_replica_identity(step.table())? {
                // In a transaction of its own, since it locks readers out until it commits.
                let sql = format!("{} COMMIT", session.sql(step).set_replica_identity());
                session.connection.batch(LONG, sql)?;
                if !session.open_steps(steps)? {
                    return Ok(false);
                }
            }
        }
        let each = steps.iter().map(|step| session.sql(step));
        if self.staged {
            *self.staging.lock() = each.clone().map(|sql| sql.staging()).collect();
            let create: String = each.map(|sql| sql.create_staging() + "; ").collect();
            session.connection.batch(BRIEF, create + "COMMIT")?;
        } else {
            session.connection.batch(LONG, each.map(|sql| sql.setup()).collect::<String>())?;
        }
        Ok(true)
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        let (screen, staged) = (Arc::new(ValueScreen::new(&self.sessions)), self.staged);
        match self.options.loader {
            LoaderKind::Direct => {
                StepLoader::direct(move |step| Copier::new(&screen, step, staged))
            }
            LoaderKind::Insert => {
                StepLoader::insert(self.options.memory / 8, 2, move |step, bytes| {
                    Inserts::new(&screen, step, bytes)
                })
            }
        }
    }

    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool> {
        self.commit_together(&[(step, row, counts)])
    }

    fn commit_together(&self, steps: &[(&Step, &ProgressRow, StepCounts)]) -> Result<bool> {
        let session = self.sessions.begun()?;
        if self.staged {
            if !session.open_steps(&Vec::from_iter(steps.iter().map(|(step, ..)| *step)))? {
                return Ok(false);
            }
            steps
                .iter()
                .try_for_each(|(step, _, counts)| session.publish(step, counts.inserted))?;
        }
        // After all insertions, since a retraction's settings for the planner last to the commit.
        for (step, _, counts) in steps {
            if counts.deleted > 0 {
                session.retract(step, counts.deleted)?;
            }
            if self.staged || counts.deleted > 0 {
                let sql = format!("DROP TABLE {}", session.sql(step).staging());
                session.connection.batch(BRIEF, sql)?;
            }
        }
        for (_, row, _) in steps {
            if !session.record(row)? {
                return Ok(false);
            }
        }
        session.connection.batch(BRIEF, "COMMIT")?;
        self.staging.lock().clear();
        Ok(true)
    }

    /// The first call cleans up for all steps, so that a server which is away is waited for only once.
    fn abandon(&self, _: Option<&Step>) {
        self.sessions.close();
        let staging = list(std::mem::take(&mut *self.staging.lock()));
        // If this fails too, the next claims drop the tables.
        if !staging.is_empty()
            && let Ok(session) = self.sessions.main()
        {
            let _ = session
                .connection
                .batch(BRIEF, format!("SET lock_timeout = '2s'; DROP TABLE IF EXISTS {staging}"));
            self.sessions.close();
        }
    }
}
