//! Clean-up: deletes what no reader and no live writer can need.
//!
//! Every step can be repeated, and a blob is deleted before the log forgets it. So a clean-up that
//! dies anywhere is completed by the next.
//!
//! Orphans are found by listing the blobs first and reading the state afterwards. A listed part's
//! writer took its lease before writing it. If that lease is not in the state, it has ended for
//! good, and no later commit can name the part.

use std::collections::HashSet;
use std::time::Duration;

use super::core::Core;
use super::open::Found;
use super::state::{Change, Claim, parts_folder, writer_of};
use super::{Shard, Store};
use crate::error::Result;
use crate::storage::Storage;
use crate::time::ShardTime;

/// What a clean-up removed.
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

fn delete_all<'a>(storage: &Storage, keys: impl IntoIterator<Item = &'a String>) -> Result<u64> {
    keys.into_iter().try_fold(0, |count, key| storage.delete(key).map(|()| count + 1))
}

/// Deletes the parts of a shard that its log says was deleted. Parts that no log knows of stay:
/// they may be all that is left of a shard whose log was lost.
pub(super) fn delete_shard_parts(storage: &Storage, shard: uuid::Uuid) -> Result<u64> {
    let listed = storage.list(&parts_folder(shard))?;
    delete_all(storage, listed.iter().map(|(key, _)| key).filter(|key| writer_of(key).is_some()))
}

impl Core {
    /// Ends the leases of dead readers, and of writers that have also been silent for `grace`.
    pub(super) fn expire_leases(&self, grace: Duration) -> Result<u64> {
        self.state()?;
        let ours = self.context.renewer.renew(|core| core.id == self.id);
        let dead = |claim: &Claim| {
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

    /// Deletes the replaced parts that no lease pins.
    pub(super) fn delete_garbage(&self) -> Result<u64> {
        let state = self.state()?;
        let Some(through) = state.collectable().last().map(|garbage| garbage.seqno) else {
            return Ok(0);
        };
        let count =
            delete_all(self.storage(), state.collectable().flat_map(|garbage| &garbage.keys))?;
        self.change(|state| {
            Ok(state.garbage.iter().any(|g| g.seqno <= through).then_some(Change::Forget(through)))
        })?;
        Ok(count)
    }

    fn delete_orphans(&self) -> Result<u64> {
        let listed = self.storage().list(&parts_folder(self.id))?;
        let state = self.state()?;
        let named: HashSet<&String> = state.part_keys().collect();
        // A file that is not named as our parts are is somebody else's.
        let abandoned =
            |key: &str| writer_of(key).is_some_and(|writer| !state.leases.contains_key(&writer));
        let orphans =
            listed.iter().map(|(key, _)| key).filter(|key| !named.contains(key) && abandoned(key));
        delete_all(self.storage(), orphans)
    }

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
    pub fn gc(&self, grace: Duration) -> Result<Collected> {
        let collected = self.core.collect(grace).map_err(|error| self.core.blame(error))?;
        self.core.log.truncate().map(|()| collected)
    }
}

impl Store {
    /// [`Shard::gc`] for every shard, and deletes what is left of deleted shards.
    pub fn gc(&self, grace: Duration) -> Result<Collected> {
        let mut total = Collected::default();
        for name in self.log_names()? {
            match self.find(&name)? {
                Found::Live(core) => {
                    let collected = Shard::<(), crate::Time>::new(core)?.gc(grace)?;
                    total.replaced += collected.replaced;
                    total.orphans += collected.orphans;
                    total.leases += collected.leases;
                }
                Found::Deleted(state) => {
                    total.orphans += delete_shard_parts(&self.0.storage, state.id)?
                }
                Found::Nothing => {}
            }
        }
        Ok(total)
    }
}
