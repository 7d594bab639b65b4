//! `write_batches`: each worker writes the updates that it has.
//!
//! | Frontier | Means |
//! |---|---|
//! | Input of updates | Once it has passed a description, this worker has all of its updates for that |
//! | Output | The lower of the oldest description for which this worker may still send a batch |
//!
//! The operator holds a capability at that lower until the batch's parts are durable and the batch
//! has been sent. So when the output's frontier has passed a description, `append_batches` has every
//! worker's batch for it, and a worker with nothing to write need send nothing. After a failure the
//! capability stays where it is, and the description is never committed.
//!
//! Updates wait on the worker while they are few. Once they are many they go to a
//! [thread](super::write_thread), which sorts them, spills them and writes parts. A description that
//! needs nothing of the thread is answered at once, with the rows themselves.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use timely::dataflow::Stream;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Antichain;
use timely::scheduling::SyncActivator;

use super::admission::Admission;
use super::handle::Sink;
use super::hollow::{HollowBatch, Written};
use super::input::{Convert, Converted, SinkInput};
use super::state::{SinkOutput, SinkState};
use super::write_thread::{CutOutcome, WriteThread};
use crate::batch::{BatchWriter, Chunks, PartStore, Share};
use crate::error::{Error, Result, err};
use crate::time::frontier::{self, join, reaches};
use crate::time::{Description, Frontier, ShardTime, Time};

const NEED_STEP: usize = 16 << 10;

/// Writes each worker's updates where they are, and emits a [`HollowBatch`] for each description
/// that it has any for. No data is exchanged.
///
/// Updates may arrive long before their description, and any number of them: they are sorted and
/// spilled within the memory budget. The worker is held up only while its share of that is spent.
/// Updates before the shard's upper are dropped, counted, and warned of once.
///
/// `descriptions` must reach every worker, in order. The output's frontier passes a description's
/// upper when all workers have emitted their batches for it. [`append_batches`](crate::append_batches)
/// has an example.
pub fn write_batches<'scope, T: ShardTime, C: SinkInput<T>>(
    sink: &Sink<T>,
    updates: Stream<'scope, T, C>,
    descriptions: Stream<'scope, T, Vec<Description<T>>>,
) -> Stream<'scope, T, Vec<HollowBatch<T>>> {
    write_output(sink, 0, updates, descriptions)
}

/// [`write_batches`] for the sink's [output](SinkState::output) with this number.
pub(super) fn write_output<'scope, T: ShardTime, C: Convert<T>>(
    sink: &Sink<T>,
    number: usize,
    updates: Stream<'scope, T, C>,
    descriptions: Stream<'scope, T, Vec<Description<T>>>,
) -> Stream<'scope, T, Vec<HollowBatch<T>>> {
    let (sink, scope) = (Rc::clone(&sink.state), updates.scope());
    let mut builder = OperatorBuilder::new("write_batches".to_owned(), scope);
    let (mut output, batches) = builder.new_output::<Vec<HollowBatch<T>>>();
    // The output follows neither input: its frontier is only what this operator holds.
    let mut updates = builder.new_input_connection(updates, Pipeline, []);
    let mut descriptions = builder.new_input_connection(descriptions, Pipeline, []);
    let address = builder.operator_info().address;
    // It is dropped once the sink has ended or failed, which stops its thread and frees its memory.
    let mut running =
        WorkerWriter::new(&sink, number, scope.worker().sync_activator_for(address.to_vec()));
    sink.gate.watch(scope.activator_for(address));

    builder.build(move |capabilities| {
        let (mut held, mut pending) = (CapabilitySet::from(capabilities), C::Pending::default());
        move |frontiers| {
            let _span = tracing::trace_span!("write_batches", shard = sink.core.name).entered();
            updates.for_each(|message, container| {
                let Some(writer) = &mut running else { return };
                sink.guard(|| {
                    container.convert(
                        message.stamp().elements(),
                        &mut pending,
                        &mut writer.converted,
                    )?;
                    writer.take_converted()
                });
            });
            descriptions.for_each(|_, new| {
                running.iter_mut().for_each(|writer| writer.waiting.extend(new.drain(..)))
            });
            let Some(writer) = &mut running else { return };
            let is_healthy = sink.guard(|| {
                let flush = |converted: &mut _| C::flush(&mut pending, converted);
                let mut finished = writer.advance(&frontiers[0].frontier(), flush)?;
                if !finished.is_empty() {
                    output.activate().give(&held, &mut finished);
                }
                let moved =
                    writer.unsent().map_or(Ok(()), |lower| held.try_downgrade(lower.iter()));
                moved.map_err(|_| err!(InvalidInput, "a description ends before it starts"))
            });
            if sink.gate.is_done() {
                held = CapabilitySet::new();
            }
            if !is_healthy || held.is_empty() {
                running = None;
            }
        }
    });
    batches
}

