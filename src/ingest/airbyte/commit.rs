//! Commits checkpoints, away from the thread that reads them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

use super::AirbyteHandle;
use super::group::{self, Group};
use super::json::Json;
use super::message::Descriptor;
use super::pile::Pile;
use super::shard::{Outlet, Saved};
use crate::batch::{BufferOptions, Share};
use crate::dataflow::correction::Correction;
use crate::dataflow::upsert::{NullKey, resolve_sorted};
use crate::error::{Error, Result, catch_panic};
use crate::ingest::IngestMode;
use crate::shard::{Append, Store, checkpoint_text};

/// A state that a checkpoint saves. `Some(None)` resets it.
pub type NewState = Option<Option<String>>;

/// One stream's part of a [`Round`].
#[derive(Default)]
pub struct Due {
    pub rows: Pile,
    /// The time after those of the rows.
    pub upper: u64,
    pub state: NewState,
}

/// All checkpoints that came during the last commit, fused.
pub struct Round {
    /// By stream.
    pub due: Vec<Option<Due>>,
    /// The state of all streams.
    pub shared: NewState,
}

pub struct Committer {
    pub store: Store,
    pub outlets: Vec<Outlet>,
    pub group: Option<Group>,
    pub options: BufferOptions,
    pub threads: usize,
    pub handle: AirbyteHandle,
}

impl Committer {
    /// Says how many stored rows that had to read.
    pub fn commit(&mut self, round: Round) -> Result<u64> {
        let committed = self.try_commit(round);
        self.report();
        let reread = self.outlets.iter_mut().map(|outlet| std::mem::take(&mut outlet.reread));
        committed.map(|()| reread.sum())
    }

    fn try_commit(&mut self, Round { due, shared }: Round) -> Result<()> {
        if shared.is_some() && self.group.is_none() {
            self.group = Some(Group::create(&self.store, &self.options)?);
        }
        if due.iter().flatten().any(|due| due.state.is_some()) {
            // A newer version of the connector has moved on to a state for each stream.
            self.group = None;
        }
        // Rows after the last state come with none, and count with the group's like any others.
        let shared = shared.or_else(|| Some(self.group.as_ref()?.state().map(String::from)));
        let (group, round) = (self.group.as_ref(), Uuid::new_v4());
        let jobs = self.outlets.iter_mut().zip(due).filter_map(|(outlet, due)| {
            let joins = outlet.incremental && group.is_some_and(|group| !group.has(outlet));
            Some((outlet, due.or_else(|| joins.then(Due::default))?))
        });
        in_parallel(jobs.collect(), self.threads, |(outlet, due)| {
            let group = group.filter(|_| outlet.incremental).map(|group| (group, round));
            commit_stream(outlet, due, group).map_err(|error| outlet.target.core.blame(error))
        })?;
        match self.group.as_mut().zip(shared) {
            Some((group, state)) => group.decide(&self.outlets, state),
            None => Ok(()),
        }
    }

    /// Brings the summaries up to date.
    pub fn report(&self) {
        let shared = self.group.as_ref().and_then(Group::state).and_then(Json::parse);
        let global = shared.and_then(|state| state.get("global"));
        let parts = global.and_then(|global| global.get("stream_states")).map(Json::items);
        let part = |part| Some((Descriptor::within(part)?, part.get("stream_state")?));
        let parts: HashMap<_, _> = parts.into_iter().flatten().filter_map(part).collect();
        let common =
            global.map_or_else(|| shared?.get("data"), |global| global.get("shared_state"));
        for (summary, outlet) in self.handle.0.summaries.lock().iter_mut().zip(&self.outlets) {
            let own =
                || Json::parse(outlet.saved.state.as_ref()?)?.get("stream")?.get("stream_state");
            let state = match self.group.as_ref().is_some_and(|group| group.has(outlet)) {
                true => parts.get(&outlet.saved.airbyte_stream).copied().or(common),
                false => own(),
            };
            summary.state = state.map(|state| self.handle.redact(&state.tidy()));
            summary.committed = outlet.target.stats;
        }
    }

    /// Leaves the shards tidy, once every round has been decided.
    pub fn close(self) -> Result<()> {
        in_parallel(self.outlets, self.threads, |outlet| {
            group::release(&outlet)?;
            let Outlet { shard, target, .. } = outlet;
            // Its lease goes first, so that clean-up can take what compaction has replaced.
            drop(target);
            // So that other tools find every row in the parts.
            let inline = shard.core.last_seen().runs.iter().any(|run| run.is_inline());
            if inline { shard.flush() } else { Ok(()) }
        })
    }
}

fn commit_stream(outlet: &mut Outlet, due: Due, group: Option<(&Group, Uuid)>) -> Result<()> {
    let Due { rows, upper, state } = due;
    let saved = match state {
        None if outlet.incremental => outlet.saved.clone(),
        state => Saved { state: state.flatten(), group: None, ..outlet.saved.clone() },
    };
    let target = &mut outlet.target;
    let runs = |rows: Pile| rows.into_runs(target, &Share::join(target.options.clone()));
    let append = match outlet.mode {
        IngestMode::Overwrite => {
            let (runs, end) = (runs(rows)?, target.upper.clone());
            let checkpoint = Some(checkpoint_text(&saved)?);
            Correction::new(target, true)?.commit(target, runs, checkpoint, &end, true)?;
            outlet.saved = saved;
            return Ok(());
        }
        _ if rows.is_empty() => Append::default(),
        IngestMode::Append => {
            Append { runs: runs(rows)?.into_iter().map(Arc::new).collect(), ..Append::default() }
        }
        IngestMode::Upsert => {
            let (staged, sorted) = (rows.staged.clone(), |share| rows.sorted(target, share));
            let (append, read) =
                resolve_sorted(target, &outlet.rules, NullKey::WholeRow, true, sorted)?;
            target.parts.discard(&staged);
            outlet.reread += read;
            append
        }
    };
    let idle = append.runs.is_empty() && append.tombstones.is_empty();
    match group {
        Some((group, _)) if idle && group.has(outlet) => Ok(()),
        Some((group, round)) => group.append(outlet, round, append, upper),
        None if idle && !outlet.target.changes(&Some(checkpoint_text(&saved)?)) => Ok(()),
        None => outlet.append(append, upper, saved),
    }
}

/// Does the jobs on a few threads, since each mostly waits for storage. None starts after a failure.
pub fn in_parallel<J: Send>(
    jobs: Vec<J>,
    threads: usize,
    work: impl Fn(J) -> Result<()> + Sync,
) -> Result<()> {
    let helpers = threads.min(jobs.len()).saturating_sub(1);
    let (jobs, failure) = (Mutex::new(jobs.into_iter()), Mutex::new(None::<Error>));
    let next = || jobs.lock().next().filter(|_| failure.lock().is_none());
    let serve = || {
        while let Some(job) = next() {
            if let Err(error) = catch_panic("a commit", || work(job)) {
                failure.lock().get_or_insert(error);
            }
        }
    };
    std::thread::scope(|scope| {
        // If a thread cannot start, the others do its share.
        (0..helpers).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, serve)));
        serve();
    });
    failure.into_inner().map_or(Ok(()), Err)
}
