//! What the splitter needs of a format.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;

use super::leaf::Leaf;
use crate::error::Cause;

/// Decodes the rows of one file in order, from the row at which it was opened.
pub(super) trait BatchReader: Send {
    fn schema(&self) -> SchemaRef;

    /// The next rows, at least one. `None` at the end.
    fn next(&mut self) -> Result<Option<RecordBatch>, Cause>;

    /// How much of the file has been decoded, from 0 to 1.
    fn share_read(&self) -> f64;

    /// Whether the rows before the first are passed without being decoded.
    fn skips_quickly(&self) -> bool;

    /// What the leaves of the last batch stand for, in the order of the schema. None need be given if
    /// their Arrow types say it all.
    fn leaves(&self) -> &[Leaf] {
        &[]
    }

    /// Looks through the values of those leaves whose best type depends on them.
    fn settle_types(&mut self) -> Result<(), Cause> {
        Ok(())
    }
}
