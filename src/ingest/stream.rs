//! The trait that a source implements.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Records;
use crate::batch::Schema;
use crate::error::Result;
use crate::shard::RowFormat;

/// A source that can be read from where an earlier run left off.
///
/// A run gives the stream its saved [`state`](Self::set_state), asks for its
/// [`checkpoints`](Self::checkpoints), and [`read`](Self::read)s. Each worker reads with a clone. An
/// [`Error::transient`](crate::Error::transient) from `read` is tried again after a pause; any other
/// error, and a panic, ends the run at the last checkpoint.
///
/// ```
/// use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestOptions, Records, ingest};
/// use timely_persist::{Result, Store, timely};
///
/// #[derive(Clone, Default)]
/// struct Squares {
///     last: u64,
/// }
///
/// impl IncrementalStream for Squares {
///     type Record = (u64, u64);
///     type State = u64;
///     type Slice = ();
///
///     fn cursor_field(&self) -> Option<&str> {
///         Some("_0")
///     }
///     fn state(&self) -> u64 {
///         self.last
///     }
///     fn set_state(&mut self, last: u64) {
///         self.last = last;
///     }
///     fn update_state(last: &mut u64, record: &(u64, u64)) {
///         *last = record.0;
///     }
///     fn checkpoints(&mut self) -> Result<Checkpoints<()>> {
///         Ok(Checkpoints::every(10))
///     }
///     fn read(&self, _: &(), records: &mut Records<'_, Self>) -> Result<()> {
///         (self.last..100).try_for_each(|n| records.push((n, n * n)))
///     }
/// }
///
/// let shard = Store::in_memory()?.shard("squares")?;
/// for expected in [100, 0] {
///     let shard = shard.clone();
///     let stats = timely::execute_directly(move |worker| {
///         let options = IngestOptions::default();
///         worker.dataflow(|scope| ingest(scope, Squares::default(), &shard, &options)).finish(worker)
///     })?;
///     assert_eq!(stats.updates, expected);
/// }
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub trait IncrementalStream: Clone + Send + 'static {
    /// The shard's row type, or [`Arrow`](crate::Arrow) for a stream of record batches.
    type Record: RowFormat;

    /// What a run must know of the earlier ones. It is stored as JSON.
    type State: Serialize + DeserializeOwned + Send + 'static;

    /// A piece of the source that can be read on its own, or `()` for a stream that is read in one go.
    type Slice: Serialize + DeserializeOwned + Clone + Send + 'static;

    /// The field that says how recent a record is, if the source defines one. It beats the user's.
    ///
    /// A stream without a cursor is a full refresh: it is read from the start every time, and
    /// replaces the shard's contents in one commit.
    fn cursor_field(&self) -> Option<&str> {
        None
    }

    /// Tells a stream without a cursor field of its own which one the user chose.
    fn set_cursor_field(&mut self, field: &str) -> Result<()> {
        let _ = field;
        Ok(())
    }

    /// Whether the state says where to go on even without a cursor, as a position in a file does.
    fn is_resumable(&self) -> bool {
        false
    }

    /// The present state.
    fn state(&self) -> Self::State;

    /// Continues from `state`: a saved one at the start of a run, or a derived one during it.
    fn set_state(&mut self, state: Self::State);

    /// Derives the state from a record that has just been read.
    fn update_state(state: &mut Self::State, record: &Self::Record) {
        let _ = (state, record);
    }

    /// Moves the state past a slice. It is called in the order of the slices, each once it and all
    /// before it have been read. `derived` is what the slice's records made of the state that the
    /// run started with, unless it had none. By default that becomes the state.
    fn finish_slice(&mut self, slice: &Self::Slice, derived: Option<Self::State>) {
        let _ = slice;
        derived.into_iter().for_each(|state| self.set_state(state));
    }

    /// When this run saves its state: every so many records, or after each of some slices.
    fn checkpoints(&mut self) -> Result<Checkpoints<Self::Slice>>;

    /// Pushes a slice's records, or without slices all records from the state's cursor on.
    ///
    /// In the second case include the records *at* the cursor. Those that an earlier run stored are
    /// recognised and left out, and one that has joined them since is not missed.
    fn read(&self, slice: &Self::Slice, records: &mut Records<'_, Self>) -> Result<()>;
}

/// Whether a checkpoint follows a slice.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "files"), allow(dead_code))]
pub(super) enum Checkpoint {
    Now,
    /// Only if the next slice is slow to come.
    IfIdle,
    /// The slice makes sense only with the next.
    Never,
}

/// What a sliced stream has next.
#[cfg_attr(not(feature = "files"), allow(dead_code))]
pub(super) enum Next<S> {
    Slice(S, Checkpoint),
    /// Nothing for now. Lets a stream that never ends notice that it should stop.
    Idle,
    /// The shard must be able to hold rows of this schema first.
    Widen(Schema),
}

pub(super) type Slices<S> = Box<dyn Iterator<Item = Result<Next<S>>> + Send>;

pub(super) enum Pace<S> {
    Every(u64, S),
    Slices(Slices<S>),
}

/// When a stream's state is saved. Each checkpoint is one timestamp of the shard.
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
    /// A record whose cursor is null may come at any point; each such record is stored once.
    pub fn every(records: u64) -> Self {
        Self { pace: Pace::Every(records.max(1), ()), patience: Duration::from_secs(10) }
    }

    /// Also once this long has passed since the last checkpoint, if there are new records.
    pub fn or_after(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }
}

impl<S: 'static> Checkpoints<S> {
    /// After each slice. Workers read slices in parallel, and records may come in any order, but
    /// slices must not overlap. The state covers only slices that are finished, with all before them.
    pub fn by_slice<I>(slices: I) -> Self
    where
        I: IntoIterator<Item = S, IntoIter: Send + 'static>,
    {
        let slices = slices.into_iter().map(|slice| Ok(Next::Slice(slice, Checkpoint::Now)));
        Self { pace: Pace::Slices(Box::new(slices)), patience: Duration::MAX }
    }
}

impl<S> fmt::Debug for Checkpoints<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pace {
            Pace::Every(records, _) => write!(f, "Checkpoints::every({records})"),
            Pace::Slices(_) => f.write_str("Checkpoints::by_slice(..)"),
        }
    }
}
