//! What comes of converting a column: an array with its nulls, or the first cell that does not fit.

use arrow_array::ArrayRef;
use arrow_buffer::{BooleanBuffer, NullBuffer};

use crate::ingest::values::style::Miss;

pub(super) type Conversion = Result<ArrayRef, Refusal>;

/// The first cell that does not fit.
#[derive(Debug)]
pub struct Refusal {
    pub row: usize,
    pub miss: Miss,
}

pub(super) fn unfit(row: usize) -> Refusal {
    Refusal { row, miss: Miss::Unfit }
}

/// A validity bitmap that costs nothing until there is a null.
pub(super) struct Nulls {
    rows: usize,
    valid: Vec<u8>,
}

impl Nulls {
    pub fn new(rows: usize) -> Self {
        Self { rows, valid: Vec::new() }
    }

    pub fn set(&mut self, row: usize) {
        if self.valid.is_empty() {
            self.valid = vec![u8::MAX; self.rows.div_ceil(8)];
        }
        arrow_buffer::bit_util::unset_bit(&mut self.valid, row);
    }

    pub fn finish(self) -> Option<NullBuffer> {
        let Self { rows, valid } = self;
        (!valid.is_empty()).then(|| BooleanBuffer::new(valid.into(), 0, rows).into())
    }
}
