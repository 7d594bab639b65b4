//! The background work of a shard's writers: compaction and clean-up.
//!
//! An append starts a thread for each class of runs that has work due. The thread ends when none
//! is, so an idle shard costs nothing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use uuid::Uuid;

use super::compact::{UnfitRuns, inline_runs};
use super::core::Core;
use super::policy::{self, Class};
use crate::batch::{Budget, BufferOptions, Run, Share};
use crate::error::{Error, ErrorKind, Result, catch_panic};
use crate::threads::spawn;

/// How often a writer looks for orphans and dead leases.
const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// How long a kind of task rests after a failure.
const REST: Duration = Duration::from_secs(10);

/// How many tasks [`Maintenance::settle`] waits for at most, since other writers may add more.
const SETTLE_TASKS: u64 = 16;

#[derive(Default)]
struct Worker {
    running: bool,
    tasks_done: u64,
    /// No merge starts before this time of the store's clock.
    rest_until: u64,
}

#[derive(Default)]
struct Schedule {
    /// Indexed by [`Class`].
    workers: [Worker; 2],
    /// The runs that this process is compacting.
    claimed: HashSet<Uuid>,
    next_sweep: u64,
    /// Deleting rests on its own, so that a part that cannot be deleted holds up no merge.
    next_deletion: u64,
}

enum Task {
    Merge(Vec<Arc<Run>>),
    DeleteGarbage,
    Sweep,
}

#[derive(Default)]
pub(crate) struct Maintenance {
    schedule: Mutex<Schedule>,
    task_done: Condvar,
    pub(super) unfit: UnfitRuns,
}

/// Keeps background compaction away from some runs.
pub(super) struct Claimed<'a>(&'a Maintenance, Vec<Uuid>);

impl Drop for Claimed<'_> {
    fn drop(&mut self) {
        self.0.schedule.lock().claimed.retain(|id| !self.1.contains(id));
    }
}

impl Maintenance {
    pub(super) fn claim(&self, runs: &[Arc<Run>]) -> Claimed<'_> {
        let ids: Vec<_> = runs.iter().map(|run| run.id).collect();
        self.schedule.lock().claimed.extend(&ids);
        Claimed(self, ids)
    }

    /// Waits for the work that is due.
    pub fn settle(&self) {
        // Small merges can make a large one due, whose old parts the small class then deletes.
        [Class::Small, Class::Large, Class::Small]
            .into_iter()
            .for_each(|class| self.wait(class, SETTLE_TASKS));
    }

    fn wait(&self, class: Class, tasks: u64) {
        let mut schedule = self.schedule.lock();
        let enough = schedule.workers[class as usize].tasks_done + tasks;
        self.task_done.wait_while(&mut schedule, |schedule| {
            let worker = &schedule.workers[class as usize];
            worker.running && worker.tasks_done < enough
        });
    }
}

impl Core {
    /// Starts whatever background work is due.
    pub(crate) fn maintain(self: &Arc<Self>, options: &BufferOptions) {
        if !self.context.background {
            return;
        }
        for class in [Class::Small, Class::Large] {
            let mut schedule = self.maintenance.schedule.lock();
            if !schedule.workers[class as usize].running
                && self.next_task(&schedule, class).is_some()
            {
                let (core, options) = (Arc::clone(self), options.clone());
                let started = spawn("persist-compact", move || core.work(class, &options));
                schedule.workers[class as usize].running = started.is_ok();
            }
        }
    }

    /// Holds a writer back while inline runs, which are all in memory, pile up faster than they are
    /// flushed. If the background cannot flush them, the writer tries, and learns why not.
    pub(super) fn relieve(self: &Arc<Self>, options: &BufferOptions) -> Result<()> {
        let backlog = || {
            let state = self.log.cached();
            let unfit = self.maintenance.unfit.ids(&state);
            let is_over = |runs: &&Vec<Arc<Run>>| {
                let inline = runs.iter().filter(|run| run.is_inline() && !unfit.contains(&run.id));
                let (count, bytes) =
                    inline.fold((0, 0), |(count, bytes), run| (count + 1, bytes + run.bytes));
                count >= 4 * policy::INLINE_RUNS || bytes >= 8 * policy::INLINE_BYTES
            };
            [&state.runs, &state.tombstones]
                .into_iter()
                .find(is_over)
                .map(|runs| inline_runs(&self.maintenance.unfit.others(&state, runs)))
        };
        if self.context.background && backlog().is_some() {
            self.maintenance.wait(Class::Small, 3);
            // The append has not been offered, whatever became of the flush.
            let failed = |error: Error| self.blame(error.with_kind(ErrorKind::Io));
            let share = Share::sixteenths(options.for_compaction(), 1);
            backlog().map(|runs| self.merge_runs(&runs, share, 0)).transpose().map_err(failed)?;
        }
        Ok(())
    }

    /// Waits for the background work that is due.
    pub(crate) fn settle(&self) {
        self.maintenance.settle();
    }

    fn next_task(&self, schedule: &Schedule, class: Class) -> Option<Task> {
        let (state, now) = (self.log.cached(), self.storage().now());
        if self.check_alive(&state).is_err() {
            return None;
        }
        match class {
            Class::Small
                if now >= schedule.next_deletion && state.collectable().next().is_some() =>
            {
                Some(Task::DeleteGarbage)
            }
            Class::Small if now >= schedule.next_sweep => Some(Task::Sweep),
            _ if now < schedule.workers[class as usize].rest_until => None,
            _ => {
                let unfit = self.maintenance.unfit.ids(&state);
                let free =
                    |run: &Run| !schedule.claimed.contains(&run.id) && !unfit.contains(&run.id);
                policy::due(&state, class, free).map(Task::Merge)
            }
        }
    }

    fn work(self: Arc<Self>, class: Class, options: &BufferOptions) {
        let mut schedule = self.maintenance.schedule.lock();
        while let Some(task) = self.next_task(&schedule, class) {
            if matches!(task, Task::Sweep) {
                schedule.next_sweep = self.storage().now() + SWEEP_EVERY.as_millis() as u64;
            }
            drop(schedule);
            let merging = matches!(task, Task::Merge(_));
            let outcome = catch_panic("compaction", || self.run(task, class, options));
            // A merge of small runs may have made one of large runs due.
            self.maintain(options);
            schedule = self.maintenance.schedule.lock();
            schedule.workers[class as usize].tasks_done += 1;
            if let Err(error) = outcome {
                metrics::counter!("timely_persist_background_failures_total", "shard" => self.name.clone()).increment(1);
                tracing::warn!(
                    shard = self.name,
                    "background work failed, and will be tried again: {error}"
                );
                let rest = if merging {
                    &mut schedule.workers[class as usize].rest_until
                } else {
                    &mut schedule.next_deletion
                };
                *rest = self.storage().now() + REST.as_millis() as u64;
            }
            self.maintenance.task_done.notify_all();
        }
        schedule.workers[class as usize].running = false;
        self.maintenance.task_done.notify_all();
    }

    fn run(self: &Arc<Self>, task: Task, class: Class, options: &BufferOptions) -> Result<()> {
        match task {
            Task::Merge(inputs) => {
                let budget = Budget::shared(options);
                let _turn = budget.compacting[class as usize].lock();
                let share = Share::sixteenths(
                    options.for_compaction(),
                    if class == Class::Small { 1 } else { 3 },
                );
                self.merge_runs(&inputs, share, 0).map(drop)
            }
            Task::DeleteGarbage => self.delete_garbage().map(drop),
            Task::Sweep => self.collect(self.context.grace).map(drop),
        }
    }
}
