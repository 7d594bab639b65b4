//! A source's shared state: shards that join it, and what format 1 left of it after a crash.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use serde_json::{Value, json};
use timely_persist::ingest::IngestMode::{self, Append, Upsert};
use timely_persist::storage::{Fault, Faults, Operation};
use timely_persist::{Appended, Arrow, Description, ErrorKind, Shard, Store, UpdateBatch};

use crate::multi_ingest::{builder, lines, row, schema_of, shard, start, state, states};
use crate::support::*;

/// Commits rows with their diffs, and a checkpoint, at the shard's next time.
fn commit(shard: &Shard<Arrow, u64>, rows: &[(i32, i32, i64)], checkpoint: &Value) {
    let time = shard.upper().unwrap()[0];
    let times = Description::between(time, time + 1);
    let mut batch = shard.batch(times.clone()).unwrap();
    for &(id, value, diff) in rows {
        let update = UpdateBatch::new(row(id, value), time).with_diffs(vec![diff]);
        batch.add_batch(&update.unwrap()).unwrap();
    }
    let batch = batch.finish().unwrap().with_checkpoint(checkpoint).unwrap();
    assert_eq!(shard.compare_and_append(&[&batch], &times).unwrap(), Appended::Committed);
}

fn all_rows(store: &Store, routes: usize) -> Vec<String> {
    (0..routes).map(|route| lines(&shard(store, route)).join(" ")).collect()
}

const MODES: [IngestMode; 4] = [Append, Upsert, Append, Append];

/// Writes what a run of format 1 left when it died before the state of its second round. Routes 0 and 1 had
/// committed that round, route 2 had not, and route 3 was new in it.
fn crashed_in_format_1() -> World {
    const STATE: &str = "_test_state_1";
    let world = World::default();
    let store = world.healthy();
    let [first, second] = [1, 2].map(|n| format!("00000000-0000-4000-8000-00000000000{n}"));
    let member = |route: usize, rows: &[(i32, i32, i64)], round: &str, before: Option<&str>| {
        let shard = shard(&store, route);
        let lower = shard.upper().unwrap()[0];
        let appended = (MODES[route] == Append).then(|| {
            shard.hold("test", &lower.saturating_sub(1)).unwrap();
            (lower, lower + 1)
        });
        let tag = json!({"shard": STATE, "round": round, "before": before, "appended": appended});
        commit(&shard, rows, &json!({"test_stream": shard.name(), "group": tag}));
    };
    let decided = store.arrow_shard::<u64>(STATE, &schema_of(&row(0, 0))).unwrap();
    commit(&decided, &[], &json!({"test_members": {}, "state": null}));
    (0..3).for_each(|route| member(route, &[(1, 1, 1)], &first, None));
    let members = json!({"s0": first, "s1": first, "s2": first});
    commit(&decided, &[], &json!({"test_members": members, "state": "a"}));
    member(0, &[(2, 2, 1)], &second, Some(&first));
    member(1, &[(2, 2, 1)], &second, Some(&first));
    member(3, &[(2, 2, 1)], &second, None);
    world
}

fn forget_history(shard: &Shard<Arrow, u64>) {
    shard.downgrade_since(&shard.latest().unwrap().unwrap()).unwrap();
    shard.compact().unwrap();
}

#[test]
fn rows_that_ran_ahead_in_format_1_are_taken_back_once_though_the_repair_dies() {
    for fatal in 0.. {
        let (world, faults, writes) =
            (crashed_in_format_1(), Faults::default(), AtomicUsize::new(0));
        let (store, dying) = (world.healthy(), world.manual(&faults));
        let repair = builder(&dying, &MODES);
        faults.script(move |operation, _| {
            let done = writes.fetch_add(usize::from(operation == Operation::CompareAndSet), SeqCst);
            (done >= fatal).then_some(Fault::Refuse)
        });
        let survived = repair.start().and_then(|ingest| ingest.stop()).is_ok();
        (0..4).for_each(|route| forget_history(&shard(&store, route)));

        let mut ingest = start(&store, &MODES);
        assert_eq!(states(&ingest.committed()), [Some("a"), Some("a"), Some("a"), None]);
        // The upsert keeps its row, to which the same record comes again.
        assert_eq!(all_rows(&store, 4), ["1|1", "1|1 2|2", "1|1", ""], "write {fatal}");
        (0..4).for_each(|route| ingest.push(route, &row(2, 2)).unwrap());
        ingest.checkpoint_all(state("b")).and_then(|()| ingest.finish()).unwrap();

        assert_eq!(states(&start(&store, &MODES).stop().unwrap()), [Some("b"); 4]);
        assert_eq!(all_rows(&store, 4), ["1|1 2|2", "1|1 2|2", "1|1 2|2", "2|2"], "write {fatal}");
        assert!((0..4).all(|route| shard(&store, route).info().unwrap().holds.is_empty()));
        if survived {
            assert!(fatal > 10);
            break;
        }
    }
}

