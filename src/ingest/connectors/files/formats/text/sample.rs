//! Settles how numbers and dates are spelled, and guesses types, from parts of the file.
//!
//! A wrong guess of a type costs time but no data, because every cell is checked when it is parsed.

use std::sync::Arc;

use arrow_schema::{DataType, Field};

use super::super::CHUNK_BYTES;
use super::super::chunk::{has_fraction, settled_field};
use super::super::csv::{CsvTable, Syntax, cut};
use super::super::json::{JsonShape, JsonTable};
use super::super::layout::{FileLayout, match_names, same_name};
use super::super::options::{FileOptions, given_type};
use super::code_page::lossy;
use super::oddities::Sample;
use super::parse::{TextLocation, has_values};
use super::{TextSplitter, cut_records};
use crate::error::Result;
use crate::ingest::values::cells::{CellTable, Evidence, MAX_COLUMNS, Shape};
use crate::ingest::values::style::{DecimalSeparator, Style};

const HEAD_BYTES: usize = 2 * CHUNK_BYTES;
const HEAD_ROWS: usize = 100_000;
/// How many places after the head are sampled. The last is the end of the file.
const WINDOWS: u64 = 8;
const WINDOW_BYTES: usize = 64 << 10;

impl TextSplitter {
    /// The file's columns, from what follows the position. Refines the layout on the way.
    pub(super) fn sample(&mut self, known: &[Field]) -> Result<Vec<Field>> {
        let Some(layout) = self.position.layout.clone() else { return Ok(Vec::new()) };
        self.read_up_to(HEAD_BYTES)?;
        let found = self.gather(&layout, HEAD_ROWS, HEAD_BYTES)?;
        self.settle_encoding(found.bytes)?;
        let mut layout = self.position.layout.as_deref().unwrap_or(&layout).clone();
        let windows = self.windows(self.position.offset + found.bytes as u64, &layout)?;
        let head = lossy(&self.pending[..found.bytes], layout.code_page());
        let is_all = self.is_complete() && self.pending[found.bytes..].trim_ascii().is_empty();
        let place =
            TextLocation { origin: &self.origin, text: &head, first_line: self.position.line };
        let fields = if let Some(dialect) = &layout.dialect {
            let read = |text| CsvTable::new(text, dialect, layout.names.len());
            let mut samples = vec![Sample { table: read(&head), offset: None }];
            if let Some(fault) =
                samples[0].table.fault.as_ref().filter(|_| samples[0].table.rows() == 0)
            {
                return Err(place.fault(fault, &layout.names));
            }
            // A window may begin inside a quoted cell, and then has faults.
            let others = windows
                .iter()
                .map(|(offset, text)| Sample { table: read(text), offset: Some((*offset, text)) });
            samples.extend(others.filter(|sample| sample.table.fault.is_none()));
            let fields = guess(&samples, &mut layout, known, &place, &self.options)?;
            self.tell_oddities(&samples, &layout, &fields, known, &place)?;
            if is_all || samples.len() > 1 {
                self.tell_total(&samples[samples.len() - 1], &place)?;
            }
            fields
        } else {
            if is_all
                && found.records == 1
                && self.position.rows == 0
                && self.options.format.is_none()
                && !self.has_extension(&["jsonl", "ndjson"])
                && !head.trim_start_matches('\u{feff}').trim_start().starts_with('[')
            {
                layout.json = self.shape_of_whole(&head).unwrap_or(layout.json);
            }
            let mut samples = Vec::new();
            let others = windows.iter().map(|(offset, text)| (&**text, Some((*offset, &**text))));
            for (text, offset) in std::iter::once((&*head, None)).chain(others) {
                let table = JsonTable::new(text, &layout.names, layout.json);
                let is_hopeless = table.rows() == 0 || table.names.len() >= MAX_COLUMNS;
                match &table.fault {
                    Some(fault) if samples.is_empty() && is_hopeless => {
                        return Err(place.fault(fault, &[]));
                    }
                    Some(_) if !samples.is_empty() => continue,
                    _ => layout.names.clone_from(&table.names),
                }
                samples.push(Sample { table, offset });
            }
            let fields = guess(&samples, &mut layout, known, &place, &self.options)?;
            self.tell_oddities(&samples, &layout, &fields, known, &place)?;
            fields
        };
        self.position.layout = Some(Arc::new(layout));
        Ok(fields)
    }

