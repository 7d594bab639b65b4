//! How far back a stream reads again, and what that is in the units of its cursor.
//!
//! The [`overlap`](super::overlap) must remember every record that the stream may send again. So a lookback
//! is rounded up, and one that overflows reaches all the way back: too much costs only memory.

use std::time::Duration;

use arrow_buffer::i256;
use arrow_schema::{DataType, TimeUnit};

use crate::error::{Result, err};

/// How far before its saved cursor a stream reads again, to catch rows that committed late.
///
/// ```
/// use timely_persist::arrow_schema::DataType;
/// use timely_persist::ingest::Lookback;
///
/// assert!(Lookback::Count(100).check(&DataType::Int64).is_ok());
/// assert!(Lookback::Count(100).check(&DataType::Date32).is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lookback {
    /// For a cursor of dates or timestamps.
    Time(Duration),
    /// For a cursor of integers or decimals, in whole numbers.
    Count(u64),
}

impl Lookback {
    /// Fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) unless this suits a cursor of
    /// `data_type`. An ingest checks that too, but only after its shard has been created.
    pub fn check(self, data_type: &DataType) -> Result<()> {
        lookback_units(Some(self), data_type).map(drop)
    }
}

/// A lookback in the units of a cursor of this type, rounded up.
pub(super) fn lookback_units(lookback: Option<Lookback>, data_type: &DataType) -> Result<i256> {
    let nanos_per_unit = match data_type {
        DataType::Date32 => Some(86_400_000_000_000),
        DataType::Timestamp(TimeUnit::Second, _) => Some(1_000_000_000),
        DataType::Timestamp(TimeUnit::Millisecond, _) => Some(1_000_000),
        DataType::Timestamp(TimeUnit::Microsecond, _) => Some(1000),
        DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Utf8 => Some(1),
        _ => None,
    };
    match (lookback, nanos_per_unit, data_type) {
        (None, ..) => Ok(i256::ZERO),
        (Some(Lookback::Time(span)), Some(unit), _) => {
            Ok(i256::from_parts(span.as_nanos().div_ceil(unit), 0))
        }
        (Some(Lookback::Count(count)), _, integer) if integer.is_integer() => {
            Ok(i256::from_i128(count.into()))
        }
        (
            Some(Lookback::Count(count)),
            _,
            DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale),
        ) => {
            let unit = i256::from_i128(10).checked_pow(*scale as u32);
            Ok(unit
                .and_then(|unit| unit.checked_mul(i256::from_i128(count.into())))
                .unwrap_or(i256::MAX))
        }
        _ => Err(err!(
            InvalidInput,
            "the lookback does not suit a cursor of {data_type}: dates and timestamps take a duration, integers and decimals a number"
        )),
    }
}
