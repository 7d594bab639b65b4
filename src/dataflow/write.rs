//! `write_batches`: each worker writes the updates that it has.
//!
//! Updates wait on the worker while they are few, and go to a writing thread once they are many. A
//! description that needs nothing of the thread is answered at once, with the rows themselves.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};
use timely::dataflow::Stream;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::scheduling::SyncActivator;

use super::input::{Intake, SinkInput};
use super::sink::{Consent, Shared, Sink};
use super::write_thread::WriteThread;
use crate::batch::{BatchWriter, Chunks, Contents, Page, Share, page};
use crate::error::{Error, Result, err};
use crate::time::frontier::{self, join, reaches, show};
use crate::time::{Description, Frontier, ShardTime, Time};

/// What a worker wrote for one description: parts without their rows, or a few rows without parts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HollowBatch<T> {
    description: Description<T>,
    pub(super) written: Written,
}

impl<T> HollowBatch<T> {
    /// The description that the batch was written for.
    pub fn description(&self) -> &Description<T> {
        &self.description
    }

    /// The number of updates. Rows that travel as they are have not been consolidated yet.
    pub fn updates(&self) -> u64 {
        self.written.contents.updates()
    }

    /// The number of parts.
    pub fn parts(&self) -> usize {
        self.written.contents.runs.iter().map(|run| run.parts.len()).sum()
    }
}

/// The contents of one or many batches, and what comes with them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Written {
    pub contents: Contents,
    pub checkpoint: Option<(Time, Arc<str>)>,
    /// For the last description, which has no end: a time that the shard's upper must pass.
    pub newest: Option<Time>,
    pub spills: u64,
    pub dropped: u64,
}

impl Written {
    pub fn absorb(&mut self, other: Written) {
        self.contents.absorb(other.contents);
        self.checkpoint =
            self.checkpoint.take().into_iter().chain(other.checkpoint).max_by(|a, b| a.0.cmp(&b.0));
        other.newest.into_iter().for_each(|time| self.reach(&time));
        self.spills += other.spills;
        self.dropped += other.dropped;
    }

    fn reach(&mut self, time: &Time) {
        self.newest.get_or_insert_default().join_assign(time);
    }

    fn is_empty(&self) -> bool {
        self.contents.updates() + self.spills + self.dropped == 0
            && self.checkpoint.is_none()
            && self.newest.is_none()
    }
}

struct Writer<T: ShardTime> {
    sink: Rc<Shared<T>>,
    share: Share,
    activator: Option<SyncActivator>,
    intake: Intake<T>,
    /// Updates before this frontier are in the shard already.
    resume: Frontier,
    /// Where the next description starts, once the first has been cut.
    lower: Option<Frontier>,
    /// Descriptions whose updates may not all have arrived.
    waiting: VecDeque<Description<T>>,
    few: Chunks,
    thread: Option<WriteThread>,
    /// Batches whose contents the thread is writing.
    writing: VecDeque<HollowBatch<T>>,
    checkpoints: Vec<(Time, Arc<str>)>,
    /// The join of all partially ordered times so far, dropped ones too. The last description
    /// completes their epochs, though it may have no update of its own.
    newest: Option<Time>,
    dropped: u64,
    warned: bool,
}

impl<T: ShardTime> Writer<T> {
    /// Takes in what the input was converted to.
    fn admit(&mut self) -> Result<()> {
        let sizes = self.share.sizes();
        self.intake.page_bytes = sizes.page;
        for page in std::mem::take(&mut self.intake.pages) {
            let page = page::admit(page)?;
            self.refuse_unwritten(&page)?;
            self.note_newest(|| page::span(&page).map(|span| span.greatest));
            let (all, page) = (page.num_rows(), page::select(page, &self.resume, true)?);
            self.count_dropped((all - page.num_rows()) as u64);
            if let Some(lower) = &self.lower {
                self.refuse_late(page::first_time(&page::select(page.clone(), lower, false)?))?;
            }
            self.few.push(page, sizes.page)?;
            if self.few.bytes() > sizes.inline {
                self.hand_over()?;
            }
        }
        let given = self.sink.checkpoints.take();
        for (time, state) in std::mem::take(&mut self.intake.checkpoints).into_iter().chain(given) {
            let time = self.sink.layout.time.erase(&time)?;
            self.note_newest(|| Some(time.clone()));
            if self.resume.less_equal(&time) {
                self.refuse_late(
                    self.lower
                        .as_ref()
                        .filter(|lower| !lower.less_equal(&time))
                        .map(|_| time.clone()),
                )?;
                self.checkpoints.push((time, state));
            }
        }
        Ok(())
    }

