//! Snapshots, and the options of all reads.
//!
//! A snapshot picks one state, and merges that state's runs as the caller iterates. Later updates are left
//! out, and the others are moved to the snapshot's time, where they add up to each row's count. Parts never
//! change, so the answer depends on that state alone. A [`Lease`] keeps the parts from being deleted until
//! the snapshot is dropped. Inline runs are in the state itself, so a shard without parts needs none.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use arrow_schema::SchemaRef;
use timely::progress::Antichain;

use super::core::Core;
use super::format::Decoder;
use super::{Lease, Pin, RowFormat, Shard, State};
use crate::batch::{BufferOptions, Key, KeyRange, Pages, Scan, Share};
use crate::error::{Error, ErrorKind, Result, err};
use crate::time::{Frontier, ShardTime, Time};

/// Which part of a shard a read gives, and how much memory it may use.
///
/// The read checks the options: it fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) on a
/// column that the shard lacks, and if only some columns are to be read as a Rust type.
///
/// ```
/// use timely_persist::{Description, ReadOptions, Store};
///
/// let shard = Store::in_memory()?.shard::<(u64, char), u64>("letters")?;
/// shard.append(Description::between(0, 1), [((1, 'a'), 0, 1), ((2, 'b'), 0, 1)])?;
///
/// let options = ReadOptions::default().key_range(2..).memory(32 << 20);
/// let rows = shard.snapshot_with(&0, &options)?.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(rows, [((2, 'b'), 1)]);
/// let letters = shard.arrow().snapshot_with(&0, &options.columns(["_1"]))?;
/// assert_eq!(letters.schema().fields().len(), 1);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ReadOptions<T> {
    columns: Option<Vec<String>>,
    range: (Bound<Key>, Bound<Key>),
    pub(crate) until: Antichain<T>,
    pub(crate) buffer: BufferOptions,
    /// Whether a Rust type reads just the columns that it names. The shard's handle decides that.
    by_name: bool,
}

impl<T> Default for ReadOptions<T> {
    fn default() -> Self {
        let range = (Bound::Unbounded, Bound::Unbounded);
        Self {
            columns: None,
            range,
            until: Antichain::new(),
            buffer: BufferOptions::default(),
            by_name: false,
        }
    }
}

impl<T: ShardTime> ReadOptions<T> {
    /// Reads only these columns, in this order, as Arrow. Rows that agree in them are consolidated.
    pub fn columns(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { columns: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Reads only rows whose first columns, in stored order, lie in `range`: `10..20`, `"m"..`, or
    /// `("oslo", 1)..=("oslo", 9)`. Parts and pages outside of it are not fetched.
    pub fn key_range<K: Clone + Into<Key>>(self, range: impl RangeBounds<K>) -> Self {
        let key = |bound: Bound<&K>| bound.cloned().map(Into::into);
        Self { range: (key(range.start_bound()), key(range.end_bound())), ..self }
    }

    /// Ends a listener or source before `time`. Without it, they end when the shard is sealed.
    pub fn until(self, time: T) -> Self {
        Self { until: Antichain::from_elem(time), ..self }
    }

    /// The memory budget in bytes. See [`BufferOptions::memory`].
    pub fn memory(self, bytes: usize) -> Self {
        Self { buffer: self.buffer.memory(bytes), ..self }
    }

    /// These options, for a read through `shard`.
    pub(crate) fn through<D>(&self, shard: &Shard<D, T>) -> Self {
        Self { by_name: shard.reads_by_name, ..self.clone() }
    }

    /// A [`scan`](Self::scan) of the columns that `D` reads, and the decoder of its pages.
    pub(crate) fn scan_as<D: RowFormat>(
        &self,
        core: &Core,
        state: &State,
    ) -> Result<(Scan, Decoder<D::Update<T>>)> {
        let mut scan = self.scan(core, state)?;
        let decoder = D::decoder::<T>(&mut scan.layout, self.by_name)?;
        Ok((scan, decoder))
    }

    /// A scan of all times, of the chosen columns and keys, under a state's schema.
    pub(crate) fn scan(&self, core: &Core, state: &State) -> Result<Scan> {
        let mut layout = core.layout_of(state);
        if let Some(names) = &self.columns {
            if names.is_empty() {
                return Err(err!(Usage, "a read needs at least one column"));
            }
            layout = layout.project(layout.schema.positions(names)?);
        }
        let range = match &self.range {
            (Bound::Unbounded, Bound::Unbounded) => None,
            (lower, upper) => Some(Arc::new(KeyRange::new(&layout.schema, lower, upper)?)),
        };
        let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8));
        Ok(Scan { range, threads, ..Scan::all(core.storage(), &layout) })
    }
}

/// Decodes a read's pages for the caller, and keeps their parts pinned meanwhile.
pub(super) struct PageReader<U> {
    pub core: Arc<Core>,
    pub pages: Pages,
    pub decoder: Decoder<U>,
    pub pin: Option<Pin>,
}

impl<U> PageReader<U> {
    /// The updates of the next page that has any.
    pub fn next(&mut self) -> Result<Option<Vec<U>>> {
        let page = self.pages.find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0));
        page.map(|page| (self.decoder)(&page?))
            .transpose()
            .map_err(|error| self.core.explain(self.pin.as_ref(), error))
    }
}

