//! What the other workers hold while one worker's upload is slow.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use timely_persist::storage::Operation;
use timely_persist::timely::dataflow::operators::{Input, Inspect};
use timely_persist::{
    PersistOptions, Sink, append_batches, mint_batch_descriptions, split_frontier, write_batches,
};

use crate::support::*;

const WORKERS: usize = 6;
const ROW_BYTES: u64 = 10 << 10;

/// So many rows are just few enough to travel as they are.
const SMALL_BATCH: u64 = 12;

/// `EPOCHS` sets how many epochs pass during the upload, up to 1,000.
#[test]
fn finished_batches_do_not_pile_up_behind_one_slow_upload() {
    let epochs = std::env::var("EPOCHS").map_or(60, |epochs| epochs.parse().unwrap());
    let world = World::default();
    let shard = world.store().shard::<String, u64>("s").unwrap();
    let (stalled, first) = (Arc::new(AtomicBool::new(true)), AtomicBool::new(true));
    let stall = Arc::clone(&stalled);
    world.faults.script(move |operation, _| {
        if operation == Operation::Put && first.swap(false, SeqCst) {
            eventually("the upload may end", || !stall.load(SeqCst));
        }
        None
    });
    let (emitted, barrier) = (Arc::new(AtomicU64::new(0)), Barrier::new(WORKERS));
    let outcomes = workers(WORKERS, move |worker| {
        let count = Arc::clone(&emitted);
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, updates) = scope.new_input::<Vec<(String, u64, i64)>>();
            let sink = Sink::new(scope, &shard, PersistOptions::default());
            let (updates, frontier) = split_frontier(updates);
            let descriptions = mint_batch_descriptions(&sink, frontier);
            let batches = write_batches(&sink, updates, descriptions.clone())
                .inspect(move |batch| _ = count.fetch_add(batch.updates(), SeqCst));
            append_batches(&sink, descriptions, batches);
            (input, sink)
        });
        let index = worker.index();
        for epoch in 0..epochs {
            let rows = match (index, epoch) {
                (0, 0) => 100,
                (0, _) => 0,
                _ => SMALL_BATCH,
            };
            for row in 0..rows {
                let text = format!("{index} {epoch} {row}") + &"x".repeat(ROW_BYTES as usize);
                input.send((text, epoch, 1));
            }
            input.advance_to(epoch + 1);
            for _ in 0..4 {
                worker.step();
                barrier.wait();
            }
        }
        let held = emitted.load(SeqCst) * ROW_BYTES;
        barrier.wait();
        stalled.store(false, SeqCst);
        // What the input has passed commits without the consent that its end needs.
        drop(input);
        eventually("all epochs are durable", || {
            worker.step();
            !sink.durable().less_than(&epochs)
        });
        (held, sink.finish(worker).unwrap().updates)
    });
    let (held, updates) = outcomes[0];
    assert!((1..10 << 20).contains(&held), "{held} bytes waited for the commit");
    assert_eq!(updates, 100 + (WORKERS as u64 - 1) * epochs * SMALL_BATCH);
}
