//! The settings that an error can suggest.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A setting that an [`Error`](super::Error) suggests as a way out.
///
/// The error's message names it as a program sets it, which is how a hint displays. A program that
/// offers the setting under a name of its own, as `tpersist` does with flags, puts that name in its
/// place with [`Error::message_with`](super::Error::message_with).
///
/// ```
/// use timely_persist::{Hint, Store};
///
/// let folder = tempfile::tempdir()?;
/// Store::open(&folder)?;
/// std::fs::remove_file(folder.path().join("log.sqlite"))?;
/// let error = Store::open(&folder).unwrap_err();
/// assert_eq!(error.hints(), [Hint::Consensus]);
/// let message = error.message_with(|_| Some("LOG_URL".to_owned()));
/// assert!(message.ends_with("give LOG_URL"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Hint {
    /// The PostgreSQL database that keeps a store's log.
    Consensus,
    /// Ingesting by adding rows.
    Append,
    /// Ingesting by key.
    Upsert,
    /// Ingesting by replacing the shard's contents.
    Overwrite,
    /// The encoding of a text file, with one that is likely.
    Encoding(String),
    /// The character between a file's cells.
    Delimiter,
    /// Reading quotes as ordinary characters.
    NoQuotes,
    /// What a backslash means in a file.
    Escapes,
    /// The line of a file's header, with the line if one is meant. Line 0 says that there is none.
    HeaderLine(Option<u64>),
    /// Reading a point as the decimal separator.
    DecimalPoint,
    /// Reading a comma as the decimal separator.
    DecimalComma,
    /// Reading dates with the day first.
    DayFirst,
    /// Reading dates with the month first.
    MonthFirst,
    /// The type of a column, with the column if one is meant.
    ColumnType(Option<String>),
    /// Reading this column as text.
    TextColumn(String),
    /// The format of the files that are ingested.
    FileFormat,
    /// What the names of a connector's shards start with.
    Prefix,
    /// How long a connector may be silent.
    Timeout,
    /// Asking a connector for its catalog.
    Discover,
    /// Making a load's table anew.
    Replace,
    /// The format of the files that a load writes.
    LoadFormat,
    /// The kind of loader.
    Loader,
    /// Loading null in place of a value that the destination cannot hold.
    NullBadValues,
    /// Copying a capture's tables afresh.
    Afresh,
    /// The name of a capture's replication slot.
    Slot,
    /// The name of a capture's publication.
    Publication,
    /// Removing a capture's slot and publication.
    DropSlot,
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let call = match self {
            Self::Consensus => "open_location(.., Some(\"postgres://…\"))",
            Self::Append => "IngestMode::Append",
            Self::Upsert => "IngestMode::Upsert",
            Self::Overwrite => "IngestMode::Overwrite",
            Self::Encoding(label) => &format!("FileOptions::encoding({label:?})"),
            Self::Delimiter => "FileOptions::delimiter",
            Self::NoQuotes => "FileOptions::quoting(false)",
            Self::Escapes => "FileOptions::escapes",
            Self::FileFormat => "FileOptions::format",
            Self::HeaderLine(None) => "FileOptions::header_line",
            Self::HeaderLine(Some(line)) => &format!("FileOptions::header_line({line})"),
            Self::DecimalPoint => "DecimalSeparator::Point",
            Self::DecimalComma => "DecimalSeparator::Comma",
            Self::DayFirst => "DateOrder::DayFirst",
            Self::MonthFirst => "DateOrder::MonthFirst",
            Self::ColumnType(None) => "FileOptions::column_type",
            Self::ColumnType(Some(column)) => &format!("FileOptions::column_type({column:?}, ..)"),
            Self::TextColumn(column) => {
                &format!("FileOptions::column_type({column:?}, DataType::Utf8)")
            }
            Self::Prefix => "Airbyte::prefix",
            Self::Timeout => "Airbyte::timeout",
            Self::Discover => "AirbyteConnection::catalog",
            Self::Replace => "Load::replace",
            Self::LoadFormat => "Load::format",
            Self::Loader => "Load::loader",
            Self::NullBadValues => "BadValues::Null",
            Self::Afresh => "ChangeCapture::afresh",
            Self::Slot => "ChangeCapture::slot",
            Self::Publication => "ChangeCapture::publication",
            Self::DropSlot => "ChangeCapture::drop_slot",
        };
        // With the backticks, no hint's text is part of another's.
        write!(f, "`{call}`")
    }
}
