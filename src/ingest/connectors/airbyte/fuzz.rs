//! What must hold for any line of a connector's output.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_schema::Schema;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::message::{self, Line};
use super::table::{RecordColumns, RowsBuilder};
use crate::batch::is_json;
use crate::ingest::values::json::{Json, JsonType, quote};

/// Our scanner agrees with `serde_json`, and any value makes one row in columns of every type. It
/// panics otherwise.
pub fn airbyte(line: &[u8]) {
    check_line(line);
    let Ok(text) = str::from_utf8(line) else { return };
    let (ours, strict) = (Json::parse(text), serde_json::from_str::<IgnoredAny>(text).is_ok());
    assert!(ours.is_some_and(|json| json.odd) || ours.is_some() == strict);
    if let (Some(json), Ok(value)) = (ours, serde_json::from_str::<Value>(text)) {
        assert!(!json.odd);
        assert_eq!(serde_json::from_str::<Value>(&json.tidy()).unwrap(), value);
    }
    let value = ours.map_or_else(|| quote(text), |json| json.text.to_owned());
    let data: Vec<_> =
        (0..=JsonType::ALL.len()).map(|name| format!(r#""{name}":{value}"#)).collect();
    let record = format!(r#"{{"stream":"a","data":{{{}}}}}"#, data.join(","));
    check_line(format!(r#"{{"type":"RECORD","record":{record}}}"#).as_bytes());
    check_line(format!(r#"{{"type":"STATE","state":{value}}}"#).as_bytes());
}

fn check_line(line: &[u8]) {
    let mut fields = Vec::new();
    let Line::Record(record) = message::read(line, &mut fields) else { return };
    let mut columns: Vec<_> =
        (0..).zip(JsonType::ALL).map(|(name, kind)| (kind, vec![name.to_string()])).collect();
    columns.extend([(JsonType::Text, vec!["9".into(), "a".into()]), (JsonType::Json, Vec::new())]);
    let schema: Vec<_> = columns.iter().map(|(kind, path)| kind.field(&path.join("."))).collect();
    let table = RecordColumns::new(Arc::new(Schema::new(schema.clone())), columns, vec![8]);
    let mut builder = RowsBuilder::new(&table);
    builder.push(&record, &fields, line.len());
    let batch = builder.finish().unwrap().batch;
    assert_eq!(batch.num_rows(), 1);
    for (column, _) in batch.columns().iter().zip(&schema).filter(|(_, field)| is_json(field)) {
        for text in column.as_string::<i32>().iter().flatten() {
            serde_json::from_str::<IgnoredAny>(text).unwrap();
        }
    }
}
