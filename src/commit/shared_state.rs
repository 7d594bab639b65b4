//! A source's state that covers several shards.
//!
//! The state is the checkpoint of a shard of its own, which is also the [group](super::group) of the
//! shards that it covers. So their rows and the state commit in one record. The members are in that
//! group only for this: any other append makes one leave, and the next run adds it again.
//!
//! Which shards the state covers is therefore noted apart from that. A member's checkpoint has a
//! [`RoundTag`], and the state has the same round for it. A reset of either ends the match.
//!
//! Format 1 had no groups. There the members committed a new round first, and the state after them. So a
//! member of such a store may have run ahead before a crash, and its tag then names another round than
//! the state does. That round is retracted if it was appended; an upsert needs nothing, since the same
//! records again come to the same rows.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::group::{WRITERS, commit_deferred};
use super::member::{Member, MemberCheckpoint, RoundTag};
use super::target::Target;
use crate::batch::{BufferOptions, ContentsBuilder, Run, Scan, Schema, Share, json_field};
use crate::error::{ErrorKind, Result, err};
use crate::shard::{Append, State, Store, checkpoint_text};
use crate::threads::in_parallel;
use crate::time::Frontier;
use crate::time::frontier::join;

/// The checkpoint of the state's shard, as it is stored.
#[derive(Serialize, Deserialize)]
struct SharedCheckpoint {
    /// One entry: `SOURCE_members`, with each member's last round that counts.
    #[serde(flatten)]
    rounds: BTreeMap<String, Rounds>,
    state: Option<String>,
}

type Rounds = BTreeMap<String, Uuid>;

/// The members' rounds and the source's state, if the shard called `name` has a checkpoint.
fn read_checkpoint(
    source: &str,
    name: &str,
    stored: &State,
) -> Result<Option<(Rounds, Option<String>)>> {
    let Some(text) = &stored.checkpoint else { return Ok(None) };
    let read = |SharedCheckpoint { mut rounds, state }| {
        Some((rounds.remove(&format!("{source}_members"))?, state))
    };
    serde_json::from_str(text).ok().and_then(read).map(Some).ok_or_else(|| {
        err!(TypeMismatch, naming name, "shard `{name}` no longer holds a source's state: reset it")
    })
}

/// A writer of the state's shard, and what it has last committed.
pub(super) struct SharedState {
    source: String,
    target: Target,
    /// Each member's last round that counts, by the name of its shard.
    rounds: Rounds,
    pub state: Option<String>,
}

