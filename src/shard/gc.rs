//! Clean-up: deletes what no reader and no live writer can need.
//!
//! No deletion rests on a read alone. Each step first commits a record, which only a process that
//! knows the true state can do, and then deletes what that [`Confirmed`] state allows. A step with
//! nothing to delete commits nothing.
//!
//! Every step can be repeated, and a blob is deleted before the log forgets it. So a clean-up that
//! dies anywhere is completed by the next.
//!
//! Orphans are found by listing the blobs first and confirming the state afterwards. A listed part's
//! writer took its lease before writing it. If that lease is not in the state, it has ended for
//! good, and no later commit can name the part.

use std::collections::HashSet;
use std::time::Duration;

use super::Shard;
use super::core::Core;
use super::log::{Confirmed, Log};
use super::state::{Change, LeaseTerms, State, parts_folder, writer_of};
use crate::error::{Result, err};
use crate::storage::Storage;
use crate::time::ShardTime;

/// What a clean-up removed.
///
/// ```
/// use std::time::Duration;
/// use timely_persist::{BufferOptions, Description, Store};
///
/// let store = Store::in_memory()?;
/// let shard = store.shard::<char, u64>("letters")?;
/// let options = BufferOptions::default().inline_bytes(0);
/// let mut builder = shard.batch_with(Description::between(0, 1), &options)?;
/// builder.add(&'a', 0, 1)?;
/// let batch = builder.finish()?;
///
/// // The batch's part is spared while it may still be appended.
/// assert_eq!(shard.gc(Duration::ZERO)?.orphans, 0);
/// drop(batch);
/// assert_eq!(store.gc(Duration::ZERO)?.orphans, 1);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// Parts that compaction had replaced.
    pub replaced: u64,
    /// Parts that were never committed, staging files, and parts of deleted shards.
    pub orphans: u64,
    /// Leases of dead readers and writers.
    pub leases: u64,
}

/// The only place where clean-up deletes blobs: those that `keys` finds in a confirmed state.
fn delete_all<'a, Keys: IntoIterator<Item = &'a String>>(
    storage: &Storage,
    confirmed: &'a Confirmed,
    keys: impl FnOnce(&'a State) -> Keys,
) -> Result<u64> {
    let mut keys = keys(confirmed.state()).into_iter();
    keys.try_fold(0, |count, key| storage.delete(key).map(|()| count + 1))
}

/// Deletes the parts of a shard that its log says was deleted. Parts that no log knows of stay:
/// they may be all that is left of a shard whose log was lost.
pub(super) fn delete_shard_parts(storage: &Storage, log: &Log, shard: uuid::Uuid) -> Result<u64> {
    let mut listed = storage.list(&parts_folder(shard))?;
    listed.retain(|(key, _)| writer_of(key).is_some());
    match log.confirm(|state| state.deleted && state.id == shard && !listed.is_empty())? {
        Some(confirmed) => delete_all(storage, &confirmed, |_| listed.iter().map(|(key, _)| key)),
        None => Ok(0),
    }
}

/// The listed blobs that `state` does not name, and whose writers' leases have ended. A file that
/// is not named as our parts are is somebody else's.
fn orphans<'a>(listed: &'a [String], state: &State) -> Vec<&'a String> {
    let named: HashSet<&String> = state.part_keys().collect();
    let abandoned = |key: &str| writer_of(key).is_some_and(|id| !state.leases.contains_key(&id));
    listed.iter().filter(|key| !named.contains(key) && abandoned(key)).collect()
}

impl Core {
    /// Ends the leases of dead readers, and of writers that have also been silent for `grace`.
    pub(crate) fn expire_leases(&self, grace: Duration) -> Result<u64> {
        // Our own leases are renewed on a fresh state, and are alive whatever the clock says.
        self.state()?;
        let ours = self.context.renewer.renew(|shard| shard == self.id);
        let dead = |claim: &LeaseTerms| {
            let silent = self.storage().now().saturating_sub(claim.renewed);
            let gone = || {
                self.context
                    .presence
                    .as_ref()
                    .zip(claim.owner)
                    .is_some_and(|(p, owner)| p.is_gone(owner))
            };
            (!claim.writes || u128::from(silent) >= grace.as_millis())
                && (silent > claim.duration || gone())
        };
        let mut count = 0;
        self.change(|state| {
            let expired =
                state.leases.iter().filter(|(id, claim)| !ours.contains(id) && dead(claim));
            let ids: Vec<_> = expired.map(|(id, _)| *id).collect();
            count = ids.len() as u64;
            Ok((count > 0).then_some(Change::Release(ids)))
        })?;
        Ok(count)
    }