    /// Whole lines from evenly spread places after `start`, each with its offset, if the file allows that.
    fn windows(&self, start: u64, layout: &FileLayout) -> Result<Vec<(u64, String)>> {
        let has_lines = self.source.seekable().is_some() && layout.json == JsonShape::Lines;
        let size = self.source.size().filter(|_| has_lines).unwrap_or(0);
        let mut windows = Vec::new();
        for window in (1..=WINDOWS).filter(|_| size > start) {
            let end = size - (size - start) / WINDOWS * (WINDOWS - window);
            let offset = end.saturating_sub(WINDOW_BYTES as u64).max(start.saturating_sub(1));
            let bytes = self.source.window(offset, WINDOW_BYTES)?;
            let skipped = cut(&bytes, Syntax::LINES, 1, 0, true).bytes;
            let is_last = window == WINDOWS && !self.source.growing;
            let whole =
                cut_records(&bytes[skipped..], layout, usize::MAX, usize::MAX, is_last).bytes;
            let text = lossy(&bytes[skipped..][..whole], layout.code_page());
            windows.push((offset + skipped as u64, text.into_owned()));
        }
        Ok(windows)
    }
}

/// The first of `samples` is at `place`.
fn guess(
    samples: &[Sample<'_, impl CellTable>],
    layout: &mut FileLayout,
    known: &[Field],
    place: &TextLocation<'_>,
    options: &FileOptions,
) -> Result<Vec<Field>> {
    let tables: &[_] = &Vec::from_iter(samples.iter().map(|sample| &sample.table));
    // Guessed as text, a cursor would put 10 before 9. So it waits for a value that shows its type.
    let is_cursor =
        |name: &String| options.cursor.as_ref().is_some_and(|cursor| same_name(cursor, name));
    layout.unnamed.extend(layout.names.iter().position(is_cursor));
    let given = |name: &str| given_type(&place.origin.types, name);
    let settled: Vec<_> = (layout.names.iter().zip(match_names(&layout.names, known)))
        .map(|(name, slot)| settled_field(name, slot.map(|slot| &known[slot]), given(name)))
        .collect();
    settle_styles(tables, layout, &settled);
    let mut fields = Vec::new();
    for (column, (name, settled)) in layout.names.iter().zip(settled).enumerate() {
        let style = layout.style_of(column);
        let is_empty = || !tables.iter().any(|table| has_values(name, &table.column(column)));
        let field = match settled {
            Some(field) => field,
            None if layout.unnamed.contains(&column) && is_empty() => continue,
            None => {
                let widen = |shape: Shape, table: &&_| {
                    shape.with(&CellTable::column(*table, column), style)
                };
                let mut field = tables.iter().fold(Shape::Empty, widen).field(name);
                // As numbers, the keys 1.1 and 1.10 would be one.
                if layout.dialect.is_some()
                    && options.key.iter().any(|key| same_name(key, name))
                    && has_fraction(field.data_type())
                {
                    field = Shape::Text.field(name);
                }
                // Ask before a shard is made with a type that the answer may change.
                place.check_unambiguous(tables[0], column, &field, style)?;
                field
            }
        };
        fields.push(field);
    }
    Ok(fields)
}

/// A column's own cells decide first, and then those of the others, if they agree. What an earlier
/// run or the user has settled stays.
fn settle_styles(tables: &[&impl CellTable], layout: &mut FileLayout, settled: &[Option<Field>]) {
    let delimiter = layout.dialect.as_ref().map(|dialect| dialect.syntax.delimiter);
    let found: Vec<_> = (settled.iter().enumerate())
        .map(|(column, field)| {
            let data_type = field.as_ref().map(Field::data_type);
            let mut evidence = Evidence::default();
            if data_type != Some(&DataType::Utf8) {
                tables.iter().for_each(|table| evidence.add(&table.column(column)));
            }
            let expected = delimiter == Some(b';') || data_type.is_some_and(DataType::is_numeric);
            (evidence.decimal(expected), evidence.order())
        })
        .collect();
    let decimals = || found.iter().filter_map(|(decimal, _)| *decimal);
    let is_comma = |decimal| decimal == DecimalSeparator::Comma;
    // Reading `1.234` as thousands takes more than one other column: it takes semicolons too.
    let decimal = unanimous(decimals()).filter(|d| is_comma(*d) == (delimiter == Some(b';')));
    let shared = Style {
        decimal: layout.style.decimal.or(decimal),
        commas_likely: layout.style.commas_likely || decimals().any(is_comma),
        order: layout.style.order.or(unanimous(found.iter().filter_map(|(_, order)| *order))),
        ..layout.style
    };
    let styles = found.iter().enumerate().map(|(column, (decimal, order))| {
        let before = layout.style_of(column);
        let decimal = before.decimal.or(*decimal).or(shared.decimal);
        (column, Style { decimal, order: before.order.or(*order).or(shared.order), ..shared })
    });
    layout.styles = styles.filter(|(_, style)| *style != shared).collect();
    layout.style = shared;
}

fn unanimous<T: PartialEq>(mut votes: impl Iterator<Item = T>) -> Option<T> {
    let first = votes.next()?;
    votes.all(|vote| vote == first).then_some(first)
}
