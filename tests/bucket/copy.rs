//! Copies of stores that are in use, and copies that fail.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use timely_persist::job::Flow;
use timely_persist::storage::{Blob, Fault, Faults, Operation};
use timely_persist::{Description, ErrorKind, Result, Store};

use crate::support::*;

/// Adds each of `times` to the shard `in`, as a part at that time.
pub fn feed(store: &Store, times: Range<u64>) {
    let shard = store.shard::<u64, u64>("in").unwrap();
    times.for_each(|time| append_part(&shard, time, [time]));
}

fn run(store: &Store, name: &str, build: fn(&Flow)) {
    let job = store.job(name).unwrap();
    workers(1, move |worker| job.dataflow(worker, build)?.finish(worker)).remove(0).unwrap();
}

/// Two jobs, of which the one with the later name reads the other's output.
pub fn run_job(store: &Store) {
    run(store, "first", |flow| flow.read::<u64>("in").distinct("distinct").write("between"));
    run(store, "second", |flow| flow.read::<u64>("between").write("out"));
}

fn latest(store: &Store, name: &str) -> Vec<(u64, i64)> {
    let shard = store.shard::<u64, u64>(name).unwrap();
    shard.latest().unwrap().map_or_else(Vec::new, |time| contents(&shard, time))
}

/// Checks that the jobs go on from their state.
pub fn check_job(store: &Store) {
    run_job(store);
    assert_eq!(latest(store, "out"), latest(store, "in"));
    assert!(
        ["first", "second"].iter().all(|job| store.job_info(job).unwrap().recomputed.is_none())
    );
}

fn copy(from: &Store, to: &World) -> Result<Store> {
    let builder = Store::builder().background(false).retry_for(Duration::ZERO).copy_of(from);
    builder.open_with(to.faults.wrap(to.blob.clone()), to.faults.wrap(to.consensus.clone()))
}

/// Checks that the store is sound, and has no part that it does not name.
fn check_whole(world: &World) {
    let (store, mut parts) = (world.healthy(), 0);
    for name in store.shard_names().unwrap() {
        let shard = store.open_shard::<u64>(&name).unwrap();
        assert_eq!(shard.info().unwrap().leases, 0);
        let verified = shard.verify().unwrap();
        assert!(verified.damage.is_empty(), "{verified:?}");
        parts += verified.parts as usize;
    }
    assert_eq!(world.parts().len(), parts);
}

/// Runs `work` before each call that `is_due` picks, one at a time.
fn meanwhile(
    faults: &Faults,
    is_due: impl Fn(Operation, &str) -> bool + Send + Sync + 'static,
    work: impl FnMut() + Send + 'static,
) {
    let work = Mutex::new(work);
    faults.script(move |operation, key| {
        if is_due(operation, key) {
            work.lock()();
        }
        None
    });
}

#[test]
fn copy_has_history_holds_groups_and_an_identity_of_its_own() {
    let (from, to) = (World::default(), World::default());
    let store = from.healthy();
    feed(&store, 0..4);
    let shard = store.shard::<u64, u64>("in").unwrap();
    shard.hold("audit", &1).and_then(|()| shard.downgrade_since(&3)).unwrap();
    let (group, member) = (store.group::<u64>("g").unwrap(), store.shard::<u64, u64>("m").unwrap());
    member.append(Description::between(0, 1), [(7, 0, 1)]).unwrap();
    group.add(&member).unwrap();
    store.shard::<u64, u64>("gone").unwrap();
    store.delete_shard("gone").unwrap();
    let _reader = shard.snapshot(&3).unwrap();

    let copied = copy(&store, &to).unwrap();
    check_whole(&to);
    assert_eq!(shard.info().unwrap().leases, 1);
    assert_eq!(copied.shard_names().unwrap(), ["in", "m"]);
    let shard = copied.shard::<u64, u64>("in").unwrap();
    assert_eq!((shard.since().unwrap(), contents(&shard, 1)), (at(1), ones(0..2)));
    let (group, member) =
        (copied.group::<u64>("g").unwrap(), copied.shard::<u64, u64>("m").unwrap());
    assert_eq!(group.info().unwrap().members, ["m"]);
    group.compare_and_append(&[], &Description::between(1, 2)).map(drop).unwrap();
    group.remove("m").unwrap();
    member.append(Description::between(2, 3), [(8, 2, 1)]).unwrap();
    group.add(&member).unwrap();
    assert_eq!(latest(&to.healthy(), "m"), ones([7, 8]));
    assert_error(Store::builder().open_with(to.blob, from.consensus), ErrorKind::WrongStore, &[]);
}

