//! Writes a sorted run as parts, uploading each while the next is encoded.

use std::fmt::Write as _;
use std::sync::Arc;
use std::thread::JoinHandle;

use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;

use super::PartStore;
use super::directory::Directory;
use super::encoding::{self, DATA_PAGE_BYTES};
use super::entry::{CHECKSUMS_KEY, DIRECTORY_KEY, FORMAT, FORMAT_KEY, Part};
use crate::batch::budget::Sizes;
use crate::batch::marks::MarksBuilder;
use crate::batch::sort_column::SortColumn;
use crate::batch::{Layout, Page, page};
use crate::error::{Error, Result, err};
use crate::threads::spawn;

/// What a reader needs for each column besides its pages, mostly to decompress them.
const DECODER_BYTES: u64 = 48 << 10;

/// The first page of a part has at least this many rows, if it can, since it picks the encodings.
const SAMPLE_ROWS: usize = 512;

fn unwritable(cause: ParquetError) -> Error {
    err!(BadData, from cause, "cannot encode a part: {cause}")
}

struct OpenPart {
    writer: ArrowWriter<Vec<u8>>,
    updates: u64,
    group_bytes: usize,
    /// The leading digit of the first and of the latest row.
    bounds: (Option<u64>, Option<u64>),
    /// `None` if the part is too wide for a directory.
    marks: Option<MarksBuilder>,
}

impl OpenPart {
    fn close(mut self, key: String) -> Result<(Part, Bytes), ParquetError> {
        self.writer.flush()?;
        self.writer.sync()?;
        let (mut checksums, mut memory) = (String::new(), 0);
        for group in self.writer.flushed_row_groups() {
            let mut needed = 0;
            for chunk in group.columns() {
                let (start, len) = chunk.byte_range();
                let checksum =
                    crc32fast::hash(&self.writer.inner()[start as usize..][..len as usize]);
                let _ = write!(checksums, "{checksum:08x}");
                needed += len
                    + (chunk.uncompressed_size() as u64).min(2 * DATA_PAGE_BYTES as u64)
                    + DECODER_BYTES;
            }
            memory = needed.max(memory);
        }
        let footer_start = self.writer.bytes_written();
        if let Some(marks) = self.marks.filter(|_| u32::try_from(footer_start).is_ok()) {
            let (groups, file) = (self.writer.flushed_row_groups(), self.writer.inner());
            let directory = Directory::encode(&marks.finish(), groups, file)?;
            self.writer.write_all(&directory)?;
            self.writer
                .append_key_value_metadata(KeyValue::new(DIRECTORY_KEY.into(), FORMAT.to_owned()));
        }
        self.writer.append_key_value_metadata(KeyValue::new(FORMAT_KEY.into(), FORMAT.to_owned()));
        self.writer.append_key_value_metadata(KeyValue::new(CHECKSUMS_KEY.into(), checksums));
        let file = self.writer.into_inner()?;
        let part = Part {
            key,
            bytes: file.len() as u64,
            updates: self.updates,
            checksum: crc32fast::hash(&file),
            footer_bytes: (file.len() - footer_start) as u64,
            footer_checksum: crc32fast::hash(&file[footer_start..]),
            memory,
            bounds: self.bounds.0.zip(self.bounds.1),
        };
        Ok((part, file.into()))
    }
}

pub(crate) struct PartsWriter {
    layout: Arc<Layout>,
    store: PartStore,
    sizes: Sizes,
    /// Pages that wait until there are enough of them to open a part with.
    waiting: Vec<Page>,
    open: Option<OpenPart>,
    upload: Option<JoinHandle<Result<()>>>,
    parts: Vec<Part>,
}

impl PartsWriter {
    pub fn new(layout: &Arc<Layout>, store: &PartStore, sizes: Sizes) -> Self {
        let (layout, store) = (Arc::clone(layout), store.clone());
        Self {
            layout,
            store,
            sizes,
            waiting: Vec::new(),
            open: None,
            upload: None,
            parts: Vec::new(),
        }
    }

    /// Adds a page that is not empty.
    pub fn push(&mut self, page: Page) -> Result<()> {
        self.waiting.push(page);
        let enough = self.waiting.iter().map(Page::num_rows).sum::<usize>() >= SAMPLE_ROWS
            || self.waiting.iter().map(page::bytes).sum::<usize>() >= self.sizes.page;
        if self.open.is_some() || enough { self.write_waiting() } else { Ok(()) }
    }

    /// Gives the parts, once all are durable.
    pub fn finish(mut self) -> Result<Vec<Part>> {
        self.write_waiting()?;
        if let Some((key, file)) = self.close_part()? {
            self.store.storage.put(&key, &file)?;
        }
        self.await_upload()?;
        Ok(std::mem::take(&mut self.parts))
    }

    fn write_waiting(&mut self) -> Result<()> {
        let Some(page) = page::concat(&std::mem::take(&mut self.waiting))? else { return Ok(()) };
        let leading = |row: usize| -> Result<Option<u64>> {
            let column = SortColumn::new(&page.column(self.layout.order[0]).slice(row, 1))?;
            Ok(column.is_valid(0).then(|| column.digit(0, 0)))
        };
        let open = match &mut self.open {
            Some(open) => open,
            closed => {
                let properties = Some(encoding::for_part(&self.layout, &page)?);
                let writer = ArrowWriter::try_new(Vec::new(), page.schema(), properties)
                    .map_err(unwritable)?;
                closed.insert(OpenPart {
                    writer,
                    updates: 0,
                    group_bytes: 0,
                    bounds: (leading(0)?, None),
                    marks: (!encoding::is_wide(&self.layout)).then(MarksBuilder::default),
                })
            }
        };
        open.writer.write(&page).map_err(unwritable)?;
        open.marks.iter_mut().try_for_each(|marks| marks.push(&self.layout, &page))?;
        open.updates += page.num_rows() as u64;
        open.bounds.1 = leading(page.num_rows() - 1)?;
        open.group_bytes += page::bytes(&page);
        if open.group_bytes >= self.sizes.row_group {
            open.group_bytes = 0;
            open.writer.flush().map_err(unwritable)?;
        }
        if open.writer.bytes_written() >= self.sizes.part && open.group_bytes == 0 {
            self.await_upload()?;
            if let Some((key, file)) = self.close_part()? {
                let storage = Arc::clone(&self.store.storage);
                self.upload = Some(spawn("persist-upload", move || storage.put(&key, &file))?);
            }
        }
        Ok(())
    }

    fn close_part(&mut self) -> Result<Option<(String, Bytes)>> {
        let Some(open) = self.open.take() else { return Ok(None) };
        let key = (self.store.next_key)()?;
        let (part, file) = open.close(key.clone()).map_err(unwritable)?;
        self.parts.push(part);
        Ok(Some((key, file)))
    }

    fn await_upload(&mut self) -> Result<()> {
        let Some(upload) = self.upload.take() else { return Ok(()) };
        upload.join().map_err(|_| Error::internal("an upload panicked"))?
    }
}

impl Drop for PartsWriter {
    /// An upload must not outlive its writer's lease, or clean-up would miss the part.
    fn drop(&mut self) {
        let _ = self.await_upload();
    }
}
