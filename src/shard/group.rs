//! Groups: shards that share an upper, and commit a time in all of them or in none.
//!
//! A group is stored as a shard without rows, whose state also has the states of its members
//! ([`home`](super::home)). An append to the group names runs for any of them. It is one record of one
//! log, so it is as atomic as any other append, and a reader of a member has no second place to look.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use timely::progress::Antichain;
use uuid::Uuid;

use super::core::Core;
use super::home::ShardLog;
use super::log::went_back;
use super::logs::LogKind;
use super::state::{Append, Change, GroupTicket, State};
use super::{Appended, Batch, Shard, Store};
use crate::batch::{Schema, json_field};
use crate::error::{Error, Result, err};
use crate::time::{Description, ShardTime, Time};

/// How often a shard may be turned away because another left the group at that moment.
const JOIN_ATTEMPTS: usize = 16;

impl Core {
    /// Makes `shard` a member of this group, unless it is one.
    pub(crate) fn add_member(&self, shard: &Core) -> Result<()> {
        if shard.store_id() != self.store_id() {
            return Err(shard.blame(err!(
                WrongStore,
                "it is in another store than {}",
                self.title()
            )));
        }
        for _ in 0..JOIN_ATTEMPTS {
            let group = self.state()?;
            if group.member(shard.id).is_some() {
                // The shard's own view learns of it too.
                return shard.state().map(drop);
            }
            let ticket =
                GroupTicket { log: self.log.own.name.clone(), id: self.id, seen: group.seqno };
            let joined = shard.change(|state| match &state.group {
                Some(present) if present.id == self.id => Ok(None),
                _ => {
                    self.check_may_join(&group, state).map(|()| Some(Change::Join(ticket.clone())))
                }
            })?;
            shard.log.complete_move(&joined).map_err(|error| shard.blame(error))?;
        }
        Err(self.blame(err!(Conflict, "other shards keep leaving it: try again later")))
    }

    fn check_may_join(&self, group: &State, shard: &State) -> Result<()> {
        let title = self.title();
        match shard.group.as_ref().filter(|other| !other.is_loose()) {
            Some(other) => {
                Err(err!(Conflict, "it belongs to {}, so it cannot join {title}", other.title()))
            }
            None if group.time != shard.time => Err(err!(
                TypeMismatch,
                "it has times of {}, and {title} of {}",
                shard.time,
                group.time
            )),
            None if group.upper.is_empty() || shard.upper.is_empty() => {
                Err(err!(Sealed, "it cannot join {title}, since one of the two is sealed"))
            }
            None if group.group.is_some() || !shard.members.is_empty() || group.id == shard.id => {
                Err(err!(InvalidInput, "it cannot join {title}: a group cannot be in a group"))
            }
            None => Ok(()),
        }
    }

    /// The names of the members, sorted.
    pub(crate) fn member_names(&self) -> Result<Vec<String>> {
        let state = self.state()?;
        let members = state.members.values().filter(|member| !member.leaving);
        let mut names: Vec<_> = members.map(|member| member.name.clone()).collect();
        names.sort();
        Ok(names)
    }

    /// Has the members whose names are `chosen` leave. Each goes on as a shard of its own.
    pub(crate) fn release_members(&self, chosen: impl Fn(&str) -> bool) -> Result<()> {
        let (state, logs) = (self.state()?, &self.context.logs);
        for member in state.members.values().filter(|member| chosen(&member.name)) {
            let own = logs.open(&LogKind::Shard.log_name(&member.name)?);
            let own = own.and_then(|own| own.ok_or_else(|| went_back(member.state.seqno)));
            let left =
                own.and_then(|own| ShardLog::new(&member.name, own, logs).leave(&member.state));
            left.map_err(|error| super::blame(&member.name, error))?;
        }
        Ok(())
    }

