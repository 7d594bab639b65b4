//! Upsert: the shard holds one row for each key, and a change is a retraction and an insertion.
//!
//! Workers write the incoming rows as any other updates, with two more columns that say in which
//! order they arrived. At the commit those sorted runs are merged against the shard's rows, key by
//! key, and only the difference is written. Neither side is held in memory.
//!
//! Of a key's rows the one with the highest cursor wins, and of those the last to arrive. A winner
//! that is marked as deleted leaves the shard, and is kept as a tombstone so that an older row that
//! comes later still loses to it.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Int64Array, RecordBatch, UInt64Array};
use arrow_schema::{DataType, Field};
use arrow_select::interleave::interleave;

use super::commit::Target;
use crate::batch::{
    ContentsBuilder, Cursor, Cursors, KeyRange, Lanes, Layout, Page, Pages, Run, Scan, Schema,
    Share, Sorted, page,
};
use crate::error::{Result, err};
use crate::shard::Append;
use crate::time::Time;

/// Up to this many incoming rows, only the surroundings of their keys are read of the shard.
const MAX_PROBES: u64 = 20_000;

/// The difference is written out when it has this many updates, or draws on this many pages.
const FLUSH_UPDATES: usize = 4096;
const FLUSH_PAGES: usize = 16;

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

/// A page that rows of are being compared.
struct Held {
    lanes: Lanes,
    cursors: OnceCell<Cursors>,
}

#[derive(Clone)]
struct Row(Rc<Held>, usize);

impl Row {
    fn cursor(&self, column: Option<usize>) -> Result<Cursor> {
        let Some(column) = column else { return Ok(Cursor::Null) };
        if let Some(cursors) = self.0.cursors.get() {
            return Ok(cursors.get(self.1));
        }
        let cursors = Cursors::new(self.0.lanes.page.column(column))?;
        Ok(self.0.cursors.get_or_init(|| cursors).get(self.1))
    }

    fn is_marked(&self, column: usize) -> Result<bool> {
        let array = self.0.lanes.page.column(column);
        Ok(match array.data_type() {
            _ if array.is_null(self.1) => false,
            DataType::Utf8 => {
                let text = array.as_string::<i32>().value(self.1).trim();
                !["", "0", "f", "false", "n", "no"]
                    .iter()
                    .any(|unmarked| text.eq_ignore_ascii_case(unmarked))
            }
            DataType::Boolean => array.as_boolean().value(self.1),
            number if number.is_integer() => {
                Cursors::new(&array.slice(self.1, 1))?.get(0) != Cursor::Number(0.into())
            }
            _ => true,
        })
    }

    fn time(&self) -> u64 {
        page::time_array(&self.0.lanes.page)
            .as_primitive::<arrow_array::types::UInt64Type>()
            .value(self.1)
    }
}

/// A sorted run, read key by key.
struct Side {
    pages: Pages,
    at: Option<Row>,
}

impl Side {
    fn new(pages: Pages) -> Result<Self> {
        let mut side = Self { pages, at: None };
        side.turn_page().map(|()| side)
    }

    fn turn_page(&mut self) -> Result<()> {
        let page = self
            .pages
            .find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0))
            .transpose()?;
        self.at = page.map(|page| {
            Row(Rc::new(Held { lanes: Lanes::new(page), cursors: OnceCell::new() }), 0)
        });
        Ok(())
    }

    /// Skips the rows before `of`'s key, and hands those with that key to `each`.
    fn take(
        &mut self,
        of: &Row,
        key: &[usize],
        mut each: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        while let Some(Row(held, row)) = &mut self.at {
            let compare = |row| held.lanes.compare(row, &of.0.lanes, of.1, key);
            match compare(*row)? {
                std::cmp::Ordering::Less => {
                    *row = held.lanes.partition_point(*row, |row| Ok(compare(row)?.is_lt()))?
                }
                std::cmp::Ordering::Equal => {
                    each(Row(Rc::clone(held), *row))?;
                    *row += 1;
                }
                std::cmp::Ordering::Greater => break,
            }
            if *row == held.lanes.page.num_rows() {
                self.turn_page()?;
            }
        }
        Ok(())
    }
}

/// The updates to one collection: the shard's rows, or its tombstones.
struct Difference {
    layout: Arc<Layout>,
    pages: Vec<Rc<Held>>,
    places: Vec<(usize, usize)>,
    times: Vec<u64>,
    diffs: Vec<i64>,
    builder: ContentsBuilder,
}

impl Difference {
    fn push(&mut self, row: &Row, time: u64, diff: i64) {
        let known = self.pages.iter().rposition(|held| Rc::ptr_eq(held, &row.0));
        self.places.push((known.unwrap_or(self.pages.len()), row.1));
        self.pages.extend(known.is_none().then(|| Rc::clone(&row.0)));
        self.times.push(time);
        self.diffs.push(diff);
    }

    /// Writes the updates out if they are many, or if `all`. Called between keys.
    fn flush(&mut self, all: bool) -> Result<()> {
        if self.places.is_empty()
            || !(all || self.places.len() >= FLUSH_UPDATES || self.pages.len() >= FLUSH_PAGES)
        {
            return Ok(());
        }
        let (pages, places) = (std::mem::take(&mut self.pages), std::mem::take(&mut self.places));
        let column = |index| {
            let arrays: Vec<&dyn Array> =
                pages.iter().map(|held| &**held.lanes.page.column(index)).collect();
            interleave(&arrays, &places)
        };
        let rows = (0..self.layout.columns.len()).map(column).collect::<Result<_, _>>()?;
        let times = Arc::new(UInt64Array::from(std::mem::take(&mut self.times)));
        let page = self.layout.page(
            rows,
            times,
            Arc::new(Int64Array::from(std::mem::take(&mut self.diffs))),
        )?;
        // Consolidation is what makes an unchanged row write nothing.
        Sorted::new(&self.layout, vec![page], 1 << 20)?
            .try_for_each(|page| self.builder.push(page?))
    }
}

