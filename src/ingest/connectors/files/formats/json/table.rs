//! The cells of JSON objects. `serde_json` checks the syntax; values stay as they were written, so
//! that no number passes through a float.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use serde::Deserialize;
use serde::de::{Deserializer, Error as _, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::JsonShape;
use super::documents::{next_document, shape_of_one};
use crate::error::{Error, ErrorKind};
use crate::ingest::values::cells::{
    Cell, CellKind, CellTable, Cells, MAX_COLUMNS, MAX_DEPTH, ROW_NAME, RecordFault, quoted,
};
use crate::ingest::values::json::Json;

pub struct JsonTable<'a> {
    text: &'a str,
    /// The names that it was given, and then the other keys in the order they appear.
    pub names: Vec<String>,
    columns: HashMap<String, usize>,
    /// For each column, the rows that have it and where their values are.
    values: Vec<Vec<(u32, Range<u32>)>>,
    /// Where each row begins.
    rows: Vec<usize>,
    /// The first record that is not valid. The rows end before it.
    pub fault: Option<RecordFault>,
}

impl<'a> JsonTable<'a> {
    /// The rows of `text`, which is shorter than 4 GiB.
    pub fn new(text: &'a str, names: &[String], shape: JsonShape) -> Self {
        let mut table = Self {
            text,
            names: names.to_vec(),
            columns: names.iter().cloned().zip(0..).collect(),
            values: vec![Vec::new(); names.len()],
            rows: Vec::new(),
            fault: None,
        };
        let (mut start, bytes) = (0, text.as_bytes());
        let mut ends = memchr::memchr2_iter(b'\n', b'\r', bytes).chain([text.len()]);
        while let Some(record) = match shape {
            JsonShape::Lines => ends.next().map(|end| start..end),
            _ => next_document(bytes, start, true).0,
        } {
            start = record.end + usize::from(shape == JsonShape::Lines);
            let object = text[record.clone()].trim_start_matches(['\u{feff}', '\u{1e}']);
            let read = match shape {
                _ if object.trim_matches([' ', '\t', '\u{1a}']).is_empty() => Ok(()),
                JsonShape::Columns | JsonShape::NumberedRows => table.read_numbered(object, shape),
                _ => table.read_object(object),
            };
            if let Err((line, problem)) = read {
                let lines = text[record.clone()].split_inclusive('\n').take(line.saturating_sub(1));
                let offset = record.start + lines.map(str::len).sum::<usize>();
                let problem = Error::new(ErrorKind::BadData, problem);
                table.fault = Some(RecordFault { offset, column: None, problem });
                break;
            }
        }
        table
    }

    fn offset_of(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }

    /// Adds a row. A problem comes with its line within `object`.
    fn read_object(&mut self, object: &'a str) -> Result<(), (usize, String)> {
        const ADVICE: &str =
            "Each row must be one whole JSON object, on a line of its own or in an array";
        if !object.trim_start().starts_with('{') {
            return Err((1, format!("{} is not an object. {ADVICE}", quoted(object))));
        }
        let (row, mut parser) =
            (self.rows.len() as u32, serde_json::Deserializer::from_str(object));
        if let Err(cause) = parser.deserialize_map(&mut *self).and_then(|()| parser.end()) {
            let message = cause.to_string();
            let problem = message.rsplit_once(" at line ").map_or(&*message, |(start, _)| start);
            // Python writes `NaN` and `Infinity`, which only the lenient scanner takes.
            let Some(lenient) = Json::parse(object).filter(|_| !cause.is_data()) else {
                let within = if cause.line() == 1 { "object" } else { "line" };
                let place = format!(" at byte {} of the {within}. {ADVICE}", cause.column());
                return Err((
                    cause.line(),
                    format!("{problem}{}", if cause.is_data() { "" } else { &place }),
                ));
            };
            self.values.iter_mut().for_each(|column| _ = column.pop_if(|(own, _)| *own == row));
            for (key, value) in lenient.members() {
                self.add_lenient(&key, row, value).map_err(|problem| (cause.line(), problem))?;
            }
        }
        self.rows.push(self.offset_of(object));
        Ok(())
    }

    /// Adds the rows of an object that holds them, or its columns' values, by row number.
    fn read_numbered(&mut self, object: &'a str, shape: JsonShape) -> Result<(), (usize, String)> {
        let whole = Json::parse(object).filter(|whole| shape_of_one(*whole).is_some());
        let whole = whole.ok_or_else(|| {
            (1, "this object holds no rows by number, as the first did".to_owned())
        })?;
        let (mut rows, mut numbers, before) = (HashMap::new(), Vec::new(), self.rows.len());
        for (outer, values) in whole.members() {
            for (inner, value) in values.members() {
                let (key, number) =
                    if shape == JsonShape::Columns { (&outer, &inner) } else { (&inner, &outer) };
                let row = *rows.entry(number.clone()).or_insert_with(|| {
                    self.rows.push(self.offset_of(value.text));
                    numbers.push(number.clone());
                    self.rows.len() as u32 - 1
                });
                self.add_lenient(key, row, value).map_err(|problem| (1, problem))?;
            }
        }
        // Numbers that only count the rows say nothing. Others, such as years, are kept.
        if numbers.iter().enumerate().any(|(row, number)| *number != row.to_string()) {
            let column = self.column_of(ROW_NAME, 0).map_err(|problem| (1, problem))?;
            for (row, number) in (before as u32..).zip(numbers) {
                let Cow::Borrowed(number) = number else {
                    return Err((1, format!("the row number {number} is written with escapes")));
                };
                self.add(column, row, number).map_err(|problem| (1, problem))?;
            }
        }
        Ok(())
    }

