//! Which kind of time a shard has.
//!
//! A shard records a [`TimeType`] when it is created. It says how many coordinates the times have
//! and the range of each, from which follow the least time and the Arrow type of the `_time`
//! column. The fields here are serialized into the log, so their names must not change.

use std::fmt;

use arrow_buffer::i256;
use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::erased::{Coordinate, Time};

/// The integer type of one coordinate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Integer {
    pub(super) signed: bool,
    pub(super) bits: u8,
}

impl Integer {
    pub(super) fn min(self) -> Coordinate {
        if self.signed { -self.max() - i256::ONE } else { i256::ZERO }
    }

    pub(super) fn max(self) -> Coordinate {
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
    /// Whether any two times can be compared, which is so if they have one coordinate.
    pub(crate) fn is_total(&self) -> bool {
        self.0.len() == 1
    }

    pub(crate) fn minimum(&self) -> Time {
        Time(self.0.iter().map(|integer| integer.min()).collect())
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
}

impl fmt::Display for TimeType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |of: &Integer| format!("{}{}", if of.signed { 'i' } else { 'u' }, of.bits);
        let names = self.0.iter().map(name).collect::<Vec<_>>().join(", ");
        if self.is_total() { f.write_str(&names) } else { write!(f, "Product<{names}>") }
    }
}
