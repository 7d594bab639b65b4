//! Upserts, overwrites and corrections that are large enough to be split by key, or to take several lookups.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use timely_persist::ingest::{
    CheckpointAfter, Checkpoints, IncrementalStream, IngestMode, IngestOptions, NextSlice, Records,
    ingest,
};
use timely_persist::storage::{Fault, Operation};
use timely_persist::{BufferOptions, ErrorKind, PersistOptions, Result, Shard, SinkStats, Store};

use crate::support::*;

/// A key of two columns, a cursor, and whether the row is a delete.
type Entry = (Option<String>, u32, u32, bool);

/// Rows whose keys repeat, share a long prefix, and may start with null.
fn entries(seed: u64, count: usize) -> Vec<Entry> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut entry = |_| {
        let name = Some(random.u32(0..50)).filter(|name| *name > 4);
        let name = name.map(|name| format!("the same long start {name}"));
        (name, random.u32(0..600), random.u32(0..8), random.u8(0..6) == 0)
    };
    (0..count).map(&mut entry).collect()
}

/// One run's rows, as one time. Its slices are spread over the workers.
#[derive(Clone)]
struct Listed(Arc<Vec<Entry>>);

impl IncrementalStream for Listed {
    type Record = Entry;
    type State = ();
    type Slice = usize;

    fn state(&self) {}
    fn set_state(&mut self, (): ()) {}
    fn checkpoints(&mut self) -> Result<Checkpoints<usize>> {
        let slice = |first| Ok(NextSlice::Slice(first, CheckpointAfter::Never));
        Ok(Checkpoints::planned((0..self.0.len()).step_by(1000).map(slice)))
    }
    fn read(&self, first: &usize, records: &mut Records<'_, Self>) -> Result<()> {
        self.0[*first..].iter().take(1000).try_for_each(|row| records.push(row.clone()))
    }
}

fn open(store: &Store) -> Shard<Entry, u64> {
    store.keyed_shard("s", ["_0", "_1"]).unwrap()
}

fn run(shard: &Shard<Entry, u64>, rows: &[Entry], options: IngestOptions) -> Result<SinkStats> {
    let (shard, stream) = (shard.clone(), Listed(Arc::new(rows.to_vec())));
    let outcomes = workers(2, move |worker| {
        worker.dataflow(|scope| ingest(scope, stream.clone(), &shard, &options)).finish(worker)
    });
    outcomes[0].clone()
}

/// Gives each test a budget of its own, which has room for a split whatever else is running.
fn buffers(test: usize) -> BufferOptions {
    never_inline().memory((1 << 30) + test)
}

fn upsert(buffers: BufferOptions) -> IngestOptions {
    let options = IngestOptions::default().mode(IngestMode::Upsert).buffer_options(buffers);
    options.cursor("_2").deleted_when("_3")
}

/// What is left after upserts of `rows` in their order.
fn upserted(rows: &[Entry]) -> Vec<(Entry, i64)> {
    let mut winners = BTreeMap::<_, &Entry>::new();
    for row in rows {
        let winner = winners.entry((&row.0, row.1)).or_insert(row);
        *winner = if row.2 >= winner.2 { row } else { winner };
    }
    winners.into_values().filter(|row| !row.3).map(|row| (row.clone(), 1)).collect()
}

fn latest(shard: &Shard<Entry, u64>) -> Vec<(Entry, i64)> {
    shard.latest().unwrap().map_or(Vec::new(), |time| contents(shard, time))
}

/// How many ranges two workers merge in. Each writes a part of its own.
fn ranges() -> u64 {
    std::thread::available_parallelism().unwrap().get().min(2) as u64
}

#[test]
fn a_split_upsert_equals_the_model() {
    // With so small a batch buffer, each range takes many lookups.
    for buffers in [buffers(1), buffers(1).batch_buffer_bytes(64 << 10).page_bytes(4 << 10)] {
        let (store, mut all) = (World::default().healthy(), Vec::new());
        let shard = open(&store);
        for seed in 0..3 {
            all.extend(entries(seed, 20_000));
            let stats = run(&shard, &all[all.len() - 20_000..], upsert(buffers.clone())).unwrap();
            assert_eq!(latest(&shard), upserted(&all));
            assert_eq!((stats.commits, stats.parts), (1, ranges()));
        }
        assert_eq!(shard.info().unwrap().runs, 3);
        assert!(shard.verify().unwrap().damage.is_empty());
    }
}

#[test]
fn a_split_overwrite_writes_only_the_difference() {
    let shard = open(&World::default().healthy());
    let options = IngestOptions::default().mode(IngestMode::Overwrite).buffer_options(buffers(2));
    let mut rows: Vec<_> = upserted(&entries(1, 30_000)).into_iter().map(|(row, _)| row).collect();
    run(&shard, &rows, options.clone()).unwrap();
    let changed = rows.iter_mut().step_by(10).map(|row| row.2 += 100).count() as u64;
    let stats = run(&shard, &rows, options).unwrap();
    assert_eq!(latest(&shard), upserted(&rows));
    assert_eq!((stats.updates, stats.parts), (2 * changed, ranges()));
    assert!(shard.verify().unwrap().damage.is_empty());
}

#[test]
fn a_split_correction_of_nested_rows_without_a_key_equals_its_input() {
    let shard = World::default().healthy().shard::<(Vec<u8>, Option<Vec<i32>>), u64>("s").unwrap();
    let row = |n: i32| (vec![1; n as usize % 3], (n % 7 > 0).then(|| vec![n % 5, n]));
    for (time, numbers) in [(0, 0..20_000), (1, 5_000..25_000)] {
        let (own, given) = (shard.clone(), numbers.clone());
        let stats = workers(2, move |worker| {
            let options = PersistOptions::default().buffer_options(buffers(3)).self_correcting();
            let (mut input, sink) = sink_into(worker, &own, options);
            given.clone().skip(worker.index()).step_by(2).for_each(|n| input.insert(row(n)));
            drop(input);
            sink.finish(worker).unwrap()
        });
        let updates: Vec<_> = numbers.map(|n| (row(n), 0_u64, 1)).collect();
        assert_eq!(contents(&shard, time), accumulate(&updates, &0));
        assert!(stats[0].parts >= ranges());
    }
    assert!(shard.verify().unwrap().damage.is_empty());
}

#[test]
fn a_split_upsert_that_fails_in_any_range_commits_nothing() {
    let world = World::default();
    let (shard, rows) = (open(&world.store()), entries(1, 40_000));
    run(&shard, &rows[..20_000], upsert(buffers(4))).unwrap();
    let mut failures = 0;
    // The store stops answering after ever more calls, until those are enough.
    for allowed in (0..).map(|step| step * step) {
        let calls = AtomicUsize::new(0);
        world.faults.script(move |operation, _| {
            let is_blob = matches!(operation, Operation::Get | Operation::Put);
            (is_blob && calls.fetch_add(1, SeqCst) >= allowed).then_some(Fault::Refuse)
        });
        let outcome = run(&shard, &rows[20_000..], upsert(buffers(4)));
        world.faults.heal();
        let Err(error) = outcome else { break };
        assert_eq!(error.kind(), ErrorKind::Io, "{error}");
        assert_eq!(shard.latest().unwrap(), Some(0));
        failures += 1;
    }
    assert!(failures > 2);
    assert_eq!(latest(&shard), upserted(&rows));
}
