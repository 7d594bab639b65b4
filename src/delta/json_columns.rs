//! Turns JSON values into Arrow columns and back, for the few types that a checkpoint has. So an action is
//! parsed and spelled by the same code, whether it is a line of a version or a row of a checkpoint.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int32Type, Int64Type};
use arrow_array::{
    Array, ArrayRef, BooleanArray, Int64Array, ListArray, MapArray, StringArray, StructArray,
};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_schema::{ArrowError, DataType};
use serde_json::Value;

/// One row of a column. That of any other type is null.
pub(super) fn to_json(array: &dyn Array, row: usize) -> Value {
    match array.data_type() {
        _ if array.is_null(row) => Value::Null,
        DataType::Boolean => array.as_boolean().value(row).into(),
        DataType::Int32 => array.as_primitive::<Int32Type>().value(row).into(),
        DataType::Int64 => array.as_primitive::<Int64Type>().value(row).into(),
        DataType::Utf8 => array.as_string::<i32>().value(row).into(),
        DataType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            (0..items.len()).map(|item| to_json(&items, item)).collect()
        }
        DataType::Map(..) => {
            let entries = array.as_map().value(row);
            let entry = |at| {
                let key = to_json(entries.column(0), at).as_str()?.to_owned();
                Some((key, to_json(entries.columns().get(1)?, at)))
            };
            (0..entries.len()).filter_map(entry).collect()
        }
        DataType::Struct(fields) => {
            let own = fields.iter().zip(array.as_struct().columns());
            own.map(|(field, values)| (field.name().clone(), to_json(values, row))).collect()
        }
        _ => Value::Null,
    }
}

/// A column of these values. A map has text for keys and values.
pub(super) fn to_column(values: &[&Value], data_type: &DataType) -> Result<ArrayRef, ArrowError> {
    let all = || values.iter().copied();
    let nulls = Some(NullBuffer::from_iter(all().map(|value| !value.is_null())));
    Ok(match data_type {
        DataType::Boolean => Arc::new(BooleanArray::from_iter(all().map(Value::as_bool))),
        DataType::Utf8 => Arc::new(StringArray::from_iter(all().map(Value::as_str))),
        DataType::List(item) => {
            let lengths = all().map(|value| value.as_array().map_or(0, Vec::len));
            let items = Vec::from_iter(all().filter_map(Value::as_array).flatten());
            let items = to_column(&items, item.data_type())?;
            Arc::new(ListArray::try_new(
                Arc::clone(item),
                OffsetBuffer::from_lengths(lengths),
                items,
                nulls,
            )?)
        }
        DataType::Map(entry, _) => {
            let lengths = all().map(|value| value.as_object().map_or(0, |own| own.len()));
            let pairs = all().filter_map(Value::as_object).flatten();
            let pairs = Vec::from_iter(
                pairs.map(|(key, value)| serde_json::json!({"key": key, "value": value})),
            );
            let entries =
                to_column(&Vec::from_iter(&pairs), entry.data_type())?.as_struct().clone();
            let offsets = OffsetBuffer::from_lengths(lengths);
            Arc::new(MapArray::try_new(Arc::clone(entry), offsets, entries, nulls, false)?)
        }
        DataType::Struct(fields) => {
            let column = |field: &arrow_schema::FieldRef| {
                to_column(
                    &Vec::from_iter(all().map(|value| &value[field.name()])),
                    field.data_type(),
                )
            };
            let columns = fields.iter().map(column).collect::<Result<_, _>>()?;
            Arc::new(StructArray::try_new(fields.clone(), columns, nulls)?)
        }
        integer => arrow_cast::cast(&Int64Array::from_iter(all().map(Value::as_i64)), integer)?,
    })
}