/// One worker's state. A description goes from `waiting` to `writing`, and then out as a batch.
struct WorkerWriter<T: ShardTime> {
    sink: Rc<SinkState<T>>,
    /// The number of the output, and where this worker's parts of it go.
    number: usize,
    parts: PartStore,
    /// This worker's share of the memory budget. It is modest from a small batch until the next large one. Between
    /// large ones, others would grow into it only to shrink again, and the allocator would keep their memory.
    share: Share,
    need: Option<usize>,
    /// The input as pages, before they are admitted.
    converted: Converted<T>,
    admission: Admission,
    /// The updates that wait on the worker, and the source's states that wait with them.
    on_worker: Chunks,
    checkpoints: Vec<(Time, Arc<str>)>,
    /// The thread's end is made when it is first needed, and takes the activator to wake this operator with.
    thread: Option<WriteThread>,
    activator: Option<SyncActivator>,
    /// Descriptions whose updates may not all have arrived.
    waiting: VecDeque<Description<T>>,
    /// Batches whose contents the thread is writing.
    writing: VecDeque<HollowBatch<T>>,
}

impl<T: ShardTime> WorkerWriter<T> {
    fn new(sink: &Rc<SinkState<T>>, number: usize, activator: SyncActivator) -> Option<Self> {
        let SinkOutput { target, row_type } = sink.output(number)?;
        let (share, start) = (Share::with_need(sink.options.buffer.clone(), Some(0)), &sink.start);
        let is_total = start.layout.time.is_total();
        Some(Self {
            number,
            parts: target.parts,
            converted: Converted {
                layout: target.layout,
                row_type,
                page_bytes: share.sizes().page,
                pages: Vec::new(),
                checkpoints: Vec::new(),
            },
            admission: Admission::new(
                &target.core.name,
                sink.resume(),
                start.unwritten.clone(),
                is_total,
            ),
            sink: Rc::clone(sink),
            share,
            need: Some(0),
            on_worker: Chunks::default(),
            checkpoints: Vec::new(),
            thread: None,
            activator: Some(activator),
            waiting: VecDeque::new(),
            writing: VecDeque::new(),
        })
    }

    /// Keeps what is new of the converted input, and of the user's checkpoints.
    fn take_converted(&mut self) -> Result<()> {
        let sizes = self.share.sizes();
        self.converted.page_bytes = sizes.page;
        for page in std::mem::take(&mut self.converted.pages) {
            self.on_worker.push(self.admission.admit(page)?, sizes.page)?;
            if self.on_worker.bytes() > sizes.inline {
                self.hand_over()?;
            }
        }
        // The user's checkpoints are the group's, and no member's.
        let users = if self.number == 0 { self.sink.checkpoints.take() } else { Vec::new() };
        for (time, state) in self.converted.checkpoints.drain(..).chain(users) {
            let time = self.sink.start.layout.time.erase(&time)?;
            if self.admission.admit_checkpoint(&time)? {
                self.checkpoints.push((time, state));
            }
        }
        Ok(())
    }

    /// Moves the updates that wait on the worker to the thread. This waits while the thread's queue
    /// is full, which is how slow storage holds the dataflow back.
    fn hand_over(&mut self) -> Result<&mut WriteThread> {
        self.set_need(None);
        if let Some(activator) = self.activator.take() {
            let (layout, parts) = (&self.converted.layout, self.parts.clone());
            let writer = BatchWriter::new(layout, parts, self.share.clone())?;
            let pool = self.sink.core.writer_threads();
            self.thread = Some(WriteThread::start(writer, pool, activator));
        }
        let thread =
            self.thread.as_mut().ok_or_else(|| Error::internal("the thread did not start"))?;
        let sizes = self.share.sizes();
        for page in self.on_worker.cut(&Frontier::new(), sizes.page)? {
            thread.push(page, sizes.queue());
        }
        Ok(thread)
    }

    /// Tells the budget what this worker needs. That is in steps, so that small commits do not contend for its lock.
    fn set_need(&mut self, bytes: Option<usize>) {
        let need = bytes.map(|bytes| bytes.next_multiple_of(NEED_STEP));
        if std::mem::replace(&mut self.need, need) != need {
            self.share.set_need(need);
        }
    }

