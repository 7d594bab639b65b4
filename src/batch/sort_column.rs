//! The canonical order of values, as sequences of 64-bit digits.
//!
//! Nulls come first. Numbers go by value, floats in IEEE total order (so `-0.0` and each NaN are
//! values of their own), text and bytes byte by byte, lists and structs element by element. This
//! is the ascending order of `arrow-row`, which also supplies the bytes for nested values.

use std::cmp::Ordering;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray};
use arrow_buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;

use crate::error::Result;

const SIGN: u64 = 1 << 63;

/// The bytes of a value that one digit holds. Its last byte says how many there are.
const DIGIT_BYTES: usize = 7;

pub(super) enum SortValues {
    /// Eight-byte integers, and the bits to flip for unsigned order.
    Wide(ScalarBuffer<u64>, u64),
    Narrow(ScalarBuffer<u32>, u32),
    Decimal(ScalarBuffer<i128>),
    Float(ScalarBuffer<u64>),
    Bytes(BinaryArray),
}

/// One column of one page, ready to be compared.
pub(crate) struct SortColumn {
    nulls: Option<NullBuffer>,
    pub(super) values: SortValues,
}

impl SortColumn {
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
                SortValues::Bytes(
                    converter.convert_columns(std::slice::from_ref(array))?.try_into_binary()?,
                )
            }
        };
        Ok(Self { nulls: array.nulls().filter(|nulls| nulls.null_count() > 0).cloned(), values })
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
    }

    /// Digit number `depth` of a value that is not null, and has that many.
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