#[test]
fn rows_that_ran_ahead_in_format_1_and_were_compacted_are_reported() {
    let store = crashed_in_format_1().healthy();
    shard(&store, 0).release_hold("test").unwrap();
    forget_history(&shard(&store, 0));
    assert_error(builder(&store, &MODES).start(), ErrorKind::Unreadable, &["`s0`", "taken back"]);
}

fn advance(store: &Store, route: usize, upper: u64) {
    let appended = shard(store, route).compare_and_append(&[], &Description::between(0, upper));
    assert_eq!(appended.unwrap(), Appended::Committed);
}

#[test]
fn members_whose_uppers_differ_agree_at_every_time_once_they_have_joined() {
    for uppers in [[0, 5, 9], [9, 5, 0], [5, 9, 2], [5, 2, 20]] {
        let (store, modes) = (Store::in_memory().unwrap(), [Append, Upsert, Upsert]);
        for route in (0..3).filter(|route| uppers[*route] > 0) {
            advance(&store, route, uppers[route]);
        }
        let count = |route: usize, time: u64| -> usize {
            let batches = shard(&store, route).snapshot(&time).unwrap();
            batches.map(|batch| batch.unwrap().len()).sum()
        };
        // Two routes join in the midst of the first run, and the third at the start of the second.
        for (routes, ids) in [(2, 0..3), (3, 3..6)] {
            let mut ingest = start(&store, &modes[..routes]);
            for id in ids {
                (0..routes).for_each(|route| ingest.push(route, &row(id, id)).unwrap());
                ingest.checkpoint_all(state(&id.to_string())).unwrap();
            }
            ingest.finish().unwrap();
            let upper = shard(&store, 0).upper().unwrap();
            assert!((0..routes).all(|route| shard(&store, route).upper().unwrap() == upper));
        }
        let (first, second) = ("0|0 1|1 2|2", "3|3 4|4 5|5");
        let both = format!("{first} {second}");
        assert_eq!(all_rows(&store, 3), [&both, &both, second], "{uppers:?}");
        for time in 0..shard(&store, 0).upper().unwrap()[0] {
            let counts = [0, 1, 2].map(|route| count(route, time));
            assert_eq!(counts, [counts[0], counts[0], counts[0].saturating_sub(3)], "{uppers:?}");
            assert!(counts[0] == 0 || time >= uppers[0].max(uppers[1]), "{uppers:?}");
        }
    }
}

#[test]
fn a_member_with_a_later_upper_hides_no_commit_of_another_run() {
    let (world, faults) = (World::default(), Faults::default());
    let sync = |store: &Store, id: i32| {
        let mut ingest = start(store, &[Append]);
        ingest.push(0, &row(id, id)).unwrap();
        ingest.checkpoint_all(state(&id.to_string())).and_then(|()| ingest.finish()).unwrap();
    };
    let store = world.healthy();
    sync(&store, 1);
    advance(&store, 1, 50);
    let (late, has_met) =
        (builder(&world.manual(&faults), &[Append, Append]), AtomicBool::new(false));
    // The other run commits after this one has read the state, and before its new route has joined.
    faults.script(move |operation, log| {
        if operation == Operation::CompareAndSet && log == "shard/s1" && !has_met.swap(true, SeqCst)
        {
            sync(&store, 2);
        }
        None
    });
    assert_error(late.start(), ErrorKind::Conflict, &["another writer"]);
    assert_eq!(states(&start(&world.healthy(), &[Append, Append]).committed()), [Some("2"), None]);
}
