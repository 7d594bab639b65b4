//! What the stream needs of a database, whichever it is.

use std::fmt;
use std::path::PathBuf;

use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::mark::Floor;
use super::value::{Value, json_field};
use crate::error::{Result, err};
use crate::ingest::IngestOptions;
#[cfg(feature = "postgres")]
use crate::storage::postgres::Server;

/// Where a database is. It never shows a password.
#[derive(Clone, Debug)]
pub(super) enum Database {
    Sqlite(PathBuf),
    #[cfg(feature = "postgres")]
    Postgres(Box<Server>),
}

impl Database {
    pub fn parse(url: &str) -> Result<Self> {
        match url.split_once("://") {
            Some(("sqlite", path)) if !path.is_empty() => Ok(Self::Sqlite(path.into())),
            #[cfg(feature = "postgres")]
            _ if Server::is_url(url) => Ok(Self::Postgres(Box::new(Server::parse(url)?))),
            #[cfg(not(feature = "postgres"))]
            Some(("postgres" | "postgresql", _)) => {
                Err(err!(InvalidInput, "PostgreSQL needs the `postgres` feature of timely-persist"))
            }
            // What was given is not shown, since it may hold a password.
            _ => Err(err!(
                Usage,
                "a database's URL is sqlite://PATH or postgres://USER@HOST:PORT/DATABASE"
            )),
        }
    }

    pub fn open(&self, table: &str) -> Result<Box<dyn Session>> {
        Ok(match self {
            Self::Sqlite(path) => Box::new(super::sqlite::Sqlite::open(path, table)?),
            #[cfg(feature = "postgres")]
            Self::Postgres(server) => Box::new(super::postgres::Postgres::open(server, table)?),
        })
    }
}

/// Which table a shard's rows came from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Origin {
    pub database: String,
    pub table: String,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "table `{}` of {}", self.table, self.database)
    }
}

/// How a column's values are to be understood.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(super) enum Kind {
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

pub(super) struct Column {
    pub name: String,
    pub kind: Kind,
    /// The type that a new column starts with, as far as the table's definition says.
    pub declared: Option<DataType>,
    /// Whether the database holds the values to that type.
    pub enforced: bool,
}

pub(super) struct Description {
    pub origin: Origin,
    pub columns: Vec<Column>,
    pub primary_key: Vec<String>,
}

impl Description {
    pub fn position(&self, name: &str) -> Result<usize> {
        self.columns.iter().position(|column| column.name == name).ok_or_else(|| {
            let names: Vec<_> = self.columns.iter().map(|column| column.name.as_str()).collect();
            let (origin, names) = (&self.origin, names.join(", "));
            err!(InvalidInput, "{origin} has no column `{name}`; the columns are {names}")
        })
    }

    /// Checks the columns that the options name.
    pub fn check(&self, options: &IngestOptions) -> Result<()> {
        for name in options.key.iter().chain(&options.deleted) {
            self.position(name)?;
        }
        let Some(cursor) = &options.cursor else {
            return match options.lookback {
                Some(_) => Err(err!(Usage, "a lookback needs a cursor")),
                None => Ok(()),
            };
        };
        match self.columns[self.position(cursor)?].kind {
            Kind::Bool | Kind::Json | Kind::Other => Err(err!(
                InvalidInput,
                "column `{cursor}` of {} cannot be a cursor: choose one of numbers, dates, times, text or bytes",
                self.origin
            )),
            _ => Ok(()),
        }
    }
}

/// The rows from a floor on in the order of a cursor, and then those whose cursor is null.
pub(super) struct Range<'a> {
    pub cursor: &'a Column,
    /// The cursor's type in the shard, which decides the order.
    pub stored: &'a DataType,
    pub floor: Option<Floor>,
}

/// Takes the cells of row after row, each with the position of its column.
pub(super) type Cells<'a> = dyn FnMut(usize, Value<'_>) -> Result<()> + 'a;

/// A read-only transaction on one table, so its columns and rows belong together.
pub(super) trait Session {
    fn description(&self) -> &Description;

    /// Reads the rows of a range, or all of them.
    fn read(&self, range: Option<&Range<'_>>, cells: &mut Cells<'_>) -> Result<()>;

    /// The type of one of the column's values, where the definition leaves it open.
    fn sample(&self, _column: &Column) -> Result<Option<DataType>> {
        Ok(None)
    }

    /// The field that a new column starts as.
    fn field(&self, column: &Column, otherwise: DataType) -> Result<Field> {
        let data_type = self.sample(column)?.or(column.declared.clone()).unwrap_or(otherwise);
        Ok(match (column.kind, data_type) {
            (Kind::Json, DataType::Utf8) => json_field(&column.name),
            (_, data_type) => Field::new(&column.name, data_type, true),
        })
    }
}

/// A name as SQL spells it.
pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
