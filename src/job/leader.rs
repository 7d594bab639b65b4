//! The one worker that decides a job's steps.
//!
//! At the start it *claims* the job's group. From then on no earlier copy of the job can commit, so what it reads
//! next is final: it goes on from that checkpoint, or computes afresh if the program no longer matches. A step
//! that computes afresh reads the inputs from their start, finds the state empty, and has the sink commit only the
//! difference to what the shards hold. Until that commit, the old state and outputs are untouched.
//!
//! It works in *rounds*. One begins when every worker is waiting for the job, takes a step if an input has moved,
//! and ends when that is durable. So a round covers all that the inputs had when any worker began to wait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::checkpoint::{Binding, JobCheckpoint, STATE_PREFIX};
use super::context::JobContext;
use super::inputs::{JobInputs, release_other_holds};
use super::step::{Goal, JobMessage, JobStep};
use crate::batch::SentRun;
use crate::dataflow::Sink;
use crate::error::{ErrorKind, Result, err};
use crate::shard::{Arrow, Group, Lease, Pin, Shard, Store};
use crate::time::{Frontier, Time};

/// The shortest and the longest pause between two looks at inputs that have not moved.
const POLL: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(50));

/// How long the holds may lag behind the commits. Moving one takes a sync.
const HOLD_LAG: Duration = Duration::from_secs(1);

/// A step that has not been committed yet.
struct StepUnderWay {
    checkpoint: JobCheckpoint,
    _pins: Vec<Pin>,
}

pub(super) struct JobLeader {
    store: Store,
    group: Group<u64>,
    pub claim: Uuid,
    /// Shows that the job is running, so that it is not deleted.
    _presence: Arc<Lease>,
    inputs: JobInputs,
    /// The state's shards by name, each with the lease that keeps its parts during a step.
    states: Vec<(String, Arc<Lease>)>,
    /// The last commit's checkpoint, or the one to start from.
    checkpoint: JobCheckpoint,
    /// The time of the step under way, or of the next.
    time: u64,
    computes_afresh: bool,
    is_first: bool,
    /// What each worker waited for when the present round began.
    round: Vec<Goal>,
    under_way: Option<StepUnderWay>,
    /// Since when the holds have been behind, if they are.
    holds_lag: Option<Instant>,
    pause: Duration,
}

impl JobLeader {
    /// Brings `written` into the job's group, fences off earlier copies, and finds where to go on.
    pub fn start(
        store: &Store,
        group: &Group<u64>,
        version: u64,
        inputs: Vec<Shard<Arrow, Time>>,
        written: &[Shard<Arrow, u64>],
    ) -> Result<Self> {
        let core = &group.shard.core;
        let presence = Lease::read(core, |_| Ok(None))?;
        written.iter().try_for_each(|shard| group.add(shard))?;
        let claim = core.claim()?;
        let (stored, upper) = group.checkpoint::<JobCheckpoint>()?;
        let time = upper.into_option().ok_or_else(|| err!(Sealed, "it is sealed"))?;

        let mut inputs = JobInputs::new(&core.name, inputs)?;
        let ids = written.iter().map(|shard| (shard.name().to_owned(), shard.core.id)).collect();
        let mut checkpoint =
            JobCheckpoint { version, written: ids, inputs: inputs.bindings(), recomputed: None };
        let mut obstacle = stored.as_ref().and_then(|stored| stored.obstacle(&checkpoint));
        let computes_afresh = match stored.filter(|_| obstacle.is_none()) {
            Some(stored) => {
                inputs.bind(&stored.inputs);
                checkpoint = stored;
                let released = inputs.move_holds()?;
                obstacle = released.map(|name| format!("its hold on shard `{name}` was released"));
                obstacle.is_some()
            }
            None => true,
        };
        if let Some(why) = obstacle {
            tracing::warn!(
                "{} computes afresh from the present contents of its inputs: {why}",
                core.title()
            );
            checkpoint.recomputed = Some((time, why));
        }
        if computes_afresh {
            inputs.start_over()?;
        }
        let states = written.iter().filter(|shard| shard.name().starts_with(STATE_PREFIX));
        let states = states
            .map(|shard| Ok((shard.name().to_owned(), Lease::read(&shard.core, |_| Ok(None))?)));
        let leader = Self {
            store: store.clone(),
            group: group.clone(),
            claim,
            _presence: presence,
            inputs,
            states: states.collect::<Result<_>>()?,
            checkpoint,
            time,
            computes_afresh,
            is_first: true,
            round: Vec::new(),
            under_way: None,
            holds_lag: None,
            pause: POLL.0,
        };
        if !computes_afresh {
            leader.drop_unused_members()?;
        }
        Ok(leader)
    }

