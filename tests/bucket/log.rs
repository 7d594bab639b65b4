//! The log in a bucket: its races, what it costs, and damage to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use timely_persist::storage::conformance::check_consensus;
use timely_persist::storage::{
    Blob, Bucket, BucketConsensus, Bytes, Consensus, Fault, Faults, MemoryBlob, Operation, Tagged,
};
use timely_persist::{Appended, Description, ErrorKind, PersistOptions, Store};

use crate::s3_model::S3Model;
use crate::support::*;

fn open(bucket: &MemoryBlob, faults: &Faults) -> Store {
    let log = BucketConsensus::new(faults.wrap(bucket.clone()));
    Store::builder().background(false).open_with(bucket.clone(), log).unwrap()
}

fn requests(faults: &Faults) -> usize {
    use Operation::*;
    [Put, Get, List, Delete, Scan, CompareAndSet].into_iter().map(|kind| faults.calls(kind)).sum()
}

/// Runs `work` before the next put of a head.
fn before_next_put(faults: &Faults, work: impl FnOnce() + Send + 'static) {
    let work = Mutex::new(Some(work));
    faults.script(move |operation, _| {
        let work = work.lock().take_if(|_| operation == Operation::CompareAndSet);
        work.into_iter().for_each(|work| work());
        None
    });
}

#[test]
fn conforms_with_any_size_of_head() {
    for records in [1, 3, usize::MAX] {
        let bucket = MemoryBlob::default();
        check_consensus(|| Ok(BucketConsensus::new(bucket.clone()).head_records(records))).unwrap();
    }
}

#[test]
fn any_name_is_a_log_of_its_own() {
    let long = "é".repeat(500);
    let mut names =
        ["", ".", "..", "a/b", "a_2fb", "a//b", "A", "a", "a.log", &long, &format!("{long}x")]
            .map(String::from);
    let bucket = MemoryBlob::default();
    bucket.put("log/heads/README", "not ours".into()).unwrap();
    let log = BucketConsensus::new(bucket.clone());
    assert!(names.iter().all(|name| log.compare_and_set(name, 0, Bytes::new()).unwrap()));
    let mut listed = BucketConsensus::new(bucket.clone()).logs().unwrap();
    listed.sort();
    names.sort();
    assert_eq!(listed, names);
    assert!(bucket.list("log").unwrap().iter().all(|(key, _)| key.len() < 255));
}

#[test]
fn writer_that_stalls_across_a_truncation_loses() {
    let (bucket, faults) = (MemoryBlob::default(), Faults::default());
    let shard = open(&bucket, &faults).shard::<u64, u64>("s").unwrap();
    let rival = open(&bucket, &Faults::default()).shard::<u64, u64>("s").unwrap();
    // So many that the state forgets the tokens of the first, and cannot help the writer.
    before_next_put(&faults, move || {
        for time in 0..800 {
            rival.append(Description::between(time, time + 1), []).unwrap();
        }
    });
    let times = Description::between(0, 1);
    let mut batch = shard.batch(times.clone()).unwrap();
    batch.add(&7, 0, 1).unwrap();
    let appended = shard.compare_and_append(&[&batch.finish().unwrap()], &times).unwrap();
    assert!(appended != Appended::Committed && shard.upper().unwrap() == at(800));
    assert!(BucketConsensus::new(bucket).scan("shard/s", 0, 1).unwrap()[0].0 > 256);
    assert_eq!(contents(&shard, 799), []);
}

/// Has a put land, lets `meanwhile` run, and answers as to a second copy of the put.
fn offer_twice(
    meanwhile: impl Fn(&MemoryBlob) + Send + Sync + 'static,
) -> timely_persist::Result<bool> {
    let (bucket, faults, puts) = (MemoryBlob::default(), Faults::default(), AtomicUsize::new(0));
    BucketConsensus::new(bucket.clone()).compare_and_set("log", 0, Bytes::new()).unwrap();
    let log = BucketConsensus::new(Twice(faults.wrap(bucket.clone())));
    faults.script(move |operation, _| {
        if operation == Operation::CompareAndSet && puts.fetch_add(1, SeqCst) == 1 {
            meanwhile(&bucket);
        }
        None
    });
    log.compare_and_set("log", 1, "ours".into())
}

