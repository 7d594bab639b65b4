//! `persist_source`.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use timely_persist::storage::{Blob, Operation};
use timely_persist::{Description, ErrorKind, Persist, ReadOptions, Store, persist_source};

use crate::support::*;

#[test]
fn parts_are_spread_over_the_workers_from_as_of_until_until() {
    for count in WORKER_COUNTS {
        let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
        (0..10).for_each(|time| append_part(&shard, time, [time]));
        let seen = workers(count, move |worker| {
            let seen = Rc::new(RefCell::new(Vec::new()));
            let record = Rc::clone(&seen);
            let source = worker.dataflow(|scope| {
                let (rows, source) =
                    persist_source(scope, &shard, 3, ReadOptions::default().until(8));
                rows.inspect(move |update| record.borrow_mut().push(*update));
                source
            });
            source.finish(worker).unwrap();
            seen.take()
        });
        assert!(seen.iter().all(|own| !own.is_empty()), "{seen:?}");
        let mut all = seen.concat();
        all.sort();
        assert_eq!(all, (0..8).map(|row| (row, row.max(3), 1)).collect::<Vec<_>>());
    }
}

#[test]
fn batches_are_spread_over_the_workers_with_their_times_and_diffs() {
    use timely_persist::arrow_array::cast::AsArray;
    use timely_persist::arrow_array::types::UInt64Type;
    use timely_persist::timely::dataflow::operators::Inspect;
    use timely_persist::{UpdateBatch, persist_source_batches};

    for count in WORKER_COUNTS {
        let store = World::default().healthy();
        let (shard, copy) =
            (store.shard::<u64, u64>("s").unwrap(), store.shard::<u64, u64>("copy").unwrap());
        (0..8).for_each(|time| append_part(&shard, time, [time]));
        shard.append(Description::between(8, 10), [(0, 8, -1), (8, 8, 5), (9, 9, 1)]).unwrap();
        let (input, output) = (shard.clone(), copy.arrow());
        let seen = workers(count, move |worker| {
            let seen = Rc::new(RefCell::new(Vec::new()));
            let record = Rc::clone(&seen);
            let (source, sink) = worker.dataflow(|scope| {
                let options = ReadOptions::default().until(9);
                let (batches, source) = persist_source_batches(scope, &input, 2, options);
                let batches = batches.inspect(move |batch: &UpdateBatch<u64>| {
                    let rows = batch.rows().column(0).as_primitive::<UInt64Type>().values();
                    let updates = rows.iter().zip(batch.times()).zip(batch.diffs());
                    record
                        .borrow_mut()
                        .extend(updates.map(|((row, time), diff)| (*row, time, *diff)));
                });
                (source, batches.persist(&output))
            });
            source.finish(worker).and_then(|()| sink.finish(worker)).unwrap();
            seen.take()
        });
        assert!(seen.iter().all(|own| !own.is_empty()), "{seen:?}");
        let mut all = seen.concat();
        all.sort_by_key(|(row, time, _)| (*time, *row));
        let expected = (0..8).map(|row| (row, row.max(2), 1)).chain([(0, 8, -1), (8, 8, 5)]);
        assert_eq!(all, Vec::from_iter(expected));
        (2..9).for_each(|time| assert_eq!(contents(&copy, time), contents(&shard, time)));
    }
}

#[test]
fn the_frontier_follows_the_upper_into_another_shard() {
    let folder = tempfile::tempdir().unwrap();
    let open = |name| Store::open(folder.path()).unwrap().shard::<u64, u64>(name).unwrap();
    let (writer, input, output) = (open("in"), open("in"), open("out"));
    workers(2, move |worker| {
        let (source, sink) = worker.dataflow(|scope| {
            let (rows, source) = persist_source(scope, &input, 0, ReadOptions::default());
            (source, rows.map(|row| row * 2).persist(&output))
        });
        for time in 0..5 {
            if worker.index() == 0 {
                assert_eq!(source.frontier(), at(time));
                writer.append(Description::between(time, time + 1), [(time, time, 1)]).unwrap();
            }
            sink.wait_for(worker, &time).unwrap();
            source.wait_for(worker, &time).unwrap();
            assert_eq!(contents(&output, time), ones((0..=time).map(|row| row * 2)));
        }
        source.close();
        sink.finish(worker).unwrap();
    });
}

#[test]
fn a_failed_source_is_not_the_end_of_the_data() {
    for (count, compacted) in [(1, false), (4, false), (2, true)] {
        let world = World::default();
        let (input, output) = (
            world.healthy().shard::<u64, u64>("in").unwrap(),
            world.healthy().shard::<u64, u64>("out").unwrap(),
        );
        (0..4).for_each(|time| append_part(&input, time, [time]));
        match compacted {
            true => drop(input.downgrade_since(&3).unwrap()),
            false => world.blob.delete(&world.parts()[2]).unwrap(),
        }
        let own = output.clone();
        workers(count, move |worker| {
            let sink = worker.dataflow(|scope| {
                let (rows, _source) =
                    persist_source(scope, &input, 0, ReadOptions::default().until(4));
                rows.persist(&own)
            });
            let kind = if compacted { ErrorKind::Unreadable } else { ErrorKind::Corrupt };
            assert_error(sink.finish(worker), kind, &["shard `in`"]);
        });
        assert_eq!(output.upper().unwrap(), at(0));
    }
}

