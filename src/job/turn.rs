//! How many rows an operator emits before the others get a turn.
//!
//! Those rows wait in memory as Rust values, whose size nobody can ask. But each was made from rows of pages that
//! this worker has read in the step. So the widest of those stands for it.

use std::cell::Cell;

use crate::batch::{Page, page};

/// The most rows of a turn, however small they are.
const MAX_ROWS: usize = 8192;

pub(super) struct Turn {
    bytes: usize,
    rows: Cell<usize>,
}

impl Turn {
    /// Turns whose rows take about `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self { bytes, rows: Cell::new(MAX_ROWS) }
    }

    pub fn rows(&self) -> usize {
        self.rows.get()
    }

    /// Notes a page whose rows may be emitted.
    pub fn note(&self, page: &Page) {
        self.rows.update(|rows| rows.min(self.bytes / page::widest_row(page).max(1)).max(1));
    }

    /// Forgets the pages of the last step.
    pub fn reset(&self) {
        self.rows.set(MAX_ROWS);
    }
}
