//! Finds the separator and the header in the first lines of a file.
//!
//! Each separator is tried, and the one under which the rows agree best with their header wins.
//! Taking a row of data for a title or a header would lose it, so both need evidence, and without
//! any the user is asked.

use std::cmp::Reverse;

use super::escapes::{Backslashes, study};
use super::heading::{
    FirstRecord, Heading, classify, find_header, has_row_names, may_be_split, most_common,
    names_values, trimmed_len, valued_columns,
};
use super::scan::{RecordCut, Syntax, count_lines, cut, index};
use super::{CsvTable, Dialect, Escapes};
use crate::error::{Error, Hint, Result, err};
use crate::ingest::values::cells::{CellTable, MAX_COLUMNS, ROW_NAME, is_value, quoted};

const DELIMITERS: [u8; 4] = *b",\t;|";
/// How many records are compared.
const RECORDS: usize = 200;

/// What the user said about the file, and what its shard suggests.
#[derive(Clone, Copy, Default)]
pub struct GivenDialect {
    pub delimiter: Option<u8>,
    pub quoting: Option<bool>,
    pub header_line: Option<u64>,
    /// The file's name says that it has tabs.
    pub named_tsv: bool,
    pub escapes: Option<Escapes>,
    /// The shard's columns have names, with which those of a file without a header would not match.
    pub has_named_columns: bool,
    /// The shard has this many columns, all from files without a header.
    pub unnamed_columns: Option<usize>,
}

pub struct Header {
    pub dialect: Dialect,
    pub names: Vec<String>,
    /// How many lines end before the first row.
    pub lines: u64,
    /// Where the header's line begins, and where the rows do.
    pub extent: std::ops::Range<usize>,
    /// What the user should be told, each with its kind.
    pub guesses: Vec<(&'static str, Error)>,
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
    let mut delimiters = hints.delimiter.map_or(DELIMITERS.to_vec(), |given| vec![given]);
    // Blanks are in too much text to separate cells, unless they stand between quoted names, as R has it.
    let first = text[start..lines(start, 1)].trim_end();
    if hints.delimiter.is_none()
        && first.starts_with('"')
        && first.ends_with('"')
        && first.contains("\" \"")
    {
        delimiters.push(b' ');
    }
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
    let mut header = Header {
        dialect: best.dialect(&text[start..][extent.clone()]),
        names: names.clone(),
        lines: line_at(extent.end) - 1,
        extent: start + extent.start..start + extent.end,
        guesses: best.escape_guess.iter().map(|guess| ("escapes", guess.clone())).collect(),
        has_rows: !best.body().is_empty() || best.scanned >= RECORDS,
    };
    if best.header > 0 {
        let guess = err!(
            BadData,
            [header_line = Hint::HeaderLine(None)],
            "skipping what looks like a title, from line {first_line} to the header on line {line}; \
             {header_line} overrides this"
        );
        header.guesses.push(("title", guess));
    }
    let first = match hints.header_line {
        None if best.quotes_only_names() => FirstRecord::Header,
        None if complete || header.has_rows => classify(names, best.body()),
        _ => FirstRecord::Header,
    };
    let (none, this) = (Hint::HeaderLine(Some(0)), Hint::HeaderLine(Some(line)));
    let is_unnamed = |count| count == names.len() && names[0].trim() != "column_1";
    match first {
        _ if hints.header_line == Some(0) => {}
        _ if hints.header_line.is_none()
            && best.header == 0
            && hints.unnamed_columns.is_some_and(is_unnamed) =>
        {
            if names_values(names, best.body()) {
                return Err(err!(
                    BadData,
                    [none = none, this = this],
                    "line {line} looks like a header, but the shard's earlier files had none. Use \
                     {none} if it is a row, or {this} to add its names as new columns"
                ));
            }
        }
        FirstRecord::Data(value) if best.header == 0 && !hints.has_named_columns => {
            let guess = err!(
                BadData,
                [this = this],
                "{} on line {line} looks like data, so the file is read as having no header; if that \
                 line is one, use {this}",
                quoted(value)
            );
            header.guesses.push(("no header", guess));
        }
        FirstRecord::Data(value) | FirstRecord::Either(value) => {
            return Err(err!(
                BadData,
                [none = none, this = this],
                "line {line}: {} looks like data, not a column's name. Use {none} if the file \
                 has no header, or {this} if this is it",
                quoted(value)
            ));
        }
        FirstRecord::Header if best.has_row_names() => {
            header.names.insert(0, ROW_NAME.to_owned());
            (header.dialect.min_cells, header.dialect.max_cells) =
                (names.len() + 1, names.len() + 1);
            let guess = err!(
                BadData,
                "each row has one more cell than the header, so the first is taken for its name, \
                 `{ROW_NAME}`"
            );
            header.guesses.push(("row names", guess));
            return Ok(Some(header));
        }
        FirstRecord::Header => return Ok(Some(header)),
        FirstRecord::Year(year) => {
            let guess = err!(
                BadData,
                [none = none],
                "{} on line {line} is taken for a column's name; if the file has no header, use {none}",
                quoted(year)
            );
            header.guesses.extend((!hints.has_named_columns).then_some(("year", guess)));
            return Ok(Some(header));
        }
    }
    let width = most_common(best.records.iter().map(Vec::len)).unwrap_or(0).max(names.len());
    header.names = (1..=width).map(|column| format!("column_{column}")).collect();
    (header.dialect.min_cells, header.dialect.header) = (width, None);
    header.dialect.max_cells = header.dialect.max_cells.max(width);
    (header.lines, header.extent, header.has_rows) = (line_at(0) - 1, start..start, true);
    Ok(Some(header))
}

/// The first records, as one syntax reads them.
struct Trial<'a> {
    text: &'a str,
    syntax: Syntax,
    table: CsvTable<'a>,
    records: Vec<Vec<String>>,
    /// How many records were looked at, empty ones included.
    scanned: usize,
    header: usize,
    /// Nothing shows that the records above the header are a title.
    doubtful: bool,
    /// What to tell the user of the backslashes.
    escape_guess: Option<Error>,
}

