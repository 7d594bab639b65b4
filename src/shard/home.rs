//! Finds the log that has a shard's state, and moves the state between two logs.
//!
//! A shard's state is in its own log, or, while it is a member of a group, in the group's. There one record
//! can change all members, so a group commits at one sync on any consensus. A [`ShardLog`] hides which
//! log it is, so that readers, leases, compaction and clean-up work alike in both, and go on across a move.
//!
//! A move makes the state final in one log, and then copies it to the other:
//!
//! ```text
//! own log      Join ─────────────── takes no record ───────────────── Return
//! group's log         Adopt ── Append, Member … ── Dismiss                     Depart
//! ```
//!
//! So at most one log takes changes at any time. Between two steps a reader uses the final state, which is
//! still the true one. A writer first makes the next step itself, so a mover that dies holds up nobody.
//!
//! A mover that sleeps must not bring back a member that has come and gone meanwhile. So a group adopts
//! no ticket that was made before its last `Depart`, and none once it is deleted or sealed. All three
//! last for good, which lets a shard that was turned away take its state back, even on a stale read.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::log::{Attempt, Confirmed, Log, unknown, went_back};
use super::logs::{LogKind, OpenLogs};
use super::state::{Change, GroupTicket, HostedShard, State};
use crate::error::{Error, Result, err};
use crate::storage::Storage;

/// How often one call may find that the shard has moved.
const MAX_MOVES: usize = 100;

impl GroupTicket {
    /// How messages name the group.
    pub fn title(&self) -> String {
        LogKind::parse(&self.log).map_or_else(|| self.log.clone(), |(kind, name)| kind.title(name))
    }

    /// Whether the group is that of a source's shared state, which is kept in a shard. Its members are in
    /// it only for the source's commits, and leave as soon as anything else wants them.
    pub fn is_loose(&self) -> bool {
        matches!(LogKind::parse(&self.log), Some((LogKind::Shard, _)))
    }
}

/// The group's copy of `joined`, which is a state with a ticket, or a copy of one.
pub(super) fn copy_of<'a>(joined: &State, group: &'a State) -> Option<&'a HostedShard> {
    group.members.get(&joined.id).filter(|own| own.state.seqno == joined.seqno)
}

/// The group's copy of `joined`, if it takes changes.
pub(super) fn live_copy_of<'a>(joined: &State, group: &'a State) -> Option<&'a Arc<State>> {
    copy_of(joined, group).filter(|own| !own.leaving).map(|own| &own.state)
}

fn can_adopt(group: &State, joined: &State, ticket: &GroupTicket) -> bool {
    let is_open = group.id == ticket.id && !group.deleted && !group.upper.is_empty();
    let is_new = group.members.get(&joined.id).is_none_or(|own| own.state.seqno < joined.seqno);
    is_open && is_new && group.oldest_ticket <= ticket.seen
}

fn restless() -> Error {
    err!(Conflict, "it keeps joining and leaving groups: stop the other processes that do this")
}

/// A shard's log, wherever its state is. The methods are those of [`Log`].
pub(super) struct ShardLog {
    name: String,
    pub own: Arc<Log>,
    logs: Arc<OpenLogs>,
    /// The log of the group that the shard was last found in.
    group: Mutex<Option<Arc<Log>>>,
    /// The newest state that was found there. The group's log forgets it when the shard has left.
    newest: Mutex<Option<Arc<State>>>,
}

impl ShardLog {
    pub fn new(name: &str, own: Arc<Log>, logs: &Arc<OpenLogs>) -> Self {
        let (name, logs) = (name.to_owned(), Arc::clone(logs));
        Self { name, own, logs, group: Mutex::default(), newest: Mutex::default() }
    }

    pub fn storage(&self) -> &Arc<Storage> {
        &self.own.storage
    }

    fn known_group(&self, ticket: &GroupTicket) -> Option<Arc<Log>> {
        self.group.lock().clone().filter(|log| log.name == ticket.log)
    }

    /// The log that `ticket` names, read at least as far as the ticket's maker had.
    fn group(&self, ticket: &GroupTicket) -> Result<Arc<Log>> {
        let log = match self.known_group(ticket) {
            Some(log) => log,
            None => self.logs.open(&ticket.log)?.ok_or_else(|| went_back(ticket.seen))?,
        };
        *self.group.lock() = Some(Arc::clone(&log));
        if log.cached().seqno < ticket.seen && log.current()?.seqno < ticket.seen {
            return Err(went_back(ticket.seen));
        }
        Ok(log)
    }

    /// The newest state of a shard with a ticket, given a state of its group.
    fn newest(&self, joined: &Arc<State>, group: Option<&State>) -> Arc<State> {
        let found = group.and_then(|group| copy_of(joined, group)).map_or(joined, |own| &own.state);
        let mut newest = self.newest.lock();
        let age = |state: &State| (state.seqno, state.hosted_changes);
        newest.take_if(|known| age(known) <= age(found));
        Arc::clone(newest.get_or_insert_with(|| Arc::clone(found)))
    }

    pub fn cached(&self) -> Arc<State> {
        let own = self.own.cached();
        let Some(ticket) = &own.group else { return own };
        self.newest(&own, self.known_group(ticket).map(|log| log.cached()).as_deref())
    }

    /// It takes one read, unless the shard has moved. It never writes.
    pub fn current(&self) -> Result<Arc<State>> {
        let mut own = self.own.cached();
        if own.group.is_none() {
            own = self.own.current()?;
        }
        for _ in 0..MAX_MOVES {
            let Some(ticket) = &own.group else { return Ok(own) };
            let group = self.group(ticket)?.current()?;
            // Without a live copy, the final state is the true one unless the own log has gone on.
            if live_copy_of(&own, &group).is_some() || self.own.current()?.seqno == own.seqno {
                return Ok(self.newest(&own, Some(&group)));
            }
            own = self.own.cached();
        }
        Err(restless())
    }

