//! Updates as Arrow columns, in the caller's hands.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};

use super::{Layout, Page, page};
use crate::error::{Result, err};
use crate::time::{ShardTime, TimeColumn};

#[derive(Clone, Debug)]
enum Times<T> {
    One(T),
    /// A `_time` column of a shard.
    Stored(ArrayRef, PhantomData<T>),
}

/// Rows as an Arrow record batch, each with a time and a diff.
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

    /// The same rows and times, with one diff for each row.
    pub fn with_diffs(self, diffs: Vec<i64>) -> Result<Self> {
        if diffs.len() != self.len() {
            return Err(err!(
                InvalidInput,
                "{} rows need as many diffs, not {}",
                self.len(),
                diffs.len()
            ));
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
            Times::Stored(array, _) => Ok(TimeColumn::new(array)),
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
            Times::Stored(array, _) => Times::Stored(array.slice(offset, len), PhantomData),
        };
        Self { rows: self.rows.slice(offset, len), times, diffs: self.diffs.slice(offset, len) }
    }

    pub(crate) fn from_page(layout: &Layout, page: &Page) -> Result<Self> {
        let times = Times::Stored(Arc::clone(page::time_array(page)), PhantomData);
        let diffs =
            arrow_array::cast::as_primitive_array(page.column(page.num_columns() - 1)).clone();
        Ok(Self { rows: layout.rows(page)?, times, diffs })
    }

    pub(crate) fn to_page(&self, layout: &Layout) -> Result<Page> {
        let times = match &self.times {
            Times::One(time) => layout.time.constant(&layout.time.erase(time)?, self.len()),
            Times::Stored(array, _) if T::time_type().is_some() => Arc::clone(array),
            Times::Stored(..) => layout.time.column(&self.times().collect::<Vec<_>>())?,
        };
        layout.page(layout.schema.conform(&self.rows)?, times, Arc::new(self.diffs.clone()))
    }
}
