//! The merge of incoming rows against a shard's rows and tombstones, key by key.
//!
//! All three inputs are sorted by key, so one pass sees each key's incoming rows together with what
//! the shard has for it. A winner retracts all of that and inserts itself. If it equals the stored
//! row, the two updates cancel, and nothing is written.

use std::rc::Rc;
use std::sync::Arc;

use arrow_array::{Array, Int64Array, UInt64Array};
use arrow_cast::display::array_value_to_string;
use arrow_select::concat::concat;

use super::side::{ComparedPage, RowRef, Side};
use super::stored::StoredRows;
use crate::batch::{GatherSource, Layout, Place, Sorted, WriteBehind, overflow, page};
use crate::error::Result;

/// The difference is written out when it has this many updates, or draws on this many pages.
const FLUSH_UPDATES: usize = 4096;
const FLUSH_PAGES: usize = 16;

/// Where this many rows follow each other on average, as those of new keys do, they are copied in one piece.
const STRETCH_ROWS: usize = 64;

/// The updates to one collection: the shard's rows, or its tombstones.
pub struct Difference {
    layout: Arc<Layout>,
    pages: Vec<Rc<ComparedPage>>,
    places: Vec<Place>,
    times: Vec<u64>,
    diffs: Vec<i64>,
    /// No key has more than one of the updates, so they are sorted and consolidated as they are.
    ordered: bool,
    pub builder: WriteBehind,
}

impl Difference {
    pub fn new(layout: &Arc<Layout>, builder: WriteBehind) -> Self {
        let (pages, places, times, diffs) = Default::default();
        Self { layout: Arc::clone(layout), pages, places, times, diffs, ordered: true, builder }
    }

    fn push(&mut self, row: &RowRef, time: u64, diff: i64) {
        let known = self.pages.iter().rposition(|held| Rc::ptr_eq(held, &row.0));
        self.places
            .push(Place { page: known.unwrap_or(self.pages.len()) as u32, row: row.1 as u32 });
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
        let width = self.layout.columns.len();
        let column = |index| pages.iter().map(move |held| held.sortable.page.column(index));
        let stretches: Vec<_> =
            places.chunk_by(|a, b| (a.page, a.row + 1) == (b.page, b.row)).collect();
        let copy = |index| {
            if stretches.len() > places.len() / STRETCH_ROWS {
                return GatherSource::new(column(index)).gather(&places);
            }
            let arrays: Vec<_> = column(index).collect();
            let slice =
                |own: &&[Place]| arrays[own[0].page as usize].slice(own[0].row as usize, own.len());
            let slices: Vec<_> = stretches.iter().map(slice).collect();
            Ok(concat(&Vec::from_iter(slices.iter().map(|own| &**own)))?)
        };
        let rows = (0..width).map(copy).collect::<Result<_>>()?;
        let times = Arc::new(UInt64Array::from(std::mem::take(&mut self.times)));
        let page = self.layout.page(
            rows,
            times,
            Arc::new(Int64Array::from(std::mem::take(&mut self.diffs))),
        )?;
        if std::mem::replace(&mut self.ordered, true) {
            return page::slices(page, 1 << 20).try_for_each(|page| self.builder.push(page));
        }
        // Consolidation is what makes an unchanged row write nothing.
        Sorted::new(&self.layout, vec![page], 1 << 20)?
            .try_for_each(|page| self.builder.push(page?))
    }
}

const ROWS: usize = 0;
const TOMBSTONES: usize = 1;

/// The keys that still have a row, though a delete came after it: that had a lower cursor, or none.
#[derive(Default)]
pub struct LostDeletes {
    keys: u64,
    first_key: String,
}

impl LostDeletes {
    fn add(&mut self, row: &RowRef, key: &[usize]) {
        if self.keys == 0 {
            let page = &row.0.sortable.page;
            let value = |column: &usize| array_value_to_string(page.column(*column), row.1).ok();
            self.first_key = Vec::from_iter(key.iter().filter_map(value)).join(", ");
        }
        self.keys += 1;
    }

    /// Adds those of later keys.
    pub fn absorb(&mut self, later: Self) {
        if self.keys == 0 {
            self.first_key = later.first_key;
        }
        self.keys += later.keys;
    }

