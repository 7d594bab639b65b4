//! The value that a column has in the rows that were stored before it was added.
//!
//! That is null, unless a Rust type gained the column as a field with a default. The default is then
//! kept in the schema, and put in as old runs are read. So every reader sees it, with or without the
//! type, and a retraction that has the default cancels its row.

use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;

use super::column_type::{Column, ColumnType};
use crate::error::{Error, Result, err};

/// The first value of `array`, `rows` times.
pub(crate) fn repeat_value(array: &ArrayRef, rows: usize) -> Result<ArrayRef> {
    Ok(arrow_select::take::take(array, &arrow_array::UInt32Array::from_value(0, rows), None)?)
}

impl Column {
    /// Makes the one row of `value` the fill of this column, or of the field at `path` inside it.
    pub fn set_fill(&mut self, path: &[String], value: &ArrayRef) -> Result<()> {
        match (path, &mut self.kind) {
            ([], _) => {
                let row = RecordBatch::try_from_iter([("fill", value.clone())])?;
                let mut writer = StreamWriter::try_new(Vec::new(), row.schema_ref())?;
                writer.write(&row)?;
                self.fill = Some(writer.into_inner()?);
                Ok(())
            }
            (_, ColumnType::List(item)) => item.set_fill(path, value),
            (_, ColumnType::Struct(fields)) => set_fill(fields, path, value),
            _ => Err(Error::internal("a default lies inside a scalar")),
        }
    }

    /// Whether this column, or a field inside it, has a fill.
    pub fn has_fill(&self) -> bool {
        self.fill.is_some()
            || match &self.kind {
                ColumnType::List(item) => item.has_fill(),
                ColumnType::Struct(fields) => fields.iter().any(Self::has_fill),
                _ => false,
            }
    }

    /// The fill for `rows` rows, in the type that the column had when it was added.
    pub fn filled(&self, rows: usize) -> Result<ArrayRef> {
        let Some(fill) = &self.fill else {
            return Ok(new_null_array(&self.kind.data_type(), rows));
        };
        let row = StreamReader::try_new(&fill[..], None)?.next().transpose()?;
        match row.filter(|row| (row.num_columns(), row.num_rows()) == (1, 1)) {
            Some(row) => repeat_value(row.column(0), rows),
            None => Err(err!(Corrupt, "the default of column `{}` is not one value", self.name)),
        }
    }
}

/// [`Column::set_fill`] for the one of `columns` that `path` starts with.
pub(super) fn set_fill(columns: &mut [Column], path: &[String], value: &ArrayRef) -> Result<()> {
    let column = columns.iter_mut().find(|column| path.first() == Some(&column.name));
    column.ok_or_else(|| Error::internal("a default has no column"))?.set_fill(&path[1..], value)
}
