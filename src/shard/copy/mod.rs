//! Makes a new store as a copy of one that is in use.
//!
//! The copy leases every shard, finds the states that all logs had at one [`moment`], copies the parts that
//! those name, and writes each state as a snapshot. Until its last record, the destination's
//! [identity](super::identity) says that it is unfinished. So nobody opens half a copy, and a copy that has failed
//! can be made again in the same place.
//!
//! The copy gets an identity of its own, so that its parts are never cleaned up by the original's log. Its
//! shards keep their ids, by which jobs and loads go on from where they were.

mod moment;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use self::moment::{LogStates, Moment, THREADS};
use super::home::{copy_of, live_copy_of};
use super::identity::UnfinishedCopy;
use super::log::Log;
use super::state::{GroupTicket, HostedShard, State, writer_of};
use super::store::{Original, Store, StoreBuilder};
use crate::error::{Result, err};
use crate::storage::Storage;
use crate::threads::in_parallel;

/// About how much memory the parts that are under way may take.
const PART_MEMORY: u64 = 128 << 20;

impl StoreBuilder {
    /// Makes the store that is opened a new one, and a copy of `original` as of one moment. That may be in use
    /// meanwhile, and on any other back ends.
    ///
    /// The copy has every shard, group and job, with history, checkpoints and holds, so ingests, jobs and loads go
    /// on from it. Each part is checked on the way. If several logs never stand still together, it warns, and
    /// takes each shard or group at a moment of its own, with no job ahead of its inputs.
    ///
    /// Opening fails with [`Conflict`](crate::ErrorKind::Conflict) where there is a store already. A copy that has
    /// failed does not open as a store, and can be made again in the same place.
    ///
    /// ```
    /// use timely_persist::{Description, Store};
    ///
    /// let (store, folder) = (Store::in_memory()?, tempfile::tempdir()?);
    /// store.shard::<char, u64>("letters")?.append(Description::between(0, 1), [('a', 0, 1)])?;
    /// let backup = Store::builder().copy_of(&store).open(&folder)?;
    /// assert_eq!(backup.shard::<char, u64>("letters")?.snapshot(&0)?.count(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn copy_of(mut self, original: &Store) -> Self {
        self.original = Some(Arc::new(original.clone()));
        self
    }
}

impl Original for Store {
    fn copy(&self, unfinished: UnfinishedCopy, to: &Storage) -> Result<()> {
        copy(self, unfinished, to)
    }
}

fn copy(source: &Store, unfinished: UnfinishedCopy, to: &Storage) -> Result<()> {
    // What an earlier try has left. If this try is still the latest after looking, then any later one will take
    // these numbers before it finishes, and so nothing is ever written to a store that is in use.
    let mut taken = BTreeMap::new();
    let mut left_over = Vec::new();
    if unfinished.is_retry() {
        for name in to.retry("logs", || to.consensus.logs())? {
            if super::LogKind::parse(&name).is_some() {
                taken.extend(Log::read_once(to, &name)?.map(|state| (name, state)));
            }
        }
        left_over = to.list("parts")?;
        unfinished.check(to)?;
    }

    let moment = Moment::of(source).map_err(|error| error.context("cannot read the original"))?;
    let next = |name: &str| taken.get(name).map_or(0, |state| state.seqno + 1);
    let mut states = renumber(&moment.states, next);
    for (name, old) in &taken {
        let (runs, tombstones, members) = Default::default();
        let gone = State { deleted: true, runs, tombstones, members, ..anew(old, next(name)) };
        states.entry(name.clone()).or_insert(gone);
    }
    let copied = copy_parts(source, &moment, &states, to)?;
    unfinished.check(to)?;
    in_parallel(states.into_iter().collect(), THREADS, |(name, state)| {
        let seqno = state.seqno;
        UnfinishedCopy::write(to, &name, seqno, &Log::first_record(&name, state)?)
    })?;
    unfinished.finish(to)?;

    let is_ours = |key: &String| writer_of(key).is_some() && !copied.contains(key);
    let mut needless = left_over.iter().map(|(key, _)| key).filter(|key| is_ours(key));
    if let Err(error) = needless.try_for_each(|key| to.delete(key)) {
        tracing::warn!("the copy is complete, but parts of an earlier try are left: {error}");
    }
    Ok(())
}

/// `state` as record `seqno` of another log, without what only the original's users and records had.
fn anew(state: &State, seqno: u64) -> State {
    let (leases, garbage, receipts, append_receipts, group) = Default::default();
    let state = state.clone();
    let (hosted_changes, oldest_ticket) = (0, 0);
    State {
        seqno,
        leases,
        garbage,
        receipts,
        append_receipts,
        group,
        hosted_changes,
        oldest_ticket,
        ..state
    }
}

/// The first state of each log of the copy, as the record that `next` gives. A shard that is halfway into or out
/// of a group is left outside of it.
fn renumber(originals: &LogStates, next: impl Fn(&str) -> u64) -> BTreeMap<String, State> {
    let (mut states, mut members) = (BTreeMap::new(), Vec::new());
    for (name, own) in originals.iter().filter(|(_, own)| !own.deleted) {
        let group =
            own.group.as_ref().and_then(|ticket| Some((ticket, originals.get(&ticket.log)?)));
        let hosted = group.and_then(|(_, group)| copy_of(own, group));
        let latest = hosted.map_or(own, |hosted| &hosted.state);
        let mut state = State { members: BTreeMap::new(), ..anew(latest, next(name)) };
        if let Some(((ticket, group), hosted)) = group.zip(hosted)
            && live_copy_of(own, group).is_some()
        {
            state.group = Some(GroupTicket { seen: next(&ticket.log), ..ticket.clone() });
            let member = HostedShard { state: Arc::new(state.clone()), ..hosted.clone() };
            members.push((&ticket.log, member));
        }
        states.insert(name.clone(), state);
    }
    for (log, member) in members {
        if let Some(group) = states.get_mut(log) {
            group.members.insert(member.state.id, member);
        }
    }
    states
}

/// Copies the parts of `states`, checks each on the way, and gives their keys.
fn copy_parts(
    source: &Store,
    moment: &Moment,
    states: &BTreeMap<String, State>,
    to: &Storage,
) -> Result<HashSet<String>> {
    let parts = states.values().flat_map(|state| {
        state.all_runs().flat_map(|run| &run.parts).map(move |part| (state.id, part))
    });
    let parts: Vec<_> = parts.collect();
    let largest = parts.iter().map(|(_, part)| part.bytes).max().unwrap_or(0).max(1);
    let threads = (PART_MEMORY / largest).clamp(1, THREADS as u64) as usize;
    let copied = in_parallel(parts, threads, |(shard, part)| {
        let key = &part.key;
        let damaged = |how| err!(Corrupt, "part {key} of the original is damaged: {how}");
        let read = source.storage().get(key, 0..part.bytes + 1).and_then(|bytes| match bytes {
            None => Err(damaged("it is missing").of_missing_part(key)),
            Some(bytes) if crc32fast::hash(&bytes) == part.checksum => Ok(bytes),
            Some(_) => Err(damaged("it does not match its checksum")),
        });
        to.put(key, &read.map_err(|error| moment.explain(shard, error))?).map(|()| key.clone())
    })?;
    Ok(copied.into_iter().collect())
}
