//! One move of a table, from one upper to the next, and the updates on their way.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::RecordBatch;
use arrow_cast::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::BadValues;
use super::progress::Progress;
use crate::error::{Error, Hint, Result, err};
use crate::{Time, UpdateBatch};

/// What happens to the table before a step's updates.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Setup {
    /// There is none yet.
    Create,
    /// Whatever has its name goes.
    Replace,
    /// It is emptied. It has `known` columns, of which those at `retyped` change their type.
    Refill { known: usize, retyped: Vec<usize> },
    /// Its rows stay. It has `known` columns.
    Extend { known: usize },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub table: String,
    pub fence: String,
    pub setup: Setup,
    /// The progress after the step, but for the values that it stores as null.
    pub next: Progress,
    pub bad_values: BadValues,
    /// Counts those values, for the loaders that use this copy of the step.
    #[serde(skip)]
    pub nulled: AtomicU64,
}

impl Step {
    /// Whether the step starts from an empty table.
    pub fn is_fresh(&self) -> bool {
        !matches!(self.setup, Setup::Extend { .. })
    }

    /// The positions of at most `limit` columns to find a row by, the key's first.
    pub fn telling_columns(&self, limit: usize) -> impl Iterator<Item = usize> {
        self.next.schema.sort_order().into_iter().take(limit)
    }

    /// A row as messages show it.
    pub fn show(&self, rows: &RecordBatch, row: usize) -> String {
        let cell = |column: usize| {
            let text = match rows.column(column).is_null(row) {
                true => "null".to_owned(),
                false => array_value_to_string(rows.column(column), row).unwrap_or_default(),
            };
            let text: String = text.chars().take(40).flat_map(char::escape_debug).collect();
            format!("{} = {text}", rows.schema_ref().field(column).name().escape_debug())
        };
        let count = self.next.schema.key().len().max(4);
        format!("({})", super::names::list(self.telling_columns(count).map(cell)))
    }

    /// Deals with a value that the destination cannot hold. Unless this fails, it is stored as null.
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

    /// The failure of retractions that found too few rows.
    pub fn not_found(&self, what: impl std::fmt::Display) -> Error {
        err!(
            BadData,
            [replace = Hint::Replace],
            "table `{}` lacks {what}: either it was changed by someone else, which {replace} repairs, or the shard has a negative count",
            self.table
        )
    }
}

/// A step as a loader's stream. A sink carries one step, of which each worker has a copy.
#[derive(Clone)]
pub(super) struct StepStream(pub Arc<Step>);

impl PartialEq for StepStream {
    fn eq(&self, other: &Self) -> bool {
        self.0.table == other.0.table
    }
}

impl Eq for StepStream {}

impl Hash for StepStream {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.table.hash(state);
    }
}

/// Some of a step's updates. No row is both inserted and retracted within a step.
#[derive(Clone)]
pub(super) struct Piece {
    pub step: StepStream,
    pub updates: UpdateBatch<Time>,
}

impl Piece {
    pub fn bytes(&self) -> usize {
        crate::batch::page::bytes(self.updates.rows()) + 8 * self.updates.len()
    }
}

/// The rows of a step, counted with their copies.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Tally {
    pub inserted: u64,
    pub deleted: u64,
    pub nulled: u64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            inserted: self.inserted.saturating_add(other.inserted),
            deleted: self.deleted.saturating_add(other.deleted),
            nulled: self.nulled.saturating_add(other.nulled),
        }
    }
}
