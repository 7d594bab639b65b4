//! Reads a part one verified row group at a time.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
    RowSelector,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::reader::{ChunkReader, Length};

use super::wide::{self, Batches};
use super::{CHECKSUMS_KEY, FORMAT, FORMAT_KEY, Part};
use crate::batch::{KeyRange, Layout, Page};
use crate::error::{Result, err};
use crate::storage::Storage;

/// A part up to this size is fetched in one call.
const SMALL_PART: u64 = 512 << 10;

/// Some ranges of a file, by their offsets.
#[derive(Clone)]
struct Fetched {
    len: u64,
    ranges: Vec<(u64, Bytes)>,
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

/// Where a part's bytes come from.
struct File {
    storage: Arc<Storage>,
    part: Part,
    whole: Option<Bytes>,
}

impl File {
    fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let bytes = match &self.whole {
            Some(whole) if range.end <= self.part.bytes => {
                whole.slice(range.start as usize..range.end as usize)
            }
            _ => self
                .storage
                .get(&self.part.key, range.clone())?
                .ok_or_else(|| self.part.missing())?,
        };
        match bytes.len() as u64 == range.end - range.start {
            true => Ok(bytes),
            false => Err(self.part.damaged("it is shorter than it was written")),
        }
    }
}

pub(crate) struct PartReader {
    file: File,
    layout: Arc<Layout>,
    range: Option<Arc<KeyRange>>,
    page_bytes: usize,
    metadata: ArrowReaderMetadata,
    checksums: Vec<u32>,
    /// The positions in the schema of the stored columns that are read, ascending.
    positions: Vec<usize>,
    mask: ProjectionMask,
    groups: Range<usize>,
    group: Option<Batches>,
}

impl PartReader {
    /// Reads the layout's columns, skipping data pages that lie wholly outside of `range`.
    pub fn open(
        storage: &Arc<Storage>,
        part: Part,
        layout: &Arc<Layout>,
        range: Option<Arc<KeyRange>>,
        page_bytes: usize,
    ) -> Result<Self> {
        let mut file = File { storage: Arc::clone(storage), part, whole: None };
        let len = file.part.bytes;
        file.whole = (len <= SMALL_PART).then(|| file.fetch(0..len)).transpose()?;
        let footer_start = len.saturating_sub(file.part.footer_bytes);
        let footer = file.fetch(footer_start..len)?;
        if crc32fast::hash(&footer) != file.part.footer_checksum {
            return Err(file.part.damaged("its footer does not match its checksum"));
        }
        let indexes =
            if range.is_some() { PageIndexPolicy::Optional } else { PageIndexPolicy::Skip };
        let options = ArrowReaderOptions::new().with_page_index_policy(indexes);
        let metadata = ArrowReaderMetadata::load(
            &Fetched { len, ranges: vec![(footer_start, footer)] },
            options,
        );
        let metadata = metadata.map_err(|cause| file.part.damaged(cause))?;

        let entries = metadata.metadata().file_metadata().key_value_metadata();
        let entry = |key| entries?.iter().find(|entry| entry.key == key)?.value.as_deref();
        if entry(FORMAT_KEY) != Some(FORMAT) {
            return Err(err!(
                NewerFormat,
                "part {} has a newer format: upgrade to read it",
                file.part.key
            ));
        }
        let digits = entry(CHECKSUMS_KEY).unwrap_or_default().as_bytes().chunks(8);
        let checksums = digits
            .map_while(|hex| u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok())
            .collect();

        let stored = metadata.schema().fields().len().saturating_sub(2);
        let mut positions: Vec<usize> =
            layout.columns.iter().copied().filter(|at| *at < stored).collect();
        positions.sort_unstable();
        let roots = positions.iter().copied().chain([stored, stored + 1]);
        let mask = ProjectionMask::roots(metadata.parquet_schema(), roots);
        let (groups, layout) = (0..metadata.metadata().num_row_groups(), Arc::clone(layout));
        Ok(Self {
            file,
            layout,
            range,
            page_bytes,
            metadata,
            checksums,
            positions,
            mask,
            groups,
            group: None,
        })
    }

