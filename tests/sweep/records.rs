//! The records that all sinks and sources write, and what a shard must hold of them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde_json::Value;
use timely_persist::ingest::{IngestMode, IngestOptions};
use timely_persist::{BufferOptions, Result, SinkStats};

use crate::path::{Output, Path, Run};
use crate::view::{self, Rows, Seen};
use crate::world::World;

/// The records of one checkpoint.
pub const STEP: i64 = 8;

/// A key, a cursor, and text. The cursor numbers the records from 0.
pub type Record = (i64, i64, String);

/// Keys repeat within a round and across rounds, so that upserts retract.
pub fn record(at: i64) -> Record {
    (at * 5 % 13, at, format!("text-{at:03}-{}", "x".repeat(40)))
}

/// The numbers of the records that are new in a round.
pub fn new_in(round: usize) -> Range<i64> {
    round as i64 * 2 * STEP..(round as i64 + 1) * 2 * STEP
}

/// The numbers of the records that a source has in a round. One that is overwritten loses some.
pub fn offered(mode: IngestMode, round: usize) -> Range<i64> {
    let first = if mode == IngestMode::Overwrite { round as i64 * STEP } else { 0 };
    first..new_in(round).end
}

/// What a shard holds after these records.
pub fn model(mode: IngestMode, numbers: Range<i64>) -> Vec<Record> {
    let key = |record: &Record| if mode == IngestMode::Upsert { record.0 } else { record.1 };
    let last: BTreeMap<_, _> = numbers.map(record).map(|record| (key(&record), record)).collect();
    last.into_values().collect()
}

pub fn rows(mode: IngestMode, numbers: Range<i64>) -> Rows {
    let line = |(id, at, text)| (format!("{id}|{at}|{text}"), 1);
    model(mode, numbers).into_iter().map(line).collect()
}

/// Buffers that spill within a checkpoint. The first round writes parts, and the second inline runs.
pub fn buffers(world: &World, round: usize) -> BufferOptions {
    let small = BufferOptions::default().batch_buffer_bytes(256).spill_folder(world.path(""));
    if round == 0 { small.inline_bytes(0) } else { small }
}

pub fn ingest_options(world: &World, run: &Run<'_>, mode: IngestMode) -> IngestOptions {
    let options = IngestOptions::default().mode(mode).retry_for(run.patience);
    options.buffer_options(buffers(world, run.round))
}

/// The shard that `seen` shows. `covered` reads from its checkpoint how many records that covers: a
/// failure must leave exactly those. An overwrite has no commit but the last.
pub fn output<'w>(
    seen: impl Fn() -> Seen + 'w,
    mode: IngestMode,
    covered: impl Fn(&Value) -> Option<i64> + 'w,
) -> Output<'w> {
    Output::new(seen, move |round| rows(mode, offered(mode, round))).or_whole_if(move |failed| {
        let covered = covered(&failed.seen.progress).filter(|_| mode != IngestMode::Overwrite);
        covered.is_some_and(|covered| {
            covered >= new_in(failed.round).start && failed.seen.rows == rows(mode, 0..covered)
        })
    })
}

/// A path that writes to shards. Its last round also compacts the shard `name` and cleans it up.
pub fn writing<'w>(name: &'w str, write: impl Fn(&Run<'_>) -> Result<SinkStats> + 'w) -> Path<'w> {
    Path::new(move |run| {
        let stats = write(run)?;
        if run.round > 0 {
            let shard = run.store.open_shard::<u64>(name)?;
            shard.latest()?.map(|latest| shard.downgrade_since(&latest)).transpose()?;
            shard.compact()?;
            shard.gc(Duration::ZERO)?;
        }
        Ok(stats)
    })
    .reaches(&["parts", "inline commits", "several commits", "Get", "List", "Delete"])
}

/// [`writing`] to the one shard `s`, through a sink.
pub fn into_shard<'w>(
    world: &'w World,
    mode: IngestMode,
    covered: impl Fn(&Value) -> Option<i64> + 'w,
    write: impl Fn(&Run<'_>) -> Result<SinkStats> + 'w,
) -> Path<'w> {
    let path = writing("s", write).output(output(|| view::shard(world, "s"), mode, covered));
    let path = path.reaches(&["spills", "write"]);
    if mode == IngestMode::Append { path } else { path.reaches(&["retractions"]) }
}
