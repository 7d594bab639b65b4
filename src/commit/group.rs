//! A state that covers several shards, and so cannot commit in one record with their rows.
//!
//! The shards form a *group*, whose state has a shard of its own. A checkpoint is a *round*: each
//! member commits its rows under a [`RoundTag`] that names the round, and then the group's shard
//! commits the state together with each member's round. That record decides, so the state is never
//! ahead of any rows. A member whose tag names another round than the group has for it ran ahead
//! before a crash. The next run retracts that round from it if it appends; an upsert needs nothing,
//! since the same records again come to the same rows.
//!
//! Before it retracts, a run moves the upper of the group's shard. So if the first run is alive
//! after all, it can no longer commit the round that is being taken back.
//!
//! A hold with the source's name keeps compaction from folding a round into earlier times while it
//! may have to be taken back.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::member::{Member, MemberCheckpoint, RoundTag};
use super::pending::PendingRows;
use super::target::Target;
use crate::batch::{BufferOptions, ContentsBuilder, Run, Scan, Schema, Share, json_field};
use crate::error::{ErrorKind, Result, err};
use crate::shard::{Append, Store, checkpoint_text};
use crate::time::Frontier;

/// The checkpoint of a group's shard, as it is stored.
#[derive(Serialize, Deserialize)]
struct GroupCheckpoint {
    /// One entry: `SOURCE_members`, with each member's last round that counts.
    #[serde(flatten)]
    rounds: BTreeMap<String, BTreeMap<String, Uuid>>,
    state: Option<String>,
}

/// A writer of a group's shard, and what that last decided.
pub(super) struct Group {
    source: String,
    target: Target,
    /// Each member's last round that counts, by the name of its shard.
    rounds: BTreeMap<String, Uuid>,
    pub state: Option<String>,
}

impl Group {
    pub fn create(store: &Store, source: &str, options: &BufferOptions) -> Result<Self> {
        let name = format!("_{source}_state_{}", Uuid::new_v4().simple());
        let core = store.arrow_shard::<u64>(&name, &Schema::new([json_field("state")])?)?.core;
        let target = Target::new(&core, &*core.state()?, options);
        let mut group =
            Self { source: source.to_owned(), target, rounds: BTreeMap::new(), state: None };
        group.save(BTreeMap::new(), None).map(|()| group)
    }

    /// `None` if its shard was deleted or reset, which resets all of its members.
    fn open(
        store: &Store,
        source: &str,
        name: &str,
        options: &BufferOptions,
    ) -> Result<Option<Self>> {
        let Some(shard) = store.find_shard::<u64>(name)? else { return Ok(None) };
        let stored = shard.core.state()?;
        let Some(text) = &stored.checkpoint else { return Ok(None) };
        let read = |GroupCheckpoint { mut rounds, state }| {
            Some((rounds.remove(&format!("{source}_members"))?, state))
        };
        let (rounds, state) = serde_json::from_str(text).ok().and_then(read).ok_or_else(|| {
            err!(TypeMismatch, naming name, "shard `{name}` no longer holds a source's state: reset it")
        })?;
        let target = Target::new(&shard.core, &stored, options);
        Ok(Some(Self { source: source.to_owned(), target, rounds, state }))
    }

    /// Repairs what a crash left of the members' last round, and gives their group if they have one.
    /// Fails unless `members` are all of one group, and have all of its members among them.
    pub fn resume(
        store: &Store,
        source: &str,
        members: &mut [Member],
        options: &BufferOptions,
    ) -> Result<Option<Self>> {
        let tags = members.iter().filter_map(|member| member.saved.group.as_ref());
        let names: BTreeSet<_> = tags.map(|tag| tag.shard.clone()).collect();
        let mut groups = Vec::new();
        for name in names {
            let Some(mut group) = Self::open(store, source, &name, options)? else { continue };
            group.recover(members)?;
            for member in members.iter_mut().filter(|own| !own.incremental && group.has(own)) {
                // It leaves first: once the group moves on without it, its tag would pass for a crash.
                let mut saved = member.saved.clone();
                (saved.state, saved.group) = (None, None);
                member.amend(&[], saved)?;
            }
            if members.iter().any(|member| group.has(member)) {
                groups.push(group);
            }
        }
        if let [one, other, ..] = &groups[..] {
            let (one, other) = (one.name(), other.name());
            return Err(err!(
                InvalidInput,
                "these streams were synced apart, and have the states `{one}` and `{other}`: keep them apart, or reset one of the two"
            ));
        }
        groups.iter().try_for_each(|group| group.check_complete(store, members))?;
        Ok(groups.pop())
    }

    pub fn name(&self) -> &str {
        &self.target.core.name
    }

    fn save(&mut self, rounds: BTreeMap<String, Uuid>, state: Option<String>) -> Result<()> {
        let named = BTreeMap::from([(format!("{}_members", self.source), rounds.clone())]);
        let checkpoint = checkpoint_text(&GroupCheckpoint { rounds: named, state: state.clone() })?;
        let (upper, checkpoint) = (frontier(self.target.next_time()? + 1), Some(checkpoint));
        self.target.append_alone(Append { upper, checkpoint, ..Append::default() })?;
        (self.rounds, self.state) = (rounds, state);
        Ok(())
    }

