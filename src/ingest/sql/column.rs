//! Collects values in the type that the shard has for their column, and never changes one to fit.
//!
//! When a column becomes text, its stored values are spelled as Arrow spells their former type. A
//! value that is read later is spelled the same way, or a row that is read again would look new.

use std::sync::Arc;

use arrow_array::builder::{
    ArrayBuilder, BinaryBuilder, BooleanBuilder, Decimal256Builder, Float64Builder, Int64Builder,
    StringBuilder,
};
use arrow_array::cast::AsArray;
use arrow_array::types::Decimal128Type;
use arrow_array::{ArrayRef, Decimal128Array};
use arrow_schema::{DataType, Field, TimeUnit};

use super::value::{MICROS_PER_DAY, Value};
use crate::batch::{Schema, cast_exactly};
use crate::error::Result;

enum Values {
    Bool(BooleanBuilder),
    /// Also dates, times and timestamps.
    Int(Int64Builder),
    Float(Float64Builder),
    Decimal(Decimal256Builder, u8, i8),
    Json(StringBuilder),
    Text(StringBuilder),
    Bytes(BinaryBuilder),
}

pub(super) struct ColumnBuilder {
    pub field: Field,
    values: Values,
    /// Of a column that has become text, the types that it had before, oldest first.
    former: Vec<ColumnBuilder>,
}

impl ColumnBuilder {
    pub fn new(field: Field, former: Vec<DataType>) -> Self {
        let values = match *field.data_type() {
            DataType::Boolean => Values::Bool(BooleanBuilder::with_capacity(0)),
            DataType::Float32 | DataType::Float64 => {
                Values::Float(Float64Builder::with_capacity(0))
            }
            DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
                Values::Decimal(Decimal256Builder::with_capacity(0), precision, scale)
            }
            DataType::Utf8 if field.extension_type_name().is_some() => {
                Values::Json(StringBuilder::with_capacity(0, 0))
            }
            DataType::Utf8 => Values::Text(StringBuilder::with_capacity(0, 0)),
            DataType::Binary => Values::Bytes(BinaryBuilder::with_capacity(0, 0)),
            _ => Values::Int(Int64Builder::with_capacity(0)),
        };
        let former = former
            .into_iter()
            .filter(|was| matches!(values, Values::Text(_)) && *was != DataType::Utf8)
            .map(|was| Self::new(Field::new("", was, true), Vec::new()))
            .collect();
        Self { field, values, former }
    }

    /// Adds a value, unless the column's type cannot hold it.
    pub fn push(&mut self, value: &Value<'_>) -> Result<bool> {
        let data_type = self.field.data_type();
        let pushed = match (&mut self.values, *value) {
            (values, Value::Null) => {
                values.push_null();
                Some(())
            }
            (Values::Bool(values), Value::Bool(truth)) => {
                values.append_value(truth);
                Some(())
            }
            (Values::Bool(_), _) => None,
            (Values::Int(values), _) => integer(value, data_type).map(|n| values.append_value(n)),
            (Values::Float(values), _) => float(value, data_type).map(|n| values.append_value(n)),
            (Values::Decimal(values, precision, scale), _) => value
                .decimal()
                .and_then(|number| number.fitted(*precision, *scale))
                .map(|units| values.append_value(units)),
            (Values::Json(values), _) => json(value).then(|| values.append_value(value.text())),
            (Values::Text(values), _) => {
                match spell_as_before(&mut self.former, value)? {
                    Some(spelled) => values.append_value(spelled.as_string::<i32>().value(0)),
                    None => values.append_value(value.text()),
                }
                Some(())
            }
            (Values::Bytes(values), _) => {
                match value {
                    Value::Bytes(bytes) => values.append_value(bytes),
                    other => values.append_value(other.text().as_bytes()),
                }
                Some(())
            }
        };
        Ok(pushed.is_some())
    }

    /// The field that also holds a value which this one does not.
    pub fn wider(&self, value: &Value<'_>) -> Result<Field> {
        let stored = self.field.data_type();
        let wanted = match (value, value.decimal()) {
            (Value::Float(_), Some(digits)) if stored.is_integer() || stored.is_decimal() => {
                digits.data_type()
            }
            (Value::Bytes(_), _) => DataType::Utf8,
            _ => value.data_type(),
        };
        let common = Some(common_type(stored, &wanted)?).filter(|common| common != stored);
        Ok(Field::new(self.field.name(), common.unwrap_or(DataType::Utf8), true))
    }

    /// Takes the values so far.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let data_type = self.field.data_type();
        let array: ArrayRef = match &mut self.values {
            Values::Bool(values) => ArrayBuilder::finish(values),
            Values::Int(values) => ArrayBuilder::finish(values),
            Values::Float(values) => ArrayBuilder::finish(values),
            Values::Decimal(values, ..) if matches!(data_type, DataType::Decimal128(..)) => {
                let narrow: Decimal128Array =
                    values.finish().unary::<_, Decimal128Type>(|units| units.as_i128());
                Arc::new(narrow.with_data_type(data_type.clone()))
            }
            Values::Decimal(values, ..) => {
                Arc::new(values.finish().with_data_type(data_type.clone()))
            }
            Values::Json(values) | Values::Text(values) => ArrayBuilder::finish(values),
            Values::Bytes(values) => ArrayBuilder::finish(values),
        };
        match array.null_count() == array.len() {
            true => Ok(arrow_array::new_null_array(data_type, array.len())),
            false => cast_exactly(&array, data_type),
        }
    }
}

