//! `append_batches`: commits complete descriptions, as many at once as there are.

use std::collections::VecDeque;
use std::rc::Rc;

use timely::dataflow::Stream;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::background::Background;
use super::commit::{Committer, Complete, FUSED_ROW_BYTES};
use super::sink::{Report, Shared, Sink};
use super::write::{HollowBatch, Written};
use crate::error::{Result, err};
use crate::time::frontier::{reaches, show};
use crate::time::{Description, Frontier, ShardTime};

/// How many descriptions may wait for their batches before minting stops.
///
/// While one worker is slow with its batch, the others each send up to `inline` bytes of rows for
/// every later description, and those pile up here. Without descriptions they keep their updates,
/// within their own shares of the budget.
fn max_backlog(peers: usize, inline: usize) -> usize {
    (2 * FUSED_ROW_BYTES / (peers * inline).max(1)).clamp(2, 64)
}

struct Appender<T: ShardTime> {
    sink: Rc<Shared<T>>,
    thread: Background<Complete, Report>,
    /// Where the next description must start.
    lower: Frontier,
    descriptions: VecDeque<Description<T>>,
    max_backlog: usize,
    batches: Vec<HollowBatch<T>>,
}

impl<T: ShardTime> Appender<T> {
    /// Hands the thread every description for which no more batches can arrive.
    fn advance(&mut self, written: &timely::progress::Antichain<T>) -> Result<()> {
        let time = &self.sink.layout.time;
        let (mut last, mut closed) = (None, false);
        while let Some(next) = self.descriptions.pop_front_if(|next| reaches(written, next.upper()))
        {
            let lower = time.erase_frontier(next.lower())?;
            if lower != self.lower || closed {
                return Err(self
                    .sink
                    .core
                    .overtaken(&lower, &self.lower)
                    .context("a description is out of line"));
            }
            closed = next.upper().is_empty();
            if !closed {
                self.lower = time.erase_frontier(next.upper())?;
            }
            last = Some(next);
        }
        if let Some(last) = last {
            let mut written = Written::default();
            let complete = self
                .batches
                .extract_if(.., |batch| reaches(last.upper(), batch.description().upper()));
            complete.for_each(|batch| written.absorb(batch.written));
            tracing::trace!(
                shard = self.sink.core.name,
                upper = show(&self.lower),
                closed,
                "complete"
            );
            // While this waits, this worker mints nothing, so the others keep their updates.
            let bytes = written.contents.row_bytes();
            self.thread.send(
                Complete { upper: self.lower.clone(), closed, written },
                bytes,
                FUSED_ROW_BYTES,
            );
        }
        let backlogged = self.descriptions.len() >= self.max_backlog;
        if self.sink.backlogged.replace(backlogged) && !backlogged {
            self.sink.wake();
        }
        while let Some(report) = self.thread.poll()? {
            self.sink.publish(report);
        }
        Ok(())
    }
}

/// Commits the batches of each description, once all workers have written theirs.
///
/// One worker appends, the same that mints. All descriptions that become complete while a commit is
/// under way fuse into the next `compare_and_append`, so a slow store gets fewer, larger ones. A
/// description without batches moves the upper all the same. Few rows commit inside the log record.
///
/// It gives the [`durable_stream`](Sink::durable_stream).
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
    let (sink, scope) = (Rc::clone(&sink.shared), batches.scope());
    let mut builder = OperatorBuilder::new("append_batches".to_owned(), scope);
    let leader = sink.leader as u64;
    let mut descriptions = builder.new_input(descriptions, Pipeline);
    let mut batches = builder.new_input(batches, Exchange::new(move |_: &HollowBatch<T>| leader));
    let address = builder.operator_info().address;
    let mut running = None;
    if sink.is_leader {
        sink.guard(|| {
            let parts = sink
                .parts
                .borrow()
                .clone()
                .ok_or_else(|| err!(InvalidInput, "the sink has ended"))?;
            let committer = Committer::new(&sink, parts);
            let activator = scope.worker().sync_activator_for(address.to_vec());
            let thread =
                Background::writer("persist-append", activator, move |link| committer.serve(link))?;
            let (descriptions, batches) = Default::default();
            running = Some(Appender {
                sink: Rc::clone(&sink),
                thread,
                lower: sink.resume(),
                descriptions,
                max_backlog: max_backlog(scope.peers(), sink.options.buffer.inline_limit()),
                batches,
            });
            Ok(())
        });
    }
    sink.operators.borrow_mut().push(scope.activator_for(address));
    builder.build_reschedule(move |_| {
        move |frontiers| {
            descriptions.for_each(|_, new| {
                running.iter_mut().for_each(|own| own.descriptions.extend(new.drain(..)))
            });
            batches.for_each(|_, new| running.iter_mut().for_each(|own| own.batches.append(new)));
            running.take_if(|own| !sink.guard(|| own.advance(&frontiers[1].frontier().to_owned())));
            running.is_some()
        }
    });
}
