//! What a store asks of a bucket that has its log too. The bucket is in memory, and counts its requests.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use timely_persist::Store;
use timely_persist::storage::{BucketConsensus, CachedBlob, Fault, Faults, MemoryBlob, Operation};

use crate::commits::{Row, commit};
use crate::revenue::{self, Plan};
use crate::{Outcome, WORKERS};

const ROUND_TRIP: Duration = Duration::from_millis(30);

/// Opens the store as a process of its own would, with the cache that one on S3 has.
fn open(bucket: &MemoryBlob, faults: &Faults) -> Outcome<Store> {
    let parts = CachedBlob::new(faults.wrap(bucket.clone()), std::env::temp_dir(), 1 << 30);
    Ok(Store::builder().open_with(parts, BucketConsensus::new(faults.wrap(bucket.clone())))?)
}

/// The requests that `work` makes, divided by `count`.
fn requests(faults: &Faults, count: u64, work: impl FnOnce() -> Outcome<()>) -> Outcome<Value> {
    use Operation::{CompareAndSet, Delete, Get, List, Put, Scan};
    let kinds: [&[Operation]; 4] = [&[Put, CompareAndSet], &[Get, Scan], &[List], &[Delete]];
    let made = || kinds.map(|own| own.iter().map(|kind| faults.calls(*kind)).sum::<usize>());
    let (before, (), after) = (made(), work()?, made());
    let each = |at: usize| (after[at] - before[at]) as f64 / count as f64;
    Ok(json!({ "puts": each(0), "gets": each(1), "lists": each(2), "deletes": each(3) }))
}

pub fn costs() -> Outcome<Value> {
    let (bucket, faults) = (MemoryBlob::default(), Faults::default());
    let store = open(&bucket, &faults)?;
    let run =
        |name: &str, epochs, awaited| commit(store.shard(name)?, WORKERS, epochs, 100, awaited);
    let awaited = requests(&faults, 2000, || run("awaited", 2000, 1).map(drop))?;

    faults.script(|_, _| Some(Fault::Delay(ROUND_TRIP)));
    let fused = requests(&faults, 2000, || run("not awaited", 2000, u64::MAX).map(drop))?;
    let mut latencies = run("slow", 100, 1)?.latencies;
    latencies.sort();

    let mut listener = open(&bucket, &faults)?.shard::<Row, u64>("slow")?.listen(&99)?;
    while listener.next_timeout(Duration::from_secs(10))?.is_some() {}
    let idle =
        requests(&faults, 20, || Ok(listener.next_timeout(Duration::from_secs(20)).map(drop)?))?;
    let median = latencies[latencies.len() / 2].as_secs_f64() * 1000.0;
    Ok(json!({ "awaited": awaited, "not awaited": fused, "median ms": median, "idle": idle }))
}

/// The job "revenue" with a round trip added to each call: the plan's load, and then its epochs after a restart,
/// whose cache is empty.
pub fn revenue(plan: Plan) -> Outcome<Value> {
    let (bucket, faults) = (MemoryBlob::default(), Faults::default());
    faults.script(|_, _| Some(Fault::Delay(ROUND_TRIP)));
    let run = |plan| {
        let started = Instant::now();
        revenue::job(open(&bucket, &faults)?, plan, started)
    };
    let (load, restart) = (run(plan.only_load())?, run(plan)?);
    let sums = revenue::sums(&open(&bucket, &Faults::default())?)?;
    Ok(json!({ "load": load["durable"], "durable": restart["durable"], "sums": sums }))
}
