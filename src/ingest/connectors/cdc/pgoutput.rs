//! The messages of `pgoutput`, in version 1 of its protocol and with values as text.
//!
//! The server sends a transaction only once it has committed, whole and in the order of the commits. A row
//! is checked here once, and then kept in the form in which it came, as a [`Tuple`].

use bytes::Buf;

use crate::error::{Result, err};
use crate::storage::postgres::Lsn;

/// One value of a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cell<'a> {
    Null,
    /// A large value that an update left as it was, and that the server therefore leaves out.
    Unchanged,
    Text(&'a [u8]),
}

/// A row's cells: each a letter, and for text a length and the bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Tuple<'a>(pub &'a [u8]);

impl<'a> Tuple<'a> {
    pub fn cells(mut self) -> impl Iterator<Item = Cell<'a>> {
        std::iter::from_fn(move || cell(&mut self.0))
    }

    /// Its cells and then nulls without end, for the columns that were added after it.
    pub fn padded(self) -> impl Iterator<Item = Cell<'a>> {
        self.cells().chain(std::iter::repeat(Cell::Null))
    }

    pub fn is_whole(self) -> bool {
        self.cells().all(|cell| cell != Cell::Unchanged)
    }

    /// The bytes of this row, with each unchanged value that `earlier` has.
    pub fn completed_by(self, earlier: Option<Tuple<'_>>) -> Box<[u8]> {
        let Some(earlier) = earlier.filter(|_| !self.is_whole()) else { return self.0.into() };
        let mut bytes = Vec::with_capacity(self.0.len());
        for pair in self.cells().zip(earlier.padded()) {
            match pair {
                (Cell::Text(text), _) | (Cell::Unchanged, Cell::Text(text)) => {
                    bytes.push(b't');
                    bytes.extend((text.len() as u32).to_be_bytes());
                    bytes.extend(text);
                }
                (Cell::Unchanged, _) => bytes.push(b'u'),
                (Cell::Null, _) => bytes.push(b'n'),
            }
        }
        bytes.into()
    }
}

/// A table as it was when the changes that follow were made.
#[derive(Debug, PartialEq)]
pub(super) struct Relation {
    /// Whether updates and deletes come with all of the old row.
    pub is_full: bool,
    pub columns: Vec<RelationColumn>,
}

#[derive(Debug, PartialEq)]
pub(super) struct RelationColumn {
    pub name: String,
    pub type_oid: u32,
    pub is_key: bool,
}

/// A change to one row. An old row may have only its key, and an update has none if that is unchanged.
#[derive(Debug, PartialEq)]
pub(super) enum RowChange<'a> {
    Insert(Tuple<'a>),
    Update { old: Option<Tuple<'a>>, new: Tuple<'a> },
    Delete(Tuple<'a>),
}

/// Tables go by their oids.
#[derive(Debug, PartialEq)]
pub(super) enum Message<'a> {
    /// Where the transaction's commit record starts, and its time in microseconds since 2000.
    Begin {
        commit: Lsn,
        time: i64,
    },
    /// Where the commit record ends.
    Commit {
        end: Lsn,
    },
    Relation(u32, Relation),
    Change(u32, RowChange<'a>),
    Truncate(Vec<u32>),
    /// The name of a type or of an origin.
    Ignored,
}

pub(super) fn parse(mut bytes: &[u8]) -> Result<Message<'_>> {
    let kind = bytes.first().map_or('?', |kind| char::from(*kind));
    message(&mut bytes).ok_or_else(|| {
        err!(External, "the server sent a change of the kind {kind:?}, which cannot be read")
    })
}

fn message<'a>(bytes: &mut &'a [u8]) -> Option<Message<'a>> {
    Some(match bytes.try_get_u8().ok()? {
        b'B' => Message::Begin {
            commit: Lsn(bytes.try_get_u64().ok()?),
            time: bytes.try_get_i64().ok()?,
        },
        // After the flags, and the start of the record.
        b'C' => Message::Commit { end: Lsn(bytes.get(9..)?.try_get_u64().ok()?) },
        b'R' => Message::Relation(bytes.try_get_u32().ok()?, relation(bytes)?),
        kind @ (b'I' | b'U' | b'D') => {
            let table = bytes.try_get_u32().ok()?;
            let old = if bytes.first()? == &b'N' { None } else { Some(tuple(bytes)?) };
            let change = match kind {
                b'I' => RowChange::Insert(tuple(bytes)?),
                b'U' => RowChange::Update { old, new: tuple(bytes)? },
                _ => RowChange::Delete(old?),
            };
            Message::Change(table, change)
        }
        b'T' => {
            let (count, _options) = (bytes.try_get_u32().ok()?, bytes.try_get_u8().ok()?);
            Message::Truncate((0..count).map(|_| bytes.try_get_u32().ok()).collect::<Option<_>>()?)
        }
        b'Y' | b'O' => Message::Ignored,
        _ => return None,
    })
}

fn relation(bytes: &mut &[u8]) -> Option<Relation> {
    let (_schema, _name) = (text(bytes)?, text(bytes)?);
    let (is_full, count) = (bytes.try_get_u8().ok()? == b'f', bytes.try_get_u16().ok()?);
    let column = |_| {
        let (is_key, name) = (bytes.try_get_u8().ok()? & 1 == 1, text(bytes)?);
        let (type_oid, _modifier) = (bytes.try_get_u32().ok()?, bytes.try_get_i32().ok()?);
        Some(RelationColumn { name, type_oid, is_key })
    };
    Some(Relation { is_full, columns: (0..count).map(column).collect::<Option<_>>()? })
}

fn text(bytes: &mut &[u8]) -> Option<String> {
    let text = bytes.split_off(..memchr::memchr(0, bytes)?)?;
    bytes.advance(1);
    Some(String::from_utf8_lossy(text).into_owned())
}

fn tuple<'a>(bytes: &mut &'a [u8]) -> Option<Tuple<'a>> {
    let (_role, count) = (bytes.try_get_u8().ok()?, bytes.try_get_u16().ok()?);
    let start = *bytes;
    (0..count).try_for_each(|_| cell(bytes).map(drop))?;
    Some(Tuple(&start[..start.len() - bytes.len()]))
}

fn cell<'a>(bytes: &mut &'a [u8]) -> Option<Cell<'a>> {
    match bytes.try_get_u8().ok()? {
        b'n' => Some(Cell::Null),
        b'u' => Some(Cell::Unchanged),
        b't' => {
            let length = bytes.try_get_u32().ok()? as usize;
            bytes.split_off(..length).map(Cell::Text)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_is_cut_short_is_an_error() {
        let update = b"U\0\0\0\x07K\0\x02t\0\0\0\x011nN\0\x02t\0\0\0\x012u";
        let (old, new) = (Some(Tuple(b"t\0\0\0\x011n")), Tuple(b"t\0\0\0\x012u"));
        assert_eq!(parse(update).unwrap(), Message::Change(7, RowChange::Update { old, new }));
        let relation = b"R\0\0\0\x07public\0t\0d\0\x01\x01id\0\0\0\0\x17\xff\xff\xff\xff";
        for whole in [&update[..], relation, b"T\0\0\0\x01\0\0\0\0\x07"] {
            assert!(parse(whole).is_ok());
            assert!((0..whole.len()).all(|end| parse(&whole[..end]).is_err()));
        }
    }
}
