//! The cells of whole CSV records, checked for shape.

use std::ops::Range;

use super::scan::{CellIndex, Syntax, index};
use super::{Dialect, Escapes};
use crate::error::{Hint, err};
use crate::ingest::values::cells::{Cell, CellKind, CellTable, Cells, RecordFault, is_value};

pub struct CsvTable<'a> {
    text: &'a str,
    syntax: Syntax,
    starts: Vec<u32>,
    /// The cells of each record that is a row, as indices into `starts`.
    rows: Vec<Range<u32>>,
    /// The first record that is not valid. Those with the wrong number of cells are left out.
    pub fault: Option<RecordFault>,
    /// Where the first row is that lacks its last cells, which are null.
    pub first_short: Option<usize>,
    /// Whether the text has a backslash, and the dialect gives those a meaning.
    has_escapes: bool,
}

impl<'a> CsvTable<'a> {
    /// The rows of `text`, which has `columns` columns.
    pub fn new(text: &'a str, dialect: &Dialect, columns: usize) -> Self {
        let mut table = Self::unchecked(text, dialect.syntax, dialect.max_cells + (1 << 16));
        let mut rows = std::mem::take(&mut table.rows);
        let (mut ragged, mut short, mut before) = (None, None, 0);
        rows.retain(|cells| {
            if dialect.header.as_ref().is_some_and(|header| table.repeats(cells, header)) {
                return false;
            }
            let is_short = cells.len() < dialect.min_cells;
            let fits = match is_short {
                // Two short rows that make a whole one are a cell with a line end and no quotes.
                true => {
                    table.lacks_only_its_end(cells, dialect)
                        && (before + cells.len() != columns + 1 || before == cells.len())
                }
                false => {
                    cells.len() <= dialect.max_cells
                        && cells.clone().skip(columns).all(|cell| table.is_blank(cell))
                }
            };
            before = if is_short { cells.len() } else { 0 };
            if !fits {
                ragged.get_or_insert(cells.clone());
            } else if is_short {
                short.get_or_insert(table.starts[cells.start as usize] as usize);
            }
            fits
        });
        table.first_short = short;
        table.rows = rows;
        if let Some(cells) = ragged {
            let last = table.starts[cells.end as usize] as usize;
            // A bad quote in the same record is the cause, and the count of cells only its effect.
            if table.fault.as_ref().is_none_or(|fault| fault.offset >= last) {
                let (found, offset) = (cells.len(), table.starts[cells.start as usize] as usize);
                let advice = if found > columns {
                    "Quote cells that contain the separator"
                } else {
                    "Complete or remove the row"
                };
                let problem = err!(
                    BadData,
                    [delimiter = Hint::Delimiter, header_line = Hint::HeaderLine(None)],
                    "the row has {found} cell{}, but the header has {columns}. {advice}; if the \
                     header was misread, use {delimiter} or {header_line}",
                    if found == 1 { "" } else { "s" },
                );
                table.fault =
                    Some(RecordFault { offset, column: Some(found.min(columns)), problem });
            }
        }
        table
    }

    /// The records that are not empty, of any width, up to one with more than `max_cells`.
    pub fn unchecked(text: &'a str, syntax: Syntax, max_cells: usize) -> Self {
        let CellIndex { starts, records, unclosed, malformed } =
            index(text.as_bytes(), syntax, max_cells);
        let has_escapes = syntax.escapes != Escapes::None && text.contains('\\');
        let mut table = Self {
            text,
            syntax,
            starts,
            rows: Vec::new(),
            fault: None,
            first_short: None,
            has_escapes,
        };
        let all = records.windows(2).map(|pair| pair[0]..pair[1]);
        let mut rows = Vec::with_capacity(all.len());
        rows.extend(all.filter(|cells| !table.is_empty(cells)));
        table.rows = rows;
        let malformed = malformed.map(|at| (at, "a quoted cell goes on after its closing quote"));
        let fault = malformed.or(unclosed.map(|at| (at, "a quote is never closed")));
        table.fault = fault.map(|(offset, problem)| RecordFault {
            offset,
            column: table.column_at(offset),
            problem: err!(
                BadData,
                [no_quotes = Hint::NoQuotes, escapes = Hint::Escapes],
                "{problem}. Close it, and double the quotes inside it; if this file does not quote \
                 its cells, use {no_quotes}, and if it escapes with backslashes, {escapes}"
            ),
        });
        table
    }

    /// Whether a short row can be taken for one whose writer left out the empty cells at its end. It cannot
    /// if the file breaks off in it, or it is a footnote, or its cells have moved to other columns.
    #[cold]
    fn lacks_only_its_end(&self, cells: &Range<u32>, dialect: &Dialect) -> bool {
        let is_cut_off = self.starts[cells.end as usize] as usize > self.text.len();
        let is_footnote =
            cells.len() == 1 && dialect.min_cells > 2 && self.cell(cells.start).text.contains(' ');
        let mut valued = dialect.valued.iter().filter_map(|column| cells.clone().nth(*column));
        !is_cut_off
            && !is_footnote
            && valued.all(|cell| self.cell(cell).value().is_none_or(is_value))
    }

