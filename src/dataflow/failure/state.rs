//! One worker's knowledge of whether a dataflow has failed, and how the workers tell each other.
//!
//! Each worker broadcasts its first failure, and keeps the first that it hears of. It listens until
//! every worker has said that its sinks and sources are done. So no worker is left waiting for the
//! progress of one that has dropped the dataflow.
//!
//! A failure can reach further than its own dataflow. A later one may have imported a trace of a
//! source, and differential seals a trace when its dataflow is dropped, as if the data had ended. So
//! the failure of a dataflow with a source also fails those built after it.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::{Rc, Weak};

use serde::{Deserialize, Serialize};
use timely::Bincode;
use timely::communication::Push;
use timely::dataflow::Scope;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Timestamp;
use timely::scheduling::{Activations, Activator};

use crate::error::{Error, Result, err};

/// Names a worker among those of its thread. It is weak, so that it keeps no worker alive.
pub(super) type WorkerId = Weak<RefCell<Activations>>;

/// What the workers of one thread have built.
#[derive(Default)]
struct Registry {
    states: Vec<Weak<FailureState>>,
    /// The failures of sources that no handle has returned yet. They fail each new dataflow.
    unreported: Vec<(WorkerId, Failure)>,
}

thread_local! {
    static REGISTRY: RefCell<Registry> = RefCell::default();
}

/// A failure, as it travels between workers and dataflows.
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
enum FailureMessage {
    Failed(Failure),
    /// All of the sender's sinks and sources have ended well.
    Done,
}

/// Whether one dataflow has failed, as far as this worker knows.
pub(crate) struct FailureState {
    pub(super) worker: WorkerId,
    /// The dataflow's number, which is the same on all workers.
    pub(super) dataflow: usize,
    error: RefCell<Option<Error>>,
    /// This worker's sinks and sources that are not done.
    open: Cell<usize>,
    /// The workers that have not said that they are done.
    waiting: Cell<usize>,
    /// How many handles the user has on the dataflow.
    pub(super) handles: Cell<usize>,
    has_source: Cell<bool>,
    reactions: RefCell<Vec<Reaction>>,
    peers: RefCell<Box<dyn Push<Bincode<FailureMessage>>>>,
    /// Schedules the operator that listens to the other workers.
    pub(super) activator: Activator,
}

/// Fails the dataflow if it is dropped before all workers are done.
struct Listening(Rc<FailureState>);

impl Drop for Listening {
    fn drop(&mut self) {
        if !self.0.is_over() {
            self.0.fail(err!(Aborted, "a worker stopped its dataflow before it finished"));
        }
    }
}

impl FailureState {
    /// The state of the dataflow that `scope` is in. The first call adds the listening operator.
    pub fn of<T: Timestamp>(scope: Scope<'_, T>) -> Rc<Self> {
        let (id, dataflow) = (Rc::downgrade(&scope.worker().activations()), scope.addr()[0]);
        if let Some(state) = Self::all_of(&id).into_iter().find(|state| state.dataflow == dataflow)
        {
            return state;
        }
        let builder = OperatorBuilder::new("Persist failures".to_owned(), scope);
        let (address, worker) = (builder.operator_info().address, scope.worker());
        let (peers, mut messages) = worker
            .broadcast::<Bincode<FailureMessage>>(worker.new_identifier(), Rc::clone(&address));
        let state = Rc::new(Self {
            worker: id,
            dataflow,
            error: RefCell::new(None),
            open: Cell::new(0),
            waiting: Cell::new(scope.peers()),
            handles: Cell::new(0),
            has_source: Cell::new(false),
            reactions: RefCell::default(),
            peers: RefCell::new(peers),
            activator: scope.activator_for(address),
        });
        let unreported = REGISTRY.with_borrow_mut(|registry| {
            registry.states.push(Rc::downgrade(&state));
            registry.unreported.iter().find(|(worker, _)| worker.ptr_eq(&state.worker)).cloned()
        });
        unreported.into_iter().for_each(|(_, failure)| state.announce(failure));

        let (listening, mut told) = (Listening(Rc::clone(&state)), false);
        builder.build_reschedule(|_| {
            move |_| {
                let state = &listening.0;
                while let Some(message) = messages.recv() {
                    match message.payload {
                        FailureMessage::Failed(failure) => state.record(&failure),
                        FailureMessage::Done => state.waiting.set(state.waiting.get() - 1),
                    }
                }
                if state.open.get() == 0
                    && state.check().is_ok()
                    && !std::mem::replace(&mut told, true)
                {
                    state.tell(FailureMessage::Done);
                }
                !state.is_over()
            }
        });
        state
    }