#[test]
fn copy_is_of_one_moment_while_two_shards_are_written_in_turn() {
    for seed in 0..20 {
        let (from, to) = (World::default(), World::default());
        let shards = ["a", "b", "c"].map(|name| from.healthy().shard::<u64, u64>(name).unwrap());
        let (random, mut commits) = (Mutex::new(fastrand::Rng::with_seed(seed)), 0..);
        let store = from.manual(&from.faults);
        let is_due = move |_, _: &str| random.lock().u8(..4) == 0;
        meanwhile(&from.faults, is_due, move || {
            for commit in commits.by_ref().take(3) {
                let (shard, time) = (&shards[2 * (commit as usize % 2)], commit / 2);
                shard.append(Description::between(time, time + 1), []).unwrap();
            }
        });
        let copied = copy(&store, &to).unwrap();
        let [a, c] =
            ["a", "c"].map(|name| copied.open_shard::<u64>(name).unwrap().upper().unwrap()[0]);
        assert!(a == c || a == c + 1, "seed {seed}: {a} and {c}");
    }
}

#[test]
fn jobs_go_on_in_the_copy_of_a_store_that_never_stands_still() {
    let (from, to) = (World::default(), World::default());
    let (busy, store) = (from.healthy(), from.manual(&from.faults));
    feed(&busy, 0..1);
    run_job(&busy);
    // Before each read of a log, the input moves on, and so does the log that is read. The jobs follow, and
    // history is given up, only at every tenth, since that is slow.
    let (time, reads) = (AtomicU64::new(1), Mutex::new(0));
    from.faults.script(move |operation, log| {
        let mut reads = reads.lock();
        if operation == Operation::Scan && ["shard/in", "job/first", "job/second"].contains(&log) {
            *reads += 1;
            let now = time.fetch_add(1, SeqCst);
            let input = busy.shard::<u64, u64>("in").unwrap();
            input.append(Description::between(now, now + 1), [(now, now, 1)]).unwrap();
            for name in ["between", "out"] {
                let output = busy.open_shard::<u64>(name).unwrap();
                output
                    .hold(&format!("{}", *reads % 2), &output.latest().unwrap().unwrap())
                    .unwrap();
            }
            if *reads % 10 == 0 || *reads > 96 {
                run_job(&busy);
                input.downgrade_since(&now).unwrap();
            }
        }
        None
    });
    check_job(&copy(&store, &to).unwrap());
}

#[test]
fn parts_outlast_compaction_and_clean_up_during_the_copy() {
    let (from, to) = (World::default(), World::default());
    let busy = from.healthy();
    feed(&busy, 0..5);
    let store = from.manual(&from.faults);
    meanwhile(
        &from.faults,
        |operation, _| operation == Operation::Get,
        move || {
            let shard = busy.open_shard::<u64>("in").unwrap();
            shard.compact().and_then(|_| shard.gc(Duration::ZERO)).unwrap();
        },
    );
    assert_eq!(latest(&copy(&store, &to).unwrap(), "in"), ones(0..5));
    check_whole(&to);
}

