//! What a user can say about a file, where the file does not say it itself.

use std::str::FromStr;

use arrow_schema::{DataType, TimeUnit};
use encoding_rs::Encoding;

use super::csv::Escapes;
use super::layout::same_name;
use super::notices::Notices;
use super::plain::plain_type;
use crate::error::{Error, Result, err};
use crate::ingest::values::builder::timestamp_type;
use crate::ingest::values::style::{DateOrder, DecimalSeparator};

/// The kinds of file that can be read. Each may be compressed with gzip or zstd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileFormat {
    /// Separated values. The separator is detected unless it is given.
    Csv,
    /// Values separated by tabs.
    Tsv,
    /// JSON objects: one on each line, or indented, or in an array.
    JsonLines,
    /// Apache Parquet.
    Parquet,
    /// An Arrow IPC file (Feather version 2) or stream.
    Arrow,
}

impl FromStr for FileFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "csv" => Ok(Self::Csv),
            "tsv" => Ok(Self::Tsv),
            "jsonl" | "ndjson" | "json" | "jsonlines" => Ok(Self::JsonLines),
            "parquet" => Ok(Self::Parquet),
            "arrow" | "feather" | "ipc" => Ok(Self::Arrow),
            _ => Err(err!(Usage, "unknown format {name:?}: use csv, tsv, jsonl, parquet or arrow")),
        }
    }
}

/// How to read a file. Everything is detected by default; where a file is ambiguous, reading it
/// fails with a message that names the option to set.
///
/// ```
/// use timely_persist::ingest::{DateOrder, FileOptions, Files, parse_type};
///
/// let options = FileOptions::new().date_order(DateOrder::DayFirst).column_type("zip", parse_type("text")?);
/// let files = Files::new(["customers.csv"]).options(options);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct FileOptions {
    pub(super) format: Option<FileFormat>,
    pub(super) encoding: Option<String>,
    delimiter: Option<char>,
    pub(super) quoting: Option<bool>,
    pub(super) decimal: Option<DecimalSeparator>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) header_line: Option<u64>,
    pub(super) escapes: Option<Escapes>,
    types: Vec<(String, DataType)>,
    /// The key and the cursor of an upsert, whose guessed types decide which rows are kept.
    pub(crate) key: Vec<String>,
    pub(crate) cursor: Option<String>,
    pub(crate) notices: Notices,
}

impl FileOptions {
    /// Options that detect everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// The format, in place of the one that the file's name and first bytes suggest.
    pub fn format(mut self, format: FileFormat) -> Self {
        self.format = Some(format);
        self
    }

    /// The encoding of a file without a byte-order mark, by its WHATWG label, such as
    /// `windows-1252` or `shift_jis`. Text that is not UTF-8 or UTF-16 has its
    /// encoding guessed otherwise, with a warning.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.encoding = Some(label.into());
        self
    }

    /// The ASCII character between cells. Comma, tab, semicolon and `|` are detected.
    pub fn delimiter(mut self, delimiter: char) -> Self {
        self.delimiter = Some(delimiter);
        self
    }

    /// Whether `"` at the start of a cell quotes it (the default), or is an ordinary character.
    pub fn quoting(mut self, quoting: bool) -> Self {
        self.quoting = Some(quoting);
        self
    }

    /// What a backslash means. By default it is an ordinary character, unless the first rows show otherwise.
    pub fn escapes(mut self, escapes: Escapes) -> Self {
        self.escapes = Some(escapes);
        self
    }

    /// The mark before a number's fraction. The other mark may then group thousands.
    pub fn decimal_separator(mut self, separator: DecimalSeparator) -> Self {
        self.decimal = Some(separator);
        self
    }

    /// How to read `01/02/2024`. It also admits `01-02-24` and `1.2.24`, whose years are 1969 to 2068.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.date_order = Some(order);
        self
    }

    /// The line that names the columns, counted from 1. Lines above it are skipped. With 0 the file
    /// has no header, and its columns are `column_1`, `column_2` and so on.
    pub fn header_line(mut self, line: u64) -> Self {
        self.header_line = Some(line);
        self
    }

    /// Fixes a column's type. A value that does not fit is then an error, and never widens it.
    pub fn column_type(mut self, name: impl Into<String>, data_type: DataType) -> Self {
        let name = name.into();
        self.types.retain(|(other, _)| *other != name);
        self.types.push((name, data_type));
        self
    }

    /// The types fixed with [`column_type`](Self::column_type).
    pub fn column_types(&self) -> &[(String, DataType)] {
        &self.types
    }

    pub(super) fn given_encoding(&self) -> Result<Option<&'static Encoding>> {
        let Some(label) = &self.encoding else { return Ok(None) };
        let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
        let found = find(label).or_else(|| find(&label.replace(['-', '_'], "")));
        found.map(Some).ok_or_else(|| {
            err!(
                Usage,
                "unknown encoding {label:?}: use a name such as utf-8, utf-16le, windows-1252, \
                 iso-8859-2 or shift_jis"
            )
        })
    }

    pub(super) fn given_delimiter(&self) -> Result<Option<u8>> {
        match self.delimiter {
            None => Ok((self.format == Some(FileFormat::Tsv)).then_some(b'\t')),
            Some(mark) if mark.is_ascii() && !"\"\r\n\0".contains(mark) => Ok(Some(mark as u8)),
            Some(mark) => Err(err!(
                Usage,
                "{mark:?} cannot separate cells: use an ASCII character other than a quote or a \
                 line end"
            )),
        }
    }
}

