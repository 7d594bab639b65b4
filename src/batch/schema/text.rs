//! The text that a value becomes when its column is widened to text.
//!
//! It is Arrow's spelling where Arrow has one. Arrow has none for a year beyond about 262,000, a
//! time outside of the day or an enormous duration, so those are spelled here in the same style.
//! Every value has a text, and so a widening to text cannot fail.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, StringArray};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{DataType, TimeUnit};
use chrono::{DateTime, Datelike, TimeDelta};

use super::cast_exactly;
use crate::error::Result;

const DAY_SECONDS: i64 = 86_400;

/// The calendar repeats every 400 years, which have this many seconds.
const CYCLE_SECONDS: i64 = 146_097 * DAY_SECONDS;

/// What Arrow prints for a duration that is too long for it.
pub(crate) const INVALID: &str = "<invalid>";

/// Each value as text.
pub(crate) fn spell(array: &dyn Array) -> Result<ArrayRef> {
    let data_type = array.data_type();
    if !data_type.is_temporal() {
        return cast_exactly(array, &DataType::Utf8);
    }
    if !matches!(data_type, DataType::Duration(_))
        && let Ok(text) = cast_exactly(array, &DataType::Utf8)
    {
        return Ok(text);
    }
    let numbers = match data_type.primitive_width() {
        Some(4) => cast_exactly(&cast_exactly(array, &DataType::Int32)?, &DataType::Int64)?,
        _ => cast_exactly(array, &DataType::Int64)?,
    };
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::default())?;
    let texts = numbers.as_primitive::<Int64Type>().iter().enumerate().map(|(row, number)| {
        let number = number?;
        let usual = formatter.value(row).try_to_string().ok().filter(|text| text != INVALID);
        Some(usual.unwrap_or_else(|| spell_extreme(data_type, number)))
    });
    Ok(Arc::new(texts.collect::<StringArray>()))
}

/// One value as text, for an error's message.
pub(crate) fn show(array: &dyn Array, row: usize) -> String {
    match spell(&array.slice(row, 1)) {
        Ok(text) if text.is_valid(0) => text.as_string::<i32>().value(0).chars().take(80).collect(),
        Ok(_) => "null".to_owned(),
        Err(_) => format!("a value of {}", array.data_type()),
    }
}

fn spell_extreme(data_type: &DataType, number: i64) -> String {
    let sign = if number < 0 { "-" } else { "" };
    match data_type {
        DataType::Date32 => {
            let mut text = spell_moment(number * DAY_SECONDS, TimeUnit::Second);
            text.truncate(text.len() - "T00:00:00".len());
            text
        }
        DataType::Timestamp(unit, zone) => {
            spell_moment(number, *unit) + if zone.is_some() { "Z" } else { "" }
        }
        DataType::Time32(unit) | DataType::Time64(unit) => {
            let (seconds, fraction) = split_seconds(number, *unit);
            let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
            format!("{sign}{hours:02}:{minutes:02}:{:02}{fraction}", seconds % 60)
        }
        DataType::Duration(unit) => {
            let (seconds, fraction) = split_seconds(number, *unit);
            format!("{sign}PT{seconds}{fraction}S")
        }
        _ => spell_moment(number, TimeUnit::Millisecond),
    }
}

fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// The whole seconds of a length of time, without its sign, and its fraction as text if it has one.
fn split_seconds(number: i64, unit: TimeUnit) -> (u64, String) {
    let (length, per_second) = (number.unsigned_abs(), per_second(unit).unsigned_abs());
    let fraction = match length % per_second {
        0 => String::new(),
        rest => format!(".{rest:0digits$}", digits = per_second.ilog10() as usize),
    };
    (length / per_second, fraction)
}

/// Spells the moment that is whole cycles of the calendar nearer to 1970, with the true year.
fn spell_moment(number: i64, unit: TimeUnit) -> String {
    let per_second = per_second(unit);
    let seconds = number.div_euclid(per_second);
    let near = DateTime::UNIX_EPOCH.naive_utc()
        + TimeDelta::seconds(seconds.rem_euclid(CYCLE_SECONDS))
        + TimeDelta::nanoseconds(number.rem_euclid(per_second) * (1_000_000_000 / per_second));
    let year = i64::from(near.year()) + 400 * seconds.div_euclid(CYCLE_SECONDS);
    format!("{year:+}{}", &format!("{near:?}")["1970".len()..])
}
