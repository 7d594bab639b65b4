//! Frontiers of stored times: how they are compared, converted, shown and stored.
//!
//! A frontier stands for the set of times that are beyond it. It advances as that set shrinks, and
//! the empty frontier is the last of all. With partially ordered times, neither of two frontiers
//! need have reached the other, so `!reaches(a, b)` does not imply `reaches(b, a)`.

use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Deserializer, Serializer};
use timely::progress::Antichain;

use super::{ShardTime, Time, TimeType};
use crate::error::Result;

/// An antichain of stored times. No time is beyond the empty one, which is the end of time.
pub(crate) type Frontier = Antichain<Time>;

/// Whether `later` has reached `earlier`: no time is beyond `later` but not beyond `earlier`.
pub(crate) fn reaches<T: timely::PartialOrder>(
    later: &Antichain<T>,
    earlier: &Antichain<T>,
) -> bool {
    later.iter().all(|time| earlier.less_equal(time))
}

/// The frontier of the times beyond both `a` and `b`.
pub(crate) fn join<T: Lattice>(a: &[T], b: &[T]) -> Antichain<T> {
    a.iter().flat_map(|a| b.iter().map(move |b| a.join(b))).collect()
}

impl TimeType {
    /// The stored form of a caller's frontier. It fails as [`erase`](Self::erase) does.
    pub(crate) fn erase_frontier<T: ShardTime>(&self, frontier: &[T]) -> Result<Frontier> {
        frontier.iter().map(|time| self.erase(time)).collect()
    }
}

/// The caller's form of a stored frontier.
pub(crate) fn typed<T: ShardTime>(frontier: &Frontier) -> Antichain<T> {
    frontier.iter().map(T::from_time).collect()
}

/// A frontier as messages show it.
pub(crate) fn show(frontier: &Frontier) -> String {
    match frontier.elements() {
        [] => "the end of time".to_owned(),
        [only] => only.to_string(),
        all => format!("{all:?}"),
    }
}

/// Stores a frontier as a plain list, whatever timely makes of an `Antichain`.
pub(crate) fn serialize<S: Serializer>(frontier: &Frontier, to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(frontier.iter())
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Frontier, D::Error> {
    Vec::<Time>::deserialize(from).map(Antichain::from)
}
