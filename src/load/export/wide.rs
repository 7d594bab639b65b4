//! Writes Parquet of very many columns, by encoding one column at a time.
//!
//! That takes all rows of a row group at once. And the groups must be large, since the footer
//! describes each column of each group and stays in memory until the end. So rows that outgrow a
//! small buffer wait in a temporary file, cut into columns.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{FieldRef, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::file::properties::{EnabledStatistics, WriterPropertiesBuilder, WriterPropertiesPtr};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{Type, TypePtr};

use crate::batch::page;
use crate::error::{Cause, Error};

/// How much of the rows waits in memory.
const BUFFER_BYTES: usize = 32 << 20;
/// About what an array takes besides its values.
const ARRAY_BYTES: usize = 256;
/// The size of a row group, for each of its columns.
const GROUP_BYTES_PER_COLUMN: usize = 64 << 10;

pub(super) struct WideWriter<W: Write + Send> {
    output: SerializedFileWriter<W>,
    schema: SchemaRef,
    /// The rows of the open group: first those that were spilled, then those in the buffer.
    spilled: Option<SpilledColumns>,
    buffer: Vec<RecordBatch>,
    buffer_bytes: usize,
    group_bytes: usize,
}

impl<W: Write + Send> WideWriter<W> {
    pub fn new(
        output: W,
        schema: &SchemaRef,
        properties: WriterPropertiesBuilder,
    ) -> Result<Self, Cause> {
        // An index of pages would stay in memory too.
        let properties = properties.set_statistics_enabled(EnabledStatistics::Chunk);
        let properties = properties.set_offset_index_disabled(true).build();
        let writer = ArrowWriter::try_new(output, Arc::clone(schema), Some(properties))?;
        let (output, schema) = (writer.into_serialized_writer()?.0, Arc::clone(schema));
        Ok(Self {
            output,
            schema,
            spilled: None,
            buffer: Vec::new(),
            buffer_bytes: 0,
            group_bytes: 0,
        })
    }

    pub fn write(&mut self, rows: &RecordBatch) -> Result<(), Cause> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let bytes = page::bytes(rows);
        self.buffer.push(rows.clone());
        self.buffer_bytes += bytes + ARRAY_BYTES * rows.num_columns();
        self.group_bytes += bytes;
        if self.group_bytes >= GROUP_BYTES_PER_COLUMN * self.output.schema_descr().num_columns() {
            self.write_group()
        } else if self.buffer_bytes >= BUFFER_BYTES {
            self.spill()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> Result<W, Cause> {
        if self.group_bytes > 0 {
            self.write_group()?;
        }
        Ok(self.output.into_inner()?)
    }

    fn spill(&mut self) -> Result<(), Cause> {
        let spilled = match &mut self.spilled {
            Some(spilled) => spilled,
            none => none.insert(SpilledColumns::new(self.schema.fields().len())?),
        };
        for column in 0..self.schema.fields().len() {
            let pieces: Vec<_> = self.buffer.iter().map(|rows| &**rows.column(column)).collect();
            spilled.push(column, arrow_select::concat::concat(&pieces)?)?;
        }
        self.buffer.clear();
        self.buffer_bytes = 0;
        Ok(())
    }

    fn write_group(&mut self) -> Result<(), Cause> {
        let (mut spilled, buffer) = (self.spilled.take(), std::mem::take(&mut self.buffer));
        (self.buffer_bytes, self.group_bytes) = (0, 0);
        let root = self.output.schema_descr().root_schema_ptr();
        let properties = Arc::clone(self.output.properties());
        let mut group = self.output.next_row_group()?;
        for (column, field) in self.schema.fields().iter().enumerate() {
            let mut encoders = encoders(field, &root.get_fields()[column], &properties)?;
            let earlier = spilled.iter_mut().flat_map(|spilled| spilled.pieces(column));
            let later = buffer.iter().map(|rows| Ok(Arc::clone(rows.column(column))));
            for piece in earlier.chain(later) {
                for (encoder, leaf) in encoders.iter_mut().zip(compute_leaves(field, &piece?)?) {
                    encoder.write(&leaf)?;
                }
            }
            for encoder in encoders {
                encoder.close()?.append_to_row_group(&mut group)?;
            }
        }
        group.close()?;
        Ok(())
    }
}

/// The encoders of one column's leaves. The library makes those of a whole file at once, so they are
/// taken from a file that has only this column and is never written.
fn encoders(
    field: &FieldRef,
    stored_as: &TypePtr,
    properties: &WriterPropertiesPtr,
) -> Result<Vec<ArrowColumnWriter>, Cause> {
    let root = Type::group_type_builder("root").with_fields(vec![Arc::clone(stored_as)]).build()?;
    let file = SerializedFileWriter::new(io::sink(), Arc::new(root), Arc::clone(properties))?;
    let schema = Arc::new(Schema::new([Arc::clone(field)]));
    Ok(ArrowRowGroupWriterFactory::try_new(&file, schema)?.create_column_writers(0)?)
}

/// Pieces of columns in a temporary file. All are written before any is read.
struct SpilledColumns {
    file: File,
    length: u64,
    /// For each column, where its pieces are.
    places: Vec<Vec<Range<u64>>>,
}

fn spill_failed(cause: io::Error) -> Error {
    Error::io("keeping rows in a temporary file", cause)
}

impl SpilledColumns {
    fn new(columns: usize) -> Result<Self, Error> {
        let file = tempfile::tempfile().map_err(spill_failed)?;
        Ok(Self { file, length: 0, places: vec![Vec::new(); columns] })
    }

    fn push(&mut self, column: usize, piece: ArrayRef) -> Result<(), Error> {
        let bytes = page::encode(&RecordBatch::try_from_iter([("", piece)])?)?;
        self.file.write_all(&bytes).map_err(spill_failed)?;
        let start = self.length;
        self.length += bytes.len() as u64;
        self.places[column].push(start..self.length);
        Ok(())
    }

    fn pieces(&mut self, column: usize) -> impl Iterator<Item = Result<ArrayRef, Error>> {
        let file = &mut self.file;
        self.places[column].iter().map(move |place| {
            let mut bytes = vec![0; (place.end - place.start) as usize];
            file.seek(SeekFrom::Start(place.start)).map_err(spill_failed)?;
            file.read_exact(&mut bytes).map_err(spill_failed)?;
            Ok(Arc::clone(page::decode(bytes.into())?.column(0)))
        })
    }
}
