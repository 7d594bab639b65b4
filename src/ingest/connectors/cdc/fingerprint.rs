//! Tells whether a table's rows may have changed without a word in the stream.
//!
//! A fingerprint is stored with every commit, so it has hashes and not the definition itself. Where it is in
//! doubt it says yes, which costs a copy and nothing else.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::catalog::{Attribute, TableDefinition};

/// The hashes are stored, so one that is taken differently has every table copied again.
fn hash(value: &impl Serialize) -> u64 {
    XxHash3_64::oneshot(&serde_json::to_vec(value).unwrap_or_default())
}

/// A list that may grow at its end: the number of its last item, and the hash of all.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct GrowingList(u32, u64);

impl GrowingList {
    /// `items` ascend by their numbers.
    fn of<T: Serialize>(items: &[(u32, T)]) -> Self {
        Self(items.last().map_or(0, |(number, _)| *number), hash(&items))
    }

    fn starts<T: Serialize>(&self, items: &[(u32, T)]) -> bool {
        *self == Self::of(&items[..items.partition_point(|(number, _)| *number <= self.0)])
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    table: u64,
    published: u64,
    columns: GrowingList,
    labels: GrowingList,
    partitions: GrowingList,
    file: u32,
    /// Changes when any column is altered.
    versions: u64,
}

fn columns(table: &TableDefinition) -> Vec<(u32, impl Serialize)> {
    let column = |own: &Attribute| {
        let kind = (own.type_oid, own.column().type_name, own.is_dropped, own.is_generated);
        (own.number, (own.name.clone(), kind))
    };
    table.attributes.iter().map(column).collect()
}

/// A partition's `TRUNCATE` is not sent, so its file counts.
fn partitions(table: &TableDefinition) -> Vec<(u32, impl Serialize)> {
    table.members[1..].iter().map(|own| (own.oid, (own.file, &own.attached))).collect()
}

impl Fingerprint {
    pub fn of(table: &TableDefinition) -> Self {
        let versions: Vec<_> = table.attributes.iter().map(|own| &own.version).collect();
        Self {
            table: hash(&(table.oid(), table.relation(), table.identity().ok())),
            published: hash(&(&table.published, table.is_partition)),
            columns: GrowingList::of(&columns(table)),
            labels: GrowingList::of(&table.labels),
            partitions: GrowingList::of(&partitions(table)),
            file: table.members[0].file,
            versions: hash(&versions),
        }
    }

    /// Why the stream cannot lead from this to `table`, if it cannot. It can where columns were added that
    /// are null in the old rows, where an enum has gained values, and where partitions began empty.
    /// `has_no_rows` tells whether some partitions, by their oids, are empty.
    pub fn gap_to<E>(
        &self,
        table: &TableDefinition,
        has_no_rows: impl FnOnce(&[u32]) -> Result<bool, E>,
    ) -> Result<Option<&'static str>, E> {
        let now = Self::of(table);
        let mut new_columns = table.attributes.iter().filter(|own| own.number > self.columns.0);
        let is_filled = |name| table.members.iter().any(|own| own.filled.contains(name));
        let new_members = || table.members[1..].iter().filter(|own| own.oid > self.partitions.0);
        let new_leaves = || new_members().filter(|own| own.file != 0);
        let may_bring_rows = !new_members().all(|own| own.was_created_attached);
        Ok(Some(if now.table != self.table {
            "it was renamed or replaced, or has another replica identity"
        } else if now.published != self.published {
            "its publication has changed"
        } else if !self.columns.starts(&columns(table)) {
            "a column was dropped, renamed or retyped"
        } else if new_columns.any(|own| own.is_dropped || is_filled(&own.name)) {
            "a column was added with a default, or added and dropped"
        } else if now.file != self.file && now.versions != self.versions {
            // A new file alone comes from `VACUUM FULL` or `CLUSTER`, or from a `TRUNCATE` that is sent.
            "it was rewritten, and its columns were altered"
        } else if now.file != self.file && !table.is_listed {
            // Only a table that a publication names is kept from being set unlogged.
            "it was rewritten, and may have been unlogged for a while"
        } else if !self.labels.starts(&table.labels) {
            "one of its enums or composite types was altered"
        } else if !self.partitions.starts(&partitions(table))
            || new_leaves().any(|own| own.file != own.oid)
            || (may_bring_rows && !has_no_rows(&Vec::from_iter(new_leaves().map(|own| own.oid)))?)
        {
            "a partition was attached, detached or truncated"
        } else {
            return Ok(None);
        }))
    }
}
