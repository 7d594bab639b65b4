//! Reads the rows of some keys from a part that has a directory.
//!
//! The marks give the blocks that may have them. For a lookup, the key's columns of those blocks are read
//! first, and the other columns only where a key matches. So a key that the part lacks costs one small page.
//! Where each call takes long, the pages of all columns are fetched at the start instead, in one call.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, UInt32Array, UInt64Array};
use arrow_schema::{DataType, SchemaRef};
use parquet::file::statistics::Statistics;

use super::PartFile;
use super::directory::Directory;
use super::pages::{ColumnValues, PageSource};
use crate::batch::marks::add_range;
use crate::batch::probes::Probes;
use crate::batch::sort_column::SortColumn;
use crate::batch::{KeyRange, Layout, Page, Pages};
use crate::error::Result;
use crate::storage::Storage;

/// The most that is fetched of a part in one call from a blob store that is not near. More is read by row groups.
const FAR_FETCH_BYTES: u64 = 2 << 20;

/// Rows that take over half of this on average are not sampled.
const SAMPLED_ROW_BYTES: usize = 128 << 10;

/// Where the values of one column of the result come from.
enum ColumnOrigin {
    Stored(ColumnValues),
    /// This column of the probes.
    Probes(usize),
    /// A time or a diff that all of the part's updates share, as Parquet stores it.
    Constant(i64),
}

/// The rows that equal a probe.
#[derive(Default)]
struct Matches {
    rows: Vec<Range<usize>>,
    /// The number of each probe that was found, and in how many rows.
    probes: Vec<(u32, usize)>,
}

struct SelectedRows {
    layout: Arc<Layout>,
    range: Arc<KeyRange>,
    /// The stored columns that are read: their positions in the schema, and their fields with time and diff.
    positions: Vec<usize>,
    fields: SchemaRef,
    origins: Vec<ColumnOrigin>,
    /// For a lookup, the probe of each row that is left.
    probes: Box<dyn Iterator<Item = u32> + Send>,
    left: usize,
    batch_rows: usize,
}

/// The updates of `range` in pages of `layout`. `None` if the part is better read by whole column chunks.
pub(super) fn select(
    storage: &Arc<Storage>,
    file: &Arc<PartFile>,
    layout: &Arc<Layout>,
    range: &Arc<KeyRange>,
    page_bytes: usize,
) -> Result<Option<Pages>> {
    let Some(directory) = file.directory_for(range) else { return Ok(None) };
    let (stored, width) = (file.metadata.schema(), file.width());
    let (mut rows, probes) = (range.candidates(&directory.marks), range.probes.as_ref());
    if probes.is_none() && 2 * count(&rows) > directory.marks.rows {
        return Ok(None);
    }
    let positions = file.positions(layout);
    let columns: Vec<_> = positions.iter().copied().chain([width, width + 1]).collect();
    let (fetched, failure) = Default::default();
    let mut source =
        PageSource { storage: Arc::clone(storage), file: Arc::clone(file), fetched, failure };
    let needed = columns.iter().copied().filter(|column| constant(file, *column).is_none());
    if !storage.blob.is_near()
        && !rows.is_empty()
        && !source.fetch_ahead(directory, needed, &rows, FAR_FETCH_BYTES)?
    {
        return Ok(None);
    }
    let source = Arc::new(source);
    // Values that repeat take more memory than the footer shows. But every row group fitted when it was written.
    let (groups, starts) = (directory.group_starts.len() - 1, &directory.group_starts);
    let full_groups = starts[..groups].windows(2).map(|pair| pair[1] - pair[0]);
    let batch_rows = full_groups.fold(file.rows_within(page_bytes, 0..groups), usize::min);

    let mut found = Vec::new();
    if let Some(probes) = probes {
        Matches { rows, probes: found } =
            find(&source, directory, range, probes, &rows, batch_rows)?;
    }
    if rows.is_empty() {
        return Ok(Some(Box::new(std::iter::empty())));
    }
    let left = count(&rows);
    let origin = |&column: &usize| {
        let probed = range.columns.iter().position(|own| *own == column && probes.is_some());
        match probed.map(ColumnOrigin::Probes).or_else(|| constant(file, column)) {
            Some(known) => Ok(known),
            None => ColumnValues::new(&source, directory, column, &rows, batch_rows.min(left))
                .map(ColumnOrigin::Stored),
        }
    };
    let fields = match columns.len() == stored.fields().len() {
        true => Arc::clone(stored),
        false => Arc::new(stored.project(&columns)?),
    };
    Ok(Some(Box::new(SelectedRows {
        layout: Arc::clone(layout),
        range: Arc::clone(range),
        origins: columns.iter().map(origin).collect::<Result<_>>()?,
        probes: Box::new(
            found.into_iter().flat_map(|(probe, rows)| std::iter::repeat_n(probe, rows)),
        ),
        positions,
        fields,
        left,
        batch_rows,
    })))
}

