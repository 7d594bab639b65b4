//! Groups: commits in all members or none, and shards that join and leave while they are in use.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use timely_persist::differential_dataflow::input::Input;
use timely_persist::storage::{Fault, Faults, Operation};
use timely_persist::{
    Appended, Description, ErrorKind, Event, Group, GroupSink, PersistOptions, Result, Shard, Store,
};

use crate::support::*;

type Numbers = Shard<u64, u64>;

fn open(store: &Store) -> Result<(Group<u64>, [Numbers; 2])> {
    let (group, shards) = (store.group("pair")?, [store.shard("a")?, store.shard("b")?]);
    shards.iter().try_for_each(|shard| group.add(shard))?;
    Ok((group, shards))
}

/// Commits the number `time` to both members, in a part of the first and inline in the second.
fn commit(group: &Group<u64>, [a, b]: &[Numbers; 2], time: u64) -> Result<Appended<u64>> {
    let times = Description::between(time, time + 1);
    let (mut first, mut second) =
        (a.batch_with(times.clone(), &never_inline())?, b.batch(times.clone())?);
    first.add(&time, time, 1)?;
    second.add(&time, time, 1)?;
    group.compare_and_append(&[&first.finish()?.with_checkpoint(&time)?, &second.finish()?], &times)
}

/// Makes the write to the log with this number, and every call after it, fail. Gives the count of writes.
pub fn die_at(faults: &Faults, fatal: usize, fault: Fault) -> Arc<AtomicUsize> {
    let writes = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&writes);
    faults.script(move |operation, _| {
        let is_write = operation == Operation::CompareAndSet;
        let write = counted.fetch_add(usize::from(is_write), SeqCst);
        if is_write && write == fatal {
            Some(fault)
        } else {
            (write > fatal).then_some(Fault::Refuse)
        }
    });
    writes
}

#[test]
fn small_commit_is_one_write_and_survives_snapshots_compaction_and_clean_up() {
    let (world, faults) = (World::default(), Faults::default());
    let (group, shards) = open(&world.manual(&faults)).unwrap();
    for time in 0..300 {
        assert_eq!(commit(&group, &shards, time).unwrap(), Appended::Committed);
    }
    assert_eq!(commit(&group, &shards, 7).unwrap(), Appended::Mismatch(at(300)));

    let times = Description::between(300, 301);
    let batches =
        shards.each_ref().map(|shard| shard.batch(times.clone()).unwrap().finish().unwrap());
    let before = faults.calls(Operation::CompareAndSet);
    assert_eq!(
        group.compare_and_append(&[&batches[0], &batches[1]], &times).unwrap(),
        Appended::Committed
    );
    assert_eq!(faults.calls(Operation::CompareAndSet), before + 1);

    let store = world.healthy();
    let reader = store.shard::<u64, u64>("a").unwrap().snapshot(&299).unwrap();
    shards[0].compact().unwrap();
    store.gc(Duration::ZERO).unwrap();
    assert_eq!(reader.map(Result::unwrap).collect::<Vec<_>>(), ones(0..300));
    store.gc(Duration::ZERO).unwrap();
    assert_eq!(world.parts().len(), 1);
    for name in ["a", "b"] {
        let shard = world.healthy().shard::<u64, u64>(name).unwrap();
        assert_eq!(contents(&shard, 300), ones(0..300));
        assert!(shard.verify().unwrap().damage.is_empty());
    }
    assert_eq!(
        store.open_group::<u64>("pair").unwrap().checkpoint().unwrap(),
        (Some(299), at(301))
    );
}

