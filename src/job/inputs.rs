//! The leader's side of a job's inputs: how far each has been read, and the holds that keep the rest.
//!
//! A hold stays at or before the last time that a commit has bound. It is placed before the first step reads
//! anything, and moves only after a commit, so a crash at any moment leaves the next step readable. A hold that
//! lags keeps too much, and never too little, so it need not move with every step.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::checkpoint::{Binding, STRAY_HOLDS, hold_name};
use super::step::InputWindow;
use crate::batch::SentRun;
use crate::error::{ErrorKind, Result, err};
use crate::shard::{Arrow, Group, Lease, Pin, Shard, Store};
use crate::time::frontier::join;
use crate::time::{Frontier, ShardTime, Time};

/// How often an input's since may move on while a hold is being placed at it.
const HOLD_ATTEMPTS: usize = 100;

struct JobInput {
    shard: Shard<Arrow, Time>,
    /// Keeps the parts of the step that is under way.
    lease: Arc<Lease>,
    /// The updates before this frontier are in the job's state and outputs.
    bound: Frontier,
}

pub(super) struct JobInputs {
    hold: String,
    inputs: Vec<JobInput>,
}

impl JobInputs {
    /// Inputs of which nothing has been read.
    pub fn new(job: &str, shards: impl IntoIterator<Item = Shard<Arrow, Time>>) -> Result<Self> {
        let input = |shard: Shard<Arrow, Time>| {
            let (lease, bound) =
                (Lease::read(&shard.core, |_| Ok(None))?, shard.core.layout().time.start());
            Ok(JobInput { shard, lease, bound })
        };
        Ok(Self {
            hold: hold_name(job),
            inputs: shards.into_iter().map(input).collect::<Result<_>>()?,
        })
    }

    pub fn bindings(&self) -> BTreeMap<String, Binding> {
        let binding = |own: &JobInput| Binding { id: own.shard.core.id, upper: own.bound.to_vec() };
        self.inputs.iter().map(|own| (own.shard.name().to_owned(), binding(own))).collect()
    }

    /// Takes `bindings` as what has been read.
    pub fn bind(&mut self, bindings: &BTreeMap<String, Binding>) {
        for input in &mut self.inputs {
            bindings.get(input.shard.name()).inspect(|own| input.bound = own.upper.clone().into());
        }
    }

    /// How long to leave between two looks at the inputs: `usual`, or more where looks are costly.
    pub fn poll_interval(&self, usual: std::time::Duration) -> std::time::Duration {
        self.inputs.iter().map(|own| own.shard.core.poll_interval(usual)).min().unwrap_or(usual)
    }

    /// Whether all inputs are sealed, and have been read to their ends.
    pub fn have_ended(&self) -> bool {
        self.inputs.iter().all(|input| input.bound.is_empty())
    }

    /// Moves the holds to what has been read. Gives the name of an input that no longer has that history.
    pub fn move_holds(&self) -> Result<Option<String>> {
        for JobInput { shard, bound, .. } in &self.inputs {
            let Some(time) = shard.core.layout().time.before(bound) else {
                release_hold(shard, &self.hold)?;
                continue;
            };
            match shard.hold(&self.hold, &time) {
                Err(error) if error.kind() == ErrorKind::Unreadable => {
                    return Ok(Some(shard.name().to_owned()));
                }
                held => held?,
            }
        }
        Ok(None)
    }

    /// Goes back to the start of every input, and holds each at its since unless it is held already.
    pub fn start_over(&mut self) -> Result<()> {
        for JobInput { shard, bound, .. } in &mut self.inputs {
            *bound = shard.core.layout().time.start();
            for attempt in 1.. {
                let state = shard.core.state()?;
                let since = state.since.first().filter(|_| !state.holds.contains_key(&self.hold));
                match since.map_or(Ok(()), |since| shard.hold(&self.hold, since)) {
                    Err(error)
                        if error.kind() == ErrorKind::Unreadable && attempt < HOLD_ATTEMPTS => {}
                    held => {
                        held?;
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    /// Reads where the inputs stand now, and says whether any is ahead of the job.
    pub fn have_moved(&self) -> Result<bool> {
        let mut moved = false;
        for input in &self.inputs {
            // A member that is half way out of its group would keep all the others at its own upper.
            moved |= input.shard.core.state_after_move()?.upper != input.bound;
        }
        Ok(moved)
    }

    /// What each input had gained when it was last seen, and the pins that keep those runs.
    pub fn windows(&self) -> Result<(BTreeMap<String, InputWindow>, Vec<Pin>)> {
        let pins = self.inputs.iter().map(|input| input.lease.pin()).collect::<Result<Vec<_>>>()?;
        let group = |pin: &Pin| pin.state.group.as_ref().map_or(pin.state.id, |ticket| ticket.id);
        let mut windows = BTreeMap::new();
        for (JobInput { shard, bound, .. }, pin) in self.inputs.iter().zip(&pins) {
            // A group may have committed between two of the pins. Its members are all read to the earlier upper.
            let together = pins.iter().filter(|other| group(other) == group(pin));
            let earliest: Frontier =
                together.flat_map(|other| other.state.upper.iter().cloned()).collect();
            let (state, from, to) = (&pin.state, bound.clone(), join(bound, &earliest));
            let needed = state.time.before(if from == state.time.start() { &to } else { &from });
            if needed.is_some_and(|time| !state.since.less_equal(&time)) {
                return Err(shard.core.blame(err!(
                    Unreadable,
                    "the hold `{}` was released, and history that the job needs is gone: start it again, and it will compute afresh",
                    self.hold
                )));
            }
            let runs = SentRun::beyond(&state.runs, &from);
            let window =
                InputWindow { shard: state.id, schema: state.schema.version(), from, to, runs };
            windows.insert(shard.name().to_owned(), window);
        }
        Ok((windows, pins))
    }
}

fn release_hold<D, T: ShardTime>(shard: &Shard<D, T>, hold: &str) -> Result<()> {
    match shard.release_hold(hold) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        released => released,
    }
}

/// Releases a job's holds on all shards but those that it still `reads`. It looks at every shard, since a run
/// that never committed has left no list of its holds.
pub(super) fn release_other_holds(
    store: &Store,
    group: &Group<u64>,
    reads: impl Fn(&str) -> bool,
) -> Result<()> {
    let job = group.name();
    for name in store.shard_names()?.iter().filter(|name| !reads(name)) {
        match store.find_shard::<Time>(name) {
            Ok(shard) => shard.iter().try_for_each(|shard| release_hold(shard, &hold_name(job)))?,
            // Damage to a shard that has nothing to do with the job must not stop it.
            Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NewerFormat) => {
                error.warn()
            }
            Err(error) => return Err(error),
        }
    }
    release_hold(&group.shard, STRAY_HOLDS)
}
