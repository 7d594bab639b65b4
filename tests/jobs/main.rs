//! Groups and jobs, through the public API.

mod groups;
mod interruptions;
#[cfg(all(feature = "cli", unix))]
mod program;
mod random_graphs;
mod scenarios;

#[cfg(all(feature = "cli", unix))]
#[allow(dead_code)]
#[path = "../it/command.rs"]
mod command;
#[cfg(all(feature = "cli", unix))]
#[allow(dead_code)]
#[path = "../it/servers.rs"]
mod servers;
#[allow(dead_code)]
#[path = "../it/support.rs"]
mod support;

use timely_persist::job::{Flow, Job};
use timely_persist::{Description, Result, Row, Shard, Store};

/// Runs a job until it has all that its inputs hold. The workers must agree on the outcome.
fn run(job: &Job, workers: usize, build: impl Fn(&Flow) + Send + Sync + 'static) -> Result<()> {
    let job = job.clone();
    let outcomes =
        support::workers(workers, move |worker| job.dataflow(worker, &build)?.finish(worker));
    assert!(outcomes.iter().all(|outcome| outcome.is_ok() == outcomes[0].is_ok()), "{outcomes:?}");
    outcomes[0].clone()
}

/// Appends updates to a shard, at its next time.
fn feed<D: Row>(
    store: &Store,
    name: &str,
    updates: impl IntoIterator<Item = (D, i64)>,
) -> Shard<D, u64> {
    let shard = store.shard::<D, u64>(name).unwrap();
    let time = shard.upper().unwrap()[0];
    let updates = updates.into_iter().map(|(row, diff)| (row, time, diff));
    shard.append(Description::between(time, time + 1), updates).unwrap();
    shard
}

fn latest<D: Row + Ord>(store: &Store, name: &str) -> Vec<(D, i64)> {
    let shard = store.shard::<D, u64>(name).unwrap();
    shard.latest().unwrap().map_or_else(Vec::new, |time| support::contents(&shard, time))
}