#[test]
fn death_at_any_step_of_joining_committing_or_leaving_loses_nothing() {
    for fault in [Fault::Refuse, Fault::LoseReply] {
        for fatal in 0.. {
            let (world, faults) = (World::default(), Faults::default());
            append_part(&world.healthy().shard("a").unwrap(), 0, [100]);
            let (dying, writes) = (world.manual(&faults), die_at(&faults, fatal, fault));
            let _ = open(&dying).and_then(|(group, shards)| {
                let _ = commit(&group, &shards, 1)?;
                group.remove("a")?;
                dying.delete_group("pair")
            });

            let store = world.healthy();
            store.gc(Duration::ZERO).unwrap();
            let shards: [Numbers; 2] = ["a", "b"].map(|name| store.shard(name).unwrap());
            let committed = shards[1].upper().unwrap() == at(2);
            let last = u64::from(committed);
            assert_eq!(
                contents(&shards[0], last),
                ones(if committed { vec![1, 100] } else { vec![100] })
            );

            // Whatever was left half done, the shards can be used together, and then alone.
            let (group, shards) = open(&store).unwrap();
            assert_eq!(commit(&group, &shards, last + 1).unwrap(), Appended::Committed);
            store.delete_group("pair").unwrap();
            append_part(&shards[1], last + 2, [last + 2]);
            assert_eq!(
                contents(&world.healthy().shard("b").unwrap(), last + 2),
                ones(1..=last + 2)
            );
            if writes.load(SeqCst) <= fatal {
                assert!(committed && fatal > 10);
                break;
            }
        }
    }
}

/// An `Adopt` is offered, and arrives only after the shard has joined, been written and left again.
#[test]
fn mover_that_slept_brings_back_no_member() {
    let (world, faults) = (Arc::new(World::default()), Faults::default());
    let sleeper = world.manual(&faults);
    let (group, a) =
        (sleeper.group::<u64>("pair").unwrap(), sleeper.shard::<u64, u64>("a").unwrap());
    let (writes, others) = (AtomicUsize::new(0), Arc::clone(&world));
    faults.script(move |operation, _| {
        let write = writes.fetch_add(usize::from(operation == Operation::CompareAndSet), SeqCst);
        if operation == Operation::CompareAndSet && write == 1 {
            let (group, shards) = open(&others.healthy()).unwrap();
            let _ = commit(&group, &shards, 0).unwrap();
            group.remove("a").unwrap();
            append_part(&shards[0], 1, [1]);
        }
        None
    });
    group.add(&a).unwrap();
    assert_eq!(group.upper().unwrap(), at(2));
    assert_eq!(contents(&world.healthy().shard("a").unwrap(), 1u64), ones([0, 1]));
}

#[test]
fn listener_and_its_lease_go_on_while_the_shard_joins_and_leaves() {
    let world = World::default();
    let (store, a) = (world.healthy(), world.healthy().shard::<u64, u64>("a").unwrap());
    append_part(&a, 0, [0]);
    let mut listener = a.subscribe(&0).unwrap();
    let (group, shards) = open(&store).unwrap();
    (1..20)
        .for_each(|time| assert_eq!(commit(&group, &shards, time).unwrap(), Appended::Committed));
    let snapshot = a.snapshot(&19).unwrap();
    group.remove("a").unwrap();
    append_part(&shards[0], 20, [20]);
    shards[0].downgrade_since(&20).unwrap();
    shards[0].compact().unwrap();
    store.gc(Duration::ZERO).unwrap();

    assert_eq!(snapshot.map(Result::unwrap).collect::<Vec<_>>(), ones(0..20));
    let mut heard = Vec::new();
    while let Some(event) = listener.next_timeout(Duration::ZERO).unwrap() {
        heard.extend(if let Event::Updates(updates) = event { updates } else { vec![] });
    }
    assert_eq!(heard, Vec::from_iter((0..=20).map(|time| (time, time, 1))));
    assert_eq!(shards[1].upper().unwrap(), at(20));
}

