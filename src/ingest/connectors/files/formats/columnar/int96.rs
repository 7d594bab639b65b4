//! Parquet's old timestamps of 96 bits: nanoseconds within a day, and the day's Julian number.
//!
//! No Arrow type holds them all. Microseconds reach any year that Spark can write, and nanoseconds
//! only those from 1677 to 2262. So they get the first of these that changes no value, or else text.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, FixedSizeBinaryArray, Int64Array, StringArray, TimestampSecondArray};
use arrow_schema::{DataType, TimeUnit};

use crate::error::Result;
use crate::ingest::values::arrays;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;
/// 1 January 1970.
const EPOCH_DAY: i128 = 2_440_588;

/// The nanoseconds since 1970 of a value with these three little-endian words.
pub(super) fn nanoseconds(words: &[u32]) -> i128 {
    let within_day = i64::from(words[1].cast_signed()) << 32 | i64::from(words[0]);
    let julian = i128::from(words[2].cast_signed()) * DAY + i128::from(within_day);
    let nanos = julian - EPOCH_DAY * DAY;
    // Spark adds the epoch in 64 bits of microseconds, which wraps around for its last years.
    let has_wrapped = i64::try_from(julian / 1000).is_ok() && nanos / 1000 < i64::MIN.into();
    if has_wrapped { nanos + (1000 << 64) } else { nanos }
}

/// The count of `unit` that is exactly `nanos`.
pub(super) fn in_unit(nanos: i128, unit: TimeUnit) -> Option<i64> {
    let length = match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    (nanos % length == 0).then(|| (nanos / length).try_into().ok())?
}

/// The values as `preferred` if that holds them, or else as the first type that does.
pub(super) fn convert(values: &FixedSizeBinaryArray, preferred: &DataType) -> Result<ArrayRef> {
    let words = |bytes: &[u8]| [0, 1, 2].map(|at| u32::from_le_bytes(bytes.as_chunks().0[at]));
    let nanos: Vec<_> = values.iter().map(|bytes| Some(nanoseconds(&words(bytes?)))).collect();
    if let DataType::Timestamp(first, zone) = preferred {
        for unit in [*first, TimeUnit::Microsecond, TimeUnit::Nanosecond] {
            let count =
                |nanos: &Option<_>| nanos.map_or(Some(None), |n| in_unit(n, unit).map(Some));
            if let Some(counts) = nanos.iter().map(count).collect::<Option<Int64Array>>() {
                return arrays::convert(&counts, &DataType::Timestamp(unit, zone.clone()));
            }
        }
    }
    as_text(&nanos)
}

/// Spells them as a timestamp is whose column has become text.
fn as_text(nanos: &[Option<i128>]) -> Result<ArrayRef> {
    let seconds = nanos.iter().map(|nanos| nanos.map(|nanos| nanos.div_euclid(SECOND) as i64));
    let seconds = arrays::convert(&seconds.collect::<TimestampSecondArray>(), &DataType::Utf8)?;
    let texts = seconds.as_string::<i32>().iter().zip(nanos).map(|(seconds, nanos)| {
        let fraction = format!(".{:09}", (*nanos)?.rem_euclid(SECOND));
        Some(format!("{}{}", seconds?, fraction.trim_end_matches("000").trim_end_matches('.')))
    });
    Ok(Arc::new(texts.collect::<StringArray>()))
}