    fn note_newest(&mut self, time: impl FnOnce() -> Option<Time>) {
        if !self.sink.layout.time.is_total()
            && let Some(time) = time()
        {
            self.newest.get_or_insert_default().join_assign(&time);
        }
    }

    /// Fails on an update that would be dropped as a replay, though its epoch was never written.
    fn refuse_unwritten(&self, page: &Page) -> Result<()> {
        let Some(unwritten) = self.sink.unwritten.clone() else { return Ok(()) };
        let dropped = page::select(page.clone(), &self.resume, false)?;
        let lost = page::select(dropped, &Frontier::from_elem(unwritten), true)?;
        page::first_time(&lost).map_or(Ok(()), |time| {
            Err(err!(
                InvalidInput,
                "an update at {time} cannot be stored, because the upper {} calls the first rounds of every later epoch complete: write to a new shard",
                show(&self.resume)
            ))
        })
    }

    fn refuse_late(&self, late: Option<Time>) -> Result<()> {
        late.map_or(Ok(()), |time| {
            Err(err!(InvalidInput, "time {time} came after the frontier had passed it: send it at or before its own time"))
        })
    }

    fn count_dropped(&mut self, count: u64) {
        self.dropped += count;
        if count > 0 && !std::mem::replace(&mut self.warned, true) {
            let (shard, upper) = (&self.sink.core.name, show(&self.resume));
            tracing::warn!(
                shard,
                "dropping updates before {upper}, where the shard is complete already"
            );
        }
    }

    /// Moves the updates that wait on the worker to the thread.
    fn hand_over(&mut self) -> Result<&mut WriteThread> {
        if let (Some(activator), Some(parts)) =
            (self.activator.take(), self.sink.parts.borrow().clone())
        {
            let writer = BatchWriter::new(&self.intake.layout, parts, self.share.clone())?;
            self.thread = Some(WriteThread::start(writer, activator)?);
        }
        let (thread, sizes) = (
            self.thread.as_mut().ok_or_else(|| Error::internal("the sink has ended"))?,
            self.share.sizes(),
        );
        self.few
            .cut(&Frontier::new(), sizes.page)?
            .into_iter()
            .for_each(|page| thread.push(page, sizes.queue()));
        Ok(thread)
    }

    /// The next description, if no more updates can arrive for it.
    fn next_complete(&mut self, input: &[T]) -> Option<Description<T>> {
        let next = self
            .waiting
            .front()
            .filter(|next| reaches(&join(input, next.lower()), next.upper()))?;
        let consents = match &*self.sink.consent.borrow() {
            Consent::None => false,
            Consent::Waiting(time) => next.contains(time),
            Consent::Finishing => true,
        };
        (consents || !next.upper().is_empty()).then(|| self.waiting.pop_front())?
    }

    /// Starts a description's batch, and gives it if it is finished already.
    fn cut(&mut self, description: Description<T>) -> Result<Option<HollowBatch<T>>> {
        let time = &self.sink.layout.time;
        let (lower, upper) =
            (time.erase_frontier(description.lower())?, time.erase_frontier(description.upper())?);
        match self.lower.replace(upper.clone()) {
            Some(expected) if expected != lower => {
                return Err(err!(
                    InvalidInput,
                    "a description starts at {}, not at {}",
                    show(&lower),
                    show(&expected)
                ));
            }
            Some(_) => {}
            // Another writer may have committed between this worker's look and the leader's.
            None => self.resume = join(&self.resume, &lower),
        }
        let due = self.checkpoints.extract_if(.., |(time, _)| !upper.less_equal(time));
        let checkpoint =
            due.filter(|(time, _)| lower.less_equal(time)).max_by(|a, b| a.0.cmp(&b.0));
        let mut written = Written { checkpoint, ..Written::default() };
        if upper.is_empty() {
            let awaited = match &*self.sink.consent.borrow() {
                Consent::Waiting(awaited) => Some(time.erase(awaited)?),
                _ => None,
            };
            let checkpointed = written.checkpoint.as_ref().map(|(time, _)| time.clone());
            let held = self.few.span().map(|span| span.greatest);
            let earlier = [self.newest.take(), self.sink.awaited.borrow().clone()];
            [awaited, checkpointed, held]
                .iter()
                .chain(&earlier)
                .flatten()
                .for_each(|time| written.reach(time));
        }
        if self.thread.as_ref().is_some_and(|thread| thread.may_hold(&upper)) {
            self.hand_over()?.cut(lower, upper);
            self.writing.push_back(HollowBatch { description, written });
            return Ok(None);
        }
        for page in self.few.cut(&upper, self.intake.page_bytes)? {
            let (all, page) = (page.num_rows(), page::select(page, &lower, true)?);
            self.count_dropped((all - page.num_rows()) as u64);
            written.contents.rows.push(page);
        }
        Ok(Some(HollowBatch { description, written }))
    }

