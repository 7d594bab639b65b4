//! Counts that do not fit in 64 bits.
//!
//! Sorting and merging never fail on one. They keep it as several equal updates side by side, all
//! but the last with the largest or the smallest diff. So compaction goes on, and a later retraction
//! can bring the count back into range. Only those who hand a count to a caller refuse it.

use std::sync::Arc;

use super::schema::show;
use super::{Lanes, Layout, Page, Pages, page};
use crate::error::{Result, err};

/// Diffs that add up to `count`: none for zero, and one if it fits.
pub(crate) fn pieces(mut count: i128) -> impl Iterator<Item = i64> {
    std::iter::from_fn(move || {
        let piece = count.clamp(i64::MIN.into(), i64::MAX.into());
        count -= piece;
        (piece != 0).then_some(piece as i64)
    })
}

/// Whether an update with this diff may be followed by another piece of the same count.
pub(super) fn may_continue(diff: i64) -> bool {
    diff == i64::MAX || diff == i64::MIN
}

/// Whether the next page of a run may start with more of this page's last count.
pub(super) fn ends_open(page: &Page) -> bool {
    page::diffs(page).last().is_some_and(|diff| may_continue(*diff))
}

/// The page with its diffs multiplied by `weight`. A product that does not fit repeats its row.
pub(super) fn multiply(page: &Page, weight: i64) -> Result<Page> {
    let diffs = page::diffs(page);
    if let Some(products) = diffs.iter().map(|diff| diff.checked_mul(weight)).collect() {
        return page::with_diffs(page, products);
    }
    let split = |(row, diff): (u32, &i64)| {
        pieces(i128::from(*diff) * i128::from(weight)).map(move |piece| (row, piece))
    };
    let (rows, products): (Vec<u32>, Vec<i64>) = (0..).zip(diffs).flat_map(split).unzip();
    let rows = arrow_array::UInt32Array::from(rows);
    page::with_diffs(&arrow_select::take::take_record_batch(page, &rows)?, products)
}

/// Finds counts that are in pieces, in the pages of one sorted run.
pub(super) struct OverflowCheck {
    layout: Arc<Layout>,
    /// The last update so far, if the next page may continue it.
    open: Option<Lanes>,
}

impl OverflowCheck {
    pub fn new(layout: &Arc<Layout>) -> Self {
        Self { layout: Arc::clone(layout), open: None }
    }

    pub fn check(&mut self, page: &Page) -> Result<()> {
        let diffs = page::diffs(page);
        let extreme = diffs.iter().fold(false, |any, diff| any | may_continue(*diff));
        if diffs.is_empty() || (!extreme && self.open.is_none()) {
            return Ok(());
        }
        let (lanes, last) = (Lanes::new(page.clone()), diffs.len() - 1);
        if let Some(open) = self.open.take() {
            self.check_pair(&open, 0, &lanes, 0)?;
        }
        for row in (0..last).filter(|row| may_continue(diffs[*row])) {
            self.check_pair(&lanes, row, &lanes, row + 1)?;
        }
        self.open = ends_open(page).then(|| Lanes::new(page.slice(last, 1)));
        Ok(())
    }

    fn check_pair(&self, lanes: &Lanes, row: usize, next: &Lanes, next_row: usize) -> Result<()> {
        if lanes.compare(row, next, next_row, &self.layout.order)?.is_ne() {
            return Ok(());
        }
        let columns = self.layout.order.iter().filter(|at| **at < self.layout.columns.len());
        let value = |&at: &usize| {
            let name = self.layout.arrow.field(at).name();
            format!("`{name}` = {}", show(lanes.page.column(at), row))
        };
        let values = columns.take(3).map(value).collect::<Vec<_>>().join(", ");
        Err(err!(
            Overflow,
            "the count of the row with {values} overflows 64 bits: retract some of it"
        ))
    }
}

/// The pages of a sorted run, up to an error in place of the first count that does not fit.
pub(super) fn refuse(layout: &Arc<Layout>, mut pages: Pages) -> Pages {
    let mut check = OverflowCheck::new(layout);
    // An update that the next page may continue is handed out only once that has been checked.
    let mut held: Option<Page> = None;
    let mut release = move |page: Option<Result<Page>>| {
        let earlier = held.take();
        let Some(mut page) = page.transpose()? else { return Ok((earlier, None)) };
        check.check(&page)?;
        if ends_open(&page) {
            let last = page.num_rows() - 1;
            (held, page) = (Some(page.slice(last, 1)), page.slice(0, last));
        }
        Ok((earlier, Some(page)))
    };
    let mut ended = false;
    let steps = std::iter::from_fn(move || {
        if ended {
            return None;
        }
        let page = pages.find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0));
        let released: Result<_> = release(page);
        ended = !matches!(released, Ok((_, Some(_))));
        Some(match released {
            Ok((earlier, page)) => [earlier.map(Ok), page.filter(|p| p.num_rows() > 0).map(Ok)],
            Err(error) => [Some(Err(error)), None],
        })
    });
    Box::new(steps.flatten().flatten())
}