/// The values of the first key column in the incoming runs, if they are few enough to look up.
fn probes(scan: &Scan, incoming: &[Run], share: &Share) -> Result<Option<Arc<KeyRange>>> {
    if incoming.iter().map(|run| run.updates).sum::<u64>() > MAX_PROBES {
        return Ok(None);
    }
    let leading = Scan { layout: scan.layout.project(vec![scan.layout.order[0]]), ..scan.clone() };
    let pages = leading.merged(incoming, share.clone())?.collect::<Result<Vec<_>>>()?;
    let values = page::concat(&pages)?
        .map(|page| Arc::clone(page.column(0)))
        .filter(|values| values.null_count() == 0);
    values.map(|values| KeyRange::around(&values).map(Arc::new)).transpose()
}

fn position(schema: &Schema, name: Option<&String>) -> Result<Option<usize>> {
    Ok(schema.positions(name)?.pop())
}

/// The runs that apply `incoming` to the shard as it is at the target's upper.
pub(super) fn resolve(target: &Target, rules: &Rules, incoming: &[Run]) -> Result<Append> {
    if incoming.is_empty() {
        return Ok(Append::default());
    }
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
        let new = Scan { threads: 2, ..Scan::all(target.core.storage(), &target.layout) };
        let range = probes(&new, incoming, &shares[0])?;
        let old = Scan {
            layout: Arc::clone(&layout),
            advance: state.upper.clone(),
            range,
            ..new.clone()
        };
        let side = |runs: &[Arc<Run>]| {
            Side::new(old.merged(runs.iter().map(|run| &**run), shares[1].clone())?)
        };
        let difference = || Difference {
            layout: Arc::clone(&layout),
            pages: Vec::new(),
            places: Vec::new(),
            times: Vec::new(),
            diffs: Vec::new(),
            builder: ContentsBuilder::new(&layout, &target.parts, shares[0].sizes()),
        };
        let mut merge = Merge {
            key: layout.schema.positions(layout.schema.key())?,
            cursor: position(&layout.schema, rules.cursor.as_ref())?,
            deleted: position(&layout.schema, rules.deleted.as_ref())?,
            incoming: Side::new(new.merged(incoming, shares[0].clone())?)?,
            stored: [side(&state.runs)?, side(&state.tombstones)?],
            differences: [difference(), difference()],
        };
        merge.run()?;
        let [runs, tombstones] =
            merge.differences.map(|difference| difference.builder.finish_run());
        let (runs, tombstones) = (
            runs?.into_iter().map(Arc::new).collect(),
            tombstones?.into_iter().map(Arc::new).collect(),
        );
        Ok(Append { runs, tombstones, ..Append::default() })
    };
    merge().map_err(|error| target.core.explain(pin.as_ref(), error))
}

const ROWS: usize = 0;
const TOMBSTONES: usize = 1;

struct Merge {
    key: Vec<usize>,
    cursor: Option<usize>,
    deleted: Option<usize>,
    incoming: Side,
    /// Indexed by [`ROWS`] and [`TOMBSTONES`].
    stored: [Side; 2],
    differences: [Difference; 2],
}

impl Merge {
    fn run(&mut self) -> Result<()> {
        let cursor = self.cursor;
        let beats = |new: &Row, old: &Row| {
            Ok::<_, crate::Error>(new.cursor(cursor)? >= old.cursor(cursor)?)
        };
        // A key's winner at each time, and what the key has now: where, which row, how often.
        let (mut winners, mut present) =
            (Vec::<(u64, Row)>::new(), Vec::<(usize, Row, i64)>::new());
        while let Some(first) = self.incoming.at.clone() {
            self.incoming.take(&first, &self.key, |row| {
                let time = row.time();
                match winners.binary_search_by_key(&time, |(time, _)| *time) {
                    Ok(index) if beats(&row, &winners[index].1)? => winners[index].1 = row,
                    Ok(_) => {}
                    Err(index) => winners.insert(index, (time, row)),
                }
                Ok(())
            })?;
            present.clear();
            for (shelf, side) in self.stored.iter_mut().enumerate() {
                side.take(&first, &self.key, |row| {
                    let count = page::diffs(&row.0.lanes.page)[row.1];
                    present.push((shelf, row, count));
                    Ok(())
                })?;
            }
            for (time, winner) in winners.drain(..) {
                if !present.iter().try_fold(true, |wins, (_, old, _)| {
                    beats(&winner, old).map(|own| wins && own)
                })? {
                    continue;
                }
                for (shelf, old, count) in present.drain(..) {
                    self.differences[shelf].push(&old, time, count.saturating_neg());
                }
                let deleted = self
                    .deleted
                    .map(|column| winner.is_marked(column))
                    .transpose()?
                    .unwrap_or(false);
                // Without a cursor the next row wins whatever came before, so no tombstone is needed.
                if !deleted || cursor.is_some() {
                    let shelf = if deleted { TOMBSTONES } else { ROWS };
                    self.differences[shelf].push(&winner, time, 1);
                    present.push((shelf, winner, 1));
                }
            }
            self.differences.iter_mut().try_for_each(|difference| difference.flush(false))?;
        }
        self.differences.iter_mut().try_for_each(|difference| difference.flush(true))
    }
}
