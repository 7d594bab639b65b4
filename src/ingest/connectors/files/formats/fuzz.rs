//! What must hold for any input to the parsers of text files. Each function panics if it does not.

use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch, new_null_array};
use arrow_cast::display::array_value_to_string;
use arrow_schema::{DataType, Field, Schema, TimeUnit};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};

use super::csv::{CsvTable, Escapes, GivenDialect, Syntax, cut, sniff};
use super::json::{JsonShape, JsonTable, cut_documents};
use super::{FileInput, FileOptions, Parsed, Partitions, Spelling, Splitter};
use crate::batch::is_json;
use crate::error::Result;
use crate::ingest::values::builder::UTC;
use crate::ingest::values::cells::{CellKind, CellTable, Cells, Evidence, Reading, Shape, convert};
use crate::ingest::values::style::{DateOrder, DecimalSeparator, Miss, Style};

/// The first byte, whose bits choose among options, and the rest as text.
fn split(input: &[u8]) -> Option<(u8, &str)> {
    let (choice, text) = input.split_first()?;
    Some((*choice, str::from_utf8(text).ok()?))
}

fn records(text: &str, syntax: Syntax) -> Vec<Vec<String>> {
    let table = CsvTable::unchecked(text, syntax, 1 << 20);
    (0..table.rows()).map(|row| table.record(row)).collect()
}

/// Whatever dialect and heading are detected, the records are the same wherever the file is cut.
pub fn csv(input: &[u8]) {
    let Some((choice, text)) = split(input) else { return };
    let given = GivenDialect {
        header_line: (choice & 3).checked_sub(1).map(u64::from),
        named_tsv: choice & 4 != 0,
        escapes: [Escapes::Quotes, Escapes::All].get(usize::from(choice >> 4 & 3)).copied(),
        ..GivenDialect::default()
    };
    let Ok(Some(header)) = sniff(text, choice & 8 != 0, given) else { return };
    let (body, syntax) = (&text[header.extent.end..], header.dialect.syntax);
    let first = cut(body.as_bytes(), syntax, usize::from(choice >> 6) + 1, usize::MAX, false);
    let (front, back) = body.split_at(first.bytes);
    assert_eq!([records(front, syntax), records(back, syntax)].concat(), records(body, syntax));
    let table = CsvTable::new(body, &header.dialect, header.names.len());
    for column in 0..header.names.len() {
        check_column(&table.column(column), Style::default());
    }
}

