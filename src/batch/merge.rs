//! Merges sorted runs into one, in bounded memory.
//!
//! The merge goes in rounds rather than row by row. Of the runs' current pages, one ends lowest.
//! No update that is yet to be read comes before that bound, so everything up to it is sorted
//! together, by the same code that sorts a buffer.

use std::sync::Arc;

use super::budget::Sizes;
use super::spill::SpillStore;
use super::{Lanes, Layout, Page, Pages, Sorted, overflow};
use crate::error::Result;

/// So many runs are merged at once however little memory there is.
const MIN_FAN_IN: usize = 4;

pub(super) const READ_AHEAD_PAGES: usize = 6;

/// A sorted run that has not been read yet.
pub(crate) struct Source {
    pub pages: Pages,
    /// About how much memory reading it takes.
    pub memory: usize,
    /// Whether it is consolidated, with no two updates of the same row and time but the pieces of
    /// a count that [overflows](overflow).
    pub strict: bool,
}

impl Source {
    /// Reads the run on a thread of its own, a few pages ahead of the caller.
    pub fn read_ahead(self) -> Self {
        let mut pages = Some(self.pages);
        let start = move || {
            let (sender, receiver) = crossbeam_channel::bounded(READ_AHEAD_PAGES);
            let mut pages = pages.take()?;
            let read = move || {
                let all =
                    || pages.try_for_each(|page| sender.send(page).map_err(crate::Error::internal));
                if let Err(error) = crate::error::catch_panic("a reader", all) {
                    let _ = sender.send(Err(error));
                }
            };
            Some(match crate::threads::spawn("persist-read", read) {
                Ok(_) => Box::new(receiver.into_iter()) as Pages,
                Err(error) => Box::new(std::iter::once(Err(error))),
            })
        };
        Self { pages: Box::new(std::iter::from_fn(start).flatten()), ..self }
    }
}

/// Merges `sources` using about `memory`. Where they need more, some first go through `spills`.
pub(super) fn merge(
    layout: &Arc<Layout>,
    mut sources: Vec<Source>,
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
        sources.extend(spills.write(group)?.map(|run| run.into_source(layout, sizes)));
        needed = sources.iter().map(|source| source.memory).sum();
    }
    Ok(Merge::pages(layout, sources, sizes.page))
}

struct Cursor {
    source: Source,
    lanes: Lanes,
    row: usize,
}

impl Cursor {
    fn last(&self) -> usize {
        self.lanes.page.num_rows() - 1
    }

    fn is_spent(&self) -> bool {
        self.row == self.lanes.page.num_rows()
    }
}

pub(super) struct Merge {
    layout: Arc<Layout>,
    page_bytes: usize,
    /// The runs that need their next page.
    spent: Vec<Source>,
    cursors: Vec<Cursor>,
    /// The last round's greatest update, held back because its run may have more of the same.
    carry: Option<Page>,
    round: Option<Sorted>,
}

impl Merge {
    pub fn pages(layout: &Arc<Layout>, mut sources: Vec<Source>, page_bytes: usize) -> Pages {
        if let [Source { strict: true, .. }] = sources[..] {
            return sources.remove(0).pages;
        }
        let layout = Arc::clone(layout);
        Box::new(Self {
            layout,
            page_bytes,
            spent: sources,
            cursors: Vec::new(),
            carry: None,
            round: None,
        })
    }

    fn refill(&mut self) -> Result<()> {
        for mut source in self.spent.drain(..) {
            let page =
                source.pages.find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0));
            if let Some(page) = page.transpose()? {
                self.cursors.push(Cursor { source, lanes: Lanes::new(page), row: 0 });
            }
        }
        Ok(())
    }

    fn next_round(&mut self) -> Result<Option<Sorted>> {
        self.refill()?;
        let order = &self.layout.order;
        let mut bound: Option<&Cursor> = None;
        for cursor in &self.cursors {
            let lower = |bound: &Cursor| {
                cursor.lanes.compare(cursor.last(), &bound.lanes, bound.last(), order)
            };
            if bound.map(lower).transpose()?.is_none_or(|ordering| ordering.is_lt()) {
                bound = Some(cursor);
            }
        }
        let carry = self.carry.take().map(Lanes::new);
        let mut slices: Vec<_> =
            carry.iter().map(|carry| (carry, 0..carry.page.num_rows())).collect();
        let mut ends = Vec::with_capacity(self.cursors.len());
        for (cursor, bound) in self.cursors.iter().zip(bound.into_iter().cycle()) {
            let within =
                |row| Ok(cursor.lanes.compare(row, &bound.lanes, bound.last(), order)?.is_le());
            let end = cursor.lanes.partition_point(cursor.row, within)?;
            slices.extend((end > cursor.row).then_some((&cursor.lanes, cursor.row..end)));
            ends.push(end);
        }
        if slices.is_empty() {
            return Ok(None);
        }
        let mut round = Sorted::of_slices(&self.layout, &slices, self.page_bytes, true)?;
        self.cursors.iter_mut().zip(ends).for_each(|(cursor, end)| cursor.row = end);
        let may_repeat = self.cursors.iter().any(|cursor| {
            cursor.is_spent() && (!cursor.source.strict || overflow::ends_open(&cursor.lanes.page))
        });
        self.spent
            .extend(self.cursors.extract_if(.., |cursor| cursor.is_spent()).map(|c| c.source));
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
                    (self.spent, self.cursors, self.carry) = (Vec::new(), Vec::new(), None);
                    return Some(Err(error));
                }
            }
        }
    }
}