    /// The rows of a group in data pages that may hold keys of the range. `None` stands for all.
    fn select(&self, group: usize) -> Option<RowSelection> {
        let (range, metadata) = (self.range.as_ref()?, self.metadata.metadata());
        let field = self.metadata.schema().fields().get(self.layout.schema.sort_order()[0])?;
        let statistics = StatisticsConverter::try_new(
            field.name(),
            self.metadata.schema(),
            self.metadata.parquet_schema(),
        )
        .ok()?;
        let (index, groups) = (&**metadata.page_index()?, [group]);
        let counts =
            statistics.data_page_row_counts(index, metadata.row_groups(), &groups).ok()??;
        let nulls = statistics.data_page_null_counts(index, &groups).ok()?;
        let mins = statistics.data_page_mins(index, &groups).ok()?;
        let overlaps = range.overlaps(&mins, &statistics.data_page_maxes(index, &groups).ok()?)?;
        if overlaps.len() != counts.len() || nulls.len() != counts.len() {
            return None;
        }
        let selector = |((count, nulls), overlaps): ((&u64, Option<u64>), bool)| match overlaps
            || nulls != Some(0)
        {
            true => RowSelector::select(*count as usize),
            false => RowSelector::skip(*count as usize),
        };
        Some(counts.values().iter().zip(&nulls).zip(overlaps).map(selector).collect())
    }

    /// Fetches and verifies the chosen column chunks of a group, neighbours in one call.
    fn fetch(&self, group: usize) -> Result<Fetched> {
        let chunks = self.metadata.metadata().row_group(group).columns();
        let chosen = chunks.iter().enumerate().filter(|(leaf, _)| self.mask.leaf_included(*leaf));
        let chosen: Vec<_> = chosen.map(|(leaf, chunk)| (leaf, chunk.byte_range())).collect();
        let mut ranges = Vec::new();
        for neighbours in chosen.chunk_by(|(_, (start, len)), (_, (next, _))| start + len == *next)
        {
            let (offset, (last, last_len)) =
                (neighbours[0].1.0, neighbours[neighbours.len() - 1].1);
            let bytes = self.file.fetch(offset..last + last_len)?;
            for (leaf, (start, len)) in neighbours {
                let checksum =
                    crc32fast::hash(&bytes[(start - offset) as usize..][..*len as usize]);
                if self.checksums.get(group * chunks.len() + leaf) != Some(&checksum) {
                    let column = chunks[*leaf].column_path();
                    return Err(self
                        .file
                        .part
                        .damaged(format_args!("column {column} does not match its checksum")));
                }
            }
            ranges.push((offset, bytes));
        }
        Ok(Fetched { len: self.file.part.bytes, ranges })
    }

    fn open_group(&self, group: usize) -> Result<Option<Batches>> {
        let selection = self.select(group);
        if selection.as_ref().is_some_and(|selection| !selection.selects_any()) {
            return Ok(None);
        }
        let facts = self.metadata.metadata().row_group(group);
        let decoded = facts.columns().iter().map(|chunk| {
            chunk.num_values() * 8 + chunk.unencoded_byte_array_data_bytes().unwrap_or(0)
        });
        let row_bytes = (decoded.sum::<i64>() / facts.num_rows().max(1)).max(1) as usize;
        let fetched = self.fetch(group)?;
        let open = |columns, rows| {
            let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
                fetched.clone(),
                self.metadata.clone(),
            )
            .with_row_groups(vec![group])
            .with_projection(columns)
            .with_batch_size(rows);
            if let Some(selection) = &selection {
                builder = builder.with_row_selection(selection.clone());
            }
            builder.build()
        };
        let rows = (self.page_bytes / row_bytes).clamp(1, 16_384);
        wide::batches(facts, &self.mask, rows, open)
            .map(Some)
            .map_err(|cause| self.file.part.damaged(cause))
    }
}

impl Iterator for PartReader {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        loop {
            if let Some(stored) = self.group.as_mut().and_then(Iterator::next) {
                let stored = stored.map_err(|cause| self.file.part.damaged(cause));
                return Some(
                    stored.and_then(|stored| self.layout.upgrade(&stored, &self.positions)),
                );
            }
            self.group = None;
            let group = self.groups.next()?;
            match self.open_group(group) {
                Ok(reader) => self.group = reader,
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
