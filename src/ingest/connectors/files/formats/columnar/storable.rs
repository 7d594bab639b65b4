//! Gives the values of a typed file the types that a shard can hold, at any depth and without loss.

use std::fmt::Write;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::IntervalMonthDayNanoType;
use arrow_array::{
    Array, ArrayRef, BinaryArray, ListArray, RecordBatch, RecordBatchOptions, StringArray,
    StructArray, UInt32Array, downcast_dictionary_array, downcast_run_array,
};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_schema::{DataType, Field, FieldRef, IntervalUnit, Schema, TimeUnit};
use arrow_select::take::take;
use arrow_select::union_extract::union_extract;
use uuid::Uuid;

use super::super::plain::plain_type;
use super::int96;
use super::leaf::{Leaf, Leaves, Meaning, is_uuid, uuid_field};
use crate::batch::{is_json, json_field};
use crate::error::Cause;
use crate::ingest::values::arrays::convert;
use crate::ingest::values::cells::quoted;

/// A column, or a field or the items of one.
type Column = (Field, ArrayRef);

/// The same rows in plain types. Those of an empty batch say what the file's columns become.
pub(super) fn batch(rows: &RecordBatch, leaves: &[Leaf]) -> Result<RecordBatch, Cause> {
    let (mut leaves, mut fields, mut arrays) = (Leaves(leaves), Vec::new(), Vec::new());
    for (field, array) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let (field, array) = column(field, array, &mut leaves)
            .map_err(|cause| format!("column {}: {cause}", quoted(field.name())))?;
        fields.push(field.with_nullable(true));
        arrays.push(array);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
}

fn column(field: &Field, array: &ArrayRef, leaves: &mut Leaves<'_>) -> Result<Column, Cause> {
    let nulls = array.nulls().cloned();
    let array: ArrayRef = match array.data_type() {
        DataType::Dictionary(..) | DataType::RunEndEncoded(..) => {
            return column(field, &expand(array)?, leaves);
        }
        DataType::List(item) => {
            let own = array.as_list::<i32>();
            list(item, own.offsets(), own.values(), nulls, leaves)?
        }
        DataType::Map(entry, _) => {
            // Writers differ in what they call the two.
            let (map, names) = (array.as_map(), ["key", "value"]);
            let rename = |(field, name): (&FieldRef, &str)| Field::clone(field).with_name(name);
            let fields = map.entries().fields().iter().zip(names).map(rename).collect();
            let entries = StructArray::try_new(fields, map.entries().columns().to_vec(), None)?;
            list(entry, map.offsets(), &(Arc::new(entries) as _), nulls, leaves)?
        }
        DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item) => {
            let plain = convert(&own_rows(array)?, &DataType::List(Arc::clone(item)))?;
            return column(field, &plain, leaves);
        }
        DataType::Struct(fields) if fields.is_empty() => {
            let texts = (0..array.len()).map(|row| array.is_valid(row).then_some("{}"));
            let field = json_field(field.name()).with_nullable(field.is_nullable());
            return Ok((field, Arc::new(texts.collect::<StringArray>())));
        }
        DataType::Struct(fields) => {
            let own = fields.iter().zip(array.as_struct().columns());
            structure(own.map(|(field, array)| column(field, array, leaves)), nulls)?
        }
        // A struct in which only the field of the row's variant is set.
        DataType::Union(variants, _) => {
            let variant = |(_, field): (i8, &FieldRef)| {
                if variants.iter().filter(|(_, other)| other.name() == field.name()).count() > 1 {
                    return Err("two variants of its union have one name: rename one".into());
                }
                let values = union_extract(array.as_union(), field.name())?;
                column(&Field::clone(field).with_nullable(true), &values, leaves)
            };
            structure(variants.iter().map(variant), None)?
        }
        _ => return scalar(field, array, leaves.next()),
    };
    Ok((Field::new(field.name(), array.data_type().clone(), field.is_nullable()), array))
}

/// The value of each row of a dictionary, or of runs.
fn expand(array: &dyn Array) -> Result<ArrayRef, Cause> {
    if let DataType::Dictionary(..) = array.data_type() {
        return downcast_dictionary_array! {
            array => Ok(take(array.values(), array.keys(), None)?),
            other => Err(format!("{other} is no dictionary").into()),
        };
    }
    downcast_run_array! {
        array => {
            let runs = (0..array.len()).map(|row| array.get_physical_index(row) as u32);
            Ok(take(array.values(), &UInt32Array::from_iter_values(runs), None)?)
        },
        other => Err(format!("{other} has no runs").into()),
    }
}

/// A slice with large offsets may start beyond what plain ones reach. Its copy starts at zero.
fn own_rows(array: &ArrayRef) -> Result<ArrayRef, Cause> {
    use DataType::{LargeBinary, LargeList, LargeUtf8};
    Ok(match array.data_type() {
        LargeBinary | LargeList(_) | LargeUtf8 => {
            take(array, &UInt32Array::from_iter_values(0..array.len() as u32), None)?
        }
        _ => Arc::clone(array),
    })
}

