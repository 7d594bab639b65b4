//! Reads Parquet, one row group at a time.
//!
//! The `parquet` crate decodes all values. It is given a schema under which it loses none
//! ([`schema`]), and for some columns their pages come from a reader of ours ([`chunk`] says which).

mod chunk;
mod codecs;
mod header;
mod lz77;
mod pages;
mod schema;

use std::fs::File;
use std::sync::Arc;

use ::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use ::parquet::basic::Type as PhysicalType;
use ::parquet::column::page::{PageIterator, PageReader};
use ::parquet::column::reader::ColumnReaderImpl;
use ::parquet::data_type::Int96Type;
use ::parquet::errors::ParquetError;
use ::parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, SchemaRef, TimeUnit};

use self::chunk::ColumnChunk;
pub(super) use self::pages::checksum;
use self::schema::FileSchema;
use super::super::{CHUNK_BYTES, CHUNK_CELLS};
use super::int96;
use super::leaf::{Leaf, Meaning};
use super::reader::BatchReader;
use super::size::CHUNK_ROWS;
use crate::error::Cause;

pub(super) struct ParquetReader {
    file: Arc<File>,
    metadata: ParquetMetaData,
    schema: FileSchema,
    /// The rows before this one have been given, or are not wanted.
    row: u64,
    group: Option<OpenGroup>,
}

struct OpenGroup {
    batches: ParquetRecordBatchReader,
    /// The row of the file that the next batch starts with, and the row after the group.
    row: u64,
    end: u64,
}

impl ParquetReader {
    /// `magic` is how `file` starts.
    pub fn open(file: File, magic: &[u8], row: u64) -> Result<Self, Cause> {
        if magic == b"PARE" {
            return Err("it is encrypted: decrypt it first".into());
        }
        let metadata = ParquetMetaDataReader::new().parse_and_finish(&file)?;
        let schema = FileSchema::new(metadata.file_metadata())?;
        Ok(Self { file: Arc::new(file), metadata, schema, row, group: None })
    }

    /// Opens the group that holds the next row, if there is one.
    fn open_group(&mut self) -> Result<Option<OpenGroup>, Cause> {
        let mut end = 0;
        for group in self.metadata.row_groups() {
            let row = end;
            end += u64::try_from(group.num_rows())?;
            if end <= self.row {
                continue;
            }
            let long_values = &mut None;
            let open =
                |leaf| ColumnChunk::open(&self.file, &self.metadata, group, leaf, long_values);
            let chunks = (0..group.num_columns()).map(open).collect::<Result<Vec<_>, _>>()?;
            for (leaf, chunk) in self.schema.leaves.iter_mut().zip(&chunks) {
                leaf.long_values = chunk.long_values.clone();
            }
            let bytes = chunks.iter().map(|chunk| chunk.decoded_bytes).fold(0, u64::saturating_add);
            let by_size = CHUNK_BYTES / (bytes / (end - row)).max(1) as usize;
            let rows = by_size.min(CHUNK_CELLS / chunks.len().max(1)).clamp(1, CHUNK_ROWS);
            let pages = GroupPages { metadata: &self.metadata, group, chunks };
            let levels = &self.schema.levels;
            let batches =
                ParquetRecordBatchReader::try_new_with_row_groups(levels, &pages, rows, None)?;
            return Ok(Some(OpenGroup { batches, row, end }));
        }
        Ok(None)
    }

    /// The type that holds all values of an `INT96` leaf.
    fn int96_type(&self, leaf: usize) -> Result<DataType, Cause> {
        let mut units = vec![TimeUnit::Microsecond, TimeUnit::Nanosecond];
        for group in self.metadata.row_groups().iter().filter(|group| group.num_rows() > 0) {
            let pages =
                ColumnChunk::open(&self.file, &self.metadata, group, leaf, &mut None)?.pages()?;
            let column = group.column(leaf).column_descr_ptr();
            let mut reader = ColumnReaderImpl::<Int96Type>::new(column, pages);
            loop {
                let (mut defined, mut repeated, mut values) = (Vec::new(), Vec::new(), Vec::new());
                reader.read_records(
                    CHUNK_ROWS,
                    Some(&mut defined),
                    Some(&mut repeated),
                    &mut values,
                )?;
                if values.is_empty() && defined.is_empty() {
                    break;
                }
                for nanos in values.iter().map(|value| int96::nanoseconds(value.data())) {
                    units.retain(|unit| int96::in_unit(nanos, *unit).is_some());
                }
            }
        }
        Ok(units.first().map_or(DataType::Utf8, |unit| DataType::Timestamp(*unit, None)))
    }
}

impl BatchReader for ParquetReader {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema.arrow)
    }

    fn next(&mut self) -> Result<Option<RecordBatch>, Cause> {
        loop {
            if self.group.is_none() {
                self.group = self.open_group()?;
            }
            let Some(group) = &mut self.group else { return Ok(None) };
            let batch = group.batches.next().transpose()?;
            group.row += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
            if group.row > group.end || (batch.is_none() && group.row < group.end) {
                return Err("a row group has another number of rows than its footer says".into());
            }
            let Some(batch) = batch else {
                self.group = None;
                continue;
            };
            if group.row > self.row {
                let wanted = (group.row - std::mem::replace(&mut self.row, group.row)) as usize;
                return Ok(Some(batch.slice(batch.num_rows() - wanted, wanted)));
            }
        }
    }

    fn share_read(&self) -> f64 {
        let rows = self.metadata.file_metadata().num_rows();
        if rows > 0 { self.row as f64 / rows as f64 } else { 1.0 }
    }

    fn skips_quickly(&self) -> bool {
        true
    }

    fn leaves(&self) -> &[Leaf] {
        &self.schema.leaves
    }

    fn settle_types(&mut self) -> Result<(), Cause> {
        let columns = self.metadata.file_metadata().schema_descr().columns();
        for (leaf, column) in columns.iter().enumerate() {
            if column.physical_type() == PhysicalType::INT96 && !self.schema.is_from_arrow {
                self.schema.leaves[leaf].meaning = Meaning::Int96(self.int96_type(leaf)?);
            }
        }
        Ok(())
    }
}

/// One row group, as the crate's decoder asks for it.
struct GroupPages<'a> {
    metadata: &'a ParquetMetaData,
    group: &'a RowGroupMetaData,
    chunks: Vec<ColumnChunk<'a>>,
}

impl RowGroups for GroupPages<'_> {
    fn num_rows(&self) -> usize {
        self.group.num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        Ok(Box::new(OneChunk(Some(self.chunks[leaf].pages()?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.group))
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.metadata
    }
}

struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = Result<Box<dyn PageReader>, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}
