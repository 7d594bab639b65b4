//! The Arrow record buffer, which is the default.
//!
//! Pages stay as they came, in [`Chunks`]. When updates are taken out, [`Sorted`] sorts an index of
//! them and copies each value once, to its place in the result. The index takes memory too, so the
//! buffer is full when either the pages or their index would outgrow their size.

use std::sync::Arc;

use super::{Chunks, RecordBuffer};
use crate::batch::budget::Sizes;
use crate::batch::sort::ENTRY_BYTES;
use crate::batch::{Layout, Page, RunReader, Sorted};
use crate::error::Result;
use crate::time::{Frontier, Span};

/// About what a processor's last cache holds. A larger column gains nothing from being copied on
/// its own.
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
