//! Converts whole Arrow arrays, as typed files have them, where no value changes by it.

use arrow_array::{Array, ArrayRef};
use arrow_cast::cast;
use arrow_schema::DataType;

use super::cells::{Shape, quoted};
use crate::batch::{cast_exactly, page, show, spell};
use crate::error::Result;

/// The largest row that a shard takes. A source need not expand a larger one to have it refused.
pub const LARGEST_ROW_BYTES: usize = page::MAX_ROW_BYTES;

/// `array` as a type that holds all its values. Text is what a shard's column would become.
pub fn convert(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    if *to == DataType::Utf8 { spell(array) } else { cast_exactly(array, to) }
}

/// One value in quotes, for a message.
pub fn quoted_value(array: &dyn Array, row: usize) -> String {
    quoted(&show(array, row))
}

/// `array` as another type, or the first row that would change. Unless the type was `given`, a
/// value must also stay the same kind of thing: a number does not become a date.
pub fn exactly(array: &ArrayRef, to: &DataType, given: bool) -> Result<ArrayRef, usize> {
    let from = array.data_type();
    let first = (0..array.len()).find(|row| array.is_valid(*row)).unwrap_or(0);
    if !(given || is_related(from, to) || *to == DataType::Utf8 && !from.is_nested()) {
        return Err(first);
    }
    if *to == DataType::Utf8 && from.is_temporal() {
        return spell(array).map_err(|_| first);
    }
    let converted = cast(array, to).map_err(|_| first)?;
    if let Some(row) = (0..array.len()).find(|row| array.is_valid(*row) && converted.is_null(*row))
    {
        return Err(row);
    }
    if *to == DataType::Utf8
        || given && (to.is_floating() || *from == DataType::Utf8 && !to.is_decimal())
    {
        return Ok(converted);
    }
    let back = cast(&converted, from).map_err(|_| first)?;
    if *back == **array {
        return Ok(converted);
    }
    Err((0..array.len()).find(|row| back.slice(*row, 1) != array.slice(*row, 1)).unwrap_or(first))
}

/// Whether two types hold the same kind of thing.
fn is_related(from: &DataType, to: &DataType) -> bool {
    use DataType::{Binary, Duration, Time32, Time64, Utf8};
    match (from, to) {
        (Time32(_) | Time64(_), Time32(_) | Time64(_))
        | (Duration(_), Duration(_))
        | (Utf8, Binary) => true,
        _ if from.is_numeric() && to.is_numeric() => true,
        _ => Shape::of_type(from).join(Shape::of_type(to)) != Shape::Text,
    }
}
