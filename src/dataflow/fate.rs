//! A dataflow succeeds or fails as a whole, on all workers.
//!
//! Timely has no errors: a worker that gives up closes its inputs, which looks like their end. So
//! the sinks and sources of a dataflow share a [`Fate`] on each worker, and the fates talk over a
//! channel of their own. A failure anywhere is every worker's, and once a worker's handles are gone
//! its failed dataflow is dropped, with all capabilities still held.
//!
//! A fate listens until every worker has said that its sinks and sources are done. So no worker is
//! left waiting for the progress of one that has dropped the dataflow.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use timely::Bincode;
use timely::communication::Push;
use timely::dataflow::Scope;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Timestamp;
use timely::scheduling::{Activations, Activator};
use timely::worker::Worker;

use super::teardown;
use crate::error::{Error, Result, err};

/// How long a wait polls before it parks. Waking a parked thread takes about as long as a sync of a
/// fast disk, and a small commit would wake each worker twice.
const EAGER: Duration = Duration::from_micros(500);

thread_local! {
    static FATES: RefCell<Vec<Weak<Fate>>> = const { RefCell::new(Vec::new()) };

    /// The failures of sources that no handle has returned yet, each with its worker's activations.
    static UNHEARD: RefCell<Vec<(Weak<RefCell<Activations>>, Failure)>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Serialize, Deserialize)]
struct Failure {
    error: Error,
    /// The dataflow in which it arose, which may be an earlier one than that which it fails.
    origin: usize,
    /// Whether a source failed there.
    source: bool,
}

/// Something to stop when a dataflow fails.
type Reaction = Box<dyn FnOnce(Error)>;

#[derive(Clone, Serialize, Deserialize)]
enum News {
    Failed(Failure),
    Done,
}

pub(crate) struct Fate {
    /// Which worker of this thread, and which of its dataflows.
    pub(super) place: (usize, usize),
    error: RefCell<Option<Error>>,
    /// This worker's sinks and sources that are not done.
    open: Cell<usize>,
    /// The workers that have not said that they are done.
    waiting: Cell<usize>,
    handles: Cell<usize>,
    has_source: Cell<bool>,
    reactions: RefCell<Vec<Reaction>>,
    worker: Weak<RefCell<Activations>>,
    peers: RefCell<Box<dyn Push<Bincode<News>>>>,
    activator: Activator,
}

/// Fails the dataflow if it is dropped before all workers are done.
struct Listening(Rc<Fate>);

impl Drop for Listening {
    fn drop(&mut self) {
        if !self.0.is_over() {
            self.0.fail(err!(Aborted, "a worker stopped its dataflow before it finished"));
        }
    }
}

impl Fate {
    /// The fate of the dataflow that `scope` is in.
    pub fn of<T: Timestamp>(scope: Scope<'_, T>) -> Rc<Self> {
        let place = (teardown::identify(scope.worker()), scope.addr()[0]);
        if let Some(fate) = Self::all().into_iter().find(|fate| fate.place == place) {
            return fate;
        }
        let builder = OperatorBuilder::new("Persist fate".to_owned(), scope);
        let (address, worker) = (builder.operator_info().address, scope.worker());
        let (peers, mut news) =
            worker.broadcast::<Bincode<News>>(worker.new_identifier(), Rc::clone(&address));
        let fate = Rc::new(Self {
            place,
            error: RefCell::new(None),
            open: Cell::new(0),
            waiting: Cell::new(scope.peers()),
            handles: Cell::new(0),
            has_source: Cell::new(false),
            reactions: RefCell::default(),
            worker: Rc::downgrade(&worker.activations()),
            peers: RefCell::new(peers),
            activator: scope.activator_for(address),
        });
        FATES.with_borrow_mut(|fates| fates.push(Rc::downgrade(&fate)));
        teardown::prepare(worker);
        let unheard = UNHEARD
            .with_borrow(|all| all.iter().find(|(worker, _)| worker.ptr_eq(&fate.worker)).cloned());
        unheard.into_iter().for_each(|(_, failure)| fate.announce(failure));

        let (listening, mut told) = (Listening(Rc::clone(&fate)), false);
        builder.build_reschedule(|_| {
            move |_| {
                let fate = &listening.0;
                while let Some(news) = news.recv() {
                    match news.payload {
                        News::Failed(failure) => fate.suffer(&failure),
                        News::Done => fate.waiting.set(fate.waiting.get() - 1),
                    }
                }
                if fate.open.get() == 0
                    && fate.check().is_ok()
                    && !std::mem::replace(&mut told, true)
                {
                    fate.tell(News::Done);
                }
                !fate.is_over()
            }
        });
        fate
    }

    fn all() -> Vec<Rc<Self>> {
        let live = |fates: &RefCell<Vec<Weak<Fate>>>| {
            fates.borrow_mut().retain(|fate| fate.strong_count() > 0);
            fates.borrow().iter().filter_map(Weak::upgrade).collect()
        };
        FATES.try_with(live).unwrap_or_default()
    }

