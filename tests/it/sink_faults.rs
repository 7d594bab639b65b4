//! A failed sink never looks durable, and never hangs.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use timely_persist::differential_dataflow::input::Input;
use timely_persist::storage::{Fault, Operation};
use timely_persist::timely::dataflow::operators::Probe;
use timely_persist::timely::progress::Antichain;
use timely_persist::{
    BufferOptions, Description, Error, ErrorKind, Persist, PersistOptions, Store,
};

use crate::support::*;

/// Case S1.
#[test]
fn a_worker_that_gives_up_in_mid_epoch_commits_none_of_it() {
    for (count, panics) in [(1, false), (2, false), (2, true), (4, false), (4, true)] {
        for culprit in 0..count {
            let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
            let own = shard.clone();
            let outcomes = try_workers(count, move |worker| {
                let (mut input, sink) = sink_into(worker, &own, PersistOptions::default());
                input.insert(0);
                close_epoch(&mut input, 0);
                sink.wait_for(worker, &0)?;
                input.insert(1);
                input.flush();
                worker.step();
                if worker.index() == culprit {
                    assert!(!panics, "a planned panic");
                    return Err(Error::new(ErrorKind::Aborted, "the worker's own error"));
                }
                close_epoch(&mut input, 1);
                drop(input);
                sink.finish(worker)
            });
            outcomes
                .into_iter()
                .flatten()
                .for_each(|outcome| assert_error(outcome, ErrorKind::Aborted, &[]));
            assert_eq!(
                (shard.upper().unwrap(), contents(&shard, 0)),
                (at(1), vec![(0, count as i64)])
            );
        }
    }
}

#[test]
fn dropped_handle_commits_no_partial_epoch() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    let own = shard.clone();
    workers(2, move |worker| {
        let (mut input, _sink) = sink_into(worker, &own, PersistOptions::default());
        input.insert(1);
        drop(input);
        idle(worker);
    });
    let own = shard.clone();
    workers(2, move |worker| {
        let mut input = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection::<u64, isize>();
            drop(rows.persist(&own));
            input
        });
        input.insert(1);
    });
    assert_eq!((shard.upper().unwrap(), shard.info().unwrap().updates), (at(0), 0));
}

/// Case S2.
#[test]
fn a_failed_write_holds_the_frontier_and_returns_the_cause() {
    let gone = BufferOptions::default()
        .batch_buffer_bytes(1000)
        .inline_bytes(0)
        .spill_folder("/no/such/folder");
    let cases = [
        (Some(Operation::Put), never_inline(), "no space left"),
        (Some(Operation::CompareAndSet), BufferOptions::default(), "no space left"),
        (None, gone, "/no/such/folder"),
    ];
    for (operation, buffer, cause) in cases {
        let world = World::default();
        let shard = world.store().shard::<u64, u64>("s").unwrap();
        let (own, barrier) = (shard.clone(), Arc::new(Barrier::new(2)));
        workers(2, move |worker| {
            let (mut input, sink, probe) = worker.dataflow(|scope| {
                let (input, rows) = scope.new_collection::<u64, isize>();
                let sink = rows
                    .persist_with(&own, PersistOptions::default().buffer_options(buffer.clone()));
                let (probe, _) = sink.durable_stream(scope).probe();
                (input, sink, probe)
            });
            close_epoch(&mut input, 0);
            sink.wait_for(worker, &0).unwrap();
            barrier.wait();
            operation
                .into_iter()
                .for_each(|operation| world.faults.always(operation, Fault::DiskFull));
            (0..100).filter(|_| worker.index() == 0).for_each(|row| input.insert(row));
            close_epoch(&mut input, 1);
            assert_error(sink.wait_for(worker, &1), ErrorKind::Io, &[cause, "shard `s`"]);
            assert_eq!(sink.durable(), at(1));
            drop(input);
            assert_error(sink.finish(worker), ErrorKind::Io, &[cause]);
            idle(worker);
            assert!(probe.less_equal(&1), "a failed sink looks durable");
        });
        assert_eq!(shard.upper().unwrap(), at(1));
    }
}

