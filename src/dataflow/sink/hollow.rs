//! What `write_batches` sends to `append_batches`.
//!
//! Many updates are in parts already, and only the parts' names travel. A few would not be worth a
//! part, so they travel as they are and end up inside the log record.

use std::collections::BTreeMap;
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};

use crate::batch::Contents;
use crate::time::{Description, Time};

/// What a worker wrote for one description: parts without their rows, or a few rows without parts.
///
/// It goes from [`write_batches`](crate::write_batches) to [`append_batches`](crate::append_batches),
/// whose example wires the two.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HollowBatch<T> {
    pub(super) description: Description<T>,
    pub(super) written: Written,
}

impl<T> HollowBatch<T> {
    /// The description that the batch was written for.
    pub fn description(&self) -> &Description<T> {
        &self.description
    }

    /// The number of updates. Rows that travel as they are have not been consolidated yet.
    pub fn updates(&self) -> u64 {
        self.written.all().map(Contents::updates).sum()
    }

    /// The number of parts.
    pub fn parts(&self) -> usize {
        self.written.all().flat_map(|contents| &contents.runs).map(|run| run.parts.len()).sum()
    }
}

/// The contents of one or many batches, and what comes with them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Written {
    pub contents: Contents,
    /// In a group's sink, the contents of each member, by its number.
    pub members: BTreeMap<usize, Contents>,
    /// The newest of the source's states, with its time.
    pub checkpoint: Option<(Time, Arc<str>)>,
    /// For the last description, which has no end: a time that the shard's upper must pass.
    pub newest: Option<Time>,
    /// What goes into [`SinkStats`](crate::SinkStats).
    pub spills: u64,
    pub dropped: u64,
}

impl Written {
    fn all(&self) -> impl Iterator<Item = &Contents> {
        std::iter::once(&self.contents).chain(self.members.values())
    }

    /// The bytes of the rows that travel as they are.
    pub fn row_bytes(&self) -> usize {
        self.all().map(Contents::row_bytes).sum()
    }

    pub fn absorb(&mut self, other: Written) {
        self.contents.absorb(other.contents);
        for (member, contents) in other.members {
            self.members.entry(member).or_default().absorb(contents);
        }
        self.checkpoint =
            self.checkpoint.take().into_iter().chain(other.checkpoint).max_by(|a, b| a.0.cmp(&b.0));
        other.newest.into_iter().for_each(|time| self.reach(&time));
        self.spills += other.spills;
        self.dropped += other.dropped;
    }

    /// Notes that the last description must hold `time`.
    pub fn reach(&mut self, time: &Time) {
        self.newest.get_or_insert_default().join_assign(time);
    }

    pub fn is_empty(&self) -> bool {
        self.all().map(Contents::updates).sum::<u64>() + self.spills + self.dropped == 0
            && self.checkpoint.is_none()
            && self.newest.is_none()
    }
}
