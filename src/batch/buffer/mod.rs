//! Record buffers: updates of many times, held in memory until they are wanted in order.
//!
//! There is one implementation of [`RecordBuffer`] for each [`BufferKind`](super::BufferKind). A
//! buffer never refuses a page and never touches the disk. It says when it is full, and the
//! [`Sorter`](super::Sorter) that owns it then takes everything out and spills it.

mod arrow;
mod chunks;
mod vec;

pub(super) use self::arrow::ArrowBuffer;
pub(super) use self::vec::VecBuffer;
pub(crate) use chunks::Chunks;
pub(super) use chunks::{Level, level, split};

use super::budget::Sizes;
use super::{Page, RunReader};
use crate::error::Result;
use crate::time::{Frontier, Span};

/// Holds unsorted updates. Both implementations give the same updates in the same order.
pub(super) trait RecordBuffer: Send {
    fn push(&mut self, page: Page, sizes: &Sizes) -> Result<()>;

    /// The memory that the updates take.
    fn bytes(&self) -> usize;

    /// Whether the buffer should be spilled before it gets more.
    fn is_full(&self, sizes: &Sizes) -> bool;

    /// Bounds on the times that the buffer holds.
    fn span(&self) -> Option<Span>;

    /// Removes the updates that are not beyond `upper`, and gives them sorted and consolidated. The
    /// empty frontier takes all. `None` if there were none.
    fn take(&mut self, upper: &Frontier, sizes: &Sizes) -> Result<Option<RunReader>>;
}