impl<'a> Trial<'a> {
    fn best(text: &'a str, delimiter: u8, complete: bool, hints: GivenDialect) -> Option<Self> {
        let quoting = hints.quoting.unwrap_or(true);
        let attempt = |syntax| Self::new(text, syntax, complete, hints.header_line.is_none());
        let (escapes, escape_guess) = match hints.escapes {
            Some(given) => (given, None),
            None => guess_escapes(text, Syntax { delimiter, quoting, ..Syntax::LINES }, complete),
        };
        let syntax = Syntax { delimiter, quoting, padded: false, escapes };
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
        Some(Self { escape_guess, ..trial })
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
        let is_set_apart = |row: usize| table.extent(row - 1).end < table.extent(row).start;
        let Heading { row: header, is_doubtful: doubtful } =
            if seek_header { find_header(&records, is_set_apart) } else { Heading::default() };
        let trial =
            Self { text, syntax, table, records, scanned, header, doubtful, escape_guess: None };
        (!trial.records.is_empty()).then_some(trial)
    }

    fn body(&self) -> &[Vec<String>] {
        &self.records[self.header + 1..]
    }

    fn is_quoted(&self, row: usize, column: usize) -> bool {
        self.text.as_bytes().get(self.table.offset(row, column)) == Some(&b'"')
    }

    /// Whether the header has a number in quotes above one without, which makes the first a name.
    fn quotes_only_names(&self) -> bool {
        let Some(below) = self.body().first() else { return false };
        let is_name = |(column, (name, cell)): (usize, (&String, &String))| {
            let numbers = [name, cell].map(|text| text.parse::<f64>().is_ok() && is_value(text));
            numbers == [true; 2]
                && self.is_quoted(self.header, column)
                && !self.is_quoted(self.header + 1, column)
        };
        self.records[self.header].iter().zip(below).enumerate().any(is_name)
    }

