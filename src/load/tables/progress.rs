//! What a destination records about each table. Later releases must go on reading this.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::names::Rules;
use crate::error::{Error, Hint, Result, err};
use crate::{Schema, Time};

/// The version of the progress table's rows, and of the way in which values are stored.
pub(super) const FORMAT: i32 = 1;

/// The columns of the progress table, in any SQL database.
pub(super) const COLUMNS: &str = "table_name text PRIMARY KEY, shard text NOT NULL, \
    format integer NOT NULL, fence text NOT NULL, progress text";

/// What a table holds: the sum of a shard's updates that are not beyond `upper`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Progress {
    pub store_id: Uuid,
    pub shard_id: Uuid,
    pub upper: Vec<Time>,
    pub schema: Schema,
    /// The table's name for each of the schema's columns.
    pub columns: Vec<String>,
    /// The values that were stored as null since the table was last filled from the start.
    pub nulled: u64,
}

impl Progress {
    pub fn to_json(&self) -> Result<String> {
        serde_json::to_string(self).map_err(Error::internal)
    }
}

/// A row of the progress table. Those of other shards need not come with their progress.
pub(super) struct Entry {
    pub table: String,
    pub shard: String,
    pub format: i32,
    pub fence: String,
    pub progress: Option<String>,
}

/// A shard's name as the progress table has it, since text cannot hold NUL everywhere.
pub(super) fn spell(shard: &str) -> String {
    shard.replace('\\', "\\\\").replace('\0', "\\0")
}

pub(super) fn check_format(format: i64) -> Result<()> {
    if format > FORMAT.into() {
        return Err(err!(
            NewerFormat,
            "the destination's progress has format {format}, and this release reads up to {FORMAT}: upgrade"
        ));
    }
    Ok(())
}

/// What there is under a table's name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Missing,
    /// It bears the mark of a table that a load made.
    Ours,
    Foreign,
}

/// What a destination has for one shard.
pub(super) struct Found {
    pub table: String,
    /// There is none before the first claim.
    pub fence: Option<String>,
    /// There is none before the first commit.
    pub progress: Option<Progress>,
    pub presence: Presence,
}

impl Found {
    /// Finds the shard's entry, or else a free name for its table.
    pub fn among(
        entries: &[Entry],
        shard: &str,
        rules: &Rules,
        presence: impl FnOnce(&str) -> Result<Presence>,
    ) -> Result<Self> {
        let spelled = spell(shard);
        let Some(own) = entries.iter().find(|entry| entry.shard == spelled) else {
            let is_taken =
                |name: &str| entries.iter().any(|other| (rules.fold)(&other.table) == name);
            let table = rules.pick(shard, is_taken);
            return Ok(Self { presence: presence(&table)?, table, fence: None, progress: None });
        };
        check_format(own.format.into())?;
        let damaged = |cause: &dyn std::fmt::Display| {
            err!(
                Corrupt,
                [replace = Hint::Replace],
                "the progress of `{}` cannot be read ({cause}): delete it, and load with {replace}",
                own.table
            )
        };
        let progress: Option<Progress> = own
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
