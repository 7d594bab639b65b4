//! Rows as a Parquet file.

use std::io::Write;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;

use super::wide::WideWriter;
use crate::error::Cause;

/// Arrow's writer holds an encoder and a compressor for each column, of up to a megabyte. So it is
/// used for no more than this many, where each field of a struct counts as one.
const NARROW_COLUMNS: usize = 256;

pub(super) enum ParquetWriter<W: Write + Send> {
    Narrow(Box<ArrowWriter<W>>),
    Wide(Box<WideWriter<W>>),
}

impl<W: Write + Send> ParquetWriter<W> {
    pub fn new(output: W, schema: &SchemaRef) -> Result<Self, Cause> {
        let properties =
            WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()));
        if ArrowSchemaConverter::new().convert(schema)?.num_columns() > NARROW_COLUMNS {
            return Ok(Self::Wide(Box::new(WideWriter::new(output, schema, properties)?)));
        }
        let properties = properties.set_max_row_group_bytes(Some(16 << 20)).build();
        let writer = ArrowWriter::try_new(output, Arc::clone(schema), Some(properties))?;
        Ok(Self::Narrow(Box::new(writer)))
    }

    pub fn write(&mut self, rows: &RecordBatch) -> Result<(), Cause> {
        match self {
            Self::Narrow(writer) => Ok(writer.write(rows)?),
            Self::Wide(writer) => writer.write(rows),
        }
    }

    pub fn finish(self) -> Result<W, Cause> {
        match self {
            Self::Narrow(writer) => Ok(writer.into_inner()?),
            Self::Wide(writer) => writer.finish(),
        }
    }
}
