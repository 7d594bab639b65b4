//! A writer's end of one shard, and the one place where its commits are appended.
//!
//! A [`Target`] remembers the upper that it last saw, and appends from exactly there. So a writer
//! always learns of another one, and its mode decides what to do about that.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::batch::{BufferOptions, Layout, PartStore, Run};
use crate::error::Result;
use crate::shard::{Append, Core, State, stage_parts};
use crate::time::frontier::{join, typed};
use crate::time::{Frontier, Time};

/// About how many bytes of small batches wait for a commit, and go into one.
pub(crate) const FUSED_ROW_BYTES: usize = 4 << 20;

/// What a sink has committed so far, on all of its workers together.
///
/// ```
/// use timely_persist::timely::dataflow::operators::vec::ToStream;
/// use timely_persist::{Persist, Store, timely};
///
/// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
/// let stats = timely::execute_directly(move |worker| {
///     let updates = [('a', 0_u64, 1), ('a', 0, 1), ('b', 0, -1)];
///     worker.dataflow(|scope| updates.to_stream(scope).persist(&shard)).finish(worker)
/// })?;
/// assert_eq!((stats.updates, stats.retractions, stats.commits), (2, 1, 1));
/// # Ok::<(), timely_persist::Error>(())
/// ```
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

type OnCheckpoint = dyn Fn(&str) -> Result<()> + Send + Sync;

/// A function that is given each checkpoint, as JSON, once it is durable. Its error ends the writer.
#[derive(Clone)]
pub(crate) struct CheckpointHook(pub Arc<AssertUnwindSafe<Box<OnCheckpoint>>>);

impl fmt::Debug for CheckpointHook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CheckpointHook")
    }
}

/// Where a writer commits, and what it has committed.
#[derive(Clone)]
pub(crate) struct Target {
    pub core: Arc<Core>,
    /// The layout of the writer's input. For an upsert it has two more columns than the shard.
    pub layout: Arc<Layout>,
    /// Writes parts under a lease, which keeps clean-up from taking them before they are committed.
    pub parts: PartStore,
    pub options: BufferOptions,
    /// On how many threads a difference to the shard may be found.
    pub threads: usize,
    /// The shard's upper, as last seen.
    pub upper: Frontier,
    /// Whether the end of the input seals the shard.
    pub seal: bool,
    /// How many of the newest times stay readable, if not all.
    pub retain: Option<u64>,
    pub on_checkpoint: Option<CheckpointHook>,
    /// The writer's claim to be the only one, if it has made one.
    pub claim: Option<Uuid>,
    pub stats: SinkStats,
    /// Whether appends only go to `deferred`, for a group to commit them with those of its other members.
    pub(super) defers: bool,
    pub(super) deferred: Option<Append>,
}

impl Target {
    /// A writer that expects the shard to be as in `state`.
    pub fn new(core: &Arc<Core>, state: &State, options: &BufferOptions) -> Self {
        Self {
            core: Arc::clone(core),
            layout: core.layout_of(state),
            parts: stage_parts(core),
            options: core.buffer_options(options),
            upper: state.upper.clone(),
            threads: 1,
            seal: false,
            retain: None,
            on_checkpoint: None,
            claim: None,
            stats: SinkStats::default(),
            defers: false,
            deferred: None,
        }
    }

    /// The first time that is not committed, in a shard whose times are `u64`. Fails if it is sealed.
    pub fn next_time(&self) -> Result<u64> {
        let time = typed(&self.upper).into_option().filter(|time| *time < u64::MAX / 2);
        time.ok_or_else(|| self.core.overtaken(&self.upper, &Frontier::new()))
    }

    /// Where a commit of the times before `upper` ends, given the newest if the input has closed.
    pub fn end(&self, upper: &Frontier, closed: bool, newest: Option<&Time>) -> Frontier {
        let upper = join(upper, &self.upper);
        match newest {
            _ if closed && self.seal => Frontier::new(),
            Some(newest) if closed => join(&upper, &self.layout.time.just_past(newest)),
            _ => upper,
        }
    }

    /// Commits at the upper as last seen. Says whether that was still the upper, and updates it.
    pub fn append(&mut self, append: Append) -> Result<bool> {
        if self.defers {
            self.upper.clone_from(&append.upper);
            self.deferred = Some(append);
            return Ok(true);
        }
        self.append_with(append, &mut [])
    }

    /// [`append`](Self::append) to a group, with what its `members` have deferred.
    pub(super) fn append_with(
        &mut self,
        mut append: Append,
        members: &mut [&mut Self],
    ) -> Result<bool> {
        (append.since, append.claim) = (self.since_for(&append.upper), self.claim);
        for member in members.iter_mut() {
            let (upper, since) = (append.upper.clone(), member.since_for(&append.upper));
            let own = Append { upper, since, ..member.deferred.take().unwrap_or_default() };
            append.members.push((member.core.id, own));
        }
        let cores: Vec<_> = members.iter().map(|member| Arc::clone(&member.core)).collect();
        if let Some(actual) = self.core.append(&self.upper, &append, &cores, &self.options)? {
            self.upper = actual;
            return Ok(false);
        }
        members.iter_mut().zip(&append.members).for_each(|(member, (_, own))| member.note(own));
        self.note(&append);
        if let Some((hook, checkpoint)) = self.on_checkpoint.as_ref().zip(append.checkpoint) {
            self.core.writer_threads().excuse(|| (hook.0.0)(&checkpoint))?;
        }
        Ok(true)
    }

    fn since_for(&self, upper: &Frontier) -> Option<Time> {
        self.retain.and_then(|window| self.layout.time.window_before(upper, window))
    }

    /// Counts an append that has been committed.
    fn note(&mut self, append: &Append) {
        for run in &append.runs {
            self.stats.updates += run.updates;
            self.stats.retractions += run.retractions;
            self.stats.bytes += run.bytes;
            self.stats.parts += run.parts.len() as u64;
        }
        self.stats.commits += 1;
        self.upper.clone_from(&append.upper);
    }

    /// Whether a checkpoint differs from the one that the shard has.
    pub fn changes(&self, checkpoint: &Option<Arc<str>>) -> bool {
        checkpoint.is_some() && *checkpoint != self.core.last_seen().checkpoint
    }

    /// Commits as the only writer: any other is a [`Conflict`](crate::ErrorKind::Conflict).
    pub fn append_alone(&mut self, append: Append) -> Result<()> {
        let expected = self.upper.clone();
        if append.upper == expected || self.append(append)? {
            Ok(())
        } else {
            Err(self.core.overtaken(&expected, &self.upper))
        }
    }
}

/// Runs in the form that an [`Append`] takes.
pub(super) fn shared_runs(runs: &[Run]) -> Vec<Arc<Run>> {
    runs.iter().cloned().map(Arc::new).collect()
}
