//! The lifecycle of direct loaders, and the sink that both kinds share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use proptest::prelude::*;
use timely_persist::load::{
    Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, LoadInto, LoadSink,
};
use timely_persist::timely::dataflow::InputHandleVec;
use timely_persist::timely::dataflow::operators::{Input, Probe};
use timely_persist::timely::worker::Worker;
use timely_persist::{Error, ErrorKind, Result};

use crate::support::{assert_error, at, idle, load_all, seeded, workers};

/// A stream and a number.
type Record = (u32, u32);

#[derive(Clone, Debug, Default)]
struct Batch {
    stream: u32,
    partition: usize,
    numbers: Vec<u32>,
    /// One letter for each call: `a`ccept, `A` for one that completed, `f`inish and `c`lose.
    calls: String,
    durable: bool,
}

type Hook = Arc<dyn Fn(char) -> Result<()> + Send + Sync>;

#[derive(Clone)]
struct Spy {
    batches: Arc<Mutex<Vec<Batch>>>,
    most_open: Arc<AtomicUsize>,
    open: Arc<AtomicUsize>,
    batch: usize,
    by_number: bool,
    /// Runs in each call, with its letter, or `n` for a new loader.
    hook: Hook,
}

impl Spy {
    fn new(batch: usize) -> Self {
        let (batches, most_open, open) = Default::default();
        Self { batches, most_open, open, batch, by_number: false, hook: Arc::new(|_| Ok(())) }
    }

    fn hook(self, hook: impl Fn(char) -> Result<()> + Send + Sync + 'static) -> Self {
        Self { hook: Arc::new(hook), ..self }
    }

    fn load(&self) -> DirectLoad<Self> {
        DirectLoad::new(self.clone())
    }

    fn calls(&self) -> Vec<String> {
        self.batches.lock().iter().map(|batch| batch.calls.clone()).collect()
    }

    fn durable(&self) -> Vec<u32> {
        self.batches
            .lock()
            .iter()
            .filter(|batch| batch.durable)
            .flat_map(|batch| batch.numbers.clone())
            .collect()
    }
}

struct Loader(Spy, usize);

impl DirectLoaderFactory for Spy {
    type Record = Record;
    type Stream = u32;
    type Loader = Loader;

    fn stream(&self, record: &Record) -> u32 {
        record.0
    }

    fn size(&self, _: &Record) -> usize {
        100
    }

    fn partition(&self, stream: &u32, record: &Record, partitions: usize) -> usize {
        (if self.by_number { record.1 } else { *stream }) as usize % partitions
    }

    fn create(&self, &stream: &u32, partition: usize) -> Result<Loader> {
        (self.hook)('n')?;
        self.most_open.fetch_max(self.open.fetch_add(1, SeqCst) + 1, SeqCst);
        let mut batches = self.batches.lock();
        batches.push(Batch { stream, partition, ..Batch::default() });
        Ok(Loader(self.clone(), batches.len() - 1))
    }
}

impl Loader {
    fn call(&self, letter: char) -> Result<()> {
        self.0.batches.lock()[self.1].calls.push(letter);
        (self.0.hook)(letter)?;
        self.0.batches.lock()[self.1].durable |= matches!(letter, 'A' | 'f');
        Ok(())
    }
}

impl DirectLoader<Record> for Loader {
    fn accept(&mut self, record: &Record) -> Result<Accepted> {
        let mut batches = self.0.batches.lock();
        batches[self.1].numbers.push(record.1);
        let full = batches[self.1].numbers.len() == self.0.batch;
        drop(batches);
        self.call(if full { 'A' } else { 'a' })?;
        Ok(if full { Accepted::Complete } else { Accepted::Incomplete })
    }

    fn finish(&mut self) -> Result<()> {
        self.call('f')
    }

    fn close(&mut self) {
        self.0.open.fetch_sub(1, SeqCst);
        self.call('c').unwrap();
    }
}

fn sink<F: DirectLoaderFactory<Record = Record>>(
    worker: &mut Worker,
    load: &DirectLoad<F>,
) -> (InputHandleVec<u64, Record>, LoadSink<u64>) {
    worker.dataflow(|scope| {
        let (input, records) = scope.new_input::<Vec<Record>>();
        (input, records.load_direct(load).1)
    })
}

fn run<F: DirectLoaderFactory<Record = Record>>(
    count: usize,
    load: DirectLoad<F>,
    records: Vec<Record>,
) -> Result<()> {
    load_all(count, records, move |worker| sink(worker, &load))
}

fn one_stream(count: u32) -> Vec<Record> {
    (0..count).map(|number| (0, number)).collect()
}

