//! Many rows at once.

use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use timely_persist::differential_dataflow::input::{Input, InputSession};
use timely_persist::ingest::{Files, IngestOptions};
use timely_persist::storage::{Fault, Faults, FolderBlob, SqliteConsensus};
use timely_persist::timely::dataflow::operators::{Exchange, Input as _, Inspect, Probe};
use timely_persist::timely::worker::Worker;
use timely_persist::timely::{CommunicationConfig, Config};
use timely_persist::{Persist, ReadOptions, Store, exchange_fixed};

use crate::{Outcome, WORKERS, ensure, on_workers};

const EPOCHS: u64 = 10;
const EPOCH_UPDATES: u64 = 1_000_000;

type Row = (u64, String, i64);

/// Feeds this worker's share of an epoch of distinct rows in random order.
fn feed(worker: &mut Worker, input: &mut InputSession<u64, Row, isize>, epoch: u64) {
    let mut random = fastrand::Rng::with_seed(epoch * 100 + worker.index() as u64);
    for count in 0..EPOCH_UPDATES / worker.peers() as u64 {
        input.insert((
            random.u64(..),
            format!("value {}", random.u32(..1_000_000)),
            random.i64(0..1_000_000),
        ));
        if count % 4096 == 0 {
            input.flush();
            worker.step();
        }
    }
    input.advance_to(epoch + 1);
    input.flush();
}

pub fn persist(folder: &Path) -> Outcome<Value> {
    let shard = Store::open(folder)?.shard::<Row, u64>("s")?;
    let stats = on_workers(Config::process(WORKERS), move |worker| {
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection();
            (input, rows.persist(&shard))
        });
        for epoch in 0..EPOCHS {
            feed(worker, &mut input, epoch);
            sink.wait_for(worker, &epoch)?;
        }
        drop(input);
        Ok(sink.finish(worker)?)
    })?;
    ensure(stats[0].updates == EPOCHS * EPOCH_UPDATES, "updates are missing").map(|()| json!({}))
}

/// The same updates through differential's `consolidate`, which keeps nothing.
pub fn consolidate() -> Outcome<Value> {
    let counts = on_workers(Config::process(WORKERS), |worker| {
        let seen = std::rc::Rc::new(std::cell::Cell::new(0));
        let count = std::rc::Rc::clone(&seen);
        let (mut input, probe) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection();
            let counted = rows.consolidate().inner.inspect(move |_| count.set(count.get() + 1));
            (input, counted.probe().0)
        });
        for epoch in 0..EPOCHS {
            feed(worker, &mut input, epoch);
            worker.step_or_park_while(None, || probe.less_equal(&epoch));
        }
        Ok(seen.get())
    })?;
    ensure(counts.iter().sum::<u64>() == EPOCHS * EPOCH_UPDATES, "updates are missing")
        .map(|()| json!({}))
}

/// Reads shard `s` as Arrow batches within a budget in MiB.
pub fn snapshot(folder: &Path, budget: usize) -> Outcome<Value> {
    let shard = Store::builder().create(false).open(folder)?.open_shard::<u64>("s")?;
    let mut rows = 0;
    for batch in shard.snapshot_with(
        &shard.latest()?.ok_or("the shard is empty")?,
        &ReadOptions::default().memory(budget << 20),
    )? {
        rows += batch?.len();
    }
    Ok(json!({ "rows": rows }))
}

/// Ingests `lineitem` as one timestamp. `argument` is `MILLISECONDS:FILE`, with a delay for each blob call.
pub fn ingest_with_delay(folder: &Path, argument: &str) -> Outcome<Value> {
    let (delay, file) = argument.split_once(':').ok_or("expected MILLISECONDS:FILE")?;
    let (faults, delay) = (Faults::default(), Duration::from_millis(delay.parse()?));
    faults.script(move |_, _| Some(Fault::Delay(delay)));
    let blob = faults.wrap(FolderBlob::open(folder)?);
    let store =
        Store::builder().open_with(blob, SqliteConsensus::open(folder.join("log.sqlite"))?)?;
    let options = IngestOptions::default().key(["l_orderkey", "l_linenumber"]);
    let stats = Files::new([file]).checkpoint_rows(0).ingest(
        Config::process(WORKERS),
        &store,
        "s",
        &options,
    )?;
    Ok(json!({ "rows": stats.updates }))
}

/// Exchanges rows between workers that serialize them, as the workers of two processes do.
pub fn exchange(fixed: bool) -> Outcome<Value> {
    const ROUNDS: u64 = 500;
    const ROWS: u64 = 100_000;
    let started = Instant::now();
    let config = Config {
        communication: CommunicationConfig::ProcessBinary(WORKERS),
        worker: Default::default(),
    };
    let sums = on_workers(config, move |worker| {
        let total = std::rc::Rc::new(std::cell::Cell::new(0));
        let sum = std::rc::Rc::clone(&total);
        let (mut input, probe) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_input::<Vec<((u64, u64), u64, i64)>>();
            let rows = if fixed {
                exchange_fixed(rows, |row| row.0.0)
            } else {
                rows.exchange(|row| row.0.0)
            };
            (input, rows.inspect(move |row| sum.set(sum.get() + row.0.1)).probe().0)
        });
        for round in 0..ROUNDS {
            (0..ROWS).for_each(|row| input.send(((row, 3), round, 1)));
            input.advance_to(round + 1);
            worker.step_or_park_while(None, || probe.less_equal(&round));
        }
        Ok(total.get())
    })?;
    ensure(sums.iter().sum::<u64>() == 3 * ROUNDS * ROWS * WORKERS as u64, "rows are missing")?;
    Ok(json!({ "seconds": started.elapsed().as_secs_f64() }))
}
