//! A line of a connector's output, from its bytes to a row.
#![no_main]

#[path = "../../src/ingest/airbyte/column.rs"]
mod column;
#[path = "../../src/ingest/airbyte/json.rs"]
mod json;
#[path = "../../src/ingest/airbyte/message.rs"]
mod message;
#[path = "../../src/ingest/airbyte/table.rs"]
mod table;

use arrow_array::cast::AsArray;
use column::Kind;
use json::Json;
use message::Line;
use serde::de::IgnoredAny;
use serde_json::Value;
use table::{RowsBuilder, Table};

fn check_line(line: &[u8]) {
    let mut columns: Vec<_> = (0..).zip(Kind::ALL).map(|(n, k)| (k, vec![n.to_string()])).collect();
    columns.extend([(Kind::Text, vec!["9".into(), "a".into()]), (Kind::Json, Vec::new())]);
    let (table, mut fields) = (Table::new(columns, vec![8]), Vec::new());
    let Line::Record(record) = message::read(line, &mut fields) else { return };
    let mut builder = RowsBuilder::new(&table);
    builder.push(&record, &fields, line.len());
    let columns = builder.finish().columns;
    assert!(columns.iter().all(|column| column.len() == 1));
    for text in [9, 11].into_iter().flat_map(|json| columns[json].as_string::<i32>()).flatten() {
        serde_json::from_str::<IgnoredAny>(text).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    check_line(line);
    let Ok(text) = str::from_utf8(line) else { return };
    let (ours, strict) = (Json::parse(text), serde_json::from_str::<IgnoredAny>(text).is_ok());
    assert!(ours.is_some_and(|json| json.odd) || ours.is_some() == strict);
    if let (Some(json), Ok(value)) = (ours, serde_json::from_str::<Value>(text)) {
        assert!(!json.odd);
        assert_eq!(serde_json::from_str::<Value>(&json.tidy()).unwrap(), value);
    }
    let value = ours.map_or_else(|| json::quote(text), |json| json.text.to_owned());
    let data: Vec<_> = (0..=Kind::ALL.len()).map(|name| format!(r#""{name}":{value}"#)).collect();
    let record = format!(r#"{{"stream":"a","data":{{{}}}}}"#, data.join(","));
    check_line(format!(r#"{{"type":"RECORD","record":{record}}}"#).as_bytes());
    check_line(format!(r#"{{"type":"STATE","state":{value}}}"#).as_bytes());
});
