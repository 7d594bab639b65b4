//! What a text format makes of its records: a table of cells, whose types are still open.

use std::borrow::Cow;
use std::ops::Range;

use crate::error::Error;

/// The most columns in a file, which is also the most in a spreadsheet.
pub const MAX_COLUMNS: usize = 16_384;
/// The deepest nesting of a value.
pub const MAX_DEPTH: usize = 128;
/// The column for the names of rows, which R and pandas write without a name of its own.
pub const ROW_NAME: &str = "row_name";

/// Whole records, split into cells.
pub trait CellTable {
    fn rows(&self) -> usize;
    /// An offset in the text that is on the same line as the cell's start.
    fn offset(&self, row: usize, column: usize) -> usize;
    fn column(&self, column: usize) -> impl Cells;
}

/// One column of a [`CellTable`].
pub trait Cells {
    fn len(&self) -> usize;
    fn data(&self) -> &[u8];
    /// For each row, where its text is in `data`, if it is there as it stands. This is the fast
    /// path, and may decline any cell.
    fn verbatim(&self) -> impl Iterator<Item = Option<Range<usize>>>;
    fn cell(&self, row: usize) -> Cell<'_>;
}

/// A cell without its quotes and escapes.
pub struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub kind: CellKind,
}

/// What the format says about a cell's type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CellKind {
    /// Null in a column of any type.
    Absent,
    /// Nothing: the text decides.
    Written,
    JsonString,
    /// A number, `true` or `false`.
    JsonScalar,
    JsonNested,
}

impl Cell<'_> {
    pub const ABSENT: Self = Self { text: Cow::Borrowed(""), kind: CellKind::Absent };

    /// The text without blanks around it, unless it means null in a column that is not text.
    pub fn value(&self) -> Option<&str> {
        Some(self.text.trim()).filter(|text| !means_null(text))
    }
}

/// Whether trimmed text stands for null in a column that is not text.
#[inline]
pub fn means_null(text: &str) -> bool {
    matches!(text, "" | "NA" | "NULL" | "null" | "N/A" | "n/a" | "#N/A" | "\\N")
}

/// A record that is not valid in its format.
pub struct RecordFault {
    pub offset: usize,
    pub column: Option<usize>,
    pub problem: Error,
}

/// A value for a message: escaped, and short.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    let is = |word| text.eq_ignore_ascii_case(word);
    (is("true") || is("false")).then(|| is("true"))
}