    fn tag<'a>(&self, saved: &'a MemberCheckpoint) -> Option<&'a RoundTag> {
        saved.group.as_ref().filter(|tag| tag.shard == self.name())
    }

    pub fn has(&self, member: &Member) -> bool {
        self.tag(&member.saved).is_some()
    }

    /// Whether the group's state covers `member`, though the member's own checkpoint has been reset.
    pub fn has_lost(&self, member: &Member) -> bool {
        self.rounds.contains_key(member.shard.name())
            && !self.has(member)
            && member.saved.state.is_none()
    }

    /// Commits a member's part of `round`, which counts once the group has [decided](Self::decide).
    pub fn commit_member(
        &self,
        member: &mut Member,
        round: Uuid,
        rows: PendingRows,
        upper: u64,
    ) -> Result<()> {
        let before = self.tag(&member.saved).map(|tag| tag.round);
        if before.is_some() && rows.is_empty() {
            return Ok(());
        }
        let lower = member.target().next_time()?;
        let appended = (member.appends() && !rows.is_empty()).then_some((lower, upper));
        if appended.is_some() {
            member.shard.hold(&self.source, &lower.saturating_sub(1))?;
        }
        let mut saved = member.saved.clone();
        saved.group = Some(RoundTag { shard: self.name().to_owned(), round, before, appended });
        member.commit(rows, upper, saved, before.is_some())
    }

    /// Commits the state, which makes the members' last rounds count.
    pub fn decide(&mut self, members: &[Member], state: Option<String>) -> Result<()> {
        let round = |own: &Member| Some((own.shard.name().to_owned(), self.tag(&own.saved)?.round));
        let rounds = members.iter().filter_map(round).collect();
        if rounds == self.rounds && state == self.state { Ok(()) } else { self.save(rounds, state) }
    }

    /// Takes back the rounds of members that ran ahead.
    fn recover(&mut self, members: &mut [Member]) -> Result<()> {
        let mut fenced = false;
        for member in members {
            let Some(tag) = self.tag(&member.saved).cloned() else { continue };
            let decided = self.rounds.get(member.shard.name()).copied();
            if decided == Some(tag.round) {
                continue;
            }
            if !std::mem::replace(&mut fenced, true) {
                self.save(self.rounds.clone(), self.state.clone())?;
            }
            let run = tag.appended.map(|times| self.retraction(member.target(), times));
            let run = run.transpose()?.flatten();
            let (mut saved, round) =
                (member.saved.clone(), decided.filter(|_| decided == tag.before));
            saved.group =
                round.map(|round| RoundTag { round, before: None, appended: None, ..tag });
            member.amend(run.as_slice(), saved)?;
            let shard = member.shard.name();
            tracing::info!(shard, "took back a checkpoint that a crash cut short");
        }
        Ok(())
    }

    /// The opposite of a shard's updates from `lower` to `upper`, at its next time.
    fn retraction(&self, target: &Target, (lower, upper): (u64, u64)) -> Result<Option<Run>> {
        let Target { core, parts, options, .. } = target;
        let (state, pin) = core.pinned(|_| Ok(None))?;
        let needed = lower.checked_sub(1).unwrap_or(upper.saturating_sub(1));
        if !state.since.less_equal(&needed.into()) {
            return Err(core.blame(err!(
                Unreadable,
                "a checkpoint that a crash cut short cannot be taken back, since its hold `{}` was released: delete the shard to sync it anew",
                self.source
            )));
        }
        let (layout, share) = (core.layout_of(&state), Share::join(options.clone()));
        let scan = Scan {
            from: frontier(lower),
            to: frontier(upper),
            advance: target.upper.clone(),
            weight: -1,
            ..Scan::all(core.storage(), &layout)
        };
        let mut builder = ContentsBuilder::new(&layout, parts, share.sizes());
        let pages = scan.merged(state.runs.iter().map(|run| &**run), share);
        let merged = pages.and_then(|mut pages| pages.try_for_each(|page| builder.push(page?)));
        merged.map_err(|error| core.explain(pin.as_ref(), error))?;
        builder.finish_run()
    }

    /// Refuses to move the state on without a member, which would miss those changes for good.
    fn check_complete(&self, store: &Store, members: &[Member]) -> Result<()> {
        let present: BTreeSet<_> = members.iter().map(|member| member.shard.name()).collect();
        for name in self.rounds.keys().filter(|name| !present.contains(name.as_str())) {
            let Some(shard) = store.find_shard::<u64>(name)? else { continue };
            let saved = MemberCheckpoint::of(&self.source, &shard.core.last_seen());
            if saved.ok().flatten().is_some_and(|saved| self.tag(&saved).is_some()) {
                return Err(err!(
                    InvalidInput,
                    naming name,
                    "shard `{name}` shares one state with these streams, and would miss their changes: sync it too, or reset it"
                ));
            }
        }
        Ok(())
    }
}

fn frontier(time: u64) -> Frontier {
    Frontier::from_elem(time.into())
}

/// Ends a member's hold, once all that it has committed counts.
pub(super) fn release_hold(source: &str, member: &Member) -> Result<()> {
    let state = member.shard.core.last_seen();
    // If another run has written since, the hold is that one's.
    if !state.holds.contains_key(source) || state.upper != member.target().upper {
        return Ok(());
    }
    let released = member.shard.release_hold(source);
    released.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
