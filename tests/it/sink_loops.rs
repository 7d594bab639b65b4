//! A sink inside a loop, whose frontier says nothing of later epochs once the input has closed.

use timely_persist::differential_dataflow::input::{Input, InputSession};
use timely_persist::differential_dataflow::operators::Iterate;
use timely_persist::timely::container::CapacityContainerBuilder;
use timely_persist::timely::dataflow::operators::ActivateCapability;
use timely_persist::timely::dataflow::operators::core::{UnorderedHandle, UnorderedInput};
use timely_persist::timely::order::Product;
use timely_persist::timely::progress::Antichain;
use timely_persist::timely::worker::Worker;
use timely_persist::{
    Description, ErrorKind, Persist, PersistOptions, Result, Shard, Sink, SinkStats, Store,
};

use crate::support::*;

type Round = Product<u64, u64>;
type Options = PersistOptions<Round>;

const ROUNDS: u64 = 20;

fn round(epoch: u64, round: u64) -> Round {
    Product::new(epoch, round)
}

fn new_shard() -> Shard<u64, Round> {
    Store::in_memory().unwrap().shard("s").unwrap()
}

fn modes() -> [Options; 3] {
    [Options::default(), Options::default().replica(), Options::default().self_correcting()]
}

/// Persists each round of a loop that counts down to a multiple of 100. Each of `epochs` adds a
/// number to it, and then the input closes.
fn count_down(
    worker: &mut Worker,
    shard: &Shard<u64, Round>,
    options: &Options,
    epochs: &[u64],
) -> Sink<Round> {
    let mut sink = None;
    let mut input: InputSession<u64, u64, isize> = worker.dataflow(|scope| {
        let (input, numbers) = scope.new_collection();
        numbers.iterate(|_, numbers| {
            sink = Some(numbers.clone().persist_with(shard, options.clone()));
            numbers.map(|n: u64| n - u64::from(!n.is_multiple_of(100))).consolidate()
        });
        input
    });
    for &epoch in epochs.iter().filter(|_| worker.index() == 0) {
        input.advance_to(epoch);
        input.insert(100 * epoch + ROUNDS);
    }
    sink.unwrap()
}

type Handle = UnorderedHandle<Round, CapacityContainerBuilder<Vec<(u64, Round, i64)>>>;

/// A sink whose input has whatever frontier the test gives it.
fn by_hand(
    worker: &mut Worker,
    shard: &Shard<u64, Round>,
) -> ((Handle, ActivateCapability<Round>), Sink<Round>) {
    worker.dataflow::<u64, _, _>(|outer| {
        outer.iterative(|inner| {
            let (input, updates) =
                inner.new_unordered_input::<CapacityContainerBuilder<Vec<(u64, Round, i64)>>>();
            (input, updates.persist(shard))
        })
    })
}

fn run(
    count: usize,
    shard: &Shard<u64, Round>,
    options: &Options,
    epochs: &'static [u64],
) -> Result<SinkStats> {
    let (shard, options) = (shard.clone(), options.clone());
    workers(count, move |worker| count_down(worker, &shard, &options, epochs).finish(worker))
        .remove(0)
}

/// Gives up once the first three rounds of epoch 0 are durable.
fn stop_in_mid_loop(count: usize, shard: &Shard<u64, Round>, options: &Options) {
    let (shard, options) = (shard.clone(), options.clone());
    workers(count, move |worker| {
        let sink = count_down(worker, &shard, &options, &[0]);
        while sink.durable().less_equal(&round(0, 2)) && sink.check().is_ok() {
            worker.step_or_park(Some(std::time::Duration::from_millis(1)));
        }
    });
}

#[track_caller]
fn assert_every_round(shard: &Shard<u64, Round>, epochs: &[u64]) {
    for (index, &epoch) in epochs.iter().enumerate() {
        for step in [0, 1, 2, 3, ROUNDS, u64::MAX] {
            let rows = epochs[..=index].iter().map(|own| 100 * own + ROUNDS.saturating_sub(step));
            assert_eq!(contents(shard, round(epoch, step)), ones(rows), "at ({epoch}, {step})");
        }
    }
}

