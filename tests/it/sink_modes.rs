//! What a sink does about other writers: conflict, replica, self-correction.

use timely_persist::timely::progress::Antichain;
use timely_persist::{Description, ErrorKind, PersistOptions, Shard, SinkStats, Store};

use crate::support::*;

/// Case H7.
#[test]
fn a_second_writer_is_a_conflict_and_histories_are_not_spliced() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    workers(1, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default());
        input.insert(1);
        input.update_at(1, 1, -1);
        shard.append(Description::between(0, 1), [(2, 0, 1)]).unwrap();
        drop(input);
        assert_error(sink.finish(worker), ErrorKind::Conflict, &["another writer"]);
        assert_eq!((shard.upper().unwrap(), contents(&shard, 0)), (at(1), ones([2])));
    });
}

#[test]
fn replicas_with_different_batches_write_each_update_once() {
    let world = World::default();
    let replica = |(count, stride): (usize, u64)| {
        let shard = world.store().shard::<u64, u64>("s").unwrap();
        std::thread::spawn(move || {
            workers(count, move |worker| {
                let buffer = if stride == 3 { never_inline() } else { Default::default() };
                let (mut input, sink) = sink_into(
                    worker,
                    &shard,
                    PersistOptions::default().buffer_options(buffer).replica(),
                );
                for time in 0..100 {
                    if time as usize % count == worker.index() {
                        input.insert(time);
                    }
                    close_epoch(&mut input, time);
                    if time % stride == 0 {
                        sink.wait_for(worker, &time).unwrap();
                    }
                }
                drop(input);
                sink.finish(worker).unwrap().updates
            })[0]
        })
    };
    let written: u64 =
        [(1, 2), (2, 3), (4, 7)].map(replica).into_iter().map(|run| run.join().unwrap()).sum();
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    assert_eq!(written, 100);
    (0..100).step_by(9).for_each(|time| assert_eq!(contents(&shard, time), ones(0..=time)));
}

#[test]
fn a_replica_trims_a_batch_that_the_winner_cut_in_two() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    workers(1, move |worker| {
        let (mut input, sink) = sink_into(
            worker,
            &shard,
            PersistOptions::default().buffer_options(never_inline()).replica(),
        );
        (0..4).for_each(|time| input.update_at(time, time, 1));
        shard.append(Description::between(0, 2), [(0, 0, 1), (1, 1, 1)]).unwrap();
        drop(input);
        assert_eq!(sink.finish(worker).unwrap().updates, 2);
        assert_eq!(contents(&shard, 3), ones(0..4));
    });
}

/// Case H6.
#[test]
fn a_replica_ends_when_a_faster_one_seals() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    workers(2, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, PersistOptions::default().replica());
        if worker.index() == 0 {
            shard
                .append(Description::new(at(0), Antichain::new()), [(0, 0, 1), (1, 1, 1)])
                .unwrap();
        }
        close_epoch(&mut input, 0);
        sink.wait_for(worker, &1000).unwrap();
        assert_eq!(sink.finish(worker).unwrap().commits, 0);
    });
}

fn correct(shard: &Shard<u64, u64>, rows: std::ops::Range<u64>) -> SinkStats {
    let shard = shard.clone();
    workers(2, move |worker| {
        let (mut input, sink) = sink_into(
            worker,
            &shard,
            PersistOptions::default().memory(512 << 10).self_correcting(),
        );
        rows.clone()
            .filter(|row| row % 2 == worker.index() as u64)
            .for_each(|row| input.insert(row));
        close_epoch(&mut input, 0);
        sink.wait_for(worker, &0).unwrap();
        drop(input);
        sink.finish(worker).unwrap()
    })[0]
}

#[test]
fn self_correction_writes_only_the_difference() {
    let world = World::default();
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    assert_eq!(correct(&shard, 0..30_000).updates, 30_000);
    let unchanged = correct(&shard, 0..30_000);
    assert!(
        unchanged.spills > 0 && (unchanged.updates, unchanged.commits) == (0, 0),
        "{unchanged:?}"
    );
    let changed = correct(&shard, 10..30_005);
    assert_eq!((changed.updates, changed.retractions), (15, 10));
    assert!(contents(&shard, 0) == ones(0..30_000) && contents(&shard, 1) == ones(10..30_005));
    assert_eq!(
        world.parts().len(),
        shard.info().unwrap().parts.len(),
        "staged parts were left behind"
    );
}

#[test]
fn self_correction_undoes_a_stranger_and_its_compaction() {
    let world = World::default();
    let (shard, stranger) = (
        world.store().shard::<u64, u64>("s").unwrap(),
        world.store().shard::<u64, u64>("s").unwrap(),
    );
    workers(1, move |worker| {
        let (mut input, sink) =
            sink_into(worker, &shard, PersistOptions::default().self_correcting());
        input.insert(1);
        close_epoch(&mut input, 0);
        sink.wait_for(worker, &0).unwrap();
        stranger.append(Description::between(1, 4), [(1, 1, -1), (99, 2, 5)]).unwrap();
        stranger.downgrade_since(&3).unwrap();
        stranger.compact().unwrap();
        for time in 1..6 {
            input.insert(time + 1);
            close_epoch(&mut input, time);
            sink.wait_for(worker, &time).unwrap();
        }
        assert_eq!(
            (contents(&shard, 3), contents(&shard, 4), contents(&shard, 5)),
            (vec![(99, 5)], ones(1..6), ones(1..7))
        );
    });
}
