//! A shard's state, and the changes to it. Pure: no I/O, no clock, no randomness.
//!
//! The contents of a shard are the sum of its runs, in no order. Every update of a run is before
//! `upper`. Reading a run's parts is safe under a lease whose pin is no later than the state that
//! the run was found in.
//!
//! Every process that applies the same records gets the same state, so [`State::apply`] checks nothing
//! and cannot fail: whoever offers a [`Change`] checks it first. These types are the log's stored format.
//! Their fields and variants keep their names, and a new field needs a default.
//!
//! A group has a state of the same type, without rows. It holds the states of its members, so that one
//! record can change them all. [`home`](super::home) explains how a state gets there, and back.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::receipts::{AppendReceipts, RECEIPTS};
use crate::batch::{Run, Schema};
use crate::codec::RowType;
use crate::error::{Result, err};
use crate::time::frontier::{self, join, reaches, show};
use crate::time::{Frontier, Time, TimeType};

/// What a reader's or writer's lease keeps from clean-up, and for how long.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LeaseTerms {
    /// When it was last renewed, in milliseconds since 1970.
    pub renewed: u64,
    /// For how many milliseconds after that nobody takes its holder for dead by the clock.
    pub duration: u64,
    /// Its process, where the store can tell whether that lives.
    pub owner: Option<Uuid>,
    /// Whether parts are written under its name.
    pub writes: bool,
    /// Parts that were replaced after this [revision](State::revision) are kept.
    pub pin: Option<u64>,
    /// Times are not advanced past this one.
    pub hold: Option<Time>,
    /// The runs that its holder is merging. A release that does not know of this only does that work twice.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub merges: Vec<Uuid>,
}

/// Parts that were replaced in the [revision](State::revision) `seqno`, and that may not have been deleted yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Garbage {
    pub seqno: u64,
    pub keys: Vec<String>,
}

/// Updates up to a new upper, with what else commits in the same record.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Append {
    #[serde(with = "frontier")]
    pub upper: Frontier,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub runs: Vec<Arc<Run>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tombstones: Vec<Arc<Run>>,
    /// The source's state as JSON text, if it changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checkpoint: Option<Arc<str>>,
    /// A time before which history is no longer wanted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Time>,
    /// What a group's members gain, by their ids. The uppers of all members move, named here or not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<(Uuid, Append)>,
    /// The [claim](Change::Claim) of its writer, which is checked and not stored.
    #[serde(skip)]
    pub claim: Option<Uuid>,
}

/// Names the group whose log has a shard's state, or is about to get it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GroupTicket {
    /// The name of the group's log, and the group's id.
    pub log: String,
    pub id: Uuid,
    /// The group's last record when the ticket was made.
    pub seen: u64,
}

/// A member, as its group's state has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct HostedShard {
    pub name: String,
    /// Its `seqno` stays that of the record which holds its ticket, and so tells one stay from another.
    pub state: Arc<State>,
    /// Whether the state is final here, and on its way back to the shard's own log.
    pub leaving: bool,
}

/// What one log record does to the state.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Append(Append),
    /// Replaces runs, all of rows or all of tombstones, by their merge.
    Compact {
        remove: Vec<Uuid>,
        add: Option<Arc<Run>>,
    },
    /// Asks for since to move to this frontier.
    Since(#[serde(with = "frontier")] Frontier),
    /// Sets or moves a named hold, or with no time ends it.
    Hold {
        name: String,
        time: Option<Time>,
    },
    /// Takes or renews a lease.
    Lease {
        id: Uuid,
        claim: LeaseTerms,
    },
    /// Ends leases for good.
    Release(Vec<Uuid>),
    /// The garbage of this record and all before it has been deleted.
    Forget(u64),
    /// Changes the columns. Stored runs stay as they are, and are converted as they are read.
    Evolve {
        schema: Arc<Schema>,
        row_type: Option<Arc<RowType>>,
    },
    /// Ends the shard. Its parts are then found by its id alone.
    Delete,
    /// Makes the state final in the shard's own log, so that a group can adopt it.
    Join(GroupTicket),
    /// Takes the state back from a group.
    Return(Arc<State>),
    /// Gives a group a member. The upper of all becomes the later of the group's and the shard's.
    Adopt {
        name: String,
        state: Arc<State>,
    },
    /// Changes one member of a group.
    Member {
        id: Uuid,
        change: Box<Change>,
    },
    /// Makes a member's state final in its group.
    Dismiss(Uuid),
    /// Forgets a dismissed member, whose own log has its state again.
    Depart(Uuid),
    /// Makes one writer the only one whose appends are accepted.
    Claim(Uuid),
}

