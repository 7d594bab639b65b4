//! State that covers several streams, and so cannot commit in one record with their rows.
//!
//! The streams form a *group*, whose state has a shard of its own. A checkpoint is a *round*: each
//! member commits its rows under a [`Tag`] that names the round, and then the group's shard commits
//! the state together with each member's round. That record decides, so the state is never ahead of
//! any rows. A member whose tag names another round than the group has for it ran ahead before a
//! crash. The next run retracts that round from it if it appends; an upsert needs nothing, since
//! the same records again come to the same rows.
//!
//! Before it retracts, a run moves the upper of the group's shard. So if the first run is alive
//! after all, it can no longer commit the round that is being taken back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::Index;
use super::column::Kind;
use super::json::{Json, quote};
use super::message::Descriptor;
use super::shard::{self, Outlet, Saved, frontier, next_time};
use crate::batch::{BufferOptions, ContentsBuilder, Run, Scan, Schema, Share};
use crate::dataflow::commit::Target;
use crate::error::{ErrorKind, Result, err};
use crate::ingest::IngestMode;
use crate::shard::{Append, Store, checkpoint_text};

/// Keeps compaction from folding a round into earlier times while it may have to be taken back.
const HOLD: &str = "airbyte";
const SHARD_PREFIX: &str = "_airbyte_state_";

/// A member's last round.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Tag {
    /// The name of the group's shard, which is never used twice.
    shard: String,
    round: Uuid,
    /// The member's round before it.
    before: Option<Uuid>,
    /// The lower and upper of the round's rows, if they were appended.
    appended: Option<(u64, u64)>,
}

/// The checkpoint of a group's shard.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Decided {
    /// By the names of their shards.
    airbyte_members: BTreeMap<String, Uuid>,
    state: Option<String>,
}

pub struct Group {
    target: Target,
    decided: Decided,
}

impl Group {
    pub fn create(store: &Store, options: &BufferOptions) -> Result<Self> {
        let name = format!("{SHARD_PREFIX}{}", Uuid::new_v4().simple());
        let shard = store.arrow_shard(&name, &Schema::new([Kind::Json.field("state")])?)?;
        let target = shard::target(&shard, &*shard.core.state()?, options);
        let mut group = Self { target, decided: Decided::default() };
        group.save(Decided::default()).map(|()| group)
    }

    /// `None` if its shard was deleted or reset, which resets all of its members.
    fn open(store: &Store, name: &str, options: &BufferOptions) -> Result<Option<Self>> {
        let Some(shard) = store.existing_shard(name)? else { return Ok(None) };
        let state = shard.core.state()?;
        let decided = state.checkpoint.as_deref().map(serde_json::from_str).transpose();
        let decided = decided.map_err(|_| {
            err!(TypeMismatch, "shard `{name}` no longer holds a connector's state: reset it")
        })?;
        Ok(decided.map(|decided| Self { target: shard::target(&shard, &state, options), decided }))
    }

    fn name(&self) -> &str {
        &self.target.core.name
    }

    fn save(&mut self, decided: Decided) -> Result<()> {
        let (upper, checkpoint) = (next_time(&self.target)? + 1, Some(checkpoint_text(&decided)?));
        self.target.append_alone(Append {
            upper: frontier(upper),
            checkpoint,
            ..Append::default()
        })?;
        self.decided = decided;
        Ok(())
    }

    pub fn has(&self, outlet: &Outlet) -> bool {
        outlet.saved.group.as_ref().is_some_and(|tag| tag.shard == self.name())
    }

    /// Commits a member's part of `round`.
    pub fn append(
        &self,
        outlet: &mut Outlet,
        round: Uuid,
        append: Append,
        upper: u64,
    ) -> Result<()> {
        let lower = next_time(&outlet.target)?;
        let appends = outlet.mode == IngestMode::Append && !append.runs.is_empty();
        if appends {
            outlet.shard.hold(HOLD, &lower.saturating_sub(1))?;
        }
        let before = outlet.saved.group.as_ref().filter(|_| self.has(outlet)).map(|tag| tag.round);
        let appended = appends.then_some((lower, upper));
        let tag = Tag { shard: self.name().to_owned(), round, before, appended };
        outlet.append(append, upper, Saved { group: Some(tag), ..outlet.saved.clone() })
    }

