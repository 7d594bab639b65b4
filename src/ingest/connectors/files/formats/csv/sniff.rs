//! Finds the separator and the header in the first lines of a file.
//!
//! Each separator is tried, and the one under which the rows agree best with their header wins.
//! Taking a row of data for a title or a header would lose it, so both need evidence, and without
//! any the user is asked.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::scan::{RecordCut, Syntax, count_lines, cut};
use super::{CsvTable, Dialect};
use crate::error::{Hint, Result, err};
use crate::ingest::values::cells::{CellTable, MAX_COLUMNS, is_value, quoted};

const DELIMITERS: [u8; 4] = *b",\t;|";
/// How many records are compared.
const RECORDS: usize = 200;
/// The most rows that a title may have.
const TITLE_ROWS: usize = 30;

/// What the user said about the file.
#[derive(Clone, Copy, Default)]
pub struct GivenDialect {
    pub delimiter: Option<u8>,
    pub quoting: Option<bool>,
    pub header_line: Option<u64>,
    /// The file's name says that it has tabs.
    pub named_tsv: bool,
}

pub struct Header {
    pub dialect: Dialect,
    pub names: Vec<String>,
    /// How many lines end before the first row.
    pub lines: u64,
    /// Where the header's line begins, and where the rows do.
    pub extent: std::ops::Range<usize>,
    /// The line of a title that was skipped without being asked to.
    pub title: Option<u64>,
    /// Enough follows the header to trust what was detected.
    pub has_rows: bool,
}

/// Reads the start of a file, which is all of it if `complete`. `None` if it has no header yet.
/// Messages begin with the line.
pub fn sniff(text: &str, complete: bool, mut hints: GivenDialect) -> Result<Option<Header>> {
    let lines = |from: usize, count| {
        from + cut(&text.as_bytes()[from..], Syntax::LINES, count, usize::MAX, complete).bytes
    };
    let mut start = text.len() - text.trim_start_matches('\u{feff}').len();
    let first = text[start..lines(start, 1)].trim_end_matches(['\r', '\n']).trim_matches('"');
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', mark, padding @ ..] = first.as_bytes()
        && padding.iter().all(|byte| byte == mark)
        && *mark != 0
    {
        hints.delimiter.get_or_insert(*mark);
        start = lines(start, 1);
    }
    if let Some(line @ 2..) = hints.header_line {
        start = lines(0, usize::try_from(line - 1).unwrap_or(usize::MAX)).max(start);
    }
    let delimiters = hints.delimiter.map_or(DELIMITERS.to_vec(), |given| vec![given]);
    let mut trials: Vec<_> = (delimiters.into_iter())
        .filter_map(|delimiter| Trial::best(&text[start..], delimiter, complete, hints))
        .collect();
    if hints.named_tsv && trials.len() > 1 {
        // The commas of a single column of text must not outvote the name.
        trials.retain(|trial| trial.syntax.delimiter == b'\t' || trial.is_clean_table());
    }
    trials.sort_by_key(|trial| Reverse(trial.score()));
    let Some(best) = trials.first() else { return Ok(None) };
    let line_at = |offset: usize| 1 + count_lines(&text.as_bytes()[..start + offset]);
    let extent = best.table.extent(best.header);
    let (line, names) = (line_at(extent.start), &best.records[best.header]);
    if let Some(fault) = best.table.fault.as_ref().filter(|fault| extent.contains(&fault.offset)) {
        return Err(fault.problem.clone().context(format_args!("line {line}, in the header")));
    }
    if names.len() > MAX_COLUMNS {
        return Err(err!(BadData, "line {line}: more than the limit of {MAX_COLUMNS} columns"));
    }
    if let Some(rival) = trials.get(1).filter(|rival| rival.score() == best.score())
        && names.len() > 1
    {
        let [a, b] = [best, rival].map(|trial| char::from(trial.syntax.delimiter));
        return Err(err!(
            BadData,
            [delimiter = Hint::Delimiter],
            "line {line}: both {a:?} and {b:?} could separate the cells. Choose with {delimiter}"
        ));
    }
    let first_line = line_at(best.table.extent(0).start);
    if best.doubtful {
        return Err(err!(
            BadData,
            [header_line = Hint::HeaderLine(None)],
            "line {first_line} could be the header, or a title above a header on line {line}. \
             Choose with {header_line}"
        ));
    }
    if let Some(value) = best.value_in_header().filter(|_| hints.header_line.is_none()) {
        return Err(err!(
            BadData,
            [none = Hint::HeaderLine(Some(0)), this = Hint::HeaderLine(Some(line))],
            "line {line}: {} looks like data, not a column's name. Use {none} if the file \
             has no header, or {this} if this is it",
            quoted(value)
        ));
    }
    let mut header = Header {
        dialect: best.dialect(&text[start..][extent.clone()]),
        names: names.clone(),
        lines: line_at(extent.end) - 1,
        extent: start + extent.start..start + extent.end,
        title: (best.header > 0).then_some(first_line),
        has_rows: !best.body().is_empty() || best.scanned >= RECORDS,
    };
    if hints.header_line == Some(0) {
        header.names = (1..=names.len()).map(|column| format!("column_{column}")).collect();
        (header.dialect.min_cells, header.dialect.header) = (names.len(), None);
        (header.lines, header.extent, header.has_rows) = (line_at(0) - 1, start..start, true);
    }
    Ok(Some(header))
}

