//! The conformance suite on every back end, and what the remote ones add.

use std::time::{Duration, Instant};

use timely_persist::storage::conformance::{check_blob, check_consensus};
use timely_persist::storage::{
    Consensus, Fault, Faults, FolderBlob, MemoryBlob, MemoryConsensus, Operation,
    PostgresConsensus, S3Blob, SqliteConsensus,
};
use timely_persist::{Description, ErrorKind, Event, Store};

use crate::command::Sandbox;
use crate::recorder::Recorded;
use crate::servers::{Postgres, S3, free_port};
use crate::support::*;

#[test]
fn the_embedded_back_ends_conform() {
    let (folder, memory) = (tempfile::tempdir().unwrap(), MemoryConsensus::default());
    check_blob(&MemoryBlob::default()).unwrap();
    check_blob(&FolderBlob::open(folder.path()).unwrap()).unwrap();
    check_consensus(|| Ok(memory.clone())).unwrap();
    check_consensus(|| SqliteConsensus::open(folder.path().join("log"))).unwrap();
}

#[test]
fn the_suite_catches_a_consensus_that_is_not_shared() {
    assert_error(
        check_consensus(|| Ok(MemoryConsensus::default())),
        ErrorKind::Internal,
        &["broken promise"],
    );
}

#[test]
fn s3_conforms_and_its_mistakes_are_named() {
    let s3 = S3::start();
    check_blob(&S3Blob::with_settings("s3://bucket/some/prefix", s3.settings()).unwrap()).unwrap();
    let missing = S3Blob::with_settings("s3://other", s3.settings()).unwrap();
    assert_error(
        Store::builder().open_with(missing, MemoryConsensus::default()),
        ErrorKind::NotFound,
        &["other"],
    );
    assert_error(
        S3Blob::with_settings("s3://", s3.settings()),
        ErrorKind::InvalidInput,
        &["s3://BUCKET"],
    );
    // Refused before any client exists.
    assert_error(
        S3Blob::with_settings("s3://bucket", s3.settings().into_iter().take(1)),
        ErrorKind::InvalidInput,
        &["no AWS credentials"],
    );
}

#[test]
fn postgres_conforms_notifies_and_reconnects() {
    let postgres = Postgres::start();
    let connect = || PostgresConsensus::new(&postgres.url());
    check_consensus(connect).unwrap();

    let (waiter, writer) = (connect().unwrap(), connect().unwrap());
    waiter.wait("log", 0, Duration::ZERO);
    assert_eq!(
        postgres.sql("select count(*) from pg_stat_activity where query = 'LISTEN timely_persist'"),
        "1"
    );
    // A wait that is not notified ends after two seconds. A busy machine may delay one that is, so
    // there are several tries, and one wait that ends sooner is the proof.
    let commit = |seqno| assert!(writer.compare_and_set("log", seqno, Default::default()).unwrap());
    commit(0);
    let is_notified = |seqno: u64| {
        std::thread::scope(|scope| {
            let started = Instant::now();
            let waiter = &waiter;
            let waiting = scope.spawn(move || {
                waiter.wait("log", seqno, Duration::MAX);
                started.elapsed()
            });
            std::thread::sleep(Duration::from_millis(300));
            let silence = started.elapsed();
            commit(seqno + 1);
            let (waited, poll) = (waiting.join().unwrap(), Duration::from_secs(2));
            assert!(waited >= silence.min(poll), "a wait ended before any commit");
            waited < poll
        })
    };
    assert!((0..5).any(is_notified), "no commit woke the waiter");

    let blob = MemoryBlob::default();
    let open = || {
        Store::builder()
            .retry_for(Duration::from_secs(60))
            .open_with(blob.clone(), connect().unwrap())
            .unwrap()
    };
    let (shard, other) =
        (open().shard::<u64, u64>("s").unwrap(), open().shard::<u64, u64>("s").unwrap());
    let mut listener = other.listen_from(&at(0), &Default::default()).unwrap();
    postgres.crash();
    assert_error(
        writer.head("log").and_then(|_| writer.head("log")),
        ErrorKind::Io,
        &["127.0.0.1"],
    );
    assert_error(
        writer.compare_and_set("log", 2, Default::default()),
        ErrorKind::Io,
        &["cannot connect"],
    );
    std::thread::scope(|scope| {
        scope.spawn(|| shard.append(Description::between(0, 1), [(1, 0, 1)]).unwrap());
        postgres.resume();
    });
    assert_eq!(listener.next().unwrap().unwrap(), Event::Updates(vec![(1, 0, 1)]));
}

#[test]
fn a_consensus_that_is_wrong_or_away_is_refused_without_its_password() {
    let (postgres, sandbox) = (Postgres::start(), Sandbox::new());
    sandbox.write("a.csv", "id\n1\n");
    let url = postgres.url();
    sandbox.out("ingest embedded s a.csv");
    sandbox.says(&format!("gc embedded --consensus {url}"), 1, &["not of one store"]);
    sandbox.out(&format!("ingest shared s a.csv --consensus {url}"));
    sandbox.says("export shared s", 1, &["consensus"]);
    sandbox.says(&format!("ingest another s a.csv --consensus {url}"), 1, &["not of one store"]);
    let away = url.replace(&postgres.port.to_string(), &free_port().to_string());
    for (url, status) in [
        (away, 1),
        (url.replace("s3cret", "wrong"), 1),
        (url.replace("127.0.0.1", "x@127.0.0.1"), 2),
        (format!("{url}?nonsense=1"), 2),
    ] {
        let said = sandbox.says(&format!("inspect shared --consensus {url}"), status, &[]);
        assert!(!said.contains("-pw"));
    }
    assert_eq!(sandbox.out(&format!("export shared s --consensus {url}")), "id\n1\n");
}

#[test]
fn seeded_faults_repeat_and_a_store_outlasts_them() {
    let calls = |seed| {
        let (world, faults) = (World::default(), Faults::default());
        faults.random(seed, 0.2);
        let shard = world.manual(&faults).shard::<u64, u64>("s").unwrap();
        (0..20).for_each(|time| append_part(&shard, time, [time]));
        faults.once(Operation::Get, Fault::Delay(Duration::from_millis(1)));
        assert_eq!(contents(&shard, 19), ones(0..20));
        faults.calls(Operation::CompareAndSet)
    };
    assert!(calls(1) == calls(1) && calls(1) > 70);
}

#[test]
fn commits_and_storage_calls_reach_a_metrics_recorder() {
    let (shard, recorded) =
        (World::default().healthy().shard::<u64, u64>("s").unwrap(), Recorded::default());
    metrics::with_local_recorder(&recorded, || append_part(&shard, 0, 0..5));
    let count = |name: &str| recorded.counter(name);
    assert_eq!(
        [count("commits_total s"), count("updates_total s"), count("storage_calls_total put")],
        [1, 5, 1]
    );
}
