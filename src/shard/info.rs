//! A description of a shard, for people and scripts.
//!
//! It is copied from one state, so its figures agree with each other, and no part is read for it. Its types
//! are apart from the stored ones, so that the log's format and this JSON can change on their own.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;

use super::Shard;
use crate::error::{Error, Result};
use crate::time::{ShardTime, Time};

/// A shard's state at one moment. Its JSON form is what `tpersist inspect --json` prints.
///
/// ```
/// use timely_persist::{Description, Store};
///
/// let shard = Store::in_memory()?.shard::<(String, u32), u64>("scores")?;
/// shard.append(Description::between(0, 1), [(("ada".to_owned(), 7), 0, 1)])?;
/// shard.flush()?;
///
/// let info = shard.info()?;
/// assert_eq!((info.updates, info.inline_updates), (1, 0));
/// assert_eq!((&*info.columns[1].name, &*info.columns[1].data_type), ("_1", "UInt32"));
/// assert!(info.parts[0].path.ends_with(".parquet"));
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ShardInfo {
    /// The shard's name.
    pub name: String,
    /// The frontier of incomplete times. Empty if the shard is sealed.
    pub upper: Vec<Time>,
    /// The frontier of the times whose history is kept.
    pub since: Vec<Time>,
    /// The stored updates, in parts and inline.
    pub updates: u64,
    /// Their size as stored.
    pub bytes: u64,
    /// The updates that committed inside the log, and are in no part yet.
    pub inline_updates: u64,
    /// The sorted runs that a snapshot merges.
    pub runs: usize,
    /// The type of the times.
    pub time_type: String,
    /// The Rust type of the rows, if the shard was created with one.
    pub row_type: Option<String>,
    /// The names of the key's columns.
    pub key: Vec<String>,
    /// The columns, without `_time` and `_diff`.
    pub columns: Vec<ColumnInfo>,
    /// The parts.
    pub parts: Vec<PartInfo>,
    /// The named holds, with their times.
    pub holds: BTreeMap<String, Time>,
    /// The readers and writers that have a lease.
    pub leases: usize,
    /// What the shard commits together with, if anything: `group/NAME`, `job/NAME`, or `shard/NAME` for the
    /// shard that keeps a source's shared state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// The source's state, as it was committed.
    pub checkpoint: Option<Box<RawValue>>,
}

/// One column of a shard. [`ShardInfo`] has an example.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ColumnInfo {
    /// The column's name.
    pub name: String,
    /// Arrow's name for its type.
    #[serde(rename = "type")]
    pub data_type: String,
    /// Whether it can be null.
    pub nullable: bool,
}

/// One Parquet file of a shard. [`ShardInfo`] has an example.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PartInfo {
    /// Its path, relative to the store.
    pub path: String,
    /// Its number of rows.
    pub updates: u64,
    /// Its size.
    pub bytes: u64,
}

impl<D, T: ShardTime> Shard<D, T> {
    /// The shard's frontiers, columns, parts, holds and checkpoint.
    ///
    /// It reads only the log, and fails only if that does. [`ShardInfo`] has an example.
    pub fn info(&self) -> Result<ShardInfo> {
        let state = self.core.state()?;
        let column = |field: arrow_schema::Field| ColumnInfo {
            name: field.name().clone(),
            data_type: field.data_type().to_string(),
            nullable: field.is_nullable(),
        };
        let parts = state.runs.iter().flat_map(|run| &run.parts);
        let checkpoint =
            state.checkpoint.as_deref().map(|text| RawValue::from_string(text.to_owned()));
        Ok(ShardInfo {
            name: self.name().to_owned(),
            upper: state.upper.to_vec(),
            since: state.since.to_vec(),
            updates: state.runs.iter().map(|run| run.updates).sum(),
            bytes: state.runs.iter().map(|run| run.bytes).sum(),
            inline_updates: state
                .runs
                .iter()
                .filter(|run| run.is_inline())
                .map(|run| run.updates)
                .sum(),
            runs: state.runs.len(),
            time_type: state.time.to_string(),
            row_type: state.row_type.as_ref().map(ToString::to_string),
            key: state.schema.key().into_iter().map(String::from).collect(),
            columns: state.schema.fields().into_iter().map(column).collect(),
            parts: parts
                .map(|part| PartInfo {
                    path: part.key.clone(),
                    updates: part.updates,
                    bytes: part.bytes,
                })
                .collect(),
            holds: state.holds.clone(),
            leases: state.leases.len(),
            group: state.group.as_ref().map(|ticket| ticket.log.clone()),
            checkpoint: checkpoint.transpose().map_err(Error::internal)?,
        })
    }
}
