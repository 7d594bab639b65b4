//! Gathers what a stream pushes into pages, and keeps its state in step with them.
//!
//! The state moves only after a record has been taken, and a checkpoint first passes on all records
//! that are waiting. So a state that is passed on never covers a record that was not.
//!
//! The state may lag the records, though: a stream can push a page, and only then store its token. A
//! stream that resumes exactly at its state would send that page again. So for such a stream a
//! checkpoint waits until the state has moved past the last record.

use std::sync::Arc;

use arrow_array::RecordBatch;
use parking_lot::Mutex;

use crate::batch::{Layout, Page, Schema, page};
use crate::codec::Row;
use crate::error::{Error, Result};
use crate::ingest::mode::{IngestMode, upsert_cannot_retract};
use crate::shard::{LazyEncoder, RowFormat};

const PAGE_BYTES: usize = 512 << 10;

/// Where a [`Collector`]'s pages go.
pub(super) trait PageOutlet<State>: Send {
    fn page(&mut self, page: Page) -> Result<()>;

    /// Hears that the records so far may come back with other values in these columns.
    fn columns_changed(&mut self, _names: &[&str]) -> Result<()> {
        Ok(())
    }

    /// Whether a checkpoint is due, given the number of records since the last.
    fn is_due(&self, _records: u64) -> bool {
        false
    }

    /// Whether the state differs from the one of the last call. An outlet that may checkpoint after
    /// any record always says yes.
    fn has_moved(&mut self, _state: &State) -> Result<bool> {
        Ok(true)
    }

    fn checkpoint(&mut self, _state: &State) -> Result<()> {
        Ok(())
    }
}

/// Turns records into pages, and derives the state from them.
pub(super) struct Collector<'a, D: RowFormat, State> {
    layout: Arc<Layout>,
    may_retract: bool,
    outlet: &'a mut dyn PageOutlet<State>,
    typed: LazyEncoder<D, u64>,
    /// As of the last record.
    pub state: State,
    /// The records since the last checkpoint, and whether there has been any change since.
    records: u64,
    pub changed: bool,
    /// Whether the state has moved since the last record, and whether a checkpoint waits for that.
    pub is_covered: bool,
    is_overdue: bool,
    /// A failure of ours, which stands whatever the stream makes of it.
    failure: Option<Error>,
    /// The schema that the stream has asked for, which ends the run.
    pub widen: Option<Schema>,
}

impl<'a, D: RowFormat, State> Collector<'a, D, State> {
    pub fn new(
        layout: &Arc<Layout>,
        mode: IngestMode,
        state: State,
        outlet: &'a mut dyn PageOutlet<State>,
    ) -> Mutex<Self> {
        Mutex::new(Self {
            layout: Arc::clone(layout),
            may_retract: mode != IngestMode::Upsert,
            outlet,
            typed: LazyEncoder::new(),
            state,
            records: 0,
            changed: false,
            is_covered: true,
            is_overdue: false,
            failure: None,
            widen: None,
        })
    }

    /// Adds Arrow records with one diff, and lets `update` move the state past them.
    pub fn push_batch(
        &mut self,
        rows: &RecordBatch,
        diff: i64,
        update: impl FnOnce(&mut State),
    ) -> Result<()> {
        self.check_diff(diff * rows.num_rows() as i64)?;
        let page = self.layout.page_at(rows, &0.into(), diff)?;
        page::slices(page, 2 * PAGE_BYTES).try_for_each(|slice| self.outlet.page(slice))?;
        update(&mut self.state);
        self.count(rows.num_rows())
    }

    /// Adds a record with its diff, and lets `update` move the state past it.
    pub fn push(&mut self, record: &D, diff: i64, update: impl FnOnce(&mut State)) -> Result<()>
    where
        D: Row,
    {
        self.check_diff(diff)?;
        let full = self.typed.get(&self.layout)?.push(record, 0, diff, PAGE_BYTES)?;
        full.map_or(Ok(()), |page| self.outlet.page(page))?;
        update(&mut self.state);
        self.count(1)
    }

    fn check_diff(&self, diff: i64) -> Result<()> {
        if diff < 0 && !self.may_retract { Err(upsert_cannot_retract()) } else { Ok(()) }
    }

    /// Passes on the records so far and then the state, if anything has changed since the last time.
    /// While the state does not cover the records, that is put off until it does.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.guarded(|collector| {
            collector.is_overdue = !collector.is_covered;
            if collector.is_overdue {
                return Ok(());
            }
            collector.flush()?;
            collector.records = 0;
            match std::mem::take(&mut collector.changed) {
                true => collector.outlet.checkpoint(&collector.state),
                false => Ok(()),
            }
        })
    }

    pub fn columns_changed(&mut self, names: &[&str]) -> Result<()> {
        self.flush().and_then(|()| self.outlet.columns_changed(names))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.typed.flush()?.map_or(Ok(()), |page| self.outlet.page(page))
    }

    /// Runs `work` unless an earlier one has failed. A stream may swallow that error, and must not
    /// then move its state past the records that were lost.
    pub fn guarded(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = work(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Notes that `records` have been taken and the state updated, and checkpoints if that is due.
    pub fn count(&mut self, records: usize) -> Result<()> {
        (self.records, self.changed) = (self.records + records as u64, true);
        self.is_covered = self.outlet.has_moved(&self.state)? || (records == 0 && self.is_covered);
        if self.is_overdue || self.outlet.is_due(self.records) { self.checkpoint() } else { Ok(()) }
    }
}