    /// The column that has the byte at `offset`.
    pub fn column_at(&self, offset: usize) -> Option<usize> {
        let cell = self.starts.partition_point(|start| *start as usize <= offset) as u32 - 1;
        let row = self.rows.get(self.rows.partition_point(|cells| cells.end <= cell))?;
        cell.checked_sub(row.start).map(|column| column as usize)
    }

    /// The text of each cell of a row.
    pub fn record(&self, row: usize) -> Vec<String> {
        self.rows[row].clone().map(|cell| self.cell(cell).text.into_owned()).collect()
    }

    /// The bytes of a row, with its line end.
    pub fn extent(&self, row: usize) -> Range<usize> {
        let [start, end] = [self.rows[row].start, self.rows[row].end]
            .map(|cell| self.text.len().min(self.starts[cell as usize] as usize));
        start..end
    }

    /// Whether a record is written as `header` is, but for a byte-order mark.
    #[inline]
    fn repeats(&self, cells: &Range<u32>, header: &str) -> bool {
        let line = self.starts[cells.start as usize] as usize..self.span(cells.end - 1).end;
        let line = &self.text.as_bytes()[line];
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        line.first() == header.as_bytes().first() && line == header.as_bytes()
    }

    #[inline(always)]
    fn span(&self, cell: u32) -> Range<usize> {
        let cell = cell as usize;
        let (start, end) = (self.starts[cell] as usize, self.starts[cell + 1] as usize - 1);
        start..end - usize::from(end > start && self.text.as_bytes()[end - 1] == b'\r')
    }

    #[inline(always)]
    fn is_empty(&self, cells: &Range<u32>) -> bool {
        let first = self.text.as_bytes().get(self.starts[cells.start as usize] as usize);
        let is_filled = first.is_some_and(|byte| *byte > b' ' && *byte != self.syntax.delimiter);
        !is_filled && cells.clone().all(|cell| self.is_blank(cell))
    }

    /// Control-Z is the end-of-file mark of DOS.
    #[inline]
    fn is_blank(&self, cell: u32) -> bool {
        self.text.as_bytes()[self.span(cell)].iter().all(|byte| matches!(byte, b' ' | b'\t' | 0x1a))
    }

    fn cell(&self, cell: u32) -> Cell<'a> {
        let mut text = &self.text[self.span(cell)];
        if self.syntax.padded {
            text = text.trim_start_matches(' ');
        }
        let Syntax { delimiter, quoting, escapes, .. } = self.syntax;
        let text = match text.strip_prefix('"').filter(|_| quoting) {
            Some(rest) => escapes.undo(
                rest.trim_end_matches(' ').strip_suffix('"').unwrap_or(rest),
                delimiter,
                true,
            ),
            None if text.is_empty() || (escapes == Escapes::All && text == "\\N") => {
                return Cell::ABSENT;
            }
            None => escapes.undo(text, delimiter, false),
        };
        Cell { text, kind: CellKind::Written }
    }
}

impl CellTable for CsvTable<'_> {
    fn rows(&self) -> usize {
        self.rows.len()
    }

    fn offset(&self, row: usize, column: usize) -> usize {
        let cells = &self.rows[row];
        self.span((cells.start + column as u32).min(cells.end - 1)).start
    }

    fn column(&self, column: usize) -> impl Cells {
        CsvColumn { table: self, column: column as u32 }
    }
}

struct CsvColumn<'a> {
    table: &'a CsvTable<'a>,
    column: u32,
}

impl Cells for CsvColumn<'_> {
    fn len(&self) -> usize {
        self.table.rows.len()
    }

    fn data(&self) -> &[u8] {
        self.table.text.as_bytes()
    }

    fn verbatim(&self) -> impl Iterator<Item = Option<Range<usize>>> {
        // Where there may be escapes, no cell is verbatim. Looking for them cell by cell would keep the
        // closure below from being inlined, and slow down all other files.
        let starts = if self.table.has_escapes { &[] } else { &self.table.starts[..] };
        let (data, column) = (self.data(), self.column as usize);
        let Syntax { quoting, padded, .. } = self.table.syntax;
        self.table.rows.iter().map(
            #[inline(always)]
            move |cells| {
                let cell = cells.start as usize + column;
                let &[start, next] = starts.get(cell..)?.first_chunk()?;
                let (start, mut end) = (start as usize, next as usize - 1);
                if cell + 1 >= cells.end as usize {
                    (cell < cells.end as usize).then_some(())?;
                    end -= usize::from(data[start..end].ends_with(b"\r"));
                }
                match data.get(start..end)? {
                    [b'#'..=u8::MAX, ..] => Some(start..end),
                    [b'"', rest @ ..] if quoting => closes_once(rest).then(|| start + 1..end - 1),
                    [b' ', ..] if padded => None,
                    text => (!text.is_empty()).then_some(start..end),
                }
            },
        )
    }

    fn cell(&self, row: usize) -> Cell<'_> {
        let cell = self.table.rows[row].clone().nth(self.column as usize);
        cell.map_or(Cell::ABSENT, |cell| self.table.cell(cell))
    }
}

/// Whether the only quote in `rest` is its last byte.
fn closes_once(rest: &[u8]) -> bool {
    memchr::memchr(b'"', rest).is_some_and(|at| at + 1 == rest.len())
}
