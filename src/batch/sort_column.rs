//! The stored order of values, as sequences of 64-bit digits.
//!
//! Nulls come first. Numbers go by value, floats in IEEE total order (so `-0.0` and each NaN are
//! values of their own), text and bytes byte by byte, lists and structs element by element. This is
//! the ascending order of `arrow-row`, which also supplies the bytes for nested and narrow values.
//!
//! Comparing two values digit by digit, as unsigned integers, gives that order. A number of up to
//! 64 bits is one digit. Text has a digit for every seven bytes, padded with zeros and followed by
//! a length, so that `"a"` comes before `"a\0"`.
//!
//! Stored runs are in this order, and the log holds first digits as the bounds of parts. So neither
//! the order nor the digits may ever change.

use std::cmp::Ordering;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray};
use arrow_buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;

use crate::error::Result;

const SIGN: u64 = 1 << 63;

/// How many bytes of a value one digit holds. The digit's eighth byte counts those that it has, or
/// is 8 if more follow.
const DIGIT_BYTES: usize = 7;

/// A column's values, in the form that digits are quickest to take from.
pub(super) enum SortValues {
    /// Eight-byte integers, and the bits to flip for unsigned order.
    Wide(ScalarBuffer<u64>, u64),
    /// Four-byte integers, and likewise the bits to flip.
    Narrow(ScalarBuffer<u32>, u32),
    Decimal(ScalarBuffer<i128>),
    /// The bits of 64-bit floats.
    Float(ScalarBuffer<u64>),
    /// Text or bytes as they are, and any other type in `arrow-row`'s form.
    Bytes(BinaryArray),
}

/// One column of one page, ready to be compared.
pub(crate) struct SortColumn {
    nulls: Option<NullBuffer>,
    pub(super) values: SortValues,
}

impl SortColumn {
    /// Shares the array's buffers, unless its type needs `arrow-row`, which makes a copy.
    pub fn new(array: &ArrayRef) -> Result<Self> {
        fn raw<N: arrow_buffer::ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<N> {
            let data = array.to_data();
            ScalarBuffer::new(Buffer::clone(&data.buffers()[0]), data.offset(), data.len())
        }
        let data_type = array.data_type();
        let values = match (data_type, data_type.primitive_width()) {
            (DataType::Utf8, _) => SortValues::Bytes(array.as_string::<i32>().clone().into()),
            (DataType::Binary, _) => SortValues::Bytes(array.as_binary::<i32>().clone()),
            (DataType::Decimal128(..), _) => SortValues::Decimal(raw(array)),
            (DataType::Float64, _) => SortValues::Float(raw(array)),
            (DataType::UInt64, _) => SortValues::Wide(raw(array), 0),
            (DataType::UInt32, _) => SortValues::Narrow(raw(array), 0),
            (_, Some(8)) => SortValues::Wide(raw(array), SIGN),
            (_, Some(4)) if !data_type.is_floating() => SortValues::Narrow(raw(array), 1 << 31),
            _ => {
                let converter = RowConverter::new(vec![SortField::new(data_type.clone())])?;
                let rows = converter.convert_columns(std::slice::from_ref(array))?;
                SortValues::Bytes(rows.try_into_binary()?)
            }
        };
        Ok(Self { nulls: array.nulls().filter(|nulls| nulls.null_count() > 0).cloned(), values })
    }

    pub fn has_nulls(&self) -> bool {
        self.nulls.is_some()
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
    }

    /// The digit at `depth` of the value in `row`. The value must not be null, and must have such a
    /// digit: see [`continues`](Self::continues).
    #[inline(always)]
    pub fn digit(&self, row: usize, depth: usize) -> u64 {
        match &self.values {
            SortValues::Wide(values, flip) => values[row] ^ flip,
            SortValues::Narrow(values, flip) => u64::from(values[row] ^ flip),
            SortValues::Float(bits) => bits[row] ^ (((bits[row] as i64 >> 63) as u64) | SIGN),
            // The first digit saturates, so that it alone orders all but enormous decimals.
            SortValues::Decimal(values) => match depth {
                0 => values[row].clamp(i64::MIN.into(), i64::MAX.into()) as u64 ^ SIGN,
                1 => (values[row] >> 64) as u64 ^ SIGN,
                _ => values[row] as u64,
            },
            SortValues::Bytes(array) => {
                let offsets = array.value_offsets();
                let start = offsets[row] as usize + depth * DIGIT_BYTES;
                let left = offsets[row + 1] as usize - start;
                let tail = &array.value_data()[start..];
                let word = tail.first_chunk().copied().unwrap_or_else(|| {
                    let mut padded = [0; 8];
                    padded[..tail.len()].copy_from_slice(tail);
                    padded
                });
                let own = !(u64::MAX >> (8 * left.min(DIGIT_BYTES)));
                (u64::from_be_bytes(word) & own) | left.min(DIGIT_BYTES + 1) as u64
            }
        }
    }

    /// Whether values whose digit number `depth` is `digit` have a further one.
    pub fn continues(&self, digit: u64, depth: usize) -> bool {
        match self.values {
            SortValues::Bytes(_) => digit as u8 as usize > DIGIT_BYTES,
            SortValues::Decimal(_) => depth == 1 || (depth == 0 && matches!(digit, 0 | u64::MAX)),
            _ => false,
        }
    }

    /// Compares a value with one in a column of the same type.
    #[inline]
    pub fn compare(&self, row: usize, other: &SortColumn, other_row: usize) -> Ordering {
        match (self.is_valid(row), other.is_valid(other_row), &self.values, &other.values) {
            (true, true, SortValues::Bytes(a), SortValues::Bytes(b)) => {
                a.value(row).cmp(b.value(other_row))
            }
            (true, true, SortValues::Decimal(a), SortValues::Decimal(b)) => {
                a[row].cmp(&b[other_row])
            }
            (true, true, ..) => self.digit(row, 0).cmp(&other.digit(other_row, 0)),
            (valid, other_valid, ..) => valid.cmp(&other_valid),
        }
    }
}
