//! What must hold for the cells of any table.

use arrow_cast::display::array_value_to_string;
use arrow_schema::Field;

use crate::values::{Cells, Kind, Miss, Reading, Shape, Style, convert, is_json};

/// The fast path sees the same text as the general one, and the guessed type holds every cell.
pub fn check_column(cells: &impl Cells, style: Style) {
    for (row, span) in cells.verbatim().enumerate() {
        if let Some(span) = span {
            assert_eq!(&cells.data()[span], cells.cell(row).text.as_bytes());
        }
    }
    let field = Shape::Empty.with(cells, style).field("x");
    let miss = check_reading(cells, &field, Reading { style, given: false });
    assert_ne!(miss, Some(Miss::Unfit), "{field:?}");
}

/// Unless a column is noted as respelled, it prints as it was written.
pub fn check_reading(cells: &impl Cells, field: &Field, reading: Reading) -> Option<Miss> {
    let mut respelled = false;
    let array = match convert(cells, field, reading, &mut respelled) {
        Ok(array) => array,
        Err(refusal) => return Some(refusal.miss),
    };
    for row in (0..cells.len()).filter(|_| !respelled && !is_json(field)) {
        assert_eq!(array.is_null(row), cells.cell(row).kind == Kind::Absent);
        assert_eq!(array_value_to_string(&array, row).unwrap(), cells.cell(row).text);
    }
    None
}
