//! The whole sink, when nothing fails.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use timely_persist::arrow_array::{RecordBatch, StringViewArray, UInt64Array};
use timely_persist::differential_dataflow::input::Input as _;
use timely_persist::storage::{Fault, Operation};
use timely_persist::timely::dataflow::operators::{Input, Probe};
use timely_persist::timely::progress::Antichain;
use timely_persist::{BufferOptions, Description, ErrorKind, Persist, PersistOptions, Store};

use crate::support::*;

#[test]
fn nothing_is_visible_until_a_stalled_worker_moves_on() {
    for count in WORKER_COUNTS {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        let barrier = Arc::new(Barrier::new(count));
        workers(count, move |worker| {
            let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
            input.insert(worker.index() as u64);
            input.flush();
            if worker.index() > 0 {
                close_epoch(&mut input, 3);
            }
            idle(worker);
            assert_eq!((shard.upper().unwrap(), shard.info().unwrap().updates), (at(0), 0));
            barrier.wait();
            close_epoch(&mut input, 3);
            sink.wait_for(worker, &3).unwrap();
            assert_eq!((sink.durable(), contents(&shard, 3)), (at(4), ones(0..count as u64)));
            drop(input);
            assert_eq!(sink.finish(worker).unwrap().updates, count as u64);
        });
    }
}

#[test]
fn a_closed_input_leaves_the_shard_open_just_past_the_newest_update() {
    for (count, seal) in [(1, false), (4, false), (2, true)] {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        let own = shard.clone();
        workers(count, move |worker| {
            let options =
                if seal { PersistOptions::default().seal() } else { PersistOptions::default() };
            let (mut input, sink) = sink_into(worker, &own, options);
            if worker.index() == count - 1 {
                input.update_at(1, 7, 1);
            }
            drop(input);
            sink.finish(worker).unwrap();
        });
        assert_eq!(shard.upper().unwrap(), if seal { Antichain::new() } else { at(8) });
        assert_eq!((contents(&shard, 6), contents(&shard, 7)), (Vec::new(), ones([1])));
    }
}

#[test]
fn waiting_for_a_time_of_a_closed_input_commits_it() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    workers(2, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
        input.insert(1);
        drop(input);
        sink.wait_for(worker, &5).unwrap();
        assert_eq!(contents(&shard, 5), [(1, 2)]);
    });
}

#[test]
fn a_restart_drops_and_counts_what_is_durable_already() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    for (epochs, dropped) in [(3, 0), (5, 6)] {
        let shard = shard.clone();
        let stats = workers(2, move |worker| {
            let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
            for time in 0..epochs {
                input.insert(time);
                close_epoch(&mut input, time);
                sink.wait_for(worker, &time).unwrap();
            }
            drop(input);
            sink.finish(worker).unwrap()
        });
        assert_eq!((stats[0], stats[0].dropped), (stats[1], dropped));
    }
    assert_eq!(contents(&shard, 4), (0..5).map(|row| (row, 2)).collect::<Vec<_>>());
}

#[test]
fn a_checkpoint_commits_with_its_time() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    workers(1, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
        sink.checkpoint(0, &"first").unwrap();
        sink.checkpoint(1, &"second").unwrap();
        close_epoch(&mut input, 0);
        sink.wait_for(worker, &0).unwrap();
        assert_eq!(shard.checkpoint::<String>().unwrap(), (Some("first".into()), at(1)));
        drop(input);
        sink.finish(worker).unwrap();
        assert_eq!(shard.checkpoint::<String>().unwrap(), (Some("second".into()), at(2)));
    });
}

#[test]
fn record_batches_are_stored_by_column_name() {
    let shard = Store::in_memory().unwrap().shard::<(u64, String), u64>("s").unwrap();
    let arrow = shard.arrow();
    workers(2, move |worker| {
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, batches) = scope.new_input::<Vec<RecordBatch>>();
            (input, batches.persist(&arrow))
        });
        input.advance_to(2);
        let (text, numbers) =
            (StringViewArray::from(vec!["b", "a"]), UInt64Array::from(vec![2, 1]));
        input.send(
            RecordBatch::try_from_iter([
                ("_1", Arc::new(text) as _),
                ("_0", Arc::new(numbers) as _),
            ])
            .unwrap(),
        );
        drop(input);
        sink.finish(worker).unwrap();
    });
    assert_eq!(contents(&shard, 1), []);
    assert_eq!(contents(&shard, 2), [((1, "a".into()), 2), ((2, "b".into()), 2)]);
}

#[test]
fn an_update_behind_the_frontier_or_beyond_64_bits_is_an_error() {
    for (update, kind) in
        [((1, 0, 1), ErrorKind::InvalidInput), ((1, 1, i128::MAX), ErrorKind::Overflow)]
    {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        workers(1, move |worker| {
            let (mut input, sink) = worker.dataflow(|scope| {
                let (input, updates) = scope.new_input::<Vec<(u64, u64, i128)>>();
                (input, updates.persist(&shard))
            });
            input.advance_to(1);
            sink.wait_for(worker, &0).unwrap();
            input.send(update);
            drop(input);
            assert_error(sink.finish(worker), kind, &["shard `s`"]);
        });
    }
}