    /// [`Log::confirm`] for a shard that has not been deleted.
    fn confirm(&self, has_work: impl Fn(&State) -> bool) -> Result<Option<Confirmed>> {
        let confirmed =
            self.log.confirm(|state| self.check_alive(state).is_ok() && has_work(state));
        let confirmed = confirmed.map_err(|error| self.blame(error))?;
        self.check_alive(&self.last_seen()).map(|()| confirmed)
    }

    /// Deletes the replaced parts that no lease pins.
    pub(super) fn delete_garbage(&self) -> Result<u64> {
        let Some(confirmed) = self.confirm(|state| state.collectable().next().is_some())? else {
            return Ok(0);
        };
        let through = confirmed.state().collectable().last().map_or(0, |garbage| garbage.seqno);
        let count = delete_all(self.storage(), &confirmed, |state| {
            state.collectable().flat_map(|garbage| &garbage.keys)
        })?;
        self.change(|state| {
            Ok(state.garbage.iter().any(|g| g.seqno <= through).then_some(Change::Forget(through)))
        })?;
        Ok(count)
    }

    /// Deletes the parts that were never committed, and never can be.
    fn delete_orphans(&self) -> Result<u64> {
        let listed = self.storage().list(&parts_folder(self.id))?;
        let listed: Vec<String> = listed.into_iter().map(|(key, _)| key).collect();
        let Some(confirmed) = self.confirm(|state| !orphans(&listed, state).is_empty())? else {
            return Ok(0);
        };
        self.check_parts_exist(confirmed.state(), &listed)?;
        delete_all(self.storage(), &confirmed, |state| orphans(&listed, state))
    }

    /// Checks that the parts of the state's runs are there. If one is not, the log may be older than
    /// the parts, and what looks like an orphan may be the merge that has the missing part's rows.
    fn check_parts_exist(&self, state: &State, listed: &[String]) -> Result<()> {
        let listed: HashSet<&String> = listed.iter().collect();
        for run in state.all_runs() {
            // A part may have been written after the listing, and replaced after the state.
            for part in run.parts.iter().filter(|part| !listed.contains(&part.key)) {
                self.storage().blob.forget(&part.key);
                if self.storage().get(&part.key, 0..1)?.is_none()
                    && self.state()?.all_runs().any(|current| current.id == run.id)
                {
                    return Err(err!(
                        Corrupt,
                        "clean-up keeps the parts that the log does not name, since they may have \
                         the rows of {}, which is gone; restore that from a backup",
                        part.key
                    ));
                }
            }
        }
        Ok(())
    }

    /// One round of clean-up. Dead leases go first, since they keep parts from the other two steps.
    pub(super) fn collect(&self, grace: Duration) -> Result<Collected> {
        let _span = tracing::info_span!("gc", shard = self.name).entered();
        let leases = self.expire_leases(grace)?;
        let (replaced, orphans) = (self.delete_garbage()?, self.delete_orphans()?);
        self.context.presence.iter().for_each(|presence| presence.sweep());
        Ok(Collected { replaced, orphans, leases })
    }
}

impl<D, T: ShardTime> Shard<D, T> {
    /// Deletes replaced parts, old log records, staging files, and the uncommitted parts of writers
    /// that are dead and have been silent for `grace`. Writers do this in the background too.
    ///
    /// It commits a record before it deletes, so it fails with [`Io`](crate::ErrorKind::Io) where the log
    /// cannot be written. It fails with [`Corrupt`](crate::ErrorKind::Corrupt) if the log has gone back
    /// in time, or if it finds uncommitted parts while a committed one is missing. After any failure it
    /// can be run again. [`Collected`] has an example.
    pub fn gc(&self, grace: Duration) -> Result<Collected> {
        let collected = self.core.collect(grace).map_err(|error| self.core.blame(error))?;
        self.core.log.truncate().map(|()| collected)
    }
}