impl Values {
    fn push_null(&mut self) {
        match self {
            Self::Bool(values) => values.append_null(),
            Self::Int(values) => values.append_null(),
            Self::Float(values) => values.append_null(),
            Self::Decimal(values, ..) => values.append_null(),
            Self::Json(values) | Self::Text(values) => values.append_null(),
            Self::Bytes(values) => values.append_null(),
        }
    }
}

/// Like [`Schema::common_type`], but decimals of more than 38 digits stay decimals.
pub(super) fn common_type(stored: &DataType, wanted: &DataType) -> Result<DataType> {
    match (Schema::common_type(stored, wanted)?, wanted) {
        (DataType::Utf8, &DataType::Decimal128(precision, scale)) => {
            Schema::common_type(stored, &DataType::Decimal256(precision, scale))
        }
        (common, _) => Ok(common),
    }
}

/// The text that `value` would have now, had it been stored under the first type that held it.
fn spell_as_before(former: &mut [ColumnBuilder], value: &Value<'_>) -> Result<Option<ArrayRef>> {
    for first in 0..former.len() {
        if former[first].push(value)? {
            let stored = former[first].finish()?;
            let later = former[first + 1..].iter().map(|column| column.field.data_type());
            let mut later = later.chain([&DataType::Utf8]);
            return later.try_fold(stored, |array, next| cast_exactly(&array, next)).map(Some);
        }
    }
    Ok(None)
}

fn integer(value: &Value<'_>, data_type: &DataType) -> Option<i64> {
    const MICRO: TimeUnit = TimeUnit::Microsecond;
    match (*value, data_type) {
        (Value::Int(number), DataType::Int64) => Some(number),
        (Value::Date(days, _), DataType::Date32) => Some(days.into()),
        (Value::Date(days, _), DataType::Timestamp(MICRO, None)) => {
            i64::from(days).checked_mul(MICROS_PER_DAY)
        }
        (Value::Time(micros, _), DataType::Time64(MICRO)) => Some(micros),
        (Value::Timestamp { micros, zoned, .. }, DataType::Timestamp(MICRO, zone)) => {
            (zoned == zone.is_some()).then_some(micros)
        }
        _ if data_type.is_integer() => {
            let number = value.decimal().filter(|number| number.scale == 0)?.units.to_i128()?;
            let bits = 8 * data_type.primitive_width()?;
            let range = match data_type.is_signed_integer() {
                true => -(1 << (bits - 1))..1 << (bits - 1),
                false => 0..1 << bits,
            };
            i64::try_from(number).ok().filter(|_| range.contains(&number))
        }
        _ => None,
    }
}

fn float(value: &Value<'_>, data_type: &DataType) -> Option<f64> {
    match (*value, data_type) {
        (Value::Float32(number), _) => Some(number.into()),
        (Value::Float(number), DataType::Float64) => Some(number),
        (Value::Int(number), DataType::Float64) => {
            (number.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS).then_some(number as f64)
        }
        _ => None,
    }
}

fn json(value: &Value<'_>) -> bool {
    match value {
        Value::Json(_) | Value::Int(_) => true,
        Value::Float(number) => number.is_finite(),
        _ => false,
    }
}
