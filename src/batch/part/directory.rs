//! A part's directory: its [marks](crate::batch::marks), and the place and checksum of every Parquet page.
//!
//! With it a read fetches and checks single pages. It lies between the last row group and Parquet's own
//! footer, where other readers of Parquet ignore it, and the footer's checksum covers it. Parquet's page index
//! has no checksums, and takes much longer to parse. In little-endian numbers of 32 bits, unless they say so:
//!
//! ```text
//! the digits of a mark, and then each mark's digits, of 64 bits
//! for each row group, for each column chunk: the number of its pages, and for each page:
//!     offset and length of its body, CRC-32 of that, number of values, encoding (plus 256 for a dictionary)
//! ```

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use parquet::basic::{Compression, Encoding};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

use crate::batch::marks::Marks;

/// What is added to the encoding of a dictionary page.
const DICTIONARY: u32 = 256;

/// One Parquet page. Its header is not needed to read it.
#[derive(Clone, Copy)]
pub(super) struct StoredPage {
    offset: u32,
    pub length: u32,
    pub checksum: u32,
    pub values: u32,
    /// How many values of its column chunk come before it. Where nothing repeats, values are rows.
    pub values_before: u32,
    pub encoding: Encoding,
    pub is_dictionary: bool,
}

impl StoredPage {
    pub fn bytes(&self) -> Range<u64> {
        u64::from(self.offset)..u64::from(self.offset) + u64::from(self.length)
    }
}

pub(super) struct Directory {
    pub marks: Marks,
    /// The first row of each row group, and then the number of rows.
    pub group_starts: Vec<usize>,
    pages: Vec<StoredPage>,
    /// Where the pages of each column chunk start, and then their number.
    chunk_starts: Vec<usize>,
    leaves: usize,
}

impl Directory {
    /// The directory of a `file` of less than 4 GiB, which so far has these row groups.
    pub fn encode(
        marks: &Marks,
        groups: &[RowGroupMetaData],
        file: &[u8],
    ) -> Result<Vec<u8>, ParquetError> {
        let mut bytes = Vec::new();
        bytes.put_u32_le(marks.width as u32);
        marks.digits.iter().for_each(|digit| bytes.put_u64_le(*digit));
        for chunk in groups.iter().flat_map(RowGroupMetaData::columns) {
            let pages = describe_pages(chunk, file)?;
            bytes.put_u32_le(pages.len() as u32);
            pages.iter().flatten().for_each(|number| bytes.put_u32_le(*number));
        }
        Ok(bytes)
    }

    /// Reads the directory at the start of `bytes`. `None` if it does not fit the file's `metadata`.
    pub fn decode(mut bytes: &[u8], metadata: &ParquetMetaData) -> Option<Self> {
        let mut group_starts = vec![0];
        for group in metadata.row_groups() {
            group_starts.push(group_starts.last()? + usize::try_from(group.num_rows()).ok()?);
        }
        let (rows, width) = (*group_starts.last()?, bytes.try_get_u32_le().ok()? as usize);
        let digits = bytes.split_off(..Marks::count(rows).checked_mul(8 * width)?)?;
        let digits = digits.as_chunks().0.iter().map(|digit| u64::from_le_bytes(*digit)).collect();

        let leaves = metadata.file_metadata().schema_descr().num_columns();
        let (mut pages, mut chunk_starts) = (Vec::new(), vec![0]);
        for _ in 0..leaves * metadata.num_row_groups() {
            let (count, mut values_before) = (bytes.try_get_u32_le().ok()? as usize, 0_u32);
            for entry in bytes.split_off(..count * 20)?.as_chunks::<4>().0.as_chunks::<5>().0 {
                let [offset, length, checksum, values, kind] = entry.map(u32::from_le_bytes);
                let is_own = |encoding: &&Encoding| **encoding as u32 == kind % DICTIONARY;
                let encoding = *Encoding::VARIANTS.iter().find(is_own)?;
                let is_dictionary = kind >= DICTIONARY;
                pages.push(StoredPage {
                    offset,
                    length,
                    checksum,
                    values,
                    values_before,
                    encoding,
                    is_dictionary,
                });
                values_before =
                    values_before.checked_add(if is_dictionary { 0 } else { values })?;
            }
            chunk_starts.push(pages.len());
        }
        pages.shrink_to_fit();
        Some(Self {
            marks: Marks { width, digits, rows },
            group_starts,
            pages,
            chunk_starts,
            leaves,
        })
    }

    /// The dictionary of a column chunk, if it has one, and its data pages.
    pub fn chunk(&self, group: usize, leaf: usize) -> (&[StoredPage], &[StoredPage]) {
        let at = group * self.leaves + leaf;
        let pages = &self.pages[self.chunk_starts[at]..self.chunk_starts[at + 1]];
        pages.split_at(pages.first().is_some_and(|first| first.is_dictionary).into())
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.pages[..]) + 8 * (self.marks.digits.len() + self.chunk_starts.len())
    }
}

/// The directory's entry for each page of a chunk.
///
/// The Parquet reader does not say where a page is. But told that the chunk is not compressed, it hands out
/// each body as a slice of the bytes that it was given, and that slice's address does.
fn describe_pages(chunk: &ColumnChunkMetaData, file: &[u8]) -> Result<Vec<[u32; 5]>, ParquetError> {
    let (start, length) = chunk.byte_range();
    let bytes = Bytes::copy_from_slice(&file[start as usize..][..length as usize]);
    let alone = (chunk.clone().into_builder())
        .set_compression(Compression::UNCOMPRESSED)
        .set_dictionary_page_offset(None)
        .set_data_page_offset(0)
        .build()?;
    let addresses = bytes.as_ptr_range();
    let pages = SerializedPageReader::new(Arc::new(bytes.clone()), &alone, 0, None)?;
    let describe = |page: parquet::column::page::Page| {
        let body = page.buffer();
        let offset = match body.as_ptr() {
            _ if body.is_empty() => 0,
            address if addresses.contains(&address) => address.addr() - addresses.start.addr(),
            _ => return Err(ParquetError::General("a page is not where its chunk is".into())),
        };
        let kind = page.encoding() as u32 + if page.is_dictionary_page() { DICTIONARY } else { 0 };
        let offset = start as u32 + offset as u32;
        Ok([offset, body.len() as u32, crc32fast::hash(body), page.num_values(), kind])
    };
    pages.map(|page| describe(page?)).collect()
}
