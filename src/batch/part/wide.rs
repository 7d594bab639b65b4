//! Decodes a row group of very many columns, some of them at a time.
//!
//! The Parquet reader keeps a decompressor of about 100 KiB for each open column, which is gigabytes
//! for the widest shards. A row group is a few megabytes, so it takes less to decode it whole.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, Schema};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use parquet::errors::ParquetError;
use parquet::file::metadata::RowGroupMetaData;

/// How many columns are open at once. The fields of one struct count each, and stay together.
const OPEN_COLUMNS: usize = 1024;

pub(super) type Batches = Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>> + Send>;

/// The `wanted` columns of `group` in batches of `rows`. `open` gives such batches of any columns.
pub(super) fn batches(
    group: &RowGroupMetaData,
    wanted: &ProjectionMask,
    rows: usize,
    open: impl Fn(ProjectionMask, usize) -> Result<ParquetRecordBatchReader, ParquetError>,
) -> Result<Batches, ArrowError> {
    let schema = group.schema_descr();
    let leaves: Vec<_> =
        (0..schema.num_columns()).filter(|leaf| wanted.leaf_included(*leaf)).collect();
    if leaves.len() <= OPEN_COLUMNS {
        return Ok(Box::new(open(wanted.clone(), rows)?));
    }
    let (mut fields, mut arrays, mut left) = (Vec::new(), Vec::new(), &leaves[..]);
    while !left.is_empty() {
        let last = schema.get_column_root_idx(left[left.len().min(OPEN_COLUMNS) - 1]);
        let (now, later) =
            left.split_at(left.partition_point(|leaf| schema.get_column_root_idx(*leaf) <= last));
        let mut reader =
            open(ProjectionMask::leaves(schema, now.iter().copied()), group.num_rows() as usize)?;
        let whole = reader
            .next()
            .ok_or_else(|| ArrowError::ParquetError("a row group has no rows".into()))??;
        fields.extend(whole.schema_ref().fields().iter().cloned());
        arrays.extend_from_slice(whole.columns());
        left = later;
    }
    let whole = RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?;
    let starts = (0..whole.num_rows()).step_by(rows);
    Ok(Box::new(
        starts.map(move |start| Ok(whole.slice(start, rows.min(whole.num_rows() - start)))),
    ))
}
