//! Sorts and consolidates pages through an index, leaving their columns where they are.
//!
//! A row is compared as a sequence of 64-bit *digits*, which its [`SortColumn`]s supply. The index
//! has a 16-byte entry for each update: one digit, and where the update is. Entries are sorted by
//! the first digit; each stretch of ties then gets its next digit and is sorted in turn. So the
//! sort compares plain integers, and a column is read only where all before it tie.
//!
//! Entries that still tie after the last digit have the same row and time, so their diffs are added
//! up. Only then are values copied, once, into new pages.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, Int64Array};

use super::gather::{GatherSource, Place};
use super::sort_column::{SortColumn, SortValues};
use super::{Layout, Page, Pages, SortablePage, overflow, page};
use crate::error::Result;
use crate::time::{Span, Time};

/// What the index vector takes for each update.
pub(super) const ENTRY_BYTES: usize = size_of::<IndexEntry>();

/// The most rows that a page is given, however small they are.
const MAX_PAGE_ROWS: usize = 16_384;

/// One update in the index: row `row` of page `page`.
#[derive(Clone, Copy)]
struct IndexEntry {
    /// A digit while sorting, and the update's diff afterwards.
    key: u64,
    page: u32,
    row: u32,
}

/// Which digit entries are being told apart by.
#[derive(Clone, Copy)]
struct DigitIndex {
    /// An index into the layout's order.
    column: usize,
    /// `None` stands for the digit before all others: whether there is a value at all.
    depth: Option<usize>,
}

/// A range of entries that are sorted by one digit, and whose ties are still to be settled. Frames
/// are kept on a stack of their own, because long equal values would make recursion too deep.
struct Frame(Range<usize>, DigitIndex);

/// Supplies the digits that tell tied entries apart.
struct Refiner<'a> {
    pages: &'a [&'a SortablePage],
    order: &'a [usize],
    /// For each column that has been reached: its values in each page, and whether any is null.
    columns: Vec<(Vec<&'a SortColumn>, bool)>,
}

impl Refiner<'_> {
    /// The first digit of a column, or `None` after the last column.
    fn start_of(&mut self, column: usize) -> Result<Option<DigitIndex>> {
        let Some(&index) = self.order.get(column) else { return Ok(None) };
        if column == self.columns.len() {
            let values = self.pages.iter().map(|page| page.column(index)).collect::<Result<_>>()?;
            let nulls = self.pages.iter().any(|each| each.page.column(index).null_count() > 0);
            self.columns.push((values, nulls));
        }
        Ok(Some(DigitIndex { column, depth: (!self.columns[column].1).then_some(0) }))
    }

    /// The next digit of `ties`, which all have the value `digit` at `at`, or `None` if they are equal.
    fn after(
        &mut self,
        at: DigitIndex,
        digit: u64,
        ties: &[IndexEntry],
    ) -> Result<Option<DigitIndex>> {
        match at.depth {
            None if digit == 1 => return Ok(Some(DigitIndex { depth: Some(0), ..at })),
            Some(depth) if self.columns[at.column].0[0].continues(digit, depth) => {
                return Ok(Some(DigitIndex { depth: Some(depth + 1), ..at }));
            }
            _ => {}
        }
        // Text that follows from the columns before it, as a key does from its hash, ties in every digit.
        let mut next = self.start_of(at.column + 1)?;
        while let Some(own) = next.filter(|own| self.is_same_text(own.column, ties)) {
            next = self.start_of(own.column + 1)?;
        }
        Ok(next)
    }

    /// Whether a column is of text or bytes without nulls, and has the same value for all `entries`.
    #[inline]
    fn is_same_text(&self, column: usize, entries: &[IndexEntry]) -> bool {
        let (pages, has_nulls) = &self.columns[column];
        let text = |entry: &IndexEntry| match &pages[entry.page as usize].values {
            SortValues::Bytes(array) if !has_nulls => Some(array.value(entry.row as usize)),
            _ => None,
        };
        text(&entries[0])
            .is_some_and(|first| entries[1..].iter().all(|entry| text(entry) == Some(first)))
    }

    /// Sets each entry's key to its digit at `at`.
    fn load(&self, entries: &mut [IndexEntry], at: DigitIndex) {
        let columns = &self.columns[at.column].0;
        for entry in entries {
            let (column, row) = (columns[entry.page as usize], entry.row as usize);
            entry.key = at
                .depth
                .map_or_else(|| column.is_valid(row).into(), |depth| column.digit(row, depth));
        }
    }
}

