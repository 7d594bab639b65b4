//! Record buffers: updates in memory, of many times, until they are wanted in order.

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

pub(super) trait RecordBuffer: Send {
    fn push(&mut self, page: Page, sizes: &Sizes) -> Result<()>;

    /// The memory that the updates take.
    fn bytes(&self) -> usize;

    /// Whether the buffer should be spilled before it gets more.
    fn is_full(&self, sizes: &Sizes) -> bool;

    /// Bounds on the times that the buffer holds.
    fn span(&self) -> Option<Span>;

    /// Removes the updates that are not beyond `upper`, and gives them sorted.
    fn take(&mut self, upper: &Frontier, sizes: &Sizes) -> Result<Option<RunReader>>;
}
