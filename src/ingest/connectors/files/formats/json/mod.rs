//! JSON objects as rows: one on each line, or indented, or in an array.

mod documents;
mod table;

use serde::{Deserialize, Serialize};

pub use self::documents::{cut_documents, shape_of_one, spans_lines};
pub use self::table::JsonTable;

/// How a JSON file holds its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum JsonShape {
    /// Each line is an object. So one that is broken cannot swallow the next.
    #[default]
    Lines,
    /// Objects follow each other with any line ends, also as the items of an array.
    Documents,
    /// One object has a member for each column, with its values by row number, as pandas writes it.
    Columns,
    /// One object has a member for each row number.
    NumberedRows,
}
