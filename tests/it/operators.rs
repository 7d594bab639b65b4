//! Each of the three operators alone, tested by frontiers.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Barrier};

use timely_persist::timely::dataflow::operators::{Input, Inspect, Probe};
use timely_persist::timely::dataflow::{ProbeHandle, Stream};
use timely_persist::timely::progress::Antichain;
use timely_persist::{
    Description, PersistOptions, Sink, Store, append_batches, mint_batch_descriptions,
    write_batches,
};

use crate::support::*;

type Seen<D> = Rc<RefCell<Vec<D>>>;

fn watch<D: Clone + 'static>(stream: Stream<'_, u64, Vec<D>>) -> (Seen<D>, ProbeHandle<u64>) {
    let (seen, probe) = (Seen::default(), ProbeHandle::new());
    let record = Rc::clone(&seen);
    stream.inspect(move |item| record.borrow_mut().push(item.clone())).probe_with(&probe);
    (seen, probe)
}

#[test]
fn mint_emits_contiguous_descriptions_from_the_upper_to_every_worker() {
    for count in WORKER_COUNTS {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        shard.append(Description::between(0, 3), []).unwrap();
        let barrier = Arc::new(Barrier::new(count));
        workers(count, move |worker| {
            let (mut input, _sink, (seen, probe)) = worker.dataflow(|scope| {
                let (input, stream) = scope.new_input::<Vec<()>>();
                let sink = Sink::new(scope, &shard, PersistOptions::default());
                let watched = watch(mint_batch_descriptions(&sink, stream));
                (input, sink, watched)
            });
            input.advance_to(2);
            idle(worker);
            assert_eq!(*seen.borrow(), []);
            for time in [5, 6] {
                input.advance_to(time);
                worker.step_while(|| probe.less_than(&time));
            }
            drop(input);
            worker.step_while(|| !probe.done());
            let last = Description::new(at(6), Antichain::new());
            assert_eq!(
                *seen.borrow(),
                [Description::between(3, 5), Description::between(5, 6), last]
            );
            barrier.wait();
        });
    }
}

#[test]
fn write_waits_for_both_the_description_and_the_frontier() {
    for (count, rows) in WORKER_COUNTS.into_iter().flat_map(|count| [(count, 3), (count, 20_000)]) {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        let barrier = Arc::new(Barrier::new(count));
        workers(count, move |worker| {
            let (mut updates, mut descriptions, _sink, (seen, probe)) = worker.dataflow(|scope| {
                let (updates, update_stream) = scope.new_input::<Vec<(u64, u64, i64)>>();
                let (descriptions, description_stream) = scope.new_input();
                let sink = Sink::new(scope, &shard, PersistOptions::default());
                let watched = watch(write_batches(&sink, update_stream, description_stream));
                (updates, descriptions, sink, watched)
            });
            // The data comes first, and the last worker of several has none.
            let busy = count == 1 || worker.index() + 1 < count;
            (0..rows).filter(|_| busy).for_each(|row| updates.send((row, row % 3, 1)));
            updates.advance_to(1);
            idle(worker);
            descriptions.send(Description::between(0, 2));
            descriptions.advance_to(2);
            idle(worker);
            assert!(seen.borrow().is_empty() && probe.less_equal(&0));
            barrier.wait();

            updates.advance_to(9);
            worker.step_while(|| probe.less_than(&2));
            assert!(probe.less_equal(&2));
            let batches: Vec<_> =
                seen.take().iter().map(|batch| (batch.updates(), batch.parts())).collect();
            let expected = (rows - rows / 3, usize::from(rows > 3));
            assert_eq!(batches, if busy { vec![expected] } else { Vec::new() });
            assert_eq!(shard.upper().unwrap(), at(0));
            barrier.wait();
        });
    }
}

#[test]
fn append_waits_for_the_batches_frontier_and_fuses_empty_descriptions() {
    for count in WORKER_COUNTS {
        let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
        let barrier = Arc::new(Barrier::new(count));
        workers(count, move |worker| {
            let (mut descriptions, mut batches, sink, (_, durable)) = worker.dataflow(|scope| {
                let ((descriptions, description_stream), (batches, batch_stream)) =
                    (scope.new_input(), scope.new_input());
                let sink = Sink::new(scope, &shard, PersistOptions::default());
                let watched = watch(append_batches(&sink, description_stream, batch_stream));
                (descriptions, batches, sink, watched)
            });
            (0..5).for_each(|time| descriptions.send(Description::between(time, time + 1)));
            descriptions.advance_to(5);
            idle(worker);
            assert_eq!((shard.upper().unwrap(), sink.durable()), (at(0), at(0)));
            barrier.wait();

            batches.advance_to(4);
            worker.step_while(|| durable.less_than(&4));
            idle(worker);
            assert_eq!(
                (shard.upper().unwrap(), sink.durable(), sink.stats().commits),
                (at(4), at(4), 1)
            );
            assert!(durable.less_equal(&4));
            barrier.wait();
        });
    }
}
