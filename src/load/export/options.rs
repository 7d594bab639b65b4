//! What an export writes, and in which format.

use std::str::FromStr;

use crate::error::{Error, Result, err};

/// The kinds of file that rows can be written as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// With a header. Null is an empty cell, and empty text is `""`. Bytes are hex; lists and
    /// structs are JSON.
    #[default]
    Csv,
    /// One object a line. Numbers keep every digit; `NaN`, infinities, dates and bytes are strings.
    JsonLines,
    /// Compressed with zstd.
    Parquet,
}

impl FromStr for ExportFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "csv" => Ok(Self::Csv),
            "jsonl" | "ndjson" => Ok(Self::JsonLines),
            "parquet" => Ok(Self::Parquet),
            _ => Err(err!(Usage, "the formats are csv, jsonl and parquet")),
        }
    }
}

/// How an [`Exporter`](super::Exporter) writes.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ExportOptions {
    pub(super) format: ExportFormat,
    pub(super) diffs: bool,
    pub(super) changes: bool,
    pub(super) null: String,
    pub(super) spreadsheet: bool,
}

impl ExportOptions {
    /// A file of this format, in which a row of count n stands n times.
    pub fn new(format: ExportFormat) -> Self {
        Self { format, ..Self::default() }
    }

    /// JSON lines of the form `{"row":…,"time":…,"diff":…}`.
    pub fn changes() -> Self {
        Self { format: ExportFormat::JsonLines, changes: true, ..Self::default() }
    }

    /// Writes each row once, with its count in a `_diff` column.
    pub fn diffs(self) -> Self {
        Self { diffs: true, ..self }
    }

    /// What CSV has for a null, in place of nothing. Text that equals it is quoted.
    pub fn null(self, text: impl Into<String>) -> Self {
        Self { null: text.into(), ..self }
    }

    /// Puts `'` before CSV text and column names that a spreadsheet would run as a formula.
    pub fn for_spreadsheet(self) -> Self {
        Self { spreadsheet: true, ..self }
    }
}
