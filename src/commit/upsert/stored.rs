//! Reads what a shard has for the keys of an upsert.
//!
//! The incoming rows are read ahead as far as memory allows, and their keys are looked up together. That is done again
//! whenever the merge has passed the last of them. So an upsert decodes the rows that it replaces, and of the others at
//! most the keys.
//!
//! Many lookups can cost more than one read of everything: in a store that is not near, in runs that cannot be searched
//! page by page, or where keys start alike for so long that each lookup meets the same parts. The rest of the shard is
//! then read once instead.

use std::ops::Bound;
use std::sync::Arc;

use arrow_array::Array;

use super::side::{RowRef, Side};
use crate::batch::{Key, KeyRange, Page, Scan, Share, page};
use crate::error::Result;
use crate::shard::State;

/// Reading a row takes about as long as comparing this many keys.
const KEYS_TO_A_ROW: u64 = 4;

/// The most memory that one lookup takes, however large the budget.
const LOOKUP_BYTES: usize = 64 << 20;

/// The memory of looking up a page's keys: the page, and for each column where its matches are.
fn lookup_memory(page: &Page) -> usize {
    page::bytes(page) + 32 * page.num_rows() * page.num_columns()
}

/// The keys for which the sides have all that is stored.
enum CoveredKeys {
    None,
    UpTo(RowRef),
    All,
}

pub struct StoredRows<'a> {
    /// With the range of the last read.
    scan: Scan,
    /// The range that all incoming keys are in, if the merge is split.
    within: Option<Arc<KeyRange>>,
    state: &'a State,
    share: Share,
    /// The shard's rows and its tombstones, or nothing before the first read.
    pub sides: Vec<Side>,
    covered: CoveredKeys,
    /// What the reads before the last have cost, in rows.
    read_before: u64,
    /// How many parts the lookups have opened, besides one of each run each time.
    further_parts: usize,
}

impl<'a> StoredRows<'a> {
    /// `scan` has the range of the incoming keys, if they have one.
    pub fn new(scan: Scan, state: &'a State, share: Share) -> Self {
        let is_empty = state.all_runs().next().is_none();
        let covered = if is_empty { CoveredKeys::All } else { CoveredKeys::None };
        let (within, sides) = (scan.range.clone(), Vec::new());
        Self { scan, within, state, share, sides, covered, read_before: 0, further_parts: 0 }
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
        let limit = self.share.sizes().batch.min(LOOKUP_BYTES);
        let (pages, is_all) = incoming.upcoming(lookup_memory, limit)?;
        let (schema, is_lookup) = (&self.scan.layout.schema, is_all || self.lookups_pay(key)?);
        let range = if is_lookup {
            let column = |at: &usize| {
                let arrays: Vec<&dyn Array> =
                    pages.iter().map(|page| &**page.column(*at)).collect();
                arrow_select::concat::concat(&arrays)
            };
            Arc::new(KeyRange::among(
                schema,
                &key.iter().map(column).collect::<Result<Vec<_>, _>>()?,
            )?)
        } else if let Some(within) = &self.within {
            Arc::clone(within)
        } else {
            let first = Key(key.iter().map(|at| pages[0].column(*at).slice(0, 1)).collect());
            Arc::new(KeyRange::new(schema, &Bound::Included(first), &Bound::Unbounded)?)
        };
        let last_row = |page: &Page| RowRef::new(page.clone(), page.num_rows() - 1);
        let last = pages.last().filter(|_| is_lookup && !is_all).map(last_row);
        self.covered = last.map_or(CoveredKeys::All, CoveredKeys::UpTo);
        self.scan.range = Some(range);
        let opened = self.state.all_runs().map(|run| self.scan.wanted_parts(run).skip(1).count());
        self.further_parts += opened.sum::<usize>();
        for runs in [&self.state.runs, &self.state.tombstones] {
            let pages = self.scan.merged(runs.iter().map(|run| &**run), self.share.clone())?;
            self.sides.push(Side::new(pages)?);
        }
        Ok(())
    }

    /// Whether to go on with a lookup that will not be the last.
    fn lookups_pay(&self, key: &[usize]) -> Result<bool> {
        let runs = || self.state.all_runs();
        if matches!(self.covered, CoveredKeys::None) {
            let is_near = self.scan.storage.blob.is_near();
            return runs()
                .try_fold(is_near, |all, run| Ok(all && self.scan.can_search(run, key.len())?));
        }
        Ok(self.further_parts <= 4 * runs().map(|run| run.parts.len()).sum::<usize>()
            && self.read_before <= 2 * runs().map(|run| run.updates).sum::<u64>())
    }
}
