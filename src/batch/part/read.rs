//! Reads a part one verified row group at a time.

use std::sync::Arc;

use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReaderBuilder, RowSelection, RowSelector};

use super::PartFile;
use super::file::Fetched;
use super::wide::{self, Batches};
use crate::batch::{KeyRange, Layout, Page};
use crate::error::Result;
use crate::storage::Storage;

pub(super) struct PartReader {
    storage: Arc<Storage>,
    file: Arc<PartFile>,
    layout: Arc<Layout>,
    range: Option<Arc<KeyRange>>,
    page_bytes: usize,
    /// The positions in the schema of the stored columns that are read, ascending.
    positions: Vec<usize>,
    mask: ProjectionMask,
    groups: std::vec::IntoIter<usize>,
    group: Option<Batches>,
}

impl PartReader {
    /// Reads the layout's columns. It skips the row groups that the part's marks put outside of `range`, or else
    /// the data pages that Parquet's page index does.
    pub fn new(
        storage: &Arc<Storage>,
        file: Arc<PartFile>,
        layout: &Arc<Layout>,
        range: Option<Arc<KeyRange>>,
        page_bytes: usize,
    ) -> Self {
        let positions = file.positions(layout);
        let roots = positions.iter().copied().chain([file.width(), file.width() + 1]);
        let mask = ProjectionMask::roots(file.metadata.parquet_schema(), roots);
        let mut groups: Vec<_> = (0..file.metadata.metadata().num_row_groups()).collect();
        if let Some((range, directory)) =
            range.as_ref().and_then(|own| Some((own, file.directory_for(own)?)))
        {
            let (rows, starts) = (range.candidates(&directory.marks), &directory.group_starts);
            groups.retain(|group| {
                let first = rows.partition_point(|own| own.end <= starts[*group]);
                rows.get(first).is_some_and(|own| own.start < starts[group + 1])
            });
        }
        let groups = groups.into_iter();
        let (storage, layout) = (Arc::clone(storage), Arc::clone(layout));
        Self { storage, file, layout, range, page_bytes, positions, mask, groups, group: None }
    }

    /// The rows of a group in data pages that may hold keys of the range. `None` stands for all.
    fn select(&self, group: usize) -> Option<RowSelection> {
        let (range, metadata) = (self.range.as_ref()?, self.file.metadata.metadata());
        let field = self.file.metadata.schema().fields().get(self.layout.schema.sort_order()[0])?;
        let statistics = StatisticsConverter::try_new(
            field.name(),
            self.file.metadata.schema(),
            self.file.metadata.parquet_schema(),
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
        let chunks = self.file.metadata.metadata().row_group(group).columns();
        let chosen = chunks.iter().enumerate().filter(|(leaf, _)| self.mask.leaf_included(*leaf));
        let chosen: Vec<_> = chosen.map(|(leaf, chunk)| (leaf, chunk.byte_range())).collect();
        let neighbours =
            || chosen.chunk_by(|(_, (start, len)), (_, (next, _))| start + len == *next);
        let span = |own: &[(usize, (u64, u64))]| {
            let (last, last_len) = own[own.len() - 1].1;
            own[0].1.0..last + last_len
        };
        let spans: Vec<_> = neighbours().map(span).collect();
        let fetched = self.file.fetch(&self.storage, &spans)?;
        let ranges: Vec<_> = spans.iter().map(|span| span.start).zip(fetched).collect();
        for (own, (offset, bytes)) in neighbours().zip(&ranges) {
            for (leaf, (start, len)) in own {
                let checksum =
                    crc32fast::hash(&bytes[(start - offset) as usize..][..*len as usize]);
                if self.file.checksums.get(group * chunks.len() + leaf) != Some(&checksum) {
                    return Err(self.file.part.mismatch(chunks[*leaf].column_path()));
                }
            }
        }
        Ok(Fetched { len: self.file.part.bytes, ranges })
    }

    fn open_group(&self, group: usize) -> Result<Option<Batches>> {
        let selection = self.select(group);
        if selection.as_ref().is_some_and(|selection| !selection.selects_any()) {
            return Ok(None);
        }
        let facts = self.file.metadata.metadata().row_group(group);
        let fetched = self.fetch(group)?;
        let open = |columns, rows| {
            let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
                fetched.clone(),
                self.file.metadata.clone(),
            )
            .with_row_groups(vec![group])
            .with_projection(columns)
            .with_batch_size(rows);
            if let Some(selection) = &selection {
                builder = builder.with_row_selection(selection.clone());
            }
            builder.build()
        };
        let rows = self.file.rows_within(self.page_bytes, group..group + 1);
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
