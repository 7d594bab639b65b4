//! Copies of one job, which fence each other off. It copies the shard, and sums it by key.
//!
//! A job's commit works on its shards side by side, on threads that the scheduler does not choose among. So these
//! seeds have all faults, but may take another course when they are run again.

use std::collections::BTreeMap;

use fastrand::Rng;
use timely_persist::{ErrorKind, Result, Row, Store, timely};

use crate::actors::{SHARD, readable_time, replicated};
use crate::checker::accumulate;
use crate::world::{Process, World};

/// In every other world, the copies differ in their versions, and so keep computing afresh.
fn versions(world: &World) -> u64 {
    1 + world.seed / 6 % 2
}

fn run(store: &Store, version: u64) -> Result<()> {
    let job = store.job("j")?.version(version).retain(4);
    timely::execute_directly(move |worker| {
        let running = job.dataflow(worker, |flow| {
            let numbers = flow.read::<u64>(SHARD);
            numbers.clone().write("copy");
            numbers.map(|n| (n % 2, n)).sum("total").write("totals");
        })?;
        running.catch_up(worker)?;
        running.finish(worker)
    })
}

fn contents<D: Row + Ord>(store: &Store, name: &str, as_of: u64) -> Result<Vec<(D, i64)>> {
    let mut rows = store.shard::<D, u64>(name)?.snapshot(&as_of)?.collect::<Result<Vec<_>>>()?;
    rows.sort();
    Ok(rows)
}

/// Checks that both outputs are those of one time of the input, and gives the upper that they have read it to.
fn check_outputs(store: &Store, as_of: u64) -> Result<u64> {
    let copy = contents::<u64>(store, "copy", as_of)?;
    // The largest number in the input is its time.
    let read_to = copy.last().map_or(0, |(largest, _)| largest + 1);
    let input = accumulate(&Vec::from_iter((0..read_to).flat_map(replicated)), read_to);
    let mut totals = BTreeMap::<u64, u64>::new();
    input.iter().for_each(|(n, _)| *totals.entry(n % 2).or_default() += n);
    let totals = Vec::from_iter(totals.into_iter().map(|total| (total, 1)));
    assert_eq!((copy, contents(store, "totals", as_of)?), (input, totals), "as of {as_of}");
    Ok(read_to)
}

/// How far the job's latest outputs have read the input.
fn read_to(store: &Store) -> u64 {
    let latest = store.shard::<u64, u64>("copy").unwrap().latest().unwrap();
    check_outputs(store, latest.expect("the job has committed nothing")).unwrap()
}

pub fn runner(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let world = &process.world;
    let had = store.shard::<u64, u64>(SHARD)?.upper()?[0];
    let outcome = run(store, random.u64(..versions(world)));
    match &outcome {
        Ok(()) => {
            world.count("job finished", 1);
            assert!(read_to(&world.open()) >= had, "the job has not caught up");
        }
        Err(error) => {
            assert_ne!(error.kind(), ErrorKind::Unreadable, "its hold kept too little: {error}");
            world.count("job fenced off", u64::from(error.to_string().contains("fenced off")));
        }
    }
    outcome
}

pub fn comparer(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let copy = store.shard::<u64, u64>("copy")?.arrow();
    for _ in 0..3 {
        if let Some(as_of) = readable_time(&copy, random)? {
            check_outputs(store, as_of)?;
            process.world.count("outputs compared", 1);
        }
    }
    Ok(())
}

/// Whatever was left, the job goes on from it, and without computing afresh unless its version changed.
pub fn check(store: &Store) {
    run(store, 0).unwrap();
    assert_eq!(read_to(store), store.open_shard::<u64>(SHARD).unwrap().upper().unwrap()[0]);
    let recomputed = store.job_info("j").unwrap().recomputed;
    assert!(
        recomputed.as_ref().is_none_or(|step| step.reason.contains("version")),
        "{recomputed:?}"
    );
}
