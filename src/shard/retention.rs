//! How much history a shard keeps: its since, and the holds on it.
//!
//! The state has both the since that was asked for and the one in force. The second follows the first as far
//! as holds and leases allow, each time a record is applied. A hold is granted only at or after the since in
//! force, by a record that follows that very state, so no race can compact away a time that is held.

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
    ///
    /// A time that is not complete is [`Unreadable`](crate::ErrorKind::Unreadable).
    ///
    /// ```
    /// use timely_persist::timely::progress::Antichain;
    /// use timely_persist::{Description, ErrorKind, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 10), [('a', 0, 1)])?;
    /// shard.hold("audit", &3)?;
    /// assert_eq!(shard.downgrade_since(&8)?, Antichain::from_elem(3));
    /// shard.release_hold("audit")?;
    /// assert_eq!(shard.since()?, Antichain::from_elem(8));
    /// assert_eq!(shard.snapshot(&3).unwrap_err().kind(), ErrorKind::Unreadable);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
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
    ///
    /// A time before since is [`Unreadable`](crate::ErrorKind::Unreadable).
    /// [`downgrade_since`](Self::downgrade_since) has an example.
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

    /// Ends the hold of this name, or fails with [`NotFound`](crate::ErrorKind::NotFound) if there is
    /// none. [`downgrade_since`](Self::downgrade_since) has an example.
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
