//! The user's hold on a dataflow: it steps the worker, and is the only way a failure reaches the user.
//!
//! An operator cannot return an error, so every wait looks at the [`FailureState`] between its steps. The
//! handles are counted: when the last one goes, nobody is left to be told, and [`teardown`] takes over.

use std::rc::Rc;
use std::time::{Duration, Instant};

use timely::dataflow::Scope;
use timely::progress::Timestamp;
use timely::worker::Worker;

use super::state::FailureState;
use super::teardown;
use crate::error::Result;

/// How long a wait polls before it parks. Waking a parked thread takes about as long as a sync of a
/// fast disk, and a small commit would wake each worker twice.
const EAGER: Duration = Duration::from_micros(500);

/// What every public handle has inside. A failed dataflow lives until all of these are gone.
///
/// Only handles hold the worker: an operator that did would keep it alive through a panic.
pub(crate) struct DataflowHandle {
    pub failure: Rc<FailureState>,
    worker: Worker,
}

impl DataflowHandle {
    pub fn new<T: Timestamp>(scope: Scope<'_, T>) -> Self {
        let failure = FailureState::of(scope);
        failure.handles.update(|count| count + 1);
        teardown::prepare(scope.worker(), &failure);
        Self { failure, worker: scope.worker().clone() }
    }

    /// Tells the user of the dataflow's failure, if there is one. Dataflows built after that do not
    /// inherit it.
    pub fn check(&self) -> Result<()> {
        self.failure.check().inspect_err(|_| self.failure.mark_reported())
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

impl Drop for DataflowHandle {
    fn drop(&mut self) {
        let failure = &self.failure;
        failure.handles.update(|count| count - 1);
        // A panic drops the whole worker, and its dataflows with it.
        if failure.handles.get() == 0 && !failure.is_over() && !std::thread::panicking() {
            teardown::drop_on_failure(&self.worker, failure);
            failure.activator.activate();
        }
    }
}
