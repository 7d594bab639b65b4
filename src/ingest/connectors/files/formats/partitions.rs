//! Hive partitions: folders such as `region=north`, which stand for a column of the files below them.
//!
//! Their values are read like cells of text, so `year=2024` is a number and `month=01` stays text. So does
//! `version=1.10`, which as a number would be the same as `version=1.1`.

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, UInt32Array};
use arrow_schema::Field;
use serde::{Deserialize, Serialize};

use super::chunk::{Spelling, has_fraction, settled_field};
use super::layout::{match_names, same_name};
use super::options::{FileOptions, given_type};
use crate::error::{Error, Hint, Result, err};
use crate::ingest::values::cells::{Cell, CellKind, Cells, Reading, Shape, convert, quoted};
use crate::ingest::values::style::Style;

/// What Hive, Spark and DuckDB write for null.
const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// The name and value of each column that a file gets from its path.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Partitions(Vec<(String, Option<String>)>);

impl Partitions {
    /// Those of the folders in `path`, but for the file's `own` columns. The innermost of one name counts.
    pub fn of(path: &Path, own: &[Field]) -> Self {
        let mut columns: Vec<(String, Option<String>)> = Vec::new();
        for folder in path.parent().into_iter().flatten().filter_map(|folder| folder.to_str()) {
            let Some((name, value)) = folder.split_once('=').filter(|(name, _)| !name.is_empty())
            else {
                continue;
            };
            let name = unescape(name);
            columns.retain(|(known, _)| *known != name);
            if !own.iter().any(|field| same_name(field.name(), &name)) {
                columns.push((name, (value != NULL).then(|| unescape(value))));
            }
        }
        Self(columns)
    }

    /// Whether `path` gives none of these columns another value.
    pub fn agree_with(&self, path: &Path) -> bool {
        let agrees = |(name, value): &(String, _)| {
            self.0.iter().all(|(own, stored)| own != name || stored == value)
        };
        Self::of(path, &[]).0.iter().all(agrees)
    }

    fn slots(&self, fields: &[Field]) -> Vec<Option<usize>> {
        match_names(&Vec::from_iter(self.0.iter().map(|(name, _)| name.clone())), fields)
    }

    /// A field for each, which is the `known` one if that holds the value. A new column that is null here
    /// waits for a value that shows its type, if `may_wait`.
    pub fn fields(
        &self,
        known: &[Field],
        options: &FileOptions,
        may_wait: bool,
    ) -> Result<Vec<Field>> {
        let mut fields = Vec::new();
        for ((name, value), slot) in self.0.iter().zip(self.slots(known)) {
            let (cell, given) =
                (OneCell(value.as_deref()), given_type(options.column_types(), name));
            let settled = settled_field(name, slot.map(|slot| &known[slot]), given);
            if cell.may_be_null() && settled.is_none() && may_wait {
                continue;
            }
            let shape =
                settled.as_ref().map_or(Shape::Empty, |field| Shape::of_type(field.data_type()));
            let name = settled.as_ref().map_or(name, Field::name).clone();
            let wider =
                [shape.with(&cell, Style::default()), Shape::Text].map(|shape| shape.field(&name));
            let is_allowed = |field: &Field| given.is_none() && !has_fraction(field.data_type());
            let mut choices = settled.into_iter().chain(wider.into_iter().filter(is_allowed));
            let holds = |field: &Field| cell.read(field, given.is_some(), &mut true).is_some();
            fields.push(choices.find(holds).ok_or_else(|| unfit(&name, value))?);
        }
        Ok(fields)
    }

    /// Puts the values into `rows`, which have a column for each that is not null.
    pub fn fill(
        &self,
        rows: RecordBatch,
        options: &FileOptions,
        notes: &mut Spelling,
    ) -> Result<RecordBatch> {
        if self.0.is_empty() {
            return Ok(rows);
        }
        let fields: Vec<_> =
            rows.schema_ref().fields().iter().map(|field| Field::clone(field)).collect();
        let (mut columns, first) =
            (rows.columns().to_vec(), UInt32Array::from_value(0, rows.num_rows()));
        for ((name, value), slot) in self.0.iter().zip(self.slots(&fields)) {
            let Some(slot) = slot.filter(|_| value.is_some()) else { continue };
            let (given, mut respelled) =
                (given_type(options.column_types(), name).is_some(), false);
            let one = OneCell(value.as_deref()).read(&fields[slot], given, &mut respelled);
            columns[slot] =
                arrow_select::take::take(&one.ok_or_else(|| unfit(name, value))?, &first, None)?;
            if respelled {
                notes.mark(fields[slot].name());
            }
        }
        Ok(RecordBatch::try_new(Arc::clone(rows.schema_ref()), columns)?)
    }
}

fn unfit(name: &str, value: &Option<String>) -> Error {
    let (value, column_type) =
        (quoted(value.as_deref().unwrap_or_default()), Hint::ColumnType(Some(name.to_owned())));
    err!(
        BadData,
        [column_type = column_type],
        "the folder's value {value} does not fit column `{name}`: choose another type with {column_type}"
    )
}

/// Undoes percent escapes. Text that they would not leave UTF-8 was not escaped.
fn unescape(text: &str) -> String {
    percent_encoding::percent_decode_str(text)
        .decode_utf8()
        .map_or_else(|_| text.to_owned(), Cow::into_owned)
}

/// A folder's value, as a column of one row.
struct OneCell<'a>(Option<&'a str>);

impl OneCell<'_> {
    /// Whether it is null in a column that is not text. Some writers spell null in these ways.
    fn may_be_null(&self) -> bool {
        matches!(self.0, None | Some("" | "NULL"))
    }

    /// The value as `field`, unless that would change it. `NA` is a country here, and not a null.
    fn read(&self, field: &Field, given: bool, respelled: &mut bool) -> Option<ArrayRef> {
        let array =
            convert(self, field, Reading { style: Style::default(), given }, respelled).ok()?;
        (array.is_valid(0) || self.may_be_null() || given).then_some(array)
    }
}

impl Cells for OneCell<'_> {
    fn len(&self) -> usize {
        1
    }

    fn data(&self) -> &[u8] {
        &[]
    }

    fn verbatim(&self) -> impl Iterator<Item = Option<Range<usize>>> {
        [None].into_iter()
    }

    fn cell(&self, _: usize) -> Cell<'_> {
        self.0.map_or(Cell::ABSENT, |text| Cell { text: text.into(), kind: CellKind::Written })
    }
}
