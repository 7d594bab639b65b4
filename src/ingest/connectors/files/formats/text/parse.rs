//! Parses a chunk of CSV or JSON Lines, and says where it is wrong.

use std::borrow::Cow;

use arrow_schema::{DataType, Field};

use super::super::chunk::{
    Chunk, ChunkColumns, ChunkOrigin, ColumnMatch, Parsed, Spelling, assemble,
};
use super::super::csv::{CsvTable, count_lines};
use super::super::json::JsonTable;
use super::super::layout::FileLayout;
use super::code_page::lossy;
use crate::batch::is_json;
use crate::error::{Error, Hint, Result, err};
use crate::ingest::values::cells::{
    CellKind, CellTable, Cells, MAX_COLUMNS, Reading, RecordFault, Refusal, Shape, convert, quoted,
};
use crate::ingest::values::style::{Miss, Style};

pub(in super::super) fn parse(
    chunk: &Chunk,
    layout: &FileLayout,
    fields: &[Field],
    notes: &mut Spelling,
) -> Result<Parsed> {
    let origin = &*chunk.origin;
    let text = &*decoded(chunk, layout)?;
    let place = TextLocation { origin, text, first_line: chunk.first };
    if let Some(dialect) = &layout.dialect {
        let (table, names) = (&CsvTable::new(text, dialect, layout.names.len()), &layout.names);
        if let Some(fault) = &table.fault {
            return Err(place.fault(fault, names));
        }
        notes.short_row = table.first_short.map(|offset| (origin.name.clone(), place.line(offset)));
        assemble(origin, names, &mut TextColumns { table, names, layout, place, notes }, fields)
    } else {
        let table = &JsonTable::new(text, &layout.names, layout.json);
        if let Some(fault) = &table.fault {
            return Err(place.fault(fault, &[]));
        }
        let names = &table.names;
        match assemble(
            origin,
            names,
            &mut TextColumns { table, names, layout, place, notes },
            fields,
        )? {
            Parsed::Misfit { fields, .. } if fields.len() > MAX_COLUMNS => Err(place.error(
                0,
                None,
                err!(BadData, "more than the limit of {MAX_COLUMNS} different keys"),
            )),
            parsed => Ok(parsed),
        }
    }
}

pub(super) fn not_text(origin: &ChunkOrigin) -> Error {
    err!(
        BadData,
        [encoding = Hint::Encoding("windows-1252".to_owned())],
        "this is not {} text. Name the file's encoding, as in {encoding}",
        origin.encoding
    )
}

/// A chunk's text. It fails at the first byte that is not in the file's encoding.
fn decoded<'a>(chunk: &'a Chunk, layout: &FileLayout) -> Result<Cow<'a, str>> {
    let as_utf8 = simdutf8::basic::from_utf8(&chunk.payload);
    let Some(code_page) = layout.code_page() else {
        return as_utf8.map(Cow::from).map_err(|_| encoding_error(chunk, layout));
    };
    let (text, is_damaged) = code_page.decode_without_bom_handling(&chunk.payload);
    // Any bytes are text in most code pages, but hardly ever UTF-8 as well.
    let is_utf8 = code_page.is_single_byte() && as_utf8.is_ok();
    let odd = text
        .find(|own: char| if is_utf8 { !own.is_ascii() } else { is_damaged && own == '\u{fffd}' });
    let Some(offset) = odd else { return Ok(text) };
    let (place, name) = (
        TextLocation { origin: &chunk.origin, text: &text, first_line: chunk.first },
        code_page.name(),
    );
    let encoding = Hint::Encoding(name.to_lowercase());
    Err(place.error(offset, None, err!(
        BadData,
        [encoding = encoding],
        "this is not {name}, which the file was taken for. Save it in one encoding, or name that as in {encoding}"
    )))
}

fn encoding_error(chunk: &Chunk, layout: &FileLayout) -> Error {
    let offset = chunk.payload.utf8_chunks().next().map_or(0, |piece| piece.valid().len());
    let text = lossy(&chunk.payload, None);
    let column = (layout.dialect.as_ref())
        .and_then(|d| CsvTable::unchecked(&text, d.syntax, MAX_COLUMNS).column_at(offset));
    let place = TextLocation { origin: &chunk.origin, text: &text, first_line: chunk.first };
    place.fault(&RecordFault { offset, column, problem: not_text(&chunk.origin) }, &layout.names)
}

/// Whether a column that waits for a value has one. `NA` is one only where it cannot be a cursor's null.
pub(super) fn has_values(name: &str, cells: &impl Cells) -> bool {
    let is_nameless = name.starts_with("column_");
    (0..cells.len())
        .map(|row| cells.cell(row))
        .any(|cell| cell.value().is_some() || (is_nameless && !cell.text.trim().is_empty()))
}

/// Where some records are in their file.
#[derive(Clone, Copy)]
pub(super) struct TextLocation<'a> {
    pub origin: &'a ChunkOrigin,
    pub text: &'a str,
    pub first_line: u64,
}

