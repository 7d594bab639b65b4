//! Small commits.

use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use timely_persist::differential_dataflow::input::Input;
use timely_persist::storage::{Faults, FolderBlob, Operation, SqliteConsensus};
use timely_persist::timely::Config;
use timely_persist::{Persist, ReadOptions, Shard, SinkStats, Store, persist_source};

use crate::{Outcome, WORKERS, ensure, on_workers};

pub type Row = (u64, String);

/// The timings of one run of a sink.
pub struct Run {
    seconds: f64,
    pub latencies: Vec<Duration>,
    stats: SinkStats,
}

/// Sends `epochs` of `rows` rows through a sink, and waits for every `awaited`th.
pub fn commit(
    shard: Shard<Row, u64>,
    workers: usize,
    epochs: u64,
    rows: u64,
    awaited: u64,
) -> Outcome<Run> {
    let mut runs = on_workers(Config::process(workers), move |worker| {
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection::<Row, isize>();
            (input, rows.persist(&shard))
        });
        let (started, mut latencies) = (Instant::now(), Vec::new());
        for epoch in 0..epochs {
            let begun = Instant::now();
            for row in (worker.index() as u64..rows).step_by(worker.peers()) {
                input.insert((epoch * rows + row, format!("value {row}")));
            }
            input.advance_to(epoch + 1);
            input.flush();
            if (epoch + 1) % awaited == 0 {
                sink.wait_for(worker, &epoch)?;
                latencies.push(begun.elapsed());
            } else {
                worker.step();
            }
        }
        drop(input);
        let stats = sink.finish(worker)?;
        Ok(Run { seconds: started.elapsed().as_secs_f64(), latencies, stats })
    })?;
    ensure(runs[0].stats.updates == epochs * rows, "updates are missing")
        .map(|()| runs.swap_remove(0))
}

pub fn awaited(folder: &Path, epochs: u64) -> Outcome<Value> {
    let mut run = commit(Store::open(folder)?.shard("s")?, WORKERS, epochs, 100, 1)?;
    ensure(run.stats.commits == epochs, "commits were fused")?;
    run.latencies.sort();
    let percentile =
        |percent: usize| run.latencies[run.latencies.len() * percent / 100].as_secs_f64() * 1000.0;
    Ok(
        json!({ "rate": epochs as f64 / run.seconds, "p50_ms": percentile(50), "p99_ms": percentile(99) }),
    )
}

pub fn fused(folder: &Path, epochs: u64) -> Outcome<Value> {
    let run = commit(Store::open(folder)?.shard("s")?, WORKERS, epochs, 100, u64::MAX)?;
    Ok(json!({ "rate": epochs as f64 / run.seconds, "commits": run.stats.commits }))
}

/// The calls to storage for each commit, background work included, and the rate of commits.
pub fn costs(folder: &Path) -> Outcome<Value> {
    let mut costs = serde_json::Map::new();
    for (workers, epochs, rows) in [(2, 5000, 100), (100, 200, 100), (2, 64, 100_000)] {
        let (faults, name) = (Faults::default(), format!("{workers} workers, {rows} rows"));
        let blob = faults.wrap(FolderBlob::open(folder)?);
        let store = Store::builder()
            .open_with(blob, faults.wrap(SqliteConsensus::open(folder.join("log.sqlite"))?))?;
        let run = commit(store.shard(&name)?, workers, epochs, rows, 1)?;
        let each = |operation| faults.calls(operation) as f64 / epochs as f64;
        let (appends, scans) = (each(Operation::CompareAndSet), each(Operation::Scan));
        let (puts, gets, deletes) =
            (each(Operation::Put), each(Operation::Get), each(Operation::Delete));
        let rate = epochs as f64 / run.seconds;
        costs.insert(name, json!({ "log appends": appends, "log reads": scans, "puts": puts, "gets": gets, "deletes": deletes, "commits/s": rate }));
    }
    let (store, started) = (Store::open(folder)?, Instant::now());
    let create = |index: u64| {
        let shard = store.shard::<Row, u64>(&format!("shard {index}"))?;
        shard.append(timely_persist::Description::between(0, 1), [((index, String::new()), 0, 1)])
    };
    (0..10_000).try_for_each(create)?;
    let created = started.elapsed().as_secs_f64();
    let listed = store.shard_names().map(|_| started.elapsed().as_secs_f64() - created)?;
    let collected =
        store.gc(Duration::ZERO).map(|_| started.elapsed().as_secs_f64() - created - listed)?;
    costs.insert(
        "10000 shards".into(),
        json!({ "create s": created, "list s": listed, "gc s": collected }),
    );
    Ok(costs.into())
}

/// A source that follows a shard into a sink for five seconds, while nothing is written.
pub fn idle(folder: &Path) -> Outcome<Value> {
    let store = Store::open(folder)?;
    let (input, output) = (store.shard::<Row, u64>("in")?, store.shard::<Row, u64>("out")?);
    on_workers(Config::process(WORKERS), move |worker| {
        let (source, sink) = worker.dataflow(|scope| {
            let (rows, source) = persist_source(scope, &input, 0, ReadOptions::default());
            (source, rows.persist(&output))
        });
        let end = Instant::now() + Duration::from_secs(5);
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            worker.step_or_park(Some(left));
        }
        source.close();
        Ok(sink.finish(worker)?)
    })?;
    Ok(json!({}))
}
