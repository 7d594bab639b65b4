//! The user's handle on a loader sink: it waits for acknowledgements, and returns the load's failure.
//!
//! It probes the sink's output, whose frontier passes a time only when all workers' records for it are
//! durable. How it ends, and what dropping it does, is the same [`WriterHandle`] as in a shard's sink.

use std::fmt;

use timely::dataflow::ProbeHandle;
use timely::progress::{Antichain, Timestamp};
use timely::worker::Worker;

use crate::dataflow::failure::WriterHandle;
use crate::error::{Error, Result};

/// One worker's handle on a loader sink.
///
/// Call [`finish`](Self::finish) on every worker, after closing the inputs. A handle that is dropped
/// instead aborts the dataflow on all workers: open batches are closed without being finished. The
/// last, open epoch of a closed input is forced out only within `finish` or `wait_for`. When
/// anything fails, every worker's handle returns the cause.
///
/// [`DirectLoaderFactory`](super::DirectLoaderFactory) has an example.
#[must_use = "a sink that is dropped without `finish` aborts"]
pub struct LoadSink<T: Timestamp> {
    pub(super) handle: WriterHandle<T>,
    pub(super) probe: ProbeHandle<T>,
}

impl<T: Timestamp> LoadSink<T> {
    /// Steps the worker until all records at or before `time` are durable, or the load fails.
    ///
    /// The input of every worker must have moved past `time`, or be closed.
    pub fn wait_for(&self, worker: &mut Worker, time: &T) -> Result<()> {
        self.handle.wait(worker, Some(time), || !self.probe.less_equal(time))
    }

    /// Steps the worker until the input has ended and all of it is durable.
    pub fn finish(self, worker: &mut Worker) -> Result<()> {
        self.handle.wait(worker, None, || self.probe.done())
    }

    /// The frontier of the times that are not acknowledged yet.
    pub fn durable(&self) -> Antichain<T> {
        self.probe.with_frontier(|frontier| frontier.to_owned())
    }

    /// The cause of the load's failure, if any, for those who step the worker themselves.
    pub fn check(&self) -> Result<()> {
        if self.probe.done() { Ok(()) } else { self.handle.dataflow.check() }
    }

    /// Fails the dataflow on all workers, with this cause.
    pub(crate) fn abort(&self, cause: Error) {
        self.handle.gate.failure.fail(cause);
    }
}

impl<T: Timestamp> fmt::Debug for LoadSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadSink").field("durable", &self.durable()).finish()
    }
}