/// The first records, as one syntax reads them.
struct Trial<'a> {
    syntax: Syntax,
    table: CsvTable<'a>,
    records: Vec<Vec<String>>,
    /// How many records were looked at, empty ones included.
    scanned: usize,
    header: usize,
    /// Nothing shows that the records above the header are a title.
    doubtful: bool,
}

impl<'a> Trial<'a> {
    fn best(text: &'a str, delimiter: u8, complete: bool, hints: GivenDialect) -> Option<Self> {
        let quoting = hints.quoting.unwrap_or(true);
        let attempt = |syntax| Self::new(text, syntax, complete, hints.header_line.is_none());
        let syntax = Syntax { delimiter, quoting, padded: false };
        let mut trial = attempt(syntax)?;
        // Many programs write tab-separated files with no quoting at all.
        if delimiter == b'\t' && hints.quoting.is_none() && trial.table.fault.is_some() {
            let bare = attempt(Syntax { quoting: false, ..syntax });
            let is_quoted = |cell: &String| cell.starts_with('"') && cell.ends_with('"');
            let bare = bare.filter(|bare| !bare.records[bare.header].iter().any(is_quoted));
            trial = bare.filter(|bare| bare.score() >= trial.score()).unwrap_or(trial);
        }
        let is_padded = |record: &Vec<String>| {
            record.len() > 1 && record[1..].iter().all(|cell| cell.starts_with(' '))
        };
        if is_padded(&trial.records[trial.header]) {
            trial = attempt(Syntax { padded: true, ..trial.syntax }).unwrap_or(trial);
        }
        Some(trial)
    }

    fn new(text: &'a str, syntax: Syntax, complete: bool, seek_header: bool) -> Option<Self> {
        let blank = text.len()
            - text
                .trim_start_matches(['\r', '\n', ' ', '\t', '\u{1a}', syntax.delimiter.into()])
                .len();
        let RecordCut { bytes: end, records: scanned, .. } =
            cut(text.as_bytes(), syntax, blank + RECORDS, usize::MAX, complete);
        let table = CsvTable::unchecked(&text[..end], syntax, MAX_COLUMNS);
        let mut cells = 0;
        let records: Vec<_> = (0..table.rows())
            .map(|row| table.record(row))
            .take_while(|record| {
                cells += record.len();
                cells - record.len() < 16 * MAX_COLUMNS
            })
            .collect();
        let mut trial = Self { syntax, table, records, scanned, header: 0, doubtful: false };
        if seek_header {
            trial.skip_title();
        }
        (!trial.records.is_empty()).then_some(trial)
    }

    fn body(&self) -> &[Vec<String>] {
        &self.records[self.header + 1..]
    }