#[test]
fn shard_that_is_halfway_into_or_out_of_a_group_is_copied_whole() {
    for fatal in 0..6 {
        let (from, to, writes) = (World::default(), World::default(), AtomicUsize::new(0));
        feed(&from.healthy(), 0..2);
        let dying = from.manual(&from.faults);
        let (group, shard) = (dying.group::<u64>("g").unwrap(), dying.open_shard("in").unwrap());
        from.faults.script(move |operation, _| {
            let is_dead =
                operation == Operation::CompareAndSet && writes.fetch_add(1, SeqCst) >= fatal;
            is_dead.then_some(Fault::Refuse)
        });
        let moved = group.add(&shard).and_then(|()| group.remove("in"));
        assert_eq!(moved.is_ok(), fatal == 5);
        // A store that is only read completes no move.
        let original = from.open(Store::builder().read_only(true), &Faults::default());
        let copied = copy(&original, &to).unwrap();
        copied.group::<u64>("g").unwrap().add(&copied.open_shard("in").unwrap()).unwrap();
        copied.delete_group("g").unwrap();
        feed(&copied, 2..3);
        assert_eq!(latest(&copied, "in"), ones(0..3));
    }
}

#[test]
fn unfinished_copy_does_not_open_and_is_made_again_without_what_has_gone() {
    let (from, to) = (World::default(), World::default());
    let store = from.healthy();
    feed(&store, 0..3);
    append_part(&store.shard("gone").unwrap(), 0, [1]);
    let writes = AtomicUsize::new(0);
    to.faults.script(move |operation, log| {
        let is_identity = operation == Operation::CompareAndSet && log == "timely-persist-store";
        (is_identity && writes.fetch_add(1, SeqCst) > 0).then_some(Fault::Refuse)
    });
    assert_error(copy(&store, &to), ErrorKind::Io, &[]);
    let opened = Store::builder().open_with(to.blob.clone(), to.consensus.clone());
    assert_error(opened, ErrorKind::Conflict, &["unfinished"]);

    to.faults.heal();
    store.delete_shard("gone").and_then(|()| store.open_shard::<u64>("in")?.compact()).unwrap();
    let copied = copy(&store, &to).unwrap();
    assert_eq!(
        (copied.shard_names().unwrap(), latest(&copied, "in")),
        (vec!["in".into()], ones(0..3))
    );
    check_whole(&to);
}

#[test]
fn copy_that_is_overtaken_changes_nothing_of_the_finished_one() {
    for stalled_at in 0.. {
        let (from, to) = (World::default(), World::default());
        feed(&from.healthy(), 0..1);
        // A first try has failed, so the next looks at what is there.
        to.faults.script(|_, key| key.starts_with("parts/").then_some(Fault::Refuse));
        assert!(copy(&from.healthy(), &to).is_err());
        let (calls, rival_won) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new(false)));
        let (counted, won, original) = (Arc::clone(&calls), Arc::clone(&rival_won), from.healthy());
        let unharmed = World { faults: Faults::default(), ..to.clone() };
        meanwhile(
            &to.faults,
            move |_, _| counted.fetch_add(1, SeqCst) == stalled_at,
            move || {
                *won.lock() = copy(&original, &unharmed).map(|copied| feed(&copied, 1..2)).is_ok();
            },
        );
        let outcome = copy(&from.healthy(), &to);
        let rows = if *rival_won.lock() { 2 } else { 1 };
        assert_eq!(latest(&to.healthy(), "in"), ones(0..rows), "at {stalled_at}: {outcome:?}");
        if calls.load(SeqCst) <= stalled_at {
            return assert!(stalled_at > 8);
        }
    }
}

#[test]
fn damaged_part_is_not_copied_in_silence() {
    let from = World::default();
    feed(&from.healthy(), 0..1);
    let key = from.parts().remove(0);
    from.blob.put(&key, "damaged".into()).unwrap();
    assert_error(copy(&from.healthy(), &World::default()), ErrorKind::Corrupt, &[&key, "checksum"]);
    from.blob.delete(&key).unwrap();
    assert_error(copy(&from.healthy(), &World::default()), ErrorKind::Corrupt, &[&key, "missing"]);
}
