//! Tells a file's header from a title above it, and from a first row of data.
//!
//! All three are records like any other, so the rows below must decide. A header is text above columns
//! of numbers and dates. A title has another shape than the table. Data is like the rows below it.

use std::collections::{BTreeMap, HashSet};

use crate::ingest::values::cells::{is_value, means_null};

/// The most rows that a title may have.
const TITLE_ROWS: usize = 30;

/// Which of a file's first records is its header.
#[derive(Clone, Copy, Default)]
pub(super) struct Heading {
    pub row: usize,
    /// Nothing shows that the records above it are a title.
    pub is_doubtful: bool,
}

/// Finds the first record that is as wide as the table, if those above it look like a title and it looks
/// like a header. `is_set_apart` says whether an empty line comes before a record.
pub(super) fn find_header(
    records: &[Vec<String>],
    is_set_apart: impl Fn(usize) -> bool,
) -> Heading {
    let Some(width) = most_common(records.iter().map(Vec::len)).filter(|_| !has_row_names(records))
    else {
        return Heading::default();
    };
    let usual = most_common(records.iter().map(|record| filled(record))).unwrap_or(0);
    let is_title = |(row, record): (usize, &Vec<String>)| match filled(record) {
        _ if record.len() != width && record[0].starts_with('#') => true,
        _ if record.len() < width => record.len() < usual,
        count if !is_blank(&record[0]) && 2 * count <= usual => true,
        _ => is_prose_above_names(record, &records[row + 1..], || is_set_apart(row + 1)),
    };
    let row = records.iter().enumerate().take(TITLE_ROWS).position(|record| !is_title(record));
    let Some(row @ 1..) = row else { return Heading::default() };
    let (names, body, set_apart) = (&records[row], &records[row + 1..], is_set_apart(row));
    if names.iter().any(|name| is_value(name) && !(set_apart && is_year(name))) {
        return Heading::default();
    }
    let evident = set_apart
        || records[0][0].starts_with('#')
        || body.iter().filter(|record| has_value(record)).count() * 2 > body.len();
    match evident || filled(&records[0]) == 1 {
        true => Heading { row, is_doubtful: !evident },
        false => Heading::default(),
    }
}

/// Whether a record that is no narrower than the table is a title all the same, such as `Sales, by
/// region`. The next record must then be what names the columns of values, and not a row of units.
fn is_prose_above_names(
    record: &[String],
    below: &[Vec<String>],
    is_set_apart: impl Fn() -> bool,
) -> bool {
    let [names, body @ ..] = below else { return false };
    let is_spaced = |record: &[String]| {
        record.iter().skip(1).any(|cell| cell.starts_with(' ') && !is_blank(cell))
    };
    let fills_table =
        body.iter().all(|row| trimmed_len(row) <= names.len()) && filled(names) == names.len();
    let is_unlike = (is_spaced(record) && !is_spaced(names))
        || trimmed_len(record) != names.len()
        || is_set_apart();
    fills_table
        && names_values(names, body)
        && !has_value(names)
        && is_unlike
        && !is_blank(&record[0])
}

/// Whether `names` has a word above a column of numbers or dates.
pub(super) fn names_values(names: &[String], body: &[Vec<String>]) -> bool {
    valued_columns(body)
        .into_iter()
        .any(|column| names.get(column).is_some_and(|name| is_word(name)))
}

/// Whether each row starts with a name of its own for which the header has no cell, as R writes tables.
pub(super) fn has_row_names(records: &[Vec<String>]) -> bool {
    let [names, body @ ..] = records else { return false };
    let mut seen = HashSet::new();
    let is_row = |row: &Vec<String>| {
        row.len() == names.len() + 1 && !is_blank(&row[0]) && seen.insert(row[0].clone())
    };
    // Under a title of that width, the first of those records would be a header.
    body.first().is_some_and(|first| {
        has_value(first) || (names.len() > 1 && !body.iter().any(|row| has_value(row)))
    }) && filled(names) == names.len()
        && body.iter().all(is_row)
        && body.iter().any(|row| !is_blank(&row[names.len()]))
}

/// Whether rows with a cell too many may have a comma that was not quoted, as in `Smith, John`, `1,50`
/// or `1,500`.
pub(super) fn may_be_split(body: &[Vec<String>]) -> bool {
    let is_rest = |column: usize, row: &[String]| {
        let Some([before, cell]) = row.get(column - 1..=column) else { return false };
        let is_digits = (2..=3).contains(&cell.len()) && is_code(cell);
        cell.starts_with(' ') || (is_digits && before.ends_with(|own: char| own.is_ascii_digit()))
    };
    let [first, _, ..] = body else { return true };
    (2..first.len()).any(|column| body.iter().all(|row| is_rest(column, row)))
        || body.iter().all(|row| row.get(1).is_some_and(|cell| cell.starts_with(' ')))
}

