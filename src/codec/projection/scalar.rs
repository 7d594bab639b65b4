//! Converts a column of single values to the array that a Rust type is decoded from.
//!
//! [`Store::read_shard`](crate::Store::read_shard) has the table. No value changes on the way, except
//! that a number becomes the float nearest to it. Serde reads decimals and dates from strings, so
//! those are spelled as a column that is widened to text spells them.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Float64Type};
use arrow_array::{Array, ArrayRef, BinaryArray, Float64Array};
use arrow_schema::{DataType, TimeUnit};

use super::super::known::{Meaning, is_too_precise};
use super::super::layout::NodeLayout;
use super::super::shape::{Id, Node, NodeKind, RowType};
use crate::batch::{cast_exactly, show, spell};
use crate::error::{Error, Result, err};

/// Whether node `id` has a value that must be looked at, even in an array of the right type.
pub(super) fn needs_check(row_type: &RowType, id: Id) -> bool {
    let node = row_type.node(id);
    node.meaning == Meaning::Decimal
        || node.children.iter().any(|&child| child > id && needs_check(row_type, child))
}

/// `array` in the `layout` of `node`. It fails with `TypeMismatch` if no value of its type can be
/// converted, and with `BadData` for one that does not fit.
pub(super) fn convert(node: &Node, layout: &NodeLayout, array: &ArrayRef) -> Result<ArrayRef> {
    use DataType as D;
    let (from, to) = (array.data_type(), &layout.data_type());
    let wanted = node.meaning.name().map_or_else(|| node.kind.to_string(), String::from);
    let unfit = |row| err!(BadData, "{} does not fit in {wanted}", show(array, row));
    let is_whole = from.is_integer() || matches!(from, D::Decimal128(_, 0) | D::Decimal256(_, 0));
    match (node.meaning, from) {
        (Meaning::Decimal, _) if *to == D::Utf8 && (from.is_numeric() || from == to) => {
            let texts = spell(array)?;
            let rounded =
                texts.as_string::<i32>().iter().position(|text| text.is_some_and(is_too_precise));
            rounded.map_or(Ok(texts), |row| Err(unfit(row)))
        }
        _ if from == to => Ok(Arc::clone(array)),
        (Meaning::Uuid, D::Utf8) => {
            let parse = |text: &str| uuid::Uuid::parse_str(text).ok().map(uuid::Uuid::into_bytes);
            binary(array.as_string::<i32>().iter(), parse, unfit)
        }
        (Meaning::Date, D::Date32)
        | (Meaning::TimeOfDay, D::Time32(_) | D::Time64(_))
        | (Meaning::LocalTimestamp, D::Timestamp(_, None))
        | (Meaning::Instant, D::Timestamp(_, Some(_))) => spell(array),
        (Meaning::LocalTimestamp, D::Date32) => {
            spell(&cast(array, &D::Timestamp(TimeUnit::Second, None), unfit)?)
        }
        (Meaning::Plain, _)
            if node.kind == NodeKind::String && (from.is_temporal() || from.is_decimal()) =>
        {
            spell(array)
        }
        _ if is_whole && to.is_integer() => cast(array, to, unfit),
        // These two are packed, as 16 bytes with the highest first.
        _ if is_whole && matches!(node.kind, NodeKind::I128 | NodeKind::U128) => {
            let parse = |text: &str| match node.kind {
                NodeKind::I128 => text.parse().ok().map(i128::to_be_bytes),
                _ => text.parse().ok().map(u128::to_be_bytes),
            };
            binary(spell(array)?.as_string::<i32>().iter(), parse, unfit)
        }
        _ if from.is_decimal() && to.is_floating() => nearest_floats(array, to),
        _ if (from.is_integer() || *from == D::Float32) && to.is_floating() => {
            cast(array, to, unfit)
        }
        _ => Err(err!(
            TypeMismatch,
            "it is {from}, which {wanted} cannot hold: use {}",
            suited(from)
        )),
    }
}

/// Whether a column of type `from` is parsed, to be read as `to`.
pub(super) fn is_parsed(from: &DataType, to: &DataType) -> bool {
    *from == DataType::Utf8 && (to.is_numeric() || *to == DataType::Boolean)
}

/// Parses a column of text that is read as numbers or booleans, and passes any other on. An ingest makes text
/// of a column whose first file had no value in it, whatever comes later.
pub(super) fn parse_text(array: ArrayRef, to: &DataType) -> Result<ArrayRef> {
    match is_parsed(array.data_type(), to) {
        true => cast(&array, to, |row| err!(BadData, "the text {} is no {to}", show(&array, row))),
        false => Ok(array),
    }
}

/// The Rust type to suggest for a column.
fn suited(column: &DataType) -> &'static str {
    match column {
        DataType::Boolean => "bool",
        DataType::UInt64 => "u64",
        _ if column.is_integer() => "i64",
        _ if column.is_floating() => "f64, or OrderedFloat<f64>",
        _ if column.is_decimal() => "rust_decimal::Decimal, or f64",
        DataType::Date32 => "chrono::NaiveDate",
        DataType::Time32(_) | DataType::Time64(_) => "chrono::NaiveTime",
        DataType::Timestamp(_, None) => "chrono::NaiveDateTime, since it has no zone",
        DataType::Timestamp(..) => "chrono::DateTime<Utc>",
        DataType::Binary => "Vec<u8>",
        DataType::List(_) => "a Vec of its items",
        DataType::Struct(_) => "a struct",
        _ => "String",
    }
}

fn cast(array: &ArrayRef, to: &DataType, unfit: impl Fn(usize) -> Error) -> Result<ArrayRef> {
    cast_exactly(array, to).map_err(|cause| {
        let row = (0..array.len()).find(|row| cast_exactly(&array.slice(*row, 1), to).is_err());
        row.map_or(cause, unfit)
    })
}

fn binary<'a>(
    texts: impl Iterator<Item = Option<&'a str>>,
    parse: impl Fn(&str) -> Option<[u8; 16]>,
    unfit: impl Fn(usize) -> Error,
) -> Result<ArrayRef> {
    let parse = |(row, text): (_, Option<_>)| {
        text.map(|text| parse(text).ok_or_else(|| unfit(row))).transpose()
    };
    Ok(Arc::new(texts.enumerate().map(parse).collect::<Result<BinaryArray>>()?))
}

/// The nearest float to each decimal. Arrow's own cast rounds twice, so a value could read
/// differently once its column has gained digits, and a retraction would miss it.
fn nearest_floats(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    // If both numbers are exact as floats, their quotient is rounded once.
    if let (Some(decimals), DataType::Float64) = (array.as_primitive_opt::<Decimal128Type>(), to)
        && decimals.scale() <= 22
        && decimals.values().iter().all(|value| value.unsigned_abs() < 1 << f64::MANTISSA_DIGITS)
    {
        let unit = 10_i128.pow(decimals.scale().unsigned_abs().into()) as f64;
        let floats: Float64Array =
            decimals.unary::<_, Float64Type>(|value| value as i64 as f64 / unit);
        return Ok(Arc::new(floats));
    }
    cast_exactly(&spell(array)?, to)
}
