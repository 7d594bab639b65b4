//! What a destination records about each table. Later releases must go on reading this.
//!
//! To a destination the progress is opaque text in a [`ProgressRow`], so it can gain fields without any change
//! there. [`FoundTable::among`] is the one place that parses it, and refuses damage and newer formats.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::names::NameRules;
use crate::error::{Error, Hint, Result, err};
use crate::{Schema, Time};

/// What a table holds: the sum of a shard's updates that are not beyond `upper`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TableProgress {
    pub store_id: Uuid,
    pub shard_id: Uuid,
    pub upper: Vec<Time>,
    pub schema: Schema,
    /// The table's name for each of the schema's columns.
    pub columns: Vec<String>,
    /// The values that were stored as null since the table was last filled from the start.
    pub nulled: u64,
}

impl TableProgress {
    pub fn to_json(&self) -> Result<String> {
        serde_json::to_string(self).map_err(Error::internal)
    }
}

/// What a [`Destination`](super::Destination) stores for each of its tables, and hands back unchanged.
/// It can keep the five fields in a table, or the whole as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProgressRow {
    /// The table's name, which no other row has.
    pub table: String,
    /// The shard's name, as [`spell`](Self::spell) gives it.
    pub shard: String,
    /// The version of `progress`, and of the way in which values are stored.
    pub format: i32,
    /// A token of the one attempt that may commit.
    pub fence: String,
    /// How much of the shard the table holds, as JSON. There is none before the first commit.
    pub progress: Option<String>,
}

impl ProgressRow {
    /// The format that this release writes.
    pub(super) const FORMAT: i32 = 1;

    /// A row, from the fields that were stored.
    pub fn new(
        table: String,
        shard: String,
        format: i32,
        fence: String,
        progress: Option<String>,
    ) -> Self {
        Self { table, shard, format, fence, progress }
    }

    /// A shard's name as a row has it, since text cannot hold NUL everywhere.
    pub fn spell(shard: &str) -> String {
        shard.replace('\\', "\\\\").replace('\0', "\\0")
    }

    /// Fails with [`NewerFormat`](crate::ErrorKind::NewerFormat) if a later release has written `format`.
    pub fn check_format(format: i64) -> Result<()> {
        let ours = Self::FORMAT;
        if format > ours.into() {
            return Err(err!(
                NewerFormat,
                "the destination's progress has format {format}, and this release reads up to {ours}: upgrade"
            ));
        }
        Ok(())
    }
}

/// What a [`Destination`](super::Destination) has under a table's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TablePresence {
    /// Nothing. That includes a table that has been claimed, and never committed to.
    Missing,
    /// A table that a load made.
    Ours,
    /// Anything else. Only a load that [replaces](crate::load::Load::replace) will touch it.
    Foreign,
}

/// What [`Destination::look`](super::Destination::look) has found for one shard.
#[derive(Debug)]
pub struct FoundTable {
    pub(super) table: String,
    /// There is none before the first claim.
    pub(super) fence: Option<String>,
    /// There is none before the first commit.
    pub(super) progress: Option<TableProgress>,
    pub(super) presence: TablePresence,
}

impl FoundTable {
    /// Finds the shard's row among all `rows`, or else a free name for its table, and asks `presence`
    /// about that table. `rules` are those for the names of tables. The rows of other shards need not come
    /// with their progress.
    ///
    /// It fails if the shard's row is damaged, or of a newer format.
    pub fn among(
        rows: &[ProgressRow],
        shard: &str,
        rules: &NameRules,
        presence: impl FnOnce(&str) -> Result<TablePresence>,
    ) -> Result<Self> {
        let spelled = ProgressRow::spell(shard);
        let Some(own) = rows.iter().find(|entry| entry.shard == spelled) else {
            let is_taken = |name: &str| rows.iter().any(|other| (rules.fold)(&other.table) == name);
            let table = rules.pick(shard, is_taken);
            return Ok(Self { presence: presence(&table)?, table, fence: None, progress: None });
        };
        ProgressRow::check_format(own.format.into())?;
        let damaged = |cause: &dyn std::fmt::Display| {
            err!(
                Corrupt,
                [replace = Hint::Replace],
                "the progress of `{}` cannot be read ({cause}): delete it, and load with {replace}",
                own.table
            )
        };
        let progress: Option<TableProgress> = own
            .progress
            .as_deref()
            .map(serde_json::from_str)
            .transpose()
            .map_err(|cause| damaged(&cause))?;
        if progress.as_ref().is_some_and(|progress| progress.columns.len() != progress.schema.len())
        {
            return Err(damaged(&"its columns do not match its schema"));
        }
        let (table, fence) = (own.table.clone(), Some(own.fence.clone()));
        Ok(Self { presence: presence(&table)?, table, fence, progress })
    }
}