    /// Commits the state, which makes the members' last rounds count.
    pub fn decide(&mut self, outlets: &[Outlet], state: Option<String>) -> Result<()> {
        let member = |outlet: &Outlet| {
            let tag = outlet.saved.group.as_ref().filter(|_| self.has(outlet))?;
            Some((outlet.shard.name().to_owned(), tag.round))
        };
        let decided =
            Decided { airbyte_members: outlets.iter().filter_map(member).collect(), state };
        if decided == self.decided { Ok(()) } else { self.save(decided) }
    }

    /// Takes back the rounds of members that ran ahead.
    fn recover(&mut self, outlets: &mut [Outlet]) -> Result<()> {
        let mut fenced = false;
        for outlet in outlets {
            let Some(tag) = outlet.saved.group.clone().filter(|_| self.has(outlet)) else {
                continue;
            };
            let decided = self.decided.airbyte_members.get(outlet.shard.name()).copied();
            if decided == Some(tag.round) {
                continue;
            }
            if !std::mem::replace(&mut fenced, true) {
                self.save(self.decided.clone())?;
            }
            let runs = tag.appended.map(|times| retraction(outlet, times)).transpose()?.flatten();
            let round = decided.filter(|_| decided == tag.before);
            let group = round.map(|round| Tag { round, before: None, appended: None, ..tag });
            let append = Append { runs: runs.into_iter().collect(), ..Append::default() };
            outlet.append(append, 0, Saved { group, ..outlet.saved.clone() })?;
            tracing::info!(
                shard = outlet.shard.name(),
                "took back a checkpoint that a crash cut short"
            );
        }
        Ok(())
    }

    /// Refuses to move the state on without a member, which would miss those changes for good.
    fn check_complete(&self, store: &Store, outlets: &[Outlet]) -> Result<()> {
        let present: BTreeSet<_> = outlets.iter().map(|outlet| outlet.shard.name()).collect();
        for name in self.decided.airbyte_members.keys().filter(|name| !present.contains(&***name)) {
            let Some(shard) = store.existing_shard(name)? else { continue };
            let tag =
                Saved::of(&shard.core.last_seen()).ok().flatten().and_then(|saved| saved.group);
            if tag.is_some_and(|tag| tag.shard == self.name()) {
                return Err(err!(
                    InvalidInput,
                    "shard `{name}` shares one state with these streams, and would miss their changes: sync it too, or reset it"
                ));
            }
        }
        Ok(())
    }

    /// The state to hand back: as it was, less the parts for streams that start over.
    fn state_for(&self, outlets: &[Outlet], index: &Index) -> Result<Option<String>> {
        let Some(state) = self.decided.state.as_deref().and_then(Json::parse) else {
            return Ok(None);
        };
        let Some(global) = state.get("global") else {
            let was_reset = |outlet: &&Outlet| {
                self.decided.airbyte_members.contains_key(outlet.shard.name())
                    && outlet.incremental
                    && !self.has(outlet)
                    && outlet.saved.state.is_none()
            };
            return match outlets.iter().find(was_reset).map(|outlet| outlet.shard.name()) {
                None => Ok(Some(state.text.to_owned())),
                Some(name) => Err(err!(
                    InvalidInput,
                    "`{name}` cannot start over alone, since the connector has one state for all streams: reset `{}` to start them all over",
                    self.name()
                )),
            };
        };
        let all = global.get("stream_states").map(Json::items).unwrap_or_default();
        let is_kept =
            |entry: &&Json<'_>| match Descriptor::within(**entry).and_then(|s| index.get(&s)) {
                Some(stream) => self.has(&outlets[stream]),
                None => true,
            };
        let kept: Vec<_> = all.iter().filter(is_kept).map(|entry| entry.text).collect();
        if kept.len() == all.len() {
            return Ok(Some(state.text.to_owned()));
        }
        let global = with_member(global, "stream_states", &format!("[{}]", kept.join(",")));
        Ok(Some(with_member(state, "global", &global)))
    }

    pub fn state(&self) -> Option<&str> {
        self.decided.state.as_deref()
    }
}

