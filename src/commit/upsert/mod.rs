//! Upsert: the shard holds one row for each key, and a change is a retraction and an insertion.
//!
//! Incoming rows are sorted like any other updates, with two more columns that say in which
//! order they arrived. At the commit those sorted runs are merged against the shard's rows, key by
//! key, and only the difference is written. Neither side is held in memory.
//!
//! Of a key's rows the one with the highest cursor wins, and of those the last to arrive. A winner
//! that is marked as deleted leaves the shard, and is kept as a tombstone so that an older row that
//! comes later still loses to it.

mod merge;

use std::ops::Bound;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch, UInt64Array};
use arrow_schema::{DataType, Field};

use self::merge::{Difference, KeyMerge, Side};
use super::pending::PendingRows;
use super::target::Target;
use crate::batch::{
    ContentsBuilder, Key, KeyRange, Layout, Page, Pages, Run, Scan, Schema, Share, WriteBehind,
    page,
};
use crate::error::{Result, err};
use crate::shard::Append;
use crate::time::Time;

/// Up to this many incoming rows, only the rows of their keys are read of the shard.
const MAX_PROBES: usize = 20_000;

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

/// Reads ahead in `incoming` to find the part of the shard that it can touch: the rows of
/// its keys if they are few, and otherwise all from the first on.
fn reach(
    layout: &Layout,
    mut incoming: Pages,
    share: &Share,
) -> Result<(Pages, Option<Arc<KeyRange>>)> {
    let (mut ahead, mut rows, mut room) = (Vec::new(), 0, share.sizes().batch / 2);
    let mut whole = false;
    while !whole && rows <= MAX_PROBES && room > 0 {
        match incoming.next().transpose()? {
            Some(page) => {
                (rows, room) = (rows + page.num_rows(), room.saturating_sub(page::bytes(&page)));
                ahead.push(page);
            }
            None => whole = true,
        }
    }
    let column = |index: &usize| {
        let arrays: Vec<&dyn Array> = ahead.iter().map(|page| &**page.column(*index)).collect();
        arrow_select::concat::concat(&arrays)
    };
    let range = match ahead.iter().find(|page| page.num_rows() > 0) {
        Some(_) if whole => {
            let keys = layout.order[..layout.schema.key().len()].iter().map(column);
            Some(KeyRange::among(&layout.schema, &keys.collect::<Result<Vec<_>, _>>()?)?)
        }
        Some(page) => {
            let first = Bound::Included(Key(vec![page.column(layout.order[0]).slice(0, 1)]));
            Some(KeyRange::new(&layout.schema, &first, &Bound::Unbounded)?)
        }
        None => None,
    };
    let rest = (!whole).then_some(incoming).into_iter().flatten();
    Ok((Box::new(ahead.into_iter().map(Ok).chain(rest)), range.map(Arc::new)))
}

fn position(schema: &Schema, name: Option<&String>) -> Result<Option<usize>> {
    Ok(schema.positions(name)?.pop())
}

/// The runs that apply `incoming` to the shard as it is at the target's upper, and how many stored
/// rows that had to read. Fails if another writer has moved the upper or changed the columns.
pub(super) fn resolve(
    target: &Target,
    rules: &UpsertRules,
    incoming: PendingRows,
) -> Result<(Append, u64)> {
    if incoming.is_empty() {
        return Ok((Append::default(), 0));
    }
    // Rows that are all runs come from a sink, whose workers keep the other cores busy.
    let (staged, threaded) = (incoming.staged.clone(), incoming.has_local_rows());
    let _span = tracing::info_span!("upsert", shard = target.core.name).entered();
    let (state, pin) = target.core.pinned(|_| Ok(None))?;
    if state.upper != target.upper {
        return Err(target.core.overtaken(&target.upper, &state.upper));
    }
    if state.schema.version() != target.layout.schema.version() {
        return Err(err!(SchemaChanged, "its columns changed during an upsert: run it again"));
    }
    let merge = || {
        let layout = target.core.layout_of(&state);
        // One share for each side of the merge.
        let shares = [(); 2].map(|()| Share::join(target.options.clone()));
        let (incoming, range) =
            reach(&layout, incoming.sorted(target, shares[0].clone())?, &shares[0])?;
        let all = Scan::all(target.core.storage(), &layout);
        let old = Scan { advance: state.upper.clone(), range, threads: 2, ..all };
        let side = |runs: &[Arc<Run>]| {
            Side::new(old.merged(runs.iter().map(|run| &**run), shares[1].clone())?)
        };
        let difference = || {
            let builder = ContentsBuilder::new(&layout, &target.parts, shares[0].sizes());
            Difference::new(&layout, WriteBehind::new(builder, threaded))
        };
        let mut merge = KeyMerge {
            key: layout.schema.positions(layout.schema.key())?,
            whole_row: rules.null_keys_differ.then(|| layout.schema.sort_order()),
            cursor: position(&layout.schema, rules.cursor.as_ref())?,
            deleted: position(&layout.schema, rules.deleted.as_ref())?,
            incoming: Side::new(incoming)?,
            stored: [side(&state.runs)?, side(&state.tombstones)?],
            differences: [difference(), difference()],
        };
        merge.run()?.warn();
        let read = merge.stored.iter().map(|side| side.read).sum();
        let [runs, tombstones] =
            merge.differences.map(|difference| difference.builder.finish_run());
        let (runs, tombstones) = (
            runs?.into_iter().map(Arc::new).collect(),
            tombstones?.into_iter().map(Arc::new).collect(),
        );
        Ok((Append { runs, tombstones, ..Append::default() }, read))
    };
    let resolved = merge().map_err(|error| target.core.explain(pin.as_ref(), error))?;
    target.parts.discard(&staged);
    Ok(resolved)
}
