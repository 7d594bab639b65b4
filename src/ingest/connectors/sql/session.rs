//! What the stream needs of a database, whichever it is.
//!
//! A [`TableReader`] describes one table and hands over its cells, both as of one moment. What is made of
//! them is the same for every database, so a reader knows only its own catalog and its own SQL.

use std::fmt;

use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::cursor::CursorFloor;
use crate::batch::json_field;
use crate::error::{Result, err};
use crate::ingest::IngestOptions;
use crate::ingest::values::typed::{UNCONSTRAINED, Value};
use crate::ingest::values::widen::common_type;

/// Which table a shard's rows came from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct TableOrigin {
    pub database: String,
    pub table: String,
}

impl fmt::Display for TableOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "table `{}` of {}", self.table, self.database)
    }
}

/// How a column's values are to be understood.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub enum SqlType {
    Bool,
    Int,
    Float32,
    Float,
    Decimal,
    Date,
    Time,
    Timestamp,
    Json,
    Bytes,
    Text,
    Uuid,
    /// Kept as its text, whose order means nothing.
    Other,
    /// Whatever each value says it is.
    Any,
}

pub struct SqlColumn {
    pub name: String,
    pub kind: SqlType,
    /// The type that a new column starts with, as far as the table's definition says.
    pub declared: Option<DataType>,
    /// Whether the database holds the values to that type.
    pub enforced: bool,
    /// The database's own name for the type. If that changes, the column's values may have.
    pub type_name: String,
}

impl SqlColumn {
    /// The field that holds this column as `data_type`.
    pub fn field(&self, data_type: DataType) -> Field {
        match (self.kind, data_type) {
            (SqlType::Json, DataType::Utf8) => json_field(&self.name),
            (_, data_type) => Field::new(&self.name, data_type, true),
        }
    }

    /// What the shard's field must become to hold the declared type, unless it does already.
    pub fn wider_than(&self, stored: &Field) -> Result<Option<Field>> {
        let declared = self.declared.as_ref().filter(|own| self.enforced && **own != UNCONSTRAINED);
        let common = declared.map(|own| common_type(stored.data_type(), own)).transpose()?;
        let common = common.filter(|common| common != stored.data_type());
        Ok(common.map(|common| Field::new(&self.name, common, true)))
    }
}

/// Which values of a key's column the database takes for the same.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(super) enum KeyEquality {
    /// Those that a shard does.
    Exact,
    IgnoresAsciiCase,
    IgnoresCase,
    IgnoresTrailingSpaces,
    /// Only the database can tell. This names its rule, for a message.
    Unknown(String),
}

/// The columns of a unique index, with how it compares each.
pub(super) type UniqueKey = Vec<(String, KeyEquality)>;

pub(super) struct TableDescription {
    pub origin: TableOrigin,
    pub columns: Vec<SqlColumn>,
    pub primary_key: Vec<String>,
    pub unique_keys: Vec<UniqueKey>,
    /// Whether row security applies to the reader.
    pub hides_rows: bool,
}

impl TableDescription {
    pub fn position(&self, name: &str) -> Result<usize> {
        self.columns.iter().position(|column| column.name == name).ok_or_else(|| {
            let names: Vec<_> = self.columns.iter().map(|column| column.name.as_str()).collect();
            let (origin, names) = (&self.origin, names.join(", "));
            err!(InvalidInput, "{origin} has no column `{name}`; the columns are {names}")
        })
    }

    /// Checks the columns that the options name.
    pub fn check(&self, options: &IngestOptions) -> Result<()> {
        for name in options.get_key().iter().map(String::as_str).chain(options.get_deleted_when()) {
            self.position(name)?;
        }
        let Some(cursor) = options.get_cursor() else {
            return match options.get_lookback() {
                Some(_) => Err(err!(Usage, "a lookback needs a cursor")),
                None => Ok(()),
            };
        };
        match self.columns[self.position(cursor)?].kind {
            SqlType::Bool | SqlType::Json | SqlType::Other => Err(err!(
                InvalidInput,
                "column `{cursor}` of {} cannot be a cursor: choose one of numbers, dates, times, text or bytes",
                self.origin
            )),
            _ => Ok(()),
        }
    }
}

/// The rows from a floor on in the order of a cursor, and then those whose cursor is null.
pub(super) struct CursorRange<'a> {
    pub cursor: &'a SqlColumn,
    /// The cursor's type in the shard, which decides the order.
    pub stored: DataType,
    pub floor: Option<CursorFloor>,
}

/// Takes the cells of row after row, each with the position of its column.
pub(super) type CellSink<'a> = dyn FnMut(usize, Value<'_>) -> Result<()> + 'a;

/// A read-only transaction on one table, so its columns and rows belong together.
pub(super) trait TableReader: Send {
    fn description(&self) -> &TableDescription;

    /// Reads the rows of a range, or all of them.
    fn read(&self, range: Option<&CursorRange<'_>>, cells: &mut CellSink<'_>) -> Result<()>;

    /// Whether rows may share a primary key, as a shard compares it, even if it has no null.
    fn may_repeat_key(&self) -> Result<bool>;

    /// Describes a primary key that several rows share, and why they can. It may look beyond `range`.
    fn repeated_key(&self, range: Option<&CursorRange<'_>>) -> Result<Option<String>>;

    /// The type of one of the column's values, where the definition leaves it open.
    fn sample(&self, _column: &SqlColumn) -> Result<Option<DataType>> {
        Ok(None)
    }

    /// The field that a new column starts as.
    fn field(&self, column: &SqlColumn, otherwise: DataType) -> Result<Field> {
        Ok(column.field(self.sample(column)?.or(column.declared.clone()).unwrap_or(otherwise)))
    }
}
