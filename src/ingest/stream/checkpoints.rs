//! How a stream says when its state is saved: by counting records, or by cutting itself into slices.

use std::fmt;
use std::time::Duration;

use crate::batch::Schema;
use crate::error::Result;

/// Whether a checkpoint follows a slice. See [`Checkpoints::planned`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckpointAfter {
    /// One does.
    Now,
    /// Only if the next slice is slow to come: see [`Checkpoints::or_after`].
    IfIdle,
    /// None does, because the slice makes sense only with the next.
    Never,
}

/// What a stream that plans its slices as it goes has next. See [`Checkpoints::planned`].
#[derive(Debug)]
#[non_exhaustive]
pub enum NextSlice<S> {
    /// A slice to read.
    Slice(S, CheckpointAfter),
    /// Nothing for now. A stream that never ends gives this while it waits, so that it can be stopped.
    Idle,
    /// The shard must hold rows of this schema first. It ends the run as
    /// [`Records::widen`](super::Records::widen) does.
    Widen(Schema),
}

pub(super) type Slices<S> = Box<dyn Iterator<Item = Result<NextSlice<S>>> + Send>;

pub(super) enum Pace<S> {
    /// One read of this slice, with a checkpoint after so many `records`. Unless the state `is_exact`,
    /// a resumed read repeats some records, and they are recognised by the cursor.
    Every {
        records: u64,
        slice: S,
        is_exact: bool,
    },
    Slices(Slices<S>),
}

/// When a stream's state is saved. Each checkpoint is one timestamp of the shard.
///
/// ```
/// use std::time::Duration;
/// use timely_persist::ingest::{Checkpoints, integer_ranges};
///
/// let often = Checkpoints::every(10_000).or_after(Duration::from_secs(1));
/// let in_parallel = Checkpoints::by_slice(integer_ranges(0..1_000_000, 10_000));
/// ```
#[must_use]
pub struct Checkpoints<S> {
    pub(super) pace: Pace<S>,
    /// How long records wait for a checkpoint, at most, while no more come.
    pub(super) patience: Duration,
}

impl Checkpoints<()> {
    /// After every so many records, and after ten seconds if they come slowly.
    ///
    /// The records must come in ascending order of their cursor, and one that does not is an error.
    /// A record whose cursor is null may come at any point; each such record is stored once. A stream
    /// without a cursor has only one checkpoint, at its end.
    pub fn every(records: u64) -> Self {
        Self::counting(records, false)
    }

    /// Like [`every`](Self::every), for a stream whose state says exactly where to go on, as an offset
    /// in a log does. It must be [resumable](super::IncrementalStream::is_resumable), and must not send
    /// again what its state covers. In return its records may come in any order, and be retracted.
    pub fn by_position(records: u64) -> Self {
        Self::counting(records, true)
    }

    fn counting(records: u64, is_exact: bool) -> Self {
        let pace = Pace::Every { records: records.max(1), slice: (), is_exact };
        Self { pace, patience: Duration::from_secs(10) }
    }
}

impl<S: 'static> Checkpoints<S> {
    /// After each slice. Workers read slices in parallel, and records may come in any order, but
    /// slices must not overlap. The state covers only slices that are finished, with all before them.
    pub fn by_slice<I>(slices: I) -> Self
    where
        I: IntoIterator<Item = S, IntoIter: Send + 'static>,
    {
        Self::planned(
            slices.into_iter().map(|slice| Ok(NextSlice::Slice(slice, CheckpointAfter::Now))),
        )
    }

    /// Like [`by_slice`](Self::by_slice), for a stream that finds its slices as it goes, and says after
    /// which of them a checkpoint falls. `plan` runs on a thread of its own, so it may wait. Its error
    /// ends the run at the last checkpoint.
    ///
    /// ```
    /// use timely_persist::ingest::{CheckpointAfter, Checkpoints, NextSlice};
    ///
    /// let after = |page| if page % 10 == 9 { CheckpointAfter::Now } else { CheckpointAfter::IfIdle };
    /// let checkpoints = Checkpoints::planned((0..100).map(move |page| Ok(NextSlice::Slice(page, after(page)))));
    /// ```
    pub fn planned(plan: impl Iterator<Item = Result<NextSlice<S>>> + Send + 'static) -> Self {
        Self { pace: Pace::Slices(Box::new(plan)), patience: Duration::MAX }
    }

    /// Also once this long has passed since the last checkpoint, if there are new records.
    pub fn or_after(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }
}

impl<S> fmt::Debug for Checkpoints<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pace {
            Pace::Every { records, .. } => write!(f, "Checkpoints::every({records})"),
            Pace::Slices(_) => f.write_str("Checkpoints::by_slice(..)"),
        }
    }
}