    /// The states of a worker's dataflows. There are none while its thread is ending.
    fn all_of(worker: &WorkerId) -> Vec<Rc<Self>> {
        let live = |registry: &RefCell<Registry>| {
            let states = &mut registry.borrow_mut().states;
            states.retain(|state| state.strong_count() > 0);
            states
                .iter()
                .filter_map(Weak::upgrade)
                .filter(|own| own.worker.ptr_eq(worker))
                .collect()
        };
        REGISTRY.try_with(live).unwrap_or_default()
    }

    /// Notes that the user has been told of a failure, so that new dataflows do not inherit it.
    pub(super) fn mark_reported(&self) {
        let is_stale =
            |worker: &WorkerId| worker.ptr_eq(&self.worker) || worker.strong_count() == 0;
        REGISTRY.with_borrow_mut(|all| all.unreported.retain(|(worker, _)| !is_stale(worker)));
    }

    /// The cause of the failure, if there is one. The user hears of it through a handle.
    pub fn check(&self) -> Result<()> {
        self.error.borrow().clone().map_or(Ok(()), Err)
    }

    /// Whether all workers are done.
    pub(super) fn is_over(&self) -> bool {
        self.waiting.get() == 0
    }

    /// Fails the dataflow on every worker, unless it has failed already.
    pub fn fail(&self, error: Error) {
        self.announce(Failure { error, origin: self.dataflow, source: false });
    }

    /// Says that the dataflow has a source, so that its failure is that of later dataflows too.
    pub fn note_source(&self) {
        self.has_source.set(true);
    }

    /// A source's own failure also fails dataflows yet to be built, until a handle has returned it.
    pub fn fail_source(&self, error: Error) {
        self.announce(Failure { error, origin: self.dataflow, source: true });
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

    /// Records a failure and broadcasts it, unless there has been one.
    fn announce(&self, failure: Failure) {
        if self.check().is_ok() {
            tracing::debug!(error = %failure.error, "dataflow failed");
            self.record(&failure);
            self.tell(FailureMessage::Failed(failure));
        }
    }

    /// Records a failure on this worker, also in the dataflows that it reaches.
    fn record(&self, failure: &Failure) {
        if self.check().is_err() {
            return;
        }
        self.error.replace(Some(failure.error.clone()));
        self.reactions.take().into_iter().for_each(|react| react(failure.error.clone()));
        let source = failure.source && failure.origin == self.dataflow;
        if source {
            let entry = (Weak::clone(&self.worker), failure.clone());
            let _ = REGISTRY.try_with(|registry| registry.borrow_mut().unreported.push(entry));
        }
        for other in Self::all_of(&self.worker).into_iter().filter(|other| !other.is_over()) {
            if other.dataflow == failure.origin {
                // Its own message may come only after a handle has returned this failure, and would
                // then fail the dataflows that were built since.
                other.record(failure);
            } else if other.dataflow > self.dataflow && (source || self.has_source.get()) {
                other.announce(failure.clone());
            }
        }
    }

    fn tell(&self, message: FailureMessage) {
        // Timely panics on a channel to a dead process, and this may run while unwinding from that.
        let _ = catch_unwind(AssertUnwindSafe(|| {
            let mut peers = self.peers.borrow_mut();
            peers.send(message.into());
            peers.done();
        }));
    }

    /// Counts a sink or source in. The dataflow does not end before it has called [`close`](Self::close).
    pub fn open(&self) {
        self.open.set(self.open.get() + 1);
    }

    /// Counts a sink or source out, after it has ended well.
    pub fn close(&self) {
        self.open.set(self.open.get() - 1);
        self.activator.activate();
    }
}
