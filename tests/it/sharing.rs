//! What many sinks share: the store's threads, the memory budget, and in a cluster the compaction.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use timely_persist::storage::{Faults, Operation};
use timely_persist::timely::worker::Worker;
use timely_persist::{BufferOptions, PersistOptions, Store};

use crate::support::*;

#[test]
fn hundreds_of_sinks_commit_on_a_few_threads() {
    let (world, threads) = (World::default(), Arc::new(Mutex::new(HashSet::new())));
    let store = world.store();
    let shards: Vec<_> =
        (0..200).map(|n| store.shard::<u64, u64>(&n.to_string()).unwrap()).collect();
    let (own, most) = (shards.clone(), Arc::new(AtomicUsize::new(0)));
    let at_once = Arc::clone(&most);
    world.faults.script(move |operation, _| {
        if operation == Operation::CompareAndSet {
            threads.lock().insert(std::thread::current().id());
            std::thread::sleep(Duration::from_millis(50));
            let mut threads = threads.lock();
            at_once.fetch_max(threads.len(), SeqCst);
            threads.remove(&std::thread::current().id());
        }
        None
    });
    workers(1, move |worker| {
        let sink = |shard| sink_into(worker, shard, PersistOptions::default());
        let (mut inputs, sinks): (Vec<_>, Vec<_>) = own.iter().map(sink).unzip();
        for input in &mut inputs {
            input.insert(7);
            close_epoch(input, 0);
        }
        sinks.iter().for_each(|sink| sink.wait_for(worker, &0).unwrap());
        drop(inputs);
        sinks.into_iter().for_each(|sink| _ = sink.finish(worker).unwrap());
    });
    assert!((2..=40).contains(&most.load(SeqCst)), "{most:?} commits at once");
    assert!(shards.iter().all(|shard| contents(shard, 0) == [(7, 1)]));
}

/// Whether a sink that holds 6 MB of a budget of 24 MiB spills while it rests, once ten others have been given
/// `others` rows each. Its spill folder is missing, so a spill shows at once as a failure. `test` tells the budget
/// from those of other tests.
fn spills_beside(others: u64, test: usize) -> bool {
    let store = World::default().store();
    let run = move |worker: &mut Worker| {
        let (folder, buffer) =
            (tempfile::tempdir().unwrap(), BufferOptions::default().memory((24 << 20) + test));
        let sink = |number: usize| {
            let shard = store.shard::<String, u64>(&number.to_string()).unwrap();
            let spills = folder.path().join(if number == 0 { "missing" } else { "" });
            let options =
                PersistOptions::default().buffer_options(buffer.clone().spill_folder(spills));
            sink_into(worker, &shard, options)
        };
        let (mut inputs, sinks): (Vec<_>, Vec<_>) = (0..11).map(sink).unzip();
        for (input, rows) in inputs.iter_mut().zip([6000].into_iter().chain([others; 10])) {
            (0..rows).for_each(|row| input.insert(format!("{row:1000}")));
            input.flush();
            idle(worker);
            assert!(rows == others || sinks[0].check().is_ok(), "alone, it has room");
        }
        (0..if others > 10 { 500 } else { 5 }).any(|_| {
            idle(worker);
            sinks[0].check().is_err_and(|error| error.to_string().contains("cannot spill"))
        })
    };
    workers(1, run)[0]
}

#[test]
fn sinks_of_small_batches_leave_the_budget_to_a_large_one() {
    assert!(!spills_beside(10, 1));
}

#[test]
fn a_sink_that_rests_with_a_full_buffer_spills_it_when_others_need_the_room() {
    assert!(spills_beside(300, 2));
}

#[test]
fn a_process_that_only_writes_parts_takes_over_the_merges_that_the_leader_has_no_time_for() {
    let (world, stalled) = (World::default(), Arc::new(AtomicBool::new(true)));
    // Each worker opens the store for itself, as a process of a cluster does.
    let faults = [Faults::default(), Faults::default()];
    let readers = Arc::new(Mutex::new(HashSet::new()));
    for (process, own) in faults.iter().enumerate() {
        let (readers, stalled) = (Arc::clone(&readers), Arc::clone(&stalled));
        // Only merges read parts. Whichever begins first stands still until the other process has begun one too.
        own.script(move |operation, key| {
            if operation == Operation::Get && key.starts_with("parts/") {
                readers.lock().insert(process);
                stalled.fetch_and(readers.lock().len() < 2, SeqCst);
                eventually("both processes merge", || !stalled.load(SeqCst));
            }
            None
        });
    }
    const EPOCHS: u64 = 17;
    const ROWS: u64 = 65;
    let own = world.clone();
    workers(2, move |worker| {
        let store = own.open(Store::builder(), &faults[worker.index()]);
        let shard = store.shard::<Vec<u8>, u64>("s").unwrap();
        // A budget to each, or their merges would take turns.
        let options = PersistOptions::default().memory((512 << 20) + worker.index());
        let (mut input, sink) = sink_into(worker, &shard, options);
        let mut random = fastrand::Rng::with_seed(worker.index() as u64);
        for epoch in 0..EPOCHS {
            // Just enough to make a large run.
            for _ in 0..ROWS {
                let mut row = vec![0; 64 << 10];
                random.fill(&mut row);
                input.insert(row);
            }
            close_epoch(&mut input, epoch);
            sink.wait_for(worker, &epoch).unwrap();
        }
        drop(input);
        sink.finish(worker).unwrap();
    });
    let info = world.healthy().open_shard::<u64>("s").unwrap().info().unwrap();
    assert_eq!((readers.lock().len(), info.updates), (2, 2 * EPOCHS * ROWS));
    assert!(info.runs <= 4, "{} runs", info.runs);
}
