//! The rows that the last commits wrote, by key.
//!
//! A lookup in a shard reads all the history that its keys have kept. Without this, a row that changes in
//! every commit would make each commit slower than the last.

use std::collections::HashMap;

/// What an entry takes beside its bytes.
const ENTRY_BYTES: usize = 96;

type RowsByKey = HashMap<Box<[u8]>, Box<[u8]>>;

pub(super) struct RecentRows {
    /// The newer rows, and the older. When the newer fill half of the limit, the older are dropped.
    generations: [RowsByKey; 2],
    newer_bytes: usize,
    limit: usize,
}

impl RecentRows {
    pub fn new(limit: usize) -> Self {
        Self { generations: Default::default(), newer_bytes: 0, limit }
    }

    /// Takes a row out, since it is being replaced.
    pub fn take(&mut self, key: &[u8]) -> Option<Box<[u8]>> {
        let [newer, older] = &mut self.generations;
        let row = newer.remove(key);
        self.newer_bytes -= row.as_ref().map_or(0, |row| ENTRY_BYTES + key.len() + row.len());
        row.or_else(|| older.remove(key))
    }

    pub fn put(&mut self, key: Box<[u8]>, row: Box<[u8]>) {
        let bytes = ENTRY_BYTES + key.len() + row.len();
        if bytes > self.limit / 2 {
            return;
        }
        if self.newer_bytes + bytes > self.limit / 2 {
            self.generations[1] = std::mem::take(&mut self.generations[0]);
            self.newer_bytes = 0;
        }
        self.newer_bytes += bytes;
        self.generations[0].insert(key, row);
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.limit);
    }
}