/// A shard's contents as of one time: consolidated, in stored order, and read as they are taken.
///
/// It yields `(row, count)` for a typed shard, and an [`UpdateBatch`](crate::UpdateBatch) at a time
/// for an Arrow one. It ends after an error.
///
/// That error is [`Corrupt`](crate::ErrorKind::Corrupt) for a damaged part,
/// [`Overflow`](crate::ErrorKind::Overflow) for a count beyond 64 bits, and
/// [`LeaseLost`](crate::ErrorKind::LeaseLost) if the process was silent for so long that a part was
/// cleaned up.
///
/// ```
/// use timely_persist::{Description, ErrorKind, Store};
///
/// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
/// shard.append(Description::between(0, 2), [('b', 0, 1), ('a', 0, 1), ('b', 1, 2)])?;
/// assert_eq!(shard.snapshot(&1)?.collect::<Result<Vec<_>, _>>()?, [('a', 1), ('b', 3)]);
/// assert_eq!(shard.snapshot(&2).unwrap_err().kind(), ErrorKind::Unreadable);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct Snapshot<D: RowFormat, T: ShardTime> {
    reading: Option<PageReader<D::Update<T>>>,
    decoded: std::vec::IntoIter<D::Update<T>>,
    schema: SchemaRef,
}

impl<D: RowFormat, T: ShardTime> Snapshot<D, T> {
    pub(super) fn new(reader: PageReader<D::Update<T>>, schema: SchemaRef) -> Self {
        Self { reading: Some(reader), decoded: Vec::new().into_iter(), schema }
    }

    /// The columns of the rows.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl<D: RowFormat, T: ShardTime> Iterator for Snapshot<D, T> {
    type Item = Result<D::Entry<T>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(update) = self.decoded.next() {
                return Some(Ok(D::entry(update)));
            }
            match self.reading.as_mut()?.next() {
                Ok(Some(updates)) => self.decoded = updates.into_iter(),
                end => {
                    self.reading = None;
                    return end.err().map(Err);
                }
            }
        }
    }
}

impl<D: RowFormat, T: ShardTime> fmt::Debug for Snapshot<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl Core {
    /// The error to report for a failed read of parts. It tells a part that was cleaned up from damage.
    pub(crate) fn explain(&self, pin: Option<&Pin>, error: Error) -> Error {
        match pin {
            Some(pin) => pin.lease.explain(error),
            None => self.blame(error),
        }
    }

    /// A state to read, and the pin that keeps its parts. `hold` can refuse the state, or name a time to
    /// hold. There is no pin if the state has no parts, or if the log cannot be written.
    pub(crate) fn pinned(
        self: &Arc<Self>,
        hold: impl Fn(&State) -> Result<Option<Time>>,
    ) -> Result<(Arc<State>, Option<Pin>)> {
        let state = self.state()?;
        hold(&state).map_err(|error| self.blame(error))?;
        if state.all_runs().all(|run| run.is_inline()) {
            return Ok((state, None));
        }
        match Lease::read(self, hold) {
            Ok(lease) => lease.pin().map(|pin| (Arc::clone(&pin.state), Some(pin))),
            // Data must come out of a full disk too. At worst a part goes missing, which is an error.
            Err(error) if matches!(error.kind(), ErrorKind::Io | ErrorKind::Indeterminate) => {
                tracing::warn!("reading without a lease: {error}");
                Ok((state, None))
            }
            Err(error) => Err(error),
        }
    }
}

impl<D: RowFormat, T: ShardTime> Shard<D, T> {
    /// The contents as of `as_of`. A time that is not complete, or is before since, is
    /// [`Unreadable`](crate::ErrorKind::Unreadable). [`Snapshot`] has an example.
    pub fn snapshot(&self, as_of: &T) -> Result<Snapshot<D, T>> {
        self.snapshot_with(as_of, &ReadOptions::default())
    }

    /// [`snapshot`](Self::snapshot), for some columns or keys. [`ReadOptions`] has an example.
    pub fn snapshot_with(&self, as_of: &T, options: &ReadOptions<T>) -> Result<Snapshot<D, T>> {
        let core = &self.core;
        let as_of = core.layout().time.erase(as_of)?;
        let _span = tracing::debug_span!("snapshot", shard = core.name, %as_of).entered();
        let (state, pin) =
            core.pinned(|state| state.check_readable(&as_of).map(|()| Some(as_of.clone())))?;
        let read = || {
            let (to, advance) = (state.time.after(&as_of), Frontier::from_elem(as_of.clone()));
            let (scan, decoder) = options.through(self).scan_as::<D>(core, &state)?;
            let scan = Scan { to, advance, ..scan };
            let share = Share::join(core.buffer_options(&options.buffer));
            Ok((
                scan.counted(state.runs.iter().map(|run| &**run), share)?,
                decoder,
                scan.layout.rows_schema(),
            ))
        };
        let (pages, decoder, schema) = read().map_err(|error| core.explain(pin.as_ref(), error))?;
        Ok(Snapshot::new(PageReader { core: Arc::clone(core), pages, decoder, pin }, schema))
    }
}
