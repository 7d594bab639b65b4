//! The background work of a shard's writers: compaction and clean-up.
//!
//! An append queues the shard for one of the store's threads, for each class of runs that has work due. After a task
//! it queues up anew until none is, so an idle shard costs nothing, and a busy one keeps no other waiting. Each
//! task is chosen from the newest state that the process has seen, and is safe on an old one, because it takes
//! effect only through the log.
//!
//! The other processes of a cluster [help](Core::help) with large merges. A merge names its runs in its lease, and
//! the others choose among the rest. That only spares work: if two merge the same run, the log refuses the second.
//!
//! A task that fails is logged and tried again after a rest. The writer hears of it only once so many
//! inline runs have piled up that it has to wait for them ([`Core::relieve`]).

use std::sync::Arc;
use std::time::Duration;

use super::compact::{MergeKind, inline_runs};
use super::core::Core;
use super::policy::{self, Class};
use super::schedule::Schedule;
use crate::batch::{Budget, BufferOptions, Run, Share};
use crate::error::{Error, ErrorKind, Result, catch_panic};

/// How often a writer looks for orphans and dead leases.
const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// How long a kind of task rests after a failure.
const REST: Duration = Duration::from_secs(10);

enum MaintenanceTask {
    /// Replace these runs by their merge.
    Merge(Vec<Arc<Run>>),
    /// Delete the parts that merges have replaced.
    DeleteGarbage,
    /// A whole clean-up, which also lists the parts to find orphans.
    Sweep,
}

/// Why a process works on a shard.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It commits to the shard, and does all kinds of task.
    Appender,
    /// It only writes parts, and so does not hear of new records unless it reads them.
    Helper,
}

impl Core {
    /// Starts whatever background work is due.
    pub(crate) fn maintain(self: &Arc<Self>, options: &BufferOptions) {
        if !self.context.background {
            return;
        }
        for class in [Class::Small, Class::Large] {
            let mut schedule = self.scheduler.schedule.lock();
            if !schedule.threads[class as usize].running
                && self.next_task(&schedule, class).is_some()
            {
                self.enqueue(&mut schedule, class, options, Role::Appender);
            }
        }
    }

    /// Takes on large merges that are due and that no other process has begun, after a commit by one of those.
    pub(crate) fn help(self: &Arc<Self>, options: &BufferOptions) {
        let mut schedule = self.scheduler.schedule.lock();
        if !schedule.threads[Class::Large as usize].running {
            self.enqueue(&mut schedule, Class::Large, options, Role::Helper);
        }
    }

    fn enqueue(
        self: &Arc<Self>,
        schedule: &mut Schedule,
        class: Class,
        options: &BufferOptions,
        role: Role,
    ) {
        let (core, options, span) = (Arc::clone(self), options.clone(), tracing::Span::current());
        let work = move || span.in_scope(|| core.work(class, &options, role));
        schedule.threads[class as usize].running = self.context.background
            && self.context.threads.upkeep[class as usize].run(work).is_ok();
    }

    /// Holds a writer back while inline runs, which are all in memory, pile up faster than they are
    /// flushed. If the background cannot flush them, the writer tries, and learns why not.
    pub(super) fn relieve(self: &Arc<Self>, options: &BufferOptions) -> Result<()> {
        let backlog = || {
            let state = self.log.cached();
            let unfit = self.scheduler.unfit.ids(&state);
            let is_over = |runs: &&Vec<Arc<Run>>| {
                let inline = runs.iter().filter(|run| run.is_inline() && !unfit.contains(&run.id));
                let (count, bytes) =
                    inline.fold((0, 0), |(count, bytes), run| (count + 1, bytes + run.bytes));
                count >= 4 * policy::INLINE_RUNS || bytes >= 8 * policy::INLINE_BYTES
            };
            [&state.runs, &state.tombstones]
                .into_iter()
                .find(is_over)
                .map(|runs| inline_runs(&self.scheduler.unfit.others(&state, runs)))
        };
        if self.context.background && backlog().is_some() {
            self.scheduler.wait(Class::Small, 3);
            // Even a flush in doubt is `Io` to the writer, whose append has not been offered yet.
            let failed = |error: Error| self.blame(error.with_kind(ErrorKind::Io));
            let share = Share::sixteenths(options.for_compaction(), 1);
            backlog()
                .map(|runs| self.merge_runs(&runs, share, MergeKind::Small))
                .transpose()
                .map_err(failed)?;
        }
        Ok(())
    }

