//! No deletion rests on a read alone: clean-up through an old view of the log deletes nothing.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use timely_persist::storage::{Blob, Bytes, Consensus, MemoryConsensus};
use timely_persist::{Description, ErrorKind, Result, Store};

use crate::command::Sandbox;
use crate::servers::Postgres;
use crate::support::*;

/// Reads from one consensus and writes to another. Both can be exchanged while it is in use.
#[derive(Clone, Debug)]
struct Routed(Arc<Mutex<[MemoryConsensus; 2]>>);

impl Routed {
    fn new(reads: &MemoryConsensus, writes: &MemoryConsensus) -> Self {
        Self(Arc::new(Mutex::new([reads.clone(), writes.clone()])))
    }

    fn open(&self, world: &World) -> Store {
        Store::builder().background(false).open_with(world.blob.clone(), self.clone()).unwrap()
    }
}

impl Consensus for Routed {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        self.0.lock()[0].head(log)
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        self.0.lock()[0].scan(log, from, limit)
    }

    fn logs(&self) -> Result<Vec<String>> {
        self.0.lock()[0].logs()
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        self.0.lock()[1].compare_and_set(log, seqno, value)
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        self.0.lock()[1].truncate(log, before)
    }
}

/// A copy of logs that have not been truncated.
fn copy(consensus: &MemoryConsensus) -> MemoryConsensus {
    let copy = MemoryConsensus::default();
    for log in consensus.logs().unwrap() {
        for (seqno, value) in consensus.scan(&log, 0, usize::MAX).unwrap() {
            assert!(copy.compare_and_set(&log, seqno, value).unwrap());
        }
    }
    copy
}

#[test]
fn clean_up_that_reads_from_a_lagging_copy_deletes_nothing() {
    let world = World::default();
    let shard = world.healthy().shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, [0]);
    let stale = Routed::new(&copy(&world.consensus), &world.consensus).open(&world);
    append_part(&shard, 1, [1]);
    assert_error(stale.gc(Duration::ZERO), ErrorKind::Corrupt, &["a copy that lags"]);
    assert_eq!(contents(&shard, 1), ones([0, 1]));
}

#[test]
fn a_process_that_remembers_what_a_rollback_undid_deletes_nothing() {
    // The log either stays short, or grows to the very record that the process knows as its last.
    for regrows in [false, true] {
        let world = World::default();
        let routed = Routed::new(&world.consensus, &world.consensus);
        let shard = routed.open(&world).shard::<u64, u64>("s").unwrap();
        (0..2).for_each(|time| append_part(&shard, time, [time]));
        let restored = World { consensus: copy(&world.consensus), ..world.clone() };
        let reader = shard.snapshot(&1).unwrap();
        shard.compact().unwrap();
        drop(reader);

        *routed.0.lock() = [restored.consensus.clone(), restored.consensus.clone()];
        let other = restored.healthy().shard::<u64, u64>("s").unwrap();
        let last = |world: &World| world.consensus.head("shard/s").unwrap().unwrap().0;
        while regrows && last(&restored) < last(&world) {
            other.hold("filler", &last(&restored)).unwrap();
        }
        assert_error(shard.gc(Duration::ZERO), ErrorKind::Corrupt, &["gone back in time"]);
        assert_eq!(contents(&other, 1), ones([0, 1]));
    }
}

#[test]
fn a_process_that_remembers_what_a_rollback_undid_writes_no_snapshot_of_it() {
    let world = World::default();
    let routed = Routed::new(&world.consensus, &world.consensus);
    let shard = routed.open(&world).shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, [0]);
    let restored = World { consensus: copy(&world.consensus), ..world.clone() };
    append_part(&shard, 1, [1]);

    // The log grows back to the same length, so the process goes on winning records.
    *routed.0.lock() = [restored.consensus.clone(), restored.consensus.clone()];
    let other = restored.healthy().shard::<u64, u64>("s").unwrap();
    append_part(&other, 1, [2]);
    let held = (0..300).try_for_each(|time| shard.hold("filler", &time));
    let collected = shard.gc(Duration::ZERO);
    assert_eq!(contents(&other, 1), ones([0, 2]));
    assert_error(held, ErrorKind::Corrupt, &["gone back in time"]);
    assert_error(collected, ErrorKind::Corrupt, &["gone back in time"]);
}