fn with_member(object: Json<'_>, name: &str, text: &str) -> String {
    let members = object.members().into_iter().map(|(own, value)| {
        format!("{}:{}", quote(&own), if own == name { text } else { value.text })
    });
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

/// The opposite of a shard's updates from `lower` to `upper`, at its next time.
fn retraction(outlet: &Outlet, (lower, upper): (u64, u64)) -> Result<Option<Arc<Run>>> {
    let Target { core, parts, options, .. } = &outlet.target;
    let (state, pin) = core.pinned(|_| Ok(None))?;
    if !state.since.less_equal(&lower.checked_sub(1).unwrap_or(upper.saturating_sub(1)).into()) {
        return Err(core.blame(err!(
            Unreadable,
            "a checkpoint that a crash cut short cannot be taken back, since its hold `{HOLD}` was released: delete the shard to sync it anew"
        )));
    }
    let (layout, share) = (core.layout_of(&state), Share::join(options.clone()));
    let scan = Scan {
        from: frontier(lower),
        to: frontier(upper),
        advance: outlet.target.upper.clone(),
        weight: -1,
        ..Scan::all(core.storage(), &layout)
    };
    let mut builder = ContentsBuilder::new(&layout, parts, share.sizes());
    let pages = scan.merged(state.runs.iter().map(|run| &**run), share);
    let merged = pages.and_then(|mut pages| pages.try_for_each(|page| builder.push(page?)));
    merged.map_err(|error| core.explain(pin.as_ref(), error))?;
    Ok(builder.finish_run()?.map(Arc::new))
}

/// Ends a member's hold, once all that it has committed counts.
pub fn release(outlet: &Outlet) -> Result<()> {
    let state = outlet.target.core.last_seen();
    // If another run has written since, the hold is that one's.
    if !state.holds.contains_key(HOLD) || state.upper != outlet.target.upper {
        return Ok(());
    }
    let released = outlet.shard.release_hold(HOLD);
    released.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Repairs what a crash left. Gives the streams' group if they have one, and the states to hand back.
pub fn resume(
    store: &Store,
    outlets: &mut [Outlet],
    index: &Index,
    options: &BufferOptions,
) -> Result<(Option<Group>, Vec<String>)> {
    let tags = outlets.iter().filter_map(|outlet| outlet.saved.group.as_ref());
    let names: BTreeSet<_> = tags.map(|tag| tag.shard.clone()).collect();
    let mut groups = Vec::new();
    for name in names {
        let Some(mut group) = Group::open(store, &name, options)? else { continue };
        group.recover(outlets)?;
        for outlet in outlets.iter_mut().filter(|outlet| !outlet.incremental && group.has(outlet)) {
            // It leaves first: once the group moves on without it, its tag would pass for a crash.
            let saved = Saved { state: None, group: None, ..outlet.saved.clone() };
            outlet.append(Append::default(), 0, saved)?;
        }
        if outlets.iter().any(|outlet| group.has(outlet)) {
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
    let (group, mut states) = (groups.pop(), Vec::new());
    if let Some(group) = &group {
        group.check_complete(store, outlets)?;
        states.extend(group.state_for(outlets, index)?);
    }
    let alone = outlets.iter().filter(|outlet| outlet.incremental && outlet.saved.group.is_none());
    states.extend(alone.filter_map(|outlet| outlet.saved.state.clone()));
    Ok((group, states))
}
