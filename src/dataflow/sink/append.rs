//! `append_batches`: commits complete descriptions, as many at once as there are.
//!
//! | Frontier | Means |
//! |---|---|
//! | Input of batches | Once it has passed a description, every worker's batch for that is here |
//! | The [durable stream](super::durable) | The shard's upper: all times before it are durable |
//!
//! The operator has no output, and only decides what is complete. A [thread](super::commit_thread)
//! commits that, and reports the new upper, which the operator [broadcasts](super::status) to all
//! workers. So the durable frontier moves only after the log record is durable.
//!
//! Once the dataflow has failed, the operator hands over and reports nothing more. A commit that the
//! thread has begun still lands, which is harmless: its descriptions were complete.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use timely::dataflow::Stream;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Antichain;
use timely::scheduling::SyncActivator;

use super::commit_thread::{self, Complete};
use super::handle::Sink;
use super::hollow::{HollowBatch, Written};
use super::state::SinkState;
use super::status::{CommitReport, StatusMessage};
use crate::commit::FUSED_ROW_BYTES;
use crate::dataflow::background::Background;
use crate::error::Result;
use crate::time::frontier::{reaches, show};
use crate::time::{Description, Frontier, ShardTime};

/// Commits the batches of each description, once all workers have written theirs.
///
/// One worker appends, the same that mints. All descriptions that become complete while a commit is
/// under way fuse into the next `compare_and_append`, so a slow store gets fewer, larger ones. A
/// description without batches moves the upper all the same. Few rows commit inside the log record.
///
/// It gives the [`durable_stream`](Sink::durable_stream). If another writer has moved the shard's
/// upper, the sink fails with a [`Conflict`](crate::ErrorKind::Conflict), unless its options allow for one.
///
/// This is what [`persist`](crate::Persist::persist) wires:
///
/// ```
/// use timely_persist::timely::dataflow::operators::vec::ToStream;
/// use timely_persist::{PersistOptions, Sink, Store, timely};
/// use timely_persist::{append_batches, mint_batch_descriptions, split_frontier, write_batches};
///
/// let shard = Store::in_memory()?.shard::<u32, u64>("numbers")?;
/// let stats = timely::execute_directly(move |worker| {
///     let sink = worker.dataflow(|scope| {
///         let updates = [(7_u32, 0_u64, 1_i64)].to_stream(scope);
///         let sink = Sink::new(scope, &shard, PersistOptions::default());
///         let (updates, frontier) = split_frontier(updates);
///         let descriptions = mint_batch_descriptions(&sink, frontier);
///         let batches = write_batches(&sink, updates, descriptions.clone());
///         append_batches(&sink, descriptions, batches);
///         sink
///     });
///     sink.finish(worker)
/// })?;
/// assert_eq!((stats.updates, stats.commits), (1, 1));
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub fn append_batches<'scope, T: ShardTime>(
    sink: &Sink<T>,
    descriptions: Stream<'scope, T, Vec<Description<T>>>,
    batches: Stream<'scope, T, Vec<HollowBatch<T>>>,
) -> Stream<'scope, T, Vec<()>> {
    let scope = batches.scope();
    build(sink, descriptions, batches);
    sink.durable_stream(scope)
}

/// [`append_batches`] without the stream, whose progress would cost every commit a little.
pub(super) fn build<'scope, T: ShardTime>(
    sink: &Sink<T>,
    descriptions: Stream<'scope, T, Vec<Description<T>>>,
    batches: Stream<'scope, T, Vec<HollowBatch<T>>>,
) {
    let (sink, scope) = (Rc::clone(&sink.state), batches.scope());
    let mut builder = OperatorBuilder::new("append_batches".to_owned(), scope);
    let leader = sink.leader as u64;
    let mut descriptions = builder.new_input(descriptions, Pipeline);
    let mut batches = builder.new_input(batches, Exchange::new(move |_: &HollowBatch<T>| leader));
    let address = builder.operator_info().address;
    // Only the leader has one, and only until the sink has ended or failed.
    let mut running = None;
    if scope.index() == sink.leader {
        let activator = scope.worker().sync_activator_for(address.to_vec());
        sink.guard(|| {
            Appender::start(&sink, scope.peers(), activator).map(|own| running = Some(own))
        });
    }
    sink.gate.watch(scope.activator_for(address));

    builder.build_reschedule(move |_| {
        move |frontiers| {
            descriptions.for_each(|_, new| {
                running.iter_mut().for_each(|own| own.descriptions.extend(new.drain(..)))
            });
            batches.for_each(|_, new| running.iter_mut().for_each(|own| own.batches.append(new)));
            running.take_if(|own| !sink.guard(|| own.advance(&frontiers[1].frontier().to_owned())));
            // The operator outlives its inputs, because the last commit is still under way then.
            running.is_some()
        }
    });
}

