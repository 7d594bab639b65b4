//! Writers, replicas, upserts, changes of columns, groups, jobs, readers, compaction and clean-up together,
//! under faults, crashes, pauses, full disks and stale views of the log. In every fifth world the
//! log is in a bucket, where each request is a call of its own, and gets the answers of [`s3_model`].
//!
//! Each actor is a process of its own, with its own `Store`. Only one runs at a time, and a seeded
//! scheduler picks the next at every call to storage, so a seed replays exactly. One with [`jobs`] does not.
//!
//! `SEEDS=200` runs that many, and `SEED=17` runs one.

mod actors;
mod back_ends;
mod checker;
mod columns;
mod groups;
mod jobs;
mod s3_model;
mod upserts;
mod world;

use std::collections::BTreeMap;
use std::sync::Arc;

use actors::Workload;
use parking_lot::Mutex;
use world::World;

fn simulate(seed: u64) -> Arc<World> {
    let world = World::new(seed);
    let run = std::panic::AssertUnwindSafe(|| {
        world.run(&world.workload.cast());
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
    let (left, totals) = (Mutex::new(seeds.clone()), Mutex::new(BTreeMap::<&str, u64>::new()));
    let work = || {
        for seed in std::iter::from_fn(|| left.lock().next()) {
            let world = std::panic::catch_unwind(|| simulate(seed)).unwrap_or_else(|panic| {
                *left.lock() = 0..0;
                std::panic::resume_unwind(panic)
            });
            let (history, mut totals) = (world.history.lock(), totals.lock());
            history.tally.iter().for_each(|(what, n)| *totals.entry(what).or_default() += n);
        }
    };
    // A world runs one thread at a time, and at times waits.
    let threads = 2 * std::thread::available_parallelism().unwrap().get();
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    let totals = totals.into_inner();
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
        "stale view",
        "full disk",
        "schema change",
        "upsert",
        "repeat answered",
        "group commit",
        "member left",
        "members compared",
        "append between stays",
        "job finished",
        "job fenced off",
        "outputs compared",
        "409",
        "retried put",
        "throttled",
        "paged listing",
    ];
    assert!(seeds.count() < 100 || wanted.iter().all(|what| totals.get(what) > Some(&0)));
}

#[test]
fn a_seed_replays_exactly() {
    for seed in (0..30).filter(|seed| Workload::of(*seed).is_exact()) {
        let (first, second) = (simulate(seed).trace(), simulate(seed).trace());
        let same = first.iter().zip(&second).take_while(|(a, b)| a == b).count();
        let [a, b] = [&first, &second].map(|t| &t[same.saturating_sub(8)..t.len().min(same + 4)]);
        assert!(first == second, "seed {seed} parts at call {same}:\n{a:?}\n{b:?}");
    }
}