/// Converts only those `items` that belong to the rows, since the others may be very many.
fn list(
    item: &Field,
    offsets: &OffsetBuffer<i32>,
    items: &ArrayRef,
    nulls: Option<NullBuffer>,
    leaves: &mut Leaves<'_>,
) -> Result<ArrayRef, Cause> {
    let (start, end) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
    let (item, items) = column(item, &items.slice(start, end - start), leaves)?;
    let offsets = OffsetBuffer::from_lengths(offsets.lengths());
    Ok(Arc::new(ListArray::try_new(Arc::new(item.with_name("item")), offsets, items, nulls)?))
}

fn structure(
    fields: impl Iterator<Item = Result<Column, Cause>>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, Cause> {
    let (fields, arrays): (Vec<_>, Vec<_>) = fields.collect::<Result<_, _>>()?;
    Ok(Arc::new(StructArray::try_new(fields.into(), arrays, nulls)?))
}

fn scalar(field: &Field, array: &ArrayRef, leaf: &Leaf) -> Result<Column, Cause> {
    let (name, from) = (field.name(), array.data_type());
    let mut array = own_rows(array)?;
    if let Some(values) = &leaf.long_values {
        let references = convert(&array, &DataType::Binary)?;
        array = Arc::new(values.resolve(references.as_binary())?);
    }
    let has_uuids =
        *from == DataType::FixedSizeBinary(16) && (leaf.meaning == Meaning::Uuid || is_uuid(field));
    let array: ArrayRef = match (&leaf.meaning, from) {
        _ if has_uuids => {
            let uuid = |bytes| Uuid::from_slice(bytes).unwrap_or_default().to_string();
            texts(array.as_fixed_size_binary().iter(), uuid)
        }
        (Meaning::Int96(preferred), _) => int96::convert(array.as_fixed_size_binary(), preferred)?,
        (Meaning::Interval { signed }, _) => {
            texts(array.as_fixed_size_binary().iter(), |bytes| parquet_interval(bytes, *signed))
        }
        (Meaning::Enum, _) => convert(&array, &DataType::Utf8)?,
        (_, DataType::Interval(_)) => {
            let full = convert(&array, &DataType::Interval(IntervalUnit::MonthDayNano))?;
            let parts = full.as_primitive::<IntervalMonthDayNanoType>().iter();
            texts(parts, |own| interval(own.months, own.days, own.nanoseconds))
        }
        (_, DataType::FixedSizeBinary(_)) => {
            Arc::new(array.as_fixed_size_binary().iter().collect::<BinaryArray>())
        }
        (_, DataType::Date64) => {
            convert(&array, &DataType::Timestamp(TimeUnit::Millisecond, None))?
        }
        _ => convert(&array, &without_negative_scale(plain_type(from)))?,
    };
    let own = match array.data_type() {
        DataType::Utf8 if has_uuids => uuid_field(name),
        DataType::Utf8 if leaf.meaning == Meaning::Json || is_json(field) => json_field(name),
        other => Field::new(name, other.clone(), true),
    };
    Ok((own.with_nullable(field.is_nullable() || from.is_null()), array))
}

fn without_negative_scale(data_type: DataType) -> DataType {
    match data_type {
        DataType::Decimal128(digits, scale @ ..0) | DataType::Decimal256(digits, scale @ ..0) => {
            plain_type(&DataType::Decimal256(digits.saturating_add(scale.unsigned_abs()), 0))
        }
        other => other,
    }
}

fn texts<T>(values: impl Iterator<Item = Option<T>>, spell: impl Fn(T) -> String) -> ArrayRef {
    Arc::new(values.map(|value| value.map(&spell)).collect::<StringArray>())
}

fn parquet_interval(bytes: &[u8], signed: bool) -> String {
    let [months, days, millis] = [0, 1, 2].map(|at| i32::from_le_bytes(bytes.as_chunks().0[at]));
    let millis = if signed { i64::from(millis) } else { millis.cast_unsigned().into() };
    interval(months, days, millis * 1_000_000)
}

/// An interval in ISO 8601, such as `P1Y2M3DT4.5S`. Each part has its own sign.
fn interval(months: i32, days: i32, nanos: i64) -> String {
    let mut text = "P".to_owned();
    for (count, unit) in [(months / 12, 'Y'), (months % 12, 'M'), (days, 'D')] {
        if count != 0 {
            let _ = write!(text, "{count}{unit}");
        }
    }
    if nanos != 0 || text == "P" {
        let (sign, length) = (if nanos < 0 { "-" } else { "" }, nanos.unsigned_abs());
        let seconds = format!("{}.{:09}", length / 1_000_000_000, length % 1_000_000_000);
        let _ = write!(text, "T{sign}{}S", seconds.trim_end_matches('0').trim_end_matches('.'));
    }
    text
}
