//! The library's side of the benchmarks: `bench-jobs JOB FOLDER [ARGUMENT]`.
//!
//! Each job checks its own result, and prints its figures as one JSON object.

mod bucket;
mod bulk;
mod commits;
mod lookups;
mod revenue;
mod shards;
mod shipping;
mod upkeep;

use std::error::Error;
use std::path::Path;
use std::time::Instant;

use serde_json::Value;
use timely_persist::Store;
use timely_persist::timely::{self, worker::Worker};

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

const WORKERS: usize = 2;

/// Runs `job` on every worker, and gives what each returned.
fn on_workers<R: Send + 'static>(
    config: timely::Config,
    job: impl Fn(&mut Worker) -> Outcome<R> + Send + Sync + 'static,
) -> Outcome<Vec<R>> {
    timely::execute(config, job)?.join().into_iter().map(|outcome| outcome?).collect()
}

fn ensure(holds: bool, what: &str) -> Outcome<()> {
    if holds { Ok(()) } else { Err(format!("wrong result: {what}").into()) }
}

fn run(job: &str, folder: &Path, argument: &str) -> Outcome<Value> {
    let (started, plan) = (Instant::now(), || serde_json::from_str(argument));
    match job {
        "persist" => bulk::persist(folder),
        "consolidate" => bulk::consolidate(),
        "snapshot" => bulk::snapshot(folder, argument.parse()?),
        "slow-blobs" => bulk::ingest_with_delay(folder, argument),
        "exchange" => bulk::exchange(argument == "fixed"),
        "awaited" => commits::awaited(folder, argument.parse()?),
        "fused" => commits::fused(folder, argument.parse()?),
        "costs" => commits::costs(folder),
        "bucket" => bucket::costs(),
        "idle" => commits::idle(folder),
        "history" => upkeep::history(folder),
        "retention" => upkeep::retention(folder),
        "correct" => upkeep::correct(folder, serde_json::from_str(argument)?),
        "shards" => shards::busy(folder, argument.parse()?),
        "revenue" => revenue::job(Store::open(folder)?, plan()?, started),
        "revenue-rebuilt" => revenue::rebuild(Store::open(folder)?, plan()?, started),
        "revenue-in-memory" => revenue::in_memory(plan()?, started),
        "revenue-sums" => revenue::sums(&Store::open(folder)?),
        "revenue-in-bucket" => bucket::revenue(plan()?),
        "shipping" => shipping::catch_up(folder),
        "lookups" => lookups::rates(folder, argument.parse()?),
        _ => Err(format!("there is no job `{job}`").into()),
    }
}

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().skip(1).chain([String::new()]).collect();
    let [job, folder, argument, ..] = &arguments[..] else {
        return Err("usage: bench-jobs JOB FOLDER [ARGUMENT]".into());
    };
    println!("{}", run(job, Path::new(folder), argument)?);
    Ok(())
}
