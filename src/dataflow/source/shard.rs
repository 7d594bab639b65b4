//! `persist_source`: a shard as a collection.
//!
//! The shard's leader follows its log, a window of commits at a time, and hands each part of a window
//! to the next worker in turn. Its lease keeps those parts from clean-up. The frontier moves past a
//! window only when every worker has answered that its parts were emitted.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use differential_dataflow::{AsCollection, VecCollection};
use serde::{Deserialize, Serialize};
use timely::dataflow::operators::Probe;
use timely::dataflow::{ProbeHandle, Scope, Stream};
use timely::progress::Antichain;
use timely::worker::Worker;

use super::dispatch::{TaskQueue, dispatch};
use crate::batch::{Run, UpdateBatch};
use crate::codec::Row;
use crate::dataflow::failure::DataflowHandle;
use crate::dataflow::{different_stores, leader};
use crate::error::{Error, Result, err};
use crate::shard::{Core, Follower, ReadOptions, RowFormat, Shard, Start, Window};
use crate::time::{Frontier, ShardTime, frontier};

/// How long the planner waits for a commit before it looks whether it should stop.
const POLL: Duration = Duration::from_millis(200);

const PAGE_BYTES: usize = 512 << 10;

/// One part, or some inline runs, and which of their times to read.
#[derive(Serialize, Deserialize)]
struct Fetch {
    shard: uuid::Uuid,
    /// Each with its inline updates, which a run does not serialize.
    runs: Vec<(Run, Bytes)>,
    from: Frontier,
    to: Frontier,
    advance: Frontier,
}

/// One worker's handle on a [`persist_source`].
///
/// A source that fails holds its frontier, so that nothing downstream takes the failure for the end
/// of the data. This handle returns the cause, and so do the sinks of the same dataflow and of those
/// built after it. Dropping the handle does not stop the source.
#[must_use = "the handle reports the source's failure"]
pub struct Source<T: ShardTime> {
    handle: DataflowHandle,
    probe: ProbeHandle<T>,
    closing: Arc<AtomicBool>,
}

impl<T: ShardTime> Source<T> {
    /// Steps the worker until all updates at or before `time` have been emitted, or the source fails.
    pub fn wait_for(&self, worker: &mut Worker, time: &T) -> Result<()> {
        self.handle.step_until(worker, || !self.probe.less_equal(time))
    }

    /// Ends the collection after what the shard holds now, in place of following it. Every worker
    /// calls this.
    pub fn close(&self) {
        self.closing.store(true, SeqCst);
    }

    /// Steps the worker until the collection has ended: at `until`, at a sealed shard's end, or after
    /// [`close`](Self::close).
    pub fn finish(self, worker: &mut Worker) -> Result<()> {
        self.handle.step_until(worker, || self.probe.done())
    }

    /// The frontier of the updates that are still to come.
    pub fn frontier(&self) -> Antichain<T> {
        self.probe.with_frontier(|frontier| frontier.to_owned())
    }

    /// The cause of the dataflow's failure, if any, for those who step the worker themselves.
    pub fn check(&self) -> Result<()> {
        self.handle.check()
    }
}

impl<T: ShardTime> fmt::Debug for Source<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").field("frontier", &self.frontier()).finish()
    }
}

