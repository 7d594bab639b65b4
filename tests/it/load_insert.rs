//! The lifecycle, ordering and limits of insert loaders.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use proptest::prelude::*;
use timely_persist::load::{
    InsertLoad, InsertLoader, InsertRequest, LoadInto, Partitioning, RequestBuilder,
};
use timely_persist::timely::dataflow::operators::Input;
use timely_persist::{Description, Error, ErrorKind, ReadOptions, Result, Store, persist_source};

use crate::support::{assert_error, eventually, load_all, seeded, workers};

/// A stream, a key and a number.
type Record = (u32, Option<u32>, u32);

#[derive(Default)]
struct Seen {
    /// One letter for each call: `n`ew, `a`ccept, `f`inish and `s`ubmit.
    calls: String,
    threads: HashSet<(char, std::thread::ThreadId)>,
    partitions: HashSet<usize>,
    max_bytes: usize,
    submitted: Vec<Vec<Record>>,
}

#[derive(Clone)]
struct Spy {
    seen: Arc<Mutex<Seen>>,
    batch: usize,
    hook: Arc<dyn Fn(char) -> Result<()> + Send + Sync>,
}

impl Spy {
    fn new(batch: usize, hook: impl Fn(char) -> Result<()> + Send + Sync + 'static) -> Self {
        Self { seen: Arc::default(), batch, hook: Arc::new(hook) }
    }

    fn load(&self) -> InsertLoad<Self> {
        InsertLoad::new(self.clone())
    }

    fn call(&self, letter: char) -> Result<()> {
        let mut seen = self.seen.lock();
        seen.calls.push(letter);
        seen.threads.insert((letter, std::thread::current().id()));
        drop(seen);
        (self.hook)(letter)
    }

    fn threads(&self, letter: char) -> usize {
        self.seen.lock().threads.iter().filter(|(own, _)| *own == letter).count()
    }

    fn submitted(&self) -> Vec<Record> {
        self.seen.lock().submitted.concat()
    }
}

struct Batch(Spy, Vec<Record>);

impl InsertLoader for Spy {
    type Record = Record;
    type Stream = u32;
    type Builder = Batch;

    fn stream(&self, record: &Record) -> u32 {
        record.0
    }

    fn size(&self, _: &Record) -> usize {
        100
    }

    fn key(&self, record: &Record) -> Option<impl Hash> {
        record.1
    }

    fn create(&self, _: &u32, partition: usize, max_bytes: usize) -> Result<Batch> {
        self.call('n')?;
        let mut seen = self.seen.lock();
        seen.partitions.insert(partition);
        seen.max_bytes = max_bytes;
        Ok(Batch(self.clone(), Vec::new()))
    }
}

impl RequestBuilder<Record> for Batch {
    type Request = Self;

    fn accept(&mut self, record: Record) -> Result<Option<Self>> {
        self.0.call('a')?;
        self.1.push(record);
        Ok((self.1.len() == self.0.batch).then(|| Self(self.0.clone(), self.1.clone())))
    }

    fn finish(self) -> Result<Self> {
        self.0.call('f').map(|()| self)
    }
}

impl InsertRequest for Batch {
    fn submit(&mut self) -> Result<()> {
        assert!(!self.1.is_empty() && self.1.iter().all(|record| record.0 == self.1[0].0));
        self.0.call('s')?;
        self.0.seen.lock().submitted.push(self.1.clone());
        Ok(())
    }
}

fn run(count: usize, load: InsertLoad<Spy>, records: Vec<Record>) -> Result<()> {
    load_all(count, records, move |worker| {
        worker.dataflow(|scope| {
            let (input, records) = scope.new_input::<Vec<Record>>();
            (input, records.load_insert(&load).1)
        })
    })
}

fn keyless(streams: u32, count: u32) -> Vec<Record> {
    (0..count).map(|number| (number % streams, None, number)).collect()
}

