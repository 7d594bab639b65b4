//! Jobs that die, pause or meet a rival between two particular calls to storage.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use timely_persist::job::Flow;
use timely_persist::storage::{Fault, Faults, Operation};
use timely_persist::{Description, ErrorKind, Store};

use crate::groups::die_at;
use crate::support::*;
use crate::{feed, latest, run};

fn copy(flow: &Flow) {
    flow.read::<u64>("a").write("out");
}

/// Another program for the same job, with one more input and with state.
fn union(flow: &Flow) {
    flow.read::<u64>("a").concat(flow.read("b")).distinct("distinct").write("out");
}

fn run_job(store: &Store, build: fn(&Flow)) -> timely_persist::Result<()> {
    run(&store.job("job")?, 1, build)
}

fn holds(store: &Store, shard: &str) -> usize {
    store.open_shard::<u64>(shard).unwrap().info().unwrap().holds.len()
}

/// Has `work` die at each of its writes to the log in turn, after `before`. `check` gets the store once the
/// dead process's leases have run out.
fn die_everywhere(before: fn(&Flow), work: impl Fn(&Store), check: impl Fn(&Store, usize)) {
    for fatal in 0.. {
        let (world, faults) = (World::default(), Faults::default());
        feed(&world.healthy(), "a", ones([1]));
        feed(&world.healthy(), "b", ones([2]));
        run_job(&world.healthy(), before).unwrap();
        let (dying, writes) = (world.manual(&faults), die_at(&faults, fatal, Fault::Refuse));
        work(&dying);
        world.clock.advance(Duration::from_secs(24 * 3600));
        check(&world.healthy(), fatal);
        if writes.load(SeqCst) <= fatal {
            assert!(fatal > 5);
            break;
        }
    }
}

#[test]
fn change_of_program_that_dies_leaves_no_hold_or_state_behind() {
    // The job dies on its way to `copy`, or on its way from there and is then rolled back.
    let programs: [[fn(&Flow); 2]; 2] = [[union, copy], [copy, union]];
    for [old, new] in programs {
        die_everywhere(
            old,
            |store| drop(run_job(store, new)),
            |store, fatal| {
                run_job(store, copy).unwrap();
                assert_eq!(latest::<u64>(store, "out"), ones([1]), "write {fatal}");
                assert_eq!(store.shard_names().unwrap(), ["a", "b", "out"], "write {fatal}");
                assert_eq!([holds(store, "a"), holds(store, "b")], [1, 0], "write {fatal}");
            },
        );
    }
}

#[test]
fn deletion_that_dies_is_completed_by_the_next() {
    die_everywhere(
        union,
        |store| drop(store.delete_job("job")),
        |store, fatal| {
            if !store.job_names().unwrap().is_empty() {
                store.delete_job("job").unwrap();
            }
            assert_eq!(store.shard_names().unwrap(), ["a", "b", "out"], "write {fatal}");
            assert_eq!([holds(store, "a"), holds(store, "b")], [0, 0], "write {fatal}");
        },
    );
}

#[test]
fn job_corrects_an_output_that_was_written_after_half_a_deletion() {
    die_everywhere(
        copy,
        |store| drop(store.delete_job("job")),
        |store, fatal| {
            // This is refused for as long as the shard is the job's.
            let out = store.shard::<u64, u64>("out").unwrap();
            let _ = out.append(Description::between(1, 2), [(9, 1, 1)]);
            run_job(store, copy).unwrap();
            assert_eq!(latest::<u64>(store, "out"), ones([1]), "write {fatal}");
        },
    );
}

#[test]
fn job_spares_the_state_of_another_whose_name_starts_with_its_own() {
    let store = Store::in_memory().unwrap();
    feed(&store, "a", ones([1]));
    let inner = |flow: &Flow| flow.read::<u64>("a").distinct("distinct").write("inner");
    run(&store.job("job/inner").unwrap(), 1, inner).unwrap();
    run_job(&store, copy).unwrap();
    store.delete_job("job").unwrap();
    assert_eq!(store.job_info("job/inner").unwrap().state.len(), 1);
}

