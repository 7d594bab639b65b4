//! Tells an input that has ended from one that was abandoned, for every operator that writes.
//!
//! Both look like an empty frontier. The difference is in what the user does next: waits for the
//! writer, or drops its handle. So the operator asks an [`EndGate`] before it writes the last, open
//! epoch, and the [`WriterHandle`] opens that gate only while the user waits.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use timely::dataflow::Scope;
use timely::progress::Timestamp;
use timely::scheduling::Activator;
use timely::worker::Worker;

use super::handle::DataflowHandle;
use super::state::FailureState;
use crate::error::{Result, err};

/// What the user is waiting for at this moment.
enum Wait<T> {
    Nothing,
    /// This time. If it is in the last epoch, the wait would never end with the gate shut.
    Time(T),
    End,
}

/// What a writer's handle and its operators share on one worker.
pub(crate) struct EndGate<T> {
    pub failure: Rc<FailureState>,
    wait: RefCell<Wait<T>>,
    is_done: Cell<bool>,
    operators: RefCell<Vec<Activator>>,
}

impl<T: Timestamp> EndGate<T> {
    /// Has an operator scheduled whenever the gate changes, and by [`wake`](Self::wake).
    pub fn watch(&self, operator: Activator) {
        self.operators.borrow_mut().push(operator);
    }

    pub fn wake(&self) {
        self.operators.borrow().iter().for_each(Activator::activate);
    }

    /// The time that the user is waiting for, if any.
    pub fn awaited(&self) -> Option<T> {
        match &*self.wait.borrow() {
            Wait::Time(time) => Some(time.clone()),
            Wait::Nothing | Wait::End => None,
        }
    }

    /// Whether the times from `open` on may be written, now that the input has closed.
    pub fn may_end(&self, open: &[T]) -> bool {
        match &*self.wait.borrow() {
            Wait::Nothing => false,
            Wait::Time(time) => open.iter().any(|open| open.less_equal(time)),
            Wait::End => true,
        }
    }

    /// Whether the writer has ended well, so that a later failure of its dataflow is not its own.
    pub fn is_done(&self) -> bool {
        self.is_done.get()
    }

    /// Says that the input has ended, and all of it is durable.
    pub fn set_done(&self) {
        if !self.is_done.replace(true) {
            self.failure.close();
            self.wake();
        }
    }
}

/// The inside of a `Sink` or a `LoadSink`. Dropping it before the writer is done fails the dataflow.
pub(crate) struct WriterHandle<T: Timestamp> {
    pub gate: Rc<EndGate<T>>,
    pub dataflow: DataflowHandle,
    /// What the writer is called in an error.
    name: String,
}

impl<T: Timestamp> WriterHandle<T> {
    pub fn new(scope: Scope<'_, T>, name: String) -> Self {
        let dataflow = DataflowHandle::new(scope);
        dataflow.failure.open();
        let gate = Rc::new(EndGate {
            failure: Rc::clone(&dataflow.failure),
            wait: RefCell::new(Wait::Nothing),
            is_done: Cell::new(false),
            operators: RefCell::default(),
        });
        Self { gate, dataflow, name }
    }

    /// Steps the worker until `is_durable`, or a failure. Meanwhile a closed input counts as ended
    /// if `time` is in its last epoch, or if there is no `time`.
    pub fn wait(
        &self,
        worker: &mut Worker,
        time: Option<&T>,
        is_durable: impl Fn() -> bool,
    ) -> Result<()> {
        self.gate.wait.replace(time.cloned().map_or(Wait::End, Wait::Time));
        self.gate.wake();
        let outcome = self.dataflow.step_until(worker, is_durable);
        self.gate.wait.replace(Wait::Nothing);
        outcome
    }
}

impl<T: Timestamp> Drop for WriterHandle<T> {
    fn drop(&mut self) {
        if !self.gate.is_done() && self.gate.failure.check().is_ok() {
            let how = match std::thread::panicking() {
                true => "panicked, or lost another process of its cluster",
                false => "dropped the sink without calling finish",
            };
            let error = err!(Aborted, "{}: a worker {how}; no open epoch was committed", self.name);
            tracing::warn!("{error}");
            self.gate.failure.fail(error);
        }
    }
}
