//! Decimals with more digits than their type declares.
//!
//! Arrow lets an array hold them, but its casts wrap them around, and Parquet cuts them down to the
//! bytes that the precision needs. So writes refuse them, by [`DecimalLimit::Precision`]. A shard
//! may still have some from a release that did not. Those are carried along unchanged as far as a
//! part can hold them, which is [`DecimalLimit::Part`], and are an error beyond that.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Decimal256Type, DecimalType};
use arrow_array::{Array, ArrayRef, Decimal128Array, Decimal256Array, RecordBatch};
use arrow_buffer::i256;
use arrow_schema::DataType;

use super::text::show;
use crate::error::{Result, err};

/// Which decimals are allowed in a column.
#[derive(Clone, Copy)]
pub(crate) enum DecimalLimit {
    /// Those with no more digits than its precision.
    Precision,
    /// Those that a part stores unchanged, which are a few more.
    Part,
}

fn power_of_ten(exponent: u8) -> i256 {
    i256::from_i128(10).checked_pow(exponent.into()).unwrap_or(i256::MAX)
}

impl DecimalLimit {
    /// Checks all decimals of `rows`, those in lists and structs too. It fails with `BadData`, and
    /// names the column and the value.
    pub fn check(self, rows: &RecordBatch) -> Result<()> {
        for (field, array) in rows.schema_ref().fields().iter().zip(rows.columns()) {
            if let Some(value) = self.first_beyond(array) {
                return Err(err!(
                    BadData,
                    "column `{}` has {}, which is too many digits for {}: widen the column",
                    field.name(),
                    show(&value, 0),
                    value.data_type()
                ));
            }
        }
        Ok(())
    }

    fn range(self, precision: u8) -> RangeInclusive<i256> {
        let largest = power_of_ten(precision) - i256::ONE;
        match self {
            Self::Precision => -largest..=largest,
            Self::Part => {
                // Parquet takes 4 or 8 bytes where they do, and otherwise as few as it can.
                let widths = [4_u8, 8].into_iter().chain(9..32);
                let mut maxima = widths.map(|bytes| i256::MAX >> (8 * (32 - bytes)));
                let max = maxima.find(|max| *max >= largest).unwrap_or(i256::MAX);
                -max - i256::ONE..=max
            }
        }
    }

    /// The first decimal that is not allowed, as an array of one.
    pub(super) fn first_beyond(self, array: &dyn Array) -> Option<ArrayRef> {
        let valid_rows = || (0..array.len()).filter(|row| array.is_valid(*row));
        match *array.data_type() {
            DataType::Decimal128(precision, _) => {
                let (min, max) = self.range(precision).into_inner();
                let range = min.to_i128().unwrap_or(i128::MIN)..=max.to_i128().unwrap_or(i128::MAX);
                first_outside::<Decimal128Type>(array, &range)
            }
            DataType::Decimal256(precision, _) => {
                first_outside::<Decimal256Type>(array, &self.range(precision))
            }
            // What lies under a null does not count, so a find is confirmed row by row.
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                let (start, end) = (list.value_offsets()[0], list.value_offsets()[list.len()]);
                self.first_beyond(&list.values().slice(start as usize, (end - start) as usize))?;
                valid_rows().find_map(|row| self.first_beyond(&list.value(row)))
            }
            DataType::Struct(_) => array.as_struct().columns().iter().find_map(|field| {
                self.first_beyond(field)?;
                valid_rows().find_map(|row| self.first_beyond(&field.slice(row, 1)))
            }),
            _ => None,
        }
    }
}

fn first_outside<D: DecimalType>(
    array: &dyn Array,
    range: &RangeInclusive<D::Native>,
) -> Option<ArrayRef> {
    let mut values = array.as_primitive::<D>().values().iter().enumerate();
    let (row, _) = values.find(|(row, value)| !range.contains(value) && array.is_valid(*row))?;
    Some(array.slice(row, 1))
}

/// Decimals as a type of the same or a larger scale, however many digits they have. `None` if one
/// overflows the integer that holds it.
pub(super) fn rescale(array: &dyn Array, to: &DataType) -> Option<ArrayRef> {
    let scale = |of: &DataType| match *of {
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => Some(scale),
        _ => None,
    };
    let factor = power_of_ten((scale(to)? - scale(array.data_type())?).try_into().ok()?);
    let wide: Decimal256Array = match array.as_primitive_opt::<Decimal128Type>() {
        Some(narrow) => narrow.unary(i256::from_i128),
        None => array.as_primitive_opt()?.clone(),
    };
    let scaled: Decimal256Array =
        wide.try_unary(|units| units.checked_mul(factor).ok_or(())).ok()?;
    if matches!(to, DataType::Decimal256(..)) {
        return Some(Arc::new(scaled.with_data_type(to.clone())));
    }
    let narrow: Decimal128Array = scaled.try_unary(|units| units.to_i128().ok_or(())).ok()?;
    Some(Arc::new(narrow.with_data_type(to.clone())))
}
