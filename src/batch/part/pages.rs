//! Decodes chosen rows of one column, from just the Parquet pages that have them.
//!
//! The Parquet reader is shown those pages as if they were the whole column, and told which of their rows to
//! keep. Pages are fetched as it asks for them, neighbours together, and each is checked before it sees it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::ArrayRef;
use bytes::Bytes;
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelection};
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use zstd::zstd_safe::{DCtx, get_frame_content_size};

use super::PartFile;
use super::directory::{Directory, StoredPage};
use crate::batch::probes::gallop;
use crate::error::{Error, Result};
use crate::storage::Storage;

/// Pages that are at most this far apart are fetched as one range.
const GAP_BYTES: u64 = 2 << 10;

/// About how much of one column is fetched at once.
pub(crate) const FETCH_BYTES: usize = 64 << 10;

/// What the readers of one part's columns share.
pub(super) struct PageSource {
    pub storage: Arc<Storage>,
    pub file: Arc<PartFile>,
    /// Ranges that have been fetched ahead, by their offsets in order. If there are any, they have all pages.
    pub fetched: Vec<(u64, Bytes)>,
    /// Why a page could not be had. The Parquet reader would turn that into text.
    pub failure: Mutex<Option<Error>>,
}

impl PageSource {
    /// Fetches in one call all pages of `columns` that have `rows`, unless they are more than `limit` bytes.
    pub fn fetch_ahead(
        &mut self,
        directory: &Directory,
        columns: impl Iterator<Item = usize>,
        rows: &[Range<usize>],
        limit: u64,
    ) -> Result<bool> {
        let mut ranges = Vec::new();
        for column in columns {
            let (leaves, is_flat) = leaves(&self.file, column);
            let (spans, _) = spans(directory, is_flat.then_some(leaves.start), rows);
            for (leaf, span) in leaves.flat_map(|leaf| spans.iter().map(move |span| (leaf, span))) {
                let (dictionary, data) = span.pages(directory, leaf);
                ranges.extend(dictionary.iter().chain(data).map(StoredPage::bytes));
            }
        }
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let is_close = next.start < last.end + GAP_BYTES;
            last.end = if is_close { last.end.max(next.end) } else { last.end };
            is_close
        });
        let fits = ranges.iter().map(|range| range.end - range.start).sum::<u64>() <= limit;
        if fits {
            let fetched = self.file.fetch(&self.storage, &ranges)?;
            self.fetched = ranges.iter().map(|range| range.start).zip(fetched).collect();
        }
        Ok(fits)
    }

    /// A page's body, if it has been fetched ahead.
    fn body(&self, page: &StoredPage) -> Option<Bytes> {
        let after = self.fetched.partition_point(|(offset, _)| *offset <= page.bytes().start);
        let (offset, bytes) = &self.fetched[after.checked_sub(1)?];
        let [start, end] = [page.bytes().start, page.bytes().end].map(|at| (at - offset) as usize);
        (end <= bytes.len()).then(|| bytes.slice(start..end))
    }

    fn explain(&self, cause: impl std::fmt::Display) -> Error {
        self.failure.lock().take().unwrap_or_else(|| self.file.part.damaged(cause))
    }
}

/// The values of some rows of one column, in arrays of a fixed length but for the last.
pub(super) struct ColumnValues {
    source: Arc<PageSource>,
    reader: ParquetRecordBatchReader,
}

impl ColumnValues {
    /// Reads `rows`, which are in order and do not overlap, `batch_rows` at a time.
    pub fn new(
        source: &Arc<PageSource>,
        directory: &Directory,
        column: usize,
        rows: &[Range<usize>],
        batch_rows: usize,
    ) -> Result<Self> {
        let (leaves, is_flat) = leaves(&source.file, column);
        let (spans, selection) = spans(directory, is_flat.then_some(leaves.start), rows);
        let shown = ShownPages { source, directory, spans };
        let open = |levels| {
            ParquetRecordBatchReader::try_new_with_row_groups(
                levels,
                &shown,
                batch_rows,
                Some(selection),
            )
        };
        let reader = source.file.levels(column).and_then(open);
        Ok(Self {
            reader: reader.map_err(|cause| source.explain(cause))?,
            source: Arc::clone(source),
        })
    }

