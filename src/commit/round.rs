//! Commits the checkpoints of a source that feeds several shards.
//!
//! A [`Round`] has all checkpoints that came since the last one. Its members commit side by side,
//! each with its own state in its own record. With a [`SharedState`] they commit as one instead.

use super::group::WRITERS;
use super::member::Member;
use super::pending::PendingRows;
use super::shared_state::{SharedState, release_hold};
use super::target::SinkStats;
use crate::batch::BufferOptions;
use crate::error::Result;
use crate::shard::Store;
use crate::threads::in_parallel;

/// What a round does to a saved state: `None` leaves it, and `Some(None)` resets it.
pub(crate) type StateChange = Option<Option<String>>;

/// One member's part of a [`Round`].
#[derive(Default)]
pub(crate) struct MemberCommit {
    pub rows: PendingRows,
    /// The time after those of the rows.
    pub upper: u64,
    pub state: StateChange,
}

/// Some checkpoints, fused.
pub(crate) struct Round {
    /// For each member, in their order.
    pub commits: Vec<Option<MemberCommit>>,
    /// The state of all members.
    pub shared: StateChange,
}

/// The states of a [`MultiIngest`](crate::ingest::MultiIngest) that are durable, with all rows that
/// they cover. That type's example reads one.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Committed {
    /// What each route has, in the order in which they were added.
    pub routes: Vec<RouteState>,
    /// The state that covers all routes, if there is one.
    pub shared_state: Option<String>,
    /// The name of the shard that keeps that state. Resetting it makes all routes start over.
    pub shared_shard: Option<String>,
}

/// One route's part of [`Committed`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RouteState {
    /// The route's own state, if it has one.
    pub state: Option<String>,
    /// Whether the shared state covers the route's rows. It does not cover a route that is new, or
    /// is a full refresh, or whose shard was reset: read those from their start.
    pub shares_state: bool,
    /// Whether the shared state covered the route until its shard was reset.
    pub was_reset: bool,
    /// What this run has committed to the route's shard.
    pub stats: SinkStats,
}

/// Commits round after round. After an error it must not commit again.
pub(crate) struct RoundCommitter {
    store: Store,
    source: String,
    options: BufferOptions,
    pub members: Vec<Member>,
    group: Option<SharedState>,
}

impl RoundCommitter {
    /// Repairs what a crash left of the last round of `source`.
    pub fn resume(
        store: &Store,
        source: &str,
        mut members: Vec<Member>,
        options: &BufferOptions,
    ) -> Result<Self> {
        let mut group = SharedState::resume(store, source, &mut members, options)?;
        group.iter_mut().try_for_each(|group| group.gather(&mut members))?;
        let (store, source, options) = (store.clone(), source.to_owned(), options.clone());
        Ok(Self { store, source, options, members, group })
    }

    /// Returns once the round is durable, and says how many stored rows its upserts had to read.
    pub fn commit(&mut self, Round { commits, shared }: Round) -> Result<u64> {
        if shared.is_some() && self.group.is_none() {
            let mut group = SharedState::create(&self.store, &self.source, &self.options)?;
            group.gather(&mut self.members)?;
            self.group = Some(group);
        }
        if commits.iter().flatten().any(|commit| commit.state.is_some()) {
            // A newer version of the source has moved on to a state for each stream.
            self.group = None;
        }
        // Rows after the last state come with none, and count with the group's like any others.
        let shared = shared.or_else(|| Some(self.group.as_ref()?.state.clone()));
        let before: Vec<_> = self.members.iter().map(|member| member.saved.clone()).collect();
        let committed = self.commit_members(commits).and_then(|reread| {
            let group = self.group.as_mut().zip(shared);
            group.map_or(Ok(()), |(group, state)| group.commit(&mut self.members, state))?;
            Ok(reread)
        });
        if committed.is_err() && self.group.is_some() {
            // What was only deferred is not durable.
            let covered = self.members.iter_mut().zip(before).filter(|(own, _)| own.incremental);
            covered.for_each(|(member, saved)| member.saved = saved);
        }
        committed
    }

    /// Commits each member's part of a round, or defers it if the shared state covers the member.
    fn commit_members(&mut self, commits: Vec<Option<MemberCommit>>) -> Result<u64> {
        let group = self.group.as_ref();
        let jobs = self.members.iter_mut().zip(commits).filter_map(|(member, commit)| {
            let joins = member.incremental && group.is_some_and(|group| !group.has(member));
            Some((member, commit.or_else(|| joins.then(MemberCommit::default))?))
        });
        let reread = in_parallel(jobs.collect(), WRITERS, |(member, commit)| {
            let MemberCommit { rows, upper, state } = commit;
            let group = group.filter(|_| member.incremental);
            let mut saved = group.map_or_else(|| member.saved.clone(), |own| own.covering(member));
            if state.is_some() || !member.incremental {
                (saved.state, saved.group) = (state.flatten(), None);
            }
            member.committer.target.defers = group.is_some();
            let committed = member.commit(rows, upper, saved);
            committed.map_err(|error| member.shard.core.blame(error))?;
            Ok(std::mem::take(&mut member.committer.reread))
        })?;
        Ok(reread.iter().sum())
    }

    /// What is durable. That holds after a failed round too.
    pub fn committed(&self) -> Committed {
        let group = self.group.as_ref();
        let route = |member: &Member| RouteState {
            state: (member.saved.state.clone())
                .filter(|_| member.incremental && member.saved.group.is_none()),
            shares_state: group.is_some_and(|group| group.has(member)),
            was_reset: member.incremental && group.is_some_and(|group| group.has_lost(member)),
            stats: member.target().stats,
        };
        Committed {
            routes: self.members.iter().map(route).collect(),
            shared_state: group.and_then(|group| group.state.clone()),
            shared_shard: group.map(|group| group.name().to_owned()),
        }
    }

    /// Leaves the shards tidy, once every round has been decided.
    pub fn close(&mut self) -> Result<()> {
        let tidy = |member: Member| {
            release_hold(&self.source, &member)?;
            let Member { shard, committer, .. } = member;
            // Its lease goes first, so that clean-up can take what compaction has replaced.
            drop(committer);
            // So that other tools find every row in the parts.
            let has_inline = shard.core.last_seen().runs.iter().any(|run| run.is_inline());
            if has_inline { shard.flush() } else { Ok(()) }
        };
        in_parallel(std::mem::take(&mut self.members), WRITERS, tidy).map(drop)
    }
}
