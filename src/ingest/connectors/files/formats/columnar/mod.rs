//! Parquet and Arrow IPC: the formats that store typed columns.
//!
//! A [`BatchReader`] decodes the file. The splitter cuts its batches to the size of a chunk, gives
//! them the types that a shard can hold, and sends them on as Arrow IPC. A worker then fits them to
//! the types that the shard has.

mod adapt;
mod int96;
mod ipc;
mod leaf;
mod long_values;
mod parquet;
mod reader;
mod size;
mod storable;

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::Field;

pub(super) use self::adapt::parse;
use self::ipc::IpcReader;
use self::parquet::ParquetReader;
use self::reader::BatchReader;
use super::CHUNK_BYTES;
use super::chunk::{Chunk, ChunkOrigin, settled_field};
use super::layout::match_names;
use super::options::{FileFormat, FileOptions, given_type};
use super::position::{FilePosition, rewritten};
use super::source::{FileBytes, failure};
use crate::error::{Cause, Error, ErrorKind, Result, catch_panic};
use crate::ingest::values::arrays::LARGEST_ROW_BYTES;

pub(super) struct ColumnarSplitter {
    pub position: FilePosition,
    origin: Arc<ChunkOrigin>,
    /// The name of the format, for messages.
    format: &'static str,
    size: u64,
    reader: Box<dyn BatchReader>,
    /// Rows that were decoded beyond the position.
    pending: Option<RecordBatch>,
}

impl ColumnarSplitter {
    pub fn open(
        source: FileBytes,
        options: &FileOptions,
        resume: Option<&FilePosition>,
    ) -> Result<Self> {
        let (name, stamp) = (source.name.clone(), source.stamp);
        let failed = |cause| failure(&name, cause);
        let file = source.into_file()?;
        let size = stamp.map_or_else(|| file.metadata().map(|m| m.len()), |stamp| Ok(stamp.size));
        let size = size.map_err(failed)?;
        let magic = first_bytes(&file).map_err(failed)?;
        let is_parquet = match &magic[..] {
            b"PAR1" | b"PARE" => true,
            b"ARRO" | b"FEA1" | b"\xff\xff\xff\xff" => false,
            _ => options.format != Some(FileFormat::Arrow),
        };
        let format = if is_parquet { "Parquet" } else { "Arrow IPC" };
        let crc = match resume {
            Some(from) if stamp.is_some() && stamp == from.stamp => from.crc,
            _ => checksum(&file).map_err(failed)?,
        };
        if resume.is_some_and(|from| from.crc != crc || from.layout.is_some()) {
            return Err(rewritten(
                &name,
                &format!("{format} cannot be continued once it has changed"),
            ));
        }
        let position =
            FilePosition { stamp, crc, ..resume.cloned().unwrap_or(FilePosition::start(stamp)) };
        let reader = guarded(&name, format, || -> Result<Box<dyn BatchReader>, Cause> {
            Ok(match is_parquet {
                true => Box::new(ParquetReader::open(file, &magic, position.offset)?),
                false => Box::new(IpcReader::open(file, &magic, position.offset)?),
            })
        })?;
        let types = options.column_types().to_vec();
        let origin = Arc::new(ChunkOrigin { name, encoding: String::new(), types });
        Ok(Self { position, origin, format, size, reader, pending: None })
    }

    pub fn columns(&mut self, known: &[Field]) -> Result<Vec<Field>> {
        let (schema, reader) = (self.reader.schema(), &mut self.reader);
        let names = adapt::names(&schema);
        let slots = match_names(&names, known);
        let empty = guarded(&self.origin.name, self.format, || {
            if slots.contains(&None) {
                reader.settle_types()?;
            }
            storable::batch(&RecordBatch::new_empty(schema), reader.leaves())
        })?;
        let column = |((name, slot), field): ((&String, Option<usize>), &Arc<Field>)| {
            let given = given_type(&self.origin.types, name);
            settled_field(name, slot.map(|slot| &known[slot]), given)
                .map_or_else(|| adapt::new_column(name, field), Ok)
        };
        let columns = names.iter().zip(slots).zip(empty.schema_ref().fields()).map(column);
        columns.collect::<Result<_>>().map_err(|error| error.context(&self.origin.name))
    }

    pub fn next(&mut self, max_rows: usize) -> Result<Option<Chunk>> {
        let origin = self.origin.clone();
        let Some(batch) = guarded(&origin.name, self.format, || self.cut(max_rows))? else {
            // The next run need not decode all of an Arrow file to find that nothing is left.
            self.position.ended |= !self.reader.skips_quickly();
            return Ok(None);
        };
        let (first, rows) = (self.position.offset + 1, batch.num_rows());
        let payload = encode(&batch)?.into();
        self.position.offset += rows as u64;
        self.position.rows = self.position.offset;
        Ok(Some(Chunk { origin, layout: None, first, rows, payload }))
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        let share = if self.position.ended { 1.0 } else { self.reader.share_read() };
        (self.size.min((self.size as f64 * share) as u64), Some(self.size))
    }

    /// The rows of the next chunk.
    fn cut(&mut self, max_rows: usize) -> Result<Option<RecordBatch>, Cause> {
        if self.pending.is_none() && !self.position.ended {
            self.pending = self.reader.next()?;
        }
        let Some(batch) = self.pending.take() else { return Ok(None) };
        let leaves = self.reader.leaves();
        let Some(rows) = size::chunk_rows(&batch, leaves, max_rows) else {
            let (row, limit) = (self.position.offset + 1, LARGEST_ROW_BYTES >> 20);
            return Err(format!("row {row} is over the limit of {limit} MiB: split it").into());
        };
        let left = batch.num_rows() - rows;
        self.pending = (left > 0).then(|| batch.slice(rows, left));
        storable::batch(&batch.slice(0, rows), leaves).map(Some)
    }
}

fn encode(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    writer.write(batch)?;
    let mut bytes = writer.into_inner()?;
    bytes.shrink_to_fit();
    Ok(bytes)
}

fn first_bytes(mut file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(4).read_to_end(&mut bytes)?;
    file.rewind()?;
    Ok(bytes)
}

fn checksum(mut file: &File) -> io::Result<u32> {
    let crc = parquet::checksum(BufReader::with_capacity(CHUNK_BYTES, file))?;
    file.rewind().map(|()| crc)
}

/// Names the file in a reader's error. The libraries panic on some damaged files.
fn guarded<T>(name: &str, format: &str, work: impl FnOnce() -> Result<T, Cause>) -> Result<T> {
    catch_panic("its reader", || {
        work().map_err(|cause| Error::caused_by(ErrorKind::BadData, cause))
    })
    .map_err(|error| {
        error
            .with_kind(ErrorKind::BadData)
            .context(format_args!("{name} cannot be read as {format}"))
    })
}
