//! Points out what a sample shows that is read as it stands, but may not be what the user meant.

use arrow_schema::{DataType, Field};

use super::super::CHUNK_BYTES;
use super::super::chunk::has_fraction;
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
const TOTALS: [&str; 8] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"];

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

    fn is_guessed_cursor(&self, name: &str) -> bool {
        self.options.cursor.as_ref().is_some_and(|cursor| same_name(cursor, name))
            && given_type(&self.origin.types, name).is_none()
    }

    /// Tells of years of two digits, of a cursor of versions, and of new columns that a few cells keep from
    /// being numbers or dates.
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
                        let guess = err!(
                            BadData,
                            [text = text],
                            "dates such as {value} are taken to end with a year from 1969 to 2068; \
                             {text} keeps them as they are"
                        );
                        self.say("years", guess);
                    }
                }
                Some(own) if has_fraction(own) && self.is_guessed_cursor(name) => {
                    if let Some(version) = version_among(&cells) {
                        let (version, name) = (quoted(&version), quoted(name));
                        let guess = err!(
                            BadData,
                            "the cursor {name} has {version}, and is compared as a number, so 1.9 \
                             beats 1.10; if it holds versions, use another cursor"
                        );
                        self.say("versions", guess);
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
            let is_first = (sample, row) == (0, 0) && layout.dialect.is_some();
            let found = format!(
                "a few cells, such as {value} on line {line}, make text of the numbers or dates in {}",
                names.join(", ")
            );
            let guess = match is_first {
                true => err!(
                    BadData,
                    [this = Hint::HeaderLine(Some(line))],
                    "{found}; if that line is the header, use {this}, and if it has units, remove it"
                ),
                false => err!(BadData, "{found}; if that line is a total or a footnote, remove it"),
            };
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
            let label = record.iter().map(|cell| cell.trim()).find(|cell| !cell.is_empty());
            let label = label.unwrap_or_default().to_lowercase();
            let mut rests = TOTALS.iter().filter_map(|word| label.strip_prefix(word));
            rests.any(|rest| !rest.starts_with(char::is_alphanumeric))
        };
        let is_unlabelled = |row| last.table.column(0).cell(row).text.is_empty();
        let is_sum = || {
            (1..last.table.record(row).len())
                .any(|column| ends_with_sum(&last.table.column(column)))
        };
        if (is_total(row) && !is_total(row - 1))
            || (is_unlabelled(row) && !is_unlabelled(row - 1) && is_sum())
        {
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
        let members = object.members();
        let is_nested = |value: Json<'_>| value.text.starts_with(['[', '{']);
        let guess = match (shape, list) {
            (Some(_), _) => err!(
                BadData,
                [format = Hint::FileFormat],
                "its one object is read as a table with numbered rows; {format} makes it one row"
            ),
            (None, Some((name, _))) => err!(
                BadData,
                "it is one object, and so one row; for a row for each item of {0}, pipe it through `jq '.[{0}]'`",
                quoted(&name)
            ),
            _ if members.len() > 1 && members.iter().all(|(_, value)| is_nested(*value)) => err!(
                BadData,
                "it is one object, and so one row; if it holds columns or rows, write it as an array of objects"
            ),
            _ => return None,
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
    // A word right below the header is suspect even in a short file.
    let enough = if strays == [(0, 0)] { 2 } else { VALUE_CELLS * strays.len() };
    strays.first().copied().filter(|_| values >= enough)
}

/// Whether the last cell is the sum of the numbers above it, of which there are several.
fn ends_with_sum(cells: &impl Cells) -> bool {
    let number = |row| cells.cell(row).value()?.parse::<f64>().ok();
    let Some(total) = number(cells.len() - 1) else { return false };
    let terms: Vec<_> = (0..cells.len() - 1).filter_map(number).filter(|own| *own != 0.0).collect();
    terms.len() > 1 && (terms.iter().sum::<f64>() - total).abs() <= 1e-9 * total.abs()
}

/// A cell such as `1.10` among shorter ones such as `1.9`. No program writes numbers like that.
fn version_among(cells: &impl Cells) -> Option<String> {
    let texts = || (0..cells.len()).map(|row| cells.cell(row).text);
    let decimals = |text: &str| Some(text.trim().split_once('.')?.1.len());
    let fewest = texts().filter_map(|text| decimals(&text)).min();
    texts().find(|text| text.ends_with('0') && decimals(text) > fewest).map(String::from)
}
