//! Streams a Parquet file as chunks of Arrow IPC.

mod adapt;

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::sync::Arc;

use ::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use ::parquet::file::metadata::RowGroupMetaData;
use arrow_array::RecordBatch;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{ArrowError, Field};

pub(super) use self::adapt::parse;
use super::chunk::{Chunk, ChunkOrigin, settled_field};
use super::layout::match_names;
use super::options::{FileOptions, given_type};
use super::position::{FilePosition, rewritten};
use super::source::{FileBytes, failure};
use super::{CHUNK_BYTES, CHUNK_CELLS};
use crate::error::{Cause, Error, ErrorKind, Result, catch_panic, err};
use crate::ingest::values::cells::{MAX_COLUMNS, MAX_DEPTH};

/// Dictionaries can hide how long the values are, so the rows of a batch are bounded as well.
const BATCH_ROWS: usize = 8192;

pub(super) struct ParquetSplitter {
    pub position: FilePosition,
    origin: Arc<ChunkOrigin>,
    file: File,
    size: u64,
    metadata: ArrowReaderMetadata,
    /// The reader of the present row group.
    reader: Option<ParquetRecordBatchReader>,
    /// Rows that were decoded beyond the position.
    pending: Option<RecordBatch>,
}

impl ParquetSplitter {
    pub fn open(
        source: FileBytes,
        options: &FileOptions,
        resume: Option<&FilePosition>,
    ) -> Result<Self> {
        let (name, stamp) = (source.name.clone(), source.stamp);
        let file = source.into_file()?;
        let size = stamp.map_or_else(|| file.metadata().map(|m| m.len()), |stamp| Ok(stamp.size));
        let size = size.map_err(|cause| failure(&name, cause))?;
        let crc = match resume {
            Some(from) if stamp.is_some() && stamp == from.stamp => from.crc,
            _ => checksum(&file).map_err(|cause| failure(&name, cause))?,
        };
        if resume.is_some_and(|from| from.crc != crc || from.layout.is_some()) {
            return Err(rewritten(&name, "a Parquet file cannot be continued once it has changed"));
        }
        let metadata =
            guarded(&name, || ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()))?;
        let leaves = metadata.parquet_schema().columns();
        if leaves.len() > MAX_COLUMNS
            || leaves.iter().any(|leaf| leaf.path().parts().len() > MAX_DEPTH)
        {
            return Err(err!(
                BadData,
                "{name} exceeds the limit of {MAX_COLUMNS} columns or {MAX_DEPTH} levels of nesting"
            ));
        }
        let position =
            FilePosition { stamp, crc, ..resume.cloned().unwrap_or(FilePosition::start(stamp)) };
        let types = options.column_types().to_vec();
        let origin = Arc::new(ChunkOrigin { name, encoding: String::new(), types });
        Ok(Self { position, origin, file, size, metadata, reader: None, pending: None })
    }

    pub fn columns(&self, known: &[Field]) -> Vec<Field> {
        let schema = self.metadata.schema();
        let names = adapt::names(schema);
        (names.iter().zip(match_names(&names, known)).zip(schema.fields()))
            .map(|((name, slot), field)| {
                let given = given_type(&self.origin.types, name);
                settled_field(name, slot.map(|slot| &known[slot]), given)
                    .unwrap_or_else(|| adapt::plain_field(name, field))
            })
            .collect()
    }

    pub fn next(&mut self, max_rows: usize) -> Result<Option<Chunk>> {
        let origin = self.origin.clone();
        let Some(batch) = guarded(&origin.name, || self.batch())? else { return Ok(None) };
        let rows = batch.num_rows().min(max_rows);
        let payload = guarded(&origin.name, || encode(&batch.slice(0, rows)))?.into();
        self.pending =
            (rows < batch.num_rows()).then(|| batch.slice(rows, batch.num_rows() - rows));
        let first = self.position.offset + 1;
        self.position.offset += rows as u64;
        self.position.rows = self.position.offset;
        Ok(Some(Chunk { origin, layout: None, first, rows, payload }))
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        let rows = self.metadata.metadata().file_metadata().num_rows().unsigned_abs();
        let done =
            (u128::from(self.size) * u128::from(self.position.offset)).checked_div(rows.into());
        (done.map_or(self.size, |done| self.size.min(done as u64)), Some(self.size))
    }

    fn batch(&mut self) -> Result<Option<RecordBatch>, ArrowError> {
        if let Some(batch) = self.pending.take() {
            return Ok(Some(batch));
        }
        if let Some(batch) = self.reader.as_mut().and_then(Iterator::next) {
            return batch.map(Some);
        }
        let mut skip = self.position.offset;
        for (index, group) in self.metadata.metadata().row_groups().iter().enumerate() {
            if let Some(after) = skip.checked_sub(group.num_rows().unsigned_abs()) {
                skip = after;
                continue;
            }
            let (file, metadata) = (self.file.try_clone()?, self.metadata.clone());
            let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata)
                .with_row_groups(vec![index])
                .with_offset(skip as usize)
                .with_batch_size(batch_rows(group))
                .build()?;
            let short = || ArrowError::ParquetError("a row group lacks some of its rows".into());
            return self.reader.insert(reader).next().ok_or_else(short)?.map(Some);
        }
        Ok(None)
    }
}

/// How many rows of this group make a chunk.
fn batch_rows(group: &RowGroupMetaData) -> usize {
    let sizes = group.columns().iter().map(|column| {
        column.uncompressed_size().max(column.unencoded_byte_array_data_bytes().unwrap_or(0))
    });
    let row_bytes = sizes.fold(0, i64::saturating_add) / group.num_rows().max(1);
    let by_size = CHUNK_BYTES / row_bytes.max(1) as usize;
    by_size.min(CHUNK_CELLS / group.num_columns().max(1)).clamp(1, BATCH_ROWS)
}

fn encode(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    writer.write(batch)?;
    let mut bytes = writer.into_inner()?;
    bytes.shrink_to_fit();
    Ok(bytes)
}

fn checksum(file: &File) -> io::Result<u32> {
    let mut reader = BufReader::with_capacity(CHUNK_BYTES, file);
    let mut crc = crc32fast::Hasher::new();
    while let block @ [_, ..] = reader.fill_buf()? {
        crc.update(block);
        let length = block.len();
        reader.consume(length);
    }
    Ok(crc.finalize())
}

/// The Parquet reader panics on some damaged files.
fn guarded<T, E: Into<Cause>>(name: &str, work: impl FnOnce() -> Result<T, E>) -> Result<T> {
    catch_panic("its reader", || {
        work().map_err(|cause| Error::caused_by(ErrorKind::BadData, cause))
    })
    .map_err(|error| {
        error
            .with_kind(ErrorKind::BadData)
            .context(format_args!("{name} cannot be read as Parquet"))
    })
}
