//! Ingests that upsert one stream into one shard, a slice to a run, through a real dataflow.
//!
//! Every slice takes up one time. So the contents as of a time follow from the seed alone, whoever
//! committed it, and a slice that was skipped or applied twice shows.

use std::collections::BTreeMap;

use fastrand::Rng;
use timely_persist::ingest::{
    Checkpoints, IncrementalStream, IngestMode, IngestOptions, Records, ingest,
};
use timely_persist::{Result, Shard, Store, timely};

use crate::actors::{SHARD, any_buffer};
use crate::world::Process;

/// A value that no other record has, the key, the cursor, and whether the key is deleted.
type Record = (u64, u8, u8, bool);

fn slice(seed: u64, number: u64) -> impl Iterator<Item = Record> {
    let mut random = Rng::with_seed(seed << 8 | number);
    (0..3)
        .map(move |index| (number * 3 + index, random.u8(..3), random.u8(..4), random.u8(..4) == 0))
}

/// The values of the rows as of a time.
pub fn expected(seed: u64, as_of: u64) -> Vec<(u64, i64)> {
    let mut winners = BTreeMap::<u8, Record>::new();
    for record in (0..=as_of).flat_map(|number| slice(seed, number)) {
        let winner = winners.entry(record.1).or_insert(record);
        *winner = if record.2 >= winner.2 { record } else { *winner };
    }
    let mut rows: Vec<_> = winners.values().filter(|row| !row.3).map(|row| (row.0, 1)).collect();
    rows.sort_unstable();
    rows
}

#[derive(Clone)]
struct NextSlice {
    seed: u64,
    next: u64,
}

impl IncrementalStream for NextSlice {
    type Record = Record;
    type State = u64;
    type Slice = u64;

    fn cursor_field(&self) -> Option<&str> {
        Some("_2")
    }

    fn state(&self) -> u64 {
        self.next
    }

    fn set_state(&mut self, next: u64) {
        self.next = next;
    }

    fn finish_slice(&mut self, number: &u64, _: Option<u64>) {
        self.next = number + 1;
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<u64>> {
        Ok(Checkpoints::by_slice([self.next]))
    }

    fn read(&self, number: &u64, records: &mut Records<'_, Self>) -> Result<()> {
        slice(self.seed, *number).try_for_each(|record| records.push(record))
    }
}

pub fn open(store: &Store) -> Result<Shard<Record, u64>> {
    store.keyed_shard(SHARD, ["_1"])
}

pub fn upserter(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = open(store)?;
    let stream = NextSlice { seed: process.world.seed, next: 0 };
    let options = IngestOptions::default().mode(IngestMode::Upsert).deleted_when("_3");
    let (options, lower) = (options.buffer_options(any_buffer(random)), shard.upper()?[0]);
    timely::execute_directly(move |worker| {
        worker.dataflow(|scope| ingest(scope, stream, &shard, &options)).finish(worker)
    })?;
    process.world.history.lock().acknowledge(lower + 1);
    process.world.count("upsert", 1);
    Ok(())
}
