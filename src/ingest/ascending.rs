//! Reads a stream in one go, in the order of its cursor, with a checkpoint every so many records.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::IncrementalStream;
use super::feed::{Fed, Feed};
use super::overlap::Overlap;
use super::records::{Collector, Outlet};
use super::saved::Saved;
use super::source::Setup;
use crate::batch::Page;
use crate::error::{Error, Result};
use crate::storage::Backoff;

struct Checked<'a, Slice> {
    feed: &'a Feed<Slice>,
    overlap: &'a Mutex<Overlap>,
    cursor: &'a str,
    every: u64,
    ended: &'a AtomicBool,
}

impl<Slice: Send + 'static, State: Serialize> Outlet<State> for Checked<'_, Slice> {
    fn page(&mut self, page: Page) -> Result<()> {
        let new = self.overlap.lock().admit(page)?;
        self.feed.send(if new.num_rows() > 0 { Fed::Rows(new) } else { Fed::Idle })
    }

    fn is_due(&self, records: u64) -> bool {
        records >= self.every
    }

    fn checkpoint(&mut self, state: &State) -> Result<()> {
        let saved = Saved {
            state,
            cursor: Some(self.cursor.to_owned()),
            overlap: self.overlap.lock().save(),
        };
        self.feed.send(Fed::State(saved.text()?, self.ended.load(SeqCst)))
    }
}

/// One run's reading of a stream that has a cursor.
pub(super) struct Ascending<S: IncrementalStream> {
    pub stream: S,
    pub slice: S::Slice,
    pub setup: Arc<Setup>,
    pub overlap: Overlap,
    pub cursor: String,
    pub every: u64,
    pub patience: Duration,
}

impl<S: IncrementalStream> Ascending<S> {
    pub fn read(self, feed: &Feed<S::Slice>) -> Result<()> {
        let Self { mut stream, slice, setup, overlap, cursor, every, patience } = self;
        let (overlap, ended) = (Mutex::new(overlap), AtomicBool::new(false));
        let mut outlet = Checked { feed, overlap: &overlap, cursor: &cursor, every, ended: &ended };
        let collector = Collector::<S>::new(&setup.layout, stream.state(), &mut outlet);
        let (reading, read) = crossbeam_channel::bounded::<()>(0);
        let outcome = std::thread::scope(|scope| {
            // A failed checkpoint fails the next push, so the timer has nothing to report.
            let timer = || {
                let pause = patience.max(Duration::from_millis(1));
                while read.recv_timeout(pause).is_err_and(|cause| cause.is_timeout())
                    && collector.lock().checkpoint().is_ok()
                {}
            };
            let _reading = reading;
            std::thread::Builder::new()
                .spawn_scoped(scope, timer)
                .map_err(|cause| Error::io("cannot start a thread", cause))?;
            let (mut backoff, mut reached) =
                (Backoff::transient(setup.options.patience), Vec::new());
            loop {
                overlap.lock().begin();
                let Err(error) = Collector::read(&collector, &stream, &slice) else {
                    return Ok(());
                };
                // What was pushed stands, and the next try goes on from there.
                let state = serde_json::to_vec(&collector.lock().state).map_err(Error::internal)?;
                if state != reached {
                    backoff = Backoff::transient(setup.options.patience);
                }
                std::thread::sleep(backoff.after(error)?);
                feed.send(Fed::Idle)?;
                stream.set_state(serde_json::from_slice(&state).map_err(Error::internal)?);
                reached = state;
            }
        });
        let mut collector = collector.into_inner();
        if let Some(schema) = collector.widen.take() {
            return feed.send(Fed::Widen(schema));
        }
        ended.store(true, SeqCst);
        outcome.and_then(|()| collector.checkpoint())
    }
}
