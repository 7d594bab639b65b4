//! How a stream says when its state is saved: by counting records, or by cutting itself into slices.
//!
//! The choice decides who reads. A stream that counts records is read in one go by the leader (see
//! [`sequential`](super::sequential)). Slices are read by all workers, and each is kept back until it is
//! whole, so a slice that fails can be tried again without repeating a record.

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
    ///
    /// A checkpoint falls only where the state has just changed. So push all records of one position,
    /// such as a transaction, and then [move the state](super::Records::update_state): they commit
    /// together. A transient error in between is not tried again, since that would repeat some of them,
    /// and a `read` that returns there fails with [`InvalidInput`](crate::ErrorKind::InvalidInput). The
    /// state is serialized after each push to see whether it has changed, so keep it small.
    ///
    /// ```
    /// use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestOptions, Records, ingest};
    /// use timely_persist::{Result, Store, timely};
    ///
    /// /// A log of one price. Its state is the number of entries that have been read.
    /// #[derive(Clone)]
    /// struct Prices(usize);
    /// const LOG: [(Option<u32>, u32); 3] = [(None, 10), (Some(10), 12), (Some(12), 9)];
    ///
    /// impl IncrementalStream for Prices {
    ///     type Record = u32;
    ///     type State = usize;
    ///     type Slice = ();
    ///     fn is_resumable(&self) -> bool { true }
    ///     fn state(&self) -> usize { self.0 }
    ///     fn set_state(&mut self, read: usize) { self.0 = read }
    ///     fn checkpoints(&mut self) -> Result<Checkpoints<()>> { Ok(Checkpoints::by_position(1)) }
    ///     fn read(&self, _: &(), records: &mut Records<'_, Self>) -> Result<()> {
    ///         for (old, new) in &LOG[self.0..] {
    ///             old.map_or(Ok(()), |old| records.retract(old))?;
    ///             records.push(*new)?;
    ///             records.update_state(|read| *read += 1)?;
    ///         }
    ///         Ok(())
    ///     }
    /// }
    ///
    /// let shard = Store::in_memory()?.shard("price")?;
    /// let (own, options) = (shard.clone(), IngestOptions::default());
    /// timely::execute_directly(move |worker| {
    ///     worker.dataflow(|scope| ingest(scope, Prices(0), &own, &options)).finish(worker)
    /// })?;
    /// assert_eq!(shard.snapshot(&1)?.collect::<Result<Vec<_>>>()?, [(12, 1)]);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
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
            Pace::Every { records, is_exact: true, .. } => {
                write!(f, "Checkpoints::by_position({records})")
            }
            Pace::Every { records, .. } => write!(f, "Checkpoints::every({records})"),
            Pace::Slices(_) => f.write_str("Checkpoints::by_slice(..)"),
        }
    }
}
