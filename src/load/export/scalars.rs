//! Numbers, dates, times and bytes as text.

use arrow_array::Array;
use arrow_cast::display::{ArrayFormatter, FormatOptions};

use crate::batch::{INVALID, show};
use crate::error::Result;

/// What becomes of a value that Arrow cannot print: a date beyond about 262,000 years, a time
/// outside of the day or an enormous duration.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extremes {
    /// It is written as it would be in a column that was widened to text.
    Spell,
    /// Arrow's verdict stands. A loader needs that, to find again the rows that it stored with a null.
    Refuse,
}

/// The values of one column.
pub(super) struct Scalars<'a> {
    array: &'a dyn Array,
    formatter: ArrayFormatter<'a>,
    spells_extremes: bool,
}

impl<'a> Scalars<'a> {
    pub fn new(array: &'a dyn Array, extremes: Extremes) -> Result<Self> {
        let formatter =
            ArrayFormatter::try_new(array, &FormatOptions::new().with_display_error(false))?;
        let spells_extremes = extremes == Extremes::Spell && array.data_type().is_temporal();
        Ok(Self { array, formatter, spells_extremes })
    }

    /// Appends a value that is not null.
    pub fn write(&self, row: usize, out: &mut String) -> Result<()> {
        let start = out.len();
        let written = self.formatter.value(row).write(out);
        if self.spells_extremes && (written.is_err() || &out[start..] == INVALID) {
            out.replace_range(start.., &show(self.array, row));
            return Ok(());
        }
        Ok(written?)
    }
}