    /// The cause of the failure, if there is one. What goes to the user comes from [`Handle::check`].
    pub fn check(&self) -> Result<()> {
        self.error.borrow().clone().map_or(Ok(()), Err)
    }

    /// Whether all workers are done.
    pub(super) fn is_over(&self) -> bool {
        self.waiting.get() == 0
    }

    /// Fails the dataflow on every worker, unless it has failed already.
    pub fn fail(&self, error: Error) {
        self.announce(Failure { error, origin: self.place.1, source: false });
    }

    /// Makes any failure of this dataflow that of those built after it too. They may have imported a
    /// trace of the source, which differential seals when its dataflow is dropped, as if the data
    /// had ended.
    pub fn note_source(&self) {
        self.has_source.set(true);
    }

    /// A source's own failure also fails dataflows yet to be built, until a handle has returned it.
    pub fn fail_source(&self, error: Error) {
        self.announce(Failure { error, origin: self.place.1, source: true });
    }

    /// Calls `react` as soon as this worker knows of a failure, so before any handle returns it.
    pub fn on_failure(&self, react: impl FnOnce(Error) + 'static) {
        match self.check() {
            Ok(()) => self.reactions.borrow_mut().push(Box::new(react)),
            Err(error) => react(error),
        }
    }

    /// Runs a step of an operator, unless the dataflow has failed, and fails it if the step does.
    pub fn guard(&self, step: impl FnOnce() -> Result<()>) -> bool {
        self.check().and_then(|()| step()).map_err(|error| self.fail(error)).is_ok()
    }

    fn announce(&self, failure: Failure) {
        if self.check().is_ok() {
            tracing::debug!(error = %failure.error, "dataflow failed");
            self.suffer(&failure);
            self.tell(News::Failed(failure));
        }
    }

    fn suffer(&self, failure: &Failure) {
        if self.check().is_err() {
            return;
        }
        self.error.replace(Some(failure.error.clone()));
        self.reactions.take().into_iter().for_each(|react| react(failure.error.clone()));
        let source = failure.source && failure.origin == self.place.1;
        if source {
            UNHEARD.with_borrow_mut(|all| all.push((Weak::clone(&self.worker), failure.clone())));
        }
        let running = |other: &Rc<Fate>| other.place.0 == self.place.0 && !other.is_over();
        for other in Self::all().into_iter().filter(running) {
            if other.place.1 == failure.origin {
                // Its own news may come only after a handle has returned this failure, and would
                // then fail the dataflows that were built since.
                other.suffer(failure);
            } else if other.place.1 > self.place.1 && (source || self.has_source.get()) {
                other.announce(failure.clone());
            }
        }
    }

    fn tell(&self, news: News) {
        // Timely panics on a channel to a dead process, and this may run while unwinding from that.
        let _ = catch_unwind(AssertUnwindSafe(|| {
            let mut peers = self.peers.borrow_mut();
            peers.send(news.into());
            peers.done();
        }));
    }

    /// Counts a sink or source in. The dataflow does not end before it has called [`close`](Self::close).
    pub fn open(&self) {
        self.open.set(self.open.get() + 1);
    }

    pub fn close(&self) {
        self.open.set(self.open.get() - 1);
        self.activator.activate();
    }
}

/// The user's hold on a dataflow. A failed one lives until all of these are gone.
///
/// Only handles hold the worker: an operator that did would keep it alive through a panic.
pub(crate) struct Handle {
    pub fate: Rc<Fate>,
    worker: Worker,
}

impl Handle {
    pub fn new<T: Timestamp>(scope: Scope<'_, T>) -> Self {
        let fate = Fate::of(scope);
        fate.handles.set(fate.handles.get() + 1);
        Self { fate, worker: scope.worker().clone() }
    }

    /// Tells the user of the dataflow's failure, if there is one. Dataflows built after that do not
    /// inherit it.
    pub fn check(&self) -> Result<()> {
        let is_stale =
            |worker: &Weak<_>| worker.ptr_eq(&self.fate.worker) || worker.strong_count() == 0;
        self.fate.check().inspect_err(|_| {
            UNHEARD.with_borrow_mut(|all| all.retain(|(worker, _)| !is_stale(worker)))
        })
    }

    /// Steps the worker, at least once, until `done` or a failure.
    pub fn step_until(&self, worker: &mut Worker, done: impl Fn() -> bool) -> Result<()> {
        let started = Instant::now();
        worker.step();
        while !done() {
            self.check()?;
            if started.elapsed() < EAGER {
                std::thread::yield_now();
                worker.step();
            } else {
                worker.step_or_park(None);
            }
        }
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.fate.handles.set(self.fate.handles.get() - 1);
        if self.fate.handles.get() == 0 && !self.fate.is_over() && !std::thread::panicking() {
            teardown::on_failure(&self.worker, &self.fate);
            self.fate.activator.activate();
        }
    }
}
