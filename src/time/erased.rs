//! A time of any shard, without its Rust type.
//!
//! [`Time`] has the order and the lattice of timely's `Product`: both go coordinate by coordinate.
//! So work on stored times gives the same results as it would on the caller's own. The derived
//! `Ord` is lexicographic, and serves only to sort. The JSON form is part of the log's format.

use std::fmt;
use std::str::FromStr;

use arrow_buffer::i256;
use differential_dataflow::lattice::Lattice;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use smallvec::SmallVec;
use timely::PartialOrder;
use timely::progress::Timestamp;
use timely::progress::timestamp::{PathSummary, Refines};

use crate::error::{Error, err};

/// One coordinate of a time, wide enough for every integer type.
pub(crate) type Coordinate = i256;

/// A time of any shard: one integer, or one for each coordinate of a `Product`.
///
/// Use it as the time type of a shard whose own is not known at compile time. It reads and prints
/// as `7` or `(7,2)`. In JSON it is a number or an array of numbers, with a string for a number
/// beyond 64 bits.
///
/// ```
/// use timely_persist::{ErrorKind, Store, Time};
///
/// assert_eq!("7".parse::<Time>()?, Time::from(7));
/// assert_eq!("7, 2".parse::<Time>()?.to_string(), "(7,2)");
///
/// let store = Store::in_memory()?;
/// store.shard::<String, u8>("words")?;
/// let shard = store.open_shard::<Time>("words")?;
/// assert_eq!(shard.upper()?.elements(), [Time::from(0)]);
///
/// // This shard's times have one coordinate, of 8 bits.
/// let refused = shard.snapshot(&Time::from(256)).unwrap_err();
/// assert_eq!(refused.kind(), ErrorKind::InvalidInput);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// Parsing fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) unless the text is integers
/// between commas. So does a call that gives a shard a time with the wrong number of coordinates,
/// or with a coordinate outside the range of the shard's integer type.
// No coordinates at all stand for the least time, which timely asks for without naming a shard.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub(crate) SmallVec<[Coordinate; 1]>);

impl Time {
    fn combine(&self, other: &Self, pick: fn(Coordinate, Coordinate) -> Coordinate) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| pick(*a, *b)).collect())
    }
}

impl From<u64> for Time {
    fn from(time: u64) -> Self {
        Self(smallvec::smallvec![i256::from_i128(time.into())])
    }
}

impl PartialOrder for Time {
    fn less_equal(&self, other: &Self) -> bool {
        self.0.len() <= other.0.len() && self.0.iter().zip(&other.0).all(|(a, b)| a <= b)
    }
}

impl Lattice for Time {
    fn join(&self, other: &Self) -> Self {
        match (self.0.is_empty(), other.0.is_empty()) {
            (true, _) => other.clone(),
            (_, true) => self.clone(),
            _ => self.combine(other, Ord::max),
        }
    }

    fn meet(&self, other: &Self) -> Self {
        self.combine(other, Ord::min)
    }
}

impl Timestamp for Time {
    type Summary = ();

    fn minimum() -> Self {
        Self::default()
    }
}

impl PathSummary<Time> for () {
    fn results_in(&self, time: &Time) -> Option<Time> {
        Some(time.clone())
    }

    fn followed_by(&self, (): &()) -> Option<()> {
        Some(())
    }
}

impl Refines<()> for Time {
    fn to_inner((): ()) -> Self {
        Self::minimum()
    }

    fn to_outer(self) {}

    fn summarize((): ()) {}
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0[..] {
            [only] => write!(f, "{only}"),
            all => write!(f, "({})", all.iter().map(i256::to_string).collect::<Vec<_>>().join(",")),
        }
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let coordinates = text.split(',').map(|part| {
            let digits = part.trim_matches([' ', '(', ')', '[', ']']);
            let signed = digits.parse().map(i256::from_i128);
            signed.or_else(|_| digits.parse().map(|unsigned| i256::from_parts(unsigned, 0)))
        });
        let time = coordinates.collect::<Result<_, _>>().map(Self);
        time.map_err(|_| err!(Usage, "`{text}` is not a time: write it as 7, or as 7,2"))
    }
}

/// A coordinate as a JSON number if it fits in 64 bits, and otherwise as a string of digits.
fn to_json(coordinate: &Coordinate) -> Value {
    let number = coordinate.to_i128().and_then(serde_json::Number::from_i128);
    number.map_or_else(|| coordinate.to_string().into(), Value::Number)
}

fn from_json(value: &Value) -> Option<Coordinate> {
    match value {
        Value::Number(number) => number.as_i128().map(i256::from_i128),
        Value::String(digits) => i256::from_string(digits),
        _ => None,
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            all if !serializer.is_human_readable() => {
                serializer.collect_seq(all.iter().map(|coordinate| coordinate.to_parts()))
            }
            [only] => to_json(only).serialize(serializer),
            all => serializer.collect_seq(all.iter().map(to_json)),
        }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            let parts = Vec::<(u128, i128)>::deserialize(deserializer)?;
            return Ok(Self(parts.into_iter().map(|(lo, hi)| i256::from_parts(lo, hi)).collect()));
        }
        let coordinates = match Value::deserialize(deserializer)? {
            Value::Array(all) => all.iter().map(from_json).collect(),
            only => from_json(&only).map(|only| smallvec::smallvec![only]),
        };
        coordinates.map(Self).ok_or_else(|| D::Error::custom("a time must be made of integers"))
    }
}
