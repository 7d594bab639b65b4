//! The cache of parts on local disk.

use timely_persist::storage::conformance::check_blob;
use timely_persist::storage::{
    Blob, Bytes, CachedBlob, Faults, Faulty, MemoryBlob, MemoryConsensus, Operation,
};
use timely_persist::{ErrorKind, Store};

use crate::copy::{check_job, feed, run_job};
use crate::support::*;

const BLOCK: u64 = 64 << 10;

fn cached(far: &MemoryBlob, calls: &Faults, blocks: u64) -> CachedBlob<Faulty<MemoryBlob>> {
    CachedBlob::new(calls.wrap(far.clone()), std::env::temp_dir(), blocks * BLOCK)
}

fn noise(seed: u64, length: u64) -> Bytes {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

#[test]
fn reads_side_by_side_equal_those_of_the_blob_whatever_is_pushed_out() {
    let (far, calls) = (MemoryBlob::default(), Faults::default());
    check_blob(&cached(&far, &calls, 16)).unwrap();
    let (near, sizes) =
        (&cached(&far, &calls, 12), [0, 1, BLOCK, BLOCK + 1, 3 * BLOCK, 9 * BLOCK - 1]);
    sizes.iter().for_each(|size| near.put(&format!("parts/{size}"), noise(*size, *size)).unwrap());
    let (far, before) = (&far, calls.calls(Operation::Get));
    std::thread::scope(|scope| {
        for mut random in (0..4).map(fastrand::Rng::with_seed) {
            scope.spawn(move || {
                for _ in 0..200 {
                    let size = sizes[random.usize(..sizes.len())];
                    let start = random.u64(..size + BLOCK) / [1, BLOCK][random.usize(..2)];
                    let (key, range) =
                        (format!("parts/{size}"), start..start + random.u64(..4 * BLOCK));
                    assert!(
                        near.get(&key, range.clone()).unwrap() == far.get(&key, range).unwrap()
                    );
                }
            });
        }
    });
    assert!((100..700).contains(&(calls.calls(Operation::Get) - before)));
    let (key, ranges) = (
        format!("parts/{}", sizes[5]),
        Vec::from_iter((0..100).rev().map(|n| n * 7000..n * 7100 + 1)),
    );
    assert!(near.get_ranges(&key, &ranges).unwrap() == far.get_ranges(&key, &ranges).unwrap());
    near.delete("parts/1").unwrap();
    assert_eq!(near.get("parts/1", 0..1).unwrap(), None);
}

#[test]
fn it_is_bounded_and_keeps_what_is_read_often() {
    let (far, calls) = (MemoryBlob::default(), Faults::default());
    far.put("parts/1", noise(1, 40 * BLOCK)).unwrap();
    let near = cached(&far, &calls, 8);
    let is_fetched = |block: u64| {
        let before = calls.calls(Operation::Get);
        near.get("parts/1", block * BLOCK..block * BLOCK + 9).unwrap().unwrap();
        calls.calls(Operation::Get) > before
    };
    assert!(is_fetched(0) && (1..40).all(|block| !is_fetched(0) && is_fetched(block)));
    assert!((1..40).rev().filter(|block| !is_fetched(*block)).count() < 8);
}

#[test]
fn folder_that_cannot_be_used_costs_only_the_cache() {
    let (far, folder) = (MemoryBlob::default(), tempfile::tempdir().unwrap());
    let near = CachedBlob::new(far, folder.path().join("missing"), 1 << 20);
    near.put("parts/1", "hello".into()).unwrap();
    assert_eq!(near.get("parts/1", 1..99).unwrap(), Some("ello".into()));
}

#[test]
fn job_fetches_nothing_twice_and_verify_looks_past_the_cache() {
    let (far, calls, log) = (MemoryBlob::default(), Faults::default(), MemoryConsensus::default());
    feed(&Store::builder().background(false).open_with(far.clone(), log.clone()).unwrap(), 0..3);
    let store =
        Store::builder().background(false).open_with(cached(&far, &calls, 100), log).unwrap();
    let before = calls.calls(Operation::Get);
    run_job(&store);
    feed(&store, 3..5);
    check_job(&store);
    assert_eq!(calls.calls(Operation::Get) - before, 3);

    let shard = store.shard::<u64, u64>("in").unwrap();
    far.delete(&shard.info().unwrap().parts[0].path).unwrap();
    assert_eq!(contents(&shard, 4), ones(0..5));
    assert_eq!(shard.verify().unwrap().damage[0].kind(), ErrorKind::Corrupt);
}
