//! Merges sorted runs into one consolidated run, in bounded memory.
//!
//! The merge holds one page of each run, and goes in rounds rather than row by row. Of those pages,
//! one ends lowest, and its last update is the round's *bound*. No update that is yet to be read
//! comes before the bound, so everything up to it is sorted together, by the same code that sorts a
//! buffer. Each round uses up at least the page that set the bound, so the merge ends.
//!
//! A round costs something for each run, however few rows it takes of it. So with many runs, one whose page is more
//! than half used up reads its next page already. The bound is then at least half a page ahead in every run.
//!
//! A run's next page may start with an update equal to the bound, if the run is not consolidated or
//! a count is [in pieces](overflow). Then the round's last update is carried into the next round.
//!
//! If a run fails, the merge gives that error and ends, since all that followed would lack the run.

use std::sync::Arc;

use super::budget::Sizes;
use super::spill::{MERGED_PAGES, SpillStore};
use super::{Layout, Page, Pages, RunReader, SortablePage, Sorted, overflow};
use crate::error::Result;

/// So many runs are merged at once however little memory there is.
const MIN_FAN_IN: usize = 4;

/// From this many runs on, a run may hold two pages.
const READ_AHEAD_FAN_IN: usize = 6;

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
    if needed > memory {
        // Only once, so that a run that was just spilled is the last to be spilled again.
        sources.sort_by_key(|source| std::cmp::Reverse(source.memory));
    }
    while needed > memory && sources.len() > MIN_FAN_IN {
        let (mut count, mut freed) = (0, 0);
        // At least two, so that each pass leaves fewer runs even if their pages are larger than they should be.
        while count < 2
            || (count < sources.len() && needed - freed + MERGED_PAGES * sizes.page > memory)
        {
            if count >= MIN_FAN_IN && freed + sources[count].memory > memory {
                break;
            }
            freed += sources[count].memory;
            count += 1;
        }
        let group = Merge::pages(layout, sources.drain(..count).collect(), sizes.page);
        sources.extend(spills.write(group)?.map(|run| run.into_reader(layout)));
        needed = sources.iter().map(|source| source.memory).sum();
    }
    Ok(Merge::pages(layout, sources, sizes.page))
}

/// A run that is being merged.
struct MergeInput {
    source: RunReader,
    /// Its one or two pages that have rows left, each with the first row that no round has taken.
    held: Vec<(SortablePage, usize)>,
    has_ended: bool,
}

impl MergeInput {
    /// Reads a page if it has none, or if it `reads_ahead` and has less than half of one left.
    fn refill(&mut self, reads_ahead: bool) -> Result<()> {
        let needs_page = match &self.held[..] {
            [] => true,
            [(only, row)] => reads_ahead && 2 * row > only.page.num_rows(),
            _ => false,
        };
        if needs_page && !self.has_ended {
            let is_empty = |page: &Result<Page>| page.as_ref().is_ok_and(|own| own.num_rows() == 0);
            let page = self.source.pages.find(|page| !is_empty(page)).transpose()?;
            self.has_ended = page.is_none();
            self.held.extend(page.map(|page| (SortablePage::new(page), 0)));
        }
        Ok(())
    }

    /// The last update that it holds.
    fn last(&self) -> Option<(&SortablePage, usize)> {
        self.held.last().map(|(own, _)| (own, own.page.num_rows() - 1))
    }
}

/// The pages of a merge, which are made as they are asked for.
pub(super) struct Merge {
    layout: Arc<Layout>,
    page_bytes: usize,
    inputs: Vec<MergeInput>,
    /// The last round's greatest update, held back because its run may have more of the same.
    carry: Option<Page>,
    /// The pages of the current round that have not been handed out.
    round: Option<Pages>,
}

impl Merge {
    /// Merges all of `sources` at once, whatever memory that takes. [`merge`] keeps to a limit.
    pub fn pages(layout: &Arc<Layout>, mut sources: Vec<RunReader>, page_bytes: usize) -> Pages {
        if let [RunReader { consolidated: true, .. }] = sources[..] {
            return sources.remove(0).pages;
        }
        let input = |source| MergeInput { source, held: Vec::new(), has_ended: false };
        let (layout, inputs) = (Arc::clone(layout), sources.into_iter().map(input).collect());
        Box::new(Self { layout, page_bytes, inputs, carry: None, round: None })
    }

    /// Sorts all updates up to the next bound. `None` once every run has ended.
    fn next_round(&mut self) -> Result<Option<Pages>> {
        let reads_ahead = self.inputs.len() >= READ_AHEAD_FAN_IN;
        self.inputs.iter_mut().try_for_each(|input| input.refill(reads_ahead))?;
        self.inputs.retain(|input| !input.held.is_empty());
        let order = &self.layout.order;
        let mut bound: Option<(&SortablePage, usize)> = None;
        for (page, row) in self.inputs.iter().filter_map(MergeInput::last) {
            let lower = |(other, at)| page.compare(row, other, at, order);
            if bound.map(lower).transpose()?.is_none_or(|ordering| ordering.is_lt()) {
                bound = Some((page, row));
            }
        }
        let carry = self.carry.take().map(SortablePage::new);
        let mut slices: Vec<_> =
            carry.iter().map(|carry| (carry, 0..carry.page.num_rows())).collect();
        let (held, mut ends) = (self.inputs.iter().flat_map(|input| &input.held), Vec::new());
        for ((page, start), (other, at)) in held.zip(bound.into_iter().cycle()) {
            let within = |row| Ok(page.compare(row, other, at, order)?.is_le());
            let end = page.partition_point(*start, within)?;
            slices.extend((end > *start).then_some((page, *start..end)));
            ends.push(end);
        }
        if slices.is_empty() {
            return Ok(None);
        }
        let mut round = Sorted::of_slices(&self.layout, &slices, self.page_bytes, true)?;
        let held = self.inputs.iter_mut().flat_map(|input| &mut input.held);
        held.zip(ends).for_each(|((_, start), end)| *start = end);
        let is_spent = |(own, start): &(SortablePage, usize)| *start == own.page.num_rows();
        let may_repeat = self.inputs.iter().any(|MergeInput { source, held, .. }| {
            let spent = held.last().filter(|last| is_spent(last));
            spent.is_some_and(|(last, _)| !source.consolidated || overflow::ends_open(&last.page))
        });
        self.inputs.iter_mut().for_each(|input| input.held.retain(|own| !is_spent(own)));
        if may_repeat {
            self.carry = round.pop_last()?;
        }
        Ok(Some(if reads_ahead { round.by_column(usize::MAX)? } else { Box::new(round) }))
    }
}

impl Iterator for Merge {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        loop {
            if let Some(page) = self.round.as_mut().and_then(Iterator::next) {
                return Some(page);
            }
            self.round = None;
            match self.next_round() {
                Ok(round) => self.round = Some(round?),
                Err(error) => {
                    // What is left would be a result with one run missing.
                    (self.inputs, self.carry) = (Vec::new(), None);
                    return Some(Err(error));
                }
            }
        }
    }
}
