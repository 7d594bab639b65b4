//! What a log's objects hold, and how one head follows from another. Pure: no I/O, no clock, no randomness.
//!
//! ```text
//! "TPLB" | crc32: u32 | version: u32 | length: u32 | JSON | records
//! ```
//!
//! Integers are little-endian, and the checksum covers all that follows it. The JSON is a [`LogObject`], and the
//! lengths of the records. A segment has the same form as a head, with nothing but records.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, err};

const MAGIC: &[u8; 4] = b"TPLB";
const VERSION: u32 = 1;

/// How many clients a head remembers the last commit of.
const REMEMBERED_CLIENTS: usize = 64;

/// One client's try for one record.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Offer {
    pub client: u64,
    /// Random, since a put that the same client gave up on may still win the same number.
    pub nonce: u64,
    pub seqno: u64,
}

/// A head, or a segment. Its fields are a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct LogObject {
    pub log: String,
    /// The records before this one have been truncated, even if a segment still has them.
    pub first: u64,
    /// The records that segments hold, in order and without a gap up to `start`.
    pub segments: Vec<Range<u64>>,
    /// The number of the first of `records`.
    start: u64,
    #[serde(skip)]
    pub records: Vec<Bytes>,
    /// The last offer that each client has won, oldest first.
    winners: Vec<Offer>,
    /// A client whose last commit was before this record may have been dropped from `winners`.
    winners_from: u64,
}

pub(super) fn damaged(key: &str, how: impl std::fmt::Display) -> Error {
    err!(Corrupt, "the log's object `{key}` is damaged: {how}; restore the store from a backup")
}

impl LogObject {
    pub fn empty(log: &str) -> Self {
        Self { log: log.to_owned(), ..Self::default() }
    }

    /// The number that the next record gets.
    pub fn next(&self) -> u64 {
        self.start + self.records.len() as u64
    }

    /// Grows with each head of a log.
    pub fn version(&self) -> (u64, u64) {
        (self.next(), self.first)
    }

    /// The numbers of the records in this object itself.
    pub fn numbers(&self) -> Range<u64> {
        self.start..self.next()
    }

    pub fn last(&self) -> Option<(u64, Bytes)> {
        self.records.last().map(|value| (self.next() - 1, value.clone()))
    }

    pub fn records_from(&self, from: u64) -> impl Iterator<Item = (u64, Bytes)> {
        self.numbers().zip(self.records.iter().cloned()).filter(move |(seqno, _)| *seqno >= from)
    }

    pub fn record_bytes(&self) -> usize {
        self.records.iter().map(Bytes::len).sum()
    }

    /// Moves the records out to a new segment, which it names from now on.
    pub fn split_off_segment(&mut self) -> (Range<u64>, Self) {
        let range = self.numbers();
        let records = std::mem::take(&mut self.records);
        self.segments.push(range.clone());
        self.start = range.end;
        (range.clone(), Self { start: range.start, records, ..Self::empty(&self.log) })
    }

    pub fn push(&mut self, offer: Offer, value: Bytes) {
        self.records.push(value);
        self.winners.retain(|winner| winner.client != offer.client);
        self.winners.push(offer);
        if self.winners.len() > REMEMBERED_CLIENTS {
            self.winners_from = self.winners.remove(0).seqno + 1;
        }
    }

    /// Whether an offer for a number that is no longer free has won it, if that can still be told. Its
    /// client must have made no other since.
    pub fn has_won(&self, offer: Offer) -> Option<bool> {
        let won = self.winners.contains(&offer);
        (won || offer.seqno >= self.winners_from).then_some(won)
    }

    /// The head without the records below `before`, but with the last one. `None` if that is this head.
    pub fn truncated(&self, before: u64) -> Option<Self> {
        let first = before.min(self.next().checked_sub(1)?);
        (first > self.first).then(|| {
            let mut head = Self { first, start: self.start.max(first), ..self.clone() };
            head.segments.retain(|range| range.end > first);
            head.records.drain(..(head.start - self.start) as usize);
            head
        })
    }

    pub fn encode(&self) -> Result<Bytes> {
        let lengths: Vec<usize> = self.records.iter().map(Bytes::len).collect();
        let json = serde_json::to_vec(&(self, lengths)).map_err(Error::internal)?;
        let size = 16 + json.len() + self.record_bytes();
        u32::try_from(size).map_err(|_| err!(InvalidInput, "a log record is over 4 GiB"))?;
        let mut bytes = Vec::with_capacity(size);
        bytes.put_slice(MAGIC);
        [0, VERSION, json.len() as u32].into_iter().for_each(|field| bytes.put_u32_le(field));
        bytes.put_slice(&json);
        self.records.iter().for_each(|record| bytes.put_slice(record));
        let checksum = crc32fast::hash(&bytes[8..]);
        bytes[4..8].copy_from_slice(&checksum.to_le_bytes());
        Ok(bytes.into())
    }

    pub fn decode(key: &str, mut bytes: Bytes) -> Result<Self> {
        if bytes.len() < 16 || bytes.split_to(MAGIC.len()) != MAGIC[..] {
            return Err(damaged(key, "it has no header"));
        }
        if bytes.get_u32_le() != crc32fast::hash(&bytes) {
            return Err(damaged(key, "it does not match its checksum"));
        }
        let (version, length) = (bytes.get_u32_le(), bytes.get_u32_le() as usize);
        if version != VERSION {
            return Err(err!(NewerFormat, "`{key}` has format {version}: upgrade to read it"));
        }
        let mut take = |length: usize| match length <= bytes.len() {
            true => Ok(bytes.split_to(length)),
            false => Err(damaged(key, "it is cut short")),
        };
        let (object, lengths): (Self, Vec<usize>) =
            serde_json::from_slice(&take(length)?).map_err(|cause| damaged(key, cause))?;
        Ok(Self { records: lengths.into_iter().map(take).collect::<Result<_>>()?, ..object })
    }

    /// [`decode`](Self::decode) for an object that must be of `log`.
    pub fn decode_of(log: &str, key: &str, bytes: Bytes) -> Result<Self> {
        let object = Self::decode(key, bytes)?;
        if object.log == log { Ok(object) } else { Err(damaged(key, "it is of another log")) }
    }
}
