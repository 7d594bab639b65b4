//! A part's *marks*: the start of the key of every 128th row, by which a read finds the rows of a key.
//!
//! A mark is the first few [digits](super::sort_column) of a row, taken column after column in the stored
//! order. At a null they end, and zeros follow. So a later row never has a smaller mark, and a key can only be
//! between two marks that are not both above it or both below it. Ties keep rows in, and so cost only time.
//!
//! Marks are stored, so neither their spacing nor their digits may change.

use std::cmp::Ordering;
use std::ops::Range;

use arrow_array::UInt32Array;
use smallvec::SmallVec;

use super::probes::{Probes, count_below, gallop};
use super::sort_column::SortColumn;
use super::{Layout, Page};
use crate::error::Result;

/// How many rows lie between two marks: a *block*.
const BLOCK_ROWS: usize = 128;

/// The most digits that a mark has.
const MAX_DIGITS: usize = 8;

type Digits = SmallVec<[u64; MAX_DIGITS]>;

/// The first digits of a row, `most` at most.
fn digits(columns: &[SortColumn], row: usize, most: usize) -> Digits {
    let mut digits = Digits::new();
    for column in columns {
        if !column.is_valid(row) {
            digits.resize(most, 0);
        }
        for depth in 0..most - digits.len() {
            let digit = column.digit(row, depth);
            digits.push(digit);
            if !column.continues(digit, depth) {
                break;
            }
        }
    }
    digits
}

/// The marks of each block's first row, and then that of the part's last row.
pub(super) struct Marks {
    /// How many digits each has.
    pub width: usize,
    pub digits: Vec<u64>,
    pub rows: usize,
}

impl Marks {
    /// How many marks a part of so many rows has.
    pub fn count(rows: usize) -> usize {
        rows.div_ceil(BLOCK_ROWS) + 1
    }

    fn blocks(&self) -> usize {
        Self::count(self.rows) - 1
    }

    /// Compares a key with a mark. It is equal if either is the start of the other.
    fn compare(&self, key: &[u64], mark: usize) -> Ordering {
        key.cmp(&self.digits[mark * self.width..][..key.len()])
    }

    fn rows_of(&self, blocks: Range<usize>) -> Range<usize> {
        let row = |block: usize| self.rows.min(block * BLOCK_ROWS);
        row(blocks.start)..row(blocks.end.max(blocks.start))
    }

    /// The rows that may lie from `lower` to `upper`, which are one row each, or no columns for no limit.
    pub fn between(&self, lower: &[SortColumn], upper: &[SortColumn]) -> Range<usize> {
        let [lower, upper] = [lower, upper].map(|end| digits(end, 0, self.width));
        let first = count_below(self.blocks(), |block| self.compare(&lower, block + 1).is_gt());
        self.rows_of(first..count_below(self.blocks(), |block| self.compare(&upper, block).is_ge()))
    }

    /// The rows that may have one of `probes`, in order.
    pub fn around(&self, probes: &Probes) -> Vec<Range<usize>> {
        let key = |probe| digits(&probes.columns, probe, self.width);
        let (mut probe, mut block, mut ranges) = (0, 0, Vec::new());
        while block < self.blocks() {
            probe = gallop(probe..probes.len, |at| self.compare(&key(at), block).is_lt());
            if probe == probes.len {
                break;
            }
            let key = key(probe);
            block = gallop(block..self.blocks(), |at| self.compare(&key, at + 1).is_gt());
            add_range(&mut ranges, self.rows_of(block..block + 1));
            block += 1;
        }
        ranges
    }
}

/// Adds rows that come after all of `ranges`.
pub(super) fn add_range(ranges: &mut Vec<Range<usize>>, rows: Range<usize>) {
    match ranges.last_mut() {
        _ if rows.is_empty() => {}
        Some(last) if last.end == rows.start => last.end = rows.end,
        _ => ranges.push(rows),
    }
}

/// Takes the marks of a part's pages as they are written.
#[derive(Default)]
pub(super) struct MarksBuilder {
    /// Ends with the mark of the latest row.
    marks: Vec<[u64; MAX_DIGITS]>,
    rows: usize,
}

impl MarksBuilder {
    /// Adds a page that is not empty.
    pub fn push(&mut self, layout: &Layout, page: &Page) -> Result<()> {
        let (first, len) = (self.rows.next_multiple_of(BLOCK_ROWS) - self.rows, page.num_rows());
        let rows = (first..len).step_by(BLOCK_ROWS).chain([len - 1]);
        let rows = UInt32Array::from_iter_values(rows.map(|row| row as u32));
        let column = |index: &usize| {
            SortColumn::new(&arrow_select::take::take(page.column(*index), &rows, None)?)
        };
        let order = &layout.order[..layout.columns.len().min(MAX_DIGITS)];
        let columns = order.iter().map(column).collect::<Result<Vec<_>>>()?;
        self.marks.pop();
        for row in 0..rows.len() {
            let digits = digits(&columns, row, MAX_DIGITS);
            self.marks.push(std::array::from_fn(|at| digits.get(at).copied().unwrap_or(0)));
        }
        self.rows += len;
        Ok(())
    }

    /// The marks, with as few digits as tell nearly all neighbours apart.
    pub fn finish(self) -> Marks {
        let first_difference =
            |pair: &[[u64; MAX_DIGITS]]| (0..MAX_DIGITS).find(|at| pair[0][*at] != pair[1][*at]);
        let mut needed: Vec<_> = self.marks.windows(2).filter_map(first_difference).collect();
        needed.sort_unstable();
        let width = 1 + needed.get(needed.len() * 15 / 16).copied().unwrap_or(0);
        let digits = self.marks.iter().flat_map(|mark| &mark[..width]).copied().collect();
        Marks { width, digits, rows: self.rows }
    }
}