#[test]
fn repeat_after_a_lost_reply_finds_out_and_tells_the_members_apart() {
    let (world, faults) = (World::default(), Faults::default());
    let (group, shards) = open(&world.manual(&faults)).unwrap();
    let append_to = |member: usize| {
        let mut batch = shards[member].batch(Description::between(0, 1)).unwrap();
        batch.add(&5, 0, 1).unwrap();
        group.compare_and_append(&[&batch.finish().unwrap()], &Description::between(0, 1))
    };
    die_at(&faults, 0, Fault::LoseReply);
    assert_error(append_to(0), ErrorKind::Indeterminate, &["group `pair`"]);
    faults.heal();
    assert_eq!(append_to(1).unwrap(), Appended::Mismatch(at(1)));
    assert_eq!(append_to(0).unwrap(), Appended::Committed);
}

#[test]
fn repeat_finds_out_after_the_shard_has_joined_a_group() {
    for (fault, expected) in
        [(Fault::LoseReply, Appended::Committed), (Fault::LoseRequest, Appended::Mismatch(at(1)))]
    {
        let (world, faults) = (World::default(), Faults::default());
        let a = world.manual(&faults).shard::<u64, u64>("a").unwrap();
        let append = || a.compare_and_append(&[], &Description::between(0, 1));
        die_at(&faults, 0, fault);
        assert_error(append(), ErrorKind::Indeterminate, &[]);
        faults.heal();
        append_part(&world.healthy().shard("b").unwrap(), 0, [0]);
        open(&world.healthy()).unwrap();
        assert_eq!(append().unwrap(), expected);
    }
}

/// The members' schemas have the versions 0, 0 and 1 at the first call, and 0, 1 and 1 at the second.
#[test]
fn repeat_is_never_told_of_a_mismatch_because_a_member_was_widened() {
    let (world, faults) = (World::default(), Faults::default());
    let store = world.manual(&faults);
    let (group, times) = (store.group::<u64>("three").unwrap(), Description::between(0, 1));
    ["a", "b", "c"]
        .iter()
        .for_each(|name| group.add(&store.shard::<u32, u64>(name).unwrap()).unwrap());
    fn batch<D: timely_persist::Row>(
        store: &Store,
        name: &str,
        row: D,
    ) -> timely_persist::Batch<u64> {
        let shard = store.shard::<D, u64>(name).unwrap();
        let mut builder = shard.batch(Description::between(0, 1)).unwrap();
        builder.add(&row, 0, 1).unwrap();
        builder.finish().unwrap()
    }
    let (a, b, c) = (batch(&store, "a", 7u32), batch(&store, "b", 7u32), batch(&store, "c", 7u64));
    die_at(&faults, 0, Fault::LoseReply);
    assert_error(group.compare_and_append(&[&a, &b, &c], &times), ErrorKind::Indeterminate, &[]);
    faults.heal();
    let repeated = group.compare_and_append(&[&a, &batch(&store, "b", 7u64), &c], &times);
    assert_error(repeated, ErrorKind::Indeterminate, &["has landed", "columns have changed"]);
}

#[test]
fn reader_whose_lease_lands_unanswered_goes_on_though_the_shard_has_left() {
    let (world, faults) = (World::default(), Faults::default());
    let (group, shards) = open(&world.healthy()).unwrap();
    let _ = commit(&group, &shards, 0).unwrap();
    let a = world.manual(&faults).shard::<u64, u64>("a").unwrap();
    let writes = AtomicUsize::new(0);
    faults.script(move |operation, _| {
        match (operation == Operation::CompareAndSet).then(|| writes.fetch_add(1, SeqCst))? {
            0 => return Some(Fault::LoseReply),
            1 => group.remove("a").unwrap(),
            _ => {}
        }
        None
    });
    assert_eq!(contents(&a, 0), ones([0]));
    assert_eq!(world.healthy().group::<u64>("pair").unwrap().info().unwrap().members, ["b"]);
}

