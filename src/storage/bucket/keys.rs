//! The keys of a log's objects: `log/heads/NAME.log` and `log/segments/NAME.log/START-END`.
//!
//! `NAME` is the log's name in lower-case letters, digits and `-`, with `_` and two hex digits for any other
//! byte. So it suits servers that keep objects as files, even where those ignore case. A long one is cut, and
//! ends in a dot and a hash. All of this is a stored format.

use std::ops::Range;

pub(super) const HEADS: &str = "log/heads";

const MAX_NAME: usize = 200;

fn file_name(log: &str) -> String {
    let escape = |byte: u8| match byte {
        b'a'..=b'z' | b'0'..=b'9' | b'-' => char::from(byte).to_string(),
        _ => format!("_{byte:02x}"),
    };
    let mut name: String = log.bytes().map(escape).collect();
    if name.len() > MAX_NAME {
        name.truncate(MAX_NAME);
        name += &format!(".{:016x}", twox_hash::XxHash3_64::oneshot(log.as_bytes()));
    }
    name + ".log"
}

pub(super) fn head(log: &str) -> String {
    format!("{HEADS}/{}", file_name(log))
}

fn name_in(key: &str) -> Option<&str> {
    key.strip_prefix(HEADS)?.strip_prefix('/')?.strip_suffix(".log")
}

/// The log whose head has this key. `None` if the name was cut, or if the key is not one of ours.
pub(super) fn log_of_head(key: &str) -> Option<String> {
    let mut pieces = name_in(key)?.split('_');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (digits, plain) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(plain.bytes());
    }
    String::from_utf8(bytes).ok().filter(|log| head(log) == key)
}

/// Whether this is the key of a head whose name was cut.
pub(super) fn is_shortened(key: &str) -> bool {
    name_in(key).is_some_and(|name| name.find('.') == Some(MAX_NAME))
}

pub(super) fn segments(log: &str) -> String {
    format!("log/segments/{}", file_name(log))
}

/// The key of the segment with the records in `range`.
pub(super) fn segment(log: &str, range: &Range<u64>) -> String {
    format!("{}/{:020}-{:020}", segments(log), range.start, range.end)
}

/// The number after the last record of the segment with this key.
pub(super) fn segment_end(key: &str) -> Option<u64> {
    key.rsplit_once('/')?.1.split_once('-')?.1.parse().ok()
}
