//! Counts that do not fit in 64 bits.
//!
//! Sorting and merging never fail on one. They keep it *in pieces*: as several equal updates side
//! by side, all but the last with the largest or the smallest diff. So compaction goes on, and a
//! later retraction can bring the count back into range. Only code that hands a count on refuses
//! it, through [`overflow_check`](super::overflow_check).

use super::{Page, page};
use crate::error::Result;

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
