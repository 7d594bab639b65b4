//! The Arrow record buffer: columns stay as they came, and only an index is sorted.

use std::sync::Arc;

use super::{Chunks, RecordBuffer};
use crate::batch::budget::Sizes;
use crate::batch::sort::ENTRY_BYTES;
use crate::batch::{Layout, Page, RunReader, Sorted};
use crate::error::Result;
use crate::time::{Frontier, Span};

/// About what a processor's last cache holds.
const CACHE_BYTES: usize = 16 << 20;

pub(in crate::batch) struct ArrowBuffer {
    layout: Arc<Layout>,
    chunks: Chunks,
}

impl ArrowBuffer {
    pub fn new(layout: &Arc<Layout>) -> Self {
        Self { layout: Arc::clone(layout), chunks: Chunks::default() }
    }
}

impl RecordBuffer for ArrowBuffer {
    fn push(&mut self, page: Page, sizes: &Sizes) -> Result<()> {
        self.chunks.push(page, sizes.page)
    }

    fn bytes(&self) -> usize {
        self.chunks.bytes()
    }

    fn is_full(&self, sizes: &Sizes) -> bool {
        // With tiny rows it is the index that runs out of room first.
        self.bytes() >= sizes.batch || self.chunks.rows() * ENTRY_BYTES >= sizes.working / 2
    }

    fn span(&self) -> Option<Span> {
        self.chunks.span()
    }

    fn take(&mut self, upper: &Frontier, sizes: &Sizes) -> Result<Option<RunReader>> {
        let (bytes, rows) = (self.chunks.bytes(), self.chunks.rows());
        let pages = self.chunks.cut(upper, sizes.page)?;
        if pages.is_empty() {
            return Ok(None);
        }
        let memory =
            bytes.saturating_sub(self.chunks.bytes()) + (rows - self.chunks.rows()) * ENTRY_BYTES;
        let pages = Sorted::new(&self.layout, pages, sizes.page)?
            .by_column((sizes.working / 3).min(CACHE_BYTES))?;
        Ok(Some(RunReader { pages, memory, consolidated: true }))
    }
}