#[test]
fn a_running_writer_repairs_a_damaged_record_with_its_next_snapshot() {
    let world = World::default();
    let routed = Routed::new(&world.consensus, &world.consensus);
    let shard = routed.open(&world).shard::<u64, u64>("s").unwrap();
    let damaged = World { consensus: copy(&world.consensus), ..world.clone() };
    shard.append(Description::between(0, 1), [(7, 0, 1)]).unwrap();
    assert!(damaged.consensus.compare_and_set("shard/s", 1, "noise".into()).unwrap());
    *routed.0.lock() = [damaged.consensus.clone(), damaged.consensus.clone()];
    assert_error(damaged.healthy().shard::<u64, u64>("s"), ErrorKind::Corrupt, &["record 1"]);
    (0..300).try_for_each(|time| shard.hold("filler", &time)).unwrap();
    assert_eq!(contents(&damaged.healthy().shard::<u64, u64>("s").unwrap(), 0), ones([7]));
}

#[test]
fn a_process_that_is_ahead_of_the_log_truncates_nothing() {
    let world = World::default();
    let routed = Routed::new(&world.consensus, &world.consensus);
    let shard = routed.open(&world).shard::<u64, u64>("s").unwrap();
    let append = |time| shard.append(Description::between(time, time + 1), [(time, time, 1)]);
    (0..5).try_for_each(append).unwrap();
    let restored = World { consensus: copy(&world.consensus), ..world.clone() };
    (5..300).try_for_each(append).unwrap();
    *routed.0.lock() = [restored.consensus.clone(), restored.consensus.clone()];
    assert_error(shard.gc(Duration::ZERO), ErrorKind::Corrupt, &["gone back in time"]);
    assert_eq!(contents(&restored.healthy().shard::<u64, u64>("s").unwrap(), 4), ones(0..5));
}

#[test]
fn a_log_that_is_older_than_a_compaction_keeps_its_output() {
    let world = World::default();
    let shard = world.healthy().shard::<u64, u64>("s").unwrap();
    (0..2).for_each(|time| append_part(&shard, time, [time]));
    let restored = World { consensus: copy(&world.consensus), ..world.clone() };
    shard.compact().unwrap();
    assert_error(restored.healthy().gc(Duration::ZERO), ErrorKind::Corrupt, &["which is gone"]);
    assert_eq!(contents(&shard, 1), ones([0, 1]));
}

#[test]
fn a_store_that_is_opened_read_only_deletes_nothing_of_a_deleted_shard() {
    let world = World::default();
    let shard = world.healthy().shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, [0]);
    let part = world.parts().remove(0);
    world.healthy().delete_shard("s").unwrap();
    world.blob.put(&part, "left behind".into()).unwrap();
    let reader = world.open(Store::builder().read_only(true), &world.faults);
    assert_error(reader.gc(Duration::ZERO), ErrorKind::Io, &["read-only"]);
    assert_eq!(world.healthy().gc(Duration::ZERO).unwrap().orphans, 1);
}

#[test]
fn a_standby_is_passed_over_among_several_hosts_and_can_delete_nothing_alone() {
    let (primary, sandbox) = (Postgres::start(), Sandbox::new());
    let ingest = |file: &str, row: &str| {
        sandbox.write(file, format!("id\n{row}\n"));
        sandbox.out(&format!("ingest data s {file} --consensus {}", primary.url()));
    };
    ingest("a.csv", "1");
    let standby = primary.lagging_standby();
    ingest("b.csv", "2");

    let alone = standby.url();
    let both = alone.replace("/postgres", &format!(",127.0.0.1:{}/postgres", primary.port));
    sandbox.out(&format!("gc data --grace 0s --consensus {both}"));
    assert_eq!(sandbox.out(&format!("export data s --consensus {both}")), "id\n1\n2\n");

    let store = Store::builder().retry_for(Duration::ZERO);
    let store = store.open_location(sandbox.path("data"), Some(&alone)).unwrap();
    assert_error(store.gc(Duration::ZERO), ErrorKind::Io, &["read-only"]);
    assert_eq!(sandbox.out(&format!("export data s --consensus {both}")), "id\n1\n2\n");
}
