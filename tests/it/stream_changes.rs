//! Incremental streams that retract, widen their shard, and acknowledge upstream.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use timely_persist::arrow_array::{RecordBatch, record_batch};
use timely_persist::ingest::{
    CheckpointAfter, Checkpoints, IncrementalStream, IngestMode, IngestOptions, NextSlice, Records,
    SavedState, ingest, run_stream,
};
use timely_persist::storage::{Fault, Operation};
use timely_persist::{Arrow, Error, ErrorKind, Result, Schema, Shard, SinkStats, Store, timely};

use crate::multi_ingest::{lines, schema_of};
use crate::support::*;

/// A key, and the transaction that last set it.
type Entry = (usize, usize);

const KEYS: usize = 3;

type Hook = Arc<dyn Fn(usize) -> Result<()> + Send + Sync>;

/// A log whose transaction `n` sets the key `n % KEYS`. Its state counts the transactions.
#[derive(Clone)]
struct Log {
    read: usize,
    len: usize,
    has_cursor: bool,
    checkpoints: fn() -> Checkpoints<()>,
    /// Are called with a transaction's number before its retraction, and after it.
    before: Hook,
    within: Hook,
    acknowledge: Hook,
}

fn log(len: usize) -> Log {
    let nothing: Hook = Arc::new(|_| Ok(()));
    Log {
        read: 0,
        len,
        has_cursor: false,
        checkpoints: || Checkpoints::by_position(1),
        before: Arc::clone(&nothing),
        within: Arc::clone(&nothing),
        acknowledge: nothing,
    }
}

/// The shard after so many transactions.
fn model(count: usize) -> Vec<(Entry, i64)> {
    let mut rows = Vec::from_iter((count.saturating_sub(KEYS)..count).map(|n| ((n % KEYS, n), 1)));
    rows.sort();
    rows
}

/// Fails the first time that it gets to transaction `at`.
fn failing_once(at: usize, error: Error) -> Hook {
    let has_failed = AtomicBool::new(false);
    Arc::new(
        move |n| {
            if n == at && !has_failed.swap(true, SeqCst) { Err(error.clone()) } else { Ok(()) }
        },
    )
}

impl Log {
    fn send<S>(&self, n: usize, records: &mut Records<'_, S>) -> Result<()>
    where
        S: IncrementalStream<Record = Entry, State = usize>,
    {
        (self.before)(n)?;
        n.checked_sub(KEYS).map_or(Ok(()), |old| records.retract((n % KEYS, old)))?;
        (self.within)(n)?;
        records.push((n % KEYS, n))?;
        records.update_state(|read| *read = n + 1)
    }
}

impl IncrementalStream for Log {
    type Record = Entry;
    type State = usize;
    type Slice = ();

    fn cursor_field(&self) -> Option<&str> {
        self.has_cursor.then_some("_1")
    }
    fn is_resumable(&self) -> bool {
        true
    }
    fn state(&self) -> usize {
        self.read
    }
    fn set_state(&mut self, read: usize) {
        self.read = read;
    }
    fn checkpoints(&mut self) -> Result<Checkpoints<()>> {
        Ok((self.checkpoints)())
    }
    fn read(&self, (): &(), records: &mut Records<'_, Self>) -> Result<()> {
        (self.read..self.len).try_for_each(|n| self.send(n, records))
    }
    fn acknowledge(&self, read: usize) -> Result<()> {
        (self.acknowledge)(read)
    }
}

/// The same log, with a slice for each transaction.
#[derive(Clone)]
struct SlicedLog(Log);

impl IncrementalStream for SlicedLog {
    type Record = Entry;
    type State = usize;
    type Slice = usize;