#[test]
fn a_builder_lives_for_one_batch_and_never_for_an_empty_one() {
    for (records, calls) in [(0, ""), (4, "naanaa"), (5, "naanaanaf")] {
        let spy = Spy::new(2, |_| Ok(()));
        run(1, spy.load(), keyless(1, records)).unwrap();
        assert_eq!(spy.seen.lock().calls.replace('s', ""), calls);
        assert_eq!(spy.submitted(), keyless(1, records));
    }
}

#[test]
fn builders_and_executors_are_sized_separately_and_two_by_default() {
    let spy = Spy::new(2, |_| Ok(()));
    run(2, spy.load(), keyless(20, 100)).unwrap();
    assert_eq!((spy.threads('a'), spy.threads('s')), (2, 2));

    // Each request waits for four others to be under way.
    let begun = AtomicUsize::new(0);
    let spy = Spy::new(1, move |call| {
        if call == 's' {
            begun.fetch_add(1, SeqCst);
            eventually("five requests run at once", || begun.load(SeqCst) >= 5);
        }
        Ok(())
    });
    run(1, spy.load().builders(3).executors(5).partitioning(Partitioning::Random), keyless(1, 200))
        .unwrap();
    assert_eq!((spy.threads('a'), spy.threads('s')), (3, 5));
}

#[test]
fn one_stream_is_spread_by_key_or_at_random_without_one() {
    let keyed: Vec<Record> = (0..100).map(|number| (0, Some(number), number)).collect();
    for (partitioning, records, partitions) in [
        (Partitioning::default(), keyed.clone(), 1),
        (Partitioning::ByPrimaryKey, keyed, 2),
        (Partitioning::ByPrimaryKey, vec![(0, Some(1), 0); 100], 1),
        (Partitioning::ByPrimaryKey, keyless(1, 100), 2),
    ] {
        let spy = Spy::new(9, |_| Ok(()));
        run(1, spy.load().partitioning(partitioning), records).unwrap();
        assert_eq!(spy.seen.lock().partitions.len(), partitions);
    }
}

#[test]
fn queues_and_requests_are_sized_from_the_memory_ratio() {
    let (built, submitted) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let spy = Spy::new(1, move |call| {
        match call {
            'n' => assert!(
                built.fetch_add(1, SeqCst) - submitted.load(SeqCst).min(built.load(SeqCst) - 1)
                    < 11
            ),
            's' => {
                std::thread::sleep(Duration::from_millis(1));
                submitted.fetch_add(1, SeqCst);
            }
            _ => {}
        }
        Ok(())
    });
    let load = spy.load().memory(40_000).memory_ratio(0.25).estimated_request_bytes(1000);
    assert_eq!((load.queue_capacity(), load.max_request_bytes()), (3, 1000));
    run(1, load.clone(), keyless(8, 200)).unwrap();
    assert_eq!(spy.seen.lock().max_bytes, 1000);
    let tight = load.memory(12_000);
    assert_eq!((tight.queue_capacity(), tight.max_request_bytes()), (1, 500));
    assert_error(
        run(1, tight.clone().memory_ratio(1.5), vec![]),
        ErrorKind::InvalidInput,
        &["memory_ratio"],
    );
    assert_error(run(1, tight.executors(0), vec![]), ErrorKind::InvalidInput, &["executors"]);
}

/// Case L1.
#[test]
fn many_streams_are_forced_out_in_large_requests() {
    let spy = Spy::new(usize::MAX, |_| Ok(()));
    run(1, spy.load().memory(100 * 10_000), keyless(100, 30_000)).unwrap();
    let requests = spy.seen.lock().submitted.len();
    assert!(spy.submitted().len() == 30_000 && (200..600).contains(&requests), "{requests}");
}