#[derive(Debug)]
struct Twice<B>(B);

impl<B: Blob> Blob for Twice<B> {
    fn put(&self, key: &str, value: Bytes) -> timely_persist::Result<()> {
        self.0.put(key, value)
    }
    fn get(&self, key: &str, range: std::ops::Range<u64>) -> timely_persist::Result<Option<Bytes>> {
        self.0.get(key, range)
    }
    fn list(&self, folder: &str) -> timely_persist::Result<Vec<(String, u64)>> {
        self.0.list(folder)
    }
    fn delete(&self, key: &str) -> timely_persist::Result<()> {
        self.0.delete(key)
    }
}

impl<B: Bucket> Bucket for Twice<B> {
    fn get_tagged(&self, key: &str, known: Option<&str>) -> timely_persist::Result<Tagged> {
        self.0.get_tagged(key, known)
    }
    fn put_if(
        &self,
        key: &str,
        value: Bytes,
        tag: Option<&str>,
    ) -> timely_persist::Result<Option<String>> {
        self.0.put_if(key, value.clone(), tag).and_then(|_| self.0.put_if(key, value, tag))
    }
}

#[test]
fn put_that_lost_to_itself_has_won_even_if_it_is_truncated_by_then() {
    assert!(offer_twice(|_| {}).unwrap());
    let overtake = |clients: u64| {
        move |bucket: &MemoryBlob| {
            let logs = Vec::from_iter((0..clients).map(|_| BucketConsensus::new(bucket.clone())));
            for (seqno, log) in (2..200).zip(logs.iter().cycle()) {
                assert!(log.compare_and_set("log", seqno, Bytes::new()).unwrap());
            }
            logs[0].truncate("log", u64::MAX).unwrap();
        }
    };
    assert!(offer_twice(overtake(3)).unwrap());
    // The head has forgotten the client, which must then not claim to have lost.
    assert_error(offer_twice(overtake(100)), ErrorKind::Indeterminate, &["record 1"]);
}

#[test]
fn late_put_of_the_same_client_is_not_taken_for_the_next() {
    let (bucket, faults) = (MemoryBlob::default(), Faults::default());
    let log = BucketConsensus::new(faults.wrap(bucket));
    log.compare_and_set("log", 0, Bytes::new()).unwrap();
    faults.once(Operation::CompareAndSet, Fault::ArriveLate(0));
    assert_error(log.compare_and_set("log", 1, "first".into()), ErrorKind::Indeterminate, &[]);
    assert!(!log.compare_and_set("log", 1, "second".into()).unwrap());
    assert_eq!(log.head("log").unwrap(), Some((1, "first".into())));
}

/// Clients of one log. Before any request of one, whole calls of others may run.
struct Crowd {
    /// Each with whether it is within a call.
    clients: Vec<(BucketConsensus, AtomicBool)>,
    random: Mutex<fastrand::Rng>,
    /// Each record that a read gave or a writer was told is stored, and the values that were told they are not.
    stored: Mutex<BTreeMap<u64, Bytes>>,
    lost: Mutex<Vec<Bytes>>,
}

impl Crowd {
    fn note(&self, seqno: u64, value: &Bytes) {
        assert_eq!(
            self.stored.lock().entry(seqno).or_insert(value.clone()),
            value,
            "record {seqno}"
        );
    }