    /// The state of `member` within `group`, which is a state of this group.
    pub(crate) fn member_in<'a>(&self, group: &'a State, member: &Core) -> Result<&'a State> {
        let state = group.member(member.id).map(|state| &**state);
        state.ok_or_else(|| match self.kind {
            LogKind::Group => err!(
                InvalidInput,
                naming & self.name,
                "{} is not in {}",
                member.title(),
                self.title()
            ),
            // These add their members themselves.
            LogKind::Shard | LogKind::Job => {
                err!(
                    Conflict,
                    "another writer has taken {}: stop that one, and start again",
                    member.title()
                )
            }
        })
    }

    /// Makes the caller the only writer: from now on, only appends that have the result as their claim commit.
    pub(crate) fn claim(&self) -> Result<Uuid> {
        let claim = Uuid::new_v4();
        self.change(|_| Ok(Some(Change::Claim(claim)))).map(|_| claim)
    }

    /// Drops the checkpoint without taking a time. The `claim` must stand, so no other writer can miss this.
    pub(crate) fn forget_checkpoint(&self, claim: Uuid) -> Result<()> {
        let forgotten = self.change(|state| {
            self.check_claim(state, Some(claim))?;
            // The checkpoint `null` stands for none.
            let (upper, checkpoint) = (state.upper.clone(), Some("null".into()));
            Ok(Some(Change::Append(Append { upper, checkpoint, ..Append::default() })))
        });
        forgotten.map(drop)
    }

    /// Checks that nobody has made a [`claim`](Self::claim) after this one.
    pub(crate) fn check_claim(&self, state: &State, claim: Option<Uuid>) -> Result<()> {
        match state.claim == claim {
            true => Ok(()),
            false => Err(err!(
                Conflict,
                naming & self.name,
                "another copy of {} has started, so this one is fenced off and commits nothing more",
                self.title()
            )),
        }
    }
}

/// Shards with one upper and one checkpoint. A time commits in all of them or in none, with one sync.
///
/// Members are read like any shard, and snapshots of several as of one time agree. They are written only
/// through the group: by [`compare_and_append`](Self::compare_and_append), or by a
/// [`GroupSink`](crate::GroupSink). Clones are cheap. Its methods fail as those of a [`Shard`] do.
///
/// ```
/// use timely_persist::{Appended, Description, Store};
///
/// let store = Store::in_memory()?;
/// let orders = store.shard::<u64, u64>("orders")?;
/// let items = store.shard::<(u64, String), u64>("items")?;
/// let shop = store.group::<u64>("shop")?;
/// shop.add(&orders)?;
/// shop.add(&items)?;
///
/// let times = Description::between(0, 1);
/// let (mut order, mut item) = (orders.batch(times.clone())?, items.batch(times.clone())?);
/// order.add(&7, 0, 1)?;
/// item.add(&(7, "tea".to_owned()), 0, 1)?;
/// let (order, item) = (order.finish()?.with_checkpoint(&"offset 42")?, item.finish()?);
/// assert_eq!(shop.compare_and_append(&[&order, &item], &times)?, Appended::Committed);
///
/// assert_eq!((orders.latest()?, items.latest()?), (Some(0), Some(0)));
/// assert_eq!(shop.checkpoint::<String>()?.0.as_deref(), Some("offset 42"));
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct Group<T> {
    pub(crate) shard: Shard<(), T>,
}

/// A group's state at one moment.
///
/// ```
/// let store = timely_persist::Store::in_memory()?;
/// let shop = store.group::<u64>("shop")?;
/// shop.add(&store.shard::<u64, u64>("orders")?)?;
/// assert_eq!(shop.info()?.members, ["orders"]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GroupInfo {
    /// The group's name.
    pub name: String,
    /// The frontier of incomplete times, of the group and of every member.
    pub upper: Vec<Time>,
    /// The names of its shards, sorted.
    pub members: Vec<String>,
    /// The source's state, as it was committed.
    pub checkpoint: Option<Box<RawValue>>,
}

impl<T: ShardTime> Group<T> {
    /// The group's name.
    pub fn name(&self) -> &str {
        self.shard.name()
    }

    /// Makes `shard` a member, with all that it holds, unless it is one. Its readers go on undisturbed.
    ///
    /// The upper of the group and the shard becomes the later of the two. If that moves the group's, a
    /// running writer of the group fails with a [`Conflict`](crate::ErrorKind::Conflict).
    ///
    /// A shard of another group or of a job is a [`Conflict`](crate::ErrorKind::Conflict), a sealed one is
    /// [`Sealed`](crate::ErrorKind::Sealed), and one of another store is
    /// [`WrongStore`](crate::ErrorKind::WrongStore). After any other failure, repeat the call.
    pub fn add<D>(&self, shard: &Shard<D, T>) -> Result<()> {
        self.shard.core.add_member(&shard.core)
    }

