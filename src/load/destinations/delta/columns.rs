//! The types that a shard's columns have in a Delta table, and their values there.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, BooleanArray, RecordBatch};
use arrow_schema::{DataType, Field, SchemaRef, TimeUnit};

use crate::error::Result;
use crate::load::Step;
use crate::{Time, UpdateBatch};

/// The narrowest of Delta's types that holds all values of `own`, or else text.
fn delta_type(own: &DataType) -> DataType {
    let field = |own: &Field| Field::new(own.name(), delta_type(own.data_type()), true);
    match *own {
        DataType::UInt8 => DataType::Int16,
        DataType::UInt16 => DataType::Int32,
        DataType::UInt32 => DataType::Int64,
        DataType::UInt64 => DataType::Decimal128(20, 0),
        DataType::Decimal256(digits @ ..=38, scale) => DataType::Decimal128(digits, scale),
        DataType::Decimal256(..)
        | DataType::Time32(_)
        | DataType::Time64(_)
        | DataType::Duration(_) => DataType::Utf8,
        DataType::Timestamp(_, ref zone) => {
            DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
        }
        DataType::List(ref item) => DataType::List(Arc::new(field(item))),
        DataType::Struct(ref fields) => {
            DataType::Struct(fields.iter().map(|own| field(own)).collect())
        }
        _ => own.clone(),
    }
}

/// The table's columns after a step.
pub(super) fn fields(step: &Step) -> Vec<Field> {
    let own = step.schema().fields().into_iter().zip(step.columns());
    own.map(|(field, name)| Field::new(name, delta_type(field.data_type()), true)).collect()
}

/// Which rows have a timestamp, at any depth, that is no 64-bit number of microseconds. `None` if none can.
fn unfit(array: &dyn Array) -> Result<Option<Vec<bool>>> {
    let within: Vec<bool> = match array.data_type() {
        DataType::Timestamp(unit, _) if *unit != TimeUnit::Microsecond => {
            let is_unfit = |value: &i64| match unit {
                TimeUnit::Second => value.checked_mul(1_000_000).is_none(),
                TimeUnit::Millisecond => value.checked_mul(1000).is_none(),
                _ => value % 1000 != 0,
            };
            let numbers = arrow_cast::cast(array, &DataType::Int64)?;
            numbers.as_primitive::<Int64Type>().values().iter().map(is_unfit).collect()
        }
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            let Some(items) = unfit(list.values())? else { return Ok(None) };
            let ends = list.offsets().windows(2);
            ends.map(|ends| items[ends[0] as usize..ends[1] as usize].contains(&true)).collect()
        }
        DataType::Struct(_) => {
            let fields = array.as_struct().columns().iter().map(|own| unfit(own));
            let fields: Vec<_> = fields.filter_map(Result::transpose).collect::<Result<_>>()?;
            if fields.is_empty() {
                return Ok(None);
            }
            (0..array.len()).map(|row| fields.iter().any(|own| own[row])).collect()
        }
        _ => return Ok(None),
    };
    Ok(Some(within.into_iter().enumerate().map(|(row, is)| is && array.is_valid(row)).collect()))
}

/// The rows of `updates` with the columns of `schema`, which are the [`fields`] of their step.
pub(super) fn convert(
    step: &Step,
    updates: &UpdateBatch<Time>,
    schema: &SchemaRef,
) -> Result<RecordBatch> {
    let mut columns = updates.rows().columns().to_vec();
    for (at, (column, field)) in columns.iter_mut().zip(schema.fields()).enumerate() {
        if let Some(bad) = unfit(column)? {
            for row in (0..bad.len()).filter(|row| bad[*row]) {
                step.bad_value(
                    updates,
                    row,
                    at,
                    "has a time that Delta's microseconds cannot hold",
                )?;
            }
            *column = arrow_select::nullif::nullif(column, &BooleanArray::from(bad))?;
        }
        *column = arrow_cast::cast(column, field.data_type())?;
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
