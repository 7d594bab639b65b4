//! Settles how numbers and dates are spelled, and guesses types, from parts of the file.
//!
//! A wrong guess of a type costs time but no data, because every cell is checked when it is parsed.

use std::sync::Arc;

use arrow_schema::{DataType, Field};

use super::super::CHUNK_BYTES;
use super::super::chunk::settled_field;
use super::super::csv::{CsvTable, Syntax, cut};
use super::super::json::JsonTable;
use super::super::layout::{FileLayout, match_names};
use super::super::options::given_type;
use super::TextSplitter;
use super::parse::{TextLocation, has_values, masked};
use crate::error::Result;
use crate::ingest::values::cells::{CellTable, Evidence, Shape};
use crate::ingest::values::style::{DecimalSeparator, Style};

const HEAD_BYTES: usize = 2 * CHUNK_BYTES;
const HEAD_ROWS: usize = 100_000;
/// How many places after the head are sampled. The last is the end of the file.
const WINDOWS: u64 = 8;
const WINDOW_BYTES: usize = 64 << 10;

impl TextSplitter {
    /// The file's columns, from what follows the position. Refines the layout on the way.
    pub(super) fn sample(&mut self, known: &[Field]) -> Result<Vec<Field>> {
        let Some(mut layout) = self.position.layout.as_deref().cloned() else {
            return Ok(Vec::new());
        };
        let syntax = layout.dialect.as_ref().map_or(Syntax::LINES, |dialect| dialect.syntax);
        self.read_up_to(HEAD_BYTES)?;
        let head = self.gather(syntax, HEAD_ROWS, HEAD_BYTES)?.bytes;
        let windows = self.windows(self.position.offset + head as u64, syntax)?;
        let head = masked(&self.pending[..head]);
        let place =
            TextLocation { origin: &self.origin, text: &head, first_line: self.position.line };
        let fields = if let Some(dialect) = &layout.dialect {
            let read = |text| CsvTable::new(text, dialect, layout.names.len());
            let mut tables = vec![read(&head)];
            if let Some(fault) = tables[0].fault.as_ref().filter(|_| tables[0].rows() == 0) {
                return Err(place.fault(fault, &layout.names));
            }
            // A window may begin inside a quoted cell, and then has faults.
            tables.extend(windows.iter().map(|text| read(text)).filter(|t| t.fault.is_none()));
            guess(&tables, &mut layout, known, &place)?
        } else {
            let mut tables = Vec::new();
            for text in std::iter::once(&*head).chain(windows.iter().map(String::as_str)) {
                let table = JsonTable::new(text, &layout.names);
                match &table.fault {
                    Some(fault) if tables.is_empty() && table.rows() == 0 => {
                        return Err(place.fault(fault, &[]));
                    }

                    Some(_) if !tables.is_empty() => continue,
                    _ => layout.names.clone_from(&table.names),
                }
                tables.push(table);
            }
            guess(&tables, &mut layout, known, &place)?
        };
        self.position.layout = Some(Arc::new(layout));
        Ok(fields)
    }

    /// Whole lines from evenly spread places after `start`, if the file allows that.
    fn windows(&self, start: u64, syntax: Syntax) -> Result<Vec<String>> {
        let size = self.source.size().filter(|_| self.source.seekable().is_some()).unwrap_or(0);
        let mut windows = Vec::new();
        for window in (1..=WINDOWS).filter(|_| size > start) {
            let end = size - (size - start) / WINDOWS * (WINDOWS - window);
            let offset = end.saturating_sub(WINDOW_BYTES as u64).max(start.saturating_sub(1));
            let bytes = self.source.window(offset, WINDOW_BYTES)?;
            let bytes = &bytes[cut(&bytes, Syntax::LINES, 1, 0, true).bytes..];
            let whole = cut(bytes, syntax, usize::MAX, usize::MAX, false).bytes;
            windows.extend(str::from_utf8(&bytes[..whole]).ok().map(str::to_owned));
        }
        Ok(windows)
    }
}

/// The first of `tables` is at `place`.
fn guess(
    tables: &[impl CellTable],
    layout: &mut FileLayout,
    known: &[Field],
    place: &TextLocation<'_>,
) -> Result<Vec<Field>> {
    let given = |name: &str| given_type(&place.origin.types, name);
    let settled: Vec<_> = (layout.names.iter().zip(match_names(&layout.names, known)))
        .map(|(name, slot)| settled_field(name, slot.map(|slot| &known[slot]), given(name)))
        .collect();
    settle_styles(tables, layout, &settled);
    let mut fields = Vec::new();
    for (column, (name, settled)) in layout.names.iter().zip(settled).enumerate() {
        let style = layout.style_of(column);
        let is_empty = || !tables.iter().any(|table| has_values(&table.column(column)));
        let field = match settled {
            Some(field) => field,
            None if layout.unnamed.contains(&column) && is_empty() => continue,
            None => {
                let widen =
                    |shape: Shape, table| shape.with(&CellTable::column(table, column), style);
                let field = tables.iter().fold(Shape::Empty, widen).field(name);
                // Ask before a shard is made with a type that the answer may change.
                place.check_unambiguous(&tables[0], column, &field, style)?;
                field
            }
        };
        fields.push(field);
    }
    Ok(fields)
}

/// A column's own cells decide first, and then those of the others, if they agree. What an earlier
/// run or the user has settled stays.
fn settle_styles(tables: &[impl CellTable], layout: &mut FileLayout, settled: &[Option<Field>]) {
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
