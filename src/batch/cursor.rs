//! The values of a cursor column, compared by what they mean.
//!
//! A source's *cursor* is a column that grows as rows change, such as `updated_at`. Upserts keep
//! the row with the greatest, and an incremental stream resumes from it. A [`Cursor`] is one such
//! value, apart from its page.
//!
//! Its order is the stored order of the column, with one exception: text that spells a moment is
//! compared as that [`instant`], so that `12:00+02:00` comes before `11:00Z`.

use arrow_array::cast::AsArray;
use arrow_array::types::Decimal256Type;
use arrow_array::{Array, ArrayRef};
use arrow_buffer::i256;
use arrow_schema::DataType;

use super::instant::instant;
use super::sort_column::{SortColumn, SortValues};
use crate::error::Result;

/// One value of a cursor column. Only values of one column can be compared.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cursor {
    /// Before all values.
    #[default]
    Null,
    /// A number or a moment in its column's unit, or text that spells a moment, in nanoseconds.
    Number(i256),
    /// A float's bits, changed so that their order as an integer is IEEE total order.
    Float(u64),
    /// Any other text, bytes, or a nested value in `arrow-row`'s form.
    Bytes(Vec<u8>),
}

/// A cursor column of one page.
pub(crate) struct Cursors {
    array: ArrayRef,
    column: SortColumn,
}

impl Cursors {
    /// Widens the narrow types first, so that their values become numbers and not bytes.
    pub fn new(array: &ArrayRef) -> Result<Self> {
        let array = match array.data_type() {
            DataType::Float32 => arrow_cast::cast(array, &DataType::Float64)?,
            DataType::Boolean
            | DataType::Int8
            | DataType::Int16
            | DataType::UInt8
            | DataType::UInt16 => arrow_cast::cast(array, &DataType::Int64)?,
            _ => array.clone(),
        };
        Ok(Self { column: SortColumn::new(&array)?, array })
    }

    pub fn get(&self, row: usize) -> Cursor {
        let number = |value: i128| Cursor::Number(i256::from_i128(value));
        match (self.array.data_type(), &self.column.values) {
            _ if self.array.is_null(row) => Cursor::Null,
            (DataType::Utf8, _) => {
                let text = self.array.as_string::<i32>().value(row);
                instant(text).map_or_else(|| Cursor::Bytes(text.into()), number)
            }
            (DataType::Decimal256(..), _) => {
                Cursor::Number(self.array.as_primitive::<Decimal256Type>().value(row))
            }
            (_, SortValues::Wide(values, flip)) => {
                number(i128::from(values[row] ^ flip) - i128::from(*flip))
            }
            (_, SortValues::Narrow(values, flip)) => {
                number(i128::from(values[row] ^ flip) - i128::from(*flip))
            }
            (_, SortValues::Decimal(values)) => number(values[row]),
            (_, SortValues::Float(_)) => Cursor::Float(self.column.digit(row, 0)),
            (_, SortValues::Bytes(array)) => Cursor::Bytes(array.value(row).into()),
        }
    }
}