#[test]
fn a_batch_ends_by_completing_or_by_finish_and_is_closed_once() {
    for (records, calls) in [(0, &[][..]), (3, &["aaAc"]), (7, &["aaAc", "aaAc", "afc"])] {
        let spy = Spy::new(3);
        run(1, spy.load(), one_stream(records)).unwrap();
        assert_eq!(spy.calls(), calls);
        assert_eq!(spy.durable(), Vec::from_iter(0..records));
    }
}

#[test]
fn a_failure_or_panic_closes_every_loader_and_reaches_every_worker() {
    for (letter, panics) in
        [('a', false), ('f', false), ('n', false), ('a', true), ('f', true), ('c', true)]
    {
        let spy = Spy::new(99).hook(move |call| match call == letter {
            true if panics => panic!("out of luck"),
            true => Err(Error::external("out of luck")),
            false => Ok(()),
        });
        let outcome = run(2, spy.load().partitions(2), (0..12).map(|n| (n % 4, n)).collect());
        assert_error(
            outcome,
            if panics { ErrorKind::Internal } else { ErrorKind::External },
            &["out of luck"],
        );
        assert!(
            spy.calls().iter().all(|calls| calls.find('c') == Some(calls.len() - 1)),
            "{:?}",
            spy.calls()
        );
        assert!(letter == 'c' || spy.durable().is_empty());
    }
}

#[test]
fn a_transient_failure_replays_the_batch_into_a_new_loader() {
    let calls = AtomicUsize::new(0);
    let spy =
        Spy::new(3).hook(move |call| match call != 'c' && calls.fetch_add(1, SeqCst) % 7 == 6 {
            true => Err(Error::transient("busy")),
            false => Ok(()),
        });
    run(1, spy.load(), one_stream(20)).unwrap();
    assert_eq!(spy.durable(), Vec::from_iter(0..20));
    assert!(spy.calls().len() > 7 && spy.open.load(SeqCst) == 0);

    let spy =
        Spy::new(3).hook(|call| if call == 'f' { Err(Error::transient("busy")) } else { Ok(()) });
    let load = spy.load().retry_for(Duration::from_millis(30));
    assert_error(run(1, load, one_stream(1)), ErrorKind::Transient, &["busy"]);
    assert_eq!(spy.calls(), ["afc"; 3]);
}

#[test]
fn the_frontier_passes_a_time_only_when_every_workers_records_are_durable() {
    let gate = Arc::new(AtomicBool::new(false));
    let opened = Arc::clone(&gate);
    let spy = Spy::new(99).hook(move |call| {
        crate::support::eventually("the gate opens", || call != 'f' || opened.load(SeqCst));
        Ok(())
    });
    let load = spy.load();
    workers(2, move |worker| {
        let (mut input, probe, sink) = worker.dataflow::<u64, _, _>(|scope| {
            let (input, records) = scope.new_input::<Vec<Record>>();
            let (acknowledged, sink) = records.load_direct(&load);
            (input, acknowledged.probe().0, sink)
        });
        if worker.index() == 1 {
            input.send((0, 7));
        }
        input.advance_to(1);
        if worker.index() == 0 {
            idle(worker);
            let early = !probe.less_equal(&0);
            gate.store(true, SeqCst);
            assert!(!early, "acknowledged before the loader finished");
        }
        sink.wait_for(worker, &0).unwrap();
        assert_eq!(spy.durable(), [7]);
        assert!(!probe.less_equal(&0));
        drop(input);
        sink.finish(worker).unwrap();
    });
}

#[test]
fn a_failure_holds_the_frontier() {
    let spy =
        Spy::new(99).hook(|call| if call == 'f' { Err(Error::external("no")) } else { Ok(()) });
    let load = spy.load();
    workers(1, move |worker| {
        let (mut input, sink) = sink(worker, &load);
        input.advance_to(3);
        sink.wait_for(worker, &2).unwrap();
        input.send((0, 0));
        drop(input);
        assert_error(sink.wait_for(worker, &3), ErrorKind::External, &["no"]);
        idle(worker);
        assert_eq!(sink.durable(), at(3));
    });
}

#[test]
fn a_dropped_handle_forces_out_no_open_epoch() {
    let spy = Spy::new(99);
    let load = spy.load();
    workers(2, move |worker| {
        let (mut input, sink) = sink(worker, &load);
        input.send((0, 0));
        drop(input);
        match worker.index() {
            0 => assert_error(sink.finish(worker), ErrorKind::Aborted, &["without calling finish"]),
            _ => idle(worker),
        }
    });
    assert!(spy.durable().is_empty() && spy.open.load(SeqCst) == 0, "{:?}", spy.calls());
}

