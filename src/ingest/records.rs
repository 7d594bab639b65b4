//! Where a stream pushes what it reads.

use std::fmt;
use std::sync::Arc;

use arrow_array::RecordBatch;
use parking_lot::Mutex;

use super::IncrementalStream;
use crate::batch::{Layout, Page, Schema, page};
use crate::codec::Row;
use crate::error::{Error, Result, catch_panic, err};
use crate::shard::{Arrow, LazyEncoder};

const PAGE_BYTES: usize = 512 << 10;

/// Where a [`Collector`]'s pages go.
pub(super) trait Outlet<State>: Send {
    fn page(&mut self, page: Page) -> Result<()>;

    /// Whether a checkpoint is due, given the number of records since the last.
    fn is_due(&self, _records: u64) -> bool {
        false
    }

    fn checkpoint(&mut self, _state: &State) -> Result<()> {
        Ok(())
    }
}

/// Turns records into pages, and derives the state from them.
pub(super) struct Collector<'a, S: IncrementalStream> {
    layout: Arc<Layout>,
    outlet: &'a mut dyn Outlet<S::State>,
    typed: LazyEncoder<S::Record, u64>,
    /// As of the last record.
    pub state: S::State,
    /// The records since the last checkpoint, and whether there has been any change since.
    records: u64,
    pub changed: bool,
    /// A failure of ours, which stands whatever the stream makes of it.
    failure: Option<Error>,
    pub widen: Option<Schema>,
}

impl<'a, S: IncrementalStream> Collector<'a, S> {
    pub fn new(
        layout: &Arc<Layout>,
        state: S::State,
        outlet: &'a mut dyn Outlet<S::State>,
    ) -> Mutex<Self> {
        let layout = Arc::clone(layout);
        Mutex::new(Self {
            layout,
            outlet,
            typed: LazyEncoder::new(),
            state,
            records: 0,
            changed: false,
            failure: None,
            widen: None,
        })
    }

    /// Has `stream` read a slice, and passes on all that it pushed.
    pub fn read(collector: &Mutex<Self>, stream: &S, slice: &S::Slice) -> Result<()> {
        let outcome = catch_panic("the stream", || stream.read(slice, &mut Records(collector)));
        collector.lock().guarded(Self::flush).and(outcome)
    }

    pub fn checkpoint(&mut self) -> Result<()> {
        self.guarded(|collector| {
            collector.flush()?;
            collector.records = 0;
            match std::mem::take(&mut collector.changed) {
                true => collector.outlet.checkpoint(&collector.state),
                false => Ok(()),
            }
        })
    }

    fn flush(&mut self) -> Result<()> {
        self.typed.flush()?.map_or(Ok(()), |page| self.outlet.page(page))
    }

    fn guarded(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = work(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn count(&mut self, records: usize) -> Result<()> {
        (self.records, self.changed) = (self.records + records as u64, true);
        if self.outlet.is_due(self.records) { self.checkpoint() } else { Ok(()) }
    }
}

/// The receiver of a stream's records. A push waits while the shard is behind, and its error should
/// be returned from [`read`](IncrementalStream::read).
pub struct Records<'a, S: IncrementalStream>(&'a dyn Lock<S>);

/// Hides the lifetime of a collector's outlet from the public type.
trait Lock<S: IncrementalStream> {
    fn with(&self, work: &mut dyn FnMut(&mut Collector<'_, S>) -> Result<()>) -> Result<()>;
}

impl<S: IncrementalStream> Lock<S> for Mutex<Collector<'_, S>> {
    fn with(&self, work: &mut dyn FnMut(&mut Collector<'_, S>) -> Result<()>) -> Result<()> {
        self.lock().guarded(work)
    }
}

impl<S: IncrementalStream> Records<'_, S> {
    fn with(&mut self, work: impl FnOnce(&mut Collector<'_, S>) -> Result<()>) -> Result<()> {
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
        self.with(|collector| {
            let encoder = collector.typed.get(&collector.layout)?;
            encoder
                .push(&record, 0, 1, PAGE_BYTES)?
                .map_or(Ok(()), |page| collector.outlet.page(page))?;
            S::update_state(&mut collector.state, &record);
            collector.count(1)
        })
    }
}

impl<S: IncrementalStream<Record = Arrow>> Records<'_, S> {
    /// Adds Arrow records, whose columns are found by name, and lets `update` move the state past them.
    pub fn push_batch(
        &mut self,
        rows: &RecordBatch,
        update: impl FnOnce(&mut S::State),
    ) -> Result<()> {
        self.push_diff(rows, 1, update)
    }

    pub(super) fn push_diff(
        &mut self,
        rows: &RecordBatch,
        diff: i64,
        update: impl FnOnce(&mut S::State),
    ) -> Result<()> {
        self.with(|collector| {
            let page = collector.layout.page_at(rows, &0.into(), diff)?;
            page::slices(page, 2 * PAGE_BYTES)
                .try_for_each(|slice| collector.outlet.page(slice))?;
            update(&mut collector.state);
            collector.count(rows.num_rows())
        })
    }

    /// Asks that the shard hold rows of `schema`, which ends this run. Gives the error to return.
    pub(super) fn widen(&mut self, schema: Schema) -> Error {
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
