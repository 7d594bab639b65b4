//! One move of a table, from one upper to the next, as its destination sees it.
//!
//! The leader makes a [`Step`] and sends each worker a copy, so it holds all that a loader needs, also in
//! another process. Its helpers word the errors for bad values and missing rows alike for all destinations.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::RecordBatch;
use arrow_cast::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::BadValues;
use super::progress::TableProgress;
use crate::error::{Error, Hint, Result, err};
use crate::{Schema, Time, UpdateBatch};

/// What must happen to a table before a [`Step`]'s updates, within the same commit. A destination refuses a
/// kind that it does not know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TableSetup {
    /// There is none yet: create it.
    Create,
    /// Remove whatever has its name, and create it.
    Replace,
    /// Empty it, and bring its columns up to date.
    #[non_exhaustive]
    Refill {
        /// How many of the step's columns, from the first, it has already.
        known: usize,
        /// The positions of those whose type changes.
        retyped: Vec<usize>,
    },
    /// Keep its rows. Columns that are added are null in them.
    #[non_exhaustive]
    Extend {
        /// How many of the step's columns, from the first, it has already.
        known: usize,
    },
}

/// One move of a table, from the upper that it holds to one that the shard has reached. It is what a
/// [`Destination`](super::Destination) commits as a whole.
#[derive(Debug)]
pub struct Step {
    pub(super) table: String,
    pub(super) fence: String,
    pub(super) setup: TableSetup,
    /// The progress after the step, but for the values that it stores as null.
    pub(super) next: TableProgress,
    pub(super) bad_values: BadValues,
    /// Counts those values, for the loaders that use this copy of the step.
    pub(super) nulled: AtomicU64,
}

/// How a step travels to the workers. [`Step`] does not implement serde's traits, which would make its fields public.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Step")]
struct SentStep {
    table: String,
    fence: String,
    setup: TableSetup,
    next: TableProgress,
    bad_values: BadValues,
    #[serde(skip)]
    nulled: AtomicU64,
}

impl Step {
    pub(super) fn to_json(&self) -> Result<String> {
        let mut json = serde_json::Serializer::new(Vec::new());
        SentStep::serialize(self, &mut json).map_err(Error::internal)?;
        String::from_utf8(json.into_inner()).map_err(Error::internal)
    }

    pub(super) fn from_json(json: &str) -> Result<Self> {
        SentStep::deserialize(&mut serde_json::Deserializer::from_str(json))
            .map_err(Error::internal)
    }

    /// The table's name in the destination.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The token that the table's progress row must still have when the step commits. It is made of
    /// letters, digits and `-`, and no other attempt has it, so it can name what the step stages.
    pub fn fence(&self) -> &str {
        &self.fence
    }

    /// What must happen to the table first.
    pub fn setup(&self) -> &TableSetup {
        &self.setup
    }

    /// The shard's columns, which the step's updates have.
    pub fn schema(&self) -> &Schema {
        &self.next.schema
    }

    /// The table's name for each of those columns.
    pub fn columns(&self) -> &[String] {
        &self.next.columns
    }

    /// Whether the step starts from an empty table.
    pub fn is_fresh(&self) -> bool {
        !matches!(self.setup, TableSetup::Extend { .. })
    }

    /// The positions of at most `limit` columns to find a row by, the key's first.
    pub fn identifying_columns(&self, limit: usize) -> impl Iterator<Item = usize> {
        self.next.schema.sort_order().into_iter().take(limit)
    }

    /// A row as messages show it.
    pub(super) fn show(&self, rows: &RecordBatch, row: usize) -> String {
        let cell = |column: usize| {
            let text = match rows.column(column).is_null(row) {
                true => "null".to_owned(),
                false => array_value_to_string(rows.column(column), row).unwrap_or_default(),
            };
            let text: String = text.chars().take(40).flat_map(char::escape_debug).collect();
            format!("{} = {text}", rows.schema_ref().field(column).name().escape_debug())
        };
        let count = self.next.schema.key().len().max(4);
        format!("({})", Vec::from_iter(self.identifying_columns(count).map(cell)).join(", "))
    }

    /// Deals with a value that the destination cannot hold. Unless this fails, store it as null.
    /// `why` follows the value's place in the message, as in "is too long".
    pub fn bad_value(
        &self,
        updates: &UpdateBatch<Time>,
        row: usize,
        column: usize,
        why: &str,
    ) -> Result<()> {
        // A retraction can only be of a row that an earlier step stored with a null.
        let copies = updates.diffs()[row].max(0).unsigned_abs();
        if copies > 0 && self.bad_values == BadValues::Fail {
            let rows = updates.rows();
            return Err(err!(
                BadData,
                [null = Hint::NullBadValues],
                "column `{}` of row {} {why}: correct it, or store such values as null with {null}",
                rows.schema_ref().field(column).name().escape_debug(),
                self.show(rows, row)
            ));
        }
        self.nulled.fetch_add(copies, Relaxed);
        Ok(())
    }

    /// The error for retractions that found too few rows. `what` says which are missing.
    pub fn not_found(&self, what: impl std::fmt::Display) -> Error {
        err!(
            BadData,
            [replace = Hint::Replace],
            "table `{}` lacks {what}: either it was changed by someone else, which {replace} repairs, or the shard has a negative count",
            self.table
        )
    }
}

/// The rows that all loaders were given for a [`Step`], counted with their copies.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepCounts {
    /// Those to add.
    pub inserted: u64,
    /// Those to remove.
    pub deleted: u64,
    /// The values among them that were stored as null.
    pub nulled: u64,
}

impl std::ops::Add for StepCounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            inserted: self.inserted.saturating_add(other.inserted),
            deleted: self.deleted.saturating_add(other.deleted),
            nulled: self.nulled.saturating_add(other.nulled),
        }
    }
}