    /// Waits for the background work that is due.
    pub(crate) fn settle(&self) {
        self.scheduler.settle();
    }

    /// What the thread of `class` should do now, if anything. That of small runs also cleans up.
    fn next_task(&self, schedule: &Schedule, class: Class) -> Option<MaintenanceTask> {
        let (state, now) = (self.log.cached(), self.storage().now());
        if self.check_alive(&state).is_err() {
            return None;
        }
        match class {
            Class::Small
                if now >= schedule.next_deletion && state.collectable().next().is_some() =>
            {
                Some(MaintenanceTask::DeleteGarbage)
            }
            Class::Small if now >= schedule.next_sweep => Some(MaintenanceTask::Sweep),
            _ if now < schedule.threads[class as usize].rest_until => None,
            _ => {
                let unfit = self.scheduler.unfit.ids(&state);
                let taken = state.runs_being_merged(now);
                let free = |run: &Run| {
                    [&schedule.reserved, &unfit, &taken].iter().all(|ids| !ids.contains(&run.id))
                };
                policy::due(&state, class, free).map(MaintenanceTask::Merge)
            }
        }
    }

    /// Does one task, and queues up for the next. It finds that nothing is due and marks itself as ended under one
    /// lock, so an append either is seen by it or queues the shard anew.
    fn work(self: Arc<Self>, class: Class, options: &BufferOptions, role: Role) {
        if role == Role::Helper
            && let Err(error) = catch_panic("compaction", || self.state())
        {
            tracing::debug!(shard = self.name, %error, "could not look for merges to help with");
        }
        let mut schedule = self.scheduler.schedule.lock();
        if let Some(task) = self.next_task(&schedule, class) {
            if matches!(task, MaintenanceTask::Sweep) {
                schedule.next_sweep = self.storage().now() + SWEEP_EVERY.as_millis() as u64;
            }
            drop(schedule);
            let merging = matches!(task, MaintenanceTask::Merge(_));
            let outcome = catch_panic("compaction", || {
                self.run(task, class, options)?;
                // The appender may have ended by now.
                if role == Role::Helper { self.delete_garbage().map(drop) } else { Ok(()) }
            });
            if role == Role::Appender {
                // A merge of small runs may have made one of large runs due.
                self.maintain(options);
            }
            schedule = self.scheduler.schedule.lock();
            schedule.threads[class as usize].tasks_done += 1;
            if let Err(error) = outcome {
                metrics::counter!("timely_persist_background_failures_total", "shard" => self.name.clone()).increment(1);
                tracing::warn!(
                    shard = self.name,
                    "background work failed, and will be tried again: {error}"
                );
                let rest = if merging {
                    &mut schedule.threads[class as usize].rest_until
                } else {
                    &mut schedule.next_deletion
                };
                *rest = self.storage().now() + REST.as_millis() as u64;
            }
            self.enqueue(&mut schedule, class, options, role);
        } else {
            schedule.threads[class as usize].running = false;
        }
        self.scheduler.task_done.notify_all();
    }

    fn run(
        self: &Arc<Self>,
        task: MaintenanceTask,
        class: Class,
        options: &BufferOptions,
    ) -> Result<()> {
        match task {
            MaintenanceTask::Merge(inputs) => {
                let budget = Budget::shared(options);
                let _turn = budget.compacting[class as usize].lock();
                let (sixteenths, kind) = match class {
                    Class::Small => (1, MergeKind::Small),
                    Class::Large => (3, MergeKind::Large),
                };
                let share = Share::sixteenths(options.for_compaction(), sixteenths);
                self.merge_runs(&inputs, share, kind).map(drop)
            }
            MaintenanceTask::DeleteGarbage => self.delete_garbage().map(drop),
            MaintenanceTask::Sweep => self.collect(self.context.grace).map(drop),
        }
    }
}
