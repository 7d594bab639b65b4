//! The saved cursor, and where a read starts from it.
//!
//! It is saved as text with every digit, which also survives a widening of its column.

use arrow_array::{Array, ArrayRef};
use arrow_cast::display::array_value_to_string;
use arrow_schema::DataType;
use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};

use crate::batch::instant;
use crate::error::{Result, err};
use crate::ingest::Lookback;
use crate::ingest::values::typed::{Decimal, Value, unhex};

const NANOS_PER_DAY: i128 = 86_400_000_000_000;

/// Cursors that can be compared with each other. In a column of several families the highest would
/// stay the saved cursor, and hide all later rows of the others.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum CursorFamily {
    Number,
    Timestamp,
    Text,
    Bytes,
}

impl CursorFamily {
    /// There is none for a value that nothing can follow.
    pub fn of(value: &Value<'_>) -> Option<Self> {
        match value {
            Value::Int(_) | Value::Decimal(_) => Some(Self::Number),
            Value::Float32(number) => number.is_finite().then_some(Self::Number),
            Value::Float(number) => number.is_finite().then_some(Self::Number),
            Value::Date(..) | Value::Timestamp { .. } => Some(Self::Timestamp),
            Value::Text(text) if instant(text).is_some() => Some(Self::Timestamp),
            Value::Text(_) | Value::Time(..) => Some(Self::Text),
            Value::Bytes(_) => Some(Self::Bytes),
            Value::Null | Value::Bool(_) | Value::Json(_) => None,
        }
    }

    /// Whether a column of this type keeps the family's order.
    pub fn is_ordered_as(self, data_type: &DataType) -> bool {
        (self == Self::Number) == data_type.is_numeric()
            && (self == Self::Bytes) == (*data_type == DataType::Binary)
    }
}

/// The highest cursor that has been read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct HighestCursor {
    pub family: CursorFamily,
    value: String,
}

/// The lowest cursor to read.
pub(super) enum CursorFloor {
    Number(String),
    Instant(DateTime<Utc>),
    Text(String),
    Bytes(Vec<u8>),
}

impl HighestCursor {
    /// The last of some ascending cursors.
    pub fn last(cursors: &ArrayRef, family: CursorFamily) -> Result<Option<Self>> {
        let row = (0..cursors.len()).rfind(|row| cursors.is_valid(*row));
        let value = row.map(|row| array_value_to_string(cursors, row)).transpose()?;
        Ok(value.map(|value| Self { family, value }))
    }

    /// Whether this is within the lookback of `saved`, so that the saved cursor must stay.
    pub fn is_before(&self, saved: &Self) -> bool {
        match self.family {
            CursorFamily::Timestamp => instant(&self.value) < instant(&saved.value),
            CursorFamily::Number => Decimal::parse(&self.value)
                .zip(Decimal::parse(&saved.value))
                .is_some_and(|(own, saved)| own.is_below(&saved)),
            CursorFamily::Text | CursorFamily::Bytes => false,
        }
    }

    /// Where to read from, unless that is before all values. The lookback is rounded up to the
    /// unit of the `stored` type, as it is where repeats are left out.
    pub fn floor(
        &self,
        lookback: Option<Lookback>,
        stored: &DataType,
    ) -> Result<Option<CursorFloor>> {
        Ok(match (self.family, lookback) {
            (CursorFamily::Number, None) => Some(CursorFloor::Number(self.value.clone())),
            (CursorFamily::Number, Some(Lookback::Count(count))) => Decimal::parse(&self.value)
                .and_then(|number| number.minus(count))
                .map(|number| CursorFloor::Number(number.to_string())),
            (CursorFamily::Timestamp, None | Some(Lookback::Time(_))) => {
                let unit = match stored {
                    DataType::Date32 => NANOS_PER_DAY as u128,
                    DataType::Utf8 => 1,
                    _ => 1000,
                };
                let span = match lookback {
                    Some(Lookback::Time(span)) => span.as_nanos().next_multiple_of(unit) as i128,
                    _ => 0,
                };
                instant(&self.value)
                    .and_then(|nanos| moment(nanos - span))
                    .map(CursorFloor::Instant)
            }
            (CursorFamily::Text, None) => Some(CursorFloor::Text(self.value.clone())),
            (CursorFamily::Bytes, None) => {
                let mut bytes = Vec::new();
                unhex(&self.value, &mut bytes).map(|()| CursorFloor::Bytes(bytes))
            }
            _ => {
                return Err(err!(
                    InvalidInput,
                    "the lookback does not suit the cursor {:?}: ISO 8601 timestamps take a duration, numbers a number",
                    self.value
                ));
            }
        })
    }
}

fn moment(nanos: i128) -> Option<DateTime<Utc>> {
    let seconds = nanos.div_euclid(1_000_000_000).try_into().ok()?;
    DateTime::from_timestamp(seconds, nanos.rem_euclid(1_000_000_000) as u32)
        .filter(|moment| moment.year() > 1)
}

pub(super) fn nanos(moment: &DateTime<Utc>) -> i128 {
    i128::from(moment.timestamp()) * 1_000_000_000 + i128::from(moment.timestamp_subsec_nanos())
}

/// Text that no spelling of `moment` or a later one sorts below, in any zone. An index can find it.
pub(super) fn day_before(moment: &DateTime<Utc>) -> String {
    moment.date_naive().pred_opt().map(|day| day.to_string()).unwrap_or_default()
}
