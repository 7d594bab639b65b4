//! Reads what a shard has for the keys of an upsert.
//!
//! The incoming rows are read ahead as far as memory allows, and their keys are looked up together. That is done again
//! whenever the merge has passed the last of them. So an upsert decodes the rows that it replaces, and of the others at
//! most the keys.
//!
//! Some runs cannot be searched page by page, and each lookup would read much of them anew. If one lookup does not
//! cover all keys, a shard with such a run is read once instead, from the first key on.

use std::ops::Bound;
use std::sync::Arc;

use arrow_array::Array;

use super::side::{RowRef, Side};
use crate::batch::{Key, KeyRange, Page, Scan, Share};
use crate::error::Result;
use crate::shard::State;

/// Reading a row takes about as long as comparing this many keys.
const KEYS_TO_A_ROW: u64 = 4;

/// The keys for which the sides have all that is stored.
enum CoveredKeys {
    None,
    UpTo(RowRef),
    All,
}

pub struct StoredRows<'a> {
    /// With the range of the last read.
    scan: Scan,
    state: &'a State,
    share: Share,
    /// The shard's rows and its tombstones, or nothing before the first read.
    pub sides: Vec<Side>,
    covered: CoveredKeys,
    /// What the reads before the last have cost, in rows.
    read_before: u64,
}

impl<'a> StoredRows<'a> {
    pub fn new(scan: Scan, state: &'a State, share: Share) -> Self {
        let is_empty = state.all_runs().next().is_none();
        let covered = if is_empty { CoveredKeys::All } else { CoveredKeys::None };
        Self { scan, state, share, sides: Vec::new(), covered, read_before: 0 }
    }

    /// What all reads have cost so far, in rows.
    pub fn read(&self) -> u64 {
        let keys = self.scan.range.as_ref().map_or(0, |range| range.keys_compared());
        self.read_before + keys / KEYS_TO_A_ROW + self.sides.iter().map(|own| own.read).sum::<u64>()
    }

    /// Makes sure that the sides have the `key` of `row`, which is the next of `incoming`.
    #[inline]
    pub fn prepare(&mut self, row: &RowRef, key: &[usize], incoming: &mut Side) -> Result<()> {
        let is_covered = match &self.covered {
            CoveredKeys::None => false,
            CoveredKeys::UpTo(last) => {
                row.0.sortable.compare(row.1, &last.0.sortable, last.1, key)?.is_le()
            }
            CoveredKeys::All => true,
        };
        if is_covered { Ok(()) } else { self.read_on(key, incoming) }
    }

    fn read_on(&mut self, key: &[usize], incoming: &mut Side) -> Result<()> {
        // The last read gives its memory back first.
        self.read_before = self.read();
        self.sides.clear();
        let (pages, is_all) = incoming.upcoming(self.share.sizes().batch / 2)?;
        let schema = &self.scan.layout.schema;
        let is_lookup =
            is_all || !matches!(self.covered, CoveredKeys::None) || self.can_search(key)?;
        let range = if is_lookup {
            let column = |at: &usize| {
                let arrays: Vec<&dyn Array> =
                    pages.iter().map(|page| &**page.column(*at)).collect();
                arrow_select::concat::concat(&arrays)
            };
            KeyRange::among(schema, &key.iter().map(column).collect::<Result<Vec<_>, _>>()?)?
        } else {
            let first = Key(key.iter().map(|at| pages[0].column(*at).slice(0, 1)).collect());
            KeyRange::new(schema, &Bound::Included(first), &Bound::Unbounded)?
        };
        let last_row = |page: &Page| RowRef::new(page.clone(), page.num_rows() - 1);
        let last = pages.last().filter(|_| is_lookup && !is_all).map(last_row);
        self.covered = last.map_or(CoveredKeys::All, CoveredKeys::UpTo);
        self.scan.range = Some(Arc::new(range));
        for runs in [&self.state.runs, &self.state.tombstones] {
            let pages = self.scan.merged(runs.iter().map(|run| &**run), self.share.clone())?;
            self.sides.push(Side::new(pages)?);
        }
        Ok(())
    }

    fn can_search(&self, key: &[usize]) -> Result<bool> {
        let mut runs = self.state.all_runs();
        runs.try_fold(true, |all, run| Ok(all && self.scan.can_search(run, key.len())?))
    }
}
