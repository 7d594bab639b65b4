//! Reads one Parquet file of a table, as rows of the table's columns.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{BooleanArray, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, FieldRef, Schema, TimeUnit};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type as PhysicalType;
use roaring::RoaringTreemap;

use super::actions::FileAction;
use super::place::TablePlace;
use super::schema::{DeltaField, TableLayout};
use super::{conform, deletion_vector, malformed};
use crate::error::{Cause, Error, Result};

/// About how large a batch is, going by the size of its file's pages.
const BATCH_BYTES: i64 = 512 << 10;

/// The error for a Parquet file that cannot be read. A failure of the disk is not blamed on the file.
pub(super) fn unreadable(file: &str, cause: Cause) -> Error {
    // The Parquet reader passes such a failure on as text.
    match cause.to_string().contains("(os error ") {
        true => Error::io(format_args!("cannot read `{file}` of the Delta table"), cause),
        false => malformed(file, cause),
    }
}

/// The same field with timestamps in microseconds, which reach all years.
fn in_microseconds(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Timestamp(TimeUnit::Nanosecond, None) => {
            DataType::Timestamp(TimeUnit::Microsecond, None)
        }
        DataType::List(item) => DataType::List(in_microseconds(item)),
        DataType::Map(entry, sorted) => DataType::Map(in_microseconds(entry), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(in_microseconds).collect()),
        other => other.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// An open data file.
pub(crate) struct DataFile<'a> {
    action: &'a FileAction,
    file: File,
    metadata: ArrowReaderMetadata,
}

/// Some rows of a file, and the position of the first.
pub(crate) struct FileRows {
    pub first: u64,
    pub rows: RecordBatch,
}

impl FileRows {
    /// The rows whose positions are in `set`, or with `inside` false those that are not.
    pub fn select(&self, set: &RoaringTreemap, inside: bool) -> Result<RecordBatch> {
        let (count, mut positions) = (self.rows.num_rows(), set.iter());
        let mut keep = vec![!inside; count];
        positions.advance_to(self.first);
        for at in
            positions.map(|position| position - self.first).take_while(|at| *at < count as u64)
        {
            keep[at as usize] = inside;
        }
        Ok(arrow_select::filter::filter_record_batch(&self.rows, &BooleanArray::from(keep))?)
    }
}

impl FileAction {
    /// The positions of the file's rows that do not count.
    pub fn deleted_rows(&self, place: &TablePlace) -> Result<RoaringTreemap> {
        deletion_vector::read(place, self)
    }
}

impl<'a> DataFile<'a> {
    pub fn open(place: &TablePlace, action: &'a FileAction) -> Result<Self> {
        let file = place.open(&action.path)?;
        let load = || {
            // The table says what the types are, whatever the file's writer had in memory.
            let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
            let metadata = ArrowReaderMetadata::load(&file, options.clone())?;
            let leaves = metadata.parquet_schema().columns();
            if leaves.iter().all(|leaf| leaf.physical_type() != PhysicalType::INT96) {
                return Ok(metadata);
            }
            // Spark's timestamps, which are otherwise read as nanoseconds, and wrap around after 2262.
            let fields = Vec::from_iter(metadata.schema().fields().iter().map(in_microseconds));
            let options = options.with_schema(Arc::new(Schema::new(fields)));
            ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options)
        };
        let metadata = load().map_err(|cause| unreadable(&action.path, cause.into()))?;
        Ok(Self { action, file, metadata })
    }

    pub fn row_groups(&self) -> usize {
        self.metadata.metadata().num_row_groups()
    }

    /// Gives `take` all rows of these row groups, deleted ones too, with the columns of `layout`.
    pub fn read(
        &self,
        layout: &TableLayout,
        groups: Range<usize>,
        mut take: impl FnMut(FileRows) -> Result<()>,
    ) -> Result<()> {
        let failed = |cause: Cause| unreadable(&self.action.path, cause);
        let all = self.metadata.metadata().row_groups();
        let mut first = all[..groups.start].iter().map(|group| group.num_rows() as u64).sum();
        let row_bytes = all.iter().map(|own| own.total_byte_size() / own.num_rows().max(1)).max();
        let batch_rows = (BATCH_BYTES / row_bytes.unwrap_or(0).max(1)).clamp(1, 8192);
        let is_stored = |column: &&DeltaField| !layout.partitioned_by.contains(&column.name);
        let stored = layout.columns.iter().filter(is_stored);
        let roots =
            stored.filter_map(|own| conform::position(own, self.metadata.schema().fields()));
        let file = self.file.try_clone().map_err(|cause| failed(cause.into()))?;
        let batches =
            ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.metadata.clone())
                .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), roots))
                .with_row_groups(groups.collect())
                .with_batch_size(batch_rows as usize)
                .build();
        let schema = Arc::new(Schema::new(layout.fields()));
        for batch in batches.map_err(|cause| failed(cause.into()))? {
            let batch = batch.map_err(|cause| failed(cause.into()))?;
            let count = batch.num_rows();
            let values = |column: &DeltaField| {
                let partition = self.action.partition_values.get(&column.physical_name);
                let values = match is_stored(&column) {
                    true => {
                        conform::column(column, batch.schema_ref().fields(), batch.columns(), count)
                    }
                    false => {
                        conform::constant(partition.and_then(Option::as_deref), &column.kind, count)
                    }
                };
                values.map_err(|cause| failed(format!("column `{}`: {cause}", column.name).into()))
            };
            let columns = layout.columns.iter().map(values).collect::<Result<_>>()?;
            let options = RecordBatchOptions::new().with_row_count(Some(count));
            let rows = RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)?;
            take(FileRows { first, rows })?;
            first += count as u64;
        }
        Ok(())
    }
}
