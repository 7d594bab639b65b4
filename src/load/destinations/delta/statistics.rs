//! What a table's log says of each file: its rows, and the bounds and nulls of its columns.
//!
//! Readers skip files by these. So a bound that cannot be given safely is left out.

use std::collections::BTreeMap;
use std::fs::File;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, TimestampMicrosecondType};
use arrow_array::{Array, ArrayRef};
use arrow_cast::display::array_value_to_string;
use arrow_row::{RowConverter, SortField};
use arrow_schema::{DataType, Schema};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::file::metadata::ParquetMetaDataReader;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::delta::actions::FileAction;
use crate::error::Cause;

/// Only so many columns get statistics, as is usual in Delta.
const COLUMNS: usize = 32;

/// Bounds are kept as JSON text, since a decimal has more digits than a float.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct FileStatistics {
    num_records: Option<u64>,
    pub min_values: BTreeMap<String, Box<RawValue>>,
    pub max_values: BTreeMap<String, Box<RawValue>>,
    null_count: BTreeMap<String, Value>,
}

impl FileStatistics {
    /// Those that `file` has. There may be none.
    pub fn of(file: &FileAction) -> Self {
        file.stats.as_ref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }
}

/// How many rows count in these files, if all of them say.
pub(super) fn rows<'a>(files: impl Iterator<Item = &'a FileAction>) -> Option<u64> {
    let deleted =
        |file: &FileAction| file.deletion_vector.as_ref().map_or(0, |own| own.cardinality);
    files.map(|file| FileStatistics::of(file).num_records?.checked_sub(deleted(file))).sum()
}

/// The statistics of a Parquet file, as JSON, from those that its footer has of each row group.
pub(super) fn of_file(file: &File, schema: &Schema) -> Result<String, Cause> {
    let footer = ParquetMetaDataReader::new().parse_and_finish(file)?;
    let (groups, about) = (footer.row_groups(), footer.file_metadata());
    let mut all =
        FileStatistics { num_records: Some(about.num_rows() as u64), ..Default::default() };
    for field in schema.fields().iter().take(COLUMNS).filter(|own| !own.data_type().is_nested()) {
        let column = StatisticsConverter::try_new(field.name(), schema, about.schema_descr())?;
        let Some(at) = column.parquet_column_index() else { continue };
        let of_groups = || groups.iter().map(|group| group.column(at).statistics());
        let nulls: Option<Vec<u64>> = of_groups().map(|own| own?.null_count_opt()).collect();
        let Some(nulls) = nulls else { continue };
        all.null_count.insert(field.name().clone(), nulls.iter().sum::<u64>().into());
        let filled =
            groups.iter().zip(&nulls).filter(|(group, nulls)| group.num_rows() as u64 > **nulls);
        let filled = filled.map(|(group, _)| group);
        // Parquet's bounds leave NaN out, which Delta's readers take for the largest float.
        let has_nan = |group: &parquet::file::metadata::RowGroupMetaData| {
            group.column(at).statistics().and_then(|own| own.nan_count_opt()) != Some(0)
        };
        if field.data_type().is_floating() && filled.clone().any(has_nan) {
            continue;
        }
        let least = bound(&column.row_group_mins(filled.clone())?, false);
        if let Some((least, greatest)) = least.zip(bound(&column.row_group_maxes(filled)?, true)) {
            all.min_values.insert(field.name().clone(), RawValue::from_string(least)?);
            all.max_values.insert(field.name().clone(), RawValue::from_string(greatest)?);
        }
    }
    Ok(serde_json::to_string(&all)?)
}

/// The least or greatest of `values`, as JSON.
fn bound(values: &ArrayRef, is_upper: bool) -> Option<String> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())]).ok()?;
    let (keys, all) =
        (converter.convert_columns(std::slice::from_ref(values)).ok()?, 0..values.len());
    let key = |at: &usize| keys.row(*at);
    let at = if is_upper { all.max_by_key(key) } else { all.min_by_key(key) };
    let at = at.filter(|_| values.null_count() == 0)?;
    let text = array_value_to_string(values, at).ok();
    // Years of more than four digits start with a sign, which few readers parse.
    let dated = |text: String| {
        text.starts_with(|c: char| c.is_ascii_digit()).then(|| format!("\"{text}\""))
    };
    match values.data_type() {
        DataType::Binary => None,
        DataType::Utf8 => Some(Value::from(text?).to_string()),
        DataType::Date32 => dated(text.filter(|text| !text.starts_with("ERROR"))?),
        DataType::Timestamp(_, zone) => {
            let micros = values.as_primitive::<TimestampMicrosecondType>().value(at);
            let millis = micros.checked_add(if is_upper { 999 } else { 0 })?.div_euclid(1000);
            let moment =
                chrono::DateTime::from_timestamp_millis(millis)?.format("%Y-%m-%dT%H:%M:%S%.3f");
            dated(format!("{moment}{}", if zone.is_some() { "Z" } else { "" }))
        }
        DataType::Float32 | DataType::Float64 => {
            let wide = arrow_cast::cast(values, &DataType::Float64).ok()?;
            serde_json::Number::from_f64(wide.as_primitive::<Float64Type>().value(at))
                .map(|own| own.to_string())
        }
        _ => text,
    }
}
