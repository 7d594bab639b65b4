//! Turns the server's text into the columns of a shard, by the same rules as a table that is read with SQL.
//!
//! A value comes out the same whenever it is converted, even after its column has widened. So a row that the
//! server sends again as the old one cancels the stored row exactly.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field};

use super::catalog::TableDefinition;
use super::pgoutput::{Cell, Tuple};
use crate::batch::Schema;
use crate::error::{Result, err};
use crate::ingest::connectors::sql::SqlColumn;
use crate::ingest::connectors::sql::postgres_types::value;
use crate::ingest::values::typed::{TypedColumn, Value};
use crate::ingest::values::widen::with_changes;

/// The columns of a shard that has `stored` ones, once it holds `table`'s too.
pub(super) fn fields_for(table: &TableDefinition, stored: Vec<Field>) -> Result<Vec<Field>> {
    let mut changes = Vec::new();
    for column in table.sent().map(|own| own.column()) {
        match stored.iter().find(|field| *field.name() == column.name) {
            Some(field) => changes.extend(column.wider_than(field)?),
            None => changes.push(column.field(column.declared.clone().unwrap_or(DataType::Utf8))),
        }
    }
    Ok(with_changes(stored, changes))
}

/// Takes the cells of row after row.
pub(super) struct RowSink<'a> {
    columns: &'a [SqlColumn],
    builders: Vec<TypedColumn>,
    next: usize,
    /// What a column must become to hold a value that it could not, with the start of that value.
    misfit: Option<(Field, String)>,
    bytes: Vec<u8>,
}

impl<'a> RowSink<'a> {
    /// For rows of `columns`, which `schema` has.
    pub fn new(columns: &'a [SqlColumn], schema: &Schema) -> Result<Self> {
        let (fields, names) = (schema.fields(), columns.iter().map(|column| &column.name));
        let builder = |at: usize| TypedColumn::new(fields[at].clone(), schema.former_types(at));
        let builders = schema.positions(names)?.into_iter().map(builder).collect();
        Ok(Self { columns, builders, next: 0, misfit: None, bytes: Vec::new() })
    }

    pub fn push(&mut self, text: Option<&[u8]>) -> Result<()> {
        let at = self.next;
        self.next += 1;
        let Some(column) = self.columns.get(at).filter(|_| self.misfit.is_none()) else {
            return Ok(());
        };
        let text = text.map(simdutf8::basic::from_utf8).transpose();
        let text =
            text.map_err(|_| err!(BadData, "column `{}` is not valid UTF-8", column.name))?;
        let value = text.map_or(Value::Null, |text| value(column.kind, text, &mut self.bytes));
        if !self.builders[at].push(&value)? {
            self.misfit = Some((self.builders[at].wider(&value)?, value.excerpt()));
        }
        Ok(())
    }

    pub fn end_row(&mut self) -> Result<()> {
        match (std::mem::take(&mut self.next), self.columns.len()) {
            (cells, columns) if cells == columns => Ok(()),
            (cells, columns) => {
                Err(err!(External, "the server sent {cells} values for {columns} columns"))
            }
        }
    }

    /// Adds a row of the stream. An unchanged value is null for now.
    pub fn push_tuple(&mut self, row: Tuple<'_>) -> Result<()> {
        for cell in row.padded().take(self.columns.len()) {
            self.push(if let Cell::Text(text) = cell { Some(text) } else { None })?;
        }
        self.end_row()
    }

    pub fn finish(mut self) -> Result<Converted> {
        if let Some((wider, value)) = self.misfit {
            return Ok(Converted::Misfit { wider, value });
        }
        let arrays = self.builders.iter_mut().map(TypedColumn::finish).collect::<Result<_>>()?;
        let fields: Vec<_> =
            self.builders.into_iter().map(|own| own.field.with_nullable(true)).collect();
        Ok(Converted::Rows(RecordBatch::try_new(
            Arc::new(arrow_schema::Schema::new(fields)),
            arrays,
        )?))
    }
}

pub(super) enum Converted {
    Rows(RecordBatch),
    /// One column must first become `wider`, to hold `value`.
    Misfit {
        wider: Field,
        value: String,
    },
}