/// The leader's state.
struct Appender<T: ShardTime> {
    sink: Rc<SinkState<T>>,
    thread: Background<Complete, CommitReport>,
    /// Where the next description must start.
    lower: Frontier,
    /// The descriptions for which more batches may come, and the batches that have come.
    descriptions: VecDeque<Description<T>>,
    batches: Vec<HollowBatch<T>>,
    max_backlog: usize,
}

impl<T: ShardTime> Appender<T> {
    fn start(sink: &Rc<SinkState<T>>, peers: usize, activator: SyncActivator) -> Result<Self> {
        let committer = sink.committer()?;
        Ok(Self {
            sink: Rc::clone(sink),
            thread: commit_thread::start(committer, Arc::clone(&sink.tally), activator),
            lower: sink.resume(),
            descriptions: VecDeque::new(),
            batches: Vec::new(),
            max_backlog: max_backlog(peers, sink.options.buffer.inline_limit()),
        })
    }

    /// Hands the thread what is complete with the frontier of batches at `written`, and passes on
    /// what the thread has committed.
    fn advance(&mut self, written: &Antichain<T>) -> Result<()> {
        if let Some(complete) = self.take_complete(written)? {
            let (shard, bytes) = (&self.sink.core.name, complete.written.row_bytes());
            tracing::trace!(shard, upper = show(&complete.upper), complete.closed, "complete");
            // While this waits for room, this worker mints nothing, so the others keep their updates.
            self.thread.send(complete, bytes, FUSED_ROW_BYTES);
        }
        let is_backlogged = self.descriptions.len() >= self.max_backlog;
        if self.sink.is_backlogged.replace(is_backlogged) && !is_backlogged {
            self.sink.gate.wake();
        }
        while let Some(report) = self.thread.poll()? {
            self.sink.status.broadcast(StatusMessage::Report(report));
        }
        Ok(())
    }

    /// Takes all descriptions that `written` has passed, with their batches, as one.
    fn take_complete(&mut self, written: &Antichain<T>) -> Result<Option<Complete>> {
        let (time, mut last, mut closed) = (&self.sink.start.layout.time, None, false);
        while let Some(next) = self.descriptions.pop_front_if(|next| reaches(written, next.upper()))
        {
            let lower = time.erase_frontier(next.lower())?;
            if lower != self.lower || closed {
                let error = self.sink.core.overtaken(&lower, &self.lower);
                return Err(error.context("a description is out of line"));
            }
            // The last description has no upper. Its newest update decides where its commit ends.
            closed = next.upper().is_empty();
            if !closed {
                self.lower = time.erase_frontier(next.upper())?;
            }
            last = Some(next);
        }
        let Some(last) = last else { return Ok(None) };
        let is_within =
            |batch: &mut HollowBatch<T>| reaches(last.upper(), batch.description.upper());
        let mut written = Written::default();
        self.batches.extract_if(.., is_within).for_each(|batch| written.absorb(batch.written));
        Ok(Some(Complete {
            upper: self.lower.clone(),
            closed,
            written,
            replaces: self.sink.replaces.take(),
        }))
    }
}

/// How many descriptions may wait for their batches before minting stops.
///
/// While one worker is slow with its batch, the others each send up to `inline` bytes of rows for
/// every later description, and those pile up here. Without descriptions they keep their updates,
/// within their own shares of the budget.
fn max_backlog(peers: usize, inline: usize) -> usize {
    (2 * FUSED_ROW_BYTES / (peers * inline).max(1)).clamp(2, 64)
}
