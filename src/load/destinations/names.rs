//! The names of what a load keeps in a destination beside the user's tables. They must never change.

use twox_hash::XxHash3_64;

/// What the tables, indexes and files of our own start with.
pub(super) const OURS: &str = "_tpersist";

/// The columns of the progress table, in any SQL database.
pub(super) const PROGRESS_COLUMNS: &str = "table_name text PRIMARY KEY, shard text NOT NULL, \
    format integer NOT NULL, fence text NOT NULL, progress text";

pub(super) fn hash(text: &str) -> u64 {
    XxHash3_64::oneshot(text.as_bytes())
}

/// The name of the index that finds retracted rows.
pub(super) fn index_of(table: &str) -> String {
    format!("{OURS}_rows_{:016x}", hash(table))
}

/// The items with commas between them.
pub(super) fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}
