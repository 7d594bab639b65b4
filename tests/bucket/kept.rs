//! A bucket that a release has written opens whole, and takes more.
//!
//! `tests/stores/v2/bucket` has its objects as files, and is never changed. To keep another, run
//! `KEEP_BUCKET=$PWD/tests/stores/NAME/bucket scripts/test todays_bucket`.

use std::path::Path;

use timely_persist::storage::{Blob, BucketConsensus, FolderBlob, MemoryBlob};
use timely_persist::{Description, Store};

use crate::support::{append_part, contents, ones};

fn open(bucket: &MemoryBlob) -> Store {
    let log = BucketConsensus::new(bucket.clone()).head_records(3);
    Store::builder().background(false).open_with(bucket.clone(), log).unwrap()
}

fn copy(from: &impl Blob, to: &impl Blob) {
    let listed = ["log", "parts"].into_iter().flat_map(|folder| from.list(folder).unwrap());
    for key in listed.map(|(key, _)| key).chain(["timely-persist-store".to_owned()]) {
        to.put(&key, from.get(&key, 0..1 << 30).unwrap().unwrap()).unwrap();
    }
}

fn check(folder: &Path) {
    let bucket = MemoryBlob::default();
    copy(&FolderBlob::open(folder).unwrap(), &bucket);
    assert!(!bucket.list("log/segments").unwrap().is_empty());
    let store = open(&bucket);
    assert_eq!(store.shard_names().unwrap(), ["a/b é"]);
    let shard = store.shard::<u64, u64>("a/b é").unwrap();
    assert!(shard.verify().unwrap().damage.is_empty());
    shard.append(Description::between(5, 6), [(0, 5, -1)]).unwrap();
    assert_eq!((contents(&shard, 4), contents(&shard, 5)), (ones(0..5), ones(1..5)));
}

#[test]
fn todays_bucket_opens_whole_and_takes_more() {
    let (bucket, scratch) = (MemoryBlob::default(), tempfile::tempdir().unwrap());
    let shard = open(&bucket).shard::<u64, u64>("a/b é").unwrap();
    append_part(&shard, 0, [0]);
    (1..5).for_each(|n| shard.append(Description::between(n, n + 1), [(n, n, 1)]).unwrap());
    let folder = std::env::var_os("KEEP_BUCKET").map_or(scratch.path().to_owned(), Into::into);
    copy(&bucket, &FolderBlob::open(&folder).unwrap());
    check(&folder);
}

#[test]
fn the_released_bucket_opens_whole_and_takes_more() {
    check(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/v2/bucket"));
}
