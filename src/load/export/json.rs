//! Values as JSON. Arrow's own writer turns `NaN` into null, and JSON text into a string.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch, StringArray};
use arrow_schema::{DataType, Field, Fields};

use super::scalars::{Extremes, Scalars};
use crate::error::{Error, Result};

fn push_string(text: &str, out: &mut String) -> Result<()> {
    if text.bytes().any(|byte| byte < 0x20 || matches!(byte, b'"' | b'\\')) {
        out.push_str(&serde_json::to_string(text).map_err(Error::internal)?);
    } else {
        out.extend(["\"", text, "\""]);
    }
    Ok(())
}

enum JsonForm<'a> {
    Text(&'a StringArray),
    Json(&'a StringArray),
    Bare(Scalars<'a>),
    Float(Scalars<'a>),
    Quoted(Scalars<'a>),
    List(&'a [i32], Box<JsonValues<'a>>),
    Struct(Objects<'a>),
}

/// The values of one column.
pub(crate) struct JsonValues<'a> {
    array: &'a dyn Array,
    kind: JsonForm<'a>,
}

impl<'a> JsonValues<'a> {
    /// The values for a loader: writing one fails if it has a date that Arrow cannot print.
    pub fn new(field: &Field, array: &'a dyn Array) -> Result<Self> {
        Self::with(field, array, Extremes::Refuse)
    }

    pub(super) fn with(field: &Field, array: &'a dyn Array, extremes: Extremes) -> Result<Self> {
        let formatter = || Scalars::new(array, extremes);
        let kind = match array.data_type() {
            DataType::Utf8 if crate::batch::is_json(field) => JsonForm::Json(array.as_string()),
            DataType::Utf8 => JsonForm::Text(array.as_string()),
            DataType::List(item) => {
                let list = array.as_list::<i32>();
                JsonForm::List(
                    list.value_offsets(),
                    Box::new(Self::with(item, list.values(), extremes)?),
                )
            }
            DataType::Struct(fields) => {
                JsonForm::Struct(Objects::of(fields, array.as_struct().columns(), extremes)?)
            }
            float if float.is_floating() => JsonForm::Float(formatter()?),
            bare if bare.is_numeric() || *bare == DataType::Boolean => JsonForm::Bare(formatter()?),
            _ => JsonForm::Quoted(formatter()?),
        };
        Ok(Self { array, kind })
    }

    pub fn write(&self, row: usize, out: &mut String) -> Result<()> {
        match &self.kind {
            _ if self.array.is_null(row) => out.push_str("null"),
            // Line breaks can only be white space within valid JSON.
            JsonForm::Json(text)
                if serde_json::from_str::<serde::de::IgnoredAny>(text.value(row)).is_ok() =>
            {
                out.extend(text.value(row).split(['\n', '\r']));
            }
            JsonForm::Text(text) | JsonForm::Json(text) => push_string(text.value(row), out)?,
            JsonForm::Bare(formatter) => formatter.write(row, out)?,
            JsonForm::Float(formatter) => {
                let start = out.len();
                formatter.write(row, out)?;
                let is_finite = out.ends_with(|last: char| last.is_ascii_digit());
                if !is_finite {
                    out.insert(start, '"');
                    out.push('"');
                }
            }
            JsonForm::Quoted(formatter) => {
                out.push('"');
                formatter.write(row, out)?;
                out.push('"');
            }
            JsonForm::List(offsets, items) => {
                out.push('[');
                for item in offsets[row]..offsets[row + 1] {
                    out.push_str(if item > offsets[row] { "," } else { "" });
                    items.write(item as usize, out)?;
                }
                out.push(']');
            }
            JsonForm::Struct(objects) => objects.write(row, out)?,
        }
        Ok(())
    }
}

/// Rows as objects: for each column, what comes before its value, and its values.
pub(crate) struct Objects<'a>(Vec<(String, JsonValues<'a>)>);

impl<'a> Objects<'a> {
    pub fn new(rows: &'a RecordBatch) -> Result<Self> {
        Self::of(rows.schema_ref().fields(), rows.columns(), Extremes::Spell)
    }

    fn of(fields: &Fields, columns: &'a [ArrayRef], extremes: Extremes) -> Result<Self> {
        let member = |(index, (field, array)): (usize, (&std::sync::Arc<Field>, &'a ArrayRef))| {
            let mut prefix = if index == 0 { String::new() } else { ",".to_owned() };
            push_string(field.name(), &mut prefix)?;
            Ok((prefix + ":", JsonValues::with(field, array, extremes)?))
        };
        fields.iter().zip(columns).enumerate().map(member).collect::<Result<_>>().map(Self)
    }

    pub fn write(&self, row: usize, out: &mut String) -> Result<()> {
        out.push('{');
        for (prefix, values) in &self.0 {
            out.push_str(prefix);
            values.write(row, out)?;
        }
        out.push('}');
        Ok(())
    }
}
