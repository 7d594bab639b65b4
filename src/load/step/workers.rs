//! Every worker's part: reading its share of a step into the destination's sink.
//!
//! Each step is a dataflow of its own, so one that fails can be dropped and tried again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use timely::dataflow::operators::Input;
use timely::worker::Worker;

use super::leader::Leader;
use super::loader::{StepLoader, StepUpdates};
use super::options::Loaded;
use super::plan::{Step, StepCounts};
use super::window::{LoadRun, Order, StepWindow};
use crate::batch::{Layout, Pages, Scan};
use crate::dataflow::cluster::agree;
use crate::error::{Error, ErrorKind, Result, catch_panic, err};
use crate::time::Time;
use crate::{BufferOptions, UpdateBatch};

impl LoadRun {
    /// Does the leader's orders, until it says that all is loaded or that the load has failed.
    pub fn work(&self, worker: &mut Worker, loader: &StepLoader) -> Result<Vec<Loaded>> {
        let mut leader = (worker.index() == 0).then(|| Leader::new(self));
        let mut outcome = Ok(StepCounts::default());
        loop {
            let order =
                leader.as_mut().map(|leader| catch_panic("the load", || leader.next(outcome)));
            let order = agree(worker, order).into_iter().flatten().next();
            let own = match order.ok_or_else(|| Error::internal("a load has no leader"))?? {
                Order::Done(loaded) => return Ok(loaded),
                Order::Load(window) => self.pass_on(worker, loader, window),
            };
            let mut all = agree(worker, own);
            all.sort_by_key(|own| {
                own.as_ref().is_err_and(|error| error.kind() == ErrorKind::Aborted)
            });
            outcome = all.into_iter().try_fold(StepCounts::default(), |sum, own| Ok(sum + own?));
        }
    }

    /// Gives this worker's share of a step to `loader`, and waits until all workers' shares are staged.
    fn pass_on(
        &self,
        worker: &mut Worker,
        loader: &StepLoader,
        window: StepWindow,
    ) -> Result<StepCounts> {
        let (mut input, sink) = worker.dataflow::<u64, _, _>(|scope| {
            let (input, pieces) = scope.new_input::<Vec<StepUpdates>>();
            (input, (loader.0)(pieces))
        });
        let fed = catch_panic("the load", || {
            let step = Arc::new(Step::from_json(&window.step)?);
            let (layout, pages) = self.read(worker, &step, window)?;
            let mut counts = StepCounts::default();
            for page in pages {
                let updates = UpdateBatch::from_page(&layout, &page?)?;
                if !updates.is_empty() {
                    counts = counts + count(&step, &updates)?;
                    (self.options.progress)(updates.len() as u64);
                    input.send_batch(&mut vec![StepUpdates { step: Arc::clone(&step), updates }]);
                }
                worker.step();
                sink.check()?;
            }
            Ok((step, counts))
        });
        let (step, counts) = fed.inspect_err(|error| sink.abort(error.clone()))?;
        drop(input);
        sink.finish(worker)?;
        Ok(StepCounts { nulled: step.nulled.load(Relaxed), ..counts })
    }

    /// This worker's place among those that read, and their number. A process has at most `fitting`.
    fn turn(&self, worker: &Worker, fitting: usize) -> (Option<usize>, usize) {
        let threads = self.threads.unwrap_or(worker.peers()).max(1);
        let processes = if self.destination.is_remote() { worker.peers() / threads } else { 1 };
        let (process, thread, each) =
            (worker.index() / threads, worker.index() % threads, fitting.clamp(1, threads));
        (
            (process < processes && thread < each).then_some(process * each + thread),
            processes * each,
        )
    }

    /// This worker's share of the updates.
    fn read(
        &self,
        worker: &Worker,
        step: &Step,
        window: StepWindow,
    ) -> Result<(Arc<Layout>, Pages)> {
        let shard = self.shards.iter().find(|shard| shard.core.id == step.next.shard_id);
        let core =
            &shard.ok_or_else(|| crate::dataflow::different_stores().context(&window.shard))?.core;
        let layout = Layout::new(Arc::new(step.next.schema.clone()), core.layout().time.clone());
        let (from, to, threads) =
            (window.from, step.next.upper.clone().into(), worker.peers().min(8));
        let scan = Scan { from, to, threads, ..Scan::all(core.storage(), &layout) };
        let options = core.buffer_options(&BufferOptions::default().memory(self.options.memory));
        let pages = scan.shared(&window.runs, &options, |fitting| self.turn(worker, fitting))?;
        Ok((layout, pages))
    }
}

fn count(step: &Step, updates: &UpdateBatch<Time>) -> Result<StepCounts> {
    let mut counts = StepCounts::default();
    for (row, &diff) in updates.diffs().iter().enumerate() {
        if diff < 0 && step.is_fresh() {
            return Err(err!(
                BadData,
                "row {} has a negative count, {diff}, which no number of copies stands for: correct the shard",
                step.show(updates.rows(), row)
            ));
        }
        let sum = if diff < 0 { &mut counts.deleted } else { &mut counts.inserted };
        *sum = sum.saturating_add(diff.unsigned_abs());
    }
    Ok(counts)
}
