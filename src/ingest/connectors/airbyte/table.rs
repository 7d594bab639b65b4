//! From records to rows of a shard, with a note of all that its columns do not hold as it was.
//!
//! No value stops a sync, and none is lost: whatever a cell does not say exactly goes into [`META`].

use std::collections::HashMap;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;

use super::message::{RecordFields, RecordMessage};
use crate::error::Result;
use crate::ingest::values::builder::{ColumnBuilder, Scalar};
use crate::ingest::values::json::{Fidelity, Json, JsonType, quote};

/// Our own column. It has nothing that differs between runs, so an unchanged record is the same row.
pub const META: &str = "_airbyte_meta";

/// Where the fields of a stream's records go.
pub struct RecordColumns {
    schema: SchemaRef,
    /// For each column of the shard, its kind and the path to its value. That of [`META`] is empty.
    columns: Vec<(JsonType, Vec<String>)>,
    by_field: HashMap<String, usize>,
    /// The columns that repeat a value from within an object, for a key or a cursor.
    nested: Vec<usize>,
    /// The columns that an upsert goes by. None in other modes.
    key: Vec<usize>,
}

impl RecordColumns {
    pub fn new(schema: SchemaRef, columns: Vec<(JsonType, Vec<String>)>, key: Vec<usize>) -> Self {
        let paths = || columns.iter().map(|(_, path)| path).enumerate();
        let plain = paths().filter(|(_, path)| path.len() == 1);
        let by_field = plain.map(|(column, path)| (path[0].clone(), column)).collect();
        let nested = paths().filter(|(_, path)| path.len() > 1).map(|(at, _)| at).collect();
        Self { schema, columns, by_field, nested, key }
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// The column of a field, which is usually the `expected` one.
    #[inline]
    fn column_of(&self, field: &str, expected: usize) -> Option<usize> {
        match self.columns.get(expected).map(|(_, path)| path.as_slice()) {
            Some([name]) if name == field => Some(expected),
            _ => self.by_field.get(field).copied(),
        }
    }
}

/// An entry of [`META`]. What strict JSON cannot say is kept as the text that it was written in.
fn flag(field: &str, problem: &str, value: Json<'_>) -> String {
    let kept = match value.odd {
        true => format!(r#""text":{}"#, quote(value.text)),
        false => format!(r#""value":{}"#, value.tidy()),
    };
    format!(r#"{{"field":{},"problem":"{problem}",{kept}}}"#, quote(field))
}

/// Consecutive records of one stream, as columns.
pub struct StreamRows {
    pub batch: RecordBatch,
    pub emitted_at: Vec<u64>,
    /// The size of their messages, and how many of them have something in [`META`].
    pub bytes: u64,
    pub flagged: u64,
}

pub struct RowsBuilder<'a> {
    table: &'a RecordColumns,
    columns: Vec<ColumnBuilder>,
    /// Each column's value in the record at hand.
    values: Vec<Option<Json<'a>>>,
    emitted_at: Vec<u64>,
    bytes: u64,
    flagged: u64,
}

impl<'a> RowsBuilder<'a> {
    pub fn new(table: &'a RecordColumns) -> Self {
        Self {
            table,
            columns: table
                .columns
                .iter()
                .map(|(kind, _)| ColumnBuilder::new(&kind.data_type()))
                .collect(),
            values: vec![None; table.width()],
            emitted_at: Vec::new(),
            bytes: 0,
            flagged: 0,
        }
    }

    pub fn push(&mut self, record: &RecordMessage<'a>, fields: &RecordFields<'a>, bytes: usize) {
        let mut flags = Vec::new();
        self.place(fields, &mut flags);
        self.settle_key(&mut flags);
        let mut meta = None;
        let cells = self.columns.iter_mut().zip(&mut self.values);
        for ((column, value), (kind, path)) in cells.zip(&self.table.columns) {
            let Some(value) = value.take() else {
                if path.is_empty() {
                    meta = Some(column)
                } else {
                    column.push(&Scalar::Null)
                }
                continue;
            };
            let (cell, fit) = kind.read(value);
            column.push(&cell);
            let problem = match fit {
                Fidelity::Exact => continue,
                Fidelity::Converted => "converted",
                Fidelity::Approximate => "approximate",
                Fidelity::Unfit => "unfit",
            };
            flags.push(flag(&path.join("."), problem, value));
        }
        let changes = record.meta.and_then(|meta| meta.get("changes")).map(Json::items);
        for change in changes.into_iter().flatten() {
            flags.push(flag(&change.get_string("field").unwrap_or_default(), "source", change));
        }
        // The order of a record's fields means nothing.
        flags.sort_unstable();
        let cell = match flags.is_empty() {
            true => Scalar::Null,
            false => Scalar::Text(format!("[{}]", flags.join(",")).into()),
        };
        meta.into_iter().for_each(|column| column.push(&cell));
        self.flagged += u64::from(!flags.is_empty());
        self.bytes += bytes as u64;
        self.emitted_at.push(record.emitted_at);
    }

    /// Finds the value of each column.
    fn place(&mut self, fields: &RecordFields<'a>, flags: &mut Vec<String>) {
        let mut expected = 0;
        for (name, value) in fields {
            match self.table.column_of(name, expected) {
                Some(column) => {
                    if let Some(earlier) = self.values[column].replace(*value) {
                        flags.push(flag(name, "repeated", earlier));
                    }
                    expected = column + 1;
                }
                // Connectors leave out nulls as they please.
                None if value.is_null() => {}
                None => flags.push(flag(name, "undeclared", *value)),
            }
        }
        for &column in &self.table.nested {
            let path = &self.table.columns[column].1;
            let outer = fields.iter().rfind(|(name, _)| *name == path[0]);
            self.values[column] = outer.and_then(|(_, outer)| {
                path[1..].iter().try_fold(*outer, |object, name| object.get(name))
            });
        }
    }

    /// A key that its columns cannot hold would pass for another, and replace that one's row. So all
    /// of it moves to the flags, and the row has a null key.
    fn settle_key(&mut self, flags: &mut Vec<String>) {
        let RecordColumns { key, columns, .. } = self.table;
        let (mut present, mut worst) = (false, Fidelity::Exact);
        for &column in key {
            if let Some(value) = self.values[column].filter(|value| !value.is_null()) {
                (present, worst) = (true, worst.max(columns[column].0.read(value).1));
            }
        }
        if present && worst <= Fidelity::Converted {
            return;
        }
        for &column in key {
            let value = self.values[column].take().or_else(|| Json::parse("null"));
            flags.extend(value.map(|value| flag(&columns[column].1.join("."), "key", value)));
        }
    }

    pub fn finish(mut self) -> Result<StreamRows> {
        let columns = self.columns.iter_mut().map(ColumnBuilder::finish).collect::<Result<_>>()?;
        let batch = RecordBatch::try_new(self.table.schema.clone(), columns)?;
        Ok(StreamRows {
            batch,
            emitted_at: self.emitted_at,
            bytes: self.bytes,
            flagged: self.flagged,
        })
    }
}