    fn has_row_names(&self) -> bool {
        // R quotes its names by default, and would then quote a cell with a comma too.
        let is_quoted = self.is_quoted(self.header, 0);
        has_row_names(&self.records[self.header..])
            && (is_quoted || self.syntax.delimiter != b',' || !may_be_split(self.body()))
    }

    fn is_clean_table(&self) -> bool {
        let width = self.records[self.header].len();
        width > 1 && !self.doubtful && self.body().iter().all(|record| record.len() == width)
    }

    /// Higher is better: a table at all, the share of rows that fit, tabs (which text rarely has),
    /// valid quoting, and width.
    fn score(&self) -> (bool, usize, bool, bool, usize) {
        let names = &self.records[self.header];
        let extra = usize::from(names.len() > 1 && self.has_row_names());
        let (width, named) = (names.len() + extra, trimmed_len(names));
        let fits = |record: &&Vec<String>| record.len() >= named && trimmed_len(record) <= width;
        let share = 1000 * (1 + self.body().iter().filter(fits).count()) / (1 + self.body().len());
        let (is_table, tabs) = (width > 1, self.syntax.delimiter == b'\t');
        if !is_table {
            // One column: the usual separator stays, so that a stray one is reported.
            return (false, 0, false, false, usize::from(self.syntax.delimiter == b','));
        }
        (is_table, share, tabs, self.table.fault.is_none(), width)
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
            valued: valued_columns(&Vec::from_iter(
                self.body().iter().filter(|row| row.len() >= trimmed_len(names)).cloned(),
            )),
            min_cells: trimmed_len(names),
            max_cells: if trailing { names.len().max(usual) } else { names.len() },
            header: (has_values && names.len() > 1 && !names.iter().any(|name| is_value(name)))
                .then(|| header.trim_end_matches(['\r', '\n']).to_owned()),
        }
    }
}

/// What the backslashes of `text` mean, and what to tell the user of that.
fn guess_escapes(text: &str, plain: Syntax, complete: bool) -> (Escapes, Option<Error>) {
    if !text.contains('\\') {
        return (Escapes::None, None);
    }
    let text = &text.as_bytes()
        [..cut(text.as_bytes(), Syntax::LINES, usize::MAX, usize::MAX, complete).bytes];
    let is_broken = |escapes| {
        let cells = index(text, Syntax { escapes, ..plain }, MAX_COLUMNS);
        cells.malformed.is_some() || (complete && cells.unclosed.is_some())
    };
    let has_long_row = |escapes| {
        let records = index(text, Syntax { escapes, ..plain }, MAX_COLUMNS).records;
        let mut widths = records.windows(2).map(|pair| pair[1] - pair[0]);
        widths.next().is_some_and(|first| widths.any(|width| width > first))
    };
    let mends = |escapes| {
        !is_broken(escapes)
            && (is_broken(Escapes::None) || (has_long_row(Escapes::None) && !has_long_row(escapes)))
    };
    let all = (Escapes::All, r"reading backslashes as escapes, and \N as null");
    let (escapes, what) = match study(text, plain.delimiter) {
        Backslashes::Escapes if !is_broken(Escapes::All) || is_broken(Escapes::None) => all,
        _ if mends(Escapes::Quotes) => (Escapes::Quotes, r#"reading \" and \\ as escapes"#),
        Backslashes::Doubtful if mends(Escapes::All) => all,
        Backslashes::Doubtful if plain.delimiter == b'\t' => {
            (Escapes::None, "keeping its backslashes as they are, though all could be escapes")
        }
        _ => return (Escapes::None, None),
    };
    (escapes, Some(err!(BadData, [escapes = Hint::Escapes], "{what}; {escapes} overrides this")))
}
