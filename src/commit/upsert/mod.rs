//! Upsert: the shard holds one row for each key, and a change is a retraction and an insertion.
//!
//! Incoming rows are sorted like any other updates, with two more columns that say in which
//! order they arrived. At the commit those sorted runs are merged against the shard's rows, key by
//! key, and only the difference is written. Neither side is held in memory, and of the shard only the
//! keys that came are read ([`stored`]). A large merge is split by key among threads.
//!
//! Of a key's rows the one with the highest cursor wins, and of those the last to arrive. A winner
//! that is marked as deleted leaves the shard, and is kept as a tombstone so that an older row that
//! comes later still loses to it.

mod merge;
mod side;
mod stored;

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, UInt64Array};
use arrow_schema::{DataType, Field};

use self::merge::{Difference, KeyMerge, LostDeletes};
use self::side::Side;
use self::stored::StoredRows;
use super::pending::PendingRows;
use super::target::Target;
use crate::batch::{
    ContentsBuilder, KeySplit, Layout, Page, Pages, Run, Scan, Schema, Share, WriteBehind,
};
use crate::error::{Result, err};
use crate::shard::{Append, State};
use crate::time::Time;

/// Which of a key's rows wins, and what that does to the key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct UpsertRules {
    /// The column whose highest value wins. Without one, the last row to arrive does.
    pub cursor: Option<String>,
    /// The column that marks a row as deleted when it is neither null, false, zero nor empty.
    pub deleted: Option<String>,
    /// Whether a row whose whole key is null replaces only its equal. Otherwise all such rows share
    /// a key like any other.
    pub null_keys_differ: bool,
}

/// The layout of incoming rows: the shard's columns and their place in the order of arrival.
pub(crate) fn staging(layout: &Layout) -> Result<Arc<Layout>> {
    if layout.schema.key().is_empty() {
        return Err(err!(
            InvalidInput,
            "an upsert needs a key, and the shard was created without one"
        ));
    }
    let fields = ["_arrival", "_sequence"].map(|name| Field::new(name, DataType::UInt64, false));
    Ok(Layout::new(Arc::new(layout.schema.with_suffix(&fields)?), layout.time.clone()))
}

/// A page of incoming rows. They arrived in the order of `arrival`, and then of `sequence`.
///
/// Under [`UpsertRules::null_keys_differ`] a row without a key must have zero for both, which leaves
/// such rows in the shard's own order.
pub(crate) fn stage(
    staging: &Layout,
    rows: &RecordBatch,
    time: &Time,
    [arrival, sequence]: [UInt64Array; 2],
) -> Result<Page> {
    let extra = &staging.arrow.fields()[staging.columns.len() - 2..][..2];
    let fields: Vec<_> = rows.schema_ref().fields().iter().chain(extra).cloned().collect();
    let order: [ArrayRef; 2] = [Arc::new(arrival), Arc::new(sequence)];
    let columns = rows.columns().iter().cloned().chain(order).collect();
    let rows = RecordBatch::try_new(Arc::new(arrow_schema::Schema::new(fields)), columns)?;
    staging.page_at(&rows, time, 1)
}

fn position(schema: &Schema, name: Option<&String>) -> Result<Option<usize>> {
    Ok(schema.positions(name)?.pop())
}

/// The runs that apply `incoming` to the shard as it is at the target's upper, and about how many
/// stored rows that had to read. Fails if another writer has moved the upper or changed the columns.
pub(super) fn resolve(
    target: &Target,
    rules: &UpsertRules,
    incoming: PendingRows,
) -> Result<(Append, u64)> {
    if incoming.is_empty() {
        return Ok((Append::default(), 0));
    }
    let staged = incoming.staged.clone();
    let _span = tracing::info_span!("upsert", shard = target.core.name).entered();
    let (state, pin) = target.core.pinned(|_| Ok(None))?;
    if state.upper != target.upper {
        return Err(target.core.overtaken(&target.upper, &state.upper));
    }
    if state.schema.version() != target.layout.schema.version() {
        return Err(err!(SchemaChanged, "its columns changed during an upsert: run it again"));
    }
    let merged = merge_all(target, rules, &state, incoming);
    let merged = merged.map_err(|error| target.core.explain(pin.as_ref(), error))?;
    target.parts.discard(&staged);

    let (mut lost, mut read, mut runs) = (LostDeletes::default(), 0, [Vec::new(), Vec::new()]);
    for range in merged {
        lost.absorb(range.lost);
        read += range.read;
        runs.iter_mut().zip(range.runs).for_each(|(all, own)| all.extend(own));
    }
    lost.warn();
    let [runs, tombstones] = runs.map(|own| Run::concat(own).into_iter().map(Arc::new).collect());
    Ok((Append { runs, tombstones, ..Append::default() }, read))
}

/// What an upsert does to one range of keys.
struct MergedRange {
    /// The changes to the rows, and to the tombstones.
    runs: [Option<Run>; 2],
    lost: LostDeletes,
    read: u64,
}

fn merge_all(
    target: &Target,
    rules: &UpsertRules,
    state: &State,
    incoming: PendingRows,
) -> Result<Vec<MergedRange>> {
    let (storage, layout) = (target.core.storage(), target.core.layout_of(state));
    let stored = Scan { advance: state.upper.clone(), ..Scan::all(storage, &layout) };
    // One share for each side of the merge.
    let shares = [(); 2].map(|()| Share::join(target.options.clone()));
    let merge = |incoming: Pages, stored: Scan, [ours, theirs]: &[Share; 2], encodes_apart| {
        let difference = || {
            let builder = ContentsBuilder::new(&layout, &target.parts, ours.sizes());
            Difference::new(&layout, WriteBehind::new(builder, encodes_apart))
        };
        let mut merge = KeyMerge {
            key: layout.schema.positions(layout.schema.key())?,
            whole_row: rules.null_keys_differ.then(|| layout.schema.sort_order()),
            cursor: position(&layout.schema, rules.cursor.as_ref())?,
            deleted: position(&layout.schema, rules.deleted.as_ref())?,
            incoming: Side::new(incoming)?,
            stored: StoredRows::new(stored, state, theirs.clone()),
            differences: [difference(), difference()],
        };
        let (lost, read) = (merge.run()?, merge.stored.read());
        let [rows, tombstones] = merge.differences.map(|own| own.builder.finish_run());
        Ok(MergedRange { runs: [rows?, tombstones?], lost, read })
    };
    if incoming.has_local_rows() {
        // Those cannot be read by range, so the threads get a stage each: sorting, merging and encoding.
        let sorted = incoming.sorted(target, shares[0].clone())?;
        return Ok(vec![merge(sorted, Scan { threads: 2, ..stored }, &shares, true)?]);
    }
    let split = KeySplit::of(&stored, &incoming.staged, target.threads, &shares[0])?;
    let threads = if split.len() == 1 { 2 } else { 0 };
    let shares = shares.each_ref().map(|share| share.divided(split.len()));
    split.each(|range| {
        let stored = Scan { range: range.clone(), threads, ..stored.clone() };
        let staged = Scan { range, threads, ..Scan::all(storage, &target.layout) };
        merge(staged.merged(&incoming.staged, shares[0].clone())?, stored, &shares, false)
    })
}