impl TextLocation<'_> {
    pub fn line(&self, offset: usize) -> u64 {
        self.first_line + count_lines(&self.text.as_bytes()[..offset])
    }

    fn error(&self, offset: usize, column: Option<String>, problem: Error) -> Error {
        let line = self.line(offset);
        let column = column.map(|column| format!(", column {column}")).unwrap_or_default();
        problem.context(format_args!("{}, line {line}{column}", self.origin.name))
    }

    pub fn fault(&self, fault: &RecordFault, names: &[String]) -> Error {
        let label =
            |column: usize| names.get(column).map_or((column + 1).to_string(), |n| quoted(n));
        self.error(fault.offset, fault.column.map(label), fault.problem.clone())
    }

    fn refusal(
        &self,
        table: &impl CellTable,
        column: usize,
        field: &Field,
        refusal: &Refusal,
    ) -> Error {
        let (name, value) = (field.name(), quoted(&table.column(column).cell(refusal.row).text));
        let problem = match refusal.miss {
            Miss::Ambiguous(choice) => {
                let choice = choice.advice();
                let text = Hint::TextColumn(name.clone());
                err!(BadData, [text = text], "{value} {choice}, or keep it with {text}")
                    .with_hints(choice.hints().to_vec())
            }
            Miss::Unfit if is_json(field) => {
                err!(BadData, "{value} is not JSON, as the column's other values are")
            }
            Miss::Unfit => err!(
                BadData,
                [column_type = Hint::ColumnType(Some(name.clone()))],
                "{value} does not fit the type {}. Correct it, or choose another with {column_type}",
                field.data_type()
            ),
        };
        self.error(table.offset(refusal.row, column), Some(quoted(name)), problem)
    }

    /// Fails if a cell could be either of two values of `field`.
    pub fn check_unambiguous(
        &self,
        table: &impl CellTable,
        column: usize,
        field: &Field,
        style: Style,
    ) -> Result<()> {
        match convert(&table.column(column), field, Reading { style, given: false }, &mut true) {
            Err(refusal) if refusal.miss != Miss::Unfit => {
                Err(self.refusal(table, column, field, &refusal))
            }
            _ => Ok(()),
        }
    }
}

struct TextColumns<'a, T> {
    table: &'a T,
    names: &'a [String],
    layout: &'a FileLayout,
    place: TextLocation<'a>,
    notes: &'a mut Spelling,
}

impl<T: CellTable> TextColumns<'_, T> {
    /// `field` if it holds the column, and otherwise text, which holds anything.
    fn proven(&self, column: usize, field: Field) -> Result<Field> {
        let reading = Reading { style: self.layout.style_of(column), given: false };
        match convert(&self.table.column(column), &field, reading, &mut true) {
            Ok(_) => Ok(field),
            Err(Refusal { miss: Miss::Unfit, .. }) => Ok(Shape::Text.field(field.name())),
            Err(refusal) => Err(self.place.refusal(self.table, column, &field, &refusal)),
        }
    }
}

impl<T: CellTable> ChunkColumns for TextColumns<'_, T> {
    fn rows(&self) -> usize {
        self.table.rows()
    }

    fn read(&mut self, column: usize, field: &Field, given: bool) -> Result<ColumnMatch> {
        let (cells, style) = (self.table.column(column), self.layout.style_of(column));
        let mut respelled = self.notes.is_respelled(field.name());
        let refusal = match convert(&cells, field, Reading { style, given }, &mut respelled) {
            Ok(array) => {
                if respelled {
                    self.notes.mark(field.name());
                }
                return Ok(ColumnMatch::Array(array));
            }
            Err(refusal) => refusal,
        };
        let error = self.place.refusal(self.table, column, field, &refusal);
        if given || refusal.miss != Miss::Unfit {
            return Err(error);
        }
        let shape = match Shape::of_type(field.data_type()).with(&cells, style) {
            // Stored values, cast to text, need not be JSON.
            Shape::Json => Shape::Text,
            shape => shape,
        };
        Ok(ColumnMatch::Wider(self.proven(column, shape.field(field.name()))?, error))
    }

    fn propose(
        &mut self,
        column: usize,
        given: Option<&DataType>,
    ) -> Result<Option<(Field, Error)>> {
        let (cells, name) = (self.table.column(column), &self.names[column]);
        let first = (0..cells.len()).find(|row| cells.cell(*row).kind != CellKind::Absent);
        // A column of nulls can wait for a value that shows its type.
        let Some(row) = first else { return Ok(None) };
        if self.layout.unnamed.contains(&column) && !has_values(name, &cells) {
            return Ok(None);
        }
        let field = match given {
            Some(given) => Field::new(name, given.clone(), true),
            None => {
                let shape = Shape::Empty.with(&cells, self.layout.style_of(column));
                self.proven(column, shape.field(name))?
            }
        };
        let problem =
            err!(BadData, "{} is in a column that the shard lacks", quoted(&cells.cell(row).text));
        let error = self.place.error(self.table.offset(row, column), Some(quoted(name)), problem);
        Ok(Some((field, error)))
    }
}
