//! SQLite as a destination. A step is one write transaction on one connection.

mod rows;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};
use timely::dataflow::Stream;

use super::names::{OURS, Rules, list, quote};
use super::progress::{COLUMNS, Entry, FORMAT, Found, Presence, Progress, spell};
use super::step::{Piece, Setup, Step, Tally};
use super::target::{self, Maker, Target, contended};
use super::{Load, LoaderKind};
use crate::error::{Error, Result, err};
use crate::load::{DirectLoad, InsertLoad, LoadInto, LoadSink};
use rows::Rows;

/// How long a statement waits for another's lock, before the load's own retries take over.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// Marks the tables that a load made. SQLite keeps a table's definition as it was written.
const MARK: &str = "/* made by tpersist load */";

const TABLES: Rules = Rules {
    max_bytes: 1024,
    fold: str::to_ascii_lowercase,
    allows: |c| c != '\0',
    reserves: |name| name.starts_with("sqlite_") || name.starts_with(OURS),
};

const COLUMN_RULES: Rules = Rules { reserves: |name| name == "_rowid_", ..TABLES };

struct Database {
    path: PathBuf,
    connection: Mutex<Option<Connection>>,
}

fn failure(cause: rusqlite::Error) -> Error {
    Error::sqlite(cause).context("SQLite says")
}

impl Database {
    fn with<R>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<R>) -> Result<R> {
        let mut slot = self.connection.lock();
        let connection = match &mut *slot {
            Some(connection) => connection,
            none => none.insert(self.connect().map_err(failure)?),
        };
        work(connection).map_err(failure)
    }

    /// Works within the step's transaction, which SQLite may have rolled back after an error.
    fn within_step<R>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<R>) -> Result<R> {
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
    fn object(&self, name: &str) -> Result<Option<(String, String)>> {
        let sql = "SELECT type, coalesce(sql, '') FROM sqlite_master WHERE name = ? COLLATE NOCASE AND type != 'trigger'";
        self.with(|db| db.query_row(sql, [name], |row| Ok((row.get(0)?, row.get(1)?))).optional())
    }
}

pub(super) struct Sqlite {
    database: Arc<Database>,
    loader: LoaderKind,
    direct: DirectLoad<Maker<Rows>>,
    insert: InsertLoad<Maker<Rows>>,
}

impl Sqlite {
    pub fn new(path: &str, load: &Load) -> Result<Self> {
        // An absolute path is never taken for `:memory:`, and names the hold from any folder.
        let path = std::path::absolute(path).map_err(|cause| Error::io("bad path", cause))?;
        let database = Arc::new(Database { path, connection: Mutex::new(None) });
        let (one, other) = (Arc::clone(&database), Arc::clone(&database));
        Ok(Self {
            database,
            loader: load.loader,
            direct: target::direct(move |step| Ok(Rows::new(&one, &step.0, 0))),
            insert: target::insert(load.memory, move |step, bytes| {
                Rows::new(&other, &step.0, bytes)
            })
            .executors(1),
        })
    }
}

impl fmt::Display for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sqlite://{}", self.database.path.display())
    }
}

impl Target for Sqlite {
    fn column_rules(&self) -> &'static Rules {
        &COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<Found> {
        let database = &self.database;
        // One snapshot for the progress and the table, which another load may be creating.
        database.with(|db| db.execute_batch("BEGIN"))?;
        let entries = match database.object("_tpersist_progress")? {
            None => Vec::new(),
            Some(_) => database.with(|db| {
                let sql = "SELECT table_name, shard, format, fence, iif(shard = ?, progress, NULL) FROM _tpersist_progress";
                let entry = |row: &rusqlite::Row<'_>| {
                    let (table, shard, format) = (row.get(0)?, row.get(1)?, row.get(2)?);
                    Ok(Entry { table, shard, format, fence: row.get(3)?, progress: row.get(4)? })
                };
                db.prepare(sql)?.query_map([spell(shard)], entry)?.collect()
            })?,
        };
        let found = Found::among(&entries, shard, &TABLES, |table| {
            Ok(match database.object(table)? {
                None => Presence::Missing,
                Some((_, sql)) if sql.contains(MARK) => Presence::Ours,
                Some(_) => Presence::Foreign,
            })
        });
        database.with(|db| db.execute_batch("COMMIT")).and(found)
    }

    fn claim(&self, shard: &str, found: &Found, fence: &str) -> Result<()> {
        let changed = self.database.with(|db| {
            db.execute_batch(&format!("CREATE TABLE IF NOT EXISTS _tpersist_progress ({COLUMNS})"))?;
            match &found.fence {
                Some(old) => db.execute(
                    "UPDATE _tpersist_progress SET fence = ? WHERE table_name = ? AND fence = ?",
                    [fence, &found.table, old],
                ),
                None => db.execute(
                    "INSERT INTO _tpersist_progress SELECT ?1, ?2, ?3, ?4, NULL WHERE NOT EXISTS \
                     (SELECT 1 FROM _tpersist_progress WHERE table_name = ?1 COLLATE NOCASE OR shard = ?2)",
                    params![found.table, spell(shard), FORMAT, fence],
                ),
            }
        })?;
        if changed == 1 { Ok(()) } else { Err(contended()) }
    }

    fn begin(&self, step: &Step) -> Result<()> {
        // The write lock is held to the end, so the fence cannot change after this.
        let fenced = !self.database.with(|db| {
            db.execute_batch("BEGIN IMMEDIATE")?;
            db.prepare("SELECT 1 FROM _tpersist_progress WHERE table_name = ? AND fence = ?")?
                .exists([&step.table, &step.fence])
        })?;
        if fenced {
            return Err(contended());
        }
        let (table, fields) = (quote(&step.table), step.next.schema.fields());
        let column = |at: usize| {
            format!("{} {}", quote(&step.next.columns[at]), rows::sql_type(&fields[at]))
        };
        let create =
            format!("CREATE TABLE {table} ({MARK} {});", list((0..fields.len()).map(column)));
        let add = |known: usize| -> String {
            (known..fields.len())
                .map(|at| format!("ALTER TABLE {table} ADD COLUMN {};", column(at)))
                .collect()
        };
        let sql = match &step.setup {
            Setup::Create => create,
            Setup::Extend { known } => add(*known),
            Setup::Refill { known, retyped } if retyped.is_empty() => {
                format!("DELETE FROM {table}; {}", add(*known))
            }
            // SQLite cannot change a column's type.
            Setup::Refill { .. } | Setup::Replace => {
                format!("DROP TABLE IF EXISTS {table}; {create}")
            }
        };
        self.database.within_step(|db| db.execute_batch(&sql))
    }

    fn sink(&self, pieces: Stream<'_, u64, Vec<Piece>>) -> LoadSink<u64> {
        match self.loader {
            LoaderKind::Direct => pieces.load_direct(&self.direct).1,
            LoaderKind::Insert => pieces.load_insert(&self.insert).1,
        }
    }

    fn commit(&self, step: &Step, progress: &Progress, _: Tally) -> Result<()> {
        let progress = progress.to_json()?;
        self.database.within_step(|db| {
            let sql = "UPDATE _tpersist_progress SET progress = ?, format = ? WHERE table_name = ?";
            db.execute(sql, params![progress, FORMAT, step.table])?;
            db.execute_batch("COMMIT")
        })
    }

    fn abandon(&self, _: Option<&Step>) {
        self.database.connection.lock().take();
    }
}