    /// Makes a member a shard of its own again, with all that it holds. It fails with
    /// [`NotFound`](crate::ErrorKind::NotFound) if the group has none of that name.
    ///
    /// ```
    /// use timely_persist::{Description, Store};
    ///
    /// let store = Store::in_memory()?;
    /// let (shop, orders) = (store.group::<u64>("shop")?, store.shard::<u64, u64>("orders")?);
    /// shop.add(&orders)?;
    /// assert!(orders.append(Description::between(0, 1), [(7, 0, 1)]).is_err());
    /// shop.remove("orders")?;
    /// orders.append(Description::between(0, 1), [(7, 0, 1)])?;
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn remove(&self, shard: &str) -> Result<()> {
        let core = &self.shard.core;
        if core.state()?.members.values().all(|member| member.name != shard) {
            return Err(err!(NotFound, "{} has no shard `{shard}`", core.title()));
        }
        core.release_members(|name| name == shard)
    }

    /// The upper of the group, and of every member.
    pub fn upper(&self) -> Result<Antichain<T>> {
        self.shard.upper()
    }

    /// The checkpoint that was last committed, and the upper as of the same moment. It fails as
    /// [`Shard::checkpoint`] does.
    pub fn checkpoint<S: DeserializeOwned>(&self) -> Result<(Option<S>, Antichain<T>)> {
        self.shard.checkpoint()
    }

    /// Adds each batch to the member that it was written for, and moves the upper of all members, in one
    /// step. A batch's [checkpoint](Batch::with_checkpoint) becomes the group's.
    ///
    /// It fails, and can be repeated, as [`Shard::compare_and_append`]. A batch of a shard that is not a
    /// member is [`InvalidInput`](crate::ErrorKind::InvalidInput). [`Group`] has an example.
    pub fn compare_and_append(
        &self,
        batches: &[&Batch<T>],
        description: &Description<T>,
    ) -> Result<Appended<T>> {
        self.shard.compare_and_append(batches, description)
    }

    /// The group's upper, members and checkpoint. [`GroupInfo`] has an example.
    pub fn info(&self) -> Result<GroupInfo> {
        let (members, info) = (self.shard.core.member_names()?, self.shard.info()?);
        Ok(GroupInfo { name: info.name, upper: info.upper, members, checkpoint: info.checkpoint })
    }
}

impl<T> Clone for Group<T> {
    fn clone(&self) -> Self {
        Self { shard: self.shard.clone() }
    }
}

impl<T> fmt::Debug for Group<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Group").field(&self.shard.core.name).finish()
    }
}

impl Store {
    /// Opens the group with this name, and creates it on first use. Groups and shards have names of their
    /// own. Another type of time is a [`TypeMismatch`](crate::ErrorKind::TypeMismatch). [`Group`] has an example.
    pub fn group<T: ShardTime>(&self, name: &str) -> Result<Group<T>> {
        self.create_group(LogKind::Group, name)
    }

    pub(crate) fn create_group<T: ShardTime>(&self, kind: LogKind, name: &str) -> Result<Group<T>> {
        // A schema needs a column, though a group has no rows.
        let schema = Schema::new([json_field("state")]).map_err(Error::internal)?;
        self.create(kind, name, &schema, None).map(|shard| Group { shard })
    }

    /// Opens an existing group, and fails as [`open_shard`](Self::open_shard) does.
    /// [`delete_group`](Self::delete_group) has an example.
    pub fn open_group<T: ShardTime>(&self, name: &str) -> Result<Group<T>> {
        Shard::new(self.open_core(LogKind::Group, name)?).map(|shard| Group { shard })
    }

    /// The names of the groups, sorted. It fails as [`shard_names`](Self::shard_names) does.
    pub fn group_names(&self) -> Result<Vec<String>> {
        self.names(LogKind::Group)
    }

    /// Deletes a group and its checkpoint. Its members stay, as shards of their own. It fails with
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such group. After any other failure, repeat it.
    ///
    /// ```
    /// let store = timely_persist::Store::in_memory()?;
    /// store.group::<u64>("shop")?.add(&store.shard::<u64, u64>("orders")?)?;
    /// store.delete_group("shop")?;
    /// assert!(store.open_group::<u64>("shop").is_err() && store.group_names()?.is_empty());
    /// assert_eq!(store.shard_names()?, ["orders"]);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn delete_group(&self, name: &str) -> Result<()> {
        self.open_core(LogKind::Group, name)?.delete()
    }
}
