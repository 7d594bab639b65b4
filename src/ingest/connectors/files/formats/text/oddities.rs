//! Points out what a sample shows that is read as it stands, but may not be what the user meant.

use arrow_schema::{DataType, Field};

use super::super::CHUNK_BYTES;
use super::super::csv::{CsvTable, count_lines};
use super::super::json::{JsonShape, shape_of_one};
use super::super::layout::{FileLayout, same_name};
use super::super::options::given_type;
use super::TextSplitter;
use super::parse::TextLocation;
use crate::error::{Hint, Result, err};
use crate::ingest::values::cells::{CellKind, CellTable, Cells, has_short_year, is_value, quoted};
use crate::ingest::values::json::Json;

/// A column is text by accident if at most so many of its cells are no values, and at least so many are.
const STRAY_CELLS: usize = 3;
const VALUE_CELLS: usize = 5;

/// How a row of totals begins, in some languages.
const TOTALS: [&str; 9] = [
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "totale",
    "totaal",
    "total général",
];

/// Some rows of a file.
pub(super) struct Sample<'a, T> {
    pub table: T,
    /// Where they are in the file, and their text, unless they follow the position.
    pub offset: Option<(u64, &'a str)>,
}

impl TextSplitter {
    /// The line of a cell. For a sample far into the file, that takes reading up to it.
    fn line_of(
        &self,
        sample: &Sample<'_, impl CellTable>,
        row: usize,
        head: &TextLocation<'_>,
    ) -> Result<u64> {
        let within = sample.table.offset(row, 0);
        let Some((start, text)) = sample.offset else { return Ok(head.line(within)) };
        let (mut at, mut line) = (self.position.offset, self.position.line);
        while at < start {
            let mut bytes = self.source.window(at, CHUNK_BYTES.min((start - at) as usize))?;
            bytes.truncate(bytes.len() - usize::from(bytes.len() > 1 && bytes.ends_with(b"\r")));
            (at, line) = (at + bytes.len().max(1) as u64, line + count_lines(&bytes));
        }
        Ok(line + count_lines(&text.as_bytes()[..within]))
    }

    /// Tells of years of two digits, and of new columns that a few cells keep from being numbers or dates.
    pub(super) fn tell_oddities(
        &self,
        samples: &[Sample<'_, impl CellTable>],
        layout: &FileLayout,
        fields: &[Field],
        known: &[Field],
        head: &TextLocation<'_>,
    ) -> Result<()> {
        let mut strays = Vec::new();
        let types: std::collections::HashMap<_, _> =
            fields.iter().map(|field| (field.name(), field.data_type())).collect();
        for (column, name) in layout.names.iter().enumerate() {
            let (cells, style) = (samples[0].table.column(column), layout.style_of(column));
            match types.get(name) {
                Some(DataType::Utf8)
                    if known.is_empty() && given_type(&self.origin.types, name).is_none() =>
                {
                    let is_key = self.options.key.iter().any(|key| same_name(key, name));
                    strays.extend(
                        first_stray(samples, column)
                            .filter(|_| !is_key)
                            .map(|place| (place, column)),
                    );
                }
                Some(own) if own.is_temporal() && self.position.rows == 0 && !style.short_years => {
                    if let Some(row) = (0..cells.len().min(100))
                        .find(|row| has_short_year(cells.cell(*row).text.trim(), style))
                    {
                        let (value, text) =
                            (quoted(&cells.cell(row).text), Hint::TextColumn(name.clone()));
                        self.say("years", err!(BadData, [text = text], "years of two digits, as in {value}, are read as 1969 to 2068; {text} keeps them as they are"));
                    }
                }
                _ => {}
            }
        }
        if let Some(&((sample, row), column)) = strays.first() {
            let line = self.line_of(&samples[sample], row, head)?;
            let value = quoted(&samples[sample].table.column(column).cell(row).text);
            let names: Vec<_> =
                strays.iter().take(10).map(|(_, column)| quoted(&layout.names[*column])).collect();
            let guess = err!(
                BadData,
                "a few cells, such as {value} on line {line}, make text of the numbers or dates in {}; \
                 if that line is a total, a footnote or units, remove it",
                names.join(", ")
            );
            self.say("odd row", guess);
        }
        Ok(())
    }

    /// Tells of a last row that looks like the sum of the others.
    pub(super) fn tell_total(
        &self,
        last: &Sample<'_, CsvTable<'_>>,
        head: &TextLocation<'_>,
    ) -> Result<()> {
        let Some(row @ 2..) = last.table.rows().checked_sub(1) else { return Ok(()) };
        let is_total = |row: usize| {
            let record = last.table.record(row);
            let first = record.iter().map(|cell| cell.trim()).find(|cell| !cell.is_empty());
            first.is_some_and(|first| {
                TOTALS.contains(&first.trim_end_matches(':').to_lowercase().as_str())
            })
        };
        if is_total(row) && !is_total(row - 1) {
            let line = self.line_of(last, row, head)?;
            self.say(
                "odd row",
                err!(
                    BadData,
                    "line {line} looks like a total, and is stored as a row; remove it if it is one"
                ),
            );
        }
        Ok(())
    }

    /// The shape of a JSON file that is one object, if that is a table. Otherwise it is one row.
    pub(super) fn shape_of_whole(&self, text: &str) -> Option<JsonShape> {
        let object = Json::parse(text.trim_start_matches('\u{feff}'))?;
        let shape = shape_of_one(object);
        let list = object
            .members()
            .into_iter()
            .find(|(_, value)| value.items().get(1).is_some_and(|item| item.text.starts_with('{')));
        let guess = match (shape, list) {
            (Some(_), _) => err!(
                BadData,
                [format = Hint::FileFormat],
                "its one object is read as a table with numbered rows, and the numbers are left out; {format} makes it one row"
            ),
            (None, Some((name, _))) => err!(
                BadData,
                "it is one object, and so one row; for a row for each item of {0}, pipe it through `jq '.[{0}]'`",
                quoted(&name)
            ),
            (None, None) => return None,
        };
        self.say("one object", guess);
        shape
    }
}

/// The sample and row of the first cell that is no number or date, in a column where few are not.
fn first_stray(samples: &[Sample<'_, impl CellTable>], column: usize) -> Option<(usize, usize)> {
    let (mut strays, mut values) = (Vec::new(), 0);
    for (at, sample) in samples.iter().enumerate() {
        let cells = sample.table.column(column);
        for row in 0..cells.len() {
            let cell = cells.cell(row);
            match cell.value() {
                Some(text) if cell.kind != CellKind::JsonString && is_value(text) => values += 1,
                Some(_) if strays.len() == STRAY_CELLS => return None,
                Some(_) => strays.push((at, row)),
                None => {}
            }
        }
    }
    strays.first().copied().filter(|_| values >= VALUE_CELLS * strays.len())
}