    /// Moves the header to the first record that is as wide as the table, if those above it look
    /// like a title and it looks like a header.
    fn skip_title(&mut self) {
        let Some(width) = most_common(self.records.iter().map(Vec::len)) else { return };
        let filled = |record: &[String]| record.iter().filter(|cell| !is_blank(cell)).count();
        let usual = most_common(self.records.iter().map(|record| filled(record))).unwrap_or(0);
        let is_title = |record: &Vec<String>| match filled(record) {
            _ if record.len() != width && record[0].starts_with('#') => true,
            _ if record.len() < width => record.len() < usual,
            count => !is_blank(&record[0]) && 2 * count <= usual,
        };
        let row = self.records.iter().take(TITLE_ROWS).position(|record| !is_title(record));
        let Some(row @ 1..) = row else { return };
        let (names, body) = (&self.records[row], &self.records[row + 1..]);
        let set_apart = self.table.extent(row - 1).end < self.table.extent(row).start;
        let has_value = |record: &[String]| record.iter().any(|cell| is_value(cell));
        if names.iter().any(|name| is_value(name) && !(set_apart && is_year(name))) {
            return;
        }
        let evident = set_apart
            || self.records[0][0].starts_with('#')
            || body.iter().filter(|record| has_value(record)).count() * 2 > body.len();
        if evident || filled(&self.records[0]) == 1 {
            (self.header, self.doubtful) = (row, !evident);
        }
    }

    fn is_clean_table(&self) -> bool {
        let width = self.records[self.header].len();
        width > 1 && !self.doubtful && self.body().iter().all(|record| record.len() == width)
    }

    /// Higher is better: a table at all, the share of rows that fit, tabs (which text rarely has),
    /// valid quoting, and width.
    fn score(&self) -> (bool, usize, bool, bool, usize) {
        let names = &self.records[self.header];
        let (width, named) = (names.len(), trimmed_len(names));
        let fits = |record: &&Vec<String>| record.len() >= named && trimmed_len(record) <= width;
        let share = 1000 * (1 + self.body().iter().filter(fits).count()) / (1 + self.body().len());
        let (is_table, tabs) = (width > 1, self.syntax.delimiter == b'\t');
        if !is_table {
            // One column: the usual separator stays, so that a stray one is reported.
            return (false, 0, false, false, usize::from(self.syntax.delimiter == b','));
        }
        (is_table, share, tabs, self.table.fault.is_none(), width)
    }

    /// A name that is a number or a date, above a column of the same. Years are common as names.
    fn value_in_header(&self) -> Option<&String> {
        let below = |column: usize| self.body().iter().filter_map(move |record| record.get(column));
        let names = self.records[self.header].iter().enumerate();
        let mut values = names.filter(|(_, name)| is_value(name) && !is_year(name));
        let found = values.find(|(column, _)| below(*column).any(|cell| is_value(cell)));
        found.map(|(_, name)| name)
    }

    fn dialect(&self, header: &str) -> Dialect {
        let names = &self.records[self.header];
        let usual = most_common(self.body().iter().map(Vec::len)).unwrap_or(0);
        // An odd row with a cell too many is more likely shifted than ended by a separator.
        let mut longer = self.body().iter().filter(|record| record.len() == usual);
        let trailing = longer.all(|record| trimmed_len(record) <= names.len());
        let has_values = self.body().iter().flatten().any(|cell| is_value(cell));
        Dialect {
            syntax: self.syntax,
            min_cells: trimmed_len(names),
            max_cells: if trailing { names.len().max(usual) } else { names.len() },
            header: (has_values && names.len() > 1 && !names.iter().any(|name| is_value(name)))
                .then(|| header.trim_end_matches(['\r', '\n']).to_owned()),
        }
    }
}

fn is_blank(cell: &str) -> bool {
    cell.trim().is_empty()
}

fn is_year(name: &str) -> bool {
    name.trim().parse().is_ok_and(|year: u32| (1900..=2100).contains(&year))
}

/// The number of cells without the blank ones at the end.
fn trimmed_len(record: &[String]) -> usize {
    record.iter().rposition(|cell| !is_blank(cell)).map_or(0, |last| last + 1)
}

/// The largest of the most common values.
fn most_common(values: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts = BTreeMap::new();
    for value in values {
        *counts.entry(value).or_insert(0_usize) += 1;
    }
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}