#[test]
fn a_cap_below_one_for_each_partition_is_refused() {
    let load = Spy::new(1).load().partitions(3).max_open_loaders(2);
    assert_error(
        run(2, load, one_stream(1)),
        ErrorKind::InvalidInput,
        &["3 partitions", "max_open_loaders is 2"],
    );
    assert_error(
        run(1, Spy::new(1).load().partitions(0), one_stream(1)),
        ErrorKind::InvalidInput,
        &["partitions"],
    );
}

/// Case L1.
#[test]
fn many_interleaved_streams_keep_the_cap_and_the_budget_and_large_batches() {
    let spy = Spy::new(usize::MAX);
    let load = spy.load().partitions(2).max_open_loaders(5).memory(100 * 5000);
    run(2, load, (0..20_000).map(|n| (n % 100, n)).collect()).unwrap();
    assert!(spy.most_open.load(SeqCst) <= 5);
    assert_eq!(spy.durable().len(), 40_000);
    let batches = spy.calls().len();
    assert!(batches > 200, "{batches} batches cannot have kept to the budget");
    assert!(40_000 / batches >= 25, "{batches} batches");
}

#[test]
fn a_slow_loader_holds_the_input_back() {
    let sent = Arc::new(AtomicUsize::new(0));
    let (seen, taken) = (Arc::clone(&sent), AtomicUsize::new(0));
    let spy = Spy::new(1).hook(move |call| {
        std::thread::sleep(Duration::from_micros(200));
        let ahead = call == 'A' && seen.load(SeqCst) > taken.fetch_add(1, SeqCst) + 16;
        if ahead { Err(Error::external("the input ran ahead")) } else { Ok(()) }
    });
    let load = spy.load();
    workers(2, move |worker| {
        let (mut input, sink) = sink(worker, &load);
        for number in 0..100 {
            input.send_batch(&mut vec![(0, number)]);
            sent.fetch_add(1, SeqCst);
            worker.step();
        }
        drop(input);
        sink.finish(worker).unwrap();
    });
}

/// Takes slices only, and leaves partitioning to the default.
#[derive(Clone, Default)]
struct Bulk(Arc<Mutex<Vec<(u32, usize, usize)>>>, usize);

impl DirectLoaderFactory for Bulk {
    type Record = Record;
    type Stream = u32;
    type Loader = Self;

    fn stream(&self, record: &Record) -> u32 {
        record.0
    }

    fn size(&self, _: &Record) -> usize {
        8
    }

    fn create(&self, _: &u32, partition: usize) -> Result<Self> {
        Ok(Self(Arc::clone(&self.0), partition))
    }
}

impl DirectLoader<Record> for Bulk {
    fn accept(&mut self, _: &Record) -> Result<Accepted> {
        Err(Error::external("one by one"))
    }

    fn accept_many(&mut self, records: &[Record]) -> Result<Option<usize>> {
        self.0.lock().push((records[0].0, self.1, records.len()));
        Ok(None)
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

#[test]
fn records_come_in_slices_and_by_default_a_stream_has_one_partition() {
    let bulk = Bulk::default();
    run(2, DirectLoad::new(bulk.clone()).partitions(3), (0..500).map(|n| (n % 10, n)).collect())
        .unwrap();
    let (slices, mut homes) = (bulk.0.lock(), HashMap::new());
    assert!(
        slices
            .iter()
            .all(|&(stream, at, len)| *homes.entry(stream).or_insert(at) == at && len == 5)
    );
    assert!(slices.len() == 200 && homes.values().min() != homes.values().max());
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn each_partition_gets_its_records_once_and_in_order(
        streams in prop::collection::vec(0..6u32, 0..300),
        (partitions, spare, batch, memory) in (1..4usize, 0..3usize, 1..20usize, 0..5000usize),
        (by_number, retries) in any::<(bool, bool)>(),
    ) {
        let spy = Spy { by_number, ..Spy::new(batch) };
        let records: Vec<Record> = streams.into_iter().zip(0..).collect();
        let load = spy.load().partitions(partitions).max_open_loaders(partitions + spare).memory(memory);
        run(1, load.retry_for(Duration::from_secs(retries.into())), records.clone()).unwrap();
        let (mut expected, mut actual) = (HashMap::<_, Vec<u32>>::new(), HashMap::<_, Vec<u32>>::new());
        for record in &records {
            expected.entry((record.0, spy.partition(&record.0, record, partitions))).or_default().push(record.1);
        }
        for batch in spy.batches.lock().iter() {
            prop_assert!(["Ac", "fc"].contains(&batch.calls.trim_start_matches('a')) && !batch.numbers.is_empty());
            actual.entry((batch.stream, batch.partition)).or_default().extend(&batch.numbers);
        }
        prop_assert_eq!(actual, expected);
        prop_assert!(spy.most_open.load(SeqCst) <= partitions + spare);
    }
}
