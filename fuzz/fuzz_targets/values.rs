//! Numbers, dates and timestamps, one on each line, in every style and type.
#![no_main]

mod common;
#[path = "../../src/ingest/formats/csv/mod.rs"]
mod csv;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/ingest/formats/values/mod.rs"]
mod values;

use arrow_schema::{DataType, Field, TimeUnit};
use csv::{CsvTable, Syntax};
use values::{DateOrder, DecimalSeparator, Evidence, Reading, Style, Table, UTC};

libfuzzer_sys::fuzz_target!(|input: (u8, &str)| {
    let (choice, text) = input;
    let style = Style {
        decimal: [DecimalSeparator::Point, DecimalSeparator::Comma]
            .get(usize::from(choice & 3))
            .copied(),
        order: [DateOrder::DayFirst, DateOrder::MonthFirst]
            .get(usize::from(choice >> 2 & 3))
            .copied(),
        commas_likely: choice & 16 != 0,
        short_years: choice & 32 != 0,
    };
    let table = CsvTable::unchecked(text, Syntax { delimiter: b'|', ..Syntax::LINES }, 100);
    let cells = table.column(0);
    Evidence::default().add(&cells);
    common::check_column(&cells, style);
    for data_type in [
        DataType::Int64,
        DataType::UInt8,
        DataType::Decimal128(38, 20),
        DataType::Decimal128(9, 2),
        DataType::Decimal128(9, -2),
        DataType::Float32,
        DataType::Float64,
        DataType::Boolean,
        DataType::Date32,
        DataType::Timestamp(TimeUnit::Nanosecond, None),
        DataType::Timestamp(TimeUnit::Second, Some(UTC.into())),
    ] {
        let reading = Reading { style, given: choice & 64 != 0 };
        common::check_reading(&cells, &Field::new("x", data_type, true), reading);
    }
});
