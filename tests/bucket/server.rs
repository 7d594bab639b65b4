//! A store on an S3 server alone, as a user runs it.

use timely_persist::storage::conformance::check_consensus;
use timely_persist::storage::{Blob, BucketConsensus, MemoryConsensus, S3Blob};
use timely_persist::{ErrorKind, Store};

use crate::command::Sandbox;
use crate::copy::{check_job, feed, run_job};
use crate::servers::{S3, free_port};
use crate::support::*;

fn blob(s3: &S3, prefix: &str) -> S3Blob {
    S3Blob::with_settings(&format!("s3://bucket/{prefix}"), s3.settings()).unwrap()
}

fn sandbox(s3: &S3) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.environment = s3.settings();
    sandbox.write("a.csv", "id\n1\n2\n");
    sandbox
}

#[test]
fn conforms_with_paged_listings() {
    let s3 = S3::start();
    std::fs::write(s3.folder.path().join("page"), "2").unwrap();
    check_consensus(|| Ok(BucketConsensus::new(blob(&s3, "é 5%")).head_records(4))).unwrap();
}

#[test]
fn mistakes_make_no_second_log_and_no_unsafe_one() {
    let s3 = S3::start();
    let sandbox = sandbox(&s3);
    let keys =
        |prefix| Vec::from_iter(blob(&s3, prefix).list("").unwrap().into_iter().map(|own| own.0));

    Store::builder().open_with(blob(&s3, "shared"), MemoryConsensus::default()).unwrap();
    sandbox.says("ingest s3://bucket/shared s a.csv", 1, &["not of one store", "--consensus"]);
    assert_eq!(keys("shared"), ["timely-persist-store"]);
    sandbox.says("inspect s3://bucket/nothing", 1, &["no store here"]);
    assert_eq!(keys("nothing"), [""; 0]);
    sandbox.says("ingest s3://other/store s a.csv", 1, &["create the bucket"]);

    for header in ["If-None-Match", "If-Match"] {
        std::fs::write(s3.folder.path().join("ignore"), header).unwrap();
        let said = format!("ignores {header} in a put");
        sandbox.says("ingest s3://bucket/lax s a.csv", 1, &[&said, "--consensus"]);
        assert_eq!(keys("lax"), ["log/probe"]);
    }
    std::fs::remove_file(s3.folder.path().join("ignore")).unwrap();
    sandbox.out("ingest s3://bucket/lax s a.csv");
    let mixed = Store::builder().open_with(blob(&s3, "lax"), MemoryConsensus::default());
    assert_error(mixed, ErrorKind::WrongStore, &["the consensus is empty"]);
}

#[test]
fn cluster_ingests_and_a_follower_outlasts_a_restart_of_the_server() {
    let mut s3 = S3::start();
    let sandbox = sandbox(&s3);
    sandbox.write("hosts", format!("127.0.0.1:{}\n127.0.0.1:{}\n", free_port(), free_port()));
    let ingest = "ingest s3://bucket/store s a.csv --workers 1 --processes 2 --hostfile hosts";
    let cluster = || {
        let processes = [0, 1].map(|index| sandbox.spawn(&format!("{ingest} --process {index}")));
        assert!(processes.into_iter().all(|mut process| process.0.wait().unwrap().success()));
    };
    cluster();
    let mut follower = sandbox.spawn("load s3://bucket/store s --to out --format jsonl --follow");
    let files = || std::fs::read_dir(sandbox.path("out/s")).map_or(0, Iterator::count);
    eventually("the first load", || files() == 1);
    s3.crash();
    s3.resume();
    sandbox.append("a.csv", "3\n");
    cluster();
    eventually("the second load", || files() == 2);
    assert!(follower.kill());
    sandbox.out("compact s3://bucket/store s");
    sandbox.out("gc s3://bucket/store --grace 0s");
    sandbox.out("verify s3://bucket/store");
    assert_eq!(sandbox.out("export s3://bucket/store s"), "id\n1\n2\n3\n");
}

#[test]
fn store_goes_up_to_a_bucket_and_back_and_all_resumes() {
    let s3 = S3::start();
    let sandbox = sandbox(&s3);
    sandbox.out("ingest data s a.csv");
    sandbox.out("load data s --to sqlite://out.db");
    let local = Store::open(sandbox.path("data")).unwrap();
    feed(&local, 0..3);
    run_job(&local);

    sandbox.says("copy data s3://bucket/up", 0, &["copied", "shards"]);
    sandbox.says("copy data s3://bucket/up", 1, &["a store here already"]);
    sandbox.says("copy data data", 1, &["a store here already"]);
    sandbox.says("copy nothing elsewhere", 1, &["no store here"]);
    assert!(!sandbox.path("elsewhere").exists());

    sandbox.append("a.csv", "3\n");
    sandbox.says("ingest s3://bucket/up s a.csv", 0, &["1 update"]);
    sandbox.says("load s3://bucket/up s --to sqlite://out.db", 0, &["1 row added"]);
    let log = BucketConsensus::new(blob(&s3, "up"));
    let remote = Store::builder().open_with(blob(&s3, "up"), log).unwrap();
    feed(&remote, 3..5);
    check_job(&remote);

    sandbox.out("copy s3://bucket/up down");
    sandbox.out("verify down");
    assert_eq!(sandbox.out("export down s"), "id\n1\n2\n3\n");
    assert_eq!(sandbox.out("export down s --as-of 0"), "id\n1\n2\n");
    check_job(&Store::open(sandbox.path("down")).unwrap());
}
