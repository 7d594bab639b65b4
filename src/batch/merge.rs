//! Merges sorted runs into one consolidated run, in bounded memory.
//!
//! The merge holds one page of each run, and goes in rounds rather than row by row. Of those pages,
//! one ends lowest, and its last update is the round's *bound*. No update that is yet to be read
//! comes before the bound, so everything up to it is sorted together, by the same code that sorts a
//! buffer. Each round uses up at least the page that set the bound, so the merge ends.
//!
//! A run's next page may start with an update equal to the bound, if the run is not consolidated or
//! a count is [in pieces](overflow). Then the round's last update is carried into the next round.
//!
//! If a run fails, the merge gives that error and ends, since all that followed would lack the run.

use std::sync::Arc;

use super::budget::Sizes;
use super::spill::SpillStore;
use super::{Layout, Page, Pages, RunReader, SortablePage, Sorted, overflow};
use crate::error::Result;

/// So many runs are merged at once however little memory there is.
const MIN_FAN_IN: usize = 4;

/// Merges `sources` using about `memory` bytes. While reading them all at once would take more, the
/// most costly ones are merged into a run in `spills`, which takes little to read.
pub(super) fn merge(
    layout: &Arc<Layout>,
    mut sources: Vec<RunReader>,
    memory: usize,
    sizes: &Sizes,
    spills: &mut SpillStore,
) -> Result<Pages> {
    let mut needed: usize = sources.iter().map(|source| source.memory).sum();
    while needed > memory && sources.len() > MIN_FAN_IN {
        // Stable, so that a run that was just spilled is the last to be spilled again.
        sources.sort_by_key(|source| std::cmp::Reverse(source.memory));
        let (mut count, mut freed) = (0, 0);
        while count < sources.len() && needed - freed + sizes.spilled_run_memory() > memory {
            if count >= MIN_FAN_IN && freed + sources[count].memory > memory {
                break;
            }
            freed += sources[count].memory;
            count += 1;
        }
        let group = Merge::pages(layout, sources.drain(..count).collect(), sizes.page);
        sources.extend(spills.write(group)?.map(|run| run.into_reader(layout, sizes)));
        needed = sources.iter().map(|source| source.memory).sum();
    }
    Ok(Merge::pages(layout, sources, sizes.page))
}

/// A run that is being merged: its current page, and the first row of it that no round has taken.
struct MergeInput {
    source: RunReader,
    sortable: SortablePage,
    row: usize,
}

impl MergeInput {
    fn last(&self) -> usize {
        self.sortable.page.num_rows() - 1
    }

    fn is_spent(&self) -> bool {
        self.row == self.sortable.page.num_rows()
    }
}

/// The pages of a merge, which are made as they are asked for.
pub(super) struct Merge {
    layout: Arc<Layout>,
    page_bytes: usize,
    /// The runs that need their next page.
    spent: Vec<RunReader>,
    inputs: Vec<MergeInput>,
    /// The last round's greatest update, held back because its run may have more of the same.
    carry: Option<Page>,
    /// The pages of the current round that have not been handed out.
    round: Option<Sorted>,
}

impl Merge {
    /// Merges all of `sources` at once, whatever memory that takes. [`merge`] keeps to a limit.
    pub fn pages(layout: &Arc<Layout>, mut sources: Vec<RunReader>, page_bytes: usize) -> Pages {
        if let [RunReader { consolidated: true, .. }] = sources[..] {
            return sources.remove(0).pages;
        }
        let (layout, inputs) = (Arc::clone(layout), Vec::new());
        Box::new(Self { layout, page_bytes, spent: sources, inputs, carry: None, round: None })
    }

    /// Reads the next page of each run that needs one, and drops the runs that have ended.
    fn refill(&mut self) -> Result<()> {
        for mut source in self.spent.drain(..) {
            let page =
                source.pages.find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0));
            if let Some(page) = page.transpose()? {
                self.inputs.push(MergeInput { source, sortable: SortablePage::new(page), row: 0 });
            }
        }
        Ok(())
    }

    /// Sorts all updates up to the next bound. `None` once every run has ended.
    fn next_round(&mut self) -> Result<Option<Sorted>> {
        self.refill()?;
        let order = &self.layout.order;
        let mut bound: Option<&MergeInput> = None;
        for input in &self.inputs {
            let lower = |bound: &MergeInput| {
                input.sortable.compare(input.last(), &bound.sortable, bound.last(), order)
            };
            if bound.map(lower).transpose()?.is_none_or(|ordering| ordering.is_lt()) {
                bound = Some(input);
            }
        }
        let carry = self.carry.take().map(SortablePage::new);
        let mut slices: Vec<_> =
            carry.iter().map(|carry| (carry, 0..carry.page.num_rows())).collect();
        let mut ends = Vec::with_capacity(self.inputs.len());
        for (input, bound) in self.inputs.iter().zip(bound.into_iter().cycle()) {
            let within = |row| {
                Ok(input.sortable.compare(row, &bound.sortable, bound.last(), order)?.is_le())
            };
            let end = input.sortable.partition_point(input.row, within)?;
            slices.extend((end > input.row).then_some((&input.sortable, input.row..end)));
            ends.push(end);
        }
        if slices.is_empty() {
            return Ok(None);
        }
        let mut round = Sorted::of_slices(&self.layout, &slices, self.page_bytes, true)?;
        self.inputs.iter_mut().zip(ends).for_each(|(input, end)| input.row = end);
        let may_repeat = self.inputs.iter().any(|input| {
            input.is_spent()
                && (!input.source.consolidated || overflow::ends_open(&input.sortable.page))
        });
        self.spent.extend(self.inputs.extract_if(.., |input| input.is_spent()).map(|c| c.source));
        if may_repeat {
            self.carry = round.pop_last()?;
        }
        Ok(Some(round))
    }
}

impl Iterator for Merge {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        loop {
            if let Some(page) = self.round.as_mut().and_then(Sorted::next) {
                return Some(page);
            }
            self.round = None;
            match self.next_round() {
                Ok(round) => self.round = Some(round?),
                Err(error) => {
                    // What is left would be a result with one run missing.
                    (self.spent, self.inputs, self.carry) = (Vec::new(), Vec::new(), None);
                    return Some(Err(error));
                }
            }
        }
    }
}