/// The type that the user fixed for a column, if any.
pub(super) fn given_type<'a>(types: &'a [(String, DataType)], name: &str) -> Option<&'a DataType> {
    let exact = types.iter().find(|(given, _)| given == name);
    exact.or_else(|| types.iter().find(|(given, _)| same_name(given, name))).map(|(_, to)| to)
}

/// Reads a column type by its usual SQL name (`text`, `bigint`, `double`, `decimal(12,2)`, `bool`,
/// `date`, `time`, `timestamp`, `timestamptz`) or by Arrow's (`Int32`, `Timestamp(ms)`).
///
/// # Errors
///
/// [`InvalidInput`](crate::error::ErrorKind::InvalidInput) if the name is neither.
pub fn parse_type(name: &str) -> Result<DataType> {
    let plain = name.to_ascii_lowercase().replace(' ', "");
    Ok(match plain.as_str() {
        "text" | "string" | "str" | "varchar" | "utf8" => DataType::Utf8,
        "int" | "integer" | "int64" | "bigint" | "long" => DataType::Int64,
        "int32" => DataType::Int32,
        "int16" | "smallint" => DataType::Int16,
        "float" | "double" | "doubleprecision" | "float64" | "real" => DataType::Float64,
        "float32" => DataType::Float32,
        "bool" | "boolean" => DataType::Boolean,
        "date" | "date32" => DataType::Date32,
        "time" => DataType::Time64(TimeUnit::Microsecond),
        "timestamp" | "datetime" => timestamp_type(false),
        "timestamptz" => timestamp_type(true),
        _ => match ["decimal128", "decimal", "numeric"].iter().find_map(|p| plain.strip_prefix(p)) {
            Some(size) => decimal(size).ok_or_else(|| {
                err!(
                    Usage,
                    "{name:?} needs its digits in all (1 to 38) and after the point, as in \
                     decimal(12,2)"
                )
            })?,
            None => plain_type(&name.trim().parse().map_err(|_| {
                err!(
                    Usage,
                    "unknown type {name:?}: use text, int, float, decimal(P,S), bool, date, time, \
                     timestamp, timestamptz or an Arrow type"
                )
            })?),
        },
    })
}

fn decimal(size: &str) -> Option<DataType> {
    let size = size.strip_prefix('(')?.strip_suffix(')')?;
    let (precision, scale) = size.split_once(',').unwrap_or((size, "0"));
    let (precision, scale) = (precision.parse::<u8>().ok()?, scale.parse::<u8>().ok()?);
    ((1..=38).contains(&precision) && scale <= precision)
        .then_some(DataType::Decimal128(precision, scale as i8))
}