impl SharedState {
    pub fn create(store: &Store, source: &str, options: &BufferOptions) -> Result<Self> {
        let name = format!("_{source}_state_{}", Uuid::new_v4().simple());
        let core = store.arrow_shard::<u64>(&name, &Schema::new([json_field("state")])?)?.core;
        let target = Target::new(&core, &*core.state()?, options);
        Ok(Self { source: source.to_owned(), target, rounds: BTreeMap::new(), state: None })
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
        let Some((rounds, state)) = read_checkpoint(source, name, &stored)? else {
            return Ok(None);
        };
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

    /// Makes the incremental ones of `members` its group, with one upper, and no other shards.
    pub fn gather(&mut self, members: &mut [Member]) -> Result<()> {
        let mut members: Vec<_> = members.iter_mut().filter(|member| member.incremental).collect();
        let (group, opened) = (&self.target.core, self.target.upper.clone());
        group.release_members(|name| members.iter().all(|member| member.shard.name() != name))?;
        for member in &members {
            // Joining moves the member's upper, which would hide another run's commit. Its checkpoint shows it.
            let (core, expected) = (&member.shard.core, &member.target().upper);
            let before = core.state()?;
            if before.upper != *expected
                && before.group.as_ref().is_none_or(|own| own.id != group.id)
            {
                return Err(core.overtaken(expected, &before.upper));
            }
            group.add_member(core)?;
            let after = core.state()?;
            if MemberCheckpoint::of(&self.source, &after)?
                .is_some_and(|saved| saved.differs(&member.saved))
            {
                return Err(core.overtaken(expected, &after.upper));
            }
            self.target.upper = join(&self.target.upper, expected);
        }
        // A member with a later upper moves the group's, which would hide another run's commit of the state.
        let stored = group.state()?;
        let (rounds, state) =
            read_checkpoint(&self.source, &group.name, &stored)?.unwrap_or_default();
        if rounds != self.rounds || state != self.state {
            return Err(group.overtaken(&opened, &stored.upper));
        }
        members
            .iter_mut()
            .for_each(|own| own.committer.target.upper.clone_from(&self.target.upper));
        Ok(())
    }

    /// An append of the state alone. It takes one time.
    fn append(&self, rounds: &Rounds, state: &Option<String>) -> Result<Append> {
        let named = BTreeMap::from([(format!("{}_members", self.source), rounds.clone())]);
        let checkpoint =
            checkpoint_text(&SharedCheckpoint { rounds: named, state: state.clone() })?;
        let (upper, checkpoint) = (frontier(self.target.next_time()? + 1), Some(checkpoint));
        Ok(Append { upper, checkpoint, ..Append::default() })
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

    /// The checkpoint of a member that this state covers.
    pub fn covering(&self, member: &Member) -> MemberCheckpoint {
        let mut saved = member.saved.clone();
        if !self.has(member) {
            let (shard, round) = (self.name().to_owned(), Uuid::new_v4());
            saved.group = Some(RoundTag { shard, round, before: None, appended: None });
        }
        saved
    }

    /// Commits `state`, and with it the appends that the incremental ones of `members` have deferred.
    pub fn commit(&mut self, members: &mut [Member], state: Option<String>) -> Result<()> {
        let round = |own: &Member| Some((own.shard.name().to_owned(), self.tag(&own.saved)?.round));
        let rounds = members.iter().filter_map(round).collect();
        let append = match rounds == self.rounds && state == self.state {
            true => Append { upper: self.target.upper.clone(), ..Append::default() },
            false => self.append(&rounds, &state)?,
        };
        let covered = members.iter_mut().filter(|member| member.incremental);
        let mut targets: Vec<_> = covered.map(|member| &mut member.committer.target).collect();
        let lower = &self.target.upper;
        in_parallel(targets.iter_mut().collect(), WRITERS, |target| {
            advance_deferred(target, lower)
        })?;
        commit_deferred(&mut self.target, append, &mut targets)?;
        (self.rounds, self.state) = (rounds, state);
        Ok(())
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
                // If the run that ran ahead is alive after all, it can now no longer commit the state.
                self.target.append_alone(self.append(&self.rounds, &self.state)?)?;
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

/// Moves a member's deferred updates up to `lower`. Rows that came before it joined have times of its own.
fn advance_deferred(target: &mut Target, lower: &Frontier) -> Result<()> {
    let Some(Append { runs, .. }) = &mut target.deferred else { return Ok(()) };
    let early: Vec<_> = runs.extract_if(.., |run| !run.span.all_beyond(lower)).collect();
    if !early.is_empty() {
        let (layout, share) = (target.core.layout(), Share::join(target.options.clone()));
        let scan = Scan { advance: lower.clone(), ..Scan::all(target.core.storage(), &layout) };
        let mut builder = ContentsBuilder::new(&layout, &target.parts, share.sizes());
        let early = early.iter().map(|run| &**run);
        scan.merged(early.clone(), share)?.try_for_each(|page| builder.push(page?))?;
        runs.extend(builder.finish_run()?.map(std::sync::Arc::new));
        target.parts.discard(early);
    }
    Ok(())
}

/// Ends the hold with which a run of format 1 kept a round that it might have had to take back.
pub(super) fn release_hold(source: &str, member: &Member) -> Result<()> {
    let state = member.shard.core.last_seen();
    // If another run has written since, the hold is that one's.
    if !state.holds.contains_key(source) || state.upper != member.target().upper {
        return Ok(());
    }
    let released = member.shard.release_hold(source);
    released.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
