//! Snapshots, listeners, key ranges and retention.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use timely_persist::arrow_array::cast::AsArray;
use timely_persist::storage::{Blob, Bytes, Consensus, MemoryConsensus, Operation};
use timely_persist::timely::progress::Antichain;
use timely_persist::{Description, ErrorKind, Event, ReadOptions, Store};

use crate::support::*;

#[test]
fn an_unreadable_time_says_which_can_be_read() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    assert_error(shard.snapshot(&0), ErrorKind::Unreadable, &["no time can be read yet"]);
    shard.append(Description::between(0, 10), []).unwrap();
    assert_error(shard.downgrade_since(&10), ErrorKind::Unreadable, &["times 0 to 9"]);
    shard.downgrade_since(&4).unwrap();
    assert_error(shard.snapshot(&3), ErrorKind::Unreadable, &["compacted", "times 4 to 9"]);
    assert_error(shard.listen(&3), ErrorKind::Unreadable, &["times 4 to 9"]);
    assert_error(shard.subscribe(&10), ErrorKind::Unreadable, &["not complete", "times 4 to 9"]);
    assert_error(
        shard.listen_from(&at(4), &ReadOptions::default()),
        ErrorKind::Unreadable,
        &["times 4 to 9"],
    );
}

#[test]
fn a_subscription_gives_the_snapshot_then_changes_in_time_order_from_another_store() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::open(folder.path()).unwrap().shard::<u64, u64>("s").unwrap();
    let writer = open();
    writer
        .append(
            Description::between(0, 4),
            [(9, 0, 1), (8, 0, 1), (8, 1, -1), (7, 3, 1), (9, 2, 1)],
        )
        .unwrap();
    let mut listener = open().subscribe(&1).unwrap();
    let mut next = || listener.next().map(Result::unwrap);
    assert_eq!(
        [next(), next()],
        [Some(Event::Updates(vec![(9, 1, 1)])), Some(Event::Progress(at(2)))]
    );
    assert_eq!(
        [next(), next()],
        [Some(Event::Updates(vec![(9, 2, 1), (7, 3, 1)])), Some(Event::Progress(at(4)))]
    );
    let seal = std::thread::spawn(move || {
        writer.append(Description::new(at(4), Antichain::new()), [(1, 6, 1)])
    });
    assert_eq!(
        [next(), next(), next()],
        [Some(Event::Updates(vec![(1, 6, 1)])), Some(Event::Progress(Antichain::new())), None]
    );
    seal.join().unwrap().unwrap();
}

#[test]
fn listeners_and_named_holds_keep_since_back() {
    let world = World::default();
    let open = || world.store().shard::<u64, u64>("s").unwrap();
    open().append(Description::between(0, 10), (0..10).map(|time| (time, time, 1))).unwrap();
    open().hold("backup", &5).unwrap();
    let mut listener = open().listen(&2).unwrap();
    assert_eq!(open().downgrade_since(&9).unwrap(), at(2));
    open().compact().unwrap();
    assert_eq!(
        listener.next().unwrap().unwrap(),
        Event::Updates((3..10).map(|time| (time, time, 1)).collect())
    );
    eventually("the lease is renewed further on", || open().since().unwrap() == at(5));
    assert_eq!(open().info().unwrap().holds["backup"].to_string(), "5");
    assert_error(open().hold("late", &4), ErrorKind::Unreadable, &["times 5 to 9"]);
    open().release_hold("backup").unwrap();
    assert_eq!(open().since().unwrap(), at(9));
    assert_eq!(listener.next_timeout(Duration::ZERO).unwrap(), Some(Event::Progress(at(10))));
    assert_eq!(listener.next_timeout(Duration::ZERO).unwrap(), None);
}

#[test]
fn chosen_columns_are_consolidated() {
    let shard = Store::in_memory().unwrap().shard::<(u64, String), u64>("s").unwrap();
    shard
        .append(
            Description::between(0, 1),
            (0..9).map(|n| ((n, ["b", "a"][n as usize % 2].to_owned()), 0, 1)),
        )
        .unwrap();
    shard.compact().unwrap();
    let options = ReadOptions::default().columns(["_1"]).key_range(2..);
    let batch = shard.arrow().snapshot_with(&0, &options).unwrap().next().unwrap().unwrap();
    assert_eq!(
        batch.rows().column(0).as_string::<i32>().iter().flatten().collect::<Vec<_>>(),
        ["a", "b"]
    );
    assert_eq!((batch.rows().num_columns(), batch.diffs()), (1, &[3, 4][..]));
    assert_error(shard.snapshot_with(&0, &options), ErrorKind::InvalidInput, &["Arrow"]);
    assert_error(
        shard.arrow().snapshot_with(&0, &options.columns(["x"])),
        ErrorKind::InvalidInput,
        &["`x`", "_0, _1"],
    );
}

type Pair = (Option<u64>, u64);

/// Counts the bytes that are read.
#[derive(Debug)]
struct Metered(timely_persist::storage::MemoryBlob, Arc<AtomicUsize>);

impl Blob for Metered {
    fn put(&self, key: &str, value: Bytes) -> timely_persist::Result<()> {
        self.0.put(key, value)
    }