    fn act(&self) {
        let mut random = self.random.lock().fork();
        let (log, is_busy) = &self.clients[random.usize(..self.clients.len())];
        if is_busy.swap(true, SeqCst) {
            return;
        }
        let next = self.stored.lock().last_key_value().map_or(0, |(last, _)| last + 1);
        let outcome = match random.u8(..8) {
            0 => log.truncate("log", next.saturating_sub(random.u64(..6))),
            1 | 2 => log.scan("log", next.saturating_sub(random.u64(1..9)), 99).map(|records| {
                assert!(records.last().map_or(0, |last| last.0 + 1) >= next, "a stale read");
                assert!(records.windows(2).all(|pair| pair[0].0 + 1 == pair[1].0), "a gap");
                records.iter().for_each(|(seqno, value)| self.note(*seqno, value));
            }),
            _ => {
                let value = Bytes::from(random.u64(..).to_string());
                log.compare_and_set("log", next, value.clone()).map(|won| match won {
                    true => self.note(next, &value),
                    false => self.lost.lock().push(value),
                })
            }
        };
        let kind = outcome.err().map(|error| error.kind());
        assert!(matches!(kind, None | Some(ErrorKind::Io | ErrorKind::Indeterminate)), "{kind:?}");
        is_busy.store(false, SeqCst);
    }
}

#[test]
fn each_number_has_one_winner_under_every_answer_of_s3() {
    let mut records = 0;
    for seed in 0..40 {
        let (bucket, faults) = (MemoryBlob::default(), [(); 4].map(|()| Faults::default()));
        let client = |(index, faults): (u64, _)| {
            let model = S3Model::new(&bucket, faults, 4 * seed + index, 0.08, drop);
            (BucketConsensus::new(model).head_records(2), AtomicBool::new(false))
        };
        let crowd = Arc::new(Crowd {
            clients: (0..).zip(&faults).map(client).collect(),
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            stored: Mutex::default(),
            lost: Mutex::default(),
        });
        for faults in &faults {
            let crowd = Arc::clone(&crowd);
            faults.script(move |_, _| {
                let mut random = crowd.random.lock().fork();
                (0..if random.u8(..12) == 0 { random.u8(..12) } else { 0 })
                    .for_each(|_| crowd.act());
                let late = Fault::ArriveLate(random.usize(..9));
                random
                    .choice([Fault::LoseReply, Fault::LoseRequest, late])
                    .filter(|_| random.u8(..12) == 0)
            });
        }
        (0..120).for_each(|_| crowd.act());
        faults.iter().for_each(Faults::heal);

        let log = BucketConsensus::new(bucket.clone());
        log.scan("log", 0, usize::MAX).unwrap().iter().for_each(|(n, value)| crowd.note(*n, value));
        let (stored, lost) = (crowd.stored.lock(), crowd.lost.lock());
        assert!(
            stored.values().all(|value| !lost.contains(value)),
            "seed {seed}: a winner was told no"
        );
        let next = log.head("log").unwrap().unwrap().0 + 1;
        assert_eq!(stored.last_key_value().map(|(last, _)| last + 1), Some(next), "seed {seed}");
        assert!(log.compare_and_set("log", next, Bytes::new()).unwrap());
        log.truncate("log", u64::MAX).unwrap();
        assert_eq!(bucket.list("log/segments").unwrap(), [], "seed {seed}: a leak");
        records += next;
    }
    assert!(records > 1000, "{records}");
}

#[test]
fn small_commit_is_one_request_or_two_and_a_snapshot_a_few_more() {
    let (bucket, faults) = (MemoryBlob::default(), Faults::default());
    let shard = open(&bucket, &faults).shard::<u64, u64>("s").unwrap();
    let commit = |time: u64| {
        let before = requests(&faults);
        shard.append(Description::between(time, time + 1), [(time, time, 1)]).unwrap();
        requests(&faults) - before
    };
    let counts: Vec<usize> = (0..600).map(commit).collect();
    let slow = Vec::from_iter(counts.iter().filter(|count| **count > 2));
    assert!(slow.len() <= 2 && counts.iter().sum::<usize>() < 660, "{slow:?} of {counts:?}");
}