/// Sorts `entries`, and replaces them by one for each distinct update that does not cancel out.
/// A count that does not fit keeps an entry for each of its [`overflow::pieces`].
fn consolidate(
    entries: &mut Vec<IndexEntry>,
    pages: &[&SortablePage],
    order: &[usize],
    merging: bool,
) -> Result<()> {
    let mut refiner = Refiner { pages, order, columns: Vec::new() };
    let Some(first) = refiner.start_of(0)? else { return Ok(()) };
    refiner.load(entries, first);
    match merging {
        // The stable sort finds sorted stretches and merges them.
        true => entries.sort_by_key(|entry| entry.key),
        false => entries.sort_unstable_by_key(|entry| entry.key),
    }

    let own_diffs: Vec<&[i64]> = pages.iter().map(|sortable| page::diffs(&sortable.page)).collect();
    let all_ones = pages.iter().all(|sortable| sortable.facts().all_ones);
    let diff = |entry: &IndexEntry| {
        if all_ones { 1 } else { own_diffs[entry.page as usize][entry.row as usize] }
    };
    let mut frames = vec![Frame(0..entries.len(), first)];
    // Results are written over entries that have been settled already.
    let mut settled = 0;
    while let Some(Frame(Range { mut start, end }, at)) = frames.pop() {
        while start < end {
            let head = entries[start];
            let ties =
                start..start + entries[start..end].iter().take_while(|e| e.key == head.key).count();
            start = ties.end;
            if let Some(next) = if ties.len() > 1 {
                refiner.after(at, head.key, &entries[ties.clone()])?
            } else {
                None
            } {
                refiner.load(&mut entries[ties.clone()], next);
                entries[ties.clone()].sort_unstable_by_key(|entry| entry.key);
                frames.extend((start < end).then_some(Frame(start..end, at)));
                frames.push(Frame(ties, next));
                break;
            }
            let sum: i128 = entries[ties].iter().map(|entry| i128::from(diff(entry))).sum();
            if let Ok(sum) = i64::try_from(sum) {
                entries[settled] = IndexEntry { key: sum as u64, ..head };
                settled += usize::from(sum != 0);
                continue;
            }
            // There are no more pieces than there were ties.
            for piece in overflow::pieces(sum) {
                entries[settled] = IndexEntry { key: piece as u64, ..head };
                settled += 1;
            }
        }
    }
    entries.truncate(settled);
    Ok(())
}

/// Sorted, consolidated updates, copied out of their pages one new page at a time.
pub(crate) struct Sorted {
    layout: Arc<Layout>,
    pages: Vec<Page>,
    /// The rows of each page that were sorted.
    rows: Vec<Range<usize>>,
    entries: Vec<IndexEntry>,
    /// The first entry that has not been copied out.
    next: usize,
    page_bytes: usize,
    page_rows: usize,
    /// Whether some rows are so wide that a page must be measured, not just counted out.
    uneven: bool,
    /// The time of all updates, if they have the same one.
    time: Option<Time>,
}

impl Sorted {
    /// Sorts whole pages in any order.
    pub fn new(layout: &Arc<Layout>, pages: Vec<Page>, page_bytes: usize) -> Result<Self> {
        let pages: Vec<SortablePage> = pages.into_iter().map(SortablePage::new).collect();
        let whole: Vec<_> = pages.iter().map(|each| (each, 0..each.page.num_rows())).collect();
        Self::of_slices(layout, &whole, page_bytes, false)
    }

    /// Sorts ranges of pages. If `merging`, each range is in order already.
    pub(super) fn of_slices(
        layout: &Arc<Layout>,
        slices: &[(&SortablePage, Range<usize>)],
        page_bytes: usize,
        merging: bool,
    ) -> Result<Self> {
        let mut entries = Vec::with_capacity(slices.iter().map(|(_, rows)| rows.len()).sum());
        let (mut bytes, mut widest, mut span) = (0, 0, None);
        for (page, (sortable, rows)) in
            slices.iter().enumerate().filter(|(_, (_, rows))| !rows.is_empty())
        {
            let entry = |row| IndexEntry { key: 0, page: page as u32, row: row as u32 };
            entries.extend(rows.clone().map(entry));
            let facts = sortable.facts();
            bytes += facts.bytes * rows.len() / sortable.page.num_rows();
            widest = widest.max(facts.widest);
            facts.span.iter().for_each(|own| Span::include(&mut span, own));
        }
        let page_rows = (page_bytes * entries.len() / bytes.max(1)).clamp(1, MAX_PAGE_ROWS);
        if !entries.is_empty() {
            let pages: Vec<&SortablePage> = slices.iter().map(|(sortable, _)| *sortable).collect();
            consolidate(&mut entries, &pages, &layout.order, merging)?;
        }
        Ok(Self {
            layout: Arc::clone(layout),
            pages: slices.iter().map(|(sortable, _)| sortable.page.clone()).collect(),
            rows: slices.iter().map(|(_, rows)| rows.clone()).collect(),
            entries,
            next: 0,
            page_bytes,
            page_rows,
            uneven: widest * page_rows > 8 * page_bytes,
            time: span.filter(|span| span.least == span.greatest).map(|span| span.least),
        })
    }

