//! Many shards that are all written all the time.

use std::path::Path;
use std::time::Instant;

use serde_json::{Value, json};
use timely_persist::differential_dataflow::input::Input;
use timely_persist::timely::Config;
use timely_persist::{Persist, Store};

use crate::commits::Row;
use crate::{Outcome, WORKERS, ensure, on_workers};

/// Enough for every shard to move its inline runs to a part.
const EPOCHS: u64 = 300;

/// In each epoch one shard in a hundred gets many rows, and the others few.
fn rows(shard: usize, epoch: u64) -> u64 {
    if (shard as u64 + epoch).is_multiple_of(100) && epoch < 100 { 10_000 } else { 10 }
}

/// Gives each of `count` shards a sink and a commit in every epoch. The figures are commits a second, and the most
/// threads that the process had.
pub fn busy(folder: &Path, count: usize) -> Outcome<Value> {
    let store = Store::open(folder)?;
    let shards = (0..count).map(|number| store.shard::<Row, u64>(&format!("shard {number}")));
    let (shards, started) = (shards.collect::<Result<Vec<_>, _>>()?, Instant::now());
    let written = shards.clone();
    let threads = on_workers(Config::process(WORKERS), move |worker| {
        let (mut sinks, mut threads) = (Vec::new(), 0);
        for shard in &written {
            sinks.push(worker.dataflow(|scope| {
                let (input, rows) = scope.new_collection::<Row, isize>();
                (input, rows.persist(shard))
            }));
        }
        for epoch in 0..EPOCHS {
            for (number, (input, _)) in sinks.iter_mut().enumerate() {
                for row in (0..rows(number, epoch)).skip(worker.index()).step_by(WORKERS) {
                    input.insert((row, format!("value {epoch}")));
                }
                input.advance_to(epoch + 1);
                input.flush();
            }
            for (number, (_, sink)) in sinks.iter().enumerate() {
                sink.wait_for(worker, &epoch)?;
                if number % (count / 4).max(1) == 0 {
                    threads = std::fs::read_dir("/proc/self/task")?.count().max(threads);
                }
            }
        }
        let sinks: Vec<_> = sinks.into_iter().map(|(_, sink)| sink).collect();
        sinks.into_iter().try_for_each(|sink| sink.finish(worker).map(drop))?;
        Ok(threads)
    })?;
    let rate = (count as u64 * EPOCHS) as f64 / started.elapsed().as_secs_f64();
    for (number, shard) in shards.iter().enumerate() {
        let sent: u64 = (0..EPOCHS).map(|epoch| rows(number, epoch)).sum();
        ensure(shard.snapshot(&(EPOCHS - 1))?.count() as u64 == sent, "rows are missing")?;
    }
    Ok(json!({ "rate": rate, "threads": threads.iter().max() }))
}
