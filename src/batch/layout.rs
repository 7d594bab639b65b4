//! The columns of a page, and the order that a run of such pages is in.
//!
//! A [`Schema`] says what a shard's rows are. A [`Layout`] adds `_time` and `_diff`, and may leave
//! columns out or sort by time first, as a read asks. Pages can be sorted and merged together only
//! if they have the same layout. So pages from a caller, and pages stored under an earlier schema,
//! are converted to it here before anything else sees them.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_schema::{DataType, Field, SchemaRef};

use super::{Page, Schema};
use crate::error::{Result, err};
use crate::time::{Time, TimeType};

/// Some or all of a shard's columns, followed by `_time` and `_diff`.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(crate) schema: Arc<Schema>,
    pub(crate) time: TimeType,
    /// The position in the schema of each column before `_time`.
    pub(crate) columns: Vec<usize>,
    /// The Arrow schema of a page.
    pub(crate) arrow: SchemaRef,
    /// The page's columns in the order that updates are sorted by. `_diff` is not among them.
    pub(crate) order: Vec<usize>,
    /// The Arrow schema of the columns before `_time`.
    rows: SchemaRef,
}

impl Layout {
    /// The layout of stored runs: all columns, sorted by row and then by time.
    pub(crate) fn new(schema: Arc<Schema>, time: TimeType) -> Arc<Self> {
        let columns = (0..schema.len()).collect();
        Self::of(schema, time, columns)
    }

    /// The layout of some of the same shard's columns, given by their positions in the schema.
    pub(crate) fn project(&self, columns: Vec<usize>) -> Arc<Self> {
        Self::of(Arc::clone(&self.schema), self.time.clone(), columns)
    }

    /// The same columns, sorted by time first, as a listener gives them.
    pub(crate) fn by_time(&self) -> Arc<Self> {
        let mut layout = self.clone();
        layout.order.rotate_right(1);
        Arc::new(layout)
    }

    fn of(schema: Arc<Schema>, time: TimeType, columns: Vec<usize>) -> Arc<Self> {
        let all = schema.fields();
        let mut fields: Vec<Field> =
            columns.iter().map(|&position| all[position].clone()).collect();
        let rows = Arc::new(arrow_schema::Schema::new(fields.clone()));
        for (name, data_type) in [("_time", time.data_type()), ("_diff", DataType::Int64)] {
            // Pages are read by position. Where a user's column has the name, ours gives way.
            let mut name = name.to_owned();
            while all.iter().any(|field| field.name().eq_ignore_ascii_case(&name)) {
                name.insert(0, '_');
            }
            fields.push(Field::new(name, data_type, false));
        }
        let mut place = vec![None; all.len()];
        columns.iter().enumerate().for_each(|(index, &position)| place[position] = Some(index));
        let sorted = schema.sort_order().into_iter().filter_map(|position| place[position]);
        let order = sorted.chain([columns.len()]).collect();
        let arrow = Arc::new(arrow_schema::Schema::new(fields));
        Arc::new(Self { schema, time, columns, arrow, order, rows })
    }

    pub(crate) fn rows_schema(&self) -> SchemaRef {
        Arc::clone(&self.rows)
    }

    /// Whether a page has every column of the schema.
    pub(crate) fn is_whole(&self) -> bool {
        self.columns.len() == self.schema.len()
    }

    /// Whether these are the first columns of the stored order, so that a run stays sorted by them.
    pub(crate) fn is_prefix(&self) -> bool {
        self.schema.sort_order()[..self.columns.len()]
            .iter()
            .all(|first| self.columns.contains(first))
    }

    /// A page of these columns. It fails unless they have the layout's types and one length.
    pub(crate) fn page(
        &self,
        mut rows: Vec<ArrayRef>,
        times: ArrayRef,
        diffs: ArrayRef,
    ) -> Result<Page> {
        rows.extend([times, diffs]);
        Ok(RecordBatch::try_new(Arc::clone(&self.arrow), rows)?)
    }

    /// A page of a caller's rows, all with one time and diff.
    pub(crate) fn page_at(&self, rows: &RecordBatch, time: &Time, diff: i64) -> Result<Page> {
        let len = rows.num_rows();
        let diffs = Arc::new(Int64Array::from_value(diff, len));
        self.page(self.schema.conform(rows)?, self.time.constant(time, len), diffs)
    }

    /// A page without its `_time` and `_diff`.
    pub(crate) fn rows(&self, page: &Page) -> Result<RecordBatch> {
        Ok(RecordBatch::try_new(self.rows_schema(), page.columns()[..self.columns.len()].to_vec())?)
    }

    /// Converts a page that was stored under this schema or an earlier one: it widens columns, and
    /// fills those that were added since with nulls, or with their default.
    ///
    /// `positions` says which of the schema's columns the stored page has, in ascending order. It
    /// fails if a column has a type that the schema never had, or a value that its present type
    /// cannot hold.
    pub(crate) fn upgrade(&self, stored: &Page, positions: &[usize]) -> Result<Page> {
        if stored.schema_ref() == &self.arrow {
            return Ok(stored.clone());
        }
        let [rows @ .., times, diffs] = stored.columns() else {
            return Err(err!(Corrupt, "stored updates have no time and diff"));
        };
        let find = |position| rows.get(positions.binary_search(&position).ok()?);
        let column = |&position: &usize| match find(position) {
            Some(array) => self.schema.upgrade(position, Arc::clone(array)),
            None => self.schema.filled(position, stored.num_rows()),
        };
        let rows = self.columns.iter().map(column).collect::<Result<_>>()?;
        self.page(rows, Arc::clone(times), Arc::clone(diffs))
    }

    /// [`upgrade`](Self::upgrade) for a page that has all the columns of its schema.
    pub(crate) fn upgrade_whole(&self, stored: &Page) -> Result<Page> {
        self.upgrade(stored, &(0..stored.num_columns().saturating_sub(2)).collect::<Vec<_>>())
    }
}
