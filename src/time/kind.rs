//! Which kind of time a shard has, and the arithmetic that needs to know.

use std::fmt;

use arrow_buffer::i256;
use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};
use timely::progress::Antichain;

use super::erased::Coordinate;
use super::{Frontier, ShardTime, Time};
use crate::error::{Result, err};

/// The integer type of one coordinate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Integer {
    pub(super) signed: bool,
    pub(super) bits: u8,
}

impl Integer {
    fn min(self) -> Coordinate {
        if self.signed { -self.max() - i256::ONE } else { i256::ZERO }
    }

    fn max(self) -> Coordinate {
        let bits = u32::from(self.bits) - u32::from(self.signed);
        i256::from_parts(u128::MAX.checked_shr(128_u32.saturating_sub(bits)).unwrap_or(0), 0)
    }

    pub(super) fn data_type(self) -> DataType {
        match (self.bits, self.signed) {
            (..=64, true) => DataType::Int64,
            (..=64, false) => DataType::UInt64,
            _ => DataType::Decimal256(39, 0),
        }
    }
}

/// The integer types of a time's coordinates, outermost first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeType(pub(super) Vec<Integer>);

impl TimeType {
    /// Whether any two times can be compared.
    pub(crate) fn is_total(&self) -> bool {
        self.0.len() == 1
    }

    pub(crate) fn minimum(&self) -> Time {
        Time(self.0.iter().map(|integer| integer.min()).collect())
    }

    /// The frontier of a shard that nothing was appended to.
    pub(crate) fn start(&self) -> Frontier {
        Antichain::from_elem(self.minimum())
    }

    /// The type of the `_time` column.
    pub(crate) fn data_type(&self) -> DataType {
        match &self.0[..] {
            [only] => only.data_type(),
            all => {
                let field = |(i, integer): (usize, &Integer)| {
                    Field::new(format!("t{i}"), integer.data_type(), false)
                };
                DataType::Struct(all.iter().enumerate().map(field).collect())
            }
        }
    }

    /// The stored form of a caller's time. Only a [`Time`] can fail to be of this type.
    pub(crate) fn erase<T: ShardTime>(&self, time: &T) -> Result<Time> {
        let erased = Time::of(time);
        if erased.0.is_empty() {
            return Ok(self.minimum());
        }
        let fits =
            |(c, integer): (&Coordinate, &Integer)| (integer.min()..=integer.max()).contains(c);
        if erased.0.len() != self.0.len() || !erased.0.iter().zip(&self.0).all(fits) {
            return Err(err!(
                InvalidInput,
                "{erased} is not a time of this shard, whose times are {self}"
            ));
        }
        Ok(erased)
    }

    pub(crate) fn erase_frontier<T: ShardTime>(&self, frontier: &[T]) -> Result<Frontier> {
        frontier.iter().map(|time| self.erase(time)).collect()
    }

    /// The frontier of all times that are not at or before `time`.
    pub(crate) fn after(&self, time: &Time) -> Frontier {
        self.successors(time).collect()
    }

    /// The frontier just past `time` in its outermost coordinate that can still grow.
    pub(crate) fn just_past(&self, time: &Time) -> Frontier {
        let Some(mut past) = self.successors(time).next() else { return Frontier::new() };
        // The coordinates that cannot grow stay, or the rounds of earlier epochs would stay open.
        let full = time.0.iter().zip(&self.0).take_while(|(c, of)| **c == of.max()).count();
        past.0[..full].copy_from_slice(&time.0[..full]);
        Antichain::from_elem(past)
    }

    /// The start of the first epoch of which `frontier` has passed no time. An epoch is a value of the
    /// outermost coordinate. `[(0,3)]` has no such epoch: it has passed three rounds of every one.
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

    /// Where `upper` has passed rounds of every epoch: the start of the first that its writer cannot
    /// have written to, given the `stored` times. Updates from there on are no replay.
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

    /// The since that keeps the last `window` values of the outermost coordinate readable.
    pub(crate) fn window_before(&self, upper: &Frontier, window: u64) -> Option<Time> {
        let mut since = self.minimum();
        let least = upper.iter().map(|time| time.0[0]).min()?;
        since.0[0] = (least - i256::from_i128(window.max(1).into())).max(since.0[0]);
        Some(since)
    }
}

impl fmt::Display for TimeType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |of: &Integer| format!("{}{}", if of.signed { 'i' } else { 'u' }, of.bits);
        let names = self.0.iter().map(name).collect::<Vec<_>>().join(", ");
        if self.is_total() { f.write_str(&names) } else { write!(f, "Product<{names}>") }
    }
}

#[cfg(test)]
impl TimeType {
    pub(crate) fn of<T: ShardTime>() -> Self {
        T::time_type().unwrap()
    }
}