#[test]
fn commits_that_are_not_awaited_share_requests() {
    let (bucket, faults) = (MemoryBlob::default(), Faults::default());
    let shard = open(&bucket, &faults).shard::<u64, u64>("s").unwrap();
    faults.always(Operation::CompareAndSet, Fault::Delay(Duration::from_millis(50)));
    let (own, before) = (shard.clone(), requests(&faults));
    workers(1, move |worker| {
        let (mut input, sink) = sink_into(worker, &own, PersistOptions::default());
        for time in 0..200 {
            input.insert(time);
            close_epoch(&mut input, time);
            worker.step();
        }
        drop(input);
        sink.finish(worker).unwrap();
    });
    assert!(requests(&faults) - before < 100, "{}", requests(&faults) - before);
    assert_eq!(contents(&shard, 199), ones(0..200));
}

#[test]
fn writer_that_never_rests_lets_another_commit() {
    let (bucket, faults) = (MemoryBlob::default(), [(); 2].map(|()| Faults::default()));
    let [busy, other] = [0, 1].map(|at| open(&bucket, &faults[at]).shard::<u64, u64>("s").unwrap());
    // The other's put alone outlasts two commits of the busy one.
    faults[0].always(Operation::CompareAndSet, Fault::Delay(Duration::from_millis(20)));
    faults[1].always(Operation::CompareAndSet, Fault::Delay(Duration::from_millis(41)));
    let has_committed = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let times = (0..500).take_while(|_| !has_committed.load(SeqCst));
            times.map(|time| busy.append(Description::between(time, time + 1), []).unwrap()).count()
        });
        eventually("a commit", || other.latest().unwrap().is_some());
        other.hold("reader", &0).unwrap();
        has_committed.store(true, SeqCst);
        assert!(writer.join().unwrap() < 500);
    });
}

#[test]
fn idle_follower_backs_off_and_wakes_up() {
    let bucket = MemoryBlob::default();
    let (writer, follower) = (BucketConsensus::new(bucket.clone()), BucketConsensus::new(bucket));
    writer.compare_and_set("log", 0, Bytes::new()).unwrap();
    let interval = || follower.head("log").map(|_| follower.poll_interval("log")).unwrap();
    let long = Duration::from_millis(200);
    eventually("a longer pause", || interval() > long);
    let started = std::time::Instant::now();
    follower.wait("log", 0, Duration::MAX);
    assert!(started.elapsed() > long);
    let before = interval();
    writer.compare_and_set("log", 1, Bytes::new()).unwrap();
    assert!(interval() < before);
}

#[test]
fn damaged_or_missing_object_is_named() {
    let bucket = MemoryBlob::default();
    let log = BucketConsensus::new(bucket.clone()).head_records(2);
    (0..5).for_each(|seqno| assert!(log.compare_and_set("log", seqno, "value".into()).unwrap()));
    let scan = || BucketConsensus::new(bucket.clone()).scan("log", 0, 9);
    for (key, size) in bucket.list("log").unwrap().into_iter().filter(|(key, _)| key != "log/probe")
    {
        let sound = bucket.get(&key, 0..size).unwrap().unwrap();
        for at in 0..sound.len() {
            let mut flipped = sound.to_vec();
            flipped[at] ^= 1;
            for damaged in [flipped.into(), sound.slice(..at)] {
                bucket.put(&key, damaged).unwrap();
                assert_error(scan(), ErrorKind::Corrupt, &[&key]);
            }
        }
        if key.contains("segments") {
            bucket.delete(&key).unwrap();
            assert_error(scan(), ErrorKind::Corrupt, &[&key, "missing"]);
        }
        bucket.put(&key, sound).unwrap();
    }
    assert_eq!(scan().unwrap().len(), 5);
}

#[test]
fn bucket_that_is_rolled_back_under_a_writer_is_noticed() {
    let bucket = MemoryBlob::default();
    let shard = open(&bucket, &Faults::default()).shard::<u64, u64>("s").unwrap();
    let key = "log/heads/shard_2fs.log";
    let old = bucket.get(key, 0..1 << 20).unwrap().unwrap();
    shard.append(Description::between(0, 1), [(1, 0, 1)]).unwrap();
    bucket.put(key, old).unwrap();
    assert_error(shard.append(Description::between(1, 2), []), ErrorKind::Corrupt, &["gone back"]);
}
