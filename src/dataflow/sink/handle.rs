//! The user's handle on a sink: it waits for commits, ends the sink, and returns its failure.
//!
//! The handle does no work of its own. It steps the worker, and reads what the leader has reported into the
//! [`SinkState`]. Its [`WriterHandle`] fails the dataflow if it is dropped before the sink has ended.

use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use timely::dataflow::{Scope, Stream};
use timely::progress::Antichain;
use timely::worker::Worker;

use super::options::PersistOptions;
use super::state::{SinkMember, SinkState};
use crate::commit::SinkStats;
use crate::dataflow::failure::WriterHandle;
use crate::error::Result;
use crate::shard::{Core, Shard, checkpoint_text};
use crate::time::ShardTime;

/// One worker's handle on a sink.
///
/// A sink is like a transaction. Call [`finish`](Self::finish) on every worker, after closing the
/// inputs. A handle that is dropped instead, by an early return or a panic, aborts the dataflow on
/// all workers: what is durable stays, and no part of an open epoch commits. For the same reason
/// the last, open epoch of a closed input commits only within `finish` or `wait_for`. Inside a loop,
/// the rounds that have ended commit whenever the worker steps, and only the last waits.
///
/// When anything fails, the durable frontier stops, and every worker's handle returns the cause. So
/// do the handles of all other sinks and sources of that dataflow, which is dropped after them.
/// Another writer is a [`Conflict`](crate::ErrorKind::Conflict), and a worker that gave up is
/// [`Aborted`](crate::ErrorKind::Aborted). To go on, build the dataflow again.
///
/// ```
/// use timely_persist::differential_dataflow::input::Input;
/// use timely_persist::{Persist, Store, timely};
///
/// let shard = Store::in_memory()?.shard::<u32, u64>("numbers")?;
/// let numbers = shard.clone();
/// timely::execute_directly(move |worker| {
///     let (mut input, sink) = worker.dataflow(|scope| {
///         let (input, rows) = scope.new_collection::<u32, isize>();
///         (input, rows.persist(&numbers))
///     });
///     input.insert(7);
///     sink.checkpoint(0, &"line 1")?;
///     input.advance_to(1);
///     input.flush();
///     sink.wait_for(worker, &0)?;
///     assert_eq!(sink.durable().elements(), [1]);
///     drop(input);
///     sink.finish(worker)
/// })?;
/// assert_eq!(shard.checkpoint::<String>()?.0.as_deref(), Some("line 1"));
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[must_use = "a sink that is dropped without `finish` aborts"]
pub struct Sink<T: ShardTime> {
    pub(super) state: Rc<SinkState<T>>,
    handle: WriterHandle<T>,
}

impl<T: ShardTime> Sink<T> {
    /// A sink without operators, for those who wire the three themselves. Every worker builds it.
    /// [`persist`](crate::Persist::persist) does all of this in one call.
    pub fn new<D>(scope: Scope<'_, T>, shard: &Shard<D, T>, options: PersistOptions<T>) -> Self {
        Self::with_members(scope, &shard.core, &[], options)
    }

    pub(super) fn with_members(
        scope: Scope<'_, T>,
        core: &Arc<Core>,
        members: &[SinkMember],
        options: PersistOptions<T>,
    ) -> Self {
        let handle = WriterHandle::new(scope, core.title());
        Self { state: SinkState::new(scope, core, members, options, &handle.gate), handle }
    }

    /// Steps the worker until all updates at or before `time` are durable, or the sink fails.
    ///
    /// The input of every worker must have moved past `time`, or be closed.
    pub fn wait_for(&self, worker: &mut Worker, time: &T) -> Result<()> {
        let SinkState { gate, status, .. } = &*self.state;
        self.state.announce_wait(time);
        let is_durable = || gate.is_done() || !status.durable.borrow().less_equal(time);
        self.handle.wait(worker, Some(time), is_durable)
    }

    /// Steps the worker until the input has ended and all of it is durable, and waits for any
    /// compaction that is due. Workers with several sinks finish them in the same order, upstream
    /// ones first.
    pub fn finish(self, worker: &mut Worker) -> Result<SinkStats> {
        self.handle.wait(worker, None, || self.state.gate.is_done())?;
        // The leader has waited for its own.
        self.state.helped.borrow().iter().for_each(|core| core.settle());
        Ok(self.stats())
    }

    /// Says that the updates of the next commit are the whole contents of the group's members, so that only
    /// the difference commits. The leader calls it while no commit is under way.
    pub(crate) fn replace_contents(&self) {
        self.state.replaces.set(true);
    }

    /// What this worker has committed, which is nothing unless it leads. Unlike [`stats`](Self::stats),
    /// it outlives the sink, and counts a commit that was under way when the dataflow failed.
    pub(crate) fn tally(&self) -> Arc<Mutex<SinkStats>> {
        Arc::clone(&self.state.tally)
    }

    /// The frontier of the times that are not durable yet, as far as this worker has heard. After a
    /// failure the shard's upper may be further on, by commits that were under way.
    pub fn durable(&self) -> Antichain<T> {
        self.state.status.durable.borrow().clone()
    }

    /// A stream without data whose frontier is the durable one, for other operators to follow. It
    /// closes when the sink has finished, and never after a failure. `scope` may be of any dataflow.
    pub fn durable_stream<'scope>(&self, scope: Scope<'scope, T>) -> Stream<'scope, T, Vec<()>> {
        super::durable::follow(scope, &self.state)
    }

    /// The counts as of [`durable`](Self::durable).
    pub fn stats(&self) -> SinkStats {
        self.state.status.stats.get()
    }

    /// The cause of the sink's failure, if any, for those who step the worker themselves.
    pub fn check(&self) -> Result<()> {
        if self.state.gate.is_done() { Ok(()) } else { self.handle.dataflow.check() }
    }

    /// Commits a source's `state` in the same log record as the updates at `time`. Call it on one
    /// worker, before its input moves past `time`. [`Shard::checkpoint`] gives the latest back.
    pub fn checkpoint(&self, time: T, state: &impl Serialize) -> Result<()> {
        self.state.checkpoints.borrow_mut().push((time, checkpoint_text(state)?));
        self.state.gate.wake();
        Ok(())
    }
}

impl<T: ShardTime> fmt::Debug for Sink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sink")
            .field("shard", &self.state.core.name)
            .field("durable", &self.durable())
            .finish()
    }
}
