//! What a sink's operators and its handle share on one worker.
//!
//! Each worker reads the shard's state for itself as it builds the sink, and another writer may
//! commit between two of those looks. The leader's look decides: it mints from the upper that it saw,
//! and its first report lets the others check that they have the same shard and no newer columns.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::thread::available_parallelism;

use parking_lot::Mutex;
use timely::Bincode;
use timely::dataflow::Scope;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use uuid::Uuid;

use super::options::PersistOptions;
use super::status::{CommitReport, SinkStatus, StatusMessage};
use crate::batch::Layout;
use crate::codec::RowType;
use crate::commit::{Committer, GroupCommitter, Mode, SinkStats, Target, upsert};
use crate::dataflow::failure::EndGate;
use crate::dataflow::{different_stores, leader};
use crate::error::{Result, err};
use crate::shard::{Core, State};
use crate::time::{Frontier, ShardTime, Time};

/// The shard as this worker found it when it built the sink.
pub(super) struct ShardAtStart {
    pub upper: Frontier,
    /// The layout of the sink's input.
    pub layout: Arc<Layout>,
    /// An update from here on that is before `upper` cannot be a replay, and is an error.
    pub unwritten: Option<Time>,
}

/// A member that a group's sink writes to, and how many of its newest times stay readable, if not all.
pub(crate) type SinkMember = (Arc<Core>, Option<u64>);

/// This worker's writer of one shard, as it was at the start.
#[derive(Clone)]
pub(super) struct SinkOutput {
    pub target: Target,
    pub row_type: Option<Arc<RowType>>,
}

impl SinkOutput {
    fn new<T>(core: &Arc<Core>, state: &State, options: &PersistOptions<T>) -> Self {
        let mut target = Target::new(core, state, &options.buffer);
        (target.seal, target.retain, target.claim) = (options.seal, options.retain, options.claim);
        Self { target, row_type: state.row_type.clone() }
    }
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
    /// The shard or group, and then the group's members. They hold this worker's leases until all of its
    /// parts are committed, and are gone after that.
    outputs: RefCell<Vec<SinkOutput>>,
    /// The id of each output, and the version of its schema.
    schemas: Vec<(Uuid, u32)>,
    /// Whether the updates of the next commit are the members' whole contents.
    pub replaces: Cell<bool>,
    /// The user's checkpoints, until `write_batches` takes them.
    pub checkpoints: RefCell<Vec<(T, Arc<str>)>>,
    /// Whether `append_batches` waits for so many descriptions that no more should be minted.
    pub is_backlogged: Cell<bool>,
    /// The shards that this worker's process has helped to compact.
    pub helped: RefCell<Vec<Arc<Core>>>,
}

