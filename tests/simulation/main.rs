//! Writers, replicas, readers, compaction and clean-up together, under faults and crashes.
//!
//! Each actor is a process of its own: a thread with its own `Store`. Only one runs at a time, and a
//! seeded scheduler picks the next at every call to storage, so a seed replays exactly.
//!
//! `SEEDS=200` runs that many, and `SEED=17` runs one.

mod actors;
mod checker;
mod world;

use std::sync::Arc;

use world::World;

fn simulate(seed: u64) -> Arc<World> {
    let world = World::new(seed);
    let run = std::panic::AssertUnwindSafe(|| {
        world.run(&actors::CAST);
        checker::check(&world);
    });
    assert!(
        std::panic::catch_unwind(run).is_ok(),
        "seed {seed} failed: replay it with SEED={seed}"
    );
    world
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn every_history_is_linearizable_complete_and_leaks_nothing() {
    let seeds = setting("SEED").map_or(0..setting("SEEDS").unwrap_or(200), |seed| seed..seed + 1);
    let mut totals = std::collections::BTreeMap::<&str, u64>::new();
    for seed in seeds.clone() {
        simulate(seed)
            .history
            .lock()
            .tally
            .iter()
            .for_each(|(what, count)| *totals.entry(what).or_default() += count);
    }
    println!("{} seeds passed: {totals:?}", seeds.end - seeds.start);
    // A run that never gets into trouble proves nothing.
    let wanted = [
        "committed",
        "mismatch",
        "in doubt",
        "lease lost",
        "crash",
        "pause",
        "trim",
        "read",
        "compaction",
        "orphan",
    ];
    assert!(seeds.count() < 100 || wanted.iter().all(|what| totals.get(what) > Some(&0)));
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert!(simulate(seed).trace() == simulate(seed).trace(), "seed {seed}");
    }
}
