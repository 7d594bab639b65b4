//! The statements of a step, as text. Nothing here talks to the server.
//!
//! Every name of the user's is quoted and every table has its schema, so no name can mean anything else.
//! The columns of our own tables go by position: `c0`, `c1` and so on.

use super::encode::sql_type;
use crate::load::destinations::names::{OURS, hash, index_of, list};
use crate::load::{Step, TableSetup};
use crate::storage::sql::quote;

/// How many columns go into the hash that retracted rows are found by.
const HASHED: usize = 32;

/// The two halves of the advisory lock that marks the sessions which are writing for a table.
pub(super) fn lock_key(schema: &str, table: &str) -> (u32, u32) {
    let key = hash(&format!("{schema}.{table}"));
    ((key >> 33) as u32, key as u32 >> 1)
}

/// What the names of a table's staging tables start with.
pub(super) fn staging_prefix(table: &str) -> String {
    format!("{OURS}_stage_{:016x}_", hash(table))
}

/// Starts a transaction that writes for the tables of `steps`. A claim of any of them ends its session.
pub(super) fn begin(schema: &str, steps: &[&Step]) -> String {
    let locks: String = steps.iter().map(|step| StepSql { schema, step }.lock()).collect();
    format!("BEGIN ISOLATION LEVEL READ COMMITTED; {locks}")
}

pub(super) struct StepSql<'a> {
    /// Quoted. Without it, a shard could name a table of the catalog.
    pub schema: &'a str,
    pub step: &'a Step,
}

impl StepSql<'_> {
    pub fn table(&self) -> String {
        format!("{}.{}", self.schema, quote(self.step.table()))
    }

    /// Named after the fence, so that nothing of another attempt is ever in it.
    pub fn staging(&self) -> String {
        format!(
            "{}.{}{:016x}",
            self.schema,
            staging_prefix(self.step.table()),
            hash(self.step.fence())
        )
    }

    fn name(&self, at: usize) -> String {
        quote(&self.step.columns()[at])
    }

    fn all(&self, each: impl Fn(usize) -> String) -> String {
        list((0..self.step.columns().len()).map(each))
    }

    /// The table with our columns. It may have others.
    pub fn target(&self) -> String {
        format!("{} ({})", self.table(), self.all(|at| self.name(at)))
    }

    /// Marks the transaction as one that is writing for the table.
    fn lock(&self) -> String {
        let (high, low) = lock_key(self.schema, self.step.table());
        format!("SELECT pg_advisory_xact_lock_shared({high}, {low});")
    }

    fn create_unlogged(&self, table: &str, with_diff: bool) -> String {
        let fields = self.step.schema().fields();
        let columns = self.all(|at| format!("c{at} {}", sql_type(&fields[at])));
        let diff = if with_diff { ", diff bigint" } else { "" };
        format!("CREATE UNLOGGED TABLE IF NOT EXISTS {table} ({columns}{diff})")
    }

    pub fn create_staging(&self) -> String {
        self.create_unlogged(&self.staging(), true)
    }

    /// A new name for a table to try rows in, and the statement that makes it.
    pub fn trial_table(&self, with_diff: bool) -> (String, String) {
        let table = format!("{}.{OURS}_trial_{}", self.schema, uuid::Uuid::new_v4().simple());
        let create = self.create_unlogged(&table, with_diff);
        (table, create)
    }

    /// Lets a published table take deletes. It has no key, so only a whole row identifies one.
    pub fn set_replica_identity(&self) -> String {
        format!("ALTER TABLE {} REPLICA IDENTITY FULL;", self.table())
    }

    /// Makes the table ready for the step's rows.
    pub fn setup(&self) -> String {
        let (table, fields) = (self.table(), self.step.schema().fields());
        let column = |at: usize| format!("{} {}", self.name(at), sql_type(&fields[at]));
        // The constraint marks the table as ours, and lasts through a dump and restore.
        let create = format!(
            "CREATE TABLE {table} ({}, CONSTRAINT {OURS} CHECK (true)); {}",
            self.all(column),
            self.set_replica_identity()
        );
        let alter = |known: usize, retyped: &[usize]| {
            let retype = |&at: &usize| {
                format!("ALTER {} TYPE {} USING NULL", self.name(at), sql_type(&fields[at]))
            };
            let add = (known..fields.len()).map(|at| format!("ADD {}", column(at)));
            match list(retyped.iter().map(retype).chain(add)) {
                changes if changes.is_empty() => changes,
                changes => {
                    let index = index_of(self.step.table());
                    format!(
                        "DROP INDEX IF EXISTS {}.{index}; ALTER TABLE {table} {changes};",
                        self.schema
                    )
                }
            }
        };
        match self.step.setup() {
            TableSetup::Create => create,
            TableSetup::Replace => format!("DROP TABLE IF EXISTS {table}; {create}"),
            // Unlike TRUNCATE, this leaves readers their rows until the commit.
            TableSetup::Refill { known, retyped } => {
                format!("DELETE FROM {table}; {}", alter(*known, retyped))
            }
            TableSetup::Extend { known } => alter(*known, &[]),
        }
    }

    /// Moves the staged insertions to the table. Most have one copy, and need no join.
    pub fn publish(&self) -> String {
        let (target, staging, columns) =
            (self.target(), self.staging(), self.all(|at| format!("c{at}")));
        format!(
            "INSERT INTO {target} SELECT {columns} FROM {staging} WHERE diff = 1 UNION ALL \
             SELECT {columns} FROM {staging}, generate_series(1, diff) WHERE diff > 1"
        )
    }

    /// A hash of a row that an index can hold, whatever its types, nulls and size.
    fn row_hash(&self, name: impl Fn(usize) -> String) -> String {
        let fields = self.step.schema().fields();
        let term = |at: usize| {
            let cast = if sql_type(&fields[at]) == "json" { "::text" } else { "" };
            format!("hash_array_extended(ARRAY[{}{cast}], {})", name(at), at + 1)
        };
        self.step.identifying_columns(HASHED).map(term).collect::<Vec<_>>().join(" # ")
    }

    /// Makes the index, unless an earlier step has, and keeps the planner to it: the planner knows
    /// nothing of a table that has just been filled, and might scan it once for each row.
    pub fn prepare_retraction(&self) -> String {
        let (index, table, hash) =
            (index_of(self.step.table()), self.table(), self.row_hash(|at| self.name(at)));
        format!(
            "CREATE INDEX IF NOT EXISTS {index} ON {table} (({hash})); \
             SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off;"
        )
    }

    /// Deletes as many copies of each row as the staging table retracts. Rows are compared in their
    /// binary form, in which null equals null, NaN equals NaN, the zeros differ, and JSON is its text.
    pub fn retract(&self) -> String {
        let (theirs, ours) = (|at| format!("c{at}"), |at| format!("t.{}", self.name(at)));
        format!(
            "DELETE FROM {table} AS doomed USING \
             (SELECT {} AS hash, record_send(ROW({})) AS image, (-sum(diff))::bigint AS copies \
              FROM {updates} WHERE diff < 0 GROUP BY 1, 2) AS wanted, \
             LATERAL (SELECT t.ctid AS id FROM {table} AS t \
              WHERE ({}) = wanted.hash AND record_send(ROW({})) = wanted.image LIMIT wanted.copies) AS found \
             WHERE doomed.ctid = found.id",
            self.row_hash(theirs),
            self.all(theirs),
            self.row_hash(ours),
            self.all(ours),
            table = self.table(),
            updates = self.staging(),
        )
    }
}
