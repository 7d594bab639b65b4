//! Reads a stream in one go, with a checkpoint every so many records.
//!
//! The leader reads, on the stream's own thread, and the pages go to the workers in turn. A stream that
//! resumes at its cursor sends some records again, and an [`Overlap`] leaves those out. After a transient
//! error the read goes on from the state that the records so far led to.
//!
//! A stream that resumes by position has no overlap, and nothing would recognise a repeat. So it is
//! checkpointed, tried again and allowed to end only where its state has moved past its last record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::IncrementalStream;
use super::collector::{Collector, PageOutlet};
use super::feed::{Feed, FeedMessage};
use super::incremental::read_slice;
use super::overlap::Overlap;
use super::saved::IngestCheckpoint;
use super::setup::RunSetup;
use crate::batch::Page;
use crate::error::{Error, Result, err};
use crate::shard::checkpoint_text;
use crate::storage::Backoff;

struct FeedOutlet<'a, Slice> {
    feed: &'a Feed<Slice>,
    overlap: &'a Mutex<Option<Overlap>>,
    cursor: Option<String>,
    every: u64,
    /// For a stream that resumes by position, its state as of the last push or update.
    position: Option<Arc<str>>,
    ended: &'a AtomicBool,
}

impl<Slice: Send + 'static, State: Serialize> PageOutlet<State> for FeedOutlet<'_, Slice> {
    fn page(&mut self, page: Page) -> Result<()> {
        let new = match &mut *self.overlap.lock() {
            Some(overlap) => overlap.admit(page)?,
            None => page,
        };
        self.feed.send(if new.num_rows() > 0 { FeedMessage::Rows(new) } else { FeedMessage::Idle })
    }

    fn columns_changed(&mut self, names: &[&str]) -> Result<()> {
        self.overlap.lock().as_mut().map_or(Ok(()), |overlap| overlap.columns_changed(names))
    }

    fn is_due(&self, records: u64) -> bool {
        records >= self.every
    }

    fn has_moved(&mut self, state: &State) -> Result<bool> {
        let Some(position) = &mut self.position else { return Ok(true) };
        Ok(std::mem::replace(position, checkpoint_text(state)?) != *position)
    }

    fn checkpoint(&mut self, state: &State) -> Result<()> {
        let saved = IngestCheckpoint {
            state,
            cursor: self.cursor.clone(),
            overlap: self.overlap.lock().as_ref().and_then(Overlap::save),
        };
        self.feed.send(FeedMessage::State(saved.text()?, self.ended.load(SeqCst)))
    }
}

/// One run's reading of a stream.
pub(super) struct SequentialRead<S: IncrementalStream> {
    pub stream: S,
    pub slice: S::Slice,
    pub setup: Arc<RunSetup>,
    /// There is none if the stream repeats nothing.
    pub overlap: Option<Overlap>,
    pub every: u64,
    pub patience: Duration,
}

impl<S: IncrementalStream> SequentialRead<S> {
    pub fn read(self, feed: &Feed<S::Slice>) -> Result<()> {
        let Self { mut stream, slice, setup, overlap, every, patience } = self;
        let position = overlap.is_none().then(|| checkpoint_text(&stream.state())).transpose()?;
        let (overlap, ended) = (Mutex::new(overlap), AtomicBool::new(false));
        let mut outlet = FeedOutlet {
            feed,
            overlap: &overlap,
            cursor: setup.cursor.clone(),
            every,
            position,
            ended: &ended,
        };
        let collector = Collector::new(&setup.layout, setup.mode, stream.state(), &mut outlet);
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
                overlap.lock().iter_mut().for_each(Overlap::begin);
                let outcome = read_slice(&stream, &slice, &collector);
                if !collector.lock().is_covered {
                    return outcome.and(Err(err!(
                        InvalidInput,
                        "the stream ended without moving its state past its last records, which the next run would repeat: update the state after them"
                    )));
                }
                let Err(error) = outcome else { return Ok(()) };
                // What was pushed stands, and the next try goes on from there.
                let state = serde_json::to_vec(&collector.lock().state).map_err(Error::internal)?;
                if state != reached {
                    backoff = Backoff::transient(setup.options.patience);
                }
                std::thread::sleep(backoff.after(error)?);
                feed.send(FeedMessage::Idle)?;
                stream.set_state(serde_json::from_slice(&state).map_err(Error::internal)?);
                reached = state;
            }
        });
        let mut collector = collector.into_inner();
        if let Some(schema) = collector.widen.take() {
            return feed.send(FeedMessage::Widen(schema));
        }
        ended.store(true, SeqCst);
        outcome.and_then(|()| collector.checkpoint())
    }
}