    fn add_lenient(&mut self, key: &str, row: u32, value: Json<'a>) -> Result<(), String> {
        if value.odd && value.text.starts_with(['{', '[']) {
            return Err(format!(
                "key {} has a nested value that strict JSON cannot hold, such as NaN",
                quoted(key)
            ));
        }
        let column = self.column_of(key, 0)?;
        self.add(column, row, value.text)
    }

    /// The column of `key`, which is usually the `expected` one.
    fn column_of(&mut self, key: &str, expected: usize) -> Result<usize, String> {
        if self.names.get(expected).is_some_and(|name| name == key) {
            return Ok(expected);
        }
        if let Some(column) = self.columns.get(key) {
            return Ok(*column);
        }
        if self.names.len() >= MAX_COLUMNS {
            return Err(format!("more than the limit of {MAX_COLUMNS} different keys"));
        }
        self.columns.insert(key.to_owned(), self.names.len());
        self.names.push(key.to_owned());
        self.values.push(Vec::new());
        Ok(self.names.len() - 1)
    }

    fn add(&mut self, column: usize, row: u32, value: &'a str) -> Result<(), String> {
        let refuse = |problem: &str| Err(format!("key {} {problem}", quoted(&self.names[column])));
        if self.values[column].last().is_some_and(|(last, _)| *last == row) {
            return refuse("appears twice in the object. Remove one");
        }
        if value.starts_with(['{', '[']) && value.len() > MAX_DEPTH && is_too_deep(value) {
            return refuse(&format!("is nested deeper than the limit of {MAX_DEPTH} levels"));
        }
        if value.starts_with('"') && value.contains("\\u") && unescape(value).is_none() {
            return refuse("has half of a surrogate pair, which is not a character");
        }
        let start = self.offset_of(value) as u32;
        self.values[column].push((row, start..start + value.len() as u32));
        Ok(())
    }
}

#[derive(Deserialize)]
struct JsonKey<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for &mut JsonTable<'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        let mut expected = 0;
        while let Some((JsonKey(key), value)) = map.next_entry::<JsonKey<'a>, &'a RawValue>()? {
            let column = self.column_of(&key, expected).map_err(M::Error::custom)?;
            self.add(column, self.rows.len() as u32, value.get()).map_err(M::Error::custom)?;
            expected = column + 1;
        }
        Ok(())
    }
}

impl CellTable for JsonTable<'_> {
    fn rows(&self) -> usize {
        self.rows.len()
    }

    fn offset(&self, row: usize, _: usize) -> usize {
        self.rows[row]
    }

    fn column(&self, column: usize) -> impl Cells {
        let mut spans = vec![0..0; self.rows.len()];
        for (row, span) in self.values.get(column).into_iter().flatten() {
            if let Some(slot) = spans.get_mut(*row as usize) {
                *slot = span.start as usize..span.end as usize;
            }
        }
        JsonColumn { text: self.text, spans }
    }
}

struct JsonColumn<'a> {
    text: &'a str,
    spans: Vec<Range<usize>>,
}

impl Cells for JsonColumn<'_> {
    fn len(&self) -> usize {
        self.spans.len()
    }

    fn data(&self) -> &[u8] {
        self.text.as_bytes()
    }

    fn verbatim(&self) -> impl Iterator<Item = Option<Range<usize>>> {
        self.spans.iter().cloned().map(|span| match &self.data()[span.clone()] {
            [] | [b'n' | b'{' | b'[', ..] => None,
            [b'"', rest @ ..] => (!rest.contains(&b'\\')).then(|| span.start + 1..span.end - 1),
            _ => Some(span),
        })
    }

    fn cell(&self, row: usize) -> Cell<'_> {
        let value = &self.text[self.spans[row].clone()];
        match value.as_bytes() {
            [] | [b'n', ..] => Cell::ABSENT,
            [b'"', ..] => {
                Cell { text: unescape(value).unwrap_or_default(), kind: CellKind::JsonString }
            }
            [b'{' | b'[', ..] => Cell { text: compact(value).into(), kind: CellKind::JsonNested },
            _ => Cell { text: value.into(), kind: CellKind::JsonScalar },
        }
    }
}

fn unescape(string: &str) -> Option<Cow<'_, str>> {
    serde_json::from_str(string).ok().map(|JsonKey(text)| text)
}

/// Valid JSON as its strings, with their quotes, and the single bytes between them.
fn tokens(mut json: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let bytes = json.as_bytes();
        let mut end = 1;
        if *bytes.first()? == b'"' {
            while *bytes.get(end)? != b'"' {
                end += 1 + usize::from(bytes[end] == b'\\');
            }
            end += 1;
        }
        let (token, rest) = json.split_at_checked(end)?;
        json = rest;
        Some(token)
    })
}

fn is_too_deep(json: &str) -> bool {
    let mut depth = 0_usize;
    tokens(json).any(|token| {
        match token {
            "{" | "[" => depth += 1,
            "}" | "]" => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

/// The same value without blanks and needless escapes, so that its writer's habits do not show.
fn compact(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for token in tokens(json).filter(|token| !matches!(*token, " " | "\t" | "\r" | "\n")) {
        match token.contains('\\').then(|| unescape(token)).flatten() {
            Some(string) => text.push_str(&serde_json::Value::from(string).to_string()),
            None => text.push_str(token),
        }
    }
    text
}