/// A shard as a differential collection: its contents as of `as_of`, and then its changes.
///
/// `as_of` must be at or after since, and need not be complete yet. The frontier follows the shard's
/// upper, up to [`ReadOptions::until`]. Parts are spread over all workers, and read only as fast as
/// the slowest takes them. Updates come in no order, and not consolidated.
///
/// The [`Source`] returns any failure, such as [`Unreadable`](crate::ErrorKind::Unreadable) for a time
/// before since, or [`Corrupt`](crate::ErrorKind::Corrupt) for a damaged part.
///
/// ```
/// use timely_persist::{Description, Persist, ReadOptions, Store, persist_source, timely};
///
/// let store = Store::in_memory()?;
/// let (numbers, squares) = (store.shard::<u64, u64>("numbers")?, store.shard::<u64, u64>("squares")?);
/// numbers.append(Description::between(0, 1), [(3, 0, 1)])?;
/// let output = squares.clone();
/// timely::execute_directly(move |worker| {
///     let (source, sink) = worker.dataflow(|scope| {
///         let (rows, source) = persist_source(scope, &numbers, 0, ReadOptions::default().until(1));
///         (source, rows.map(|n| n * n).persist(&output))
///     });
///     source.finish(worker)?;
///     sink.finish(worker)
/// })?;
/// assert_eq!(squares.snapshot(&0)?.next().transpose()?, Some((9, 1)));
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub fn persist_source<'scope, D: Row + Send, T: ShardTime>(
    scope: Scope<'scope, T>,
    shard: &Shard<D, T>,
    as_of: T,
    options: ReadOptions<T>,
) -> (VecCollection<'scope, T, D, isize>, Source<T>) {
    let narrow = |(row, time, diff): (D, T, i64)| {
        let diff = isize::try_from(diff)
            .map_err(|_| err!(Overflow, "a diff of {diff} overflows isize"))?;
        Ok((row, time, diff))
    };
    let (stream, source) =
        build::<D, T, _>(scope, &shard.core, as_of, options.through(shard), narrow);
    (stream.as_collection(), source)
}

/// [`persist_source`] as Arrow batches, with no work done row by row. It fails in the same ways.
///
/// ```
/// use timely_persist::timely::dataflow::operators::Inspect;
/// use timely_persist::{Description, ReadOptions, Store, persist_source_batches, timely};
///
/// let shard = Store::in_memory()?.shard::<u64, u64>("numbers")?;
/// shard.append(Description::between(0, 1), [(3, 0, 1), (4, 0, 2)])?;
/// let (sender, diffs) = std::sync::mpsc::channel();
/// timely::execute_directly(move |worker| {
///     let source = worker.dataflow(|scope| {
///         let (batches, source) = persist_source_batches(scope, &shard, 0, ReadOptions::default().until(1));
///         batches.inspect(move |batch| sender.send(batch.diffs().to_vec()).unwrap());
///         source
///     });
///     source.finish(worker)
/// })?;
/// assert_eq!(diffs.try_iter().flatten().collect::<Vec<_>>(), [1, 2]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub fn persist_source_batches<'scope, D, T: ShardTime>(
    scope: Scope<'scope, T>,
    shard: &Shard<D, T>,
    as_of: T,
    options: ReadOptions<T>,
) -> (Stream<'scope, T, Vec<UpdateBatch<T>>>, Source<T>) {
    build::<crate::Arrow, T, _>(scope, &shard.core, as_of, options, Ok)
}

fn build<'scope, D: RowFormat, T: ShardTime, Out: Send + 'static>(
    scope: Scope<'scope, T>,
    core: &Arc<Core>,
    as_of: T,
    options: ReadOptions<T>,
    convert: fn(D::Update<T>) -> Result<Out>,
) -> (Stream<'scope, T, Vec<Out>>, Source<T>) {
    let (handle, closing) = (DataflowHandle::new(scope), Arc::new(AtomicBool::new(false)));
    let leader = leader(&core.name, scope.peers());
    // The lease is taken now, so that since cannot pass `as_of` once this call has returned.
    let follower = (scope.index() == leader).then(|| {
        let time = &core.layout().time;
        options.scan_as::<D>(core, &*core.state()?).map(drop)?;
        Follower::start(
            core,
            &Start::Eventually(time.erase(&as_of)?),
            time.erase_frontier(&options.until)?,
        )
    });
    let (name, stop) = (core.name.clone(), Arc::clone(&closing));
    let planner = move |plan: &mut TaskQueue<'_, T, _, _, _>| {
        let planned = follower.map_or(Ok(()), |follower| follow(plan, follower?, &as_of, &stop));
        planned.map_err(|error| crate::shard::blame(&name, error))
    };
    let core = Arc::clone(core);
    // A failure goes to the planner, whose lease can tell damage from a part that was cleaned up.
    let runner = move |fetch, emit: &mut dyn FnMut(Vec<Out>) -> Result<()>| {
        let emit = |updates: Vec<_>| emit(updates.into_iter().map(convert).collect::<Result<_>>()?);
        Ok(read::<D, T>(&core, &options, fetch, emit).err())
    };
    let probe = ProbeHandle::new();
    (
        dispatch(scope, "persist_source", leader, planner, runner).probe_with(&probe),
        Source { handle, probe, closing },
    )
}

