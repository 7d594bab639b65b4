//! A sink's handle, and what its operators share on one worker.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};
use timely::Bincode;
use timely::communication::Push;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::{Scope, Stream};
use timely::progress::Antichain;
use timely::scheduling::Activator;
use timely::worker::Worker;

use super::fate::{Fate, Handle};
use super::options::{Mode, PersistOptions};
use crate::batch::{Layout, PartStore};
use crate::codec::RowType;
use crate::error::{Result, err};
use crate::shard::{Core, Shard, checkpoint_text, stage_parts};
use crate::time::{Frontier, ShardTime, Time, frontier};

/// What a sink has committed so far, on all of its workers together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SinkStats {
    /// Updates, after consolidation.
    pub updates: u64,
    /// Those of them with a negative diff.
    pub retractions: u64,
    /// Their size as stored.
    pub bytes: u64,
    /// The parts that hold them.
    pub parts: u64,
    /// How often a full buffer went to local disk.
    pub spills: u64,
    /// Successful calls of `compare_and_append`.
    pub commits: u64,
    /// Updates that were left out because the shard had their times already when the sink started.
    pub dropped: u64,
}

impl std::ops::AddAssign for SinkStats {
    fn add_assign(&mut self, other: Self) {
        self.updates += other.updates;
        self.retractions += other.retractions;
        self.bytes += other.bytes;
        self.parts += other.parts;
        self.spills += other.spills;
        self.commits += other.commits;
        self.dropped += other.dropped;
    }
}

/// The leader's word to all workers.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Report {
    pub shard: uuid::Uuid,
    /// The version of the schema under which the leader commits.
    pub schema: u32,
    pub durable: Frontier,
    pub stats: SinkStats,
    pub done: bool,
}

#[derive(Clone, Serialize, Deserialize)]
enum Word {
    /// The first worker's shard. Workers whose shards have different names may all lack a leader.
    Shard(uuid::Uuid),
    Report(Report),
    /// A worker waits for this partially ordered time.
    Awaited(Time),
}

/// Whether a closed input is known to have ended, rather than been abandoned.
#[derive(Clone)]
pub(super) enum Consent<T> {
    None,
    /// The user waits for this time, and would wait for ever if the input's end were needed for it.
    Waiting(T),
    Finishing,
}

pub(super) struct Shared<T: ShardTime> {
    pub core: Arc<Core>,
    pub options: PersistOptions<T>,
    pub fate: Rc<Fate>,
    pub is_leader: bool,
    pub leader: usize,
    /// The shard's upper and schema when this worker built the sink.
    pub upper: Frontier,
    pub layout: Arc<Layout>,
    /// An update from here on that is before `upper` cannot be a replay, and is an error.
    pub unwritten: Option<Time>,
    pub row_type: Option<Arc<RowType>>,
    /// Holds this worker's lease until all of its parts are committed.
    pub parts: RefCell<Option<PartStore>>,
    pub consent: RefCell<Consent<T>>,
    /// The join of the partially ordered times that any worker has waited for.
    pub awaited: RefCell<Option<Time>>,
    /// Whether the appender waits for so many descriptions that no more should be minted.
    pub backlogged: Cell<bool>,
    pub checkpoints: RefCell<Vec<(T, Arc<str>)>>,
    pub durable: RefCell<Antichain<T>>,
    pub done: Cell<bool>,
    /// The operators to schedule when the user consents or the sink is done.
    pub operators: RefCell<Vec<Activator>>,
    /// The operators to schedule whenever `durable` moves.
    pub followers: RefCell<Vec<Activator>>,
    stats: Cell<SinkStats>,
    reports: RefCell<Box<dyn Push<Bincode<Word>>>>,
}

impl<T: ShardTime> Shared<T> {
    /// Where descriptions start. A correcting sink needs all of its input, however old.
    pub fn resume(&self) -> Frontier {
        match self.options.mode {
            Mode::Correct { .. } => self.layout.time.start(),
            _ => self.upper.clone(),
        }
    }

    /// Runs a step of an operator while the sink is neither done nor failed. Says whether it ran well.
    pub fn guard(&self, step: impl FnOnce() -> Result<()>) -> bool {
        !self.done.get() && self.fate.guard(|| step().map_err(|error| self.core.blame(error)))
    }

