//! Incremental streams, through the library.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};
use timely_persist::ingest::{
    Checkpoints, IncrementalStream, IngestMode, IngestOptions, IngestProgress, Lookback, Records,
    ingest, integer_ranges,
};
use timely_persist::{Error, ErrorKind, Result, Shard, SinkStats, Store};

use crate::support::*;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Item {
    id: u64,
    updated: Option<i64>,
}

fn item(id: u64, updated: i64) -> Item {
    Item { id, updated: Some(updated) }
}

type Hook = Arc<dyn Fn(&Item) -> Result<()> + Send + Sync>;

/// A table that is read in the order of its rows, from a cursor on.
#[derive(Clone)]
struct Table {
    rows: Vec<Item>,
    cursor: Option<i64>,
    field: Option<&'static str>,
    lookback: i64,
    every: u64,
    /// Called before each record is pushed.
    hook: Hook,
}

fn table(rows: impl IntoIterator<Item = Item>) -> Table {
    Table {
        rows: rows.into_iter().collect(),
        cursor: None,
        field: Some("updated"),
        lookback: 0,
        every: 3,
        hook: Arc::new(|_| Ok(())),
    }
}

impl IncrementalStream for Table {
    type Record = Item;
    type State = Option<i64>;
    type Slice = ();

    fn cursor_field(&self) -> Option<&str> {
        self.field
    }

    fn state(&self) -> Option<i64> {
        self.cursor
    }

    fn set_state(&mut self, cursor: Option<i64>) {
        self.cursor = cursor;
    }

    fn update_state(cursor: &mut Option<i64>, record: &Item) {
        *cursor = record.updated.max(*cursor);
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<()>> {
        Ok(Checkpoints::every(self.every).or_after(Duration::from_millis(300)))
    }

    fn read(&self, (): &(), records: &mut Records<'_, Self>) -> Result<()> {
        let from = self.cursor.map(|cursor| cursor - self.lookback);
        let mut wanted =
            self.rows.iter().filter(|row| row.updated.is_none() || row.updated >= from);
        wanted.try_for_each(|row| (self.hook)(row).and_then(|()| records.push(row.clone())))
    }
}

/// The same table in slices of ten cursor values, each read backwards.
#[derive(Clone)]
struct Sliced(Table);

impl IncrementalStream for Sliced {
    type Record = Item;
    type State = Option<i64>;
    type Slice = Range<i64>;

    fn cursor_field(&self) -> Option<&str> {
        self.0.field
    }

    fn state(&self) -> Option<i64> {
        self.0.cursor
    }

    fn set_state(&mut self, end: Option<i64>) {
        self.0.cursor = end;
    }