    /// Takes the greatest update out, with all pieces of its count, as a page of its own.
    pub(super) fn pop_last(&mut self) -> Result<Option<Page>> {
        let Some(&last) = self.entries.last() else { return Ok(None) };
        let same = |entry: &&IndexEntry| (entry.page, entry.row) == (last.page, last.row);
        let start = self.entries.len() - self.entries.iter().rev().take_while(same).count();
        let page = self.copy_out(&self.entries[start..]);
        self.entries.truncate(start);
        page.map(Some)
    }

    /// The pages, all made now and a column at a time if no column is larger than `room`.
    ///
    /// One column fits in the processor's cache where the whole buffer does not, which makes its
    /// random reads several times cheaper. Each column is freed as soon as it has been copied.
    pub(super) fn by_column(mut self, room: usize) -> Result<Pages> {
        let (width, rows) = (self.layout.columns.len(), self.entries.len());
        let column_bytes = |index: usize| {
            self.pages.iter().map(|page| page::array_bytes(page.column(index))).sum::<usize>()
        };
        if self.uneven
            || rows < 4 * self.page_rows
            || (0..=width).any(|index| column_bytes(index) > room)
        {
            return Ok(Box::new(self));
        }
        let mut columns = vec![Vec::new(); width + usize::from(self.time.is_none())];
        for page in std::mem::take(&mut self.pages) {
            let pairs = columns.iter_mut().zip(page.columns());
            pairs.for_each(|(column, array)| column.push(Arc::clone(array)));
        }
        let page_rows = rows.div_ceil(rows / self.page_rows);
        let mut gathered = vec![Vec::new(); rows.div_ceil(page_rows)];
        let places = places(&self.entries);
        for column in columns {
            let source = GatherSource::new(&column);
            source.warm(&self.rows);
            for (page, places) in gathered.iter_mut().zip(places.chunks(page_rows)) {
                page.push(source.gather(places)?);
            }
        }
        let assemble = move |(index, columns)| {
            let start = index * page_rows;
            self.assemble(columns, &self.entries[start..rows.min(start + page_rows)])
        };
        Ok(Box::new(gathered.into_iter().enumerate().map(assemble)))
    }

    /// The updates of `entries`, of which there is at least one, as a page.
    fn copy_out(&self, entries: &[IndexEntry]) -> Result<Page> {
        let (first, len) = (entries[0], entries.len());
        let adjacent = |(i, entry): (usize, &IndexEntry)| {
            (entry.page, entry.row) == (first.page, first.row + i as u32)
        };
        let source = &self.pages[first.page as usize];
        // A slice keeps its whole page alive, so a small one is copied like any other.
        if len * 2 >= source.num_rows() && entries.iter().enumerate().all(adjacent) {
            return page::with_diffs(&source.slice(first.row as usize, len), diffs(entries));
        }
        let places = places(entries);
        let column = |index: usize| {
            GatherSource::new(self.pages.iter().map(|page| page.column(index))).gather(&places)
        };
        let width = self.layout.columns.len() + usize::from(self.time.is_none());
        self.assemble((0..width).map(column).collect::<Result<_>>()?, entries)
    }

    /// A page of gathered columns, which end with the times unless those are all the same.
    fn assemble(&self, mut columns: Vec<ArrayRef>, entries: &[IndexEntry]) -> Result<Page> {
        columns
            .extend(self.time.as_ref().map(|time| self.layout.time.constant(time, entries.len())));
        columns.push(Arc::new(Int64Array::from(diffs(entries))));
        Ok(Page::try_new(Arc::clone(&self.layout.arrow), columns)?)
    }
}

fn places(entries: &[IndexEntry]) -> Vec<Place> {
    entries.iter().map(|&IndexEntry { page, row, .. }| Place { page, row }).collect()
}

fn diffs(entries: &[IndexEntry]) -> Vec<i64> {
    entries.iter().map(|entry| entry.key as i64).collect()
}

impl Iterator for Sorted {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        let left = &self.entries[self.next..];
        // Pages of equal size, rather than full ones and a sliver.
        let mut len =
            left.len().checked_div((left.len() / self.page_rows).max(1)).filter(|len| *len > 0)?;
        if self.uneven {
            let mut bytes = 0;
            let fits = |entry: &&IndexEntry| {
                let before = bytes;
                bytes += page::row_bytes(&self.pages[entry.page as usize], entry.row as usize);
                before < self.page_bytes
            };
            len = left[..len].iter().take_while(fits).count().max(1);
        }
        let page = self.copy_out(&left[..len]);
        self.next += len;
        Some(page)
    }
}