    /// Tells the user of them, if there are any.
    pub fn warn(&self) {
        let others = match self.keys {
            0 => return,
            1 => String::new(),
            keys => format!(" and {} more", keys - 1),
        };
        tracing::warn!(
            "the delete of key ({}){others} was not applied, since its cursor is null or lower than \
             the row's; to apply it, send it again with a cursor at least as high",
            self.first_key
        );
    }
}

/// One upsert: its three sorted inputs, and the two differences that it writes.
pub struct KeyMerge<'a> {
    pub key: Vec<usize>,
    /// All columns in stored order, if they stand in for a key that is null.
    pub whole_row: Option<Vec<usize>>,
    pub cursor: Option<usize>,
    pub deleted: Option<usize>,
    pub incoming: Side,
    pub stored: StoredRows<'a>,
    /// Indexed by [`ROWS`] and [`TOMBSTONES`], as the stored sides are.
    pub differences: [Difference; 2],
}

impl KeyMerge<'_> {
    pub fn run(&mut self) -> Result<LostDeletes> {
        let (cursor, deleted, mut lost) = (self.cursor, self.deleted, LostDeletes::default());
        let is_delete = |row: &RowRef| deleted.map_or(Ok(false), |column| row.is_marked(column));
        let beats = |new: &RowRef, old: &RowRef| {
            Ok::<_, crate::Error>(new.cursor(cursor)? >= old.cursor(cursor)?)
        };
        // A key's winner at each time, and what the key has now: where, which row, how often.
        let (mut winners, mut present) =
            (Vec::<(u64, RowRef)>::new(), Vec::<(usize, RowRef, i64)>::new());
        let columns = Vec::from_iter(0..self.differences[ROWS].layout.columns.len());
        while let Some(first) = self.incoming.at.clone() {
            let is_null = |column: &usize| first.0.sortable.page.column(*column).is_null(first.1);
            let whole_row = self.whole_row.as_ref().filter(|_| self.key.iter().all(is_null));
            let key = whole_row.unwrap_or(&self.key);
            self.stored.prepare(&first, &self.key, &mut self.incoming)?;
            let mut has_lost_delete = false;
            self.incoming.take(&first, key, |row| {
                let time = row.time();
                match winners.binary_search_by_key(&time, |(time, _)| *time) {
                    Ok(index) if beats(&row, &winners[index].1)? => winners[index].1 = row,
                    Ok(_) => has_lost_delete |= is_delete(&row)?,
                    Err(index) => winners.insert(index, (time, row)),
                }
                Ok(())
            })?;
            present.clear();
            for (collection, side) in self.stored.sides.iter_mut().enumerate() {
                side.take(&first, key, |row| {
                    let count = page::diffs(&row.0.sortable.page)[row.1];
                    present.push((collection, row, count));
                    Ok(())
                })?;
            }
            // Most rows of a file that is read again are as they were.
            if let ([(_, winner)], [(ROWS, old, 1)]) = (&winners[..], &present[..])
                && !has_lost_delete
                && winner.0.sortable.compare(winner.1, &old.0.sortable, old.1, &columns)?.is_eq()
                && !is_delete(winner)?
            {
                winners.clear();
                continue;
            }
            if winners.len() > 1 || !present.is_empty() {
                self.differences.iter_mut().for_each(|difference| difference.ordered = false);
            }
            for (time, winner) in winners.drain(..) {
                if !present.iter().try_fold(true, |wins, (_, old, _)| {
                    beats(&winner, old).map(|own| wins && own)
                })? {
                    has_lost_delete |= is_delete(&winner)?;
                    continue;
                }
                for (collection, old, count) in present.drain(..) {
                    for diff in overflow::pieces(-i128::from(count)) {
                        self.differences[collection].push(&old, time, diff);
                    }
                }
                let deleted = is_delete(&winner)?;
                // Without a cursor the next row wins whatever came before, so no tombstone is needed.
                if !deleted || cursor.is_some() {
                    let collection = if deleted { TOMBSTONES } else { ROWS };
                    self.differences[collection].push(&winner, time, 1);
                    present.push((collection, winner, 1));
                }
            }
            if has_lost_delete && present.iter().any(|(collection, ..)| *collection == ROWS) {
                lost.add(&first, &self.key);
            }
            self.differences.iter_mut().try_for_each(|difference| difference.flush(false))?;
        }
        self.differences.iter_mut().try_for_each(|difference| difference.flush(true))?;
        Ok(lost)
    }
}
