//! Random histories against a model that keeps every update and recomputes from scratch.

use std::time::Duration;

use proptest::prelude::*;
use timely_persist::timely::dataflow::Scope;
use timely_persist::timely::dataflow::operators::core::UnorderedInput;
use timely_persist::timely::order::Product;
use timely_persist::timely::progress::Antichain;
use timely_persist::timely::worker::Worker;
use timely_persist::{
    Appended, BufferKind, BufferOptions, Description, Event, Persist, PersistOptions, Shard,
    ShardTime, timely,
};

use crate::support::*;

type Update<T> = (u8, T, i64);

/// A small space of times, so that updates collide.
trait Small: ShardTime + Copy {
    fn all() -> Vec<Self>;

    /// Builds in a scope of these times.
    fn dataflow<R>(worker: &mut Worker, build: impl FnOnce(Scope<'_, Self>) -> R) -> R;
}

impl Small for u64 {
    fn all() -> Vec<u64> {
        (0..16).collect()
    }

    fn dataflow<R>(worker: &mut Worker, build: impl FnOnce(Scope<'_, Self>) -> R) -> R {
        worker.dataflow(build)
    }
}

impl Small for Product<u64, u32> {
    fn all() -> Vec<Self> {
        (0..5).flat_map(|outer| (0..5).map(move |inner| Product::new(outer, inner))).collect()
    }

    fn dataflow<R>(worker: &mut Worker, build: impl FnOnce(Scope<'_, Self>) -> R) -> R {
        worker.dataflow(|outer| outer.iterative(build))
    }
}

fn pick<T: Small>(random: &mut fastrand::Rng, wanted: impl Fn(&T) -> bool) -> Option<T> {
    random.choice(T::all().into_iter().filter(wanted).collect::<Vec<_>>())
}

/// `frontier` with a few more times complete. It is empty once all are.
fn step<T: Small>(random: &mut fastrand::Rng, frontier: &Antichain<T>) -> Antichain<T> {
    (0..random.usize(1..4)).fold(frontier.clone(), |frontier, _| {
        let done = random.choice(frontier.to_vec());
        T::all()
            .into_iter()
            .filter(|time| frontier.less_equal(time) && Some(*time) != done)
            .collect()
    })
}

fn tiny_buffer(random: &mut fastrand::Rng) -> BufferOptions {
    let kind = if random.bool() { BufferKind::Arrow } else { BufferKind::Vec };
    let options = BufferOptions::default()
        .kind(kind)
        .inline_bytes(random.usize(0..2) * 5000)
        .page_bytes(random.usize(20..400));
    options.batch_buffer_bytes(random.usize(1..5000)).local_store_bytes(random.u64(1..8000))
}

#[track_caller]
fn check_all_times<T: Small>(shard: &Shard<u8, T>, model: &[Update<T>], from: &Antichain<T>) {
    let (since, upper) = (shard.since().unwrap(), shard.upper().unwrap());
    for time in T::all()
        .into_iter()
        .filter(|time| since.less_equal(time) && from.less_equal(time) && !upper.less_equal(time))
    {
        assert_eq!(contents(shard, time), accumulate(model, &time), "as of {time:?}");
    }
}

fn shard_history<T: Small>(seed: u64) {
    let (random, world) = (&mut fastrand::Rng::with_seed(seed), World::default());
    let open = || world.healthy().shard::<u8, T>("s").unwrap();
    let (mut shard, mut model, start) = (open(), Vec::new(), at(T::minimum()));
    let mut listeners = Vec::new();
    for _ in 0..40 {
        let (since, upper) = (shard.since().unwrap(), shard.upper().unwrap());
        let readable = pick(random, |time| since.less_equal(time) && !upper.less_equal(time));
        match (random.u8(0..11), readable) {
            (0..4, _) if !upper.is_empty() => {
                let description = Description::new(upper.clone(), step(random, &upper));
                let mut builder =
                    shard.batch_with(description.clone(), &tiny_buffer(random)).unwrap();
                for _ in 0..random.usize(0..12) {
                    let update = (
                        random.u8(0..4),
                        pick(random, |time| description.contains(time)).unwrap(),
                        random.i64(-2..3),
                    );
                    builder.add(&update.0, update.1, update.2).unwrap();
                    model.push(update);
                }
                assert_eq!(
                    shard.compare_and_append(&[&builder.finish().unwrap()], &description).unwrap(),
                    Appended::Committed
                );
            }
            (4, Some(time)) => drop(shard.downgrade_since(&time).unwrap()),
            (5, _) => shard.compact_with(&tiny_buffer(random)).unwrap(),
            (6, _) => drop(open().gc(Duration::ZERO).unwrap()),
            (7, _) => shard = open(),
            (8, Some(time)) if random.bool() => {
                listeners.push((shard.subscribe(&time).unwrap(), time, Vec::new()))
            }
            (8, Some(time)) => {
                let snapshot =
                    contents(&shard, time).into_iter().map(|(row, count)| (row, time, count));
                listeners.push((shard.listen(&time).unwrap(), time, snapshot.collect()));
            }
            (9, _) => shard.flush().unwrap(),
            _ => check_all_times(&shard, &model, &start),
        }
        for (listener, as_of, heard) in &mut listeners {
            match listener.next_timeout(Duration::ZERO).unwrap() {
                Some(Event::Updates(updates)) => heard.extend(updates),
                Some(Event::Progress(frontier)) => {
                    for time in T::all()
                        .iter()
                        .filter(|time| as_of.less_equal(time) && !frontier.less_equal(time))
                    {
                        assert_eq!(
                            accumulate(heard, time),
                            accumulate(&model, time),
                            "heard at {time:?} from {as_of:?}"
                        );
                    }
                }
                None => {}
            }
        }
    }
    drop(listeners);
    check_all_times(&shard, &model, &start);
    assert_eq!(shard.verify().unwrap().damage.len(), 0);
    shard.gc(Duration::ZERO).unwrap();
    assert_eq!(world.parts().len(), shard.info().unwrap().parts.len());
}

/// Sends `updates` on a random schedule. Unless it `finishes`, one worker gives up on the way.
fn run_sink<T: Small>(
    shard: &Shard<u8, T>,
    updates: &[Update<T>],
    options: PersistOptions<T>,
    seed: u64,
    finishes: bool,
) {
    let (shard, updates, count) =
        (shard.clone(), updates.to_vec(), WORKER_COUNTS[seed as usize % 3]);
    workers(count, move |worker| {
        let random = &mut fastrand::Rng::with_seed(seed + worker.index() as u64);
        let mut own: Vec<_> = updates.iter().skip(worker.index()).step_by(count).copied().collect();
        let ((mut input, capability), sink) = T::dataflow(worker, |scope| {
            let (input, stream) = scope
                .new_unordered_input::<timely::container::CapacityContainerBuilder<Vec<Update<T>>>>(
                );
            (input, stream.persist_with(&shard, options.clone()))
        });
        let mut held = vec![capability];
        while !held.is_empty() {
            if !finishes && worker.index() == 0 && random.u8(0..6) == 0 {
                return;
            }
            let next = step(random, &held.iter().map(|capability| *capability.time()).collect());
            for update in
                own.extract_if(.., |update| !next.less_equal(&update.1) || random.u8(0..4) == 0)
            {
                let capability =
                    held.iter().find(|capability| capability.time().less_equal(&update.1)).unwrap();
                input.activate().session(capability).give(update);
            }
            held = next
                .iter()
                .map(|time| {
                    held.iter().find(|held| held.time().less_equal(time)).unwrap().delayed(time)
                })
                .collect();
            (0..random.u8(0..4))
                .for_each(|_| _ = worker.step_or_park(Some(Duration::from_micros(500))));
        }
        let finished = sink.finish(worker);
        assert!(finished.is_ok() || !finishes, "{finished:?}");
    });
}

fn sink_history<T: Small>(seed: u64) {
    let (random, world) = (&mut fastrand::Rng::with_seed(seed), World::default());
    let shard = world.store().shard::<u8, T>("s").unwrap();
    let correcting = random.bool();
    if correcting {
        let start = at(T::minimum());
        let upper = (0..2).fold(start.clone(), |upper, _| step(random, &upper));
        shard.append(Description::new(start, upper), [(9, T::minimum(), 1)]).unwrap();
    }
    let generate = |random: &mut fastrand::Rng| -> Vec<Update<T>> {
        (0..random.usize(0..150))
            .map(|_| (random.u8(0..6), pick(random, |_| true).unwrap(), random.i64(-2..3)))
            .collect()
    };
    let (mut updates, mut from) = (generate(random), at(T::minimum()));
    for finishes in [false, false, true] {
        let mut options = PersistOptions::default().buffer_options(tiny_buffer(random));
        if correcting {
            // Each run wants another collection, and gets it from the upper that it found.
            (updates, from, options) =
                (generate(random), shard.upper().unwrap(), options.self_correcting());
        }
        let upper = shard.upper().unwrap();
        let past = || {
            T::all()
                .into_iter()
                .filter(|time| !upper.less_equal(time))
                .map(|time| contents(&shard, time))
                .collect::<Vec<_>>()
        };
        let before = past();
        run_sink(&shard, &updates, options, random.u64(..1 << 32), finishes);
        assert_eq!(past(), before, "a complete time changed");
        check_all_times(&shard, &updates, &from);
    }
    let last = T::all().iter().fold(T::minimum(), |last, time| last.join(time));
    // A sink that had nothing to store may leave times open. Completing them adds no update, and then
    // the shard must equal the input at every time.
    let rest = Description::new(shard.upper().unwrap(), Antichain::new());
    shard.append(rest, []).unwrap();
    check_all_times(&shard, &updates, &from);
    assert_eq!(contents(&shard, shard.latest().unwrap().unwrap()), accumulate(&updates, &last));
    assert_eq!(shard.verify().unwrap().damage.len(), 0);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn any_history_of_integer_times_reads_like_the_model(seed: u64) {
        shard_history::<u64>(seed);
    }

    #[test]
    fn any_history_of_product_times_reads_like_the_model(seed: u64) {
        shard_history::<Product<u64, u32>>(seed);
    }

    #[test]
    fn a_restarted_sink_of_integer_times_stores_its_input(seed: u64) {
        sink_history::<u64>(seed);
    }

    #[test]
    fn a_restarted_sink_of_product_times_stores_its_input(seed: u64) {
        sink_history::<Product<u64, u32>>(seed);
    }
}
