//! Upsert: the shard holds one row for each key, and a change is a retraction and an insertion.
//!
//! Workers write the incoming rows as any other updates, with two more columns that say in which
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

use self::merge::{Difference, Merge, Side};
use super::commit::Target;
use crate::batch::{
    ContentsBuilder, Key, KeyRange, Layout, Page, Pages, Run, Scan, Schema, Share, WriteBehind,
    page,
};
use crate::error::{Result, err};
use crate::shard::Append;
use crate::time::Time;

/// Up to this many incoming rows, only the surroundings of their keys are read of the shard.
const MAX_PROBES: usize = 20_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rules {
    pub cursor: Option<String>,
    /// The column that marks a row as deleted when it is neither null, false, zero nor empty.
    pub deleted: Option<String>,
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

/// A page of incoming rows. They arrived in the order of `arrival`, and then of their own.
pub(crate) fn stage(
    staging: &Layout,
    rows: &RecordBatch,
    time: &Time,
    arrival: ArrayRef,
    first: u64,
) -> Result<Page> {
    let sequence = Arc::new(UInt64Array::from_iter_values(first..first + rows.num_rows() as u64));
    let extra = &staging.arrow.fields()[staging.columns.len() - 2..][..2];
    let fields: Vec<_> = rows.schema_ref().fields().iter().chain(extra).cloned().collect();
    let columns = rows.columns().iter().cloned().chain([arrival, sequence as _]).collect();
    staging.page_at(
        &RecordBatch::try_new(Arc::new(arrow_schema::Schema::new(fields)), columns)?,
        time,
        1,
    )
}

/// What an upsert makes of rows whose whole key is null.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NullKey {
    /// They share a key like any other.
    Shared,
    /// Each replaces only its equal. They must be staged with zeros for their arrival, which leaves
    /// them in the shard's own order.
    #[cfg_attr(not(feature = "airbyte"), allow(dead_code))]
    WholeRow,
}

/// Reads ahead in `incoming` to find the part of the shard that it can touch: the surroundings of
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
    let leading: Vec<&dyn Array> =
        ahead.iter().map(|page| &**page.column(layout.order[0])).collect();
    let values = (rows > 0).then(|| arrow_select::concat::concat(&leading)).transpose()?;
    let range = match values.filter(|values| values.null_count() == 0) {
        Some(values) if whole => Some(KeyRange::around(&values)?),
        Some(values) => {
            let first = Bound::Included(Key(vec![values.slice(0, 1)]));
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

/// The runs that apply `incoming` to the shard as it is at the target's upper.
pub(super) fn resolve(target: &Target, rules: &Rules, incoming: &[Run]) -> Result<Append> {
    if incoming.is_empty() {
        return Ok(Append::default());
    }
    let scan = Scan { threads: 2, ..Scan::all(target.core.storage(), &target.layout) };
    let sorted = |share| scan.merged(incoming, share);
    // The workers keep the other cores busy, and fill the budget.
    let threaded = false;
    resolve_sorted(target, rules, NullKey::Shared, threaded, sorted).map(|(append, _)| append)
}

/// [`resolve`] for rows that `incoming` gives in the order of the target's layout. Also says how many
/// stored rows it had to read. If `threaded`, a large difference is encoded on a thread of its own.
pub(crate) fn resolve_sorted(
    target: &Target,
    rules: &Rules,
    null_key: NullKey,
    threaded: bool,
    incoming: impl FnOnce(Share) -> Result<Pages>,
) -> Result<(Append, u64)> {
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
        let (incoming, range) = reach(&layout, incoming(shares[0].clone())?, &shares[0])?;
        let all = Scan::all(target.core.storage(), &layout);
        let old = Scan { advance: state.upper.clone(), range, threads: 2, ..all };
        let side = |runs: &[Arc<Run>]| {
            Side::new(old.merged(runs.iter().map(|run| &**run), shares[1].clone())?)
        };
        let difference = || {
            let builder = ContentsBuilder::new(&layout, &target.parts, shares[0].sizes());
            Difference::new(&layout, WriteBehind::new(builder, threaded))
        };
        let mut merge = Merge {
            key: layout.schema.positions(layout.schema.key())?,
            whole_row: (null_key == NullKey::WholeRow).then(|| layout.schema.sort_order()),
            cursor: position(&layout.schema, rules.cursor.as_ref())?,
            deleted: position(&layout.schema, rules.deleted.as_ref())?,
            incoming: Side::new(incoming)?,
            stored: [side(&state.runs)?, side(&state.tombstones)?],
            differences: [difference(), difference()],
        };
        merge.run()?;
        let read = merge.stored.iter().map(|side| side.read).sum();
        let [runs, tombstones] =
            merge.differences.map(|difference| difference.builder.finish_run());
        let (runs, tombstones) = (
            runs?.into_iter().map(Arc::new).collect(),
            tombstones?.into_iter().map(Arc::new).collect(),
        );
        Ok((Append { runs, tombstones, ..Append::default() }, read))
    };
    merge().map_err(|error| target.core.explain(pin.as_ref(), error))
}
