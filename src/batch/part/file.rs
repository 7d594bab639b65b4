//! A part that has been opened: its verified footer, and the way to its other bytes.
//!
//! Nothing here changes once it is made, so lookups keep such files in a cache and share them.

use std::io::Cursor;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow_schema::DataType;
use bytes::Bytes;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::{FieldLevels, ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::Type;
use parquet::errors::ParquetError;
use parquet::file::metadata::{PageIndexPolicy, RowGroupMetaData};
use parquet::file::reader::{ChunkReader, Length};

use super::directory::Directory;
use super::entry::{CHECKSUMS_KEY, DIRECTORY_KEY, FORMAT, FORMAT_KEY, Part};
use crate::batch::{KeyRange, Layout};
use crate::error::{Result, err};
use crate::storage::Storage;

/// A part up to this size is fetched in one call.
const SMALL_PART: u64 = 512 << 10;

/// Some ranges of a file, by their offsets.
#[derive(Clone)]
pub(super) struct Fetched {
    pub len: u64,
    pub ranges: Vec<(u64, Bytes)>,
}

impl Fetched {
    fn from(&self, start: u64) -> Result<Bytes, ParquetError> {
        let holds = |(offset, bytes): &&(u64, Bytes)| {
            (*offset..offset + bytes.len() as u64).contains(&start)
        };
        let (offset, bytes) = self.ranges.iter().find(holds).ok_or_else(unverified)?;
        Ok(bytes.slice((start - offset) as usize..))
    }
}

fn unverified() -> ParquetError {
    ParquetError::General("its metadata points outside of its data".into())
}

impl Length for Fetched {
    fn len(&self) -> u64 {
        self.len
    }
}

impl ChunkReader for Fetched {
    type T = Cursor<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        self.from(start).map(Cursor::new)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let bytes = self.from(start)?;
        (length <= bytes.len()).then(|| bytes.slice(..length)).ok_or_else(unverified)
    }
}

pub(crate) struct PartFile {
    pub(super) part: Part,
    /// All bytes of a small part.
    whole: Option<Bytes>,
    pub(super) metadata: ArrowReaderMetadata,
    /// Those of the column chunks, row group by row group.
    pub(super) checksums: Vec<u32>,
    /// Parts of earlier releases have none, nor have very wide or very large ones.
    pub(super) directory: Option<Directory>,
    /// The decoded size of an average row, for each row group.
    row_bytes: Vec<usize>,
    /// For each column that has been read alone, how to decode it.
    levels: Vec<OnceLock<FieldLevels>>,
}

impl PartFile {
    /// Fetches and verifies the footer. What helps to find keys is parsed only `for_keys`.
    pub fn open(storage: &Storage, part: Part, for_keys: bool) -> Result<Arc<Self>> {
        let (len, footer_start) = (part.bytes, part.bytes.saturating_sub(part.footer_bytes));
        let start = if len <= SMALL_PART { 0 } else { footer_start };
        let tail = storage.get(&part.key, start..len)?.ok_or_else(|| part.missing())?;
        if tail.len() as u64 != len - start {
            return Err(part.too_short());
        }
        let footer = tail.slice((footer_start - start) as usize..);
        if crc32fast::hash(&footer) != part.footer_checksum {
            return Err(part.damaged("its footer does not match its checksum"));
        }
        let indexes = if for_keys { PageIndexPolicy::Optional } else { PageIndexPolicy::Skip };
        let metadata = ArrowReaderMetadata::load(
            &Fetched { len, ranges: vec![(footer_start, footer.clone())] },
            ArrowReaderOptions::new().with_page_index_policy(indexes),
        );
        let metadata = metadata.map_err(|cause| part.damaged(cause))?;

        let entries = metadata.metadata().file_metadata().key_value_metadata();
        let entry = |key| entries?.iter().find(|entry| entry.key == key)?.value.as_deref();
        if entry(FORMAT_KEY) != Some(FORMAT) {
            return Err(err!(
                NewerFormat,
                "part {} has a newer format: upgrade to read it",
                part.key
            ));
        }
        let digits = entry(CHECKSUMS_KEY).unwrap_or_default().as_bytes().chunks(8);
        let checksums = digits
            .map_while(|hex| u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok())
            .collect();
        let directory = (for_keys && entry(DIRECTORY_KEY) == Some(FORMAT)).then(|| {
            Directory::decode(&footer, metadata.metadata())
                .ok_or_else(|| part.damaged("its directory does not fit it"))
        });
        let directory = directory.transpose()?;
        let columns = directory.as_ref().map_or(0, |_| metadata.schema().fields().len());
        // A cache must not keep damaged bytes, since the part may be restored.
        let is_sound = |whole: &Bytes| !for_keys || crc32fast::hash(whole) == part.checksum;
        let whole = (start == 0).then_some(tail).filter(is_sound);
        let levels = vec![OnceLock::new(); columns];
        let row_bytes = metadata.metadata().row_groups().iter().map(row_bytes).collect();
        Ok(Arc::new(Self { part, whole, metadata, checksums, directory, row_bytes, levels }))
    }