    pub fn publish(&self, report: Report) {
        self.tell(Word::Report(report));
    }

    fn tell(&self, word: Word) {
        let mut reports = self.reports.borrow_mut();
        reports.send(word.into());
        reports.done();
    }

    fn receive(&self, word: Word) -> Result<()> {
        let shard = match &word {
            Word::Shard(shard) | Word::Report(Report { shard, .. }) => *shard,
            Word::Awaited(time) => {
                self.awaited.borrow_mut().get_or_insert_default().join_assign(time);
                self.wake();
                return Ok(());
            }
        };
        if shard != self.core.id {
            return Err(super::different_stores());
        }
        let Word::Report(report) = word else { return Ok(()) };
        if report.schema < self.layout.schema.version() {
            return Err(err!(
                SchemaChanged,
                "its columns changed as the workers built the sink: start again"
            ));
        }
        *self.durable.borrow_mut() = frontier::typed(&report.durable);
        self.stats.set(report.stats);
        self.followers.borrow().iter().for_each(Activator::activate);
        if report.done {
            self.done.set(true);
            self.parts.take();
            self.fate.close();
            self.wake();
        }
        Ok(())
    }

    /// Tells all workers of a wait for `time`, if the upper might otherwise stop short of its epoch.
    fn announce_wait(&self, time: &T) {
        let kind = &self.layout.time;
        if !kind.is_total()
            && self.durable.borrow().less_equal(time)
            && let Ok(time) = kind.erase(time)
        {
            self.guard(|| {
                self.tell(Word::Awaited(time));
                Ok(())
            });
        }
    }

    pub fn wake(&self) {
        self.operators.borrow().iter().for_each(Activator::activate);
    }

    /// Checks the shard that the leader found, and tells all workers where it stands.
    fn greet(&self) -> Result<()> {
        let expected = self
            .options
            .expected
            .as_ref()
            .map(|upper| self.layout.time.erase_frontier(upper))
            .transpose()?;
        let (expected, sealed) =
            (expected.unwrap_or_else(|| self.upper.clone()), self.upper.is_empty());
        if self.options.mode != Mode::Replica && (sealed || expected != self.upper) {
            return Err(self.core.overtaken(&expected, &self.upper));
        }
        self.publish(Report {
            shard: self.core.id,
            schema: self.layout.schema.version(),
            durable: self.upper.clone(),
            stats: SinkStats::default(),
            done: sealed,
        });
        Ok(())
    }
}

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
#[must_use = "a sink that is dropped without `finish` aborts"]
pub struct Sink<T: ShardTime> {
    pub(super) shared: Rc<Shared<T>>,
    handle: Handle,
}

impl<T: ShardTime> Sink<T> {
    /// A sink without operators, for those who wire the three themselves. Every worker builds it.
    /// [`persist`](crate::Persist::persist) does all of this in one call.
    pub fn new<D>(
        scope: Scope<'_, T>,
        shard: &Shard<D, T>,
        mut options: PersistOptions<T>,
    ) -> Self {
        let (core, handle) = (Arc::clone(&shard.core), Handle::new(scope));
        options.buffer = core.buffer_options(&options.buffer);
        let state = core.state().unwrap_or_else(|error| {
            handle.fate.fail(error);
            core.last_seen()
        });
        let builder = OperatorBuilder::new("Persist status".to_owned(), scope);
        let worker = scope.worker();
        let (reports, mut reported) =
            worker.broadcast(worker.new_identifier(), builder.operator_info().address);
        let leader = super::leader(&core.name, scope.peers());
        let mut layout = core.layout_of(&state);
        if let Mode::Upsert(_) = options.mode {
            handle.fate.guard(|| super::upsert::staging(&layout).map(|staging| layout = staging));
        }
        let stored = state.runs.iter().map(|run| &run.span.greatest);
        let shared = Rc::new(Shared {
            unwritten: layout.time.unwritten_epoch(&state.upper, stored),
            fate: Rc::clone(&handle.fate),
            is_leader: leader == scope.index(),
            leader,
            upper: state.upper.clone(),
            layout,
            row_type: state.row_type.clone(),
            parts: RefCell::new(Some(stage_parts(&core))),
            consent: RefCell::new(Consent::None),
            awaited: RefCell::default(),
            backlogged: Cell::new(false),
            checkpoints: RefCell::default(),
            durable: RefCell::new(Antichain::from_elem(T::minimum())),
            done: Cell::new(false),
            operators: RefCell::default(),
            followers: RefCell::default(),
            stats: Cell::default(),
            reports: RefCell::new(reports),
            core,
            options,
        });
        shared.fate.open();
        if scope.index() == 0 {
            shared.tell(Word::Shard(shared.core.id));
        }
        if shared.is_leader {
            shared.guard(|| shared.greet());
        }
        let status = Rc::clone(&shared);
        builder.build_reschedule(|_| {
            move |_| {
                // Reports count after a failure too: what they tell of is durable.
                while let Some(Bincode { payload }) = reported.recv() {
                    status
                        .receive(payload)
                        .unwrap_or_else(|error| status.fate.fail(status.core.blame(error)));
                }
                !status.done.get()
            }
        });
        Self { shared, handle }
    }

