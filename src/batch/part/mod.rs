//! Parts: immutable, sorted Parquet files in the blob store.
//!
//! No byte of a part is decoded before it is verified. The log holds a checksum of the footer, and
//! the footer one of each column chunk and of each page, so a reader fetches and checks only what it needs.
//!
//! | To learn | Read |
//! |---|---|
//! | How a part is written | `write`, `encoding`, `directory` |
//! | How all of it is read | `file`, `read`, `wide` |
//! | How some keys are read | `select`, `pages` |

mod directory;
mod encoding;
mod entry;
mod file;
mod pages;
mod read;
mod select;
mod wide;
mod write;

use std::sync::Arc;

use bytes::Bytes;
pub(crate) use entry::Part;
pub(super) use file::PartFile;
pub(super) use pages::FETCH_BYTES;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
pub(super) use select::sample;
pub(super) use write::PartsWriter;

use super::{KeyRange, Layout, Page, Pages};
use crate::error::{Error, Result};
use crate::storage::Storage;

impl Part {
    /// Whether it would gain a directory if it were written anew. A part that cannot be read would not.
    pub fn lacks_directory(&self, storage: &Storage, layout: &Layout) -> bool {
        let has_none = |file: Arc<PartFile>| file.directory.is_none();
        !encoding::is_wide(layout)
            && u32::try_from(self.bytes).is_ok()
            && PartFile::open(storage, self.clone(), true).is_ok_and(has_none)
    }
}

/// A part's updates within `range`, as pages of `layout`. `is_sorted` says whether its rows are in the order of
/// the layout's schema.
pub(super) fn read(
    storage: &Arc<Storage>,
    file: Arc<PartFile>,
    layout: &Arc<Layout>,
    range: Option<&Arc<KeyRange>>,
    (page_bytes, is_sorted): (usize, bool),
) -> Result<Pages> {
    let selected = range.map(|range| select::select(storage, &file, layout, range, page_bytes));
    if let Some(pages) = selected.transpose()?.flatten() {
        return Ok(pages);
    }
    let pages = read::PartReader::new(storage, file, layout, range.cloned(), page_bytes);
    let (Some(range), layout) = (range.cloned(), Arc::clone(layout)) else {
        return Ok(Box::new(pages));
    };
    Ok(Box::new(pages.map(move |page| range.filter(&page?, &layout, is_sorted))))
}

/// Where a writer's parts go.
#[derive(Clone)]
pub(crate) struct PartStore {
    pub storage: Arc<Storage>,
    /// Gives a new key, under which a part is safe from clean-up while the writer lives.
    pub next_key: Arc<dyn Fn() -> Result<String> + Send + Sync>,
}

/// One page as a Parquet file, for spilling.
pub(super) fn encode_page(page: &Page) -> Result<Bytes> {
    let write = || {
        let mut writer =
            ArrowWriter::try_new(Vec::new(), page.schema(), Some(encoding::for_spill()))?;
        writer.write(page)?;
        writer.into_inner()
    };
    write().map(Bytes::from).map_err(Error::internal)
}

pub(super) fn decode_page(bytes: Bytes) -> Result<Page> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(Error::internal)?;
    let rows = builder.metadata().file_metadata().num_rows() as usize;
    let page = builder.with_batch_size(rows).build().map_err(Error::internal)?.next();
    Ok(page.ok_or_else(|| Error::internal("a spilled page is empty"))??)
}
