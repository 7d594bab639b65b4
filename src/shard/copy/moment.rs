//! Finds the states that all logs of a store had at one moment, without holding up any writer.
//!
//! A log that has the same last record at two reads had it all the time between them. So if one log is read,
//! and every other is the same before and after, the states are those of that read. Logs that are busy are read
//! in a tight circle until that holds among them, and the quiet ones only before and after.
//!
//! Several logs that take commits as fast as they can be read never stand still together. Then each is taken at
//! a moment of its own. Only a job's state depends on other logs, so jobs are read before their inputs, and the
//! holds are put back to where they were before. That is a store in which the jobs lag a little.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;
use uuid::Uuid;

use crate::error::{Error, ErrorKind, Result, err};
use crate::shard::log::Log;
use crate::shard::{Core, Lease, LogKind, Pin, State, Store};
use crate::threads::in_parallel;

/// How many calls to storage a copy makes side by side, at most.
pub(super) const THREADS: usize = 8;

/// How often the search starts over because shards were made, deleted or moved meanwhile.
const ATTEMPTS: usize = 16;

/// How often the quiet logs are read again, and how often the busy ones are read in a circle in between.
const ROUNDS: usize = 8;
const CIRCLES: usize = 32;

/// A state of each log, by the log's name.
pub(super) type LogStates = BTreeMap<String, Arc<State>>;

/// The states of a store's logs, whose parts stay while this lives.
pub(super) struct Moment {
    pub states: LogStates,
    /// By the shards' ids. A store that cannot be written to gives no pins.
    pins: HashMap<Uuid, (Arc<Core>, Option<Pin>)>,
}

impl Moment {
    pub fn of(store: &Store) -> Result<Self> {
        let (mut pins, mut names) = (HashMap::new(), store.log_names()?);
        for _ in 0..ATTEMPTS {
            let found = in_parallel(names.iter().collect(), THREADS, |(kind, name)| {
                let core =
                    store.find_core(*kind, name)?.filter(|core| !pins.contains_key(&core.id));
                let pinned = core.map(|core| pin(&core).map(|pin| (core.id, (core, pin))));
                Ok((store.context.logs.open(&kind.log_name(name)?)?, pinned.transpose()?))
            })?;
            let (logs, pinned): (Vec<_>, Vec<_>) = found.into_iter().unzip();
            pins.extend(pinned.into_iter().flatten());
            let logs: Vec<_> = logs.into_iter().flatten().collect();

            let before = read_all(logs.iter())?;
            let states = match at_one_moment(&logs, before.clone())? {
                Some(states) => Some(states),
                None => jobs_first(&logs, &before)?,
            };
            let is_pinned = |state: &Arc<State>| state.deleted || pins.contains_key(&state.id);
            let listed = std::mem::replace(&mut names, store.log_names()?);
            if let Some(states) = states
                && listed == names
                && states.values().all(is_pinned)
            {
                return Ok(Self { states, pins });
            }
        }
        Err(err!(
            Conflict,
            "shards keep being made, deleted or moved between groups: try again later"
        ))
    }

    /// The error to report for a failed read of a shard's part.
    pub fn explain(&self, shard: Uuid, error: Error) -> Error {
        match self.pins.get(&shard) {
            Some((core, pin)) => core.explain(pin.as_ref(), error),
            None => error,
        }
    }
}

/// Keeps a shard's present parts and its history. Groups and jobs have neither of their own.
fn pin(core: &Arc<Core>) -> Result<Option<Pin>> {
    if core.kind != LogKind::Shard || core.storage().read_only {
        return Ok(None);
    }
    let since = |state: &State| Ok(state.since.iter().cloned().reduce(|a, b| a.meet(&b)));
    match Lease::read(core, since).and_then(|lease| lease.pin()) {
        // It was deleted just now.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        pinned => pinned.map(Some),
    }
}

fn read_all<'a>(logs: impl Iterator<Item = &'a Arc<Log>>) -> Result<LogStates> {
    let read = |log: &Arc<Log>| log.current().map(|state| (log.name.clone(), state));
    Ok(in_parallel(logs.collect(), THREADS, read)?.into_iter().collect())
}

/// The states at one moment, given an earlier state of each log. `None` if the logs are too busy.
fn at_one_moment(logs: &[Arc<Log>], mut states: LogStates) -> Result<Option<LogStates>> {
    let (mut busy, mut quiet): (Vec<&Arc<Log>>, Vec<_>) = (Vec::new(), logs.iter().collect());
    let mut has_changed = |log: &Log, state: &Arc<State>| {
        states
            .insert(log.name.clone(), Arc::clone(state))
            .is_none_or(|old| old.seqno != state.seqno)
    };
    for _ in 0..ROUNDS {
        // The length of the last series of reads in which none but the first found a change.
        let (mut circle, mut series) = (busy.iter().cycle().take(CIRCLES * busy.len()), 0);
        while series < busy.len() {
            let Some(log) = circle.next() else { return Ok(None) };
            series = if has_changed(log, &log.current()?) { 1 } else { series + 1 };
        }
        let (again, known) = (read_all(quiet.iter().copied())?, busy.len());
        busy.extend(quiet.extract_if(.., |log| has_changed(log, &again[&log.name])));
        if busy.len() == known {
            return Ok(Some(states));
        }
    }
    Ok(None)
}

/// A state of each log, in which no job is ahead of its inputs. `None` if shards have moved since `before`.
fn jobs_first(logs: &[Arc<Log>], before: &LogStates) -> Result<Option<LogStates>> {
    let is_job = |log: &&Arc<Log>| matches!(LogKind::parse(&log.name), Some((LogKind::Job, _)));
    let (mut jobs, others): (Vec<_>, Vec<_>) = logs.iter().partition(is_job);
    let reads = |reader: &Log, writer: &Log| {
        let hold = LogKind::parse(&reader.name).map(|(kind, name)| kind.hold_name(name));
        let mut outputs = before[&writer.name].members.values();
        outputs
            .any(|output| hold.as_ref().is_some_and(|hold| output.state.holds.contains_key(hold)))
    };
    let mut states = LogStates::new();
    while !jobs.is_empty() {
        // Of jobs that read each other in a circle, any may go first.
        let unread = jobs.iter().position(|job| jobs.iter().all(|other| !reads(other, job)));
        let job = jobs.swap_remove(unread.unwrap_or(0));
        states.insert(job.name.clone(), job.current()?);
    }
    states.extend(read_all(others.into_iter())?);

    if states.iter().any(|(name, state)| places(state) != places(&before[name])) {
        return Ok(None);
    }
    states.iter_mut().for_each(|(name, state)| restore_holds(Arc::make_mut(state), &before[name]));
    tracing::warn!(
        "the store is too busy to be seen at one moment, so shards that are in no group together are copied as of moments of their own"
    );
    Ok(Some(states))
}

/// What a log says of where its own state is, and of which others it has.
fn places(state: &State) -> impl PartialEq {
    let members = state.members.iter().map(|(id, own)| (*id, own.state.seqno, own.leaving));
    (state.id, state.deleted, state.group.as_ref().map(|_| state.seqno), Vec::from_iter(members))
}

fn restore_holds(state: &mut State, before: &State) {
    state.holds.extend(before.holds.clone());
    for (member, before) in state.members.values_mut().zip(before.members.values()) {
        restore_holds(Arc::make_mut(&mut member.state), &before.state);
    }
}
