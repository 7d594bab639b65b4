//! Finds the objects of a JSON file without parsing them, so that an array of any size is streamed.
//!
//! Only brackets and strings are followed, and each object is checked later, where it is parsed. A piece
//! always ends with an object's last brace. So an array that is written anew with more items at its end
//! goes on like a file that has grown.

use std::ops::Range;

use super::JsonShape;
use crate::ingest::connectors::files::formats::csv::{RecordCut, count_lines};
use crate::ingest::values::json::Json;

/// The next record from `at` on, and by how many the open arrays change before it. A record is an object,
/// or else the rest of its line, which the parser refuses. It is `None` if it may not have ended.
pub(super) fn next_document(
    data: &[u8],
    mut at: usize,
    complete: bool,
) -> (Option<Range<usize>>, i64) {
    let mut arrays = 0;
    loop {
        match data[at..] {
            [] => return (None, arrays),
            [0xef, 0xbb, 0xbf, ..] => at += 2,
            [b'[', ..] => arrays += 1,
            [b']', ..] => arrays -= 1,
            [b' ' | b'\t' | b'\r' | b'\n' | b',' | 0x1a | 0x1e, ..] => {}
            _ => break,
        }
        at += 1;
    }
    let length = match data[at] {
        b'{' => object_length(&data[at..]),
        _ => memchr::memchr2(b'\n', b'\r', &data[at..]),
    };
    (length.map(|length| at + length).or(complete.then_some(data.len())).map(|end| at..end), arrays)
}

fn object_length(data: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        at += memchr::memchr3(b'{', b'}', b'"', data.get(at..)?)? + 1;
        match data[at - 1] {
            b'{' => depth += 1,
            b'}' if depth == 1 => return Some(at),
            b'}' => depth -= 1,
            _ => loop {
                at += memchr::memchr2(b'"', b'\\', data.get(at..)?)? + 1;
                if data[at - 1] == b'"' {
                    break;
                }
                at += 1;
            },
        }
    }
}

/// Takes whole records until there are `max_records` or about `enough` bytes. If there is none and `data`
/// is `complete`, the cut says only how many arrays that closes.
pub fn cut_documents(data: &[u8], max_records: usize, enough: usize, complete: bool) -> RecordCut {
    let mut cut = RecordCut::default();
    while cut.records < max_records && (cut.bytes < enough || cut.records == 0) {
        let (record, arrays) = next_document(data, cut.bytes, complete);
        if record.is_some() || cut.records == 0 {
            cut.arrays += arrays;
        }
        let Some(record) = record else { break };
        (cut.bytes, cut.records) = (record.end, cut.records + 1);
    }
    RecordCut { lines: count_lines(&data[..cut.bytes]) as usize, ..cut }
}

/// Whether a file that starts with `data` is something else than one object on each line. `None` if it
/// is too short to tell.
pub fn spans_lines(data: &[u8], complete: bool) -> Option<bool> {
    if data.strip_prefix("\u{feff}".as_bytes()).unwrap_or(data).trim_ascii_start().starts_with(b"[")
    {
        return Some(true);
    }
    let Some(first) = next_document(data, 0, complete).0 else { return complete.then_some(false) };
    let after = data[first.end..].iter().find(|byte| !b" \t".contains(byte));
    // A first line that is cut short also seems to go on, but then with another object.
    let mut lines = data[first].split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end);
    let goes_on =
        lines.next().zip(lines.next()).is_some_and(|(_, second)| !second.starts_with(b"{"));
    Some(goes_on || matches!(after, Some(b'{' | b',')))
}

/// The shape of a file that is one object, if that holds a table by row numbers.
pub fn shape_of_one(object: Json<'_>) -> Option<JsonShape> {
    /// The first row number, if all members are named by one.
    fn numbered_from(object: Json<'_>) -> Option<u64> {
        let number = |name: &str| name.parse().ok().filter(|own: &u64| own.to_string() == name);
        let numbers: Option<Vec<_>> =
            object.members().iter().map(|(name, _)| number(name)).collect();
        numbers?.first().copied()
    }
    let members = object.members();
    members.iter().all(|(_, value)| value.text.starts_with('{')).then_some(())?;
    let starts: Option<Vec<_>> = members.iter().map(|(_, column)| numbered_from(*column)).collect();
    match starts.as_deref() {
        Some([0]) => Some(JsonShape::Columns),
        Some([first, rest @ ..]) if !rest.is_empty() && rest.iter().all(|own| own == first) => {
            Some(JsonShape::Columns)
        }
        _ => (numbered_from(object) == Some(0)).then_some(JsonShape::NumberedRows),
    }
}
