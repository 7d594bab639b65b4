//! One shard's updates on their way to a commit: in memory, spilled to local disk, or in parts.
//!
//! Unlike a sorter, [`PendingRows`] can be added to others at no cost and handed to another thread.
//! That is all that a checkpoint takes, so a source reads on while the last one is sorted and
//! written. A sink's workers have done the sorting already, and their rows are only runs.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::target::Target;
use crate::batch::{
    Chunks, ContentsBuilder, Page, Pages, Run, RunReader, Scan, Share, Sorted, Sorter, SpillStore,
    SpilledRun,
};
use crate::error::{Error, Result};
use crate::threads::spawn;
use crate::time::Frontier;

#[derive(Default)]
pub(crate) struct PendingRows {
    memory: Chunks,
    spilling: Vec<JoinHandle<Result<Option<SpilledRun>>>>,
    spilled: Vec<SpilledRun>,
    /// Runs that went to parts, so that local disk need not hold a whole stream.
    pub staged: Vec<Run>,
    /// How often some of them have gone to local disk, for the writer's counts.
    pub spills: u64,
}

impl PendingRows {
    /// Updates that have been written as runs already.
    pub fn from_runs(staged: Vec<Run>) -> Self {
        Self { staged, ..Self::default() }
    }

    /// Whether any updates are in memory or on local disk.
    pub fn has_local_rows(&self) -> bool {
        self.memory.rows() > 0 || !self.spilling.is_empty() || !self.spilled.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_local_rows() && self.staged.is_empty()
    }

    /// The memory that it takes, and that sorting it will.
    pub fn bytes(&self) -> usize {
        self.memory.bytes() + 32 * self.memory.rows()
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spilled.iter().map(|run| run.bytes).sum()
    }

    pub fn push(&mut self, page: Page, share: &Share) -> Result<()> {
        self.memory.push(page, share.sizes().page)
    }

    fn take_memory(&mut self, share: &Share) -> Result<Vec<Page>> {
        self.memory.cut(&Frontier::new(), share.sizes().page)
    }

    /// Adds the updates of `other`, without sorting or copying any.
    pub fn absorb(&mut self, mut other: Self, share: &Share) -> Result<()> {
        other.take_memory(share)?.into_iter().try_for_each(|page| self.push(page, share))?;
        self.spilling.append(&mut other.spilling);
        self.spilled.append(&mut other.spilled);
        self.staged.append(&mut other.staged);
        self.spills += other.spills;
        Ok(())
    }

    /// Moves what is in memory to local disk, on a thread of its own if `in_background`. All shards
    /// share `store`, so that few files are open.
    pub fn spill(
        &mut self,
        target: &Target,
        store: &Arc<Mutex<SpillStore>>,
        share: &Share,
        in_background: bool,
    ) -> Result<()> {
        let (layout, store) = (Arc::clone(&target.layout), Arc::clone(store));
        let (pages, sizes) = (self.take_memory(share)?, share.sizes());
        self.spills += u64::from(!pages.is_empty());
        let spill = move || {
            let sorted = Sorted::new(&layout, pages, sizes.page)?;
            store.lock().write(Box::new(sorted))
        };
        if in_background {
            self.spilling.push(spawn("persist-spill", spill)?);
        } else {
            self.spilled.extend(spill()?);
        }
        Ok(())
    }

    /// Waits for its spills to end.
    pub fn settle(&mut self) -> Result<()> {
        for spill in std::mem::take(&mut self.spilling) {
            self.spilled.extend(spill.join().map_err(|_| Error::internal("a spill panicked"))??);
        }
        Ok(())
    }

    /// Moves all to parts, however few the rows are.
    pub fn evict(&mut self, target: &Target, share: &Share) -> Result<()> {
        let builder = ContentsBuilder::new(&target.layout, &target.parts, share.sizes());
        self.stage(target, builder.never_inline(), share)
    }

    /// The rows as runs that can be committed.
    pub fn into_runs(mut self, target: &Target) -> Result<Vec<Run>> {
        if self.has_local_rows() {
            let share = Share::join(target.options.clone());
            let builder = ContentsBuilder::new(&target.layout, &target.parts, share.sizes());
            self.stage(target, builder, &share)?;
        }
        // The workers of a job each write one range of hashes, and a lookup costs less in one run than in several.
        Ok(if target.layout.schema.is_hashed() { Run::chain(self.staged) } else { self.staged })
    }

    fn stage(&mut self, target: &Target, mut run: ContentsBuilder, share: &Share) -> Result<()> {
        let (staged, spills) = (std::mem::take(&mut self.staged), self.spills);
        let local = std::mem::replace(self, Self { staged, spills, ..Self::default() });
        local.sorted(target, share.clone())?.try_for_each(|page| run.push(page?))?;
        self.staged.extend(run.finish_run()?);
        Ok(())
    }

    /// The rows, sorted and consolidated.
    pub fn sorted(mut self, target: &Target, share: Share) -> Result<Pages> {
        if !self.has_local_rows() {
            let scan = Scan { threads: 2, ..Scan::all(target.core.storage(), &target.layout) };
            return scan.merged(&self.staged, share);
        }
        self.settle()?;
        let (layout, sizes) = (&target.layout, share.sizes());
        let (pages, large) = (self.take_memory(&share)?, !self.spilled.is_empty());
        let mut sorter = Sorter::new(layout, share)?;
        let mut sources =
            Scan::all(target.core.storage(), layout).feed(&self.staged, &mut sorter)?;
        sources.extend(self.spilled.into_iter().map(|run| run.into_reader(layout)));
        if !pages.is_empty() {
            let pages = Box::new(Sorted::new(layout, pages, sizes.page)?);
            // Its rows are paid for already, out of the share that held them in memory.
            sources.push(RunReader { pages, memory: sizes.page, consolidated: true });
        }
        let merged =
            RunReader { pages: sorter.finish(sources)?, memory: sizes.page, consolidated: true };
        // A large merge is as much work as encoding its result, and the parsers may be idle by now.
        Ok(if large { merged.read_ahead() } else { merged }.pages)
    }
}