#[test]
fn misuse_is_refused() {
    let store = Store::in_memory().unwrap();
    let (group, [a, b]) = open(&store).unwrap();
    assert_error(
        a.append(Description::between(0, 1), [(1, 0, 1)]),
        ErrorKind::InvalidInput,
        &["group `pair`"],
    );
    assert_error(
        store.group("other").unwrap().add(&a),
        ErrorKind::Conflict,
        &["belongs to group `pair`"],
    );
    let foreign = Store::in_memory().unwrap().shard::<u64, u64>("c").unwrap();
    assert_error(group.add(&foreign), ErrorKind::WrongStore, &["another store"]);
    assert_error(
        commit(&group, &[a.clone(), store.shard("c").unwrap()], 0),
        ErrorKind::InvalidInput,
        &["`c` is not in"],
    );
    assert_error(group.remove("c"), ErrorKind::NotFound, &["no shard `c`"]);
    assert_error(store.group::<u32>("pair"), ErrorKind::TypeMismatch, &["group `pair`"]);

    store.delete_shard("b").unwrap();
    assert_eq!(group.info().unwrap().members, ["a"]);
    assert_error(b.upper(), ErrorKind::NotFound, &["deleted"]);
    assert_eq!(a.upper().unwrap(), at(0));
}

#[test]
fn sink_commits_a_time_only_when_every_member_has_it() {
    let store = Store::in_memory().unwrap();
    let (group, shards) = open(&store).unwrap();
    let written = shards.clone();
    let stats = workers(3, move |worker| {
        let (mut first, mut second, sink) = worker.dataflow(|scope| {
            let ((first, a), (second, b)) = (scope.new_collection(), scope.new_collection());
            let sink =
                GroupSink::new(scope, &group).write(&shards[0], a.inner).write(&shards[1], b.inner);
            (first, second, sink.build())
        });
        let index = worker.index() as u64;
        (0..20_000).for_each(|n| first.insert(3 * n + index));
        first.advance_to(5);
        first.flush();
        idle(worker);
        if index == 0 {
            assert_eq!(group.upper().unwrap(), at(0));
            sink.checkpoint(0, &"zero").unwrap();
        }
        second.insert(index);
        second.advance_to(1);
        second.flush();
        sink.wait_for(worker, &0).unwrap();
        if index == 0 {
            assert_eq!(group.checkpoint().unwrap(), (Some("zero".to_owned()), at(1)));
        }
        first.insert(100_000 + index);
        drop((first, second));
        sink.finish(worker).unwrap()
    });
    assert_eq!((stats[0].updates, written[1].upper().unwrap()), (60_006, at(6)));
    assert_eq!((contents(&written[0], 0), contents(&written[1], 5)), (ones(0..60_000), ones(0..3)));
}

#[test]
fn self_correcting_sink_corrects_all_members_and_a_failed_one_commits_none() {
    let store = Store::in_memory().unwrap();
    let (group, shards) = open(&store).unwrap();
    let _ = commit(&group, &shards, 0).unwrap();
    let run = |options: PersistOptions<u64>, second: usize, finishes: bool| {
        let (group, shards) = (group.clone(), shards.clone());
        let work = move |worker: &mut timely_persist::timely::worker::Worker| {
            let sink = worker.dataflow(|scope| {
                let (a, b) =
                    (scope.new_collection_from([0u64, 1]).1, scope.new_collection_from([2u64]).1);
                let sink = GroupSink::new(scope, &group).options(options.clone());
                sink.write(&shards[0], a.inner).write(&shards[second], b.inner).build()
            });
            if finishes { sink.finish(worker).map(drop) } else { Ok(()) }
        };
        workers(1, work).remove(0)
    };
    let correcting = PersistOptions::default().self_correcting();
    assert_error(run(correcting.clone(), 0, true), ErrorKind::InvalidInput, &["written twice"]);
    assert_error(
        run(PersistOptions::default().replica(), 1, true),
        ErrorKind::InvalidInput,
        &["replica"],
    );
    run(correcting.clone(), 1, false).unwrap();
    assert_eq!(group.upper().unwrap(), at(1));
    for _ in 0..2 {
        run(correcting.clone(), 1, true).unwrap();
        assert_eq!((contents(&shards[0], 1), contents(&shards[1], 1)), (ones([0, 1]), ones([2])));
        assert_eq!(group.upper().unwrap(), at(2));
    }
}
