//! What one process knows of its background work on a shard: which threads run, and which runs they
//! must leave alone. The work itself is in [`maintenance`](super::maintenance).
//!
//! None of this is stored, and none of it is needed for safety: the log refuses a merge whose inputs
//! are gone. It keeps the threads of a process from doing the same work twice, or failing work for ever.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use uuid::Uuid;

use super::policy::Class;
use super::state::State;
use crate::batch::Run;
use crate::error::Error;

/// How many tasks [`Scheduler::settle`] waits for at most, since other writers may add more.
const SETTLE_TASKS: u64 = 16;

/// The thread that works on one [`Class`] of runs.
#[derive(Default)]
pub(super) struct ThreadStatus {
    pub running: bool,
    pub tasks_done: u64,
    /// No merge starts before this time. Times here are milliseconds of the store's clock.
    pub rest_until: u64,
}

#[derive(Default)]
pub(super) struct Schedule {
    /// Indexed by [`Class`].
    pub threads: [ThreadStatus; 2],
    /// The runs that a compaction on demand is merging.
    pub reserved: HashSet<Uuid>,
    /// When to look for orphans and dead leases next.
    pub next_sweep: u64,
    /// Deleting rests on its own, so that a part that cannot be deleted holds up no merge.
    pub next_deletion: u64,
}

/// The [`Schedule`], shared between the background threads and those who wait for them.
#[derive(Default)]
pub(super) struct Scheduler {
    pub schedule: Mutex<Schedule>,
    /// Notified after each task, and when a thread ends.
    pub task_done: Condvar,
    pub unfit: UnfitRuns,
}

/// Keeps background compaction away from some runs, until it is dropped.
pub(super) struct ReservedRuns<'a>(&'a Scheduler, Vec<Uuid>);

impl Drop for ReservedRuns<'_> {
    fn drop(&mut self) {
        self.0.schedule.lock().reserved.retain(|id| !self.1.contains(id));
    }
}

impl Scheduler {
    pub fn reserve(&self, runs: &[Arc<Run>]) -> ReservedRuns<'_> {
        let ids: Vec<_> = runs.iter().map(|run| run.id).collect();
        self.schedule.lock().reserved.extend(&ids);
        ReservedRuns(self, ids)
    }

    /// Waits for the work that is due.
    pub fn settle(&self) {
        // Small merges can make a large one due, whose old parts the small class then deletes.
        for class in [Class::Small, Class::Large, Class::Small] {
            self.wait(class, SETTLE_TASKS);
        }
    }

    /// Waits until the thread of `class` has ended, or has done this many more tasks.
    pub fn wait(&self, class: Class, tasks: u64) {
        let mut schedule = self.schedule.lock();
        let enough = schedule.threads[class as usize].tasks_done + tasks;
        self.task_done.wait_while(&mut schedule, |schedule| {
            let thread = &schedule.threads[class as usize];
            thread.running && thread.tasks_done < enough
        });
    }
}

/// The runs that this process has set aside and why, by their id and the version of the schema.
#[derive(Default)]
pub(super) struct UnfitRuns(Mutex<HashMap<(Uuid, u32), Error>>);

impl UnfitRuns {
    pub fn insert(&self, state: &State, run: &Run, reason: Error) {
        self.0.lock().insert((run.id, state.schema.version()), reason);
    }

    /// Why a run is set aside, if it is.
    pub fn reason(&self, state: &State, run: &Run) -> Option<Error> {
        self.0.lock().get(&(run.id, state.schema.version())).cloned()
    }

    /// The ids of the runs that are set aside under a state's schema. There are nearly always none.
    pub fn ids(&self, state: &State) -> HashSet<Uuid> {
        let unfit = self.0.lock();
        let current = unfit.keys().filter(|(_, version)| *version == state.schema.version());
        current.map(|(id, _)| *id).collect()
    }

    /// Those of `runs` that are not set aside.
    pub fn others(&self, state: &State, runs: &[Arc<Run>]) -> Vec<Arc<Run>> {
        let unfit = self.ids(state);
        runs.iter().filter(|run| !unfit.contains(&run.id)).cloned().collect()
    }
}
