//! Decides how the pages of one column of one row group are read.
//!
//! The crate's reader does it, unless that would fail or take too much memory. It does not know LZO
//! and some of Hadoop's LZ4. It holds a page whole, and a decompressor for as long as the column is
//! open. And it believes the start and length of a chunk, which some writers give wrongly.

use std::fs::File;
use std::sync::Arc;

use ::parquet::basic::{Compression, ConvertedType, Encoding, Type as PhysicalType};
use ::parquet::column::page::PageReader;
use ::parquet::errors::ParquetError;
use ::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use ::parquet::file::serialized_reader::SerializedPageReader;

use super::super::long_values::{LongValues, REFERENCE_BYTES};
use super::header::{PageHeader, PageHeaders, PageKind};
use super::pages::Pages;
use crate::error::Cause;
use crate::ingest::values::cells::quoted;

/// With more columns than this, their decompressors are too many to keep.
const MANY_COLUMNS: usize = 512;
/// Text and bytes up to this size are no danger, however they are spread over the rows.
const SMALL_BYTES: u64 = 4 << 20;
/// A page beyond this size is too large to hold.
const LARGE_PAGE_BYTES: u64 = 8 << 20;
/// A batch of values that are longer than this is too large to hold.
const LONG_VALUE_BYTES: u64 = 2 << 10;

pub(super) struct ColumnChunk<'a> {
    file: &'a Arc<File>,
    metadata: &'a ColumnChunkMetaData,
    rows: usize,
    /// Whether our reader of pages is needed.
    is_ours: bool,
    pub long_values: Option<Arc<LongValues>>,
    /// About what all of the chunk would take in batches.
    pub decoded_bytes: u64,
}

impl<'a> ColumnChunk<'a> {
    /// The chunks of one group share `long_values`, which the first to need it makes.
    pub fn open(
        file: &'a Arc<File>,
        footer: &ParquetMetaData,
        group: &'a RowGroupMetaData,
        leaf: usize,
        long_values: &mut Option<Arc<LongValues>>,
    ) -> Result<Self, Cause> {
        let metadata = group.column(leaf);
        let column = || quoted(&metadata.column_path().string());
        if let Some(other) = metadata.file_path().filter(|path| !path.is_empty()) {
            return Err(format!("column {} is in the file {other}: read that", column()).into());
        }
        let values = metadata.num_values().unsigned_abs();
        let width = metadata.column_descr().type_length().max(8).unsigned_abs();
        let unencoded = metadata.unencoded_byte_array_data_bytes().unwrap_or(0);
        let decoded_bytes = (metadata.uncompressed_size().max(unencoded).unsigned_abs())
            .max(values.saturating_mul(width.into()));
        let is_ours = matches!(metadata.compression(), Compression::LZ4 | Compression::LZO)
            || group.num_columns() > MANY_COLUMNS
            || metadata.dictionary_page_offset() == Some(0)
            || has_short_chunks(footer.file_metadata().created_by());
        let rows = group.num_rows() as usize;
        let mut chunk = Self { file, metadata, rows, is_ours, long_values: None, decoded_bytes };
        if chunk.has_long_values().map_err(|cause| format!("column {}: {cause}", column()))? {
            if long_values.is_none() {
                *long_values = Some(Arc::new(LongValues::new()?));
            }
            chunk.long_values = long_values.clone();
            chunk.decoded_bytes = values.saturating_mul(REFERENCE_BYTES as u64);
            chunk.is_ours = true;
        }
        Ok(chunk)
    }

    pub fn pages(&self) -> Result<Box<dyn PageReader>, ParquetError> {
        Ok(match self.is_ours {
            true => Box::new(Pages::new(self.file, self.metadata, self.long_values.clone())),
            false => Box::new(SerializedPageReader::new(
                self.file.clone(),
                self.metadata,
                self.rows,
                None,
            )?),
        })
    }

    /// Whether the values should wait in a file, and are in an encoding that lets them.
    fn has_long_values(&self) -> Result<bool, Cause> {
        let (metadata, column) = (self.metadata, self.metadata.column_descr());
        let size = metadata.uncompressed_size().unsigned_abs();
        // A dictionary could repeat one value that is as long as all of the chunk.
        let most = size.saturating_mul(metadata.num_values().unsigned_abs());
        let most = metadata.unencoded_byte_array_data_bytes().map_or(most, i64::unsigned_abs);
        if column.physical_type() != PhysicalType::BYTE_ARRAY
            || column.converted_type() == ConvertedType::DECIMAL
            || size <= LONG_VALUE_BYTES
            || most <= SMALL_BYTES
        {
            return Ok(false);
        }
        let headers = PageHeaders::new(self.file, metadata).collect::<Result<Vec<_>, _>>()?;
        let is_plain = |page: &PageHeader| {
            use Encoding::{PLAIN, PLAIN_DICTIONARY, RLE_DICTIONARY};
            matches!(page.encoding, PLAIN | PLAIN_DICTIONARY | RLE_DICTIONARY)
        };
        let is_long = |page: &PageHeader| {
            let average = page.size / u64::from(page.values.max(1));
            let shrinks = average > 2 * REFERENCE_BYTES as u64;
            average > LONG_VALUE_BYTES || (page.size > LARGE_PAGE_BYTES && shrinks)
        };
        if !headers.iter().all(is_plain) {
            return Ok(false);
        }
        if headers.iter().any(is_long) {
            return Ok(true);
        }
        if !headers.first().is_some_and(|page| matches!(page.kind, PageKind::Dictionary)) {
            return Ok(false);
        }
        let dictionary = self.pages()?.get_next_page()?;
        Ok(dictionary.is_some_and(|page| longest(page.buffer()) > LONG_VALUE_BYTES))
    }
}

/// The length of the longest value of a dictionary page.
fn longest(mut page: &[u8]) -> u64 {
    let mut longest = 0;
    while let Some((prefix, rest)) = page.split_first_chunk() {
        let length = u32::from_le_bytes(*prefix);
        longest = longest.max(length);
        page = rest.get(length as usize..).unwrap_or_default();
    }
    longest.into()
}

/// Before version 1.2.9, parquet-mr left the header of the dictionary out of a chunk's length.
fn has_short_chunks(writer: Option<&str>) -> bool {
    let Some(version) = writer.and_then(|name| name.strip_prefix("parquet-mr")) else {
        return false;
    };
    let numbers = version.trim_start_matches(" version ").split(['.', ' ', '-']);
    numbers.map_while(|number| number.parse::<u32>().ok()).lt([1, 2, 9])
}
