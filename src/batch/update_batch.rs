//! Updates as Arrow columns, in the caller's hands.
//!
//! [`UpdateBatch`] is the public form of a page. It keeps times and diffs apart from the rows, so
//! that a caller sees only the columns that are their own. Making one from a page copies no values.
//! Making a page from one checks its columns and times against the shard's.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};

use super::{Layout, Page, page};
use crate::error::{Result, err};
use crate::time::{ShardTime, TimeColumn};

/// The times of a batch: one for all rows if a caller made it, or a shard's `_time` column if it
/// was read.
#[derive(Clone, Debug)]
enum Times<T> {
    One(T),
    Stored(ArrayRef),
}

/// Rows as an Arrow record batch, each with a time and a diff.
///
/// It is what a shard of [`Arrow`](crate::Arrow) rows takes and gives. Clones share their columns.
///
/// ```
/// use std::sync::Arc;
///
/// use timely_persist::arrow_array::{ArrayRef, RecordBatch, StringArray};
/// use timely_persist::{Description, ErrorKind, Schema, Store, UpdateBatch};
///
/// let words: ArrayRef = Arc::new(StringArray::from(vec!["pear", "fig", "pear"]));
/// let rows = RecordBatch::try_from_iter([("word", words)])?;
/// let schema = Schema::new(rows.schema().fields().iter().cloned())?;
/// let updates = UpdateBatch::new(rows, 0).with_diffs(vec![1, 1, 2])?;
///
/// let shard = Store::in_memory()?.arrow_shard::<u64>("words", &schema)?;
/// let description = Description::between(0, 1);
/// let mut builder = shard.batch(description.clone())?;
/// builder.add_batch(&updates)?;
/// let _ = shard.compare_and_append(&[&builder.finish()?], &description)?;
///
/// // One fig and three pears.
/// let read = shard.snapshot(&0)?.next().unwrap()?;
/// assert_eq!(read.diffs(), [1, 3]);
/// assert_eq!(read.times().collect::<Vec<_>>(), [0, 0]);
///
/// assert_eq!(updates.with_diffs(vec![1]).unwrap_err().kind(), ErrorKind::InvalidInput);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// The rows are checked when they are written, and their columns are found by name. The write fails
/// with [`InvalidInput`](crate::ErrorKind::InvalidInput) for a column that the shard lacks, with
/// [`TypeMismatch`](crate::ErrorKind::TypeMismatch) for one of a type that the shard's cannot hold,
/// and with [`BadData`](crate::ErrorKind::BadData) if a required column is missing or has a null.
#[derive(Clone, Debug)]
pub struct UpdateBatch<T> {
    rows: RecordBatch,
    times: Times<T>,
    diffs: Int64Array,
}

impl<T: ShardTime> UpdateBatch<T> {
    /// Inserts each row once at `time`.
    pub fn new(rows: RecordBatch, time: T) -> Self {
        Self { diffs: Int64Array::from_value(1, rows.num_rows()), rows, times: Times::One(time) }
    }

    /// The same rows and times, with one diff for each row. It fails with
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for any other number of diffs.
    pub fn with_diffs(self, diffs: Vec<i64>) -> Result<Self> {
        if diffs.len() != self.len() {
            let (rows, diffs) = (self.len(), diffs.len());
            return Err(err!(InvalidInput, "{rows} rows need as many diffs, not {diffs}"));
        }
        Ok(Self { diffs: diffs.into(), ..self })
    }

    /// The rows, without times and diffs.
    pub fn rows(&self) -> &RecordBatch {
        &self.rows
    }

    /// The time of each row.
    pub fn times(&self) -> impl Iterator<Item = T> + '_ {
        let column = match &self.times {
            Times::One(time) => Err(time),
            Times::Stored(array) => Ok(TimeColumn::new(array)),
        };
        (0..self.len()).map(move |row| {
            column.as_ref().map_or_else(|time| (*time).clone(), |column| column.get(row))
        })
    }

    /// How often each row is inserted, or retracted if negative. In a snapshot, its count.
    pub fn diffs(&self) -> &[i64] {
        self.diffs.values()
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows.num_rows()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// `len` updates from `offset` on, without copying.
    ///
    /// # Panics
    /// If there are not that many, as Arrow's `slice` does.
    #[must_use]
    pub fn slice(&self, offset: usize, len: usize) -> Self {
        let times = match &self.times {
            Times::One(time) => Times::One(time.clone()),
            Times::Stored(array) => Times::Stored(array.slice(offset, len)),
        };
        Self { rows: self.rows.slice(offset, len), times, diffs: self.diffs.slice(offset, len) }
    }

    pub(crate) fn from_page(layout: &Layout, page: &Page) -> Result<Self> {
        let times = Times::Stored(Arc::clone(page::time_array(page)));
        let diffs =
            arrow_array::cast::as_primitive_array(page.column(page.num_columns() - 1)).clone();
        Ok(Self { rows: layout.rows(page)?, times, diffs })
    }

    pub(crate) fn to_page(&self, layout: &Layout) -> Result<Page> {
        let times = match &self.times {
            Times::One(time) => layout.time.constant(&layout.time.erase(time)?, self.len()),
            Times::Stored(array) if T::time_type().is_some() => Arc::clone(array),
            Times::Stored(_) => layout.time.column(&self.times().collect::<Vec<_>>())?,
        };
        layout.page(layout.schema.conform(&self.rows)?, times, Arc::new(self.diffs.clone()))
    }
}