    /// Steps the worker until all updates at or before `time` are durable, or the sink fails.
    ///
    /// The input of every worker must have moved past `time`, or be closed.
    pub fn wait_for(&self, worker: &mut Worker, time: &T) -> Result<()> {
        self.shared.announce_wait(time);
        self.wait(worker, Consent::Waiting(time.clone()), || {
            !self.shared.durable.borrow().less_equal(time)
        })
    }

    /// Steps the worker until the input has ended and all of it is durable, and waits for any
    /// compaction that is due. Workers with several sinks finish them in the same order, upstream
    /// ones first.
    pub fn finish(self, worker: &mut Worker) -> Result<SinkStats> {
        self.end(worker)
    }

    /// [`finish`](Self::finish), for a caller that wants the counts of a failed sink too.
    pub(crate) fn end(&self, worker: &mut Worker) -> Result<SinkStats> {
        self.wait(worker, Consent::Finishing, || false).map(|()| self.stats())
    }

    fn wait(
        &self,
        worker: &mut Worker,
        consent: Consent<T>,
        enough: impl Fn() -> bool,
    ) -> Result<()> {
        self.shared.consent.replace(consent);
        self.shared.wake();
        let outcome = self.handle.step_until(worker, || self.shared.done.get() || enough());
        self.shared.consent.replace(Consent::None);
        outcome
    }

    /// The frontier of the times that are not durable yet, as far as this worker has heard.
    pub fn durable(&self) -> Antichain<T> {
        self.shared.durable.borrow().clone()
    }

    /// A stream without data whose frontier is the durable one, for other operators to follow. It
    /// closes when the sink has finished, and never after a failure. `scope` may be of any dataflow.
    pub fn durable_stream<'scope>(&self, scope: Scope<'scope, T>) -> Stream<'scope, T, Vec<()>> {
        super::durable::follow(scope, &self.shared)
    }

    /// The counts as of [`durable`](Self::durable).
    pub fn stats(&self) -> SinkStats {
        self.shared.stats.get()
    }

    /// The cause of the sink's failure, if any, for those who step the worker themselves.
    pub fn check(&self) -> Result<()> {
        if self.shared.done.get() { Ok(()) } else { self.handle.check() }
    }

    /// Commits a source's `state` in the same log record as the updates at `time`. Call it on one
    /// worker, before its input moves past `time`. [`Shard::checkpoint`] gives the latest back.
    pub fn checkpoint(&self, time: T, state: &impl Serialize) -> Result<()> {
        self.shared.checkpoints.borrow_mut().push((time, checkpoint_text(state)?));
        self.shared.wake();
        Ok(())
    }
}

impl<T: ShardTime> Drop for Sink<T> {
    fn drop(&mut self) {
        if !self.shared.done.get() && self.shared.fate.check().is_ok() {
            let how = if std::thread::panicking() {
                "panicked, or lost another process of its cluster"
            } else {
                "dropped the sink without calling finish"
            };
            let name = &self.shared.core.name;
            let error =
                err!(Aborted, "shard `{name}`: a worker {how}; no open epoch was committed");
            tracing::warn!("{error}");
            self.shared.fate.fail(error);
        }
    }
}

impl<T: ShardTime> fmt::Debug for Sink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sink")
            .field("shard", &self.shared.core.name)
            .field("durable", &self.durable())
            .finish()
    }
}