    /// Cuts every complete description, and gives the batches that are finished.
    fn advance(
        &mut self,
        input: &[T],
        mut flush: impl FnMut(&mut Intake<T>) -> Result<()>,
    ) -> Result<Vec<HollowBatch<T>>> {
        let mut finished = Vec::new();
        while let Some(description) = self.next_complete(input) {
            flush(&mut self.intake)?;
            self.admit()?;
            finished.extend(self.cut(description)?);
        }
        while let Some(cut) = self.thread.as_mut().map(WriteThread::poll).transpose()?.flatten() {
            let mut batch = self
                .writing
                .pop_front()
                .ok_or_else(|| Error::internal("a cut without a description"))?;
            let newest = cut
                .before
                .filter(|_| batch.description.upper().is_empty())
                .map(|span| span.greatest);
            batch.written.absorb(Written {
                contents: cut.contents,
                newest,
                spills: cut.spills,
                ..Written::default()
            });
            self.count_dropped(cut.dropped);
            finished.push(batch);
        }
        if let Some(batch) = finished.first_mut() {
            batch.written.dropped = std::mem::take(&mut self.dropped);
        }
        finished.retain(|batch| !batch.written.is_empty());
        Ok(finished)
    }

    /// The start of the oldest description whose batch has not been emitted.
    fn unwritten(&self) -> Option<timely::progress::Antichain<T>> {
        let writing = self.writing.front().map(|batch| batch.description.lower().clone());
        writing.or_else(|| self.lower.as_ref().map(frontier::typed))
    }
}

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
    let (sink, scope) = (Rc::clone(&sink.shared), updates.scope());
    let mut builder = OperatorBuilder::new("write_batches".to_owned(), scope);
    let (mut output, batches) = builder.new_output::<Vec<HollowBatch<T>>>();
    let mut updates = builder.new_input_connection(updates, Pipeline, []);
    let mut descriptions = builder.new_input_connection(descriptions, Pipeline, []);
    let address = builder.operator_info().address;
    let share = Share::join(sink.options.buffer.clone());
    let mut running = Some(Writer {
        activator: Some(scope.worker().sync_activator_for(address.to_vec())),
        intake: Intake {
            layout: Arc::clone(&sink.layout),
            row_type: sink.row_type.clone(),
            page_bytes: share.sizes().page,
            pages: Vec::new(),
            checkpoints: Vec::new(),
        },
        resume: sink.resume(),
        sink: Rc::clone(&sink),
        share,
        lower: None,
        waiting: VecDeque::new(),
        few: Chunks::default(),
        thread: None,
        writing: VecDeque::new(),
        checkpoints: Vec::new(),
        newest: None,
        dropped: 0,
        warned: false,
    });
    sink.operators.borrow_mut().push(scope.activator_for(address));
    builder.build(move |capabilities| {
        let (mut held, mut pending) = (CapabilitySet::from(capabilities), C::Pending::default());
        move |frontiers| {
            let _span = tracing::trace_span!("write_batches", shard = sink.core.name).entered();
            updates.for_each(|message, container| {
                if let Some(writer) = &mut running {
                    let stamp = message.stamp().elements();
                    sink.guard(|| {
                        container
                            .convert(stamp, &mut pending, &mut writer.intake)
                            .and_then(|()| writer.admit())
                    });
                }
            });
            descriptions.for_each(|_, new| {
                running.iter_mut().for_each(|writer| writer.waiting.extend(new.drain(..)))
            });
            let Some(writer) = &mut running else { return };
            let healthy = sink.guard(|| {
                writer.admit()?;
                let mut finished = writer
                    .advance(&frontiers[0].frontier(), |intake| C::flush(&mut pending, intake))?;
                if !finished.is_empty() {
                    output.activate().give(&held, &mut finished);
                }
                let downgraded =
                    writer.unwritten().map_or(Ok(()), |lower| held.try_downgrade(lower.iter()));
                downgraded.map_err(|_| err!(InvalidInput, "a description ends before it starts"))
            });
            if sink.done.get() {
                held = CapabilitySet::new();
            }
            if !healthy || held.is_empty() {
                running = None;
            }
        }
    });
    batches
}
