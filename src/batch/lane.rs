//! The canonical order of values, as sequences of 64-bit digits.
//!
//! Nulls come first. Numbers go by value, floats in IEEE total order (so `-0.0` and each NaN are
//! values of their own), text and bytes byte by byte, lists and structs element by element. This
//! is the ascending order of `arrow-row`, which also supplies the bytes for nested values.

use std::cell::OnceCell;
use std::cmp::Ordering;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray};
use arrow_buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;

use super::{Cursor, Layout, Page, overflow, page};
use crate::error::Result;
use crate::time::Span;

const SIGN: u64 = 1 << 63;

/// The bytes of a value that one digit holds. Its last byte says how many there are.
const DIGIT_BYTES: usize = 7;

enum Values {
    /// Eight-byte integers, and the bits to flip for unsigned order.
    Wide(ScalarBuffer<u64>, u64),
    Narrow(ScalarBuffer<u32>, u32),
    Decimal(ScalarBuffer<i128>),
    Float(ScalarBuffer<u64>),
    Bytes(BinaryArray),
}

/// One column of one page, ready to be compared.
pub(crate) struct Lane {
    nulls: Option<NullBuffer>,
    values: Values,
}

impl Lane {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        fn raw<N: arrow_buffer::ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<N> {
            let data = array.to_data();
            ScalarBuffer::new(Buffer::clone(&data.buffers()[0]), data.offset(), data.len())
        }
        let data_type = array.data_type();
        let values = match (data_type, data_type.primitive_width()) {
            (DataType::Utf8, _) => Values::Bytes(array.as_string::<i32>().clone().into()),
            (DataType::Binary, _) => Values::Bytes(array.as_binary::<i32>().clone()),
            (DataType::Decimal128(..), _) => Values::Decimal(raw(array)),
            (DataType::Float64, _) => Values::Float(raw(array)),
            (DataType::UInt64, _) => Values::Wide(raw(array), 0),
            (DataType::UInt32, _) => Values::Narrow(raw(array), 0),
            (_, Some(8)) => Values::Wide(raw(array), SIGN),
            (_, Some(4)) if !data_type.is_floating() => Values::Narrow(raw(array), 1 << 31),
            _ => {
                let converter = RowConverter::new(vec![SortField::new(data_type.clone())])?;
                Values::Bytes(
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
            Values::Wide(values, flip) => values[row] ^ flip,
            Values::Narrow(values, flip) => u64::from(values[row] ^ flip),
            Values::Float(bits) => bits[row] ^ (((bits[row] as i64 >> 63) as u64) | SIGN),
            // The first digit saturates, so that it alone orders all but enormous decimals.
            Values::Decimal(values) => match depth {
                0 => values[row].clamp(i64::MIN.into(), i64::MAX.into()) as u64 ^ SIGN,
                1 => (values[row] >> 64) as u64 ^ SIGN,
                _ => values[row] as u64,
            },
            Values::Bytes(array) => {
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
            Values::Bytes(_) => digit as u8 as usize > DIGIT_BYTES,
            Values::Decimal(_) => depth == 1 || (depth == 0 && matches!(digit, 0 | u64::MAX)),
            _ => false,
        }
    }

    /// A value that is not null, in a form that outlives the lane.
    pub(super) fn cursor(&self, row: usize) -> Cursor {
        let number = |value: i128| Cursor::Number(arrow_buffer::i256::from_i128(value));
        match &self.values {
            Values::Wide(values, flip) => {
                number(i128::from(values[row] ^ flip) - i128::from(*flip))
            }
            Values::Narrow(values, flip) => {
                number(i128::from(values[row] ^ flip) - i128::from(*flip))
            }
            Values::Decimal(values) => number(values[row]),
            Values::Float(_) => Cursor::Float(self.digit(row, 0)),
            Values::Bytes(array) => Cursor::Bytes(array.value(row).into()),
        }
    }

    /// Compares a value with one in a lane of the same type.
    pub fn compare(&self, row: usize, other: &Lane, other_row: usize) -> Ordering {
        match (self.is_valid(row), other.is_valid(other_row), &self.values, &other.values) {
            (true, true, Values::Bytes(a), Values::Bytes(b)) => {
                a.value(row).cmp(b.value(other_row))
            }
            (true, true, Values::Decimal(a), Values::Decimal(b)) => a[row].cmp(&b[other_row]),
            (true, true, ..) => self.digit(row, 0).cmp(&other.digit(other_row, 0)),
            (valid, other_valid, ..) => valid.cmp(&other_valid),
        }
    }
}

/// What sorting needs to know of a page, besides its values.
pub(super) struct Facts {
    pub bytes: usize,
    pub widest: usize,
    pub span: Option<Span>,
    /// Whether every diff is 1.
    pub all_ones: bool,
}

/// A page, with a lane for each column that comparisons have reached so far.
pub(crate) struct Lanes {
    pub page: Page,
    lanes: Vec<OnceCell<Lane>>,
    facts: OnceCell<Facts>,
}

impl Lanes {
    pub fn new(page: Page) -> Self {
        Self {
            lanes: page.columns().iter().map(|_| OnceCell::new()).collect(),
            facts: OnceCell::new(),
            page,
        }
    }

    pub(super) fn facts(&self) -> &Facts {
        self.facts.get_or_init(|| Facts {
            bytes: page::bytes(&self.page),
            widest: page::widest_row(&self.page),
            span: page::span(&self.page),
            all_ones: page::diffs(&self.page).iter().fold(true, |ones, diff| ones & (*diff == 1)),
        })
    }

    #[inline]
    pub fn lane(&self, column: usize) -> Result<&Lane> {
        if let Some(lane) = self.lanes[column].get() {
            return Ok(lane);
        }
        let lane = Lane::new(self.page.column(column))?;
        Ok(self.lanes[column].get_or_init(|| lane))
    }

    /// Compares two updates by the given columns, such as a [`Layout::order`].
    pub fn compare(
        &self,
        row: usize,
        other: &Lanes,
        other_row: usize,
        by: &[usize],
    ) -> Result<Ordering> {
        for &column in by {
            let ordering = self.lane(column)?.compare(row, other.lane(column)?, other_row);
            if ordering.is_ne() {
                return Ok(ordering);
            }
        }
        Ok(Ordering::Equal)
    }

    /// The first row from `start` on for which `before` is false, given that it then stays false.
    /// It gallops, so that a near answer is cheap.
    pub fn partition_point(
        &self,
        start: usize,
        before: impl Fn(usize) -> Result<bool>,
    ) -> Result<usize> {
        let (mut low, mut step, len) = (start, 1, self.page.num_rows());
        while low + step <= len && before(low + step - 1)? {
            (low, step) = (low + step, step * 2);
        }
        let mut high = len.min(low + step - 1);
        while low < high {
            let middle = low + (high - low) / 2;
            if before(middle)? { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }

    /// Whether the updates are in the layout's order and consolidated, and follow on `previous`.
    pub fn is_consolidated(&self, previous: Option<&Lanes>, layout: &Layout) -> Result<bool> {
        let seam = previous.map(|previous| (previous, previous.page.num_rows() - 1, 0));
        let within = (1..self.page.num_rows()).map(|row| (self, row - 1, row));
        for (earlier, before, row) in seam.into_iter().chain(within) {
            match earlier.compare(before, self, row, &layout.order)? {
                Ordering::Less => {}
                Ordering::Equal if overflow::may_continue(page::diffs(&earlier.page)[before]) => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}
