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

use super::checkpoint::{Binding, JobCheckpoint, STATE_PREFIX, STRAY_HOLDS, state_prefix};
use super::context::JobContext;
use super::inputs::{JobInputs, release_other_holds};
use super::step::{Goal, JobMessage, JobStep};
use crate::batch::SentRun;
use crate::dataflow::Sink;
use crate::error::{ErrorKind, Result, err};
use crate::shard::{Arrow, Group, Lease, LogKind, Pin, Shard, Store};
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
            group.shard.hold(STRAY_HOLDS, &0)?;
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
            leader.tidy()?;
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
            None => (2 * self.pause).clamp(POLL.0, self.inputs.poll_interval(POLL.1)),
        };
        self.end_round(context)?;
        Ok(Some(self.pause))
    }

    /// Sends the workers a step, unless there is nothing to do.
    fn begin_step(&mut self, context: &JobContext, sink: &Sink<u64>) -> Result<()> {
        let (core, upper) = (&self.group.shard.core, Frontier::from_elem(self.time.into()));
        let group = core.state()?;
        core.check_claim(&group, Some(self.claim))?;
        // A later copy adds its shards before it makes its claim, and that can move the upper. A step at a time
        // that is complete would pass for committed.
        if group.upper != upper {
            return Err(core.overtaken(&upper, &group.upper));
        }
        if !self.inputs.have_moved()? && !self.computes_afresh {
            return Ok(());
        }
        let (inputs, mut pins) = self.inputs.windows()?;
        let mut states = BTreeMap::new();
        for (name, lease) in &self.states {
            let pin = lease.pin()?;
            // A later copy of the job may have committed since the look above.
            if pin.state.upper != upper {
                core.check_claim(&*core.state()?, Some(self.claim))?;
                return Err(core.overtaken(&upper, &pin.state.upper));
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
            self.tidy()?;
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

    /// Lets go of what the committed program does not have: state, outputs, and holds on inputs. They are left by
    /// the program before it, or by one that never committed. Every start does this, in case one died at it.
    fn tidy(&self) -> Result<()> {
        let (core, JobCheckpoint { written, inputs, .. }) =
            (&self.group.shard.core, &self.checkpoint);
        let group = core.state()?;
        // What this copy does not have, a later one may need.
        if group.claim != Some(self.claim) {
            return Ok(());
        }
        if group.holds.contains_key(STRAY_HOLDS) {
            release_other_holds(&self.store, &self.group, |name| inputs.contains_key(name))?;
        }
        match drop_members(&self.store, &self.group, |name| !written.contains_key(name)) {
            // An earlier copy of the job still has its leases. The next start tries again.
            Err(error) if error.kind() == ErrorKind::Conflict => Ok(()),
            dropped => dropped,
        }
    }
}

/// Takes the `chosen` members out of a job's group. State is deleted, and outputs stay as shards of their own.
///
/// State is found by its name, since a crash can leave it outside of the group: before it has joined, or between
/// leaving and being deleted.
pub(super) fn drop_members(
    store: &Store,
    group: &Group<u64>,
    chosen: impl Fn(&str) -> bool,
) -> Result<()> {
    group.shard.core.release_members(&chosen)?;
    let prefix = state_prefix(group.name());
    for (kind, name) in store.log_names()? {
        if kind == LogKind::Shard
            && name.starts_with(&prefix)
            && chosen(&name)
            && let Some(state) = store.find_core(kind, &name)?
            && state.last_seen().group.as_ref().is_none_or(|own| own.id == group.shard.core.id)
        {
            state.delete()?;
        }
    }
    Ok(())
}
