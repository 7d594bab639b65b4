//! The file of one step, while it is being written.

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow_schema::{Field, SchemaRef};

use crate::error::Result;
use crate::load::destinations::load_folder::failed;
use crate::load::export::json::JsonValues;
use crate::load::{ExportFormat, ExportOptions, Exporter, Step};
use crate::{Time, UpdateBatch};

pub(super) struct StagedFile {
    path: PathBuf,
    format: ExportFormat,
    schema: SchemaRef,
    exporter: Exporter<BufWriter<File>>,
}

impl StagedFile {
    pub fn create(path: PathBuf, step: &Step, format: ExportFormat) -> Result<Self> {
        let fields = step.schema().fields().into_iter().zip(step.columns());
        let fields: Vec<_> =
            fields.map(|(field, name)| field.with_name(name).with_nullable(true)).collect();
        let schema = Arc::new(arrow_schema::Schema::new(fields));
        let file = BufWriter::new(File::create(&path).map_err(failed(&path))?);
        let exporter = Exporter::new(file, &schema, ExportOptions::new(format).diffs())?;
        Ok(Self { path, format, schema, exporter })
    }

    pub fn write(&mut self, step: &Step, updates: &UpdateBatch<Time>) -> Result<()> {
        let mut columns = updates.rows().columns().to_vec();
        for (at, (column, field)) in columns.iter_mut().zip(self.schema.fields()).enumerate() {
            let has_dates = field.data_type().is_temporal() || field.data_type().is_nested();
            if self.format == ExportFormat::JsonLines && has_dates {
                *column = writable(step, updates, at, field)?;
            }
        }
        let rows = RecordBatch::try_new(Arc::clone(&self.schema), columns)?;
        self.exporter.write(&UpdateBatch::new(rows, 0u64).with_diffs(updates.diffs().to_vec())?)
    }

    /// Makes the file durable, and gives its path.
    pub fn finish(self) -> Result<PathBuf> {
        self.exporter.finish()?.get_ref().sync_all().map_err(failed(&self.path))?;
        Ok(self.path)
    }
}

/// A column without the values that JSON has no text for.
fn writable(
    step: &Step,
    updates: &UpdateBatch<Time>,
    at: usize,
    field: &Field,
) -> Result<ArrayRef> {
    let array = updates.rows().column(at);
    let (values, mut text, mut bad) = (JsonValues::new(field, array)?, String::new(), Vec::new());
    for row in 0..array.len() {
        text.clear();
        bad.push(values.write(row, &mut text).is_err());
        if bad[row] {
            step.bad_value(updates, row, at, "is beyond the dates that can be written as text")?;
        }
    }
    Ok(arrow_select::nullif::nullif(array, &BooleanArray::from(bad))?)
}