fn follow<T: ShardTime>(
    plan: &mut TaskQueue<'_, T, Fetch, Option<Error>, ()>,
    mut follower: Follower,
    as_of: &T,
    closing: &AtomicBool,
) -> Result<()> {
    plan.advance(Antichain::from_elem(as_of.clone()))?;
    let mut last = false;
    while !last && !follower.is_done() {
        plan.check()?;
        last = closing.load(SeqCst);
        let timeout = if last { Duration::ZERO } else { follower.poll_interval(POLL) };
        let Some(window) = follower.next(&Frontier::new(), timeout)? else { continue };
        let settle = |failure: Option<Error>| {
            failure.map_or(Ok(()), |error| Err(window.pin.lease.explain(error)))
        };
        for fetch in fetches(&window) {
            while let Some(((), failure)) = plan.due_answer()? {
                settle(failure)?;
            }
            plan.assign(fetch, ())?;
        }
        // The frontier moves only once the whole window is known to have been read.
        while let Some(((), failure)) = plan.answer(Duration::MAX)? {
            settle(failure)?;
        }
        let next =
            frontier::join(&frontier::typed(follower.frontier()), std::slice::from_ref(as_of));
        // Returning closes the stream, after the lease has been released.
        if !next.is_empty() {
            plan.advance(next)?;
        }
    }
    follower.check_started()
}

fn fetches(window: &Window) -> impl Iterator<Item = Fetch> {
    let state = &window.pin.state;
    let runs = state
        .runs
        .iter()
        .filter(|run| !run.span.none_beyond(&window.from) && !run.span.all_beyond(&window.to));
    let (inline, stored): (Vec<_>, Vec<_>) = runs.partition(|run| run.is_inline());
    let inline = (!inline.is_empty())
        .then(|| inline.iter().map(|run| (Run::clone(run), run.inline.clone())).collect());
    let parts = stored
        .into_iter()
        .flat_map(|run| run.parts.iter().map(|part| vec![(run.only(part), Bytes::new())]));
    parts.chain(inline).map(|runs| Fetch {
        shard: state.id,
        runs,
        from: window.from.clone(),
        to: window.to.clone(),
        advance: window.advance.clone(),
    })
}

fn read<D: RowFormat, T: ShardTime>(
    core: &Core,
    options: &ReadOptions<T>,
    fetch: Fetch,
    mut emit: impl FnMut(Vec<D::Update<T>>) -> Result<()>,
) -> Result<()> {
    if fetch.shard != core.id {
        return Err(different_stores());
    }
    let mut state = core.last_seen();
    if fetch.runs.iter().any(|(run, _)| run.schema > state.schema.version()) {
        state = core.state()?;
    }
    let (scan, decoder) = options.scan_as::<D>(core, &state)?;
    let scan =
        crate::batch::Scan { from: fetch.from, to: fetch.to, advance: fetch.advance, ..scan };
    let pages = fetch
        .runs
        .into_iter()
        .flat_map(|(run, inline)| scan.source(&Run { inline, ..run }, PAGE_BYTES).pages);
    pages
        .filter(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0))
        .try_for_each(|page| emit(decoder(&page?)?))
}
