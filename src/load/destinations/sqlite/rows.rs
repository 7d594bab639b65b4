//! Updates as SQLite's values, and the loader of either kind that applies them.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{DataType, Field};
use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use super::file::SqliteFile;
use crate::error::Result;
use crate::load::destinations::names::{index_of, list};
use crate::load::export::json::JsonValues;
use crate::load::{Accepted, DirectLoader, InsertRequest, RequestBuilder};
use crate::load::{Step, StepUpdates};
use crate::storage::sql::quote;

/// How many columns the index for retractions has at most.
const INDEXED: usize = 16;

pub(super) fn sql_type(field: &Field) -> &'static str {
    match field.data_type() {
        // Any declared type would turn either the small values into text, or the large into floats.
        DataType::UInt64 => "",
        exact if exact.is_integer() || *exact == DataType::Boolean => "INTEGER",
        float if float.is_floating() => "REAL",
        DataType::Binary => "BLOB",
        _ => "TEXT",
    }
}

/// Gives the value of a row that is not null, or why SQLite cannot hold it.
type ValueConverter<'a> = Box<dyn Fn(usize) -> Result<Value, &'static str> + 'a>;

fn converter<'a>(field: &Field, array: &'a ArrayRef) -> Result<ValueConverter<'a>> {
    const RANGE: &str = "is beyond the dates that can be written as text";
    Ok(match (array.data_type(), sql_type(field)) {
        (DataType::UInt64, _) => Box::new(move |row| {
            let value = array.as_primitive::<UInt64Type>().value(row);
            Ok(i64::try_from(value).map_or_else(|_| Value::Text(value.to_string()), Value::Integer))
        }),
        (_, "INTEGER") => {
            let values =
                arrow_cast::cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().clone();
            Box::new(move |row| Ok(Value::Integer(values.value(row))))
        }
        (_, "REAL") => {
            let values =
                arrow_cast::cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
            Box::new(move |row| match values.value(row) {
                value if value.is_nan() => Err("is NaN, which SQLite cannot hold"),
                value => Ok(Value::Real(value)),
            })
        }
        (DataType::Binary, _) => {
            Box::new(move |row| Ok(array.as_binary::<i32>().value(row).to_vec().into()))
        }
        (DataType::Utf8, _) => {
            Box::new(move |row| Ok(array.as_string::<i32>().value(row).to_owned().into()))
        }
        (DataType::List(_) | DataType::Struct(_), _) => {
            let values = JsonValues::new(field, array)?;
            Box::new(move |row| {
                let mut text = String::new();
                values.write(row, &mut text).map(|()| text.into()).map_err(|_| RANGE)
            })
        }
        _ => {
            let formatter =
                ArrayFormatter::try_new(array, &FormatOptions::new().with_display_error(false))?;
            Box::new(move |row| {
                formatter.value(row).try_to_string().map(Value::Text).map_err(|_| RANGE)
            })
        }
    })
}

/// Converted updates that wait to be applied.
pub(super) struct SqliteRows {
    database: Arc<SqliteFile>,
    step: Arc<Step>,
    values: Vec<Value>,
    diffs: Vec<i64>,
    bytes: usize,
    max_bytes: usize,
}

impl SqliteRows {
    pub fn new(database: &Arc<SqliteFile>, step: &Arc<Step>, max_bytes: usize) -> Self {
        let (database, step) = (Arc::clone(database), Arc::clone(step));
        Self { database, step, values: Vec::new(), diffs: Vec::new(), bytes: 0, max_bytes }
    }

    fn push(&mut self, piece: &StepUpdates) -> Result<()> {
        let rows = piece.updates.rows();
        let columns = rows.schema_ref().fields().iter().zip(rows.columns());
        let converters: Vec<_> =
            columns.map(|(field, array)| converter(field, array)).collect::<Result<_>>()?;
        for row in 0..rows.num_rows() {
            for (column, convert) in converters.iter().enumerate() {
                let value =
                    if rows.column(column).is_null(row) { Ok(Value::Null) } else { convert(row) };
                let bad = |why| {
                    self.step.bad_value(&piece.updates, row, column, why).map(|()| Value::Null)
                };
                self.values.push(value.or_else(bad)?);
            }
        }
        self.diffs.extend(piece.updates.diffs());
        self.bytes += piece.bytes() + rows.num_rows() * rows.num_columns() * size_of::<Value>();
        Ok(())
    }

    /// Applies the updates, and stops with the values of a retraction that finds too few rows.
    fn write(&self, db: &Connection) -> rusqlite::Result<Option<&[Value]>> {
        let (step, table) = (&self.step, quote(self.step.table()));
        let names = step.columns();
        let (columns, marks) =
            (list(names.iter().map(|name| quote(name))), list(names.iter().map(|_| "?".into())));
        let mut insert =
            db.prepare_cached(&format!("INSERT INTO {table} ({columns}) VALUES ({marks})"))?;
        let mut delete = None;
        if self.diffs.iter().any(|diff| *diff < 0) {
            let index = index_of(step.table());
            let indexed = list(step.identifying_columns(INDEXED).map(|at| quote(&names[at])));
            db.execute_batch(&format!(
                "CREATE INDEX IF NOT EXISTS {index} ON {table} ({indexed})"
            ))?;
            delete = Some(db.prepare_cached(&format!(
                "DELETE FROM {table} WHERE _rowid_ IN \
                 (SELECT _rowid_ FROM {table} INDEXED BY {index} WHERE ({columns}) IS ({marks}) LIMIT ?)"
            ))?);
        }
        for (values, &diff) in self.values.chunks(names.len()).zip(&self.diffs) {
            (0..diff).try_for_each(|_| insert.execute(params_from_iter(values)).map(drop))?;
            if let Some(delete) = delete.as_mut().filter(|_| diff < 0) {
                let copies = Value::Integer(diff.saturating_neg());
                if delete.execute(params_from_iter(values.iter().chain([&copies])))? as u64
                    != diff.unsigned_abs()
                {
                    return Ok(Some(values));
                }
            }
        }
        Ok(None)
    }
}

impl InsertRequest for SqliteRows {
    fn submit(&mut self) -> Result<()> {
        if let Some(values) = self.database.within_step(|db| self.write(db))? {
            let show = |at: usize| match &values[at] {
                Value::Null => "null".to_owned(),
                Value::Integer(number) => number.to_string(),
                Value::Real(number) => number.to_string(),
                Value::Text(text) => format!("{:?}", text.chars().take(40).collect::<String>()),
                Value::Blob(bytes) => format!("{} bytes", bytes.len()),
            };
            let row = list(self.step.identifying_columns(4).map(show));
            return Err(self.step.not_found(format_args!("the retracted row ({row})")));
        }
        self.values.clear();
        self.diffs.clear();
        Ok(())
    }
}

impl DirectLoader<StepUpdates> for SqliteRows {
    fn accept(&mut self, piece: &StepUpdates) -> Result<Accepted> {
        self.push(piece)?;
        self.submit().map(|()| Accepted::Incomplete)
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

impl RequestBuilder<StepUpdates> for SqliteRows {
    type Request = Self;

    fn accept(&mut self, piece: StepUpdates) -> Result<Option<Self>> {
        self.push(&piece)?;
        let empty = Self::new(&self.database, &self.step, self.max_bytes);
        Ok((self.bytes >= self.max_bytes).then(|| std::mem::replace(self, empty)))
    }

    fn finish(self) -> Result<Self> {
        Ok(self)
    }
}
