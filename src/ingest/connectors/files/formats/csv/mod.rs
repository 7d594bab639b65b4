//! Separated values: scanning, cells, and the detection of a file's dialect.

mod escapes;
mod heading;
mod scan;
mod sniff;
mod table;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use self::escapes::Escapes;
pub use self::scan::{RecordCut, Syntax, count_lines, cut};
pub use self::sniff::{GivenDialect, sniff};
pub use self::table::CsvTable;

/// How the records of one file are written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    pub syntax: Syntax,
    /// The cells up to the last column with a name. A record with fewer is short.
    pub min_cells: usize,
    /// The most cells in a record. Those past the header's are trailing separators, and are empty.
    pub max_cells: usize,
    /// The header as written, if a record that repeats it cannot be data. Files that were joined
    /// end to end have such records.
    pub header: Option<String>,
    /// The columns that hold numbers or dates in the first rows. A short row with anything else there has
    /// lost a cell before its end.
    #[serde(default)]
    pub valued: Vec<usize>,
}