    fn is_resumable(&self) -> bool {
        true
    }
    fn state(&self) -> usize {
        self.0.read
    }
    fn set_state(&mut self, read: usize) {
        self.0.read = read;
    }
    fn checkpoints(&mut self) -> Result<Checkpoints<usize>> {
        Ok(Checkpoints::by_slice(self.0.read..self.0.len))
    }
    fn read(&self, n: &usize, records: &mut Records<'_, Self>) -> Result<()> {
        self.0.send(*n, records)
    }
    fn acknowledge(&self, read: usize) -> Result<()> {
        (self.0.acknowledge)(read)
    }
}

fn open(store: &Store) -> Shard<Entry, u64> {
    store.keyed_shard("s", ["_0"]).unwrap()
}

fn run_with<S: IncrementalStream<Record = Entry> + Sync>(
    shard: &Shard<Entry, u64>,
    stream: S,
    options: IngestOptions,
) -> Result<SinkStats> {
    let shard = shard.clone();
    let run = move |worker: &mut timely::worker::Worker| {
        worker.dataflow(|scope| ingest(scope, stream.clone(), &shard, &options)).finish(worker)
    };
    workers(3, run).remove(0)
}

fn run(shard: &Shard<Entry, u64>, log: Log, sliced: bool) -> Result<SinkStats> {
    match sliced {
        true => run_with(shard, SlicedLog(log), IngestOptions::default()),
        false => run_with(shard, log, IngestOptions::default()),
    }
}

fn saved<D>(shard: &Shard<D, u64>) -> usize {
    SavedState::read(shard).unwrap().map_or(0, |saved| saved.state)
}

/// Each time of the shard must be one whole transaction.
#[track_caller]
fn assert_history(shard: &Shard<Entry, u64>, count: usize) {
    assert_eq!((saved(shard), shard.upper().unwrap()), (count, at(count as u64)));
    (0..count).for_each(|time| assert_eq!(contents(shard, time as u64), model(time + 1)));
}

#[test]
fn retractions_commit_once_with_their_whole_transaction() {
    for sliced in [false, true] {
        let shard = open(&Store::in_memory().unwrap());
        let broken = Log { within: failing_once(7, Error::external("the log broke")), ..log(12) };
        assert_error(run(&shard, broken, sliced), ErrorKind::External, &["the log broke"]);
        assert_history(&shard, 7);
        let flaky = Log { before: failing_once(9, Error::transient("busy")), ..log(12) };
        assert_eq!(run(&shard, flaky, sliced).unwrap().retractions, 5);
        assert_history(&shard, 12);
        assert_eq!(run(&shard, log(12), sliced).unwrap().commits, 0);
    }
}

#[test]
fn a_transient_error_within_a_transaction_repeats_none_of_it() {
    let flaky = || Log { within: failing_once(5, Error::transient("busy")), ..log(8) };
    let shard = open(&Store::in_memory().unwrap());
    run(&shard, flaky(), true).unwrap();
    assert_history(&shard, 8);

    // Without slices the retraction has left already, so only a new run can take it back.
    let shard = open(&Store::in_memory().unwrap());
    assert_error(run(&shard, flaky(), false), ErrorKind::Transient, &["busy"]);
    assert_history(&shard, 5);
    run(&shard, log(8), false).unwrap();
    assert_history(&shard, 8);
}

#[test]
fn the_timer_cuts_no_transaction() {
    let shard = open(&Store::in_memory().unwrap());
    let slow = Log {
        checkpoints: || Checkpoints::by_position(1000).or_after(Duration::from_millis(1)),
        within: Arc::new(|_| {
            std::thread::sleep(Duration::from_millis(20));
            Ok(())
        }),
        ..log(9)
    };
    run(&shard, slow, false).unwrap();
    let last = shard.latest().unwrap().unwrap();
    assert!(last > 0 && contents(&shard, last) == model(9));
    for rows in (0..last).map(|time| contents(&shard, time)) {
        assert!((1..9).any(|count| rows == model(count)), "{rows:?}");
    }
}

#[test]
fn retractions_are_refused_in_an_upsert_and_under_a_cursor() {
    let upsert = || IngestOptions::default().mode(IngestMode::Upsert);
    let shards = [(); 3].map(|()| open(&Store::in_memory().unwrap()));
    let by_cursor = Log { has_cursor: true, checkpoints: || Checkpoints::every(2), ..log(5) };
    for (outcome, words) in [
        (run_with(&shards[0], log(5), upsert()), "an upsert cannot retract"),
        (run_with(&shards[1], SlicedLog(log(5)), upsert()), "an upsert cannot retract"),
        (run(&shards[2], by_cursor, false), "resumes at its cursor cannot retract"),
    ] {
        assert_error(outcome, ErrorKind::InvalidInput, &["shard `s`", words]);
    }
    // The checkpoints before the first retraction have committed.
    shards[..2].iter().for_each(|shard| assert_history(shard, KEYS));
    assert_eq!(contents(&shards[2], shards[2].latest().unwrap().unwrap()), model(2));
}

/// `log`, with an acknowledgement that checks and records each state.
fn heard(world: &World, log: Log) -> (Log, Arc<Mutex<Vec<usize>>>) {
    let (states, witness) = (Arc::new(Mutex::new(Vec::new())), open(&world.healthy()));
    let own = Arc::clone(&states);
    let acknowledge: Hook = Arc::new(move |read| {
        assert_eq!(saved(&witness), read, "another process does not see the state");
        assert_eq!(contents(&witness, read as u64 - 1), model(read));
        own.lock().push(read);
        Ok(())
    });
    (Log { acknowledge, ..log }, states)
}

#[test]
fn only_durable_states_are_acknowledged_and_the_first_and_last_always() {
    for sliced in [false, true] {
        let world = World::default();
        let shard = open(&world.store());
        let (first, states) = heard(&world, log(10));
        run(&shard, first, sliced).unwrap();
        assert!(states.lock().is_sorted_by(|a, b| a < b) && states.lock().last() == Some(&10));

        let (idle, states) = heard(&world, log(10));
        run(&shard, idle, sliced).unwrap();
        assert_eq!(*states.lock(), [10]);

        world.faults.always(Operation::CompareAndSet, Fault::DiskFull);
        let (refused, states) = heard(&world, log(20));
        assert_error(run(&shard, refused, sliced), ErrorKind::Io, &[]);
        assert_eq!(*states.lock(), [10]);
    }
}

#[test]
fn a_failed_acknowledgement_ends_the_run_and_is_made_up_for_by_the_next() {
    let world = World::default();
    let shard = open(&world.store());
    let deaf = Log { acknowledge: Arc::new(|_| Err(Error::external("no answer"))), ..log(1) };
    assert_error(run(&shard, deaf, false), ErrorKind::External, &["no answer"]);
    assert_history(&shard, 1);
    let (next, states) = heard(&world, log(2));
    run(&shard, next, false).unwrap();
    assert_eq!(*states.lock(), [1, 2]);
}

#[test]
fn an_overwrite_acknowledges_nothing() {
    let shard = open(&Store::in_memory().unwrap());
    let whole = Log { acknowledge: Arc::new(|_| Err(Error::external("forgotten"))), ..log(8) };
    for _ in 0..2 {
        let options = IngestOptions::default().mode(IngestMode::Overwrite);
        run_with(&shard, whole.clone(), options).unwrap();
        assert_eq!(contents(&shard, shard.latest().unwrap().unwrap()), model(8));
    }
}

/// Row `n` of a source whose `id` outgrows 32 bits at row 4, and that gains a column at row 7.
fn growing_row(n: usize) -> RecordBatch {
    match n {
        0..4 => record_batch!(("id", Int32, [n as i32])),
        4..7 => record_batch!(("id", Int64, [(n as i64) << 32])),
        _ => record_batch!(("id", Int64, [(n as i64) << 32]), ("note", Utf8, ["new"])),
    }
    .unwrap()
}

const GROWING_ROWS: usize = 10;

type ReadRows<Slice> = fn(&Growing<Slice>, &Slice, &mut Records<'_, Growing<Slice>>) -> Result<()>;

/// A stream of those rows, in whichever way its two functions read them.
#[derive(Clone)]
struct Growing<Slice: SliceType> {
    next: usize,
    stored: Schema,
    checkpoints: fn(&Self) -> Checkpoints<Slice>,
    read: ReadRows<Slice>,
}

trait SliceType:
    serde::Serialize + serde::de::DeserializeOwned + Clone + Send + Sync + 'static
{
}
impl SliceType for () {}
impl SliceType for usize {}

impl<Slice: SliceType> Growing<Slice> {
    /// The schema that row `n` needs, unless the shard has it.
    fn lacks(&self, n: usize) -> Option<Schema> {
        let (rows, stored) = (growing_row(n), self.stored.fields());
        let is_narrow = n >= 4 && stored[0].data_type() != rows.column(0).data_type();
        (is_narrow || stored.len() < rows.num_columns()).then(|| schema_of(&rows))
    }

    fn send(&self, n: usize, records: &mut Records<'_, Self>) -> Result<()> {
        match self.lacks(n) {
            Some(schema) => Err(records.widen(schema)),
            None => records.push_batch(&growing_row(n), |next| *next = n + 1),
        }
    }
}

impl<Slice: SliceType> IncrementalStream for Growing<Slice> {
    type Record = Arrow;
    type State = usize;
    type Slice = Slice;

    fn is_resumable(&self) -> bool {
        true
    }
    fn state(&self) -> usize {
        self.next
    }
    fn set_state(&mut self, next: usize) {
        self.next = next;
    }
    fn checkpoints(&mut self) -> Result<Checkpoints<Slice>> {
        Ok((self.checkpoints)(self))
    }
    fn read(&self, slice: &Slice, records: &mut Records<'_, Self>) -> Result<()> {
        (self.read)(self, slice, records)
    }
    /// So slow that the shard is widened before the sink has reported the commit.
    fn acknowledge(&self, _: usize) -> Result<()> {
        std::thread::sleep(Duration::from_millis(100));
        Ok(())
    }
}

fn grow<Slice: SliceType>(
    store: &Store,
    mode: IngestMode,
    checkpoints: fn(&Growing<Slice>) -> Checkpoints<Slice>,
    read: ReadRows<Slice>,
) -> Result<SinkStats> {
    let (options, runs) = (IngestOptions::default().mode(mode).key(["id"]), AtomicUsize::new(0));
    let first = || Ok(schema_of(&growing_row(0)));
    run_stream(timely::Config::process(3), store, "s", &options, first, move |shard| {
        assert!(runs.fetch_add(1, SeqCst) < 30, "the stream is started again and again");
        Ok(Growing { next: 0, stored: shard.schema()?, checkpoints, read })
    })
}

#[test]
fn run_stream_widens_the_shard_and_stores_and_counts_each_row_once() {
    let by_position = |store: &Store, mode| {
        grow(
            store,
            mode,
            |_| Checkpoints::by_position(3),
            |own, (), records| (own.next..GROWING_ROWS).try_for_each(|n| own.send(n, records)),
        )
    };
    let by_slice = |store: &Store, mode| {
        let slices = |own: &Growing<usize>| Checkpoints::by_slice(own.next..GROWING_ROWS);
        grow(store, mode, slices, |own, n, records| own.send(*n, records))
    };
    let planned = |store: &Store, mode| {
        let plan = |own: &Growing<usize>| {
            let (own, rows) = (own.clone(), own.next..GROWING_ROWS);
            Checkpoints::planned(rows.map(move |n| {
                let after = if n % 3 == 2 { CheckpointAfter::Now } else { CheckpointAfter::Never };
                Ok(own.lacks(n).map_or(NextSlice::Slice(n, after), NextSlice::Widen))
            }))
        };
        grow(store, mode, plan, |own, n, records| own.send(*n, records))
    };
    let line = |n: usize| {
        format!("{}|{}", if n < 4 { n } else { n << 32 }, if n < 7 { "" } else { "new" })
    };
    for run in [by_position as fn(&Store, IngestMode) -> _, by_slice, planned] {
        for mode in [IngestMode::Append, IngestMode::Upsert, IngestMode::Overwrite] {
            let store = Store::in_memory().unwrap();
            assert_eq!(run(&store, mode).unwrap().updates, GROWING_ROWS as u64, "{mode:?}");
            let shard = store.open_shard("s").unwrap();
            assert_eq!(shard.schema().unwrap().to_string(), "(id Int64, note Utf8) by id");
            assert_eq!(lines(&shard), Vec::from_iter((0..GROWING_ROWS).map(line)), "{mode:?}");
        }
    }
}

#[test]
fn a_stream_that_gets_nowhere_ends_with_an_error() {
    let run = |read: ReadRows<()>| {
        let store = Store::in_memory().unwrap();
        let outcome = grow(&store, IngestMode::Append, |_| Checkpoints::by_position(1), read);
        assert!(store.find_shard("s").unwrap().is_none_or(|shard| lines(&shard).is_empty()));
        outcome
    };
    let same = run(|own, (), records| Err(records.widen(own.stored.clone())));
    assert_error(same, ErrorKind::TypeMismatch, &["cannot hold"]);
    let unfit = run(|_, (), records| {
        Err(records.widen(schema_of(&record_batch!(("id", Boolean, [true]))?)))
    });
    assert_error(unfit, ErrorKind::TypeMismatch, &["column `id`"]);
    let foreign = run(|_, (), _| Err(Error::new(ErrorKind::SchemaChanged, "upstream changed")));
    assert_error(foreign, ErrorKind::SchemaChanged, &["upstream changed"]);
    let stuck = run(|_, (), records| records.push_batch(&growing_row(0), |_| {}));
    assert_error(stuck, ErrorKind::InvalidInput, &["without moving its state"]);
}
