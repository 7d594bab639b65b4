//! Drops failed dataflows that nobody holds a handle on.
//!
//! A failed dataflow never completes, and timely steps a worker until it has no dataflows. But one
//! cannot be dropped while it is being built or stepped, which is when a handle may go or a failure
//! arrive. The one hook that timely runs between steps is the flush of its loggers, so a logger
//! without events does the work.

use std::cell::RefCell;
use std::rc::Rc;

use timely::container::CapacityContainerBuilder;
use timely::worker::Worker;

use super::fate::Fate;

const LOGGER: &str = "timely-persist/teardown";

type NoEvents = CapacityContainerBuilder<Vec<(std::time::Duration, ())>>;

thread_local! {
    static WATCHED: RefCell<Vec<(Worker, Rc<Fate>)>> = const { RefCell::new(Vec::new()) };
}

/// Tells apart the workers of one thread.
pub(super) fn identify(worker: &Worker) -> usize {
    Rc::as_ptr(&worker.activations()).addr()
}

pub(super) fn prepare(worker: &Worker) {
    let id = identify(worker);
    if let Some(mut loggers) =
        worker.log_register().filter(|loggers| loggers.get::<NoEvents>(LOGGER).is_none())
    {
        loggers.insert::<NoEvents, _>(LOGGER, move |_, _| sweep(id));
    }
}

/// Drops the fate's dataflow after the first step at which it has failed.
pub(super) fn on_failure(worker: &Worker, fate: &Rc<Fate>) {
    if worker.timer().is_some() {
        WATCHED.with_borrow_mut(|watched| watched.push((worker.clone(), Rc::clone(fate))));
    } else if fate.check().is_err() {
        // A worker that was made without a timer has no loggers.
        worker.clone().drop_dataflow(fate.place.1);
    }
}

fn sweep(id: usize) {
    let decided = |(_, fate): &mut (Worker, Rc<Fate>)| {
        fate.place.0 == id && (fate.is_over() || fate.check().is_err())
    };
    let take = |watched: &RefCell<Vec<_>>| {
        watched.try_borrow_mut().map(|mut all| all.extract_if(.., decided).collect())
    };
    let decided: Vec<_> = WATCHED.try_with(take).ok().and_then(Result::ok).unwrap_or_default();
    for (mut worker, fate) in decided {
        if !fate.is_over() {
            worker.drop_dataflow(fate.place.1);
        }
    }
}