    /// The next array, which must have so many `rows`.
    pub fn next(&mut self, rows: usize) -> Result<ArrayRef> {
        let batch = self.reader.next().transpose().map_err(|cause| self.source.explain(cause))?;
        let array =
            batch.map(|batch| Arc::clone(batch.column(0))).filter(|array| array.len() == rows);
        array.ok_or_else(|| self.source.explain("a column is too short"))
    }
}

/// The leaves of a column, and whether it is flat. The pages of a nested column do not start at the same rows, so
/// it is read by row groups.
fn leaves(file: &PartFile, column: usize) -> (Range<usize>, bool) {
    let schema = file.metadata.parquet_schema();
    let first =
        |column| gallop(0..schema.num_columns(), |leaf| schema.get_column_root_idx(leaf) < column);
    (first(column)..first(column + 1), schema.root_schema().get_fields()[column].is_primitive())
}

/// One data page of a row group, or all of them.
struct PageSpan {
    group: usize,
    page: Option<usize>,
    rows: usize,
}

impl PageSpan {
    /// The dictionary that it needs, if any, and its data pages.
    fn pages<'a>(
        &self,
        directory: &'a Directory,
        leaf: usize,
    ) -> (&'a [StoredPage], &'a [StoredPage]) {
        let (dictionary, data) = directory.chunk(self.group, leaf);
        (dictionary, self.page.map_or(data, |at| &data[at..=at]))
    }
}

/// The pages of `leaf`, or else the row groups, that have `rows`, and which of their own rows those are.
fn spans(
    directory: &Directory,
    leaf: Option<usize>,
    rows: &[Range<usize>],
) -> (Vec<PageSpan>, RowSelection) {
    let starts = &directory.group_starts;
    let (mut spans, mut kept) = (Vec::new(), Vec::with_capacity(rows.len()));
    // The last span ends before row `end` of the part, and `skipped` rows before that are in no span.
    let (mut end, mut skipped) = (0, 0);
    for range in rows {
        while end < range.end {
            let row = end.max(range.start);
            let group = starts.partition_point(|start| *start <= row) - 1;
            let (mut page, mut own) = (None, starts[group]..starts[group + 1]);
            if let Some((_, pages)) = leaf.map(|leaf| directory.chunk(group, leaf)) {
                let first_row = |page: &StoredPage| starts[group] + page.values_before as usize;
                // Pages have about equally many rows, and each that a search looks at is a miss of the cache.
                let guess = (row - own.start) * pages.len() / own.len();
                let at = match first_row(&pages[guess]) <= row {
                    true => gallop(guess..pages.len(), |at| first_row(&pages[at]) <= row) - 1,
                    false => guess - gallop(0..guess, |back| first_row(&pages[guess - back]) > row),
                };
                page = Some(at);
                own = first_row(&pages[at])..pages.get(at + 1).map_or(own.end, first_row);
            }
            (skipped, end) = (skipped + own.start - end, own.end);
            spans.push(PageSpan { group, page, rows: own.len() });
        }
        kept.push(range.start - skipped..range.end - skipped);
    }
    (spans, RowSelection::from_consecutive_ranges(kept.into_iter(), end - skipped))
}

/// The spans as the Parquet reader sees them.
struct ShownPages<'a> {
    source: &'a Arc<PageSource>,
    directory: &'a Directory,
    spans: Vec<PageSpan>,
}

impl RowGroups for ShownPages<'_> {
    fn num_rows(&self) -> usize {
        self.spans.iter().map(|span| span.rows).sum()
    }

    fn column_chunks(&self, leaf: usize) -> ParquetResult<Box<dyn PageIterator>> {
        let (mut pages, mut chunks, mut last_group) = (VecDeque::new(), VecDeque::new(), None);
        for span in &self.spans {
            let (dictionary, data) = span.pages(self.directory, leaf);
            let is_new = last_group.replace(span.group) != Some(span.group);
            // A decoder takes only one dictionary, and a list's last row ends with its chunk.
            if chunks.is_empty() || (is_new && (!dictionary.is_empty() || span.page.is_none())) {
                chunks.push_back(0);
            }
            let before = pages.len();
            pages.extend(dictionary.iter().filter(|_| is_new));
            pages.extend(data);
            chunks.back_mut().into_iter().for_each(|count| *count += pages.len() - before);
        }
        let is_compressed = |group: &RowGroupMetaData| {
            group.column(leaf).compression() != Compression::UNCOMPRESSED
        };
        let is_compressed = self.metadata().row_groups().first().is_some_and(is_compressed);
        let source = Arc::clone(self.source);
        let queue = PageQueue { source, leaf, is_compressed, pages, bodies: VecDeque::new() };
        Ok(Box::new(ShownChunks { queue: Arc::new(Mutex::new(queue)), chunks }))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.metadata().row_groups().iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.source.file.metadata.metadata()
    }
}

