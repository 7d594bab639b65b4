//! How much history a shard keeps: its since, and the holds on it.

use super::Shard;
use super::state::Change;
use crate::error::{Result, err};
use crate::time::frontier::reaches;
use crate::time::{Frontier, ShardTime};

impl<D, T: ShardTime> Shard<D, T> {
    /// Gives up the history before `time`, which must be complete, so that compaction can fold it.
    ///
    /// Since moves as far as holds and live readers allow, and on to `time` as they let go. Gives
    /// where it stands. It never moves back.
    pub fn downgrade_since(&self, time: &T) -> Result<timely::progress::Antichain<T>> {
        let since = Frontier::from_elem(self.core.layout().time.erase(time)?);
        self.core.change(|state| match state.upper.less_equal(&since[0]) {
            true => Err(state.unreadable(&since[0], "is not complete yet")),
            false => {
                Ok((!reaches(&state.wanted_since, &since)).then(|| Change::Since(since.clone())))
            }
        })?;
        self.core.expire_leases(self.core.context.grace)?;
        self.core.maintain(&self.core.buffer_options(&Default::default()));
        self.since()
    }

    /// Keeps `time` readable until the hold of this name is moved or released, across restarts.
    /// `time` must be at or after since, and need not be complete.
    pub fn hold(&self, name: &str, time: &T) -> Result<()> {
        let time = self.core.layout().time.erase(time)?;
        let held = self.core.change(|state| match state.holds.get(name) {
            Some(held) if *held == time => Ok(None),
            _ if !state.since.less_equal(&time) => {
                Err(state.unreadable(&time, "has been compacted away"))
            }
            _ => Ok(Some(Change::Hold { name: name.to_owned(), time: Some(time.clone()) })),
        });
        held.map(drop)
    }

    /// Ends the hold of this name.
    pub fn release_hold(&self, name: &str) -> Result<()> {
        let released = self.core.change(|state| match state.holds.contains_key(name) {
            true => Ok(Some(Change::Hold { name: name.to_owned(), time: None })),
            false => {
                let names: Vec<_> = state.holds.keys().collect();
                Err(err!(NotFound, "there is no hold `{name}`; the holds are {names:?}"))
            }
        });
        released.map(drop)
    }
}
