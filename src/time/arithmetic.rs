//! Frontiers and times that are computed from others: the next upper, the time before a frontier.
//!
//! These are methods of [`TimeType`] because they depend on the range of each coordinate. A
//! coordinate at its greatest value has no successor, so a frontier past the last time is empty.
//! One at its least value has no predecessor, and stays. No result wraps around.

use arrow_buffer::i256;
use timely::progress::Antichain;

use super::kind::Integer;
use super::{Frontier, Time, TimeType};

impl TimeType {
    /// The frontier of a shard that nothing was appended to.
    pub(crate) fn start(&self) -> Frontier {
        Antichain::from_elem(self.minimum())
    }

    /// The upper from which `time` can be read: the frontier of all times that are not at or before
    /// it. After `(2,5)` that is `[(3,0), (0,6)]`.
    pub(crate) fn after(&self, time: &Time) -> Frontier {
        self.successors(time).collect()
    }

    /// A frontier of one element that completes `time` and the rest of its epoch: `[(3,0)]` for
    /// `(2,5)`. In the last epoch, the next coordinate that can still grow is used. If none can, it
    /// is empty.
    pub(crate) fn just_past(&self, time: &Time) -> Frontier {
        let Some(mut past) = self.successors(time).next() else { return Frontier::new() };
        // The coordinates that cannot grow stay, or the rounds of earlier epochs would stay open.
        let full = time.0.iter().zip(&self.0).take_while(|(c, of)| **c == of.max()).count();
        past.0[..full].copy_from_slice(&time.0[..full]);
        Antichain::from_elem(past)
    }

    /// The element of `frontier` that is the start of an epoch, such as `(1,0)`. That epoch and all
    /// later ones are wholly open. `[(0,3)]` has no such element: it has passed three rounds of
    /// every epoch.
    pub(crate) fn untouched_epoch<'a>(&self, frontier: &'a [Time]) -> Option<&'a Time> {
        let least = self.minimum();
        frontier.iter().find(|time| time.0[1..] == least.0[1..])
    }

    /// The upper that follows `lower` when a sink's input is at `input`, and has not closed.
    ///
    /// Inside a loop whose outer input has closed, `input` is like `[(0,3)]`. That holds for this run,
    /// but a later one has more epochs. So those after all that `input`, `lower` and `awaited` reach
    /// are left untouched, which gives `[(0,3), (1,0)]`.
    pub(crate) fn next_upper(
        &self,
        lower: &Frontier,
        mut input: Frontier,
        awaited: Option<&Time>,
    ) -> Frontier {
        if self.untouched_epoch(&input).is_none() {
            let reached = input.iter().chain(awaited).map(|time| time.0[0] + i256::ONE);
            let epoch = reached.chain(self.untouched_epoch(lower).map(|time| time.0[0])).max();
            if let Some(epoch) = epoch.filter(|epoch| *epoch <= self.0[0].max()) {
                let mut start = self.minimum();
                start.0[0] = epoch;
                input.insert(start);
            }
        }
        super::frontier::join(&input, lower)
    }

    /// For an `upper` like `[(0,3)]`, which has passed rounds of every epoch: the start of the
    /// first epoch that its writer cannot have written to, given the `stored` times. A sink must
    /// not take updates from there on for a replay. For any other upper it is `None`.
    pub(crate) fn unwritten_epoch<'a>(
        &self,
        upper: &Frontier,
        stored: impl Iterator<Item = &'a Time>,
    ) -> Option<Time> {
        let reached = upper.iter().map(|time| time.0[0]).max()?;
        self.untouched_epoch(upper).is_none().then(|| {
            let mut start = self.minimum();
            start.0[0] = stored.map(|time| time.0[0] + i256::ONE).fold(reached, Ord::max);
            start
        })
    }

    /// For each coordinate that can grow, the least time that is greater than `time` in it.
    fn successors(&self, time: &Time) -> impl Iterator<Item = Time> {
        let growing = time.0.iter().zip(&self.0).enumerate().filter(|(_, (c, of))| **c < of.max());
        growing.map(|(axis, (coordinate, _))| {
            let mut successor = self.minimum();
            successor.0[axis] = *coordinate + i256::ONE;
            successor
        })
    }

    /// A time so early that advancing updates to it moves none of them across `frontier`: one less,
    /// in every coordinate, than any of its elements. There is none for the empty frontier.
    pub(crate) fn before(&self, frontier: &Frontier) -> Option<Time> {
        let coordinate = |(axis, integer): (usize, &Integer)| {
            let least = frontier.iter().map(|time| time.0[axis]).min()?;
            Some((least - i256::ONE).max(integer.min()))
        };
        self.0.iter().enumerate().map(coordinate).collect::<Option<_>>().map(Time)
    }

    /// How many totally ordered times lie from `from` up to `to`, or `u64::MAX` if they are more.
    pub(crate) fn count_between(&self, from: &Time, to: &Time) -> u64 {
        let count = (to.0[0] - from.0[0]).max(i256::ZERO).to_i128();
        count.and_then(|count| count.try_into().ok()).unwrap_or(u64::MAX)
    }

    /// The since that keeps the last `window` values of the outermost coordinate readable.
    pub(crate) fn window_before(&self, upper: &Frontier, window: u64) -> Option<Time> {
        let mut since = self.minimum();
        let least = upper.iter().map(|time| time.0[0]).min()?;
        since.0[0] = (least - i256::from_i128(window.max(1).into())).max(since.0[0]);
        Some(since)
    }
}