impl Change {
    /// Takes up a record, and changes nothing else: record 0 leaves no garbage.
    pub const NOTHING: Self = Self::Forget(0);
}

/// All that is known of a shard, as of one record of its log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct State {
    /// The number of the last record.
    pub seqno: u64,
    /// Differs between shards that had the same name at different times.
    pub id: Uuid,
    pub deleted: bool,
    pub time: TimeType,
    pub schema: Arc<Schema>,
    /// The Rust type of the rows, if the shard was created with one.
    pub row_type: Option<Arc<RowType>>,
    #[serde(with = "frontier")]
    pub upper: Frontier,
    #[serde(with = "frontier")]
    pub since: Frontier,
    /// Where `since` goes once no hold or lease keeps it back.
    #[serde(with = "frontier")]
    pub wanted_since: Frontier,
    pub runs: Vec<Arc<Run>>,
    /// The last rows of keys that an upsert deleted, kept so that older rows still lose to them.
    pub tombstones: Vec<Arc<Run>>,
    pub checkpoint: Option<Arc<str>>,
    pub holds: BTreeMap<String, Time>,
    pub leases: BTreeMap<Uuid, LeaseTerms>,
    /// The parts that wait to be deleted, oldest first.
    pub garbage: Vec<Garbage>,
    /// The tokens of the latest records, ending with that of `seqno`.
    pub receipts: VecDeque<u64>,
    /// The tokens of the latest appends. A snapshot by an earlier release lacks them, and they then
    /// start with the next record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub append_receipts: Option<AppendReceipts>,
    /// The group that the shard is in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupTicket>,
    /// How many changes were made in the logs of groups, and so have no record number of their own.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub hosted_changes: u64,
    /// A group's members, by their ids.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub members: BTreeMap<Uuid, HostedShard>,
    /// A group adopts no shard whose ticket was made before this record.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub oldest_ticket: u64,
    /// The only writer that may append, if one has claimed that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<Uuid>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl State {
    pub fn new(
        id: Uuid,
        time: TimeType,
        schema: Arc<Schema>,
        row_type: Option<Arc<RowType>>,
    ) -> Self {
        let start = time.start();
        Self {
            seqno: 0,
            id,
            deleted: false,
            time,
            schema,
            row_type,
            upper: start.clone(),
            since: start.clone(),
            wanted_since: start,
            runs: Vec::new(),
            tombstones: Vec::new(),
            checkpoint: None,
            holds: BTreeMap::new(),
            leases: BTreeMap::new(),
            garbage: Vec::new(),
            receipts: VecDeque::new(),
            append_receipts: None,
            group: None,
            hosted_changes: 0,
            members: BTreeMap::new(),
            oldest_ticket: 0,
            claim: None,
        }
    }

    /// Counts the shard's changes, in whichever log they were made. Pins and garbage go by it.
    pub fn revision(&self) -> u64 {
        self.seqno + self.hosted_changes
    }

    /// The runs that are being merged under leases which have not run out by `now`.
    pub fn runs_being_merged(&self, now: u64) -> HashSet<Uuid> {
        let live = self.leases.values().filter(|own| now.abs_diff(own.renewed) < own.duration);
        live.flat_map(|terms| &terms.merges).copied().collect()
    }

    /// Whether it has anything that the first format lacks.
    pub fn needs_format_2(&self) -> bool {
        self.schema.has_fill_from(0)
            || self.group.is_some()
            || self.claim.is_some()
            || !self.members.is_empty()
            || self.hosted_changes + self.oldest_ticket > 0
    }

    /// Applies the next record. Its writer checked it against this very state.
    pub fn apply(&mut self, token: u64, change: Change) {
        self.seqno += 1;
        self.receipts.push_back(token);
        self.receipts.drain(..self.receipts.len().saturating_sub(RECEIPTS));
        let appends = self.append_receipts.get_or_insert(AppendReceipts::starting_at(self.seqno));
        if let Change::Append(_) = change {
            appends.add(self.seqno, token);
        }
        self.make(change);
    }

    fn make(&mut self, change: Change) {
        match change {
            Change::Append(append) => {
                for (id, own) in append.members {
                    self.change_member(id, Change::Append(own));
                }
                self.move_upper(append.upper);
                self.runs.extend(append.runs);
                self.tombstones.extend(append.tombstones);
                if let Some(checkpoint) = append.checkpoint {
                    self.checkpoint = (&*checkpoint != "null").then_some(checkpoint);
                }
                if let Some(since) = append.since {
                    self.wanted_since = join(&self.wanted_since, &[since]);
                }
            }
            Change::Compact { remove, add } => {
                let removed = |run: &mut Arc<Run>| remove.contains(&run.id);
                let runs = if self.tombstones.iter_mut().any(removed) {
                    &mut self.tombstones
                } else {
                    &mut self.runs
                };
                let replaced: Vec<_> = runs.extract_if(.., removed).collect();
                runs.extend(add);
                self.discard(&replaced);
            }
            Change::Since(since) => self.wanted_since = join(&self.wanted_since, &since),
            Change::Hold { name, time: Some(time) } => drop(self.holds.insert(name, time)),
            Change::Hold { name, time: None } => drop(self.holds.remove(&name)),
            Change::Lease { id, claim } => drop(self.leases.insert(id, claim)),
            Change::Release(ids) => self.leases.retain(|id, _| !ids.contains(id)),
            Change::Forget(through) => self.garbage.retain(|garbage| garbage.seqno > through),
            Change::Evolve { schema, row_type } => {
                (self.schema, self.row_type) = (schema, row_type)
            }
            Change::Delete => {
                (self.runs, self.tombstones, self.garbage) = Default::default();
                (self.deleted, self.checkpoint) = (true, None);
            }
            Change::Join(ticket) => (self.group, self.oldest_ticket) = (Some(ticket), self.seqno),
            Change::Return(state) => {
                let (seqno, receipts) = (self.seqno, std::mem::take(&mut self.receipts));
                let (append_receipts, state) =
                    (self.append_receipts.take(), Arc::unwrap_or_clone(state));
                *self = Self { seqno, receipts, append_receipts, group: None, ..state };
            }
            Change::Adopt { name, state } => {
                let upper = join(&self.upper, &state.upper);
                self.members.insert(state.id, HostedShard { name, state, leaving: false });
                self.move_upper(upper);
            }
            Change::Member { id, change } => self.change_member(id, *change),
            Change::Dismiss(id) => {
                self.members.entry(id).and_modify(|own| own.leaving = true);
            }
            Change::Depart(id) => {
                self.members.remove(&id);
                self.oldest_ticket = self.seqno;
            }
            Change::Claim(writer) => self.claim = Some(writer),
        }
        if !reaches(&self.since, &self.wanted_since) {
            self.since = join(&self.since, &self.held_back(&self.wanted_since));
        }
    }

    fn change_member(&mut self, id: Uuid, change: Change) {
        if let Some(member) = self.members.get_mut(&id) {
            let state = Arc::make_mut(&mut member.state);
            state.hosted_changes += 1;
            state.make(change);
        }
    }

    /// Sets the upper, and that of every member.
    fn move_upper(&mut self, upper: Frontier) {
        for member in
            self.members.values_mut().filter(|own| !own.leaving && own.state.upper != upper)
        {
            let state = Arc::make_mut(&mut member.state);
            (state.upper, state.hosted_changes) = (upper.clone(), state.hosted_changes + 1);
        }
        self.upper = upper;
    }

    /// The state of a group's member, unless there is none with this id or it is leaving.
    pub fn member(&self, id: Uuid) -> Option<&Arc<State>> {
        self.members.get(&id).filter(|own| !own.leaving).map(|own| &own.state)
    }

    /// Notes that the parts of `runs` were replaced by the present record.
    fn discard(&mut self, runs: &[Arc<Run>]) {
        let keys: Vec<_> =
            runs.iter().flat_map(|run| &run.parts).map(|part| part.key.clone()).collect();
        if !keys.is_empty() {
            self.garbage.push(Garbage { seqno: self.revision(), keys });
        }
    }

    /// `frontier`, or as far towards it as the holds and leases allow.
    pub fn held_back(&self, frontier: &Frontier) -> Frontier {
        let held = self.holds.values().chain(self.leases.values().flat_map(|claim| &claim.hold));
        frontier.iter().chain(held).cloned().collect()
    }

    /// The token of record `seqno`, unless that is in the future or too far in the past.
    pub fn token_at(&self, seqno: u64) -> Option<u64> {
        let age = usize::try_from(self.seqno.checked_sub(seqno)?).ok()?;
        self.receipts.iter().nth_back(age).copied()
    }

    pub fn all_runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().chain(&self.tombstones).map(|run| &**run)
    }

    /// The keys of all parts that the state names, replaced ones too.
    pub fn part_keys(&self) -> impl Iterator<Item = &String> {
        let current = self.all_runs().flat_map(|run| &run.parts).map(|part| &part.key);
        current.chain(self.garbage.iter().flat_map(|garbage| &garbage.keys))
    }

    /// The garbage that no lease can still read.
    pub fn collectable(&self) -> impl Iterator<Item = &Garbage> {
        let pin = self.leases.values().filter_map(|claim| claim.pin).min();
        self.garbage.iter().take_while(move |garbage| pin.is_none_or(|pin| garbage.seqno <= pin))
    }

    /// Checks that clean-up cannot have deleted new runs' parts: that their writers' leases stand.
    pub fn check_staged<'a>(&self, runs: impl IntoIterator<Item = &'a Arc<Run>>) -> Result<()> {
        let mut parts = runs.into_iter().flat_map(|run| &run.parts);
        match parts
            .find(|part| writer_of(&part.key).is_none_or(|id| !self.leases.contains_key(&id)))
        {
            None => Ok(()),
            Some(_) => Err(err!(
                LeaseLost,
                "the writer was silent for so long that its uncommitted parts may have been cleaned up; \
                 nothing was committed, so write them again"
            )),
        }
    }

    /// A readable time at or after every update, and the last complete one if times have a last.
    pub fn latest(&self) -> Option<Time> {
        let newest = self.runs.iter().map(|run| &run.span.greatest);
        let before = self.time.before(&self.upper);
        let all = newest.chain(self.since.first()).chain(&before);
        Some(all.fold(self.time.minimum(), |latest, time| latest.join(time)))
            .filter(|time| !self.upper.less_equal(time))
    }

    /// Checks that `time` is at or after since, and complete.
    pub fn check_readable(&self, time: &Time) -> Result<()> {
        match (self.since.less_equal(time), self.upper.less_equal(time)) {
            (true, false) => Ok(()),
            (false, _) => Err(self.unreadable(time, "has been compacted away")),
            (_, true) => Err(self.unreadable(time, "is not complete yet")),
        }
    }

    /// The error for a `time` that cannot be read, with the times that can.
    pub fn unreadable(&self, time: &Time, why: &str) -> crate::Error {
        let (since, upper) = (show(&self.since), show(&self.upper));
        let readable = match self.time.before(&self.upper) {
            _ if self.upper == self.time.start() => "no time can be read yet".to_owned(),
            Some(last) if self.time.is_total() => format!("times {since} to {last} can be read"),
            _ => format!("times at or after {since} and before {upper} can be read"),
        };
        err!(Unreadable, "time {time} {why}: {readable}")
    }
}

pub(crate) fn parts_folder(shard: Uuid) -> String {
    format!("parts/{}", shard.simple())
}

/// A part's key names the lease that it was written under, so clean-up can tell whose it is.
pub(crate) fn part_key(shard: Uuid, writer: Uuid, number: u64) -> String {
    format!("{}/{}-{number}.parquet", parts_folder(shard), writer.simple())
}

/// The lease under which a part, or the staging file of one, was written.
pub(crate) fn writer_of(key: &str) -> Option<Uuid> {
    let (writer, rest) = key.split('/').nth(2)?.split_once('-')?;
    writer.parse().ok().filter(|_| rest.contains(".parquet"))
}
