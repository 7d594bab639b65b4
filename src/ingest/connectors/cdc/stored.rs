//! Reads a shard's committed rows, which a capture retracts and takes unchanged values from.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use arrow_array::{ArrayRef, RecordBatch, UInt32Array};
use arrow_row::{RowConverter, SortField};
use arrow_select::take::take_record_batch;

use crate::batch::UpdateBatch;
use crate::error::Result;
use crate::shard::{Arrow, Lookup, ReadOptions, Shard};

const IDLE_LOOKUP: Duration = Duration::from_secs(30);

/// Repeated rows are handed over in batches as long as the one that they came in, or this long.
const REPEATS: usize = 64;

/// Some keys, by which rows can be told apart.
pub(super) struct KeySet {
    keys: RecordBatch,
    converter: RowConverter,
    places: HashMap<Box<[u8]>, u32>,
}

impl KeySet {
    pub fn new(keys: RecordBatch) -> Result<Self> {
        let fields = keys.columns().iter().map(|column| SortField::new(column.data_type().clone()));
        let converter = RowConverter::new(fields.collect())?;
        let rows = converter.convert_columns(keys.columns())?;
        let places = rows.iter().map(|row| row.data().into()).zip(0..).collect();
        Ok(Self { keys, converter, places })
    }

    /// For each of `rows`, the place of its key in the set, or null.
    pub fn places(&self, rows: &RecordBatch) -> Result<UInt32Array> {
        let column = |field: &arrow_schema::FieldRef| {
            Ok(ArrayRef::clone(rows.column(rows.schema_ref().index_of(field.name())?)))
        };
        let columns =
            self.keys.schema_ref().fields().iter().map(column).collect::<Result<Vec<_>>>()?;
        let keys = self.converter.convert_columns(&columns)?;
        Ok(keys.iter().map(|key| self.places.get(key.data()).copied()).collect())
    }
}

/// A reader of one shard, as of its last commit.
pub(super) struct StoredRows {
    pub shard: Shard<Arrow, u64>,
    options: ReadOptions<u64>,
    /// It is kept from commit to commit, since taking its lease is a commit too. With when it was last used.
    lookup: Option<(Lookup<Arrow, u64>, Instant)>,
}

impl StoredRows {
    pub fn new(shard: Shard<Arrow, u64>, options: ReadOptions<u64>) -> Self {
        Self { shard, options, lookup: None }
    }

    /// Hands over all rows, with their counts.
    pub fn all(&self, mut take: impl FnMut(UpdateBatch<u64>) -> Result<()>) -> Result<()> {
        let Some(latest) = self.shard.latest()? else { return Ok(()) };
        self.shard.snapshot_with(&latest, &self.options)?.try_for_each(|rows| take(rows?))
    }

    /// Hands over the rows that have one of `keys`, with their counts and in the shard's present columns.
    pub fn with_keys(
        &mut self,
        keys: &RecordBatch,
        mut take: impl FnMut(UpdateBatch<u64>) -> Result<()>,
    ) -> Result<()> {
        let Some(latest) = self.shard.latest()? else { return Ok(()) };
        let lookup = match self.lookup.take() {
            Some((mut lookup, _)) => lookup.advance(&latest).map(|()| lookup)?,
            None => self.shard.lookup_with(&latest, &self.options)?,
        };
        let (lookup, _) = self.lookup.insert((lookup, Instant::now()));
        lookup.get_rows(keys.columns())?.try_for_each(|rows| take(rows?))
    }

    /// Lets clean-up have the parts that a lookup keeps, if that has not been used for a while.
    pub fn release_if_idle(&mut self) {
        self.lookup.take_if(|(_, used)| used.elapsed() > IDLE_LOOKUP);
    }
}

/// Hands over each row as often as it counts, and whether that count is positive.
pub(super) fn each_copy(
    rows: &UpdateBatch<u64>,
    mut take: impl FnMut(&RecordBatch, bool) -> Result<()>,
) -> Result<()> {
    if rows.diffs().iter().all(|count| *count == 1) {
        return take(rows.rows(), true);
    }
    for sign in [1, -1] {
        let counts = (0..).zip(rows.diffs()).filter(|(_, count)| count.signum() == sign);
        let mut copies =
            counts.flat_map(|(row, count)| (0..count.unsigned_abs()).map(move |_| row)).peekable();
        while copies.peek().is_some() {
            let some = UInt32Array::from_iter_values(copies.by_ref().take(rows.len().max(REPEATS)));
            take(&take_record_batch(rows.rows(), &some)?, sign > 0)?;
        }
    }
    Ok(())
}
