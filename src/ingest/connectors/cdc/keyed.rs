//! The changes to a table with a key since the last commit, folded into one for each key.
//!
//! The server tells only the key of an old row, and leaves out a large value that has not changed. Either may
//! be in a row that is not committed yet, so those rows are kept here by key, in memory or in an
//! [`overflow`](super::overflow). What is still unknown at the commit comes from the shard.

use std::collections::HashMap;
use std::path::Path;

use super::overflow::{KeyChange, Overflow};
use super::pgoutput::{Cell, RowChange, Tuple};
use super::recent::RecentRows;
use crate::error::{Error, Result, err};

/// What an entry takes beside its bytes: its place in the map, and the allocator's share.
const ENTRY_BYTES: usize = 160;

/// The values of a key that [`KeyedChanges`] has encoded.
pub(super) fn key_values(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    key.split(|byte| *byte == 0).filter_map(|value| value.get(1..))
}

pub(super) struct KeyedChanges {
    /// The key's positions in a row, in the shard's order, and whether each is a number.
    key: Vec<(usize, bool)>,
    memory: HashMap<Box<[u8]>, KeyChange>,
    /// What `memory` takes, or a little more.
    pub bytes: usize,
    /// Where `memory` has a key too, that is the newer.
    overflow: Option<Overflow>,
    recent: RecentRows,
}

impl KeyedChanges {
    pub fn new(key: Vec<(usize, bool)>, recent: RecentRows) -> Self {
        Self { key, memory: HashMap::new(), bytes: 0, overflow: None, recent }
    }

    /// Each value as a byte, its text and a zero. The byte has the length of a number, so that keys sort
    /// much as the shard does, and neighbours are looked up together.
    fn key_of(&self, row: Tuple<'_>) -> Result<Box<[u8]>> {
        let mut key = Vec::with_capacity(16);
        for &(position, is_number) in &self.key {
            let Some(Cell::Text(text)) = row.cells().nth(position) else {
                return Err(err!(External, "the server sent a change without its key"));
            };
            let digits = text.iter().take_while(|byte| is_number && **byte != b'.').count();
            key.push(digits.clamp(1, 255) as u8);
            key.extend(text);
            key.push(0);
        }
        Ok(key.into())
    }

    /// Takes a change. If that replaces a committed row which is at hand, it gives the row to be retracted.
    pub fn apply(&mut self, change: RowChange<'_>) -> Result<Option<Box<[u8]>>> {
        let (old, new) = match change {
            RowChange::Insert(new) => return self.put(new.0.into(), None).map(|()| None),
            // A large key that has not changed is only in the old row.
            RowChange::Update { old, new } => (old.unwrap_or(new), Some(new.completed_by(old))),
            RowChange::Delete(old) => (old, None),
        };
        let key = self.key_of(old)?;
        let (before, retracted) = match self.take(&key)? {
            Some(pending) => (pending, None),
            None => match self.recent.take(&key) {
                Some(row) => (KeyChange::default(), Some(row)),
                None => (KeyChange { is_stored: true, row: None, origin: Some(key.clone()) }, None),
            },
        };
        self.keep(key, KeyChange { is_stored: before.is_stored, row: None, origin: None });
        if let Some(mut new) = new {
            let mut origin = None;
            if !Tuple(&new).is_whole() {
                new = Tuple(&new)
                    .completed_by(retracted.as_deref().or(before.row.as_deref()).map(Tuple));
                origin = before.origin.filter(|_| !Tuple(&new).is_whole());
            }
            self.put(new, origin)?;
        }
        Ok(retracted)
    }

    fn put(&mut self, row: Box<[u8]>, origin: Option<Box<[u8]>>) -> Result<()> {
        let key = self.key_of(Tuple(&row))?;
        let is_stored = self.take(&key)?.is_some_and(|before| before.is_stored);
        self.keep(key, KeyChange { is_stored, row: Some(row), origin });
        Ok(())
    }

    fn take(&mut self, key: &[u8]) -> Result<Option<KeyChange>> {
        match (self.memory.remove(key), &self.overflow) {
            (Some(change), _) => {
                self.bytes -= ENTRY_BYTES + key.len() + change.bytes();
                Ok(Some(change))
            }
            (None, Some(overflow)) => overflow.get(key),
            (None, None) => Ok(None),
        }
    }

    fn keep(&mut self, key: Box<[u8]>, change: KeyChange) {
        self.bytes += ENTRY_BYTES + key.len() + change.bytes();
        self.memory.insert(key, change);
    }

    fn take_sorted(&mut self) -> Vec<(Box<[u8]>, KeyChange)> {
        let mut changes = Vec::from_iter(std::mem::take(&mut self.memory));
        changes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        self.bytes = 0;
        changes
    }

    /// Moves what is in memory to local disk.
    pub fn spill(&mut self, folder: &Path) -> Result<()> {
        let changes = self.take_sorted();
        let overflow = self.overflow.take().map_or_else(|| Overflow::new(folder), Ok)?;
        self.overflow.insert(overflow).put(changes)
    }

    /// Forgets every row, as a `TRUNCATE` does.
    pub fn clear(&mut self) {
        (self.memory, self.bytes, self.overflow) = Default::default();
        self.recent.clear();
    }

    /// Hands over all changes in the order of their keys, about `chunk_bytes` at a time, for a commit.
    pub fn drain<E: From<Error>>(
        &mut self,
        chunk_bytes: usize,
        mut take: impl FnMut(&[(Box<[u8]>, KeyChange)]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut memory, overflow) = (self.take_sorted(), self.overflow.take());
        if let Some(overflow) = &overflow {
            overflow.put(std::mem::take(&mut memory))?;
        }
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        let mut add = |entry: Option<(Box<[u8]>, KeyChange)>| {
            bytes += entry.as_ref().map_or(chunk_bytes, |(_, change)| ENTRY_BYTES + change.bytes());
            chunk.extend(entry);
            if bytes >= chunk_bytes && !chunk.is_empty() {
                take(&chunk)?;
                bytes = 0;
                for (key, change) in chunk.drain(..) {
                    if let (Some(row), None) = (change.row, change.origin) {
                        self.recent.put(key, row);
                    }
                }
            }
            Ok::<_, E>(())
        };
        memory.into_iter().try_for_each(|entry| add(Some(entry)))?;
        overflow.map_or(Ok(()), |overflow| overflow.for_each(|entry| add(Some(entry))))?;
        add(None)
    }
}