#[test]
fn a_failed_source_fails_the_sinks_that_import_it() {
    let world = World::default();
    let (input, output) = (
        world.healthy().shard::<u64, u64>("in").unwrap(),
        world.healthy().shard::<u64, u64>("out").unwrap(),
    );
    append_part(&input, 0, [1]);
    world.blob.delete(&world.parts()[0]).unwrap();
    workers(2, move |worker| {
        let mut trace = worker.dataflow(|scope| {
            persist_source(scope, &input, 0, ReadOptions::default()).0.arrange_by_self().trace
        });
        let sink = worker
            .dataflow(|scope| trace.import(scope).as_collection(|row, _| *row).persist(&output));
        drop(trace);
        assert_error(sink.finish(worker), ErrorKind::Corrupt, &["missing"]);
    });
}

#[test]
fn a_slow_worker_holds_the_reading_back() {
    let world = World::default();
    (0..100).for_each(|time| append_part(&world.healthy().shard("s").unwrap(), time, [time]));
    let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
    let (before, resumed) = (world.faults.calls(Operation::Get), Arc::new(AtomicU64::new(0)));
    workers(2, move |worker| {
        let source = worker.dataflow(|scope| {
            persist_source(scope, &shard, 0, ReadOptions::default().until(100)).1
        });
        // Each worker in turn stops stepping, while the other goes on.
        for sleeper in 0..2 {
            if worker.index() == sleeper {
                eventually("the other worker is done", || resumed.load(SeqCst) > sleeper as u64);
            } else {
                idle(worker);
                assert!(world.faults.calls(Operation::Get) - before <= 20);
                resumed.fetch_add(1, SeqCst);
            }
        }
        source.finish(worker).unwrap();
        assert_eq!(world.faults.calls(Operation::Get) - before, 100);
    });
}

#[test]
fn a_source_ahead_of_the_upper_waits_and_compaction_repeats_nothing() {
    let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, [1]);
    workers(1, move |worker| {
        let seen = Rc::new(RefCell::new(Vec::new()));
        let mut read = |as_of, until| {
            let record = Rc::clone(&seen);
            worker.dataflow(|scope| {
                let (rows, source) =
                    persist_source(scope, &shard, as_of, ReadOptions::default().until(until));
                rows.inspect(move |update| record.borrow_mut().push(*update));
                source
            })
        };
        let (source, closed, backwards) = (read(100, 101), read(100, 101), read(0, 0));
        assert_error(backwards.finish(worker), ErrorKind::InvalidInput, &["later time"]);
        closed.close();
        assert_error(closed.finish(worker), ErrorKind::Unreadable, &["not complete"]);
        shard.append(Description::between(1, 20), []).unwrap();
        shard.downgrade_since(&19).unwrap();
        shard.compact().unwrap();
        shard.append(Description::between(20, 101), []).unwrap();
        source.finish(worker).unwrap();
        assert_eq!(seen.take(), [(1, 100, 1)]);
    });
}

#[test]
fn a_failure_that_nobody_has_heard_of_fails_the_next_dataflow() {
    let world = World::default();
    let (input, output) = (
        world.healthy().shard::<u64, u64>("in").unwrap(),
        world.healthy().shard::<u64, u64>("out").unwrap(),
    );
    append_part(&input, 0, [1]);
    world.blob.delete(&world.parts()[0]).unwrap();
    append_part(&output, 0, [1]);
    workers(1, move |worker| {
        let mut trace = worker.dataflow(|scope| {
            persist_source(scope, &input, 0, ReadOptions::default()).0.arrange_by_self().trace
        });
        while worker.step_or_park(Some(std::time::Duration::from_millis(10))) {}
        let options = timely_persist::PersistOptions::default().self_correcting();
        let sink = worker.dataflow(|scope| {
            trace.import(scope).as_collection(|row, _| *row).persist_with(&output, options)
        });
        assert_error(sink.finish(worker), ErrorKind::Corrupt, &["missing"]);
        assert_eq!(output.upper().unwrap(), at(1));
    });
}

#[test]
fn a_worker_that_panics_without_handles_does_not_abort_the_process() {
    /// Behaves as timely's channel to a process that has died.
    struct Poisoned(Arc<AtomicU64>);
    impl Drop for Poisoned {
        fn drop(&mut self) {
            self.0.fetch_add(1, SeqCst);
            assert!(std::thread::panicking(), "poisoned");
        }
    }
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    let drops = Arc::new(AtomicU64::new(0));
    let counted = Arc::clone(&drops);
    let outcomes = try_workers(1, move |worker| {
        let channel = Poisoned(Arc::clone(&counted));
        drop(worker.dataflow(|scope| {
            let (rows, source) = persist_source(scope, &shard, 0, ReadOptions::default());
            rows.inspect(move |_| _ = &channel);
            source
        }));
        panic!("lost another process");
    });
    assert!(outcomes[0].is_err());
    assert_eq!(drops.load(SeqCst), 1);
}
