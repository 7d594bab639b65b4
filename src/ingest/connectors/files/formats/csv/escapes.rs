//! Backslash escapes, as databases and Spark write them.
//!
//! Most files have none, and their backslashes are those of Windows paths and patterns. So escapes are
//! taken only on evidence: quoting that is broken without them, or backslashes that nothing else explains.

use std::borrow::Cow;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, err};

/// What a backslash means in a file of separated values.
///
/// ```
/// use timely_persist::ingest::{Escapes, FileOptions};
///
/// let options = FileOptions::new().escapes(Escapes::All);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Escapes {
    /// It is an ordinary character.
    #[default]
    None,
    /// `\"` is a quote and `\\` a backslash. Any other is an ordinary character.
    Quotes,
    /// As in the text formats of PostgreSQL and MySQL: also `\n`, `\t` and the like, a separator or a
    /// line end after a backslash, and `\N` for null.
    All,
}

impl FromStr for Escapes {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "none" => Ok(Self::None),
            "quotes" => Ok(Self::Quotes),
            "all" => Ok(Self::All),
            _ => Err(err!(Usage, "unknown escapes {name:?}: use none, quotes or all")),
        }
    }
}

impl Escapes {
    /// What `byte` stands for after a backslash, if that is an escape.
    pub(super) fn meaning(self, byte: u8, delimiter: u8) -> Option<u8> {
        match (self, byte) {
            (Self::Quotes | Self::All, b'"' | b'\\') => Some(byte),
            (Self::All, b'\n' | b'\r' | b'\'') => Some(byte),
            (Self::All, _) if byte == delimiter => Some(byte),
            (Self::All, _) => b"bfnrtv0Z"
                .iter()
                .position(|own| *own == byte)
                .map(|at| b"\x08\x0c\n\r\t\x0b\0\x1a"[at]),
            _ => None,
        }
    }

    /// The text of a cell. If it is `quoted`, a doubled quote is one quote too.
    pub(super) fn undo(self, cell: &str, delimiter: u8, quoted: bool) -> Cow<'_, str> {
        if self == Self::None || !cell.contains('\\') {
            return if quoted && cell.contains('"') {
                cell.replace("\"\"", "\"").into()
            } else {
                cell.into()
            };
        }
        let (mut text, mut characters) =
            (String::with_capacity(cell.len()), cell.chars().peekable());
        while let Some(character) = characters.next() {
            let next =
                characters.peek().and_then(|next| u8::try_from(*next).ok()).filter(u8::is_ascii);
            let meant = match (character, next) {
                ('\\', Some(next)) => self.meaning(next, delimiter),
                ('"', Some(b'"')) if quoted => next,
                _ => None,
            };
            text.push(meant.inspect(|_| _ = characters.next()).map_or(character, char::from));
        }
        text.into()
    }
}

/// What the backslashes of some text show.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Backslashes {
    /// There are none, or one that no writer of escapes would have written.
    Literal,
    /// All could be escapes, as those of `C:\temp\new` could.
    Doubtful,
    /// All are escapes, and a cell is `\N` or a backslash is doubled within a cell.
    Escapes,
}

pub(super) fn study(text: &[u8], delimiter: u8) -> Backslashes {
    let (mut has_null, mut has_doubled, mut has_quote, mut from) = (false, false, false, 0);
    let is_edge =
        |at: usize| text.get(at).is_none_or(|byte| [delimiter, b'\n', b'\r'].contains(byte));
    while let Some(at) =
        text.get(from..).and_then(|rest| memchr::memchr(b'\\', rest)).map(|at| from + at)
    {
        let starts_cell = is_edge(at.wrapping_sub(1));
        match text.get(at + 1) {
            Some(b'N') if starts_cell && is_edge(at + 2) => has_null = true,
            // At the start of a cell it may be a path on a network.
            Some(b'\\') if !starts_cell && delimiter == b'\t' => has_doubled = true,
            // Databases leave quotes alone between tabs, so this may be JSON with its own escapes.
            Some(b'"') => has_quote = true,
            Some(next) if Escapes::All.meaning(*next, delimiter).is_none() => {
                return Backslashes::Literal;
            }
            _ => {}
        }
        from = at + 2;
    }
    match from {
        0 => Backslashes::Literal,
        _ if has_null || (has_doubled && !has_quote) => Backslashes::Escapes,
        _ => Backslashes::Doubtful,
    }
}
