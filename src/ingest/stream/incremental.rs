//! The trait that a source implements, and where it pushes what it reads.
//!
//! [`Records`] is a thin front for a [`Collector`], which a timer may checkpoint from another thread, hence
//! the lock. A failed push is remembered there, so a stream that swallows the error still ends its run.

use std::fmt;

use arrow_array::RecordBatch;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::checkpoints::Checkpoints;
use super::collector::Collector;
use crate::batch::Schema;
use crate::codec::Row;
use crate::error::{Error, Result, catch_panic, err};
use crate::shard::{Arrow, RowFormat};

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

    /// Pushes a slice's records, or without slices all records from the state on.
    ///
    /// Under [`Checkpoints::every`], include the records *at* the cursor.
    /// Those that an earlier run stored are recognised and left out, and one that has joined them since
    /// is not missed.
    fn read(&self, slice: &Self::Slice, records: &mut Records<'_, Self>) -> Result<()>;

    /// Hears that `state` is durable with all records before it, so that the source may forget those.
    ///
    /// It is called on a clone of the stream, in the process that commits: at the start of a run with
    /// the saved state, since a crash may have come before this call, and then after each commit.
    /// Checkpoints that commit together are acknowledged as one. An error ends the run, and the commit
    /// stands. An overwrite acknowledges nothing, since the next one needs the whole source again.
    fn acknowledge(&self, state: Self::State) -> Result<()> {
        let _ = state;
        Ok(())
    }
}

pub(super) type CollectorOf<'a, S> =
    Collector<'a, <S as IncrementalStream>::Record, <S as IncrementalStream>::State>;

/// Has `stream` read a slice, and passes on all that it pushed.
pub(super) fn read_slice<S: IncrementalStream>(
    stream: &S,
    slice: &S::Slice,
    collector: &Mutex<CollectorOf<'_, S>>,
) -> Result<()> {
    let outcome = catch_panic("the stream", || stream.read(slice, &mut Records(collector)));
    collector.lock().guarded(Collector::flush).and(outcome)
}

/// The receiver of a stream's records, as in the example of [`IncrementalStream`].
///
/// A push waits while the shard is behind. It fails if the record does not suit the shard, or the run
/// has stopped; return that error from [`read`](IncrementalStream::read).
pub struct Records<'a, S: IncrementalStream>(&'a dyn LockedCollector<S>);

/// Hides the lifetime of a collector's outlet from the public type.
trait LockedCollector<S: IncrementalStream> {
    fn with(&self, work: &mut dyn FnMut(&mut CollectorOf<'_, S>) -> Result<()>) -> Result<()>;
}

impl<S: IncrementalStream> LockedCollector<S> for Mutex<CollectorOf<'_, S>> {
    fn with(&self, work: &mut dyn FnMut(&mut CollectorOf<'_, S>) -> Result<()>) -> Result<()> {
        self.lock().guarded(work)
    }
}

impl<S: IncrementalStream> Records<'_, S> {
    fn with(&mut self, work: impl FnOnce(&mut CollectorOf<'_, S>) -> Result<()>) -> Result<()> {
        let mut work = Some(work);
        self.0.with(&mut |collector| work.take().map_or(Ok(()), |work| work(collector)))
    }

    /// Changes the state by hand, say to the token of the next page, once all records that it covers
    /// have been pushed.
    pub fn update_state(&mut self, update: impl FnOnce(&mut S::State)) -> Result<()> {
        self.with(|collector| {
            update(&mut collector.state);
            collector.count(0)
        })
    }
}

impl<S: IncrementalStream<Record: Row>> Records<'_, S> {
    /// Adds a record, and derives the state from it.
    pub fn push(&mut self, record: S::Record) -> Result<()> {
        self.with(|collector| collector.push(&record, 1, |state| S::update_state(state, &record)))
    }

    /// Takes one copy of a record away. An old record says nothing of where the stream is, so the state
    /// stays as it is: move it with [`update_state`](Self::update_state) or the next push.
    ///
    /// The run fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) in an upsert, which deletes
    /// by [`deleted_when`](super::IngestOptions::deleted_when), and under [`Checkpoints::every`] with a
    /// cursor, where a resumed read would retract the record again. Nothing checks that the shard has
    /// the record: if it does not, its count goes negative. [`Checkpoints::by_position`] has an example.
    pub fn retract(&mut self, record: S::Record) -> Result<()> {
        self.with(|collector| collector.push(&record, -1, |_| {}))
    }
}

impl<S: IncrementalStream<Record = Arrow>> Records<'_, S> {
    /// Adds Arrow records, whose columns are found by name, and lets `update` move the state past them.
    pub fn push_batch(
        &mut self,
        rows: &RecordBatch,
        update: impl FnOnce(&mut S::State),
    ) -> Result<()> {
        self.with(|collector| collector.push_batch(rows, 1, update))
    }

    /// [`retract`](Records::retract) for Arrow records. It lets `update` move the state past them.
    pub fn retract_batch(
        &mut self,
        rows: &RecordBatch,
        update: impl FnOnce(&mut S::State),
    ) -> Result<()> {
        self.with(|collector| collector.push_batch(rows, -1, update))
    }

    /// Says that the source has dropped these columns of the shard, or changed their type. The stored
    /// records that it sends again are then recognised by their other columns.
    ///
    /// Call it before the first push, and note in the state that it was said, since each call scans the
    /// shard. It fails for a column that the shard lacks, and with
    /// [`SchemaChanged`](crate::ErrorKind::SchemaChanged) once this run has added records.
    pub fn columns_changed(&mut self, names: &[&str]) -> Result<()> {
        self.with(|collector| collector.columns_changed(names))
    }

    /// Asks that the shard hold rows of `schema`, and gives the error to return from `read`.
    ///
    /// The run then commits its checkpoints so far, [evolves](crate::Shard::evolve) the shard, and ends
    /// with [`SchemaChanged`](crate::ErrorKind::SchemaChanged). The next run reads on from the last
    /// checkpoint; [`run_stream`](super::run_stream) starts it by itself.
    #[must_use = "return this error from `read`"]
    pub fn widen(&mut self, schema: Schema) -> Error {
        let changed = self.with(|collector| {
            collector.widen = Some(schema);
            Err(err!(SchemaChanged, "the columns must change"))
        });
        changed.err().unwrap_or_else(|| Error::internal("a widening was ignored"))
    }
}

impl<S: IncrementalStream> fmt::Debug for Records<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Records").finish_non_exhaustive()
    }
}
