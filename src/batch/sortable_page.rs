//! A page whose rows can be compared with those of other pages of the same layout.
//!
//! Preparing a [`SortColumn`] may copy the column, and most comparisons are settled by the first
//! one or two. So each column is prepared when a comparison first reaches it, and then kept. That
//! is also why a comparison returns a `Result`.

use std::cell::OnceCell;
use std::cmp::Ordering;

use super::sort_column::SortColumn;
use super::{Layout, Page, overflow, page};
use crate::error::Result;
use crate::time::Span;

/// What sorting needs to know of a page, besides its values.
pub(super) struct PageFacts {
    pub bytes: usize,
    /// An upper bound on the bytes of any one row.
    pub widest: usize,
    pub span: Option<Span>,
    /// Whether every diff is 1.
    pub all_ones: bool,
}

/// A page, with a [`SortColumn`] for each column that comparisons have reached so far.
pub(crate) struct SortablePage {
    pub page: Page,
    columns: Vec<OnceCell<SortColumn>>,
    facts: OnceCell<PageFacts>,
}

impl SortablePage {
    pub fn new(page: Page) -> Self {
        let columns = page.columns().iter().map(|_| OnceCell::new()).collect();
        Self { page, columns, facts: OnceCell::new() }
    }

    pub(super) fn facts(&self) -> &PageFacts {
        self.facts.get_or_init(|| PageFacts {
            bytes: page::bytes(&self.page),
            widest: page::widest_row(&self.page),
            span: page::span(&self.page),
            all_ones: page::diffs(&self.page).iter().fold(true, |ones, diff| ones & (*diff == 1)),
        })
    }

    #[inline]
    pub fn column(&self, column: usize) -> Result<&SortColumn> {
        if let Some(sortable) = self.columns[column].get() {
            return Ok(sortable);
        }
        let sortable = SortColumn::new(self.page.column(column))?;
        Ok(self.columns[column].get_or_init(|| sortable))
    }

    /// Compares two updates by the given columns, such as a [`Layout::order`].
    pub fn compare(
        &self,
        row: usize,
        other: &Self,
        other_row: usize,
        by: &[usize],
    ) -> Result<Ordering> {
        for &column in by {
            let ordering = self.column(column)?.compare(row, other.column(column)?, other_row);
            if ordering.is_ne() {
                return Ok(ordering);
            }
        }
        Ok(Ordering::Equal)
    }

    /// The first row from `start` on for which `before` is false, given that it then stays false.
    /// It gallops, so that a near answer is cheap.
    pub fn partition_point(
        &self,
        start: usize,
        before: impl Fn(usize) -> Result<bool>,
    ) -> Result<usize> {
        let (mut low, mut step, len) = (start, 1, self.page.num_rows());
        while low + step <= len && before(low + step - 1)? {
            (low, step) = (low + step, step * 2);
        }
        let mut high = len.min(low + step - 1);
        while low < high {
            let middle = low + (high - low) / 2;
            if before(middle)? { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }

    /// Whether the updates are in the layout's order and consolidated, and follow on those of
    /// `previous`. With a `previous`, neither page may be empty.
    pub fn is_consolidated(&self, previous: Option<&Self>, layout: &Layout) -> Result<bool> {
        let seam = previous.map(|previous| (previous, previous.page.num_rows() - 1, 0));
        let within = (1..self.page.num_rows()).map(|row| (self, row - 1, row));
        for (earlier, before, row) in seam.into_iter().chain(within) {
            match earlier.compare(before, self, row, &layout.order)? {
                Ordering::Less => {}
                Ordering::Equal if overflow::may_continue(page::diffs(&earlier.page)[before]) => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}
