//! SQLite as a destination. A step, or all steps of a group, are one write transaction on one connection.
//!
//! That transaction holds the rows and the progress alike, and SQLite has one writer at a time. So
//! nothing is staged, and a failure leaves nothing behind.

mod file;
mod rows;

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::params;

use self::file::SqliteFile;
use self::rows::SqliteRows;
use super::names::{OURS, PROGRESS_COLUMNS, list};
use super::options::{BuiltInOptions, LoaderKind};
use crate::error::{Error, Result};
use crate::load::{
    Destination, FoundTable, NameRules, ProgressRow, Step, StepCounts, StepLoader, TablePresence,
    TableSetup,
};
use crate::storage::sql::quote;

/// Marks the tables that a load made. SQLite keeps a table's definition as it was written.
const MARK: &str = "/* made by tpersist load */";

const TABLES: NameRules = NameRules::ANY
    .max_bytes(1024)
    .fold(str::to_ascii_lowercase)
    .allows(|c| c != '\0')
    .reserves(|name| name.starts_with("sqlite_") || name.starts_with(OURS));

const COLUMN_RULES: NameRules = TABLES.reserves(|name| name == "_rowid_");

pub(super) struct SqliteTables {
    database: Arc<SqliteFile>,
    options: BuiltInOptions,
}

impl SqliteTables {
    pub fn new(path: &str, options: &BuiltInOptions) -> Result<Self> {
        // An absolute path is never taken for `:memory:`, and names the hold from any folder.
        let path = std::path::absolute(path).map_err(|cause| Error::io("bad path", cause))?;
        let database = Arc::new(SqliteFile { path, connection: Mutex::new(None) });
        Ok(Self { database, options: *options })
    }
}

impl fmt::Display for SqliteTables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sqlite://{}", self.database.path.display())
    }
}

impl Destination for SqliteTables {
    fn column_rules(&self) -> NameRules {
        COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<FoundTable> {
        let database = &self.database;
        // One snapshot for the progress and the table, which another load may be creating.
        database.with(|db| db.execute_batch("BEGIN"))?;
        let entries = match database.object("_tpersist_progress")? {
            None => Vec::new(),
            Some(_) => database.with(|db| {
                let sql = "SELECT table_name, shard, format, fence, iif(shard = ?, progress, NULL) FROM _tpersist_progress";
                let entry = |row: &rusqlite::Row<'_>| {
                    let (table, shard, format) = (row.get(0)?, row.get(1)?, row.get(2)?);
                    Ok(ProgressRow::new(table, shard, format, row.get(3)?, row.get(4)?))
                };
                db.prepare(sql)?.query_map([ProgressRow::spell(shard)], entry)?.collect()
            })?,
        };
        let found = FoundTable::among(&entries, shard, &TABLES, |table| {
            Ok(match database.object(table)? {
                None => TablePresence::Missing,
                Some((_, sql)) if sql.contains(MARK) => TablePresence::Ours,
                Some(_) => TablePresence::Foreign,
            })
        });
        database.with(|db| db.execute_batch("COMMIT")).and(found)
    }

    fn claim(&self, row: &ProgressRow, old: Option<&str>) -> Result<bool> {
        let changed = self.database.with(|db| {
            db.execute_batch(&format!("CREATE TABLE IF NOT EXISTS _tpersist_progress ({PROGRESS_COLUMNS})"))?;
            match old {
                Some(old) => db.execute(
                    "UPDATE _tpersist_progress SET fence = ? WHERE table_name = ? AND fence = ?",
                    [&row.fence, &row.table, old],
                ),
                None => db.execute(
                    "INSERT INTO _tpersist_progress SELECT ?1, ?2, ?3, ?4, NULL WHERE NOT EXISTS \
                     (SELECT 1 FROM _tpersist_progress WHERE table_name = ?1 COLLATE NOCASE OR shard = ?2)",
                    params![row.table, row.shard, row.format, row.fence],
                ),
            }
        })?;
        Ok(changed == 1)
    }

    fn commits_together(&self) -> bool {
        true
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        self.begin_together(&[step])
    }

    fn begin_together(&self, steps: &[&Step]) -> Result<bool> {
        // The write lock is held to the end, so no fence can change after this.
        self.database.with(|db| db.execute_batch("BEGIN IMMEDIATE"))?;
        self.database.within_step(|db| {
            for step in steps {
                let sql = "SELECT 1 FROM _tpersist_progress WHERE table_name = ? AND fence = ?";
                if !db.prepare(sql)?.exists([step.table(), step.fence()])? {
                    return Ok(false);
                }
            }
            steps.iter().try_for_each(|step| db.execute_batch(&setup(step))).map(|()| true)
        })
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        let rows =
            |own: &Self, step: &Arc<Step>, bytes| SqliteRows::new(&own.database, step, bytes);
        match self.options.loader {
            LoaderKind::Direct => StepLoader::direct(move |step| Ok(rows(&self, step, 0))),
            LoaderKind::Insert => {
                StepLoader::insert(self.options.memory / 8, 1, move |step, bytes| {
                    rows(&self, step, bytes)
                })
            }
        }
    }

    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool> {
        self.commit_together(&[(step, row, counts)])
    }

    fn commit_together(&self, steps: &[(&Step, &ProgressRow, StepCounts)]) -> Result<bool> {
        self.database.within_step(|db| {
            let sql = "UPDATE _tpersist_progress SET progress = ?, format = ? WHERE table_name = ?";
            for (_, row, _) in steps {
                db.execute(sql, params![row.progress, row.format, row.table])?;
            }
            db.execute_batch("COMMIT").map(|()| true)
        })
    }

    fn abandon(&self, _: Option<&Step>) {
        self.database.connection.lock().take();
    }
}

/// The statements that make a table ready for its step's rows.
fn setup(step: &Step) -> String {
    let (table, fields) = (quote(step.table()), step.schema().fields());
    let column =
        |at: usize| format!("{} {}", quote(&step.columns()[at]), rows::sql_type(&fields[at]));
    let create = format!("CREATE TABLE {table} ({MARK} {});", list((0..fields.len()).map(column)));
    let add = |known: usize| -> String {
        (known..fields.len())
            .map(|at| format!("ALTER TABLE {table} ADD COLUMN {};", column(at)))
            .collect()
    };
    match step.setup() {
        TableSetup::Create => create,
        TableSetup::Extend { known } => add(*known),
        TableSetup::Refill { known, retyped } if retyped.is_empty() => {
            format!("DELETE FROM {table}; {}", add(*known))
        }
        // SQLite cannot change a column's type.
        TableSetup::Refill { .. } | TableSetup::Replace => {
            format!("DROP TABLE IF EXISTS {table}; {create}")
        }
    }
}