impl<T: ShardTime> SinkState<T> {
    /// Reads the shard's state, and adds the operator that listens for the leader's reports. Whatever
    /// goes wrong fails the dataflow.
    pub fn new(
        scope: Scope<'_, T>,
        core: &Arc<Core>,
        members: &[SinkMember],
        mut options: PersistOptions<T>,
        gate: &Rc<EndGate<T>>,
    ) -> Rc<Self> {
        let look = |core: &Core| {
            core.state().unwrap_or_else(|error| {
                gate.failure.fail(error);
                core.last_seen()
            })
        };
        let state = look(core);
        let mut outputs = vec![SinkOutput::new(core, &state, &options)];
        for (member, retain) in members {
            let mut output = SinkOutput::new(member, &look(member), &options);
            output.target.retain = retain.or(options.retain);
            outputs.push(output);
        }
        // The leader's process merges for all workers, on as many threads as it has cores for.
        static CORES: LazyLock<usize> =
            LazyLock::new(|| available_parallelism().map_or(1, usize::from));
        outputs.iter_mut().for_each(|output| output.target.threads = scope.peers().min(*CORES));
        let target = &mut outputs[0].target;
        (target.on_checkpoint, options.buffer) =
            (options.on_checkpoint.take(), target.options.clone());
        if let Mode::Upsert(_) = options.mode {
            gate.failure.guard(|| upsert::staging(&target.layout).map(|own| target.layout = own));
        }
        let stored = state.runs.iter().map(|run| &run.span.greatest);
        let start = ShardAtStart {
            upper: state.upper.clone(),
            layout: Arc::clone(&target.layout),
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
            schemas: schemas(outputs.iter().map(|output| &output.target)),
            outputs: RefCell::new(outputs),
            replaces: Cell::new(false),
            checkpoints: RefCell::default(),
            is_backlogged: Cell::new(false),
            helped: RefCell::default(),
        });
        if scope.index() == 0 {
            sink.status.broadcast(StatusMessage::Shard(core.id));
        }
        if scope.index() == sink.leader {
            sink.guard(|| {
                members
                    .iter()
                    .try_for_each(|(member, _)| core.member_in(&state, member).map(drop))?;
                sink.report_start()
            });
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

    /// The output with this number: 0 for the shard or group, and the members from 1 on. `None` once
    /// the sink has ended.
    pub fn output(&self, number: usize) -> Option<SinkOutput> {
        self.outputs.borrow().get(number).cloned()
    }

    /// What commits all outputs as one.
    pub fn committer(&self) -> Result<GroupCommitter> {
        let outputs = self.outputs.borrow();
        let new =
            |output: &SinkOutput| Committer::new(output.target.clone(), self.options.mode.clone());
        let head =
            outputs.first().map(new).ok_or_else(|| err!(InvalidInput, "the sink has ended"))?;
        Ok(GroupCommitter { head, members: outputs[1..].iter().map(new).collect() })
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
            schemas: self.schemas.clone(),
            opened: self.core.opened_id(),
            durable: upper.clone(),
            stats: SinkStats::default(),
            is_last: upper.is_empty(),
        }));
        Ok(())
    }

    fn receive(&self, message: StatusMessage) -> Result<()> {
        let ids = |schemas: &[(Uuid, u32)]| schemas.iter().map(|(id, _)| *id).collect::<Vec<_>>();
        match message {
            StatusMessage::Shard(shard) if shard != self.core.id => return Err(different_stores()),
            StatusMessage::Report(report) if ids(&report.schemas) != ids(&self.schemas) => {
                return Err(different_stores());
            }
            StatusMessage::Shard(_) => {}
            StatusMessage::Awaited(time) => {
                self.status.note_awaited(&time);
                self.gate.wake();
            }
            StatusMessage::Report(report)
                if report.schemas.iter().zip(&self.schemas).any(|(theirs, ours)| theirs < ours) =>
            {
                return Err(err!(
                    SchemaChanged,
                    "its columns changed as the workers built the sink: start again"
                ));
            }
            StatusMessage::Report(report) => {
                self.help_compact(&report);
                self.status.note_commit(&report);
                if report.is_last {
                    self.outputs.take();
                    self.gate.set_done();
                }
            }
        }
        Ok(())
    }

    /// Has this process share the compaction of a commit's new parts, if another made that commit.
    fn help_compact(&self, report: &CommitReport) {
        if report.stats.parts > self.status.stats.get().parts
            && !report.is_last
            && report.opened != self.core.opened_id()
        {
            let outputs = self.outputs.borrow();
            let cores = outputs.iter().map(|output| Arc::clone(&output.target.core));
            *self.helped.borrow_mut() = cores.collect();
            self.helped.borrow().iter().for_each(|core| core.help(&self.options.buffer));
        }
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

/// The id of each target's shard, and the version of the schema that it writes.
pub(super) fn schemas<'a>(targets: impl Iterator<Item = &'a Target>) -> Vec<(Uuid, u32)> {
    targets.map(|target| (target.core.id, target.layout.schema.version())).collect()
}
