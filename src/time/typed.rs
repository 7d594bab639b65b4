//! The Rust types that can be a shard's times, and their conversion to and from [`Time`].
//!
//! An integer is one coordinate, and a `Product` is the coordinates of its outer time followed by
//! those of its inner one. The conversion loses nothing and keeps the order. Converting back cannot
//! fail, because a shard opens only with the [`TimeType`] that it was created with, or with
//! [`Time`].

use arrow_buffer::i256;
use differential_dataflow::lattice::Lattice;
use timely::order::Product;
use timely::progress::Timestamp;

use super::erased::Coordinate;
use super::kind::Integer;
use super::{Time, TimeType};
use crate::error::{Result, err};

/// A timestamp that a shard can store: an integer, a `Product` of such timestamps, or [`Time`].
///
/// The trait is sealed, since the stored order of times is part of the format.
///
/// ```
/// use timely_persist::timely::order::Product;
/// use timely_persist::{ErrorKind, Store};
///
/// // Inside a loop, a time is an epoch and a round.
/// let store = Store::in_memory()?;
/// let shard = store.shard::<String, Product<u64, u32>>("reachable")?;
/// assert_eq!(shard.upper()?.elements(), [Product::new(0, 0)]);
///
/// let refused = store.shard::<String, u64>("reachable").unwrap_err();
/// assert_eq!(refused.kind(), ErrorKind::TypeMismatch);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// A shard keeps the kind of time that it was created with. Opening it with another fails with
/// [`TypeMismatch`](crate::ErrorKind::TypeMismatch). [`Time`] opens any shard, and `usize` and
/// `isize` count as `u64` and `i64`.
#[diagnostic::on_unimplemented(
    message = "a shard cannot store times of type `{Self}`",
    label = "unsupported time",
    note = "use an integer, or a `Product` of integers"
)]
pub trait ShardTime: Timestamp + Lattice + Sync + Coordinates {}

impl<T: Timestamp + Lattice + Sync + Coordinates> ShardTime for T {}

/// The conversion behind [`ShardTime`]. It cannot be named outside the crate.
#[diagnostic::on_unimplemented(
    message = "a shard cannot store times of type `{Self}`",
    label = "unsupported time",
    note = "use an integer, or a `Product` of integers"
)]
pub trait Coordinates: Sized {
    /// The type that is stored, or `None` for a timestamp that adopts the shard's.
    #[doc(hidden)]
    fn time_type() -> Option<TimeType>;

    #[doc(hidden)]
    fn coordinates(&self, push: &mut impl FnMut(Coordinate));

    #[doc(hidden)]
    fn from_coordinates(coordinates: &mut impl Iterator<Item = Coordinate>) -> Self;

    /// The typed form of a time that a shard of this type stored.
    #[doc(hidden)]
    fn from_time(time: &Time) -> Self {
        Self::from_coordinates(&mut time.0.iter().copied())
    }
}

/// Marks the timestamps with a fixed number of coordinates, which can stand in a `Product`.
#[diagnostic::on_unimplemented(
    message = "a shard cannot store times of type `{Self}`",
    label = "unsupported time",
    note = "use an integer, or a `Product` of integers"
)]
pub trait Fixed: Coordinates {}

macro_rules! integer_times {
    ($($integer:ty: $bits:literal),*) => {$(
        impl Fixed for $integer {}

        impl Coordinates for $integer {
            fn time_type() -> Option<TimeType> {
                Some(TimeType(vec![Integer { signed: Self::MIN != 0, bits: $bits }]))
            }

            fn coordinates(&self, push: &mut impl FnMut(Coordinate)) {
                let negative = Self::MIN != 0 && (*self as i128) < 0;
                push(i256::from_parts(*self as u128, -i128::from(negative)));
            }

            fn from_coordinates(coordinates: &mut impl Iterator<Item = Coordinate>) -> Self {
                coordinates.next().map_or(Self::MIN, |coordinate| coordinate.to_parts().0 as Self)
            }
        }
    )*};
}

integer_times!(u8: 8, u16: 16, u32: 32, u64: 64, usize: 64, u128: 128);
integer_times!(i8: 8, i16: 16, i32: 32, i64: 64, isize: 64, i128: 128);

impl<Outer: Fixed, Inner: Fixed> Fixed for Product<Outer, Inner> {}

impl<Outer: Fixed, Inner: Fixed> Coordinates for Product<Outer, Inner> {
    fn time_type() -> Option<TimeType> {
        Some(TimeType([Outer::time_type()?.0, Inner::time_type()?.0].concat()))
    }

    fn coordinates(&self, push: &mut impl FnMut(Coordinate)) {
        self.outer.coordinates(push);
        self.inner.coordinates(push);
    }

    fn from_coordinates(coordinates: &mut impl Iterator<Item = Coordinate>) -> Self {
        Product::new(Outer::from_coordinates(coordinates), Inner::from_coordinates(coordinates))
    }
}

impl Coordinates for Time {
    fn time_type() -> Option<TimeType> {
        None
    }

    fn coordinates(&self, push: &mut impl FnMut(Coordinate)) {
        self.0.iter().copied().for_each(push);
    }

    fn from_coordinates(coordinates: &mut impl Iterator<Item = Coordinate>) -> Self {
        Time(coordinates.collect())
    }
}

impl Time {
    /// The coordinates of a caller's time, unchecked. [`TimeType::erase`] checks them against a
    /// shard.
    pub(crate) fn of<T: ShardTime>(time: &T) -> Self {
        let mut erased = Self::default();
        time.coordinates(&mut |coordinate| erased.0.push(coordinate));
        erased
    }
}

impl TimeType {
    /// The stored form of a caller's time. It fails with `InvalidInput` for a [`Time`] that is not
    /// of this type; any other `T` was checked when the shard was opened.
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

    #[cfg(test)]
    pub(crate) fn of<T: ShardTime>() -> Self {
        T::time_type().unwrap()
    }
}
