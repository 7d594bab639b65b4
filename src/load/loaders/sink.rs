//! How a collection is given to a loader, and the handle on that.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::rc::Rc;

use differential_dataflow::Collection;
use timely::dataflow::{ProbeHandle, Stream};
use timely::progress::{Antichain, Timestamp};
use timely::scheduling::Activator;
use timely::worker::Worker;

use super::{DirectLoad, DirectLoaderFactory, InsertLoad, InsertLoader};
use crate::dataflow::fate::Handle;
use crate::dataflow::sealed::Dataflow;
use crate::error::{Error, Result, err};

/// Sends the records of a collection or stream to a loader, at least once. The trait is sealed.
///
/// Every worker makes the same call, and gets a stream without data and a handle. The stream's
/// frontier is the acknowledgement: it passes a time only when all records of that time, from all
/// workers, are durable at the destination, and it stops when anything fails.
///
/// A collection's records are its `(row, time, diff)` updates. Those of
/// [`persist_source_batches`](crate::persist_source_batches) are whole Arrow batches. Concatenate
/// several inputs to load many streams at once. Each worker's records keep the order in which they
/// reach the sink, which need not be the order of their times.
pub trait LoadInto<'scope, T: Timestamp, R>: Dataflow {
    /// Gives the records to [`DirectLoader`](super::DirectLoader)s.
    fn load_direct<F: DirectLoaderFactory<Record = R>>(
        self,
        load: &DirectLoad<F>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>);

    /// Gives the records to an [`InsertLoader`]'s builders.
    fn load_insert<L: InsertLoader<Record = R>>(
        self,
        load: &InsertLoad<L>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>);
}

impl<'scope, T: Timestamp, R: Send + 'static> LoadInto<'scope, T, R> for Stream<'scope, T, Vec<R>> {
    fn load_direct<F: DirectLoaderFactory<Record = R>>(
        self,
        load: &DirectLoad<F>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        super::operator::build(self, "load_direct", load.engine(), load.router())
    }

    fn load_insert<L: InsertLoader<Record = R>>(
        self,
        load: &InsertLoad<L>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        super::operator::build(self, "load_insert", load.engine(), load.router())
    }
}

impl<'scope, T: Timestamp, R: Send + 'static> LoadInto<'scope, T, R>
    for Collection<'scope, T, Vec<R>>
{
    fn load_direct<F: DirectLoaderFactory<Record = R>>(
        self,
        load: &DirectLoad<F>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        self.inner.load_direct(load)
    }

    fn load_insert<L: InsertLoader<Record = R>>(
        self,
        load: &InsertLoad<L>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        self.inner.load_insert(load)
    }
}

enum Consent<T> {
    None,
    Waiting(T),
    Finishing,
}

/// What a handle and its operators share.
pub(super) struct Status<T> {
    consent: RefCell<Consent<T>>,
    /// Schedules the operator that waits for consent.
    activator: Activator,
    /// Whether the input has ended, and all of this worker's records are durable.
    pub done: Cell<bool>,
}

impl<T: Timestamp> Status<T> {
    pub fn new(activator: Activator) -> Self {
        Self { consent: RefCell::new(Consent::None), activator, done: Cell::new(false) }
    }

    /// Whether an input that closed with `open` in its frontier is known to have ended.
    pub fn may_end(&self, open: &T) -> bool {
        match &*self.consent.borrow() {
            Consent::None => false,
            Consent::Waiting(time) => open.less_equal(time),
            Consent::Finishing => true,
        }
    }
}

/// One worker's handle on a loader sink.
///
/// Call [`finish`](Self::finish) on every worker, after closing the inputs. A handle that is dropped
/// instead aborts the dataflow on all workers: open batches are closed without being finished. The
/// last, open epoch of a closed input is forced out only within `finish` or `wait_for`. When
/// anything fails, every worker's handle returns the cause.
#[must_use = "a sink that is dropped without `finish` aborts"]
pub struct LoadSink<T: Timestamp> {
    pub(super) status: Rc<Status<T>>,
    pub(super) handle: Handle,
    pub(super) probe: ProbeHandle<T>,
}

impl<T: Timestamp> LoadSink<T> {
    /// Steps the worker until all records at or before `time` are durable, or the load fails.
    ///
    /// The input of every worker must have moved past `time`, or be closed.
    pub fn wait_for(&self, worker: &mut Worker, time: &T) -> Result<()> {
        self.wait(worker, Consent::Waiting(time.clone()), || !self.probe.less_equal(time))
    }

    /// Steps the worker until the input has ended and all of it is durable.
    pub fn finish(self, worker: &mut Worker) -> Result<()> {
        self.wait(worker, Consent::Finishing, || self.probe.done())
    }

    fn wait(
        &self,
        worker: &mut Worker,
        consent: Consent<T>,
        done: impl Fn() -> bool,
    ) -> Result<()> {
        self.status.consent.replace(consent);
        self.status.activator.activate();
        let outcome = self.handle.step_until(worker, done);
        self.status.consent.replace(Consent::None);
        outcome
    }

    /// The frontier of the times that are not acknowledged yet.
    pub fn durable(&self) -> Antichain<T> {
        self.probe.with_frontier(|frontier| frontier.to_owned())
    }

    /// The cause of the load's failure, if any, for those who step the worker themselves.
    pub fn check(&self) -> Result<()> {
        if self.probe.done() { Ok(()) } else { self.handle.check() }
    }

    /// Fails the dataflow on all workers, with this cause.
    pub(crate) fn abort(&self, cause: Error) {
        self.handle.fate.fail(cause);
    }
}

impl<T: Timestamp> Drop for LoadSink<T> {
    fn drop(&mut self) {
        if !self.status.done.get() && self.handle.fate.check().is_ok() {
            let how = match std::thread::panicking() {
                true => "panicked",
                false => "dropped a loader sink without calling finish",
            };
            let error = err!(Aborted, "a worker {how}; no open epoch was acknowledged");
            tracing::warn!("{error}");
            self.abort(error);
        }
    }
}

impl<T: Timestamp> fmt::Debug for LoadSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadSink").field("durable", &self.durable()).finish()
    }
}
