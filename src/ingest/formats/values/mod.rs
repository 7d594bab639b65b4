//! From cells of text to typed columns, for every text format.

mod convert;
mod fast;
mod moment;
mod number;
mod shape;
mod strings;
mod style;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;

use crate::error::{Error, Hint, err};
use arrow_schema::{DataType, Field};

pub use self::convert::{Reading, Refusal, convert};
pub use self::shape::Shape;
pub use self::style::{DateOrder, DecimalSeparator, Evidence, Style};

/// The most columns in a file, which is also the most in a spreadsheet.
pub const MAX_COLUMNS: usize = 16_384;
/// The deepest nesting of a value.
pub const MAX_DEPTH: usize = 128;
/// As an offset, because Arrow knows zones by name only when built with their database.
pub const UTC: &str = "+00:00";

const EXTENSION: &str = "ARROW:extension:name";
const JSON: &str = "arrow.json";

/// Whether a column of text holds JSON.
pub fn is_json(field: &Field) -> bool {
    field.metadata().get(EXTENSION).is_some_and(|name| name == JSON)
}

/// A nullable column of JSON text.
pub fn json_field(name: &str) -> Field {
    let metadata = std::collections::HashMap::from([(EXTENSION.to_owned(), JSON.to_owned())]);
    Field::new(name, DataType::Utf8, true).with_metadata(metadata)
}

/// Whole records, split into cells.
pub trait Table {
    fn rows(&self) -> usize;
    /// An offset in the text that is on the same line as the cell's start.
    fn offset(&self, row: usize, column: usize) -> usize;
    fn column(&self, column: usize) -> impl Cells;
}

/// One column of a [`Table`].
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
    pub kind: Kind,
}

/// What the format says about a cell's type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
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
    pub const ABSENT: Self = Self { text: Cow::Borrowed(""), kind: Kind::Absent };

    /// The text without blanks around it, unless it means null in a column that is not text.
    fn value(&self) -> Option<&str> {
        let text = self.text.trim();
        (!matches!(text, "" | "NA" | "NULL" | "null" | "N/A" | "n/a" | "#N/A" | "\\N"))
            .then_some(text)
    }
}

/// A record that is not valid in its format.
pub struct Fault {
    pub offset: usize,
    pub column: Option<usize>,
    pub problem: Error,
}

/// Why a cell gives no value of some type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    Unfit,
    /// It could be either of two values.
    Ambiguous(Ambiguity),
}

/// What a cell leaves open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ambiguity {
    DecimalSeparator,
    DateOrder,
    Century,
}

impl Ambiguity {
    /// What is open and how to choose, in words that follow the cell's text.
    pub fn advice(self) -> Error {
        match self {
            Self::DecimalSeparator => err!(
                BadData,
                [point = Hint::DecimalPoint, comma = Hint::DecimalComma],
                "could have a decimal separator or be something else. Choose with {point} or {comma}"
            ),
            Self::DateOrder => err!(
                BadData,
                [day = Hint::DayFirst, month = Hint::MonthFirst],
                "could have the day or the month first. Choose with {day} or {month}"
            ),
            Self::Century => err!(
                BadData,
                [day = Hint::DayFirst, month = Hint::MonthFirst],
                "has a year of two digits. Use {day} or {month} to read those as 1969 to 2068"
            ),
        }
    }
}

/// Whether `text` is a number or a date in some spelling.
pub fn is_value(text: &str) -> bool {
    let style = Style::default();
    number::read(text.trim(), style, false).err() != Some(Miss::Unfit)
        || moment::read(text.trim(), style).err() != Some(Miss::Unfit)
}

/// A value for a message: escaped, and short.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

fn boolean(text: &str) -> Option<bool> {
    let is = |word| text.eq_ignore_ascii_case(word);
    (is("true") || is("false")).then(|| is("true"))
}
