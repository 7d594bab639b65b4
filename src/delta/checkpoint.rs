//! Checkpoints: the actions that make up a snapshot, as a Parquet file with one in each row.

use std::fs::File;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{RecordBatch, StructArray};
use arrow_schema::{DataType, Field, Fields, Schema};
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::{Value, json};

use super::actions::{Action, FileAction};
use super::json_columns::{to_column, to_json};
use super::snapshot::TableSnapshot;
use crate::error::Cause;

/// How many actions are converted at a time.
const BATCH_ROWS: usize = 1024;

fn structure<const N: usize>(fields: [(&str, DataType); N]) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, own)| Field::new(name, own, true)).collect())
}

/// The columns of a checkpoint.
fn columns() -> Fields {
    use DataType::{Boolean, Int32, Int64, Utf8};
    let (key, value) = (Field::new("key", Utf8, false), Field::new("value", Utf8, true));
    let map = Field::new_map("", "key_value", key, value, false, true).data_type().clone();
    let texts = DataType::List(Arc::new(Field::new("element", Utf8, true)));
    let vector = structure([
        ("storageType", Utf8),
        ("pathOrInlineDv", Utf8),
        ("offset", Int32),
        ("sizeInBytes", Int32),
        ("cardinality", Int64),
    ]);
    let file = |time| {
        structure([
            ("path", Utf8),
            ("partitionValues", map.clone()),
            ("size", Int64),
            (time, Int64),
            ("dataChange", Boolean),
            ("stats", Utf8),
            ("tags", map.clone()),
            ("deletionVector", vector.clone()),
        ])
    };
    let metadata = structure([
        ("id", Utf8),
        ("name", Utf8),
        ("description", Utf8),
        ("format", structure([("provider", Utf8), ("options", map.clone())])),
        ("schemaString", Utf8),
        ("partitionColumns", texts.clone()),
        ("configuration", map.clone()),
        ("createdTime", Int64),
    ]);
    let protocol = structure([
        ("minReaderVersion", Int32),
        ("minWriterVersion", Int32),
        ("readerFeatures", texts.clone()),
        ("writerFeatures", texts),
    ]);
    let all = [
        ("txn", structure([("appId", Utf8), ("version", Int64), ("lastUpdated", Int64)])),
        ("add", file("modificationTime")),
        ("remove", file("deletionTimestamp")),
        ("metaData", metadata),
        ("protocol", protocol),
    ];
    all.into_iter().map(|(name, own)| Field::new(name, own, true)).collect()
}

/// Gives `take` each action of a checkpoint's file. Statistics and removals are read only `for_writing`.
pub(super) fn read(
    file: File,
    for_writing: bool,
    take: &mut dyn FnMut(Action),
) -> Result<(), Cause> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(file, options)?;
    let is_wanted = |path: &[String]| match (&*path[0], path.get(1).map_or("", String::as_str)) {
        (_, "stats_parsed" | "partitionValues_parsed") => false,
        ("remove", _) | ("add", "stats" | "tags") => for_writing,
        (action, _) => ["add", "metaData", "protocol", "txn", "sidecar"].contains(&action),
    };
    let leaves = builder.parquet_schema().columns().iter().enumerate();
    let leaves = leaves.filter(|(_, leaf)| is_wanted(leaf.path().parts())).map(|(at, _)| at);
    let wanted = ProjectionMask::leaves(builder.parquet_schema(), leaves);
    for batch in builder.with_projection(wanted).with_batch_size(BATCH_ROWS).build()? {
        let batch = batch?;
        let (count, rows) = (batch.num_rows(), StructArray::from(batch));
        for row in 0..count {
            take(serde_json::from_value(to_json(&rows, row))?);
        }
    }
    Ok(())
}

/// Writes the checkpoint of `snapshot`, and gives the number of its actions. It leaves out the files that were
/// removed before `expired`, in milliseconds since 1970.
pub(crate) fn write(file: &File, snapshot: &TableSnapshot, expired: i64) -> Result<usize, Cause> {
    let at_rest = |file: &FileAction| FileAction { data_change: false, ..file.clone() };
    let removed = snapshot.removed.values().filter(|file| file.deletion_timestamp > Some(expired));
    let mut actions =
        [json!({"protocol": snapshot.protocol}), json!({"metaData": snapshot.metadata})]
            .into_iter()
            .chain(snapshot.transactions.values().map(|own| json!({"txn": own})))
            .chain(snapshot.files.values().map(|file| json!({"add": at_rest(file)})))
            .chain(removed.map(|file| json!({"remove": at_rest(file)})));

    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut writer =
        ArrowWriter::try_new(file, Arc::new(Schema::new(columns())), Some(properties))?;
    let mut count = 0;
    loop {
        let some: Vec<Value> = actions.by_ref().take(BATCH_ROWS).collect();
        if some.is_empty() {
            return Ok(writer.close().map(|_| count)?);
        }
        count += some.len();
        let rows = to_column(&Vec::from_iter(&some), &DataType::Struct(columns()))?;
        writer.write(&RecordBatch::from(rows.as_struct()))?;
    }
}