    fn finish_slice(&mut self, slice: &Range<i64>, _: Option<Option<i64>>) {
        self.0.cursor = Some(slice.end);
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<Range<i64>>> {
        Ok(Checkpoints::by_slice(integer_ranges(self.0.cursor.unwrap_or(0)..100, 10)))
    }

    fn read(&self, slice: &Range<i64>, records: &mut Records<'_, Self>) -> Result<()> {
        let mut wanted =
            self.0.rows.iter().rev().filter(|row| slice.contains(&row.updated.unwrap_or(0)));
        wanted.try_for_each(|row| (self.0.hook)(row).and_then(|()| records.push(row.clone())))
    }
}

fn new_shard() -> Shard<Item, u64> {
    Store::in_memory().unwrap().keyed_shard("s", ["id"]).unwrap()
}

fn run_with<S: IncrementalStream<Record = Item> + Sync>(
    shard: &Shard<Item, u64>,
    stream: S,
    options: IngestOptions,
    count: usize,
) -> Result<SinkStats> {
    let shard = shard.clone();
    workers(count, move |worker| {
        worker.dataflow(|scope| ingest(scope, stream.clone(), &shard, &options)).finish(worker)
    })
    .remove(0)
}

fn run<S: IncrementalStream<Record = Item> + Sync>(
    shard: &Shard<Item, u64>,
    stream: S,
) -> Result<SinkStats> {
    run_with(shard, stream, IngestOptions::default(), 2)
}

fn stored(shard: &Shard<Item, u64>) -> Vec<(Item, i64)> {
    shard.latest().unwrap().map_or_else(Vec::new, |latest| contents(shard, latest))
}

fn each_once(rows: &[Item]) -> Vec<(Item, i64)> {
    accumulate(&rows.iter().map(|row| (row.clone(), 0_u64, 1)).collect::<Vec<_>>(), &0)
}

/// Fails at the record that is `after` others, once.
fn fail_once(after: usize, error: Error) -> Hook {
    let seen = Mutex::new(0..);
    Arc::new(move |_| if seen.lock().next() == Some(after) { Err(error.clone()) } else { Ok(()) })
}

/// Cases I1 and I6, with an overlap that is saved and with one that must be rebuilt.
#[test]
fn a_row_that_joins_the_saved_cursor_arrives_once() {
    for tied in [2, 2500] {
        let (shard, mut rows) = (new_shard(), vec![item(0, 1)]);
        rows.extend((1..=tied).map(|id| item(id, 5)));
        let every = |rows: &[Item]| Table { every: 1000, ..table(rows.to_vec()) };
        run(&shard, every(&rows)).unwrap();
        rows.splice(1..1, [item(9999, 5), item(1, 5)]);
        assert_eq!(run(&shard, every(&rows)).unwrap().updates, 2);
        let before = shard.checkpoint::<serde_json::Value>().unwrap();
        assert_eq!(
            (run(&shard, every(&rows)).unwrap().commits, run(&shard, every(&[])).unwrap().commits),
            (0, 0)
        );
        assert_eq!((shard.checkpoint().unwrap(), stored(&shard)), (before, each_once(&rows)));
    }
}

/// Case I2.
#[test]
fn a_late_row_within_the_lookback_arrives_once() {
    let shard = new_shard();
    run(&shard, table([item(1, 10), item(2, 18), item(3, 20)])).unwrap();
    let rows = [item(1, 10), item(4, 17), item(2, 18), item(3, 20)];
    for expected in [1, 0] {
        let options = IngestOptions::default().lookback(Lookback::Count(5));
        assert_eq!(
            run_with(&shard, Table { lookback: 5, ..table(rows.clone()) }, options, 1)
                .unwrap()
                .updates,
            expected
        );
    }
    assert_eq!(stored(&shard), each_once(&rows));
}

#[test]
fn rows_from_before_a_reset_do_not_hide_new_ones() {
    let shard = new_shard();
    run(&shard, table([item(1, 1000)])).unwrap();
    shard.reset_checkpoint().unwrap();
    run(&shard, table([item(2, 50)])).unwrap();
    let options = IngestOptions::default().lookback(Lookback::Count(5));
    assert_eq!(run_with(&shard, table([item(2, 50), item(3, 51)]), options, 1).unwrap().updates, 1);
}

/// Case I4.
#[test]
fn rows_with_a_null_cursor_arrive_once_and_are_counted() {
    let (shard, null) = (new_shard(), |id| Item { id, updated: None });
    run(&shard, table([null(1), item(2, 5), null(3)])).unwrap();
    let (rows, progress) = ([null(1), item(2, 5), null(4), null(3)], IngestProgress::default());
    run_with(&shard, table(rows.clone()), IngestOptions::default().progress(&progress), 1).unwrap();
    assert_eq!(
        (stored(&shard), progress.null_cursors(), progress.records()),
        (each_once(&rows), 1, 1)
    );
}

#[test]
fn a_record_out_of_order_is_an_error_that_says_so() {
    let shard = new_shard();
    let rows = [item(1, 1), item(2, 2), item(3, 3), item(4, 9), item(5, 4)];
    assert_error(
        run(&shard, table(rows.clone())),
        ErrorKind::BadData,
        &["out of order", "`updated`, 4", "slices"],
    );
    assert_eq!(stored(&shard), each_once(&rows[..3]));
}

#[test]
fn a_slow_stream_checkpoints_while_it_waits() {
    let shard = new_shard();
    let watched = shard.clone();
    let hook: Hook = Arc::new(move |row| {
        eventually("the first row is durable", || row.id == 1 || !stored(&watched).is_empty());
        Ok(())
    });
    assert_eq!(run(&shard, Table { hook, ..table([item(1, 1), item(2, 2)]) }).unwrap().commits, 2);
}

#[test]
fn a_failure_in_slice_n_resumes_there() {
    let rows: Vec<_> = (0..100).map(|n| item(n, n as i64)).collect();
    for count in WORKER_COUNTS {
        let shard = new_shard();
        let hook: Hook =
            Arc::new(|row| if row.id == 45 { panic!("a planned panic") } else { Ok(()) });
        let failed = run_with(
            &shard,
            Sliced(Table { hook, ..table(rows.clone()) }),
            IngestOptions::default(),
            count,
        );
        assert_error(failed, ErrorKind::Internal, &["a planned panic"]);
        assert_eq!(
            (stored(&shard), &shard.checkpoint::<serde_json::Value>().unwrap().0.unwrap()["state"]),
            (each_once(&rows[..40]), &40.into())
        );
        assert_eq!(run(&shard, Sliced(table(rows.clone()))).unwrap().updates, 60);
        assert_eq!(stored(&shard), each_once(&rows));
    }
}

#[test]
fn transient_errors_are_retried_without_repeats_and_not_for_ever() {
    let rows: Vec<_> = (0..30).map(|n| item(n, n as i64 / 4)).collect();
    let flaky =
        || Table { hook: fail_once(6, Error::transient("try later")), ..table(rows.clone()) };
    let (ascending, sliced) = (new_shard(), new_shard());
    run(&ascending, flaky()).unwrap();
    run(&sliced, Sliced(flaky())).unwrap();
    assert_eq!((stored(&ascending), stored(&sliced)), (each_once(&rows), each_once(&rows)));
    let down = Table { hook: Arc::new(|_| Err(Error::transient("still down"))), ..table(rows) };
    let options = IngestOptions::default().retry_for(Duration::from_millis(30));
    assert_error(run_with(&new_shard(), down, options, 1), ErrorKind::Transient, &["still down"]);
}

/// With case I8.
#[test]
fn a_stream_without_a_cursor_is_a_full_refresh() {
    let (shard, refresh) = (new_shard(), |ids: Range<u64>| Table {
        field: None,
        ..table(ids.map(|id| item(id, 100 - id as i64)))
    });
    run(&shard, refresh(0..10)).unwrap();
    assert_error(
        run(&shard, Table { hook: fail_once(8, Error::external("broken")), ..refresh(50..60) }),
        ErrorKind::External,
        &[],
    );
    let stats = run(&shard, refresh(1..11)).unwrap();
    assert_eq!(
        (stats.updates, stats.commits, stored(&shard)),
        (2, 1, each_once(&refresh(1..11).rows))
    );
}

#[test]
fn the_users_cursor_serves_where_the_stream_has_none_and_cannot_change_unnoticed() {
    let (shard, stream) =
        (new_shard(), || Table { field: None, ..table([item(1, 1), item(2, 2)]) });
    let by = |field| run_with(&shard, stream(), IngestOptions::default().cursor(field), 1);
    assert_eq!((by("updated").unwrap().updates, by("updated").unwrap().commits), (2, 0));
    assert_error(by("id"), ErrorKind::TypeMismatch, &["`updated`", "reset"]);
    assert_error(by("nope"), ErrorKind::InvalidInput, &["`nope`"]);
    shard.reset_checkpoint().unwrap();
    assert_eq!(by("id").unwrap().updates, 2);
}

#[test]
fn a_second_ingester_is_never_mixed_in() {
    let shard = new_shard();
    let rival = shard.clone();
    let hook: Hook = Arc::new(move |_| run(&rival, table([item(7, 7)])).map(drop));
    assert_error(
        run(&shard, Table { hook, ..table([item(1, 1)]) }),
        ErrorKind::Conflict,
        &["another writer"],
    );
    assert_eq!(stored(&shard), each_once(&[item(7, 7)]));
}

#[test]
fn an_upsert_of_few_keys_finds_them_in_many_parts() {
    let shard = new_shard();
    let upsert = |rows: Vec<Item>| {
        let buffer = never_inline().memory(1 << 20).part_bytes(100);
        let options = IngestOptions::default().mode(IngestMode::Upsert).buffer_options(buffer);
        run_with(&shard, Table { every: 10_000, ..table(rows) }, options, 2).unwrap()
    };
    let mut rows: Vec<_> = (0..30_000).map(|id| item(id * 2, 1)).collect();
    assert!(upsert(rows.clone()).parts > 5);
    let changes = vec![item(0, 2), item(31_001, 2), item(31_002, 2), item(59_998, 2)];
    assert_eq!((upsert(changes.clone()).retractions, upsert(changes.clone()).commits), (3, 0));
    rows.retain(|row| changes.iter().all(|change| change.id != row.id));
    assert!(stored(&shard) == each_once(&[rows, changes].concat()));
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn a_stream_that_crashes_at_any_record_ends_like_one_that_does_not(
        rows in prop::collection::vec((0..8_u64, prop::option::weighted(0.9, 0..25_i64)), 0..40),
        crashes in prop::collection::vec((0..30_usize, 1..4_usize), 1..4),
        (every, sliced, upsert) in (1..6_u64, any::<bool>(), any::<bool>()),
    ) {
        let mut rows: Vec<_> = rows.into_iter().map(|(id, updated)| Item { id, updated }).collect();
        rows.sort_by_key(|row| row.updated);
        let attempt = |shard: &Shard<Item, u64>, after, count| {
            let stream = Table { every, hook: fail_once(after, Error::external("crash")), ..table(rows.clone()) };
            let options = IngestOptions::default().mode(if upsert { IngestMode::Upsert } else { IngestMode::Append });
            if sliced { run_with(shard, Sliced(stream), options, count) } else { run_with(shard, stream, options, count) }
        };
        let shard = new_shard();
        crashes.into_iter().for_each(|(after, count)| _ = attempt(&shard, after, count));
        attempt(&shard, usize::MAX, 2).unwrap();
        let newest = |row: &&Item| !upsert || rows.iter().all(|other| other.id != row.id || other.updated <= row.updated);
        let mut expected: Vec<_> = rows.iter().filter(newest).cloned().collect();
        if upsert {
            expected.sort();
            expected.dedup();
        }
        prop_assert_eq!(stored(&shard), each_once(&expected));
    }
}
