//! Casts that fail where Arrow's own would lose a value.

use arrow_array::{Array, ArrayRef};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, TimeUnit};

use crate::error::{Result, err};

/// A cast that fails where the default one would give null.
pub(crate) fn cast_exactly(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// A key's `values` as the type `to`. Only a float stands for the nearest that there is.
///
/// Arrow's casts round a number, and cut the time of day from a date. A lookup would then give the rows of another
/// key. So a value and its result are also cast to a type that tells them apart, and must agree there.
pub(super) fn cast_key(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let converted = cast_exactly(values, to)?;
    let is_text = values.data_type().is_string();
    let finer = match to {
        float if float.is_floating() => return Ok(converted),
        _ if !is_text => values.data_type().clone(),
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => {
            DataType::Decimal256(76, (*scale).max(38))
        }
        DataType::Date32 | DataType::Date64 => DataType::Timestamp(TimeUnit::Microsecond, None),
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Nanosecond, zone.clone()),
        DataType::Time32(_) | DataType::Time64(_) => DataType::Time64(TimeUnit::Nanosecond),
        _ => return Ok(converted),
    };
    // What the finer type cannot hold comes out as null, and proves nothing.
    let (Ok(given), Ok(kept)) =
        (arrow_cast::cast(values, &finer), arrow_cast::cast(&converted, &finer))
    else {
        return Ok(converted);
    };
    let differs = |row: &usize| {
        given.is_valid(*row) && kept.is_valid(*row) && *given.slice(*row, 1) != *kept.slice(*row, 1)
    };
    match (0..values.len()).filter(|_| *given != *kept).find(differs) {
        Some(row) => Err(err!(
            InvalidInput,
            "{} would be rounded to {}",
            arrow_cast::display::array_value_to_string(values, row)?,
            arrow_cast::display::array_value_to_string(&converted, row).unwrap_or_default()
        )),
        None => Ok(converted),
    }
}
