//! Shards that live long.

use std::path::Path;
use std::time::Instant;

use serde::Deserialize;
use serde_json::{Value, json};
use timely_persist::differential_dataflow::input::Input;
use timely_persist::storage::{Consensus, SqliteConsensus};
use timely_persist::timely::Config;
use timely_persist::{Description, Persist, PersistOptions, Store};

use crate::{Outcome, WORKERS, ensure, on_workers};

/// The mean cost of a commit and of an open over 1,000 commits, after 1,000 and after 100,000.
pub fn history(folder: &Path) -> Outcome<Value> {
    let open = || Store::open(folder)?.shard::<(u64, String), u64>("s");
    let (shard, mut figures, mut time) = (open()?, Vec::new(), 0);
    let commit = |time: u64| {
        let rows = (0..10).map(|row| ((time * 10 + row, format!("value {row}")), time, 1));
        shard.append(Description::between(time, time + 1), rows)
    };
    for start in [1000, 100_000] {
        (time..start).try_for_each(commit)?;
        let (mut committing, mut opening, mut parts, mut records) = (0.0, 0.0, 0, 0);
        // Opens are sampled all along, since their cost rises and falls between snapshots.
        for first in (start..start + 1000).step_by(10) {
            let started = Instant::now();
            (first..first + 10).try_for_each(commit)?;
            committing += started.elapsed().as_secs_f64();
            let started = Instant::now();
            let opened = open()?;
            opening += started.elapsed().as_secs_f64();
            parts = opened.info()?.parts.len().max(parts);
            records = SqliteConsensus::open(folder.join("log.sqlite"))?
                .scan("shard/s", 0, usize::MAX)?
                .len()
                .max(records);
        }
        time = start + 1000;
        figures.push(json!({ "commit_ms": committing, "open_ms": opening * 10.0, "parts": parts, "records": records }));
    }
    ensure(shard.snapshot(&(time - 1))?.count() as u64 == time * 10, "rows are missing")
        .map(|()| figures.into())
}

fn disk_bytes(folder: &Path) -> u64 {
    let size = |entry: std::fs::DirEntry| {
        entry
            .metadata()
            .map_or(0, |it| if it.is_dir() { disk_bytes(&entry.path()) } else { it.len() })
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}

/// Replaces the values of a fixed set of keys, round after round. Gives each quarter's peak disk use.
pub fn retention(folder: &Path) -> Outcome<Value> {
    const KEYS: u64 = 100_000;
    const EPOCH_KEYS: u64 = 5000;
    const EPOCHS: u64 = 2000;
    let (shard, folder) = (Store::open(folder)?.shard::<(u64, u64), u64>("s")?, folder.to_owned());
    let value = |write: u64| (write % KEYS, fastrand::Rng::with_seed(write).u64(..));
    let own = shard.clone();
    let peaks = on_workers(Config::process(WORKERS), move |worker| {
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection::<_, isize>();
            (input, rows.persist_with(&own, PersistOptions::default().retain(10)))
        });
        let mut peaks = [0; 4];
        for epoch in 0..EPOCHS {
            for write in (epoch * EPOCH_KEYS..(epoch + 1) * EPOCH_KEYS)
                .skip(worker.index())
                .step_by(worker.peers())
            {
                input.insert(value(write));
                write.checked_sub(KEYS).into_iter().for_each(|old| input.remove(value(old)));
            }
            input.advance_to(epoch + 1);
            input.flush();
            sink.wait_for(worker, &epoch)?;
            let peak = &mut peaks[(epoch * 4 / EPOCHS) as usize];
            *peak = disk_bytes(&folder).max(*peak);
        }
        drop(input);
        Ok(sink.finish(worker).map(|stats| (peaks, stats.bytes))?)
    })?;
    ensure(shard.snapshot(&(EPOCHS - 1))?.count() as u64 == KEYS, "keys are missing")?;
    Ok(json!({ "peaks": peaks[0].0, "written": peaks[0].1 }))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Correction {
    /// A hundredth of the rows depend on it.
    version: u64,
    workers: Option<usize>,
}

/// Corrects shard `s` to five million rows of 136 bytes, within 64 MiB.
pub fn correct(folder: &Path, Correction { version, workers }: Correction) -> Outcome<Value> {
    let shard = Store::open(folder)?.shard::<(u64, String), u64>("s")?;
    let stats = on_workers(Config::process(workers.unwrap_or(WORKERS)), move |worker| {
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection::<_, isize>();
            (
                input,
                rows.persist_with(
                    &shard,
                    PersistOptions::default().memory(64 << 20).self_correcting(),
                ),
            )
        });
        for row in (worker.index() as u64..5_000_000).step_by(worker.peers()) {
            let noise = fastrand::Rng::with_seed(row).u64(..);
            input.insert((
                noise,
                format!("{:x}", noise + if row % 100 == 0 { version } else { 0 }).repeat(8),
            ));
            if row % 4096 < worker.peers() as u64 {
                input.flush();
                worker.step();
            }
        }
        drop(input);
        Ok(sink.finish(worker)?)
    })?;
    Ok(json!({ "updates": stats[0].updates }))
}
