//! The user's handle on a job that has been built: it steps the worker, and returns the job's failure.
//!
//! A job works only within these calls. Each tells the leader what this worker waits for, and steps the worker
//! until the leader answers. On the leader's own worker, the same loop also makes its decisions.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use timely::worker::Worker;

use super::context::JobContext;
use super::leader::JobLeader;
use super::step::{Goal, JobMessage};
use crate::dataflow::{Sink, leader};
use crate::error::Result;
use crate::shard::{Arrow, Shard};

/// How often a follower is asked whether to go on, at least.
const ASK_EVERY: Duration = Duration::from_millis(100);

/// One worker's handle on a job. The job works only while every worker is within one of its methods.
///
/// End it with [`finish`](Self::finish) or [`follow`](Self::follow) on every worker. A handle that is dropped
/// instead stops the job on all workers, as a crash would: what is committed stays.
///
/// # Errors
///
/// A failure is returned on every worker, and commits nothing of its step. To go on, build the job again.
///
/// - [`Conflict`](crate::ErrorKind::Conflict): another copy of the job has started, and this one is fenced off.
/// - [`BadData`](crate::ErrorKind::BadData): an input has a value that its Rust type cannot hold.
/// - [`Overflow`](crate::ErrorKind::Overflow): a sum or a count does not fit.
/// - [`Internal`](crate::ErrorKind::Internal): a closure has panicked.
/// - [`Aborted`](crate::ErrorKind::Aborted): a worker has dropped its handle.
///
/// # Examples
///
/// ```
/// use timely_persist::{Description, Store, timely};
///
/// let store = Store::in_memory()?;
/// timely::execute_directly(move |worker| {
///     let letters = store.shard::<char, u64>("letters")?;
///     let running = store.job("unique")?.dataflow(worker, |flow| {
///         flow.read::<char>("letters").distinct("distinct").write("unique");
///     })?;
///     let unique = store.shard::<char, u64>("unique")?;
///     for time in 0..3 {
///         letters.append(Description::between(time, time + 1), [('a', time, 1)])?;
///         running.catch_up(worker)?;
///         assert_eq!(unique.snapshot(&time)?.collect::<Result<Vec<_>, _>>()?, [('a', 1)]);
///     }
///     running.finish(worker)
/// })?;
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[must_use = "a job does nothing until it is told to catch up, finish or follow"]
pub struct Running {
    pub(super) sink: Sink<u64>,
    pub(super) context: Rc<JobContext>,
    pub(super) leader: RefCell<Option<JobLeader>>,
    /// The outputs and the state. Dropping them waits for their compaction.
    pub(super) _written: Vec<Shard<Arrow, u64>>,
}

impl Running {
    /// Returns when all that the inputs had at the call is in the outputs.
    pub fn catch_up(&self, worker: &mut Worker) -> Result<()> {
        self.work(worker, || Goal::CatchUp)
    }

    /// Takes in what the inputs have, commits, and ends.
    pub fn finish(self, worker: &mut Worker) -> Result<()> {
        self.follow_while(worker, || false)
    }

    /// Goes on as the inputs change. It ends only when all of them are sealed, or on a failure.
    pub fn follow(self, worker: &mut Worker) -> Result<()> {
        self.follow_while(worker, || true)
    }

    /// Like [`follow`](Self::follow), until `go_on` says no on any worker. The job then finishes on all of them.
    /// It is asked several times a second.
    pub fn follow_while(self, worker: &mut Worker, mut go_on: impl FnMut() -> bool) -> Result<()> {
        let mut follows = true;
        self.work(worker, || {
            follows = follows && go_on();
            if follows { Goal::Follow } else { Goal::Finish }
        })?;
        // The leader's leases go first, so that the sink's last clean-up can take what they pinned.
        self.leader.take();
        self.sink.finish(worker).map(drop)
    }

    /// Steps the worker until the leader has answered its `goal`, which may change meanwhile.
    fn work(&self, worker: &mut Worker, mut goal: impl FnMut() -> Goal) -> Result<()> {
        let (context, mut told) = (&self.context, None);
        loop {
            // The answer counts even after a failure: a worker that has had it may have left already.
            if context.has_caught_up.take() || context.has_ended.get() {
                return Ok(());
            }
            let (goal, mut pause) = (goal(), None);
            if self.sink.check().map(|()| told.replace(goal))? != Some(goal) {
                context.send(
                    leader(&context.name, context.peers),
                    JobMessage::Waiting(context.index, goal),
                );
            }
            if let Some(leader) = &mut *self.leader.borrow_mut() {
                context.guard("the job", || {
                    leader.advance(context, &self.sink).map(|own| pause = own)
                });
                self.sink.check()?;
            }
            worker.step_or_park(Some(pause.unwrap_or(ASK_EVERY)));
        }
    }
}

impl fmt::Debug for Running {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Running").field("job", &self.context.name).finish_non_exhaustive()
    }
}
