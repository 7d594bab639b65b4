//! Dialect detection, the cutting of records and the cells of CSV.
#![no_main]

mod common;
#[path = "../../src/ingest/formats/csv/mod.rs"]
mod csv;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/ingest/formats/values/mod.rs"]
mod values;

use csv::{CsvTable, Hints, cut, sniff};
use values::{Style, Table};

libfuzzer_sys::fuzz_target!(|input: (u8, &str)| {
    let (choice, text) = input;
    let header_line = (choice & 3).checked_sub(1).map(u64::from);
    let hints = Hints { header_line, named_tsv: choice & 4 != 0, ..Hints::default() };
    let Ok(Some(header)) = sniff(text, choice & 8 != 0, hints) else { return };
    let (body, syntax) = (&text[header.extent.end..], header.dialect.syntax);
    let records = |text| {
        let table = CsvTable::unchecked(text, syntax, 1 << 20);
        (0..table.rows()).map(|row| table.record(row)).collect::<Vec<_>>()
    };
    let first = cut(body.as_bytes(), syntax, usize::from(choice >> 4) + 1, usize::MAX, false);
    let (front, back) = body.split_at(first.bytes);
    assert_eq!([records(front), records(back)].concat(), records(body));
    let table = CsvTable::new(body, &header.dialect, header.names.len());
    for column in 0..header.names.len() {
        common::check_column(&table.column(column), Style::default());
    }
});
