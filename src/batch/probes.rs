//! The keys that a lookup asks for, and how sorted rows are matched against them.
//!
//! Rows and probes are both in the stored order. So each side gallops to the other's next value in turn,
//! which costs little whether the probes are far fewer than the rows or far more.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::{ArrayRef, UInt32Array};

use super::sort_column::{SortColumn, SortValues};
use crate::error::Result;

/// How many of `len` sorted things are below some bound, by binary search.
pub(crate) fn count_below(len: usize, is_below: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, len);
    while low < high {
        let middle = low.midpoint(high);
        if is_below(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

/// The first place in `places` that is not below some bound, or their end. A near answer is cheap.
#[inline]
pub(crate) fn gallop(places: Range<usize>, is_below: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut step) = (places.start, 1);
    while low + step <= places.end && is_below(low + step - 1) {
        (low, step) = (low + step, step * 2);
    }
    low + count_below(places.end.min(low + step - 1) - low, |at| is_below(low + at))
}

/// Compares two rows by as many columns as both have.
#[inline]
pub(crate) fn compare_rows(
    (ours, row): (&[SortColumn], usize),
    (theirs, other_row): (&[SortColumn], usize),
) -> Ordering {
    let orders = ours.iter().zip(theirs).map(|(own, other)| own.compare(row, other, other_row));
    orders.into_iter().find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// Sorted values for the first columns of a shard's order.
pub(super) struct Probes {
    pub arrays: Vec<ArrayRef>,
    pub columns: Vec<SortColumn>,
    pub len: usize,
    /// How many rows [`find`](Self::find) has been given.
    pub compared: AtomicU64,
}

impl Probes {
    /// Keys that are sorted already, as one array for each column.
    pub fn new(arrays: Vec<ArrayRef>) -> Result<Self> {
        let columns = arrays.iter().map(SortColumn::new).collect::<Result<_>>()?;
        let len = arrays.first().map_or(0, |array| array.len());
        Ok(Self { len, arrays, columns, compared: 0.into() })
    }

    /// The same keys, sorted and each once.
    pub fn sorted(self) -> Result<Self> {
        let compare =
            |a: u32, b: u32| compare_rows((&self.columns, a as usize), (&self.columns, b as usize));
        if (1..self.len as u32).all(|at| compare(at - 1, at).is_lt()) {
            return Ok(self);
        }
        let mut order: Vec<u32> = (0..self.len as u32).collect();
        order.sort_unstable_by(|a, b| compare(*a, *b));
        order.dedup_by(|a, b| compare(*a, *b).is_eq());
        Self::new(self.take(&order.into())?)
    }

    /// The keys with these numbers.
    pub fn take(&self, numbers: &UInt32Array) -> Result<Vec<ArrayRef>> {
        Ok(arrow_select::take::take_arrays(&self.arrays, numbers, None)?)
    }

    /// Whether any key equals this row of `keys`.
    pub fn contains(&self, keys: &[SortColumn], row: usize) -> bool {
        let order = |probe| compare_rows((&self.columns, probe), (keys, row));
        let first = count_below(self.len, |probe| order(probe).is_lt());
        first < self.len && order(first).is_eq()
    }

    /// Calls `found` with the number of each probe that some of the `rows` sorted `keys` equal, and those rows.
    pub fn find(&self, keys: &[SortColumn], rows: usize, found: impl FnMut(usize, Range<usize>)) {
        self.compared.fetch_add(rows as u64, Relaxed);
        let sizes = (self.len, rows);
        // A job's keys are one narrow number, and are matched by the million.
        if let ([ours], [theirs]) = (&self.columns[..], keys)
            && !ours.has_nulls()
            && !theirs.has_nulls()
            && let (SortValues::Narrow(ours, flip), SortValues::Narrow(theirs, _)) =
                (&ours.values, &theirs.values)
        {
            let (ours, theirs) = (&ours[..], &theirs[..]);
            return intersect(
                sizes,
                |probe, row| (ours[probe] ^ flip).cmp(&(theirs[row] ^ flip)),
                found,
            );
        }
        intersect(sizes, |probe, row| compare_rows((&self.columns, probe), (keys, row)), found);
    }
}

fn intersect(
    (probes, rows): (usize, usize),
    order: impl Fn(usize, usize) -> Ordering,
    mut found: impl FnMut(usize, Range<usize>),
) {
    let (mut probe, mut row) = (0, 0);
    while probe < probes && row < rows {
        match order(probe, row) {
            Ordering::Less => probe = gallop(probe + 1..probes, |at| order(at, row).is_lt()),
            Ordering::Greater => row = gallop(row + 1..rows, |at| order(probe, at).is_gt()),
            Ordering::Equal => {
                let end = gallop(row + 1..rows, |at| order(probe, at).is_eq());
                found(probe, row..end);
                (probe, row) = (probe + 1, end);
            }
        }
    }
}