#[test]
fn a_loop_that_outlasts_its_input_completes_its_own_epochs_and_no_others() {
    for (count, (mode, options)) in WORKER_COUNTS.into_iter().zip(modes().iter().enumerate()) {
        let shard = new_shard();
        run(count, &shard, options, &[0, 2]).unwrap();
        assert_eq!(shard.upper().unwrap(), at(round(3, 0)));
        // Only a correcting sink needs its whole input again.
        let next = run(count, &shard, options, if mode == 2 { &[0, 2, 3] } else { &[3] });
        assert_eq!(next.unwrap().dropped, 0);
        assert_eq!(shard.upper().unwrap(), at(round(4, 0)));
        assert_every_round(&shard, &[0, 2, 3]);
    }
}

#[test]
fn a_sink_that_stops_in_mid_loop_leaves_later_epochs_open() {
    for (count, options) in WORKER_COUNTS.into_iter().rev().zip(modes()) {
        let shard = new_shard();
        stop_in_mid_loop(count, &shard, &options);
        assert!(shard.upper().unwrap().less_equal(&round(1, 0)), "{:?}", shard.upper());
        run(count, &shard, &options, &[0, 1]).unwrap();
        assert_every_round(&shard, &[0, 1]);
    }
}

#[test]
fn a_replay_that_adds_no_rows_completes_its_epoch() {
    let (shard, upper) = (new_shard(), Antichain::from(vec![round(0, 99), round(1, 0)]));
    shard.append(Description::new(at(round(0, 0)), upper), []).unwrap();
    assert_eq!(run(2, &shard, &Options::default(), &[0]).unwrap().updates, 0);
    assert_eq!(shard.upper().unwrap(), at(round(1, 0)));
}

#[test]
fn rounds_can_be_awaited_on_any_worker_while_the_frontier_stays_in_an_epoch() {
    for waiter in 0..2 {
        let shard = new_shard();
        workers(2, move |worker| {
            let ((_input, mut held), sink) = by_hand(worker, &shard);
            held.downgrade(&round(0, 3));
            if worker.index() == waiter {
                sink.wait_for(worker, &round(0, 2)).unwrap();
                assert!(sink.durable().less_equal(&round(1, 0)), "{:?}", sink.durable());
                sink.wait_for(worker, &round(5, 2)).unwrap();
                assert!(sink.durable().less_equal(&round(6, 0)), "{:?}", sink.durable());
            }
            worker.step_while(|| sink.durable().less_equal(&round(5, 2)));
            drop(held);
            sink.finish(worker).unwrap();
            assert_eq!(shard.upper().unwrap(), at(round(6, 0)));
        });
    }
}

#[test]
fn rows_of_an_epoch_that_was_never_written_are_refused_and_not_dropped() {
    let shard = new_shard();
    let rounds = Description::between(round(0, 0), round(0, 3));
    shard.append(rounds, [(ROUNDS, round(0, 0), 1)]).unwrap();
    for options in &modes()[..2] {
        let refused = run(2, &shard, options, &[1]);
        assert_error(
            refused,
            ErrorKind::InvalidInput,
            &["`s`", "of every later epoch", "new shard"],
        );
    }
    assert!(run(2, &shard, &Options::default(), &[0]).unwrap().dropped > 0);
}

#[test]
fn the_last_epoch_of_all_ends_just_past_its_newest_round() {
    let shard = new_shard();
    workers(1, move |worker| {
        let ((mut input, held), sink) = by_hand(worker, &shard);
        input.activate().session(&held).give((7, round(u64::MAX, 2), 1));
        drop(held);
        sink.finish(worker).unwrap();
        assert_eq!(shard.upper().unwrap(), at(round(u64::MAX, 3)));
    });
}

#[test]
fn resetting_a_checkpoint_in_mid_loop_takes_up_no_later_epoch() {
    let (earliest, next) = (round(0, 3), round(1, 0));
    for upper in [vec![earliest, next], vec![next, earliest]] {
        let shard = new_shard();
        let own = shard.clone();
        workers(1, move |worker| {
            let ((_input, start), sink) = by_hand(worker, &own);
            sink.checkpoint(round(0, 0), &"position").unwrap();
            let _held = [start.delayed(&round(0, 1)), start.delayed(&next)];
            drop(start);
            sink.wait_for(worker, &round(0, 0)).unwrap();
        });
        shard.append(Description::new(shard.upper().unwrap(), upper.into()), []).unwrap();
        shard.reset_checkpoint().unwrap();
        assert_eq!(shard.upper().unwrap(), at(next));
    }
}
