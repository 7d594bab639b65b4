//! An external sort: a record buffer that spills when it is full.
//!
//! Each spill is one sorted run on local disk, and the result is the merge of those runs with what
//! is still in memory. Every update is in exactly one of the two places, so nothing is lost or
//! repeated.
//!
//! A sink uses one sorter for many commits, and [`drain`](Sorter::drain)s the complete times for
//! each. Later updates that a drain had to read are spilled again by [`Level`], so that the next
//! drain can leave the distant ones unread.
//!
//! After an error updates may be missing, so the sorter must be dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::buffer::{self, ArrowBuffer, Level, RecordBuffer, VecBuffer};
use super::merge::merge;
use super::overflow_check::OverflowCheck;
use super::spill::{MERGED_PAGES, SpillStore, SpilledRun};
use super::{BufferKind, Layout, Page, Pages, RunReader, Share, page};
use crate::error::Result;
use crate::time::{Frontier, Span};

/// A merge holds pages of every run. So the pages of later runs are smaller: by half from each of these counts on.
const MANY_RUNS: [usize; 2] = [16, 64];

/// Takes any number of updates in any order, and gives them back sorted and consolidated.
pub(crate) struct Sorter {
    pub layout: Arc<Layout>,
    pub share: Share,
    buffer: Box<dyn RecordBuffer>,
    store: SpillStore,
    runs: Vec<SpilledRun>,
    /// How often the buffer was spilled.
    pub spills: u64,
}

impl Sorter {
    pub fn new(layout: &Arc<Layout>, share: Share) -> Result<Self> {
        let buffer: Box<dyn RecordBuffer> = match share.options.kind {
            BufferKind::Arrow => Box::new(ArrowBuffer::new(layout)),
            BufferKind::Vec => Box::new(VecBuffer::new(layout)?),
        };
        let store = SpillStore::new(&share);
        Ok(Self { layout: Arc::clone(layout), share, buffer, store, runs: Vec::new(), spills: 0 })
    }

    /// Adds a page, and spills if that fills the buffer. A large page goes in by slices, so that it
    /// cannot take the buffer far beyond its size.
    pub fn push(&mut self, page: Page) -> Result<()> {
        let sizes = self.share.sizes();
        for slice in page::slices(page, sizes.page.max(sizes.batch / 32)) {
            self.buffer.push(slice, &sizes)?;
            if self.buffer.is_full(&sizes) {
                self.spill()?;
            }
        }
        Ok(())
    }

    /// Spills if the share has shrunk below what the buffer holds.
    pub fn fit_share(&mut self) -> Result<()> {
        if self.buffer.bytes() > self.share.sizes().batch { self.spill() } else { Ok(()) }
    }

    /// Moves all that is in memory to local disk.
    pub fn spill(&mut self) -> Result<()> {
        let mut sizes = self.share.sizes();
        let halvings = MANY_RUNS.iter().filter(|many| self.runs.len() >= **many).count();
        sizes.page = sizes.page.div_ceil(1 << halvings);
        if let Some(sorted) = self.buffer.take(&Frontier::new(), &sizes)? {
            self.runs.extend(self.store.write(sorted.pages)?);
            self.spills += 1;
        }
        Ok(())
    }

    /// The bytes of the updates that are in memory.
    pub fn held_bytes(&self) -> usize {
        self.buffer.bytes()
    }

    /// The most memory that a merge can have.
    pub fn room_to_merge(&self) -> usize {
        let sizes = self.share.sizes();
        sizes.batch.saturating_sub(self.buffer.bytes()) + sizes.working / 2
    }

    /// About how much memory [`finish`](Self::finish) takes if it opens all runs at once.
    pub fn memory_to_finish(&self, others: &[RunReader]) -> usize {
        let runs =
            others.iter().map(|own| own.memory).chain(self.runs.iter().map(SpilledRun::memory));
        2 * self.buffer.bytes() + runs.sum::<usize>() + MERGED_PAGES * self.share.sizes().page
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.bytes).sum()
    }

    /// Bounds on the times of all that the sorter holds.
    pub fn span(&self) -> Option<Span> {
        Span::around(self.runs.iter().flat_map(|run| &run.span).chain(&self.buffer.span()))
    }

    /// Merges `others` with everything that was pushed.
    pub fn finish(mut self, mut others: Vec<RunReader>) -> Result<Pages> {
        others.extend(self.take(&Frontier::new())?);
        let pages = self.merge(others)?;
        // The share is in use until the last page has been read.
        let share = self.share;
        Ok(Box::new(pages.inspect(move |_| _ = &share)))
    }

    /// Merges `others` with what was pushed, and emits the updates that are not beyond `upper`. The
    /// rest stay, those of `others` too. A count to be emitted that does not fit is an error.
    pub fn drain(
        &mut self,
        upper: &Frontier,
        mut others: Vec<RunReader>,
        mut emit: impl FnMut(Page) -> Result<()>,
    ) -> Result<()> {
        others.extend(self.take(upper)?);
        let mut later = BTreeMap::<Level, SpilledRun>::new();
        let mut counts = OverflowCheck::new(&self.layout);
        for page in self.merge(others)? {
            for (level, piece) in buffer::split(page?, upper)? {
                match level {
                    None => counts.check(&piece).and_then(|()| emit(piece))?,
                    Some(level) => self.store.append(later.entry(level).or_default(), &piece)?,
                }
            }
        }
        self.runs.extend(later.into_values());
        Ok(())
    }

    /// Removes the spilled runs of one level beyond `upper`, and gives their merge. `None` when no
    /// spilled run is left.
    pub fn evict_level(&mut self, upper: &Frontier) -> Result<Option<Pages>> {
        let level = |run: &SpilledRun| buffer::level(&run.span.as_ref()?.least, upper);
        let Some(first) = self.runs.first().map(level) else { return Ok(None) };
        let sources = self.take_spilled(|run| level(run) == first);
        self.merge(sources).map(Some)
    }

    /// Removes every run that has updates not beyond `upper`. Spilled ones may have others too.
    fn take(&mut self, upper: &Frontier) -> Result<Vec<RunReader>> {
        let mut sources =
            self.take_spilled(|run| !run.span.as_ref().is_some_and(|s| s.all_beyond(upper)));
        sources.extend(self.buffer.take(upper, &self.share.sizes())?);
        Ok(sources)
    }

    fn take_spilled(&mut self, which: impl Fn(&SpilledRun) -> bool) -> Vec<RunReader> {
        self.runs
            .extract_if(.., |run| which(run))
            .map(|run| run.into_reader(&self.layout))
            .collect()
    }

    /// Merges in the memory that the buffer is not using.
    fn merge(&mut self, sources: Vec<RunReader>) -> Result<Pages> {
        merge(&self.layout, sources, self.room_to_merge(), &self.share.sizes(), &mut self.store)
    }
}