    /// About how much memory it takes.
    pub fn memory(&self) -> usize {
        self.whole.as_ref().map_or(0, Bytes::len)
            + self.metadata.metadata().memory_size()
            + self.directory.as_ref().map_or(0, Directory::memory)
            + 512 * self.levels.len()
    }

    /// How many columns it has before `_time` and `_diff`.
    pub(super) fn width(&self) -> usize {
        self.metadata.schema().fields().len().saturating_sub(2)
    }

    /// The directory, if its marks are of the types that `range` has. Those may have been widened since.
    pub(super) fn directory_for(&self, range: &KeyRange) -> Option<&Directory> {
        let is_unchanged =
            |(position, data_type): (&usize, _)| self.has_column(*position, data_type);
        self.directory.as_ref().filter(|_| range.typed_columns().all(is_unchanged))
    }

    /// Whether it has a directory, and the first `columns` of a whole `layout`'s order with their present types.
    pub fn has_marks_of(&self, layout: &Layout, columns: usize) -> bool {
        let is_unchanged = |at: &usize| self.has_column(*at, layout.arrow.field(*at).data_type());
        self.directory.is_some() && layout.order[..columns].iter().all(is_unchanged)
    }

    fn has_column(&self, position: usize, data_type: &DataType) -> bool {
        position < self.width() && self.metadata.schema().field(position).data_type() == data_type
    }

    /// The positions in the schema of the columns of `layout` that it has, ascending.
    pub(super) fn positions(&self, layout: &Layout) -> Vec<usize> {
        let mut positions: Vec<_> =
            layout.columns.iter().copied().filter(|at| *at < self.width()).collect();
        positions.sort_unstable();
        positions
    }

    /// How many rows take about `bytes` once decoded, in the one of these row groups with the widest rows.
    pub(super) fn rows_within(&self, bytes: usize, groups: Range<usize>) -> usize {
        let row_bytes = self.row_bytes[groups].iter().copied().max().unwrap_or(1);
        (bytes / row_bytes).clamp(1, 16_384)
    }

    /// The bytes of each range, which the caller must verify.
    pub(super) fn fetch(&self, storage: &Storage, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let fetched = match &self.whole {
            Some(whole) if ranges.iter().all(|range| range.end <= self.part.bytes) => {
                let slice =
                    |range: &Range<u64>| whole.slice(range.start as usize..range.end as usize);
                ranges.iter().map(slice).collect()
            }
            _ => storage.get_ranges(&self.part.key, ranges)?.ok_or_else(|| self.part.missing())?,
        };
        let lengths = fetched.iter().map(|bytes: &Bytes| bytes.len() as u64);
        match lengths.eq(ranges.iter().map(|range| range.end - range.start)) {
            true => Ok(fetched),
            false => Err(self.part.too_short()),
        }
    }

    /// How to decode one column of a part that has a directory.
    pub(super) fn levels(&self, column: usize) -> Result<&FieldLevels, ParquetError> {
        if let Some(levels) = self.levels[column].get() {
            return Ok(levels);
        }
        let (schema, fields) = (self.metadata.parquet_schema(), self.metadata.schema().fields());
        let mask = ProjectionMask::roots(schema, [column]);
        let levels = parquet_to_arrow_field_levels(schema, mask, Some(fields))?;
        Ok(self.levels[column].get_or_init(|| levels))
    }
}

fn row_bytes(group: &RowGroupMetaData) -> usize {
    let decoded = group.columns().iter().map(|chunk| {
        // Text that has no statistics does not say how long it is.
        let text = (chunk.column_type() == Type::BYTE_ARRAY).then(|| chunk.uncompressed_size());
        chunk.num_values() * 8 + chunk.unencoded_byte_array_data_bytes().or(text).unwrap_or(0)
    });
    (decoded.sum::<i64>() / group.num_rows().max(1)).max(1) as usize
}
