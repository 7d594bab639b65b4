//! Drops failed dataflows that nobody holds a handle on.
//!
//! A failed dataflow never completes, and timely steps a worker until it has no dataflows. But one
//! cannot be dropped while it is being built or stepped, which is when a handle may go or a failure
//! arrive. The one hook that timely runs between steps is the flush of its loggers, so a logger
//! without events does the work.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use timely::container::CapacityContainerBuilder;
use timely::worker::Worker;

use super::state::{FailureState, WorkerId};

/// The name of the logger that stands in for a hook between steps.
const HOOK: &str = "timely-persist/teardown";

type NoEvents = CapacityContainerBuilder<Vec<(std::time::Duration, ())>>;

/// The dataflows that are still running and have no handles.
struct Unowned(RefCell<Vec<(Worker, Rc<FailureState>)>>);

thread_local! {
    static UNOWNED: Unowned = const { Unowned(RefCell::new(Vec::new())) };
}

/// A worker that has panicked, as on losing another process, is dropped only here, as its thread ends.
/// Timely panics once more when it drops a channel to that process, which would abort this one.
impl Drop for Unowned {
    fn drop(&mut self) {
        for entry in self.0.take() {
            let _ = catch_unwind(AssertUnwindSafe(|| drop(entry)));
        }
    }
}

/// Has [`sweep`] run after each of the worker's steps, unless it does already.
pub(super) fn prepare(worker: &Worker, state: &FailureState) {
    let id = state.worker.clone();
    if let Some(mut loggers) =
        worker.log_register().filter(|all| all.get::<NoEvents>(HOOK).is_none())
    {
        loggers.insert::<NoEvents, _>(HOOK, move |_, _| sweep(&id));
    }
}

/// Drops the dataflow after the first step at which it has failed.
pub(super) fn drop_on_failure(worker: &Worker, state: &Rc<FailureState>) {
    if worker.timer().is_some() {
        UNOWNED.with(|unowned| unowned.0.borrow_mut().push((worker.clone(), Rc::clone(state))));
    } else if state.check().is_err() {
        // A worker that was made without a timer has no loggers.
        worker.clone().drop_dataflow(state.dataflow);
    }
}

/// Drops a worker's unowned dataflows that have failed, and forgets those that have ended well.
fn sweep(id: &WorkerId) {
    let is_decided = |(_, state): &mut (Worker, Rc<FailureState>)| {
        state.worker.ptr_eq(id) && (state.is_over() || state.check().is_err())
    };
    // A logger is flushed when it is dropped too, which may be as this very list is.
    let take = |unowned: &Unowned| {
        unowned.0.try_borrow_mut().map(|mut all| all.extract_if(.., is_decided).collect())
    };
    let decided: Vec<_> = UNOWNED.try_with(take).ok().and_then(Result::ok).unwrap_or_default();
    for (mut worker, state) in decided.into_iter().filter(|(_, state)| !state.is_over()) {
        worker.drop_dataflow(state.dataflow);
    }
}