    fn get(&self, key: &str, range: std::ops::Range<u64>) -> timely_persist::Result<Option<Bytes>> {
        self.0
            .get(key, range)
            .inspect(|bytes| _ = self.1.fetch_add(bytes.as_ref().map_or(0, Bytes::len), SeqCst))
    }

    fn list(&self, folder: &str) -> timely_persist::Result<Vec<(String, u64)>> {
        self.0.list(folder)
    }

    fn delete(&self, key: &str) -> timely_persist::Result<()> {
        self.0.delete(key)
    }
}

#[test]
fn a_key_range_fetches_little_and_misses_nothing() {
    let fetched = Arc::new(AtomicUsize::new(0));
    let store = Store::builder()
        .open_with(Metered(Default::default(), Arc::clone(&fetched)), MemoryConsensus::default())
        .unwrap();
    let shard = store.shard::<Pair, u64>("s").unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let updates: Vec<_> =
        (0..300_000_u64).map(|n| (((n >= 5).then_some(n / 3), random.u64(..)), 0, 1)).collect();
    let mut builder = shard
        .batch_with(Description::between(0, 1), &never_inline().memory(8 << 20).part_bytes(1 << 20))
        .unwrap();
    updates.iter().for_each(|(row, ..)| builder.add(row, 0, 1).unwrap());
    let _ = shard
        .compare_and_append(&[&builder.finish().unwrap()], &Description::between(0, 1))
        .unwrap();
    let (all, bytes) = (accumulate(&updates, &0), shard.info().unwrap().bytes as usize);
    let check = |options: ReadOptions<u64>, wanted: fn(&Pair) -> bool| {
        fetched.store(0, SeqCst);
        let rows: Vec<_> = shard.snapshot_with(&0, &options).unwrap().map(Result::unwrap).collect();
        assert_eq!(rows, all.iter().filter(|(row, _)| wanted(row)).copied().collect::<Vec<_>>());
        assert!(!rows.is_empty() && fetched.load(SeqCst) < bytes / 4, "{fetched:?} of {bytes}");
    };
    check(ReadOptions::default().key_range(50_000..50_010), |row| {
        (Some(50_000)..Some(50_010)).contains(&row.0)
    });
    check(ReadOptions::default().key_range(..=3), |row| row.0 <= Some(3));
    check(ReadOptions::default().key_range((99_990, u64::MAX / 2)..), |row| {
        *row >= (Some(99_990), u64::MAX / 2)
    });
}

#[test]
fn any_damaged_byte_of_a_part_is_found_and_never_read_as_rows() {
    let world = World::default();
    let shard = world.healthy().shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, 0..100);
    let key = world.parts().remove(0);
    let sound = world.blob.get(&key, 0..u64::MAX).unwrap().unwrap();
    let flipped = (0..sound.len())
        .step_by(13)
        .map(|at| [&sound[..at], &[sound[at] ^ 4], &sound[at + 1..]].concat());
    for damaged in
        flipped.chain([Vec::new(), sound[..sound.len() / 2].to_vec(), [&sound[..], b"x"].concat()])
    {
        world.blob.put(&key, damaged.into()).unwrap();
        match shard.snapshot(&0).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
            Ok(rows) => assert_eq!(rows, ones(0..100)),
            failed => assert_error(failed, ErrorKind::Corrupt, &[&key]),
        }
        assert_error(
            Err::<(), _>(shard.verify().unwrap().damage.remove(0)),
            ErrorKind::Corrupt,
            &[&key],
        );
    }
}

#[test]
fn a_damaged_or_newer_log_record_is_an_error() {
    let world = World::default();
    world
        .healthy()
        .shard::<u64, u64>("s")
        .unwrap()
        .append(Description::between(0, 1), [(1, 0, 1)])
        .unwrap();
    let records = world.consensus.scan("shard/s", 0, 9).unwrap();
    let reopen = |seqno: u64, record: Vec<u8>| {
        let copy = World { blob: world.blob.clone(), ..World::default() };
        for log in world.consensus.logs().unwrap() {
            for (n, value) in world.consensus.scan(&log, 0, 9).unwrap() {
                let value =
                    if log == "shard/s" && n == seqno { record.clone().into() } else { value };
                assert!(copy.consensus.compare_and_set(&log, n, value).unwrap());
            }
        }
        let opened = copy.manual(&copy.faults).shard::<u64, u64>("s");
        assert_eq!(copy.faults.calls(Operation::CompareAndSet), 0);
        opened
    };
    for (seqno, sound) in records {
        for at in (0..sound.len()).step_by(7) {
            assert_error(reopen(seqno, sound[..at].to_vec()), ErrorKind::Corrupt, &["log record"]);
            assert_error(
                reopen(seqno, [&sound[..at], &[!sound[at]], &sound[at + 1..]].concat()),
                ErrorKind::Corrupt,
                &[],
            );
        }
        let rest = [&3_u32.to_le_bytes(), &sound[12..]].concat();
        let checksum = crc32fast::hash(&[b"shard/s", &seqno.to_le_bytes()[..], &rest].concat());
        assert_error(
            reopen(seqno, [b"TPLG", &checksum.to_le_bytes()[..], &rest].concat()),
            ErrorKind::NewerFormat,
            &["upgrade"],
        );
    }
}
