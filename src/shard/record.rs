//! The bytes of a log record.
//!
//! ```text
//! "TPLG" | crc32: u32 | version: u32 | base: u64 | token: u64 | length: u32 | JSON | inline runs
//! ```
//!
//! Integers are little-endian. The checksum covers the log's name, the record's number and all that
//! follows it, so a record is valid only in its place. Later versions keep the first three fields, so
//! that this one can tell a newer record from a damaged one. The bytes of inline runs follow the JSON,
//! which has their lengths, so that they need no text encoding.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::state::{Append, Change, State};
use crate::batch::Run;
use crate::error::{Error, Result, err};

const MAGIC: &[u8; 4] = b"TPLG";
/// The newest format. It is written only for states with groups or with columns that have a default, so that
/// a release which knows neither refuses those shards, and goes on with all others.
const VERSION: u32 = 2;
const HEADER: usize = 32;

/// What a record says. Its JSON form is stored, so the variants keep their names.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Body {
    Change(Box<Change>),
    /// The whole state, as of this record.
    Snapshot(Box<State>),
}

impl Body {
    /// The inline runs, in the order in which their bytes follow the JSON.
    fn inline_runs(&mut self) -> impl Iterator<Item = &mut Arc<Run>> {
        let mut runs = Vec::new();
        match self {
            Self::Snapshot(state) => runs_of_state(state, &mut runs),
            Self::Change(change) => runs_of_change(change, &mut runs),
        }
        runs.into_iter().filter(|run| run.is_inline())
    }
}

fn runs_of_state<'a>(state: &'a mut State, runs: &mut Vec<&'a mut Arc<Run>>) {
    runs.extend(state.runs.iter_mut().chain(&mut state.tombstones));
    for member in state.members.values_mut() {
        runs_of_state(Arc::make_mut(&mut member.state), runs);
    }
}

fn runs_of_append<'a>(append: &'a mut Append, runs: &mut Vec<&'a mut Arc<Run>>) {
    runs.extend(append.runs.iter_mut().chain(&mut append.tombstones));
    append.members.iter_mut().for_each(|(_, own)| runs_of_append(own, runs));
}

fn runs_of_change<'a>(change: &'a mut Change, runs: &mut Vec<&'a mut Arc<Run>>) {
    match change {
        Change::Append(append) => runs_of_append(append, runs),
        Change::Compact { add, .. } => runs.extend(add),
        Change::Return(state) | Change::Adopt { state, .. } => {
            runs_of_state(Arc::make_mut(state), runs)
        }
        Change::Member { change, .. } => runs_of_change(change, runs),
        _ => {}
    }
}

pub(super) struct LogRecord {
    /// The number of the latest snapshot, which may be this record.
    pub base: u64,
    /// Random, so that a writer can tell its own record from another's.
    pub token: u64,
    pub body: Body,
}

fn checksum(log: &str, seqno: u64, rest: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [log.as_bytes(), &seqno.to_le_bytes(), rest].iter().for_each(|bytes| hasher.update(bytes));
    hasher.finalize()
}

pub(super) fn damaged(seqno: u64, how: impl std::fmt::Display) -> Error {
    err!(Corrupt, "log record {seqno} is damaged: {how}; restore the store from a backup")
}

impl LogRecord {
    /// `needs_format_2` is that of the state after the record.
    pub fn encode(mut self, log: &str, seqno: u64, needs_format_2: bool) -> Result<Bytes> {
        let json = serde_json::to_vec(&self.body).map_err(Error::internal)?;
        let mut bytes = Vec::with_capacity(HEADER + json.len());
        bytes.put_slice(MAGIC);
        bytes.put_u32_le(0);
        bytes.put_u32_le(if needs_format_2 { VERSION } else { 1 });
        bytes.put_u64_le(self.base);
        bytes.put_u64_le(self.token);
        bytes.put_u32_le(
            json.len().try_into().map_err(|_| err!(InvalidInput, "a log record is over 4 GiB"))?,
        );
        bytes.put_slice(&json);
        self.body.inline_runs().for_each(|run| bytes.put_slice(&run.inline));
        let checksum = checksum(log, seqno, &bytes[8..]);
        bytes[4..8].copy_from_slice(&checksum.to_le_bytes());
        Ok(bytes.into())
    }

    /// Fails with `Corrupt` unless `bytes` were written as this record of this log.
    pub fn decode(log: &str, seqno: u64, mut bytes: &[u8]) -> Result<Self> {
        if bytes.len() < 12 || !bytes.starts_with(MAGIC) {
            return Err(damaged(seqno, "it has no header"));
        }
        bytes.advance(MAGIC.len());
        if bytes.get_u32_le() != checksum(log, seqno, bytes) {
            return Err(damaged(seqno, "it does not match its checksum"));
        }
        let version = bytes.get_u32_le();
        if !(1..=VERSION).contains(&version) {
            return Err(err!(
                NewerFormat,
                "log record {seqno} has format {version}: upgrade to read it"
            ));
        }
        let short = || damaged(seqno, "it is cut short");
        let mut header = bytes.split_off(..HEADER - 12).ok_or_else(short)?;
        let (base, token, length) = (header.get_u64_le(), header.get_u64_le(), header.get_u32_le());
        let json = bytes.split_off(..length as usize).ok_or_else(short)?;
        let mut body: Body = serde_json::from_slice(json).map_err(|cause| damaged(seqno, cause))?;
        for run in body.inline_runs() {
            // Copied, so that one small run does not keep a whole snapshot alive.
            let inline = bytes.split_off(..run.bytes as usize).ok_or_else(short)?;
            Arc::make_mut(run).inline = Bytes::copy_from_slice(inline);
        }
        Ok(Self { base, token, body })
    }
}