/// The first `columns` of the stored order in some `rows`, which are in order. `None` if the part cannot give single
/// rows, or has such large ones that they would take much memory.
pub(in crate::batch) fn sample(
    storage: &Arc<Storage>,
    file: Arc<PartFile>,
    layout: &Layout,
    columns: usize,
    rows: &[Range<usize>],
) -> Result<Option<Vec<ArrayRef>>> {
    let (fetched, failure) = Default::default();
    let source = Arc::new(PageSource { storage: Arc::clone(storage), file, fetched, failure });
    let (file, total) = (&source.file, count(rows));
    let directory = file.directory.as_ref().filter(|own| {
        file.has_marks_of(layout, columns)
            && file.rows_within(SAMPLED_ROW_BYTES, 0..own.group_starts.len() - 1) > 1
    });
    let Some(directory) = directory else { return Ok(None) };
    let read = |at: &usize| ColumnValues::new(&source, directory, *at, rows, total)?.next(total);
    layout.order[..columns].iter().map(read).collect::<Result<_>>().map(Some)
}

fn count(rows: &[Range<usize>]) -> usize {
    rows.iter().map(Range::len).sum()
}

/// Reads the keys of the `candidates`, and matches them against `probes`.
fn find(
    source: &Arc<PageSource>,
    directory: &Directory,
    range: &KeyRange,
    probes: &Probes,
    candidates: &[Range<usize>],
    batch_rows: usize,
) -> Result<Matches> {
    let (mut matches, total) = (Matches::default(), count(candidates));
    if total == 0 {
        return Ok(matches);
    }
    let batch_rows = batch_rows.min(total);
    let open =
        |column: &usize| ColumnValues::new(source, directory, *column, candidates, batch_rows);
    let mut columns = range.columns.iter().map(open).collect::<Result<Vec<_>>>()?;
    // The candidates are read as if they followed each other. `before` of them precede range number `at`.
    let (mut at, mut before) = (0, 0);
    for first in (0..total).step_by(batch_rows) {
        let rows = batch_rows.min(total - first);
        let keys = columns.iter_mut().map(|column| SortColumn::new(&column.next(rows)?));
        probes.find(&keys.collect::<Result<Vec<_>>>()?, rows, |probe, equal| {
            while before + candidates[at].len() <= first + equal.start {
                (at, before) = (at + 1, before + candidates[at].len());
            }
            // The rows of one key follow each other in the part, so they are all in one range.
            let start = candidates[at].start + first + equal.start - before;
            add_range(&mut matches.rows, start..start + equal.len());
            matches.probes.push((probe as u32, equal.len()));
        });
    }
    Ok(matches)
}

/// The one value of `_time` or `_diff`, if the statistics of all row groups agree on it.
fn constant(file: &PartFile, column: usize) -> Option<ColumnOrigin> {
    let (fields, schema) = (file.metadata.schema().fields(), file.metadata.parquet_schema());
    let is_plain = |field: &Arc<arrow_schema::Field>| {
        matches!(field.data_type(), DataType::Int64 | DataType::UInt64)
    };
    if column < file.width() || !fields[column..].iter().all(is_plain) {
        return None;
    }
    let leaf = schema.num_columns() - (fields.len() - column);
    let mut bounds = file.metadata.metadata().row_groups().iter().map(|group| {
        let Statistics::Int64(own) = group.column(leaf).statistics()? else { return None };
        own.min_opt().filter(|least| Some(*least) == own.max_opt())
    });
    let value = bounds.next()??;
    bounds.all(|own| own == Some(value)).then_some(ColumnOrigin::Constant(*value))
}

impl SelectedRows {
    fn read(&mut self, rows: usize) -> Result<Page> {
        let probes = self.range.probes.as_ref();
        let numbers =
            probes.map(|_| UInt32Array::from_iter_values(self.probes.by_ref().take(rows)));
        let keys = probes.zip(numbers).map(|(probes, numbers)| probes.take(&numbers));
        let keys = keys.transpose()?.unwrap_or_default();
        let column = |(origin, field): (&mut ColumnOrigin, &Arc<arrow_schema::Field>)| match origin
        {
            ColumnOrigin::Stored(values) => values.next(rows),
            ColumnOrigin::Probes(column) => Ok(Arc::clone(&keys[*column])),
            ColumnOrigin::Constant(value) => Ok(match field.data_type() {
                DataType::UInt64 => {
                    Arc::new(UInt64Array::from_value(value.cast_unsigned(), rows)) as ArrayRef
                }
                _ => Arc::new(Int64Array::from_value(*value, rows)),
            }),
        };
        let columns = self.origins.iter_mut().zip(self.fields.fields()).map(column);
        let stored =
            RecordBatch::try_new(Arc::clone(&self.fields), columns.collect::<Result<_>>()?)?;
        let page = self.layout.upgrade(&stored, &self.positions)?;
        if probes.is_some() { Ok(page) } else { self.range.filter(&page, &self.layout, true) }
    }
}

impl Iterator for SelectedRows {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        let rows = Some(self.left.min(self.batch_rows)).filter(|rows| *rows > 0)?;
        let page = self.read(rows);
        self.left = if page.is_ok() { self.left - rows } else { 0 };
        Some(page)
    }
}