/// The pages of one leaf that are still to be decoded, and the fetched bodies of the first of them.
struct PageQueue {
    source: Arc<PageSource>,
    leaf: usize,
    is_compressed: bool,
    pages: VecDeque<StoredPage>,
    bodies: VecDeque<Bytes>,
}

impl PageQueue {
    fn fetch(&mut self) -> Result<()> {
        let PageSource { storage, file, .. } = &*self.source;
        let (mut ranges, mut places, mut total) = (Vec::<Range<u64>>::new(), Vec::new(), 0);
        for page in &self.pages {
            let bytes = page.bytes();
            match ranges.last_mut() {
                _ if total > FETCH_BYTES => break,
                Some(last) if (last.end..last.end + GAP_BYTES).contains(&bytes.start) => {
                    last.end = bytes.end
                }
                _ => ranges.push(bytes.clone()),
            }
            places.push((ranges.len() - 1, bytes));
            total += page.length as usize;
        }
        let fetched = file.fetch(storage, &ranges)?;
        self.bodies.extend(places.into_iter().map(|(at, bytes)| {
            let start = ranges[at].start;
            fetched[at].slice((bytes.start - start) as usize..(bytes.end - start) as usize)
        }));
        Ok(())
    }

    fn pop(&mut self) -> Result<Option<Page>> {
        if self.bodies.is_empty() {
            match self.pages.front().and_then(|page| self.source.body(page)) {
                Some(body) => self.bodies.push_back(body),
                None => self.fetch()?,
            }
        }
        let Some((page, mut buf)) = self.pages.pop_front().zip(self.bodies.pop_front()) else {
            return Ok(None);
        };
        let file = &self.source.file;
        if crc32fast::hash(&buf) != page.checksum {
            let column = file.metadata.parquet_schema().column(self.leaf);
            return Err(file.part.mismatch(column.path()));
        }
        if self.is_compressed && !buf.is_empty() {
            buf = decompress(&buf)
                .ok_or_else(|| file.part.damaged("a page cannot be decompressed"))?;
        }
        let (num_values, encoding) = (page.values, page.encoding);
        Ok(Some(match page.is_dictionary {
            true => Page::DictionaryPage { buf, num_values, encoding, is_sorted: false },
            false => Page::DataPage {
                buf,
                num_values,
                encoding,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            },
        }))
    }
}

fn decompress(body: &[u8]) -> Option<Bytes> {
    thread_local! {
        /// Kept for the thread, because making a context costs more than a small page does.
        static CONTEXT: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    }
    let mut plain = Vec::with_capacity(get_frame_content_size(body).ok()??.try_into().ok()?);
    CONTEXT.with_borrow_mut(|context| context.decompress(&mut plain, body)).ok()?;
    Some(plain.into())
}

/// The queue's pages as column chunks, by how many each has.
struct ShownChunks {
    queue: Arc<Mutex<PageQueue>>,
    chunks: VecDeque<usize>,
}

impl Iterator for ShownChunks {
    type Item = ParquetResult<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        let left = self.chunks.pop_front()?;
        Some(Ok(Box::new(ShownChunk { queue: Arc::clone(&self.queue), left })))
    }
}

impl PageIterator for ShownChunks {}

struct ShownChunk {
    queue: Arc<Mutex<PageQueue>>,
    left: usize,
}

impl Iterator for ShownChunk {
    type Item = ParquetResult<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for ShownChunk {
    fn get_next_page(&mut self) -> ParquetResult<Option<Page>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        let mut queue = self.queue.lock();
        queue.pop().map_err(|error| {
            *queue.source.failure.lock() = Some(error);
            ParquetError::General("a page cannot be read".into())
        })
    }

    fn peek_next_page(&mut self) -> ParquetResult<Option<PageMetadata>> {
        let queue = self.queue.lock();
        Ok(queue.pages.front().filter(|_| self.left > 0).map(|page| PageMetadata {
            num_rows: None,
            num_levels: Some(page.values as usize),
            is_dict: page.is_dictionary,
        }))
    }

    fn skip_next_page(&mut self) -> ParquetResult<()> {
        self.get_next_page().map(drop)
    }
}
