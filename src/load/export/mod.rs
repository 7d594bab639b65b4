//! Writes updates as CSV, JSON Lines or Parquet.

mod csv;
pub(super) mod json;
mod options;
mod parquet;
mod scalars;
mod wide;

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use arrow_array::{Int64Array, RecordBatch, UInt32Array};
use arrow_schema::{DataType, Field, SchemaRef};

pub use self::options::{ExportFormat, ExportOptions};
use self::parquet::ParquetWriter;
use crate::batch::UpdateBatch;
use crate::error::{Error, Result, err};
use crate::time::{ShardTime, Time};

/// How many copies of repeated rows are made at a time, and about how many bytes.
const COPIES: usize = 8192;
const COPY_BYTES: usize = 4 << 20;

enum Output<W: Write + Send> {
    Text(W),
    Parquet(ParquetWriter<W>),
}

/// Writes [`UpdateBatch`]es to a file, in bounded memory.
///
/// ```
/// use timely_persist::load::{ExportFormat, ExportOptions, Exporter};
/// use timely_persist::{Description, Store};
///
/// let shard = Store::in_memory()?.shard::<String, u64>("words")?;
/// shard.append(Description::between(0, 1), [("a, b".to_owned(), 0, 2)])?;
/// let snapshot = shard.arrow().snapshot(&0)?;
/// let mut exporter = Exporter::new(Vec::new(), &snapshot.schema(), ExportOptions::new(ExportFormat::Csv))?;
/// for batch in snapshot {
///     exporter.write(&batch?)?;
/// }
/// assert_eq!(exporter.finish()?, b"value\n\"a, b\"\n\"a, b\"\n");
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct Exporter<W: Write + Send> {
    output: Output<W>,
    options: ExportOptions,
    schema: SchemaRef,
    text: String,
    failure: Option<Error>,
}

fn unwritable(cause: impl Into<crate::error::Cause>) -> Error {
    Error::io("cannot write the output", cause)
}

impl<W: Write + Send> Exporter<W> {
    /// Starts a file of rows with these columns.
    pub fn new(mut writer: W, columns: &SchemaRef, options: ExportOptions) -> Result<Self> {
        let mut fields = columns.fields().to_vec();
        if options.diffs {
            let mut name = "_diff".to_owned();
            while fields.iter().any(|field| field.name().eq_ignore_ascii_case(&name)) {
                name.insert(0, '_');
            }
            fields.push(Arc::new(Field::new(name, DataType::Int64, false)));
        }
        let schema = Arc::new(arrow_schema::Schema::new(fields));
        let output = match options.format {
            ExportFormat::Csv => {
                writer.write_all(csv::header(&schema, &options).as_bytes()).map_err(unwritable)?;
                Output::Text(writer)
            }
            ExportFormat::JsonLines => Output::Text(writer),
            ExportFormat::Parquet => {
                Output::Parquet(ParquetWriter::new(writer, &schema).map_err(unwritable)?)
            }
        };
        Ok(Self { output, options, schema, text: String::new(), failure: None })
    }

    /// Adds some updates. Unless diffs are written, a negative count is an error.
    ///
    /// An error may leave the file torn, so every later call gives it again: start a new file.
    pub fn write<T: ShardTime>(&mut self, updates: &UpdateBatch<T>) -> Result<()> {
        self.guarded(|exporter| exporter.write_updates(updates))
    }

    fn guarded(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = work(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn write_updates<T: ShardTime>(&mut self, updates: &UpdateBatch<T>) -> Result<()> {
        let (rows, diffs) = (updates.rows(), updates.diffs());
        if self.options.changes {
            let objects = json::Objects::new(rows)?;
            for (row, (time, diff)) in updates.times().zip(diffs).enumerate() {
                self.text.push_str("{\"row\":");
                objects.write(row, &mut self.text)?;
                let time = serde_json::to_string(&Time::of(&time)).map_err(Error::internal)?;
                self.text.push_str(&format!(",\"time\":{time},\"diff\":{diff}}}\n"));
            }
            return self.write_text();
        }
        if self.options.diffs {
            let columns = rows
                .columns()
                .iter()
                .cloned()
                .chain([Arc::new(Int64Array::from(diffs.to_vec())) as _]);
            return self
                .write_rows(&RecordBatch::try_new(Arc::clone(&self.schema), columns.collect())?);
        }
        if let Some(count) = diffs.iter().find(|count| **count < 0) {
            return Err(err!(
                BadData,
                "a row has a count of {count}, which no number of copies stands for: export with diffs"
            ));
        }
        if diffs.iter().all(|count| *count == 1) {
            return self.write_rows(rows);
        }
        let at_once = (COPY_BYTES / crate::batch::page::widest_row(rows).max(1)).clamp(1, COPIES);
        let mut copies =
            (0..).zip(diffs).flat_map(|(row, count)| (0..*count).map(move |_| row)).peekable();
        while copies.peek().is_some() {
            let indices = UInt32Array::from_iter_values(copies.by_ref().take(at_once));
            self.write_rows(&arrow_select::take::take_record_batch(rows, &indices)?)?;
        }
        Ok(())
    }

    /// Passes what has been written of a text format on to the reader.
    pub fn flush(&mut self) -> Result<()> {
        self.guarded(|exporter| match &mut exporter.output {
            Output::Text(writer) => writer.flush().map_err(unwritable),
            Output::Parquet(_) => Ok(()),
        })
    }

    /// Ends the file, and gives the writer back.
    pub fn finish(self) -> Result<W> {
        self.failure.map_or(Ok(()), Err)?;
        let mut writer = match self.output {
            Output::Text(writer) => writer,
            Output::Parquet(writer) => writer.finish().map_err(unwritable)?,
        };
        writer.flush().map(|()| writer).map_err(unwritable)
    }

    fn write_rows(&mut self, rows: &RecordBatch) -> Result<()> {
        match (&mut self.output, self.options.format) {
            (Output::Parquet(writer), _) => return writer.write(rows).map_err(unwritable),
            (_, ExportFormat::Csv) => csv::write(rows, &self.options, &mut self.text)?,
            _ => {
                let objects = json::Objects::new(rows)?;
                (0..rows.num_rows()).try_for_each(|row| {
                    objects.write(row, &mut self.text).map(|()| self.text.push('\n'))
                })?;
            }
        }
        self.write_text()
    }

    fn write_text(&mut self) -> Result<()> {
        if let Output::Text(writer) = &mut self.output {
            writer.write_all(self.text.as_bytes()).map_err(unwritable)?;
        }
        self.text.clear();
        Ok(())
    }
}

impl<W: Write + Send> fmt::Debug for Exporter<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Exporter").field("options", &self.options).finish_non_exhaustive()
    }
}