    /// Cuts every description that `input` has passed, and gives the batches that are finished.
    /// `flush` converts the rows that the input's encoder still holds.
    fn advance(
        &mut self,
        input: &[T],
        mut flush: impl FnMut(&mut Converted<T>) -> Result<()>,
    ) -> Result<Vec<HollowBatch<T>>> {
        self.take_converted()?;
        let mut finished = Vec::new();
        while let Some(description) = self.next_complete(input) {
            flush(&mut self.converted)?;
            self.take_converted()?;
            finished.extend(self.cut(description)?);
        }
        while let Some(cut) = self.thread.as_mut().map(WriteThread::poll).transpose()?.flatten() {
            finished.push(self.finish_oldest(cut)?);
        }
        if self.need.is_some() {
            // The encoder may hold up to a page more.
            self.set_need(Some(self.on_worker.bytes() + self.converted.page_bytes));
        } else if self.share.was_woken() {
            self.thread.iter().for_each(WriteThread::fit);
        }
        if let Some(batch) = finished.first_mut() {
            batch.written.dropped = std::mem::take(&mut self.admission.dropped);
        }
        finished.retain(|batch| !batch.written.is_empty());
        for HollowBatch { written, .. } in finished.iter_mut().filter(|_| self.number > 0) {
            written.members.insert(self.number, std::mem::take(&mut written.contents));
        }
        Ok(finished)
    }

    /// The next description, if no more updates can arrive for it. The last one, which has no end,
    /// also waits for the user: a worker that has given up closes its input too.
    fn next_complete(&mut self, input: &[T]) -> Option<Description<T>> {
        self.waiting.pop_front_if(|next| {
            reaches(&join(input, next.lower()), next.upper())
                && (!next.upper().is_empty() || self.sink.gate.may_end(next.lower()))
        })
    }

    /// Starts a description's batch, and gives it if it is finished already.
    fn cut(&mut self, description: Description<T>) -> Result<Option<HollowBatch<T>>> {
        let time = &self.sink.start.layout.time;
        let lower = time.erase_frontier(description.lower())?;
        let upper = time.erase_frontier(description.upper())?;
        self.admission.pass(&lower, &upper)?;

        let due = self.checkpoints.extract_if(.., |(time, _)| !upper.less_equal(time));
        let checkpoint =
            due.filter(|(time, _)| lower.less_equal(time)).max_by(|a, b| a.0.cmp(&b.0));
        let mut written = Written { checkpoint, ..Written::default() };
        if upper.is_empty() {
            // The shard's upper must pass all that was sent, checkpointed or waited for.
            let times = [
                self.on_worker.span().map(|span| span.greatest),
                self.admission.newest.take(),
                written.checkpoint.as_ref().map(|(time, _)| time.clone()),
                self.sink.gate.awaited().map(|awaited| time.erase(&awaited)).transpose()?,
                self.sink.status.awaited.borrow().clone(),
            ];
            times.iter().flatten().for_each(|time| written.reach(time));
        }

        if self.thread.as_ref().is_some_and(|thread| thread.may_hold(&upper)) {
            self.hand_over()?.cut(lower, upper);
            self.writing.push_back(HollowBatch { description, written });
            return Ok(None);
        }
        if self.thread.as_ref().is_none_or(WriteThread::is_empty) {
            self.set_need(Some(self.on_worker.bytes()));
        }
        for page in self.on_worker.cut(&upper, self.converted.page_bytes)? {
            written.contents.rows.push(self.admission.drop_before(page, &lower)?);
        }
        Ok(Some(HollowBatch { description, written }))
    }

    /// Completes the oldest batch with what the thread has written. It answers in the order of the cuts.
    fn finish_oldest(&mut self, cut: CutOutcome) -> Result<HollowBatch<T>> {
        let CutOutcome { contents, spills, dropped, before, .. } = cut;
        let batch = self.writing.pop_front();
        let mut batch = batch.ok_or_else(|| Error::internal("a cut without a description"))?;
        let is_last = batch.description.upper().is_empty();
        let newest = before.filter(|_| is_last).map(|span| span.greatest);
        batch.written.absorb(Written { contents, newest, spills, ..Written::default() });
        self.admission.count_dropped(dropped);
        Ok(batch)
    }

    /// The lower of the oldest description whose batch has not been sent, once there has been one.
    fn unsent(&self) -> Option<Antichain<T>> {
        let writing = self.writing.front().map(|batch| batch.description.lower().clone());
        writing.or_else(|| self.admission.lower.as_ref().map(frontier::typed))
    }
}
