//! The Vec record buffer: a list of rows for each time.
//!
//! Each row is converted to `arrow-row`'s form, whose bytes sort in the same order as its values,
//! so the standard sort does the rest. The lists are kept by time, so taking the complete times out
//! does not touch the rows of later ones. Equal rows are added up by a [`Merge`] of the one sorted
//! list.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use arrow_array::Int64Array;
use arrow_row::{RowConverter, SortField};
use differential_dataflow::lattice::Lattice;

use super::RecordBuffer;
use crate::batch::budget::Sizes;
use crate::batch::merge::Merge;
use crate::batch::{Layout, Page, RunReader, page};
use crate::error::Result;
use crate::time::{Frontier, Span, Time};

/// What a row takes besides its bytes: its place in a growing list, and the allocator's share.
const ROW_OVERHEAD: usize = 2 * size_of::<Update>() + 16;

/// What a time takes besides its rows.
const TIME_OVERHEAD: usize = 256;

/// A row and its time in `arrow-row`'s form, and a diff.
type Update = (Box<[u8]>, i64);

pub(in crate::batch) struct VecBuffer {
    layout: Arc<Layout>,
    converter: Arc<RowConverter>,
    times: BTreeMap<Time, Vec<Update>>,
    rows: usize,
    row_bytes: usize,
}

impl VecBuffer {
    pub fn new(layout: &Arc<Layout>) -> Result<Self> {
        let field =
            |&column: &usize| SortField::new(layout.arrow.field(column).data_type().clone());
        let converter = Arc::new(RowConverter::new(layout.order.iter().map(field).collect())?);
        let layout = Arc::clone(layout);
        Ok(Self { layout, converter, times: BTreeMap::new(), rows: 0, row_bytes: 0 })
    }
}

/// Converts rows back to columns, and those from the order of sorting to that of the layout.
fn to_page(layout: &Layout, converter: &RowConverter, updates: &[Update]) -> Result<Page> {
    let parser = converter.parser();
    let sorted = converter.convert_rows(updates.iter().map(|(row, _)| parser.parse(row)))?;
    let mut columns: Vec<_> = layout.order.iter().zip(sorted).collect();
    columns.sort_by_key(|(position, _)| **position);
    let diffs = Arc::new(Int64Array::from_iter_values(updates.iter().map(|(_, diff)| *diff)));
    let columns = columns.into_iter().map(|(_, array)| array).chain([diffs as _]).collect();
    Ok(Page::try_new(Arc::clone(&layout.arrow), columns)?)
}

impl RecordBuffer for VecBuffer {
    fn push(&mut self, page: Page, _: &Sizes) -> Result<()> {
        let columns: Vec<_> =
            self.layout.order.iter().map(|&index| Arc::clone(page.column(index))).collect();
        let rows = self.converter.convert_columns(&columns)?;
        let times = page::times(&page);
        for (index, (row, diff)) in rows.iter().zip(page::diffs(&page)).enumerate() {
            self.row_bytes += row.data().len();
            self.times.entry(times.get(index)).or_default().push((row.data().into(), *diff));
        }
        self.rows += page.num_rows();
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.row_bytes + self.rows * ROW_OVERHEAD + self.times.len() * TIME_OVERHEAD
    }

    fn is_full(&self, sizes: &Sizes) -> bool {
        let fitting = || sizes.batch / self.bytes().div_ceil(self.rows.max(1)).max(1);
        self.rows >= sizes.rows.unwrap_or_else(fitting)
    }

    fn span(&self) -> Option<Span> {
        let (first, last) = (self.times.keys().next()?, self.times.keys().next_back()?);
        let (mut least, mut greatest) = (first.clone(), last.clone());
        if !self.layout.time.is_total() {
            for time in self.times.keys() {
                least.meet_assign(time);
                greatest.join_assign(time);
            }
        }
        Some(Span { least, greatest })
    }

    fn take(&mut self, upper: &Frontier, sizes: &Sizes) -> Result<Option<RunReader>> {
        let before = self.bytes();
        let end = match upper.first() {
            Some(upper) if self.layout.time.is_total() => Bound::Excluded(upper.clone()),
            _ => Bound::Unbounded,
        };
        let complete =
            self.times.extract_if((Bound::Unbounded, end), |time, _| !upper.less_equal(time));
        let lists = complete.map(|(_, updates)| updates);
        let Some(mut updates) = lists.reduce(|mut all, more| {
            all.extend(more);
            all
        }) else {
            return Ok(None);
        };
        self.rows -= updates.len();
        self.row_bytes -= updates.iter().map(|(row, _)| row.len()).sum::<usize>();
        updates.sort_unstable();

        let (layout, converter, page_bytes) =
            (Arc::clone(&self.layout), Arc::clone(&self.converter), sizes.page);
        let mut updates = updates.into_iter();
        let pages = std::iter::from_fn(move || {
            let (mut page, mut bytes) = (Vec::new(), 0);
            while bytes < page_bytes
                && let Some(update) = updates.next()
            {
                bytes += update.0.len();
                page.push(update);
            }
            (!page.is_empty()).then(|| to_page(&layout, &converter, &page))
        });
        let memory = before - self.bytes();
        let repeating = RunReader { pages: Box::new(pages), memory, consolidated: false };
        let pages = Merge::pages(&self.layout, vec![repeating], sizes.page);
        Ok(Some(RunReader { pages, memory, consolidated: true }))
    }
}
