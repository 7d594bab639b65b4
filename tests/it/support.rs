//! What the tests share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use proptest::test_runner::{Config, RngSeed};
use timely_persist::differential_dataflow::input::{Input, InputSession};
use timely_persist::load::LoadSink;
use timely_persist::storage::{
    Blob, BucketConsensus, Faults, ManualClock, MemoryBlob, MemoryConsensus,
};
use timely_persist::timely::dataflow::InputHandleVec;
use timely_persist::timely::progress::Antichain;
use timely_persist::timely::worker::Worker;
use timely_persist::{
    BufferOptions, Description, Persist, PersistOptions, Row, Shard, ShardTime, Sink, Store,
    StoreBuilder, timely,
};

pub const WORKER_COUNTS: [usize; 3] = [1, 2, 4];

/// Back ends in memory, on which any number of stores can be opened, each standing for a process.
#[derive(Clone, Default)]
pub struct World {
    pub blob: MemoryBlob,
    pub consensus: MemoryConsensus,
    pub faults: Faults,
    pub clock: ManualClock,
    /// Whether the log is in `blob`, and not in `consensus`.
    pub in_bucket: Arc<AtomicBool>,
}

impl World {
    /// A process that suffers `self.faults`.
    pub fn store(&self) -> Store {
        self.open(Store::builder().retry_for(Duration::from_millis(30)), &self.faults)
    }

    /// A process that suffers `faults`, goes by the manual clock, and does nothing unasked.
    pub fn manual(&self, faults: &Faults) -> Store {
        self.open(Store::builder().background(false).clock(self.clock.clone()), faults)
    }

    /// A process without faults that does nothing unasked.
    pub fn healthy(&self) -> Store {
        self.manual(&Faults::default())
    }

    pub fn open(&self, builder: StoreBuilder, faults: &Faults) -> Store {
        self.try_open(builder, faults).unwrap()
    }

    pub fn try_open(
        &self,
        builder: StoreBuilder,
        faults: &Faults,
    ) -> timely_persist::Result<Store> {
        let blob = || faults.wrap(self.blob.clone());
        match self.in_bucket.load(SeqCst) {
            true => builder.open_with(blob(), BucketConsensus::new(blob()).head_records(3)),
            false => builder.open_with(blob(), faults.wrap(self.consensus.clone())),
        }
    }

    pub fn parts(&self) -> Vec<String> {
        self.blob.list("parts").unwrap().into_iter().map(|(key, _)| key).collect()
    }
}

pub fn at<T>(time: T) -> Antichain<T> {
    Antichain::from_elem(time)
}

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    }
}

/// Buffers that write parts however few the updates are.
pub fn never_inline() -> BufferOptions {
    BufferOptions::default().inline_bytes(0)
}

pub fn contents<D: Row + Ord, T: ShardTime>(shard: &Shard<D, T>, as_of: T) -> Vec<(D, i64)> {
    let mut rows: Vec<_> = shard.snapshot(&as_of).unwrap().map(Result::unwrap).collect();
    rows.sort();
    rows
}

/// The collection at `as_of`, computed from scratch.
pub fn accumulate<D: Ord + Clone, T: ShardTime>(
    updates: &[(D, T, i64)],
    as_of: &T,
) -> Vec<(D, i64)> {
    let mut counts = BTreeMap::new();
    for (row, _, diff) in updates.iter().filter(|(_, time, _)| time.less_equal(as_of)) {
        *counts.entry(row.clone()).or_insert(0) += diff;
    }
    counts.into_iter().filter(|(_, count)| *count != 0).collect()
}

/// Commits `rows` at `time`, as a part.
pub fn append_part(shard: &Shard<u64, u64>, time: u64, rows: impl IntoIterator<Item = u64>) {
    let description = Description::between(time, time + 1);
    let mut builder = shard.batch_with(description.clone(), &never_inline()).unwrap();
    rows.into_iter().for_each(|row| builder.add(&row, time, 1).unwrap());
    let appended = shard.compare_and_append(&[&builder.finish().unwrap()], &description);
    assert_eq!(appended.unwrap(), timely_persist::Appended::Committed);
}

pub fn ones(rows: impl IntoIterator<Item = u64>) -> Vec<(u64, i64)> {
    rows.into_iter().map(|row| (row, 1)).collect()
}

/// Runs `logic` on each worker. A hang fails the test. A panic is that worker's `Err`.
pub fn try_workers<R: Send + 'static>(
    count: usize,
    logic: impl Fn(&mut Worker) -> R + Send + Sync + 'static,
) -> Vec<Result<R, String>> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        sender.send(timely::execute(timely::Config::process(count), logic).unwrap().join())
    });
    receiver.recv_timeout(Duration::from_secs(240)).expect("the workers hang")
}

pub fn workers<R: Send + 'static>(
    count: usize,
    logic: impl Fn(&mut Worker) -> R + Send + Sync + 'static,
) -> Vec<R> {
    try_workers(count, logic).into_iter().map(Result::unwrap).collect()
}

/// Has each worker send all `records` to a loader, a few at a time, and gives the outcome that all
/// agree on.
pub fn load_all<R: Clone + Send + Sync + 'static>(
    count: usize,
    records: Vec<R>,
    build: impl Fn(&mut Worker) -> (InputHandleVec<u64, R>, LoadSink<u64>) + Send + Sync + 'static,
) -> timely_persist::Result<()> {
    let outcomes = workers(count, move |worker| {
        let (mut input, sink) = build(worker);
        for few in records.chunks(50) {
            input.send_batch(&mut few.to_vec());
            worker.step();
        }
        drop(input);
        sink.finish(worker)
    });
    assert!(
        outcomes.iter().all(|own| format!("{own:?}") == format!("{:?}", outcomes[0])),
        "{outcomes:?}"
    );
    outcomes[0].clone()
}

/// A dataflow from an input straight into a shard.
pub fn sink_into<D: Row + timely_persist::differential_dataflow::Data>(
    worker: &mut Worker,
    shard: &Shard<D, u64>,
    options: PersistOptions<u64>,
) -> (InputSession<u64, D, isize>, Sink<u64>) {
    worker.dataflow(|scope| {
        let (input, rows) = scope.new_collection();
        (input, rows.persist_with(shard, options))
    })
}

pub fn close_epoch<D: timely_persist::differential_dataflow::Data>(
    input: &mut InputSession<u64, D, isize>,
    time: u64,
) {
    input.advance_to(time + 1);
    input.flush();
}

/// Steps long enough for anything that is going to happen wrongly to do so.
pub fn idle(worker: &mut Worker) {
    for _ in 0..30 {
        worker.step_or_park(Some(Duration::from_millis(2)));
    }
}

/// Waits for something that another thread is about to do.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn assert_error<R>(
    outcome: timely_persist::Result<R>,
    kind: timely_persist::ErrorKind,
    words: &[&str],
) {
    let Err(error) = outcome else { panic!("expected {kind:?}, and it succeeded") };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(
        words.iter().all(|word| error.to_string().contains(word)),
        "`{error}` lacks one of {words:?}"
    );
}

/// Declares row types with the derives that a dataflow needs.
#[allow(unused_macros)]
macro_rules! rows {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        $item
    )*};
}
#[allow(unused_imports)]
pub(crate) use rows;