    /// Does what can be done now. Gives how long to wait before the next call, unless a message will come.
    pub fn advance(&mut self, context: &JobContext, sink: &Sink<u64>) -> Result<Option<Duration>> {
        if self.round.is_empty() {
            let Some(goals) = context.goals.borrow().iter().copied().collect() else {
                return Ok(None);
            };
            self.round = goals;
            self.begin_step(context, sink)?;
        }
        if self.under_way.is_some() && sink.durable().less_equal(&self.time) {
            return Ok(None);
        }
        self.pause = match self.under_way.take() {
            Some(step) => self.note_commit(step).map(|()| Duration::ZERO)?,
            None => (2 * self.pause).clamp(POLL.0, POLL.1),
        };
        self.end_round(context)?;
        Ok(Some(self.pause))
    }

    /// Sends the workers a step, unless there is nothing to do.
    fn begin_step(&mut self, context: &JobContext, sink: &Sink<u64>) -> Result<()> {
        let core = &self.group.shard.core;
        core.check_claim(&*core.state()?, Some(self.claim))?;
        if !self.inputs.have_moved()? && !self.computes_afresh {
            return Ok(());
        }
        let (inputs, mut pins) = self.inputs.windows()?;
        let mut states = BTreeMap::new();
        for (name, lease) in &self.states {
            let pin = lease.pin()?;
            // A later copy of the job may have committed since the look above.
            if pin.state.upper != Frontier::from_elem(self.time.into()) {
                core.check_claim(&*core.state()?, Some(self.claim))?;
                return Err(
                    core.overtaken(&Frontier::from_elem(self.time.into()), &pin.state.upper)
                );
            }
            let runs = pin.state.runs.iter().filter(|_| !self.computes_afresh);
            states.insert(name.clone(), runs.cloned().map(SentRun).collect());
            pins.push(pin);
        }
        let bindings = inputs
            .iter()
            .map(|(name, own)| (name.clone(), Binding { id: own.shard, upper: own.to.to_vec() }));
        let checkpoint = JobCheckpoint { inputs: bindings.collect(), ..self.checkpoint.clone() };
        sink.checkpoint(self.time, &checkpoint)?;
        if self.computes_afresh {
            sink.replace_contents();
        }
        let step = JobStep {
            time: self.time,
            is_first: std::mem::take(&mut self.is_first),
            inputs,
            states,
        };
        context.broadcast(&JobMessage::Step(Arc::new(step)));
        self.under_way = Some(StepUnderWay { checkpoint, _pins: pins });
        Ok(())
    }

    fn note_commit(&mut self, step: StepUnderWay) -> Result<()> {
        self.inputs.bind(&step.checkpoint.inputs);
        (self.checkpoint, self.time) = (step.checkpoint, self.time + 1);
        self.holds_lag.get_or_insert_with(Instant::now);
        if std::mem::take(&mut self.computes_afresh) {
            self.drop_unused_members()?;
            let reads = |name: &str| self.checkpoint.inputs.contains_key(name);
            release_other_holds(&self.store, self.group.name(), reads)?;
        }
        Ok(())
    }

    /// Answers the workers that waited to catch up, or ends the job if none did and one wants that.
    fn end_round(&mut self, context: &JobContext) -> Result<()> {
        let round = std::mem::take(&mut self.round);
        let ends = !round.contains(&Goal::CatchUp)
            && (round.contains(&Goal::Finish) || self.inputs.have_ended());
        if self.holds_lag.take_if(|since| ends || since.elapsed() >= HOLD_LAG).is_some() {
            // If an input has lost its history, the next step says so.
            self.inputs.move_holds()?;
        }
        for (worker, goal) in round.into_iter().enumerate() {
            if ends || goal == Goal::CatchUp {
                context.goals.borrow_mut()[worker] = None;
                context.send(worker, if ends { JobMessage::End } else { JobMessage::CaughtUp });
            }
        }
        Ok(())
    }

    /// Deletes the state that the committed program does not have, and lets go of its former outputs.
    fn drop_unused_members(&self) -> Result<()> {
        drop_members(&self.store, &self.group, |name| !self.checkpoint.written.contains_key(name))
            .or_else(|error| match error.kind() {
                // An earlier copy of the job still has its leases. The next start tries again.
                ErrorKind::Conflict => Ok(()),
                _ => Err(error),
            })
    }
}

/// Takes the `chosen` members out of a job's group. State is deleted, and outputs stay as shards of their own.
pub(super) fn drop_members(
    store: &Store,
    group: &Group<u64>,
    chosen: impl Fn(&str) -> bool,
) -> Result<()> {
    let core = &group.shard.core;
    core.release_members(|name| chosen(name) && !name.starts_with(STATE_PREFIX))?;
    core.member_names()?
        .iter()
        .filter(|name| chosen(name))
        .try_for_each(|name| store.delete_shard(name))
}
