//! Collects values in the type that the shard has for their column, and never changes one to fit.
//!
//! When a column becomes text, its stored values are spelled as Arrow spells their former type. A
//! value that is read later is spelled the same way, or a row that is read again would look new.

use std::borrow::Cow;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_schema::{DataType, Field, TimeUnit};

use super::value::{MICROS_PER_DAY, Value};
use crate::batch::{cast_exactly, is_json};
use crate::error::Result;
use crate::ingest::values::builder::{ColumnBuilder, Scalar};
use crate::ingest::values::widen::common_type;

/// A column of a shard that is being filled with a database's values.
pub struct TypedColumn {
    pub field: Field,
    is_json: bool,
    builder: ColumnBuilder,
    /// Of a column that has become text, the types that it had before, oldest first.
    former: Vec<TypedColumn>,
}

impl TypedColumn {
    pub fn new(field: Field, former: Vec<DataType>) -> Self {
        let (is_json, builder) = (is_json(&field), ColumnBuilder::new(field.data_type()));
        let is_text = *field.data_type() == DataType::Utf8 && !is_json;
        let former = former.into_iter().filter(|was| is_text && *was != DataType::Utf8);
        let former = former.map(|was| Self::new(Field::new("", was, true), Vec::new())).collect();
        Self { field, is_json, builder, former }
    }

    /// Adds a value, unless the column's type cannot hold it.
    pub fn push(&mut self, value: &Value<'_>) -> Result<bool> {
        let scalar = match (self.field.data_type(), *value) {
            (_, Value::Null) => Some(Scalar::Null),
            (DataType::Boolean, Value::Bool(truth)) => Some(Scalar::Whole(truth.into())),
            (own @ (DataType::Float32 | DataType::Float64), _) => {
                float(value, own).map(Scalar::Float)
            }
            (
                &DataType::Decimal128(precision, scale) | &DataType::Decimal256(precision, scale),
                _,
            ) => value
                .decimal()
                .and_then(|number| number.fitted(precision, scale))
                .map(Scalar::Decimal),
            (DataType::Utf8, _) if self.is_json => json(value).then(|| Scalar::Text(value.text())),
            (DataType::Utf8, _) => {
                Some(Scalar::Text(match spell_as_before(&mut self.former, value)? {
                    Some(spelled) => spelled.as_string::<i32>().value(0).to_owned().into(),
                    None => value.text(),
                }))
            }
            (DataType::Binary, Value::Bytes(bytes)) => Some(Scalar::Bytes(bytes.into())),
            (DataType::Binary, _) => {
                Some(Scalar::Bytes(Cow::Owned(value.text().as_bytes().to_vec())))
            }
            (own, _) => integer(value, own).map(Scalar::Whole),
        };
        Ok(scalar.map(|scalar| self.builder.push(&scalar)).is_some())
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
        self.builder.finish()
    }
}

/// The text that `value` would have now, had it been stored under the first type that held it.
fn spell_as_before(former: &mut [TypedColumn], value: &Value<'_>) -> Result<Option<ArrayRef>> {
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
