//! Gathers a table's cells into batches, and watches that its cursor can be trusted.
//!
//! A cell goes straight into the type that the shard has for its column. One that does not fit ends the
//! read, which starts again from its last checkpoint once the shard is wider. So no value is ever bent.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field};

use super::cursor::{CursorFamily, HighestCursor};
use super::session::{SqlType, TableDescription};
use crate::batch::Schema;
use crate::error::{Result, err};
use crate::ingest::values::typed::{TypedColumn, Value};

const BATCH_ROWS: u64 = 8192;
const BATCH_BYTES: usize = 1 << 20;

/// What became of a cell.
pub(super) enum Pushed {
    Taken,
    /// It ended the last row of a batch.
    Full,
    /// Its column must become this field first.
    Misfit(Field),
}

pub(super) struct RowBatcher<'a> {
    table: &'a TableDescription,
    columns: Vec<TypedColumn>,
    cursor: Option<usize>,
    /// That of the cursors so far, in this run or an earlier one.
    family: Option<CursorFamily>,
    limit: u64,
    rows: u64,
    bytes: usize,
}

impl<'a> RowBatcher<'a> {
    /// `schema` has all of the table's columns. A batch has at most `limit` rows.
    pub fn new(
        table: &'a TableDescription,
        schema: &Schema,
        cursor: Option<usize>,
        family: Option<CursorFamily>,
        limit: u64,
    ) -> Result<Self> {
        let fields = schema.fields();
        let columns = schema
            .positions(table.columns.iter().map(|column| &column.name))?
            .into_iter()
            .map(|at| TypedColumn::new(fields[at].clone(), schema.former_types(at)))
            .collect();
        Ok(Self { table, columns, cursor, family, limit: limit.min(BATCH_ROWS), rows: 0, bytes: 0 })
    }

    fn data_type(&self, column: usize) -> &DataType {
        self.columns[column].field.data_type()
    }

    pub fn push(&mut self, column: usize, value: &Value<'_>) -> Result<Pushed> {
        let builder = &mut self.columns[column];
        let wider = if builder.push(value)? { None } else { Some(builder.wider(value)?) };
        if self.cursor == Some(column) && !matches!(value, Value::Null) {
            self.check_cursor(column, value, wider.as_ref())?;
        }
        if let Some(wider) = wider {
            if *wider.data_type() == DataType::Utf8 {
                let (origin, name, value) = (&self.table.origin, wider.name(), value.excerpt());
                tracing::warn!("column `{name}` of {origin} holds {value}, so it is kept as text");
            }
            return Ok(Pushed::Misfit(wider));
        }
        self.bytes += value.size();
        if column + 1 < self.columns.len() {
            return Ok(Pushed::Taken);
        }
        self.rows += 1;
        let full = self.rows >= self.limit || self.bytes >= BATCH_BYTES;
        Ok(if full { Pushed::Full } else { Pushed::Taken })
    }

    fn check_cursor(&mut self, at: usize, value: &Value<'_>, wider: Option<&Field>) -> Result<()> {
        let (column, stored) =
            (&self.table.columns[at], wider.map_or(self.data_type(at), Field::data_type));
        // Such as `infinity` among timestamps.
        let special = matches!(value, Value::Text(_))
            && column.enforced
            && !matches!(column.kind, SqlType::Text | SqlType::Uuid);
        let family = CursorFamily::of(value).filter(|family| {
            !special && family.is_ordered_as(stored) && self.family.is_none_or(|f| f == *family)
        });
        self.family = Some(family.ok_or_else(|| {
            err!(
                BadData,
                "the cursor `{}` of {} holds {}, which has no place in the order of its other values, \
                 so rows could be missed: correct it, set it to null, or use another cursor and a new shard",
                column.name,
                self.table.origin,
                value.excerpt()
            )
        })?);
        Ok(())
    }

    /// Takes the rows so far, if there are any, with their highest cursor.
    pub fn finish(&mut self) -> Result<Option<(RecordBatch, Option<HighestCursor>)>> {
        if std::mem::take(&mut self.rows) == 0 {
            return Ok(None);
        }
        self.bytes = 0;
        let arrays: Vec<_> =
            self.columns.iter_mut().map(TypedColumn::finish).collect::<Result<_>>()?;
        let mark = match self.cursor.zip(self.family) {
            Some((cursor, family)) => HighestCursor::last(&arrays[cursor], family)?,
            None => None,
        };
        let fields: Vec<_> =
            self.columns.iter().map(|column| column.field.clone().with_nullable(true)).collect();
        Ok(Some((RecordBatch::try_new(Arc::new(arrow_schema::Schema::new(fields)), arrays)?, mark)))
    }
}