/// Case S3.
#[test]
fn lost_replies_commit_each_row_once() {
    let world = World::default();
    let shard = world
        .open(Store::builder().clock(world.clock.clone()), &world.faults)
        .shard::<u64, u64>("s")
        .unwrap();
    let (own, calls) = (shard.clone(), AtomicU64::new(0));
    world.faults.script(move |operation, _| {
        (operation == Operation::CompareAndSet && calls.fetch_add(1, SeqCst) % 2 == 0)
            .then_some(Fault::LoseReply)
    });
    workers(2, move |worker| {
        let (mut input, sink) =
            sink_into(worker, &own, PersistOptions::default().buffer_options(never_inline()));
        for time in 0..20 {
            input.insert(time * 2 + worker.index() as u64);
            close_epoch(&mut input, time);
            sink.wait_for(worker, &time).unwrap();
        }
        drop(input);
        assert_eq!(sink.finish(worker).unwrap().commits, 20);
    });
    world.faults.heal();
    assert_eq!(contents(&shard, 19), ones(0..40));
}

/// Case S4.
#[test]
fn a_shard_that_moves_or_is_sealed_as_the_sink_starts_is_a_clear_error() {
    for (upper, kind) in [(at(1), ErrorKind::Conflict), (Antichain::new(), ErrorKind::Sealed)] {
        for first in 0..2 {
            let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
            let (own, upper, barrier) = (shard.clone(), upper.clone(), Arc::new(Barrier::new(2)));
            workers(2, move |worker| {
                // The two workers look at the shard on either side of a stranger's commit.
                let options = || PersistOptions::default().resume_at(at(0));
                let early = (worker.index() == first).then(|| {
                    let built = sink_into(worker, &own, options());
                    own.append(Description::new(at(0), upper.clone()), [(9, 0, 1)]).unwrap();
                    built
                });
                barrier.wait();
                let (mut input, sink) = early.unwrap_or_else(|| sink_into(worker, &own, options()));
                input.insert(1);
                close_epoch(&mut input, 1);
                assert_error(sink.wait_for(worker, &0), kind, &["shard `s`"]);
            });
            assert_eq!(contents(&shard, 0), ones([9]));
        }
    }
}

/// Case S9.
#[test]
fn a_stalled_store_holds_the_input_back() {
    for (operation, rows_per_epoch) in [(Operation::Put, 3000), (Operation::CompareAndSet, 30)] {
        let world = World::default();
        let shard = world.manual(&world.faults).shard::<String, u64>("s").unwrap();
        let stalled = Arc::new(parking_lot::Mutex::new(()));
        let (gate, stall) = (Arc::clone(&stalled), stalled.lock());
        world
            .faults
            .script(move |called, _| (called == operation).then(|| drop(gate.lock())).and(None));
        let sent = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&sent);
        let run = std::thread::spawn(move || {
            workers(1, move |worker| {
                let (mut input, sink) =
                    sink_into(worker, &shard, PersistOptions::default().memory(4 << 20));
                for time in 0..30_000 / rows_per_epoch {
                    (0..rows_per_epoch).for_each(|row| input.insert(format!("{row:1000}")));
                    close_epoch(&mut input, time);
                    (0..4).for_each(|_| _ = worker.step());
                    counter.fetch_add(rows_per_epoch, SeqCst);
                }
                drop(input);
                sink.finish(worker).unwrap().updates
            })
        });
        let mut before = 0;
        eventually("the input stops", || {
            std::thread::sleep(Duration::from_millis(500));
            before > 0 && before == sent.load(SeqCst) || {
                before = sent.load(SeqCst);
                false
            }
        });
        assert!(before < 12_000, "{before} rows of 1 kB were taken in");
        drop(stall);
        assert_eq!(run.join().unwrap(), [30_000]);
    }
}

#[test]
fn a_worker_can_start_over_after_a_failure() {
    let world = World::default();
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    world.faults.always(Operation::CompareAndSet, Fault::Refuse);
    workers(1, move |worker| {
        let mut attempt = || {
            let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
            input.insert(1);
            drop(input);
            sink.finish(worker)
        };
        assert_error(attempt(), ErrorKind::Io, &["refused"]);
        world.faults.heal();
        attempt().unwrap();
        assert_eq!(contents(&shard, 0), ones([1]));
    });
}