#[test]
fn the_durable_stream_follows_commits_and_closes_at_the_end() {
    let world = World::default();
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    world.faults.always(Operation::CompareAndSet, Fault::Delay(Duration::from_millis(20)));
    workers(2, move |worker| {
        let (mut input, sink, probe) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection::<u64, isize>();
            let sink = rows.persist(&shard);
            let (probe, _) = sink.durable_stream(scope).probe();
            (input, sink, probe)
        });
        for time in 0..3 {
            close_epoch(&mut input, time);
            worker.step_while(|| probe.less_equal(&time));
            assert!(!shard.upper().unwrap().less_equal(&time));
        }
        drop(input);
        sink.finish(worker).unwrap();
        worker.step_while(|| !probe.done());
    });
}

/// Case S5.
#[test]
fn small_epochs_of_many_workers_write_no_blobs() {
    let world = World::default();
    let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
    let (own, puts) = (shard.clone(), world.faults.calls(Operation::Put));
    workers(8, move |worker| {
        let (mut input, sink) = sink_into(worker, &own, PersistOptions::default());
        for time in 0..2000 {
            input.insert(time * 8 + worker.index() as u64);
            close_epoch(&mut input, time);
            if time % 20 == 0 {
                sink.wait_for(worker, &time).unwrap();
            }
        }
        drop(input);
        sink.finish(worker).unwrap();
    });
    assert_eq!(world.faults.calls(Operation::Put), puts);
    assert_eq!(contents(&shard, 1999), ones(0..16_000));
}

/// Case S6.
#[test]
fn a_stalled_frontier_under_many_times_spills_and_writes_few_parts() {
    for times in [1, 100_000] {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        let own = shard.clone();
        let stats = workers(2, move |worker| {
            let (mut input, sink) =
                sink_into(worker, &own, PersistOptions::default().memory(600 << 10));
            for row in (worker.index() as u64..100_000).step_by(2) {
                input.update_at(row, row % times, 1);
                if row % 1000 < 2 {
                    input.flush();
                    worker.step();
                }
            }
            drop(input);
            sink.finish(worker).unwrap()
        });
        assert!(stats[0].spills >= 10 && stats[0].parts == 2 && stats[0].commits == 1, "{stats:?}");
        assert!(contents(&shard, times - 1) == ones(0..100_000));
    }
}

/// Case S8. The distant updates are all in blobs, so any commit that touched them would read some.
#[test]
fn small_commits_do_not_touch_distant_updates() {
    let world = World::default();
    let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
    workers(1, move |worker| {
        let buffer = BufferOptions::default()
            .batch_buffer_bytes(100 << 10)
            .page_bytes(16 << 10)
            .local_store_bytes(1);
        let (mut input, sink) =
            sink_into(worker, &shard, PersistOptions::default().buffer_options(buffer));
        (0..50_000).for_each(|row| input.update_at(row, 1_000_000 + row, 1));
        for time in 0..300 {
            input.insert(time);
            close_epoch(&mut input, time);
            let reads = world.faults.calls(Operation::Get);
            sink.wait_for(worker, &time).unwrap();
            assert!(time < 3 || world.faults.calls(Operation::Get) == reads);
        }
        drop(input);
        let stats = sink.finish(worker).unwrap();
        assert!(stats.updates == 50_300 && stats.parts > 5, "{stats:?}");
    });
}

#[test]
fn a_slow_store_gets_fewer_commits() {
    let world = World::default();
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    let stalled = Arc::new(parking_lot::Mutex::new(()));
    let gate = Arc::clone(&stalled);
    world.faults.script(move |operation, _| {
        (operation == Operation::CompareAndSet).then(|| drop(gate.lock())).and(None)
    });
    workers(1, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
        let stall = stalled.lock();
        for time in 0..200 {
            input.insert(time);
            close_epoch(&mut input, time);
            worker.step();
        }
        drop(input);
        idle(worker);
        drop(stall);
        assert!(sink.finish(worker).unwrap().commits <= 3);
        assert_eq!(contents(&shard, 199), ones(0..200));
    });
}

#[test]
fn a_retention_window_moves_since() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    shard.append(Description::between(0, 1), [(1, 0, 1)]).unwrap();
    workers(1, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default().retain(3));
        close_epoch(&mut input, 9);
        sink.wait_for(worker, &9).unwrap();
        assert_error(shard.snapshot(&6), ErrorKind::Unreadable, &["times 7 to 9"]);
        assert_eq!(contents(&shard, 7), ones([1]));
    });
}