/// Any text that is written with backslash escapes is read back as it was.
pub fn escapes(input: &[u8]) {
    let Some((choice, text)) = split(input) else { return };
    let escapes = if choice & 1 == 0 { Escapes::Quotes } else { Escapes::All };
    let mut cell = text.replace('\\', r"\\").replace('"', r#"\""#);
    if escapes == Escapes::All && choice & 2 == 0 {
        let line_end = if choice & 4 == 0 { r"\n" } else { "\\\n" };
        cell = cell.replace(',', r"\,").replace('\n', line_end).replace('\r', r"\r");
    } else {
        cell = format!("\"{cell}\"");
    }
    let read = records(&format!("a,{cell}\r\n{cell},b"), Syntax { escapes, ..Syntax::COMMAS });
    assert_eq!(read, [["a", text], [text, "b"]]);
}

/// The cells of objects are what `serde_json` finds, on a line or in an array that is cut anywhere.
pub fn json(input: &[u8]) {
    let Some((choice, text)) = split(input) else { return };
    let lines = JsonTable::new(text, &[], JsonShape::Lines);
    let first = text.split(['\r', '\n']).next().unwrap_or_default();
    let first = serde_json::from_str(first).ok().filter(|_| lines.rows() > 0);
    check_objects(&lines, first.as_slice());
    for shape in [JsonShape::Columns, JsonShape::NumberedRows] {
        check_objects(&JsonTable::new(text, &[], shape), &[]);
    }

    let whole = JsonTable::new(text, &[], JsonShape::Documents);
    let items = serde_json::from_str::<Vec<_>>(text).ok().filter(|_| whole.fault.is_none());
    check_objects(&whole, items.as_deref().unwrap_or_default());
    let Some(items) = items else { return };
    let first = cut_documents(text.as_bytes(), usize::from(choice) + 1, usize::MAX, false);
    let front = JsonTable::new(&text[..first.bytes], &[], JsonShape::Documents);
    let back = JsonTable::new(&text[first.bytes..], &[], JsonShape::Documents);
    assert_eq!((front.rows(), front.rows() + back.rows()), (first.records, items.len()));
    check_objects(&back, &items[first.records..]);
}

/// `table` starts with the rows `expected`.
fn check_objects(table: &JsonTable<'_>, expected: &[Map<String, Value>]) {
    assert!(expected.iter().flat_map(Map::keys).all(|key| table.names.contains(key)));
    for (column, name) in table.names.iter().enumerate() {
        let cells = table.column(column);
        check_column(&cells, Style::default());
        for (row, object) in expected.iter().enumerate() {
            let cell = cells.cell(row);
            let value = match cell.kind {
                CellKind::Absent => Value::Null,
                CellKind::JsonString => cell.text.into(),
                _ => serde_json::from_str(&cell.text).unwrap(),
            };
            assert_eq!(&value, object.get(name).unwrap_or(&Value::Null));
        }
    }
}

/// A file of any bytes, in any encoding, has the same rows if its reader is stopped and resumed.
pub fn file(input: &[u8]) {
    let Some((choice, bytes)) = input.split_first() else { return };
    let suffix = ["", ".csv", ".tsv", ".json"][usize::from(choice & 3)];
    let file = tempfile::Builder::new().suffix(suffix).tempfile().unwrap();
    std::fs::write(&file, bytes).unwrap();
    if let Ok(whole) = read_as_text(file.path(), usize::MAX)
        && let Ok(resumed) = read_as_text(file.path(), usize::from(choice >> 2) + 1)
    {
        assert_eq!(whole, resumed);
    }
}

/// The rows of a file, which is opened anew from its stored position after each `step` records.
fn read_as_text(path: &Path, step: usize) -> Result<Vec<Vec<Option<String>>>> {
    let options = FileOptions::new();
    let open =
        |from: Option<&_>| Splitter::open(FileInput::Path(path.into()), &options, from, false);
    let (mut splitter, mut rows) = (open(None)?, Vec::new());
    let as_text = |field: &Field| Field::new(field.name(), DataType::Utf8, true);
    let fields: Vec<_> = splitter.columns(&[])?.iter().map(as_text).collect();
    while let Some(chunk) = splitter.next(step)? {
        let batch = match chunk.parse(&fields, &mut Spelling::default())? {
            Parsed::Rows(batch) => batch,
            Parsed::Misfit { error, .. } => return Err(error),
        };
        for row in 0..batch.num_rows() {
            let cells = batch.columns().iter().map(|column| {
                column.is_valid(row).then(|| column.as_string::<i32>().value(row).to_owned())
            });
            rows.push(cells.collect());
        }
        let stored = serde_json::to_string(&splitter.position()).unwrap();
        splitter = open(Some(&serde_json::from_str(&stored).unwrap()))?;
        splitter.columns(&fields)?;
    }
    Ok(rows)
}

/// The columns of any path hold its values, and a value that was escaped comes back as it was.
pub fn partitions(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let row_of = |path: &str, known: &[Field]| {
        let (partitions, options) = (Partitions::of(Path::new(path), &[]), FileOptions::new());
        let fields = partitions.fields(known, &options, false).unwrap();
        let nulls = fields.iter().map(|field| new_null_array(field.data_type(), 1)).collect();
        let row = RecordBatch::try_new(Arc::new(Schema::new(fields)), nulls).ok()?;
        Some(partitions.fill(row, &options, &mut Spelling::default()).unwrap())
    };
    row_of(text, &[]);
    let path = format!("k={}/a.csv", utf8_percent_encode(text, NON_ALPHANUMERIC));
    let row = row_of(&path, &[Field::new("k", DataType::Utf8, true)]).unwrap();
    assert_eq!(row.column(0).as_string::<i32>().iter().next(), Some(Some(text)));
}

/// Numbers, dates and timestamps, one on each line, in every style and type.
pub fn values(input: &[u8]) {
    let Some((choice, text)) = split(input) else { return };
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
    check_column(&cells, style);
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
        check_reading(&cells, &Field::new("x", data_type, true), reading);
    }
}

/// The fast path sees the same text as the general one, and the guessed type holds every cell.
fn check_column(cells: &impl Cells, style: Style) {
    for (row, span) in cells.verbatim().enumerate() {
        if let Some(span) = span {
            assert_eq!(&cells.data()[span], cells.cell(row).text.as_bytes());
        }
    }
    let field = Shape::Empty.with(cells, style).field("x");
    let miss = check_reading(cells, &field, Reading { style, given: false });
    assert_ne!(miss, Some(Miss::Unfit), "{field:?}");
}

/// Unless a column is noted as respelled, it prints as it was written.
fn check_reading(cells: &impl Cells, field: &Field, reading: Reading) -> Option<Miss> {
    let mut respelled = false;
    let array = match convert(cells, field, reading, &mut respelled) {
        Ok(array) => array,
        Err(refusal) => return Some(refusal.miss),
    };
    for row in (0..cells.len()).filter(|_| !respelled && !is_json(field)) {
        assert_eq!(array.is_null(row), cells.cell(row).kind == CellKind::Absent);
        assert_eq!(array_value_to_string(&array, row).unwrap(), cells.cell(row).text);
    }
    None
}
