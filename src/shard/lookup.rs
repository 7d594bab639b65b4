//! Keyed reads of a shard as of one time.
//!
//! A [`Lookup`] is a snapshot that is opened once and asked many times. It pins one state, so each answer needs
//! no call to the log, and it keeps the footers of the parts that it has read in the budget's cache.

use std::fmt;
use std::sync::Arc;

use arrow_array::ArrayRef;
use parking_lot::Mutex;

use super::format::Decoder;
use super::read::PageReader;
use super::{Pin, ReadOptions, RowFormat, Shard, Snapshot, State};
use crate::batch::{Budget, BufferOptions, Key, KeyRange, Scan, Share};
use crate::error::{Result, err};
use crate::time::{Frontier, ShardTime};

/// Gives the rows that a shard has for one key or many, as of one time.
///
/// A key is values for the first columns of the stored order: the shard's key, or else its columns from the
/// left. It may have fewer values than the shard's key, and then stands for all rows that start with them. Only
/// the few pages that may hold a key are read. Many keys in one call are cheaper than a call for each.
///
/// A lookup keeps the parts that it reads from being deleted. If it lives long while the shard is written,
/// [`advance`](Self::advance) it now and then. Threads can share it.
///
/// ```
/// use std::sync::Arc;
/// use timely_persist::arrow_array::UInt64Array;
/// use timely_persist::{Description, Store};
///
/// let shard = Store::in_memory()?.shard::<(u64, char), u64>("letters")?;
/// shard.append(Description::between(0, 1), [((1, 'a'), 0, 1), ((2, 'b'), 0, 1), ((3, 'c'), 0, 1)])?;
/// let mut lookup = shard.lookup(&0)?;
/// assert_eq!(lookup.get(2)?.collect::<Result<Vec<_>, _>>()?, [((2, 'b'), 1)]);
///
/// shard.append(Description::between(1, 2), [((3, 'c'), 1, -1)])?;
/// lookup.advance(&1)?;
/// let rows = lookup.get_rows(&[Arc::new(UInt64Array::from(vec![3, 1, 7]))])?;
/// assert_eq!(rows.collect::<Result<Vec<_>, _>>()?, [((1, 'a'), 1)]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// A key that does not suit the columns is refused as [`Key`] says. Reading fails as a [`Snapshot`] does.
pub struct Lookup<D: RowFormat, T: ShardTime> {
    shard: Shard<D, T>,
    options: ReadOptions<T>,
    buffer: BufferOptions,
    view: PinnedView<D::Update<T>>,
}

/// One state as of one time, and how its pages are read.
struct PinnedView<U> {
    state: Arc<State>,
    pin: Option<Pin>,
    scan: Scan,
    /// Shared with the answers, since making a decoder takes longer than a lookup.
    decoder: Arc<Mutex<Decoder<U>>>,
}

impl<U> PinnedView<U> {
    /// The present state, which is pinned under the lease of `earlier` if there is one.
    fn new<D: RowFormat<Update<T> = U>, T: ShardTime>(
        shard: &Shard<D, T>,
        as_of: &T,
        options: &ReadOptions<T>,
        earlier: Option<&Pin>,
    ) -> Result<Self> {
        let core = &shard.core;
        let as_of = core.layout().time.erase(as_of)?;
        let (state, pin) = match earlier {
            Some(Pin { lease, .. }) => {
                let pin = core.state().and_then(|_| lease.pin())?;
                (Arc::clone(&pin.state), Some(pin))
            }
            None => core.pinned(|state| state.check_readable(&as_of).map(|()| None))?,
        };
        let read = || {
            state.check_readable(&as_of)?;
            options.through(shard).scan_as::<D>(core, &state)
        };
        let (scan, decoder) = read().map_err(|error| core.blame(error))?;
        let (to, advance) = (state.time.after(&as_of), Frontier::from_elem(as_of));
        let budget = Some(Budget::shared(&core.buffer_options(&options.buffer)));
        let scan = Scan { to, advance, threads: 0, budget, ..scan };
        Ok(Self { state, pin, scan, decoder: Arc::new(Mutex::new(decoder)) })
    }
}

impl<D: RowFormat, T: ShardTime> Shard<D, T> {
    /// Keyed reads as of `as_of`. A time that is not complete, or is before since, is
    /// [`Unreadable`](crate::ErrorKind::Unreadable). [`Lookup`] has an example.
    pub fn lookup(&self, as_of: &T) -> Result<Lookup<D, T>> {
        self.lookup_with(as_of, &ReadOptions::default())
    }

    /// [`lookup`](Self::lookup), for some columns or with its own budget. A key range of `options` is ignored.
    pub fn lookup_with(&self, as_of: &T, options: &ReadOptions<T>) -> Result<Lookup<D, T>> {
        let view = PinnedView::new(self, as_of, options, None)?;
        let buffer = self.core.buffer_options(&options.buffer);
        Ok(Lookup { shard: self.clone(), options: options.clone(), buffer, view })
    }
}

impl<D: RowFormat, T: ShardTime> Lookup<D, T> {
    /// Answers as of `as_of` from now on, and lets go of parts that the shard no longer has. If that time is
    /// [`Unreadable`](crate::ErrorKind::Unreadable), the lookup stays as it was.
    pub fn advance(&mut self, as_of: &T) -> Result<()> {
        self.view = PinnedView::new(&self.shard, as_of, &self.options, self.view.pin.as_ref())?;
        Ok(())
    }

    /// The rows of one key, in stored order.
    pub fn get(&self, key: impl Into<Key>) -> Result<Snapshot<D, T>> {
        let Key(values) = key.into();
        match values.iter().all(|value| value.len() == 1) {
            true => self.get_rows(&values),
            false => Err(self.shard.core.blame(err!(
                InvalidInput,
                "a key has one value for each column: give many keys to `get_rows`"
            ))),
        }
    }

    /// The rows of many keys, in stored order. `keys` has an array for each of the first columns, all of one
    /// length, in any order. A key that is repeated counts once, and a null finds nulls.
    pub fn get_rows(&self, keys: &[ArrayRef]) -> Result<Snapshot<D, T>> {
        let (core, PinnedView { state, pin, scan, decoder }) = (&self.shard.core, &self.view);
        let read = || {
            let range = Some(Arc::new(KeyRange::among(&state.schema, keys)?));
            let runs = state.runs.iter().map(|run| &**run);
            Scan { range, ..scan.clone() }.counted(runs, Share::join(self.buffer.clone()))
        };
        let pages = read().map_err(|error| core.explain(pin.as_ref(), error))?;
        let decoder = Arc::clone(decoder);
        let decoder = Box::new(move |page: &_| decoder.lock()(page));
        let reader = PageReader { core: Arc::clone(core), pages, decoder, pin: pin.clone() };
        Ok(Snapshot::new(reader, scan.layout.rows_schema()))
    }
}

impl<D: RowFormat, T: ShardTime> fmt::Debug for Lookup<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lookup").field("shard", &self.shard.core.name).finish_non_exhaustive()
    }
}