    /// The log in which the shard's next change is expected.
    pub fn followed(&self) -> Arc<Log> {
        let group = self.own.cached().group.as_ref().and_then(|ticket| self.known_group(ticket));
        group.unwrap_or_else(|| Arc::clone(&self.own))
    }

    /// Waits a while for a change after this [revision](State::revision).
    pub fn wait(&self, revision: u64, timeout: Duration) {
        let log = self.followed();
        // In this order, so that a change which another thread has just read is not waited for.
        let seqno = log.cached().seqno;
        if self.cached().revision() <= revision {
            log.wait(seqno, timeout);
        }
    }

    /// A member cannot append alone, and leaves its group before it is deleted.
    pub fn commit(
        &self,
        attempt: &mut Attempt,
        mut decide: impl FnMut(&State) -> Result<Option<Change>>,
    ) -> Result<(Arc<State>, bool)> {
        for _ in 0..MAX_MOVES {
            let (own, mut has_moved, mut must_leave) = (self.own.cached(), false, false);
            let Some(ticket) = &own.group else {
                let (state, changed) = self.own.commit(attempt, |state| {
                    has_moved = state.group.is_some();
                    if has_moved { Ok(None) } else { decide(state) }
                })?;
                match has_moved {
                    true => continue,
                    false => return Ok((state, changed)),
                }
            };
            let (group, changed) = self.group(ticket)?.commit(attempt, |group| {
                let state = live_copy_of(&own, group);
                (has_moved, must_leave) = (state.is_none(), false);
                match state.map(|state| decide(state)).transpose()?.flatten() {
                    Some(Change::Append(_)) if !ticket.is_loose() => Err(err!(
                        InvalidInput,
                        "it is written only together with the other shards of {}",
                        ticket.title()
                    )),
                    Some(Change::Append(_) | Change::Delete | Change::Join(_)) => {
                        must_leave = true;
                        Ok(None)
                    }
                    change => Ok(change.map(|own_change| Change::Member {
                        id: own.id,
                        change: Box::new(own_change),
                    })),
                }
            })?;
            match () {
                () if must_leave => self.leave(&own)?,
                () if has_moved => self.complete_move(&own)?,
                // The change has landed, and the shard has left since. Only its own log has the result.
                () if changed && copy_of(&own, &group).is_none() => {
                    return Ok((self.current().map_err(unknown)?, true));
                }
                () => return Ok((self.newest(&own, Some(&group)), changed)),
            }
        }
        Err(restless())
    }

    /// Makes the steps that remain of the move which `joined` is in, if it is in one.
    pub fn complete_move(&self, joined: &Arc<State>) -> Result<()> {
        let Some(ticket) = &joined.group else { return Ok(()) };
        let log = self.group(ticket)?;
        let (group, _) = log.commit_step(|group| {
            Ok(can_adopt(group, joined, ticket).then(|| {
                // Receipts are of the own log's records, and stay there.
                let (receipts, append_receipts) = Default::default();
                let state = Arc::new(State { receipts, append_receipts, ..State::clone(joined) });
                Change::Adopt { name: self.name.clone(), state }
            }))
        })?;
        if live_copy_of(joined, &group).is_some() {
            return Ok(());
        }
        let last = copy_of(joined, &group).map_or(joined, |own| &own.state);
        self.own.commit_step(|own| match own.seqno.cmp(&joined.seqno) {
            std::cmp::Ordering::Less => Err(went_back(joined.seqno)),
            order => Ok(order.is_eq().then(|| Change::Return(Arc::clone(last)))),
        })?;
        log.commit_step(|group| Ok(copy_of(joined, group).map(|_| Change::Depart(joined.id))))
            .map(drop)
    }

    /// Ends the stay in a group that `joined` is of, unless it has ended.
    pub fn leave(&self, joined: &Arc<State>) -> Result<()> {
        let Some(ticket) = &joined.group else { return Ok(()) };
        self.complete_move(joined)?;
        let dismiss =
            |group: &State| live_copy_of(joined, group).map(|_| Change::Dismiss(joined.id));
        self.group(ticket)?.commit_step(|group| Ok(dismiss(group)))?;
        self.complete_move(joined)
    }

    /// It gives `None` too if the shard moves meanwhile, which leaves the work for the next clean-up.
    pub fn confirm(&self, has_work: impl Fn(&State) -> bool) -> Result<Option<Confirmed>> {
        let own = self.own.cached();
        let Some(ticket) = &own.group else {
            let confirmed = self.own.confirm(|state| state.group.is_none() && has_work(state))?;
            return Ok(confirmed.filter(|confirmed| confirmed.state().group.is_none()));
        };
        let has_work = |group: &State| live_copy_of(&own, group).is_some_and(|own| has_work(own));
        Ok(self.group(ticket)?.confirm(has_work)?.and_then(|group| group.of_member(own.id)))
    }

    /// The shard's own log, and its group's.
    fn all(&self) -> Result<Vec<Arc<Log>>> {
        let group =
            self.own.cached().group.as_ref().map(|ticket| self.group(ticket)).transpose()?;
        Ok(group.into_iter().chain([Arc::clone(&self.own)]).collect())
    }

    pub fn truncate(&self) -> Result<()> {
        self.all()?.iter().try_for_each(|log| log.truncate())
    }

    pub fn check_records(&self) -> Result<u64> {
        self.all()?.iter().map(|log| log.check_records()).sum()
    }
}