/// What the first record of a table is, where that is not plainly a header.
pub(super) enum FirstRecord<'a> {
    Header,
    /// A header, if this one year above other numbers is a name.
    Year(&'a str),
    /// It has this value above a column of the same.
    Data(&'a str),
    /// The same, but it could be a name too.
    Either(&'a str),
}

/// Compares `first` with the rows below it.
pub(super) fn classify<'a>(first: &'a [String], body: &[Vec<String>]) -> FirstRecord<'a> {
    let below = |column: usize| {
        body.iter().filter_map(move |row| row.get(column)).filter(|cell| !is_absent(cell))
    };
    let is_like_below =
        |column: usize, cell: &str| below(column).any(|other| form(other) == form(cell));
    // Years are common as names, above anything but years.
    let is_data = |(column, cell): &(usize, &String)| match is_year(cell) {
        true => below(*column).next().is_some() && below(*column).all(|other| is_year(other)),
        false => form(cell) != CellForm::Word && (body.is_empty() || is_like_below(*column, cell)),
    };
    let data: Vec<_> =
        first.iter().enumerate().filter(is_data).map(|(_, cell)| cell.trim()).collect();
    let has_name = first.iter().enumerate().any(|(column, cell)| {
        !is_absent(cell) && below(column).next().is_some() && !is_like_below(column, cell)
    });
    let Some(value) = data.first() else {
        let mut years = first.iter().enumerate().filter(|(_, cell)| is_year(cell));
        return match (years.next(), years.next()) {
            (Some((column, year)), None) if !has_name && is_like_below(column, year) => {
                FirstRecord::Year(year)
            }
            _ => FirstRecord::Header,
        };
    };
    // Columns that are numbered, as pandas does it, are as likely as such a row.
    let numbers: Option<Vec<i64>> = data.iter().map(|cell| cell.parse().ok()).collect();
    let counts = numbers.is_some_and(|all| {
        all.len() > 1
            && all[0] <= 1
            && all.windows(2).all(|two| two[0].checked_add(1) == Some(two[1]))
    });
    if has_name || counts { FirstRecord::Either(value) } else { FirstRecord::Data(value) }
}

#[derive(PartialEq)]
enum CellForm {
    /// A number, or a code of digits such as `00501`.
    Digits,
    Date,
    /// `true` or `false`.
    Flag,
    /// An e-mail address, a URL or a UUID.
    Address,
    Word,
}

fn form(cell: &str) -> CellForm {
    let cell = cell.trim();
    let is_mail = cell.split_once('@').is_some_and(|(name, host)| {
        !name.is_empty() && host.contains('.') && !host.ends_with(|own: char| own.is_ascii_digit())
    });
    let is_address = is_mail
        || ["http://", "https://"].iter().any(|scheme| cell.starts_with(scheme))
        || uuid::Uuid::try_parse(cell).is_ok();
    let marks = cell.matches(['-', '/', ':']).count()
        + usize::from(cell.contains(char::is_alphabetic) && cell.contains(' '));
    match is_code(cell) || is_value(cell) {
        true if marks > 1 || (marks == 1 && cell.contains(' ')) => CellForm::Date,
        true => CellForm::Digits,
        false if ["true", "false"].iter().any(|flag| cell.eq_ignore_ascii_case(flag)) => {
            CellForm::Flag
        }
        false if is_address && !cell.contains(' ') => CellForm::Address,
        false => CellForm::Word,
    }
}

fn is_code(cell: &str) -> bool {
    !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit())
}

/// The columns in which all cells that say anything are numbers or dates, and some do.
pub(super) fn valued_columns(rows: &[Vec<String>]) -> Vec<usize> {
    let is_valued = |column: &usize| {
        let mut cells = rows
            .iter()
            .filter_map(|row| row.get(*column))
            .filter(|cell| !is_absent(cell))
            .peekable();
        cells.peek().is_some() && cells.all(|cell| is_value(cell))
    };
    (0..rows.iter().map(Vec::len).max().unwrap_or(0)).filter(is_valued).collect()
}

fn has_value(record: &[String]) -> bool {
    record.iter().any(|cell| is_value(cell))
}

fn filled(record: &[String]) -> usize {
    record.iter().filter(|cell| !is_blank(cell)).count()
}

fn is_absent(cell: &str) -> bool {
    means_null(cell.trim())
}

fn is_word(cell: &str) -> bool {
    !is_absent(cell) && form(cell) == CellForm::Word
}

fn is_blank(cell: &str) -> bool {
    cell.trim().is_empty()
}

fn is_year(name: &str) -> bool {
    name.trim().parse().is_ok_and(|year: u32| (1900..=2100).contains(&year))
}

/// The number of cells without the blank ones at the end.
pub(super) fn trimmed_len(record: &[String]) -> usize {
    record.iter().rposition(|cell| !is_blank(cell)).map_or(0, |last| last + 1)
}

/// The largest of the most common values.
pub(super) fn most_common(values: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts = BTreeMap::new();
    for value in values {
        *counts.entry(value).or_insert(0_usize) += 1;
    }
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}
