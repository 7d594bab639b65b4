//! Compaction and clean-up, under faults.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use timely_persist::storage::{Consensus, Fault, Faults, Operation};
use timely_persist::{Appended, Batch, Description, ErrorKind, Shard, Store};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

fn stage(shard: &Shard<u64, u64>, row: u64) -> Batch<u64> {
    let mut builder = shard.batch_with(Description::between(0, 1), &never_inline()).unwrap();
    builder.add(&row, 0, 1).unwrap();
    builder.finish().unwrap()
}

fn three_parts(world: &World) -> Shard<u64, u64> {
    let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
    (0..3).for_each(|time| append_part(&shard, time, [time]));
    shard
}

#[test]
fn compaction_folds_history_before_since() {
    let world = World::default();
    let shard = world.healthy().shard::<u64, u64>("s").unwrap();
    for time in 0..10 {
        let updates = [(time + 1, time, 1), (time, time, -1)];
        shard
            .append(
                Description::between(time, time + 1),
                updates.into_iter().take(1 + time as usize),
            )
            .unwrap();
    }
    shard.compact().unwrap();
    assert_eq!((shard.info().unwrap().updates, contents(&shard, 0)), (19, ones([1])));
    shard.downgrade_since(&8).unwrap();
    world.healthy().open_shard::<timely_persist::Time>("s").unwrap().compact().unwrap();
    assert_eq!((shard.info().unwrap().updates, world.parts().len()), (3, 1));
    assert_eq!((contents(&shard, 8), contents(&shard, 9)), (ones([9]), ones([10])));
}

/// Case H1.
#[test]
fn a_commit_that_timed_out_but_landed_keeps_its_output() {
    let world = World::default();
    let store = world.manual(&world.faults);
    world.faults.once(Operation::CompareAndSet, Fault::LoseReply);
    store.shard::<u64, u64>("s").unwrap();
    let (shard, uploaded) = (three_parts(&world), AtomicBool::new(false));
    world.faults.script(move |operation, _| match operation {
        Operation::Put => uploaded.swap(true, SeqCst).then_some(Fault::Refuse),
        Operation::CompareAndSet => uploaded.load(SeqCst).then_some(Fault::LoseReply),
        _ => None,
    });
    assert_error(shard.compact(), ErrorKind::Indeterminate, &[]);
    world.faults.heal();
    world.clock.advance(2 * HOUR);
    shard.gc(HOUR).unwrap();
    assert_eq!((world.parts().len(), contents(&shard, 2)), (1, ones(0..3)));
}

#[test]
fn compaction_does_not_make_an_append_fail() {
    let world = World::default();
    let (shard, other) = (three_parts(&world), world.healthy().shard::<u64, u64>("s").unwrap());
    world.faults.script(move |operation, _| {
        (operation == Operation::CompareAndSet).then(|| other.compact().unwrap()).and(None)
    });
    shard.append(Description::between(3, 4), [(3, 3, 1)]).unwrap();
    world.faults.heal();
    assert_eq!((world.parts().len(), contents(&shard, 3)), (1, ones(0..4)));
}

/// Case H2.
#[test]
fn a_clean_up_that_died_is_finished_by_the_next() {
    for operation in [Operation::Delete, Operation::CompareAndSet, Operation::Truncate] {
        let world = World::default();
        let shard = three_parts(&world);
        (3..300).for_each(|time| shard.append(Description::between(time, time + 1), []).unwrap());
        let reader = shard.snapshot(&2).unwrap();
        shard.compact().unwrap();
        drop(reader);
        assert_eq!(world.parts().len(), 4);
        world.faults.always(operation, Fault::Refuse);
        assert_error(shard.gc(HOUR), ErrorKind::Io, &[]);
        world.healthy().gc(HOUR).unwrap();
        world.faults.heal();
        assert_eq!((world.parts().len(), contents(&shard, 2)), (1, ones(0..3)));
        assert!(world.consensus.scan("shard/s", 0, 999).unwrap().len() < 100);
    }
}

/// Case H3.
#[test]
fn a_reader_is_safe_within_its_lease_and_told_when_it_has_lost_it() {
    for (sleep, lost) in [(Duration::from_secs(60), false), (HOUR, true)] {
        let world = World::default();
        let shard = three_parts(&world);
        let (reader, mut listener) = (shard.snapshot(&2).unwrap(), shard.listen(&0).unwrap());
        world.clock.advance(sleep);
        let other = world.healthy().shard::<u64, u64>("s").unwrap();
        other.compact().unwrap();
        other.gc(Duration::ZERO).unwrap();
        let (rows, event) = (reader.collect::<Result<Vec<_>, _>>(), listener.next().unwrap());
        if lost {
            assert_error(rows, ErrorKind::LeaseLost, &["no data is damaged"]);
            assert_error(event, ErrorKind::LeaseLost, &[]);
        } else {
            assert!(rows.unwrap() == ones(0..3) && event.is_ok());
        }
    }
}

