//! Rows as CSV. Unlike a general CSV writer, it quotes what would otherwise read back as null.

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_schema::Schema;

use super::scalars::{Extremes, Scalars};
use super::{ExportOptions, json};
use crate::error::Result;

fn push_text(text: &str, options: &ExportOptions, out: &mut String) {
    let formula = options.spreadsheet
        && (text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']));
    let special = text.bytes().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r'));
    if formula || special || text.trim().is_empty() || text == options.null {
        out.push_str(if formula { "\"'" } else { "\"" });
        out.push_str(&text.replace('"', "\"\""));
        out.push('"');
    } else {
        out.push_str(text);
    }
}

pub(super) fn header(schema: &Schema, options: &ExportOptions) -> String {
    let mut line = String::new();
    for field in schema.fields() {
        push_text(field.name(), options, &mut line);
        line.push(',');
    }
    line.pop();
    line + "\n"
}

enum CsvCells<'a> {
    Text(&'a arrow_array::StringArray),
    Nested(json::JsonValues<'a>),
    Plain(Scalars<'a>),
}

pub(super) fn write(rows: &RecordBatch, options: &ExportOptions, out: &mut String) -> Result<()> {
    let mut columns = Vec::new();
    for (field, array) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        columns.push(match array.as_string_opt() {
            Some(text) => CsvCells::Text(text),
            None if array.data_type().is_nested() => {
                CsvCells::Nested(json::JsonValues::with(field, array, Extremes::Spell)?)
            }
            None => CsvCells::Plain(Scalars::new(array, Extremes::Spell)?),
        });
    }
    let mut nested = String::new();
    for row in 0..rows.num_rows() {
        for (array, cells) in rows.columns().iter().zip(&columns) {
            match cells {
                _ if array.is_null(row) => out.push_str(&options.null),
                CsvCells::Text(text) => push_text(text.value(row), options, out),
                CsvCells::Plain(values) => {
                    let start = out.len();
                    values.write(row, out)?;
                    if out.len() == start || out[start..] == options.null {
                        out.insert(start, '"');
                        out.push('"');
                    }
                }
                CsvCells::Nested(values) => {
                    nested.clear();
                    values.write(row, &mut nested)?;
                    push_text(&nested, options, out);
                }
            }
            out.push(',');
        }
        out.pop();
        out.push('\n');
    }
    Ok(())
}
