//! Refuses counts that do not fit in 64 bits, where a write is cut or a read reaches its caller.
//!
//! In a sorted, consolidated run, two equal updates side by side can only be the
//! [pieces](super::overflow) of such a count. The first of them has the largest or the smallest
//! diff, so rows are compared only after such a diff, and ordinary pages cost one pass over their
//! diffs.

use std::sync::Arc;

use super::overflow::{ends_open, may_continue};
use super::schema::show;
use super::{Layout, Page, Pages, SortablePage, page};
use crate::error::{Result, err};

/// Finds counts that are in pieces, in the pages of one sorted run.
pub(super) struct OverflowCheck {
    layout: Arc<Layout>,
    /// The last update so far, if the next page may continue it.
    open: Option<SortablePage>,
}

impl OverflowCheck {
    pub fn new(layout: &Arc<Layout>) -> Self {
        Self { layout: Arc::clone(layout), open: None }
    }

    /// Checks the run's next page. It fails with `Overflow`, and shows the row's first values.
    pub fn check(&mut self, page: &Page) -> Result<()> {
        let diffs = page::diffs(page);
        let extreme = diffs.iter().fold(false, |any, diff| any | may_continue(*diff));
        if diffs.is_empty() || (!extreme && self.open.is_none()) {
            return Ok(());
        }
        let (sortable, last) = (SortablePage::new(page.clone()), diffs.len() - 1);
        if let Some(open) = self.open.take() {
            self.check_pair(&open, 0, &sortable, 0)?;
        }
        for row in (0..last).filter(|row| may_continue(diffs[*row])) {
            self.check_pair(&sortable, row, &sortable, row + 1)?;
        }
        self.open = ends_open(page).then(|| SortablePage::new(page.slice(last, 1)));
        Ok(())
    }

    fn check_pair(
        &self,
        sortable: &SortablePage,
        row: usize,
        next: &SortablePage,
        next_row: usize,
    ) -> Result<()> {
        if sortable.compare(row, next, next_row, &self.layout.order)?.is_ne() {
            return Ok(());
        }
        let columns = self.layout.order.iter().filter(|at| **at < self.layout.columns.len());
        let value = |&at: &usize| {
            let name = self.layout.arrow.field(at).name();
            format!("`{name}` = {}", show(sortable.page.column(at), row))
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
