//! Converts values of a narrower type to their column's present one.
//!
//! The result is what the value would be had it gone through every type that the column has had. So
//! it does not depend on when the value was written or compacted, and a retraction finds its row.
//! Only the last type before text can leave a trace: 5 becomes `5.00` by way of a decimal.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type};
use arrow_array::{Array, ArrayRef, ListArray, StructArray};
use arrow_schema::{DECIMAL256_MAX_PRECISION, DataType, TimeUnit};

use super::cast_exactly;
use super::column_type::{Column, ColumnType, Unit, find};
use super::decimal::{DecimalLimit, rescale};
use super::text::{show, spell};
use crate::error::{Result, err};

impl Column {
    /// Whether a value of a former type may not fit. Only timestamps trade range for detail.
    pub fn may_refuse_former(&self) -> bool {
        match &self.kind {
            ColumnType::Timestamp { unit, .. } => *unit > Unit::Second && !self.former.is_empty(),
            ColumnType::List(item) => item.may_refuse_former(),
            ColumnType::Struct(fields) => fields.iter().any(Self::may_refuse_former),
            _ => false,
        }
    }

    /// A caller's values as the column's type. `None` if theirs does not widen to it.
    pub fn accept(&self, array: &ArrayRef) -> Result<Option<ArrayRef>> {
        let given = ColumnType::new(array.data_type(), 0)?;
        if !given.widens(&self.kind) {
            return Ok(None);
        }
        // Values that the column could never hold but as text have no earlier spelling to match.
        if self.kind == ColumnType::Text && !self.former.iter().any(|former| given.widens(former)) {
            return spell(array).map(Some);
        }
        self.widen(&cast_exactly(array, &given.data_type())?).map(Some)
    }

    /// Values of a type that widens to one of the column's, as its present type.
    pub fn widen(&self, array: &ArrayRef) -> Result<ArrayRef> {
        match &self.kind {
            kind if kind.data_type() == *array.data_type() => Ok(Arc::clone(array)),
            ColumnType::Text => self.widen_to_text(array),
            ColumnType::List(item) => {
                let (_, offsets, items, nulls) = array.as_list::<i32>().clone().into_parts();
                let items = self.widen_part(item, &items)?;
                Ok(Arc::new(ListArray::try_new(item.field().into(), offsets, items, nulls)?))
            }
            ColumnType::Struct(fields) => self.widen_struct(fields, array.as_struct()),
            scalar => self.cast(array, &scalar.data_type()),
        }
    }

    /// Finds `fields` by name. One that `array` lacks has its fill.
    fn widen_struct(&self, fields: &[Column], array: &StructArray) -> Result<ArrayRef> {
        let mut arrays: Vec<_> = vec![None; fields.len()];
        for (position, (given, values)) in array.fields().iter().zip(array.columns()).enumerate() {
            if let Some(at) = find(fields, given.name(), position) {
                arrays[at] = Some(self.widen_part(&fields[at], values)?);
            }
        }
        let or_fill = |(values, field): (Option<ArrayRef>, &Column)| {
            values.map_or_else(|| field.widen(&field.filled(array.len())?), Ok)
        };
        let arrays = arrays.into_iter().zip(fields).map(or_fill).collect::<Result<_>>()?;
        let fields = fields.iter().map(Column::field).collect();
        Ok(Arc::new(StructArray::try_new(fields, arrays, array.nulls().cloned())?))
    }

    /// The values of one of this column's fields, or its items.
    fn widen_part(&self, part: &Column, values: &ArrayRef) -> Result<ArrayRef> {
        let widened = part.accept(values).transpose();
        let widened = widened.unwrap_or_else(|| part.widen(values));
        widened.map_err(|error| error.context(format_args!("within column `{}`", self.name)))
    }

    fn widen_to_text(&self, array: &ArrayRef) -> Result<ArrayRef> {
        // The spelling depends on neither a unit nor a precision, so the roomiest stands for all.
        let spelled_as = match (array.data_type(), self.former.last()) {
            (DataType::Date32, Some(ColumnType::Timestamp { .. })) => {
                DataType::Timestamp(TimeUnit::Second, None)
            }
            (_, Some(ColumnType::Timestamp { .. }) | None) => return spell(array),
            (
                _,
                Some(ColumnType::Decimal { scale, .. } | ColumnType::WideDecimal { scale, .. }),
            ) => DataType::Decimal256(DECIMAL256_MAX_PRECISION, *scale),
            (_, Some(last)) => last.data_type(),
        };
        spell(&self.cast(array, &spelled_as)?)
    }

    fn cast(&self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        try_cast(array, to).ok_or_else(|| {
            let unfit = (0..array.len()).find(|row| try_cast(&array.slice(*row, 1), to).is_none());
            let value = unfit.map_or_else(|| "a value".to_owned(), |row| show(array, row));
            err!(
                BadData,
                "column `{}` has {value}, which does not fit in {to}: widen the column to text",
                self.name
            )
        })
    }
}

/// `None` if a value does not fit.
fn try_cast(array: &ArrayRef, to: &DataType) -> Option<ArrayRef> {
    match (array.data_type(), to) {
        (from, to) if from == to => Some(Arc::clone(array)),
        (DataType::Float32, DataType::Float64) => {
            Some(Arc::new(array.as_primitive::<Float32Type>().unary::<_, Float64Type>(widen_float)))
        }
        // Arrow trusts the precision, even of what lies under a null, and wraps around or panics.
        (DataType::Decimal256(..), _) => rescale(array, to),
        (DataType::Decimal128(..), _) if DecimalLimit::Precision.first_beyond(array).is_some() => {
            rescale(array, to)
        }
        _ => cast_exactly(array, to).ok(),
    }
}

/// The processor's own conversion sets a bit in some NaNs, which merges and reorders them.
fn widen_float(value: f32) -> f64 {
    if !value.is_nan() {
        return value.into();
    }
    let bits = u64::from(value.to_bits());
    let (sign, payload) = (bits >> 31 << 63, (bits & 0x7f_ffff) << 29);
    f64::from_bits(sign | f64::INFINITY.to_bits() | payload)
}