/// The rival adds an output with a later upper, which moves the job's, and dies before it makes its claim.
#[test]
fn job_skips_no_step_when_a_rival_moves_its_upper_as_it_starts() {
    let (world, faults) = (World::default(), Faults::default());
    let store = world.healthy();
    feed(&store, "a", ones([1]));
    run_job(&store, copy).unwrap();
    feed(&store, "a", ones([2]));
    store.shard::<u64, u64>("later").unwrap().append(Description::between(0, 2), []).unwrap();

    let (others, has_met) = (world.clone(), AtomicBool::new(false));
    // The lease on the input comes after the job has read its checkpoint, and before its sink is built.
    faults.script(move |operation, log| {
        if operation == Operation::CompareAndSet && log == "shard/a" && !has_met.swap(true, SeqCst)
        {
            let (faults, writes) = (Faults::default(), AtomicUsize::new(0));
            faults.script(move |operation, log| {
                let counts = operation == Operation::CompareAndSet && log == "job/job";
                (counts && writes.fetch_add(1, SeqCst) >= 2).then_some(Fault::Refuse)
            });
            run_job(&others.manual(&faults), |flow| flow.read::<u64>("a").write("later"))
                .unwrap_err();
        }
        None
    });
    assert_error(run_job(&world.manual(&faults), copy), ErrorKind::Conflict, &["another writer"]);
    run_job(&store, copy).unwrap();
    assert_eq!(latest::<u64>(&store, "out"), ones([1, 2]));
}

#[test]
fn input_that_is_half_way_out_of_its_group_keeps_no_other_back() {
    let world = World::default();
    let (store, faults) = (world.healthy(), Faults::default());
    let group = store.group::<u64>("pair").unwrap();
    ["a", "b"].iter().for_each(|name| group.add(&store.shard::<u64, u64>(name).unwrap()).unwrap());
    let taken = workers(1, move |worker| {
        let running = world.healthy().job("job").unwrap().dataflow(worker, union).unwrap();
        running.catch_up(worker).unwrap();
        let leaving = world.manual(&faults).group::<u64>("pair").unwrap();
        die_at(&faults, 1, Fault::Refuse);
        leaving.remove("a").unwrap_err();

        let times = Description::between(0, 1);
        let mut batch = store.shard::<u64, u64>("b").unwrap().batch(times.clone()).unwrap();
        batch.add(&2, 0, 1).unwrap();
        let _ = group.compare_and_append(&[&batch.finish().unwrap()], &times).unwrap();
        running.finish(worker).unwrap();
        latest::<u64>(&store, "out")
    });
    assert_eq!(taken[0], ones([2]));
}

#[test]
fn state_that_was_cleaned_up_during_a_pause_is_not_reported_as_damage() {
    let world = Arc::new(World::default());
    let store = world.healthy();
    feed(&store, "b", ones([]));
    for rows in [0..40_000, 40_000..40_001] {
        feed(&store, "a", ones(rows));
        run_job(&store, union).unwrap();
    }
    let state = store.open_shard::<u64>(&store.job_info("job").unwrap().state[0]).unwrap();
    assert!(!state.info().unwrap().parts.is_empty());

    feed(&store, "a", ones([7]));
    let others = Arc::clone(&world);
    // A budget of its own has an empty cache, so the part must be fetched.
    let paused = run(&world.healthy().job("job").unwrap().memory(55 << 20), 1, move |flow| {
        let (others, state) = (Arc::clone(&others), state.clone());
        let pause = move |_: &u64| {
            others.clock.advance(Duration::from_secs(24 * 3600));
            state.compact().and_then(|_| state.gc(Duration::ZERO)).is_ok()
        };
        flow.read::<u64>("a").filter(pause).concat(flow.read("b")).distinct("distinct").write("out")
    });
    assert_error(paused, ErrorKind::LeaseLost, &["no data is damaged"]);
    run_job(&store, union).unwrap();
    assert_eq!(latest::<u64>(&store, "out"), ones(0..40_001));
}