#[test]
fn executors_share_a_smaller_pool_without_deadlock() {
    let (give, take) = crossbeam_channel::bounded(1);
    give.send(()).unwrap();
    let spy = Spy::new(3, move |call| {
        if matches!(call, 'n' | 's') {
            take.recv().unwrap();
            std::thread::yield_now();
            give.send(()).unwrap();
        }
        Ok(())
    });
    run(2, spy.load().executors(4).memory(0).partitioning(Partitioning::Random), keyless(5, 300))
        .unwrap();
    assert_eq!(spy.submitted().len(), 600);
}

#[test]
fn a_failure_or_panic_anywhere_ends_the_load_with_its_cause() {
    for (letter, panics) in "nafs".chars().flat_map(|letter| [(letter, false), (letter, true)]) {
        let spy = Spy::new(7, move |call| match call == letter {
            true if panics => panic!("out of luck"),
            true => Err(Error::external("out of luck")),
            false => Ok(()),
        });
        let outcome = run(2, spy.load().memory(2000), keyless(3, 1000));
        assert_error(
            outcome,
            if panics { ErrorKind::Internal } else { ErrorKind::External },
            &["out of luck"],
        );
    }
    let spy = Spy::new(1, |call| if call == 's' { Err(Error::transient("busy")) } else { Ok(()) });
    let load = spy.load().retry_for(Duration::from_millis(20));
    assert_error(run(1, load, keyless(1, 5)), ErrorKind::Transient, &["busy"]);
}

#[test]
fn shards_are_loaded_through_persist_source_and_acknowledged_time_by_time() {
    let store = Store::in_memory().unwrap();
    let shards = ["a", "b"].map(|name| store.shard::<u32, u64>(name).unwrap());
    for shard in &shards {
        shard.append(Description::between(0, 2), [(1, 0, 1), (2, 1, 1)]).unwrap();
    }
    let spy = Spy::new(99, |_| Ok(()));
    let load = spy.load();
    workers(2, move |worker| {
        let (sources, sink) = worker.dataflow::<u64, _, _>(|scope| {
            use timely_persist::timely::dataflow::operators::{Concat, vec::Map};
            let [(a, first), (b, second)] = [0, 1].map(|stream| {
                let (rows, source) =
                    persist_source(scope, &shards[stream as usize], 0, ReadOptions::default());
                (rows.inner.map(move |(number, _, _)| (stream, None, number)), source)
            });
            ([first, second], a.concat(b).load_insert(&load).1)
        });
        sink.wait_for(worker, &1).unwrap();
        assert_eq!(spy.submitted().len(), 4);
        sources.iter().for_each(|source| source.close());
        sink.finish(worker).unwrap();
    });
}

proptest! {
    #![proptest_config(seeded(45))]

    #[test]
    fn each_strategy_keeps_its_order_through_to_submit(
        records in prop::collection::vec((0..4u32, prop::option::of(0..5u32)), 0..200),
        (builders, executors, batch, memory) in (1..4usize, 1..5usize, 1..9usize, 0..20_000usize),
        partitioning in prop::sample::select(&[Partitioning::ByStream, Partitioning::ByPrimaryKey, Partitioning::Random][..]),
    ) {
        let submits = AtomicUsize::new(0);
        let spy = Spy::new(batch, move |call| match (call == 's').then(|| submits.fetch_add(1, SeqCst)) {
            Some(number) if number % 29 == 1 => Err(Error::transient("busy")),
            _ => Ok(()),
        });
        let records: Vec<Record> = records.into_iter().zip(0..).map(|((stream, key), n)| (stream, key, n)).collect();
        let load = spy.load().builders(builders).executors(executors).memory(memory).partitioning(partitioning);
        run(1, load, records.clone()).unwrap();
        let (mut submitted, mut last) = (spy.submitted(), HashMap::new());
        for &(stream, key, number) in &submitted {
            let line = match partitioning {
                Partitioning::ByStream => (stream, None),
                Partitioning::ByPrimaryKey if key.is_some() => (stream, key),
                _ => continue,
            };
            prop_assert!(last.insert(line, number) < Some(number));
        }
        submitted.sort_by_key(|record| record.2);
        prop_assert_eq!(submitted, records);
    }
}