/// Case H4.
#[test]
fn orphans_go_and_staged_parts_stay() {
    let world = World::default();
    let open = || world.healthy().shard::<u64, u64>("s").unwrap();
    let (sleeper, live) = (open(), open());
    let old = stage(&sleeper, 1);
    let mut spanning = sleeper.batch_with(Description::between(0, 2), &never_inline()).unwrap();
    (0..2).for_each(|time| spanning.add(&1, time, 1).unwrap());
    let spanning = spanning.finish().unwrap();
    world.clock.advance(HOUR / 2);
    assert_eq!(open().gc(HOUR).unwrap().orphans, 0);
    world.clock.advance(HOUR);
    let new = stage(&live, 2);
    assert_eq!((open().gc(Duration::ZERO).unwrap().orphans, world.parts().len()), (2, 1));
    assert_error(
        sleeper.compare_and_append(&[&old], old.description()),
        ErrorKind::LeaseLost,
        &["nothing was committed"],
    );
    assert_error(spanning.trim(&at(1)), ErrorKind::LeaseLost, &["no data is damaged"]);
    assert_eq!(live.compare_and_append(&[&new], new.description()).unwrap(), Appended::Committed);
    assert_eq!(contents(&live, 0), ones([2]));
}

#[test]
fn a_live_writers_lease_is_renewed_in_the_background() {
    let world = World::default();
    let builder = Store::builder().clock(world.clock.clone()).lease(Duration::from_millis(80));
    let shard = world.open(builder, &world.faults).shard::<u64, u64>("s").unwrap();
    let (batch, head) = (stage(&shard, 1), || world.consensus.head("shard/s").unwrap().unwrap().0);
    let before = head();
    world.clock.advance(HOUR);
    eventually("a renewal", || head() > before);
    assert_eq!(world.healthy().gc(Duration::ZERO).unwrap().leases, 0);
    assert_eq!(
        shard.compare_and_append(&[&batch], batch.description()).unwrap(),
        Appended::Committed
    );
}

/// Case H5.
#[test]
fn a_writer_that_slept_past_a_truncation_loses() {
    let world = World::default();
    let (sleeper, other) = (
        world.healthy().shard::<u64, u64>("s").unwrap(),
        world.healthy().shard::<u64, u64>("s").unwrap(),
    );
    (0..600).for_each(|time| other.append(Description::between(time, time + 1), []).unwrap());
    assert!(world.consensus.scan("shard/s", 0, 1).unwrap()[0].0 > 1);
    assert_error(
        sleeper.append(Description::between(0, 1), [(1, 0, 1)]),
        ErrorKind::Conflict,
        &["at 600"],
    );
    assert_eq!(contents(&sleeper, 599), []);
}

#[test]
fn staging_files_go_and_strangers_files_stay() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let shard = store.shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, [1]);
    let part = folder.path().join(&shard.info().unwrap().parts[0].path);
    drop(shard);
    let (staging, notes) = (part.with_extension("parquet#1"), part.with_file_name("notes.txt"));
    [&staging, &notes].iter().for_each(|path| std::fs::write(path, "x").unwrap());
    assert_eq!(store.gc(Duration::ZERO).unwrap().orphans, 1);
    assert!(part.exists() && notes.exists() && !staging.exists());
}

#[test]
fn a_deleted_shard_leaves_nothing_and_its_name_is_free() {
    let world = World::default();
    let (shard, store) = (three_parts(&world), world.manual(&Faults::default()));
    let reader = shard.snapshot(&0).unwrap();
    assert_error(store.delete_shard("s"), ErrorKind::Conflict, &["1 live"]);
    drop(reader);
    store.delete_shard("s").unwrap();
    assert!(world.parts().is_empty() && store.shard_names().unwrap().is_empty());
    assert_eq!(store.shard::<String, u32>("s").unwrap().upper().unwrap(), at(0));
    assert_error(shard.append(Description::between(3, 4), []), ErrorKind::NotFound, &["deleted"]);
}

#[test]
fn small_commits_stop_when_they_cannot_be_flushed_and_go_on_when_only_deletes_fail() {
    for (operation, stops) in [(Operation::Put, true), (Operation::Delete, false)] {
        let world = World::default();
        let shard = world.store().shard::<u64, u64>("s").unwrap();
        world.faults.always(operation, Fault::Refuse);
        let commit = |time| shard.append(Description::between(time, time + 1), [(time, time, 1)]);
        assert_eq!((0..2500).try_for_each(commit).is_err(), stops);
        assert!(shard.info().unwrap().runs <= 1040);
    }
}

#[test]
fn clean_up_that_waits_for_the_log_keeps_no_thread_from_starting_a_batch() {
    let world = World::default();
    let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
    let writer = shard.clone();
    world.faults.script(move |_, _| {
        let (writer, (sender, started)) = (writer.clone(), std::sync::mpsc::channel());
        std::thread::spawn(move || sender.send(writer.batch(Description::between(0, 1)).is_ok()));
        assert_eq!(started.recv_timeout(Duration::from_secs(20)), Ok(true));
        None
    });
    shard.gc(Duration::ZERO).unwrap();
    world.faults.heal();
}
