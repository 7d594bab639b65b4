//! Shares one large merge among threads, by ranges of keys.
//!
//! All updates of a key lie in one range, so the ranges can be merged apart, and their results follow each other in
//! the stored order. The ranges meet at keys that are sampled evenly from the runs. A poor sample makes the
//! threads' work uneven, and never wrong: the first range has no start, and the last no end.

use std::ops::Bound;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef};

use super::part::{self, PartFile};
use super::probes::Probes;
use super::{Key, KeyRange, Run, Scan, Share};
use crate::error::Result;
use crate::threads::in_parallel;

/// The fewest updates that are worth a thread.
const RANGE_UPDATES: u64 = 8192;

/// The least memory that a range is merged in.
const RANGE_BYTES: usize = 16 << 20;

/// How many keys are sampled for each range.
const SAMPLES: u64 = 24;

/// How many columns of a shard without a key stand in for one.
const COLUMNS_WITHOUT_KEY: usize = 4;

/// Ranges that follow each other, and together have every key.
pub(crate) struct KeySplit {
    /// `None` stands for all keys.
    ranges: Vec<Option<Arc<KeyRange>>>,
}

impl KeySplit {
    pub fn whole() -> Self {
        Self { ranges: vec![None] }
    }

    /// Ranges with about equal shares of the updates of `runs`: as many as `threads`, if the runs are large enough and
    /// `share` has room. `scan` has the shard's whole layout. The runs may have further columns.
    pub fn of<'a>(
        scan: &Scan,
        runs: impl IntoIterator<Item = &'a Run>,
        threads: usize,
        share: &Share,
    ) -> Result<Self> {
        let parts: Vec<_> = runs.into_iter().flat_map(|run| &run.parts).collect();
        let updates: u64 = parts.iter().map(|part| part.updates).sum();
        let count = (threads.min(share.bytes() / RANGE_BYTES) as u64).min(updates / RANGE_UPDATES);
        if count < 2 {
            return Ok(Self::whole());
        }
        let (layout, step) = (&scan.layout, updates / (count * SAMPLES));
        let columns = match layout.schema.key().len() {
            0 => layout.columns.len().min(COLUMNS_WITHOUT_KEY),
            key => key,
        };
        // Every `step`th update is sampled, as if all parts were one.
        let (mut next, mut wanted) = (step / 2, Vec::new());
        for part in parts {
            let rows = (next..part.updates).step_by(step as usize);
            let rows: Vec<_> = rows.map(|row| row as usize..row as usize + 1).collect();
            next = next + step * rows.len() as u64 - part.updates;
            wanted.extend((!rows.is_empty()).then_some((part, rows)));
        }
        let samples = in_parallel(wanted, threads, |(part, rows)| {
            let file = PartFile::open(&scan.storage, part.clone(), true)?;
            part::sample(&scan.storage, file, layout, columns, &rows)
        })?;
        let samples: Vec<Vec<ArrayRef>> = samples.into_iter().flatten().collect();
        if samples.is_empty() {
            return Ok(Self::whole());
        }
        let column = |at: usize| {
            let arrays: Vec<&dyn Array> = samples.iter().map(|sample| &*sample[at]).collect();
            arrow_select::concat::concat(&arrays)
        };
        let keys = Probes::new((0..columns).map(column).collect::<Result<_, _>>()?)?.sorted()?;

        let count = keys.len.min(count as usize);
        let start_of = |range: usize| {
            let values = keys.arrays.iter().map(|array| array.slice(range * keys.len / count, 1));
            (1..count).contains(&range).then(|| Key(values.collect()))
        };
        let range = |number| {
            let lower = start_of(number).map_or(Bound::Unbounded, Bound::Included);
            let upper = start_of(number + 1).map_or(Bound::Unbounded, Bound::Excluded);
            KeyRange::new(&layout.schema, &lower, &upper).map(|range| Some(Arc::new(range)))
        };
        match count {
            0 | 1 => Ok(Self::whole()),
            _ => Ok(Self { ranges: (0..count).map(range).collect::<Result<_>>()? }),
        }
    }

    pub fn len(&self) -> usize {
        self.ranges.len()
    }

    /// Does `merge` for all ranges side by side, and gives the results in the order of the keys.
    pub fn each<R: Send>(
        self,
        merge: impl Fn(Option<Arc<KeyRange>>) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let threads = self.len();
        in_parallel(self.ranges, threads, merge)
    }
}
