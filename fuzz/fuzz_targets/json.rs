//! The cells of JSON Lines.
#![no_main]

mod common;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/ingest/formats/json.rs"]
mod json;
#[path = "../../src/ingest/formats/values/mod.rs"]
mod values;

use serde_json::Value;
use values::{Cells, Kind, Style, Table};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let table = json::JsonTable::new(text, &[]);
    let first = text.split(['\r', '\n']).next().unwrap_or_default();
    let expected = serde_json::from_str::<Value>(first).ok().filter(|_| table.rows() > 0);
    for (column, name) in table.names.iter().enumerate() {
        let cells = table.column(column);
        common::check_column(&cells, Style::default());
        if let Some(object) = &expected {
            let cell = cells.cell(0);
            let value = match cell.kind {
                Kind::Absent => Value::Null,
                Kind::JsonString => cell.text.into(),
                _ => serde_json::from_str(&cell.text).unwrap(),
            };
            assert_eq!(value, object[name]);
        }
    }
});
