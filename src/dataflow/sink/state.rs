//! What a sink's operators and its handle share on one worker.
//!
//! Each worker reads the shard's state for itself as it builds the sink, and another writer may
//! commit between two of those looks. The leader's look decides: it mints from the upper that it saw,
//! and its first report lets the others check that they have the same shard and no newer columns.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use parking_lot::Mutex;
use timely::Bincode;
use timely::dataflow::Scope;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::options::PersistOptions;
use super::status::{CommitReport, SinkStatus, StatusMessage};
use crate::batch::{Layout, PartStore};
use crate::codec::RowType;
use crate::commit::{Mode, SinkStats, Target, upsert};
use crate::dataflow::failure::EndGate;
use crate::dataflow::{different_stores, leader};
use crate::error::{Result, err};
use crate::shard::Core;
use crate::time::{Frontier, ShardTime, Time};

/// The shard as this worker found it when it built the sink.
pub(super) struct ShardAtStart {
    pub upper: Frontier,
    /// The layout of the sink's input.
    pub layout: Arc<Layout>,
    pub row_type: Option<Arc<RowType>>,
    /// An update from here on that is before `upper` cannot be a replay, and is an error.
    pub unwritten: Option<Time>,
}

pub(super) struct SinkState<T: ShardTime> {
    pub core: Arc<Core>,
    pub options: PersistOptions<T>,
    pub start: ShardAtStart,
    /// The worker that mints and appends.
    pub leader: usize,
    pub gate: Rc<EndGate<T>>,
    pub status: SinkStatus<T>,
    /// On the leader, the counts as of the last commit, whether or not that has been reported.
    pub tally: Arc<Mutex<SinkStats>>,
    /// Holds this worker's lease until all of its parts are committed.
    target: RefCell<Option<Target>>,
    /// The user's checkpoints, until `write_batches` takes them.
    pub checkpoints: RefCell<Vec<(T, Arc<str>)>>,
    /// Whether `append_batches` waits for so many descriptions that no more should be minted.
    pub is_backlogged: Cell<bool>,
}

impl<T: ShardTime> SinkState<T> {
    /// Reads the shard's state, and adds the operator that listens for the leader's reports. Whatever
    /// goes wrong fails the dataflow.
    pub fn new(
        scope: Scope<'_, T>,
        core: &Arc<Core>,
        mut options: PersistOptions<T>,
        gate: &Rc<EndGate<T>>,
    ) -> Rc<Self> {
        let state = core.state().unwrap_or_else(|error| {
            gate.failure.fail(error);
            core.last_seen()
        });
        let mut target = Target::new(core, &state, &options.buffer);
        (target.seal, target.retain) = (options.seal, options.retain);
        (target.on_checkpoint, options.buffer) =
            (options.on_checkpoint.take(), target.options.clone());
        if let Mode::Upsert(_) = options.mode {
            gate.failure.guard(|| upsert::staging(&target.layout).map(|own| target.layout = own));
        }
        let stored = state.runs.iter().map(|run| &run.span.greatest);
        let start = ShardAtStart {
            upper: state.upper.clone(),
            layout: Arc::clone(&target.layout),
            row_type: state.row_type.clone(),
            unwritten: state.time.unwritten_epoch(&state.upper, stored),
        };

        let (builder, worker) =
            (OperatorBuilder::new("Persist status".to_owned(), scope), scope.worker());
        let (peers, mut messages) =
            worker.broadcast(worker.new_identifier(), builder.operator_info().address);
        let sink = Rc::new(Self {
            core: Arc::clone(core),
            options,
            start,
            leader: leader(&core.name, scope.peers()),
            gate: Rc::clone(gate),
            status: SinkStatus::new(peers),
            tally: Arc::default(),
            target: RefCell::new(Some(target)),
            checkpoints: RefCell::default(),
            is_backlogged: Cell::new(false),
        });
        if scope.index() == 0 {
            sink.status.broadcast(StatusMessage::Shard(core.id));
        }
        if scope.index() == sink.leader {
            sink.guard(|| sink.report_start());
        }
        let own = Rc::clone(&sink);
        builder.build_reschedule(|_| {
            move |_| {
                // Reports count after a failure too: what they tell of is durable.
                while let Some(Bincode { payload }) = messages.recv() {
                    let received = own.receive(payload);
                    received.unwrap_or_else(|error| own.gate.failure.fail(own.core.blame(error)));
                }
                !own.gate.is_done()
            }
        });
        sink
    }

    /// Where descriptions start. A correcting sink needs all of its input, however old.
    pub fn resume(&self) -> Frontier {
        match self.options.mode {
            Mode::Correct { .. } => self.start.layout.time.start(),
            _ => self.start.upper.clone(),
        }
    }

    /// This worker's writer of the shard, as it was at the start.
    pub fn target(&self) -> Result<Target> {
        self.target.borrow().clone().ok_or_else(|| err!(InvalidInput, "the sink has ended"))
    }

    /// Where this worker's parts go.
    pub fn parts(&self) -> Result<PartStore> {
        self.target().map(|target| target.parts)
    }

    /// Runs a step of an operator while the sink is neither done nor failed, and fails the dataflow if
    /// the step does. Says whether it ran well.
    pub fn guard(&self, step: impl FnOnce() -> Result<()>) -> bool {
        !self.gate.is_done()
            && self.gate.failure.guard(|| step().map_err(|error| self.core.blame(error)))
    }

    /// Checks the shard that the leader found, and tells all workers where it stands.
    fn report_start(&self) -> Result<()> {
        let ShardAtStart { upper, layout, .. } = &self.start;
        let expected = self.options.expected.as_ref().map(|own| layout.time.erase_frontier(own));
        let expected = expected.transpose()?.unwrap_or_else(|| upper.clone());
        if self.options.mode != Mode::Replica && (upper.is_empty() || expected != *upper) {
            return Err(self.core.overtaken(&expected, upper));
        }
        self.status.broadcast(StatusMessage::Report(CommitReport {
            shard: self.core.id,
            schema: layout.schema.version(),
            durable: upper.clone(),
            stats: SinkStats::default(),
            is_last: upper.is_empty(),
        }));
        Ok(())
    }

    fn receive(&self, message: StatusMessage) -> Result<()> {
        match message {
            StatusMessage::Shard(shard) | StatusMessage::Report(CommitReport { shard, .. })
                if shard != self.core.id =>
            {
                return Err(different_stores());
            }
            StatusMessage::Shard(_) => {}
            StatusMessage::Awaited(time) => {
                self.status.note_awaited(&time);
                self.gate.wake();
            }
            StatusMessage::Report(report) if report.schema < self.start.layout.schema.version() => {
                return Err(err!(
                    SchemaChanged,
                    "its columns changed as the workers built the sink: start again"
                ));
            }
            StatusMessage::Report(report) => {
                self.status.note_commit(&report);
                if report.is_last {
                    self.target.take();
                    self.gate.set_done();
                }
            }
        }
        Ok(())
    }

    /// Tells all workers of a wait for `time`, if the upper might otherwise stop short of its epoch.
    pub fn announce_wait(&self, time: &T) {
        let kind = &self.start.layout.time;
        if !kind.is_total()
            && self.status.durable.borrow().less_equal(time)
            && let Ok(time) = kind.erase(time)
        {
            self.guard(|| {
                self.status.broadcast(StatusMessage::Awaited(time));
                Ok(())
            });
        }
    }
}
