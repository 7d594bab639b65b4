//! Likely mistakes on the command line. Each is refused with advice, and changes nothing.

use crate::command::Sandbox;

/// A shard `data s` that was upserted from `a.csv`.
fn upserted() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,v\n1,5\n2,5\n");
    sandbox.write("b.csv", "id,v\n1,6\n");
    sandbox.out("ingest data s a.csv --key id --mode upsert --cursor v");
    sandbox
}

#[test]
fn a_forgotten_mode_adds_no_second_row_for_a_key() {
    let sandbox = upserted();
    sandbox.says("ingest data s b.csv --cursor v", 1, &["no effect", "--mode upsert"]);
    sandbox.says("ingest data s b.csv --mode upsert", 0, &["cursor `v`", "last row wins"]);
    assert_eq!(sandbox.out("export data s"), "id,v\n1,6\n2,5\n");
    sandbox.append("b.csv", "2,0\n");
    sandbox.out("ingest data s b.csv --mode append");
    assert_eq!(sandbox.out("export data s"), "id,v\n1,6\n2,0\n2,5\n");
}

#[test]
fn no_input_at_all_overwrites_nothing() {
    let sandbox = upserted();
    sandbox.write("none/empty.csv", "");
    sandbox.write("none/empty.jsonl", "\n");
    sandbox.write("hidden/.a.csv", "id,v\n");
    for input in ["-", "none", "none/empty.csv", "hidden"] {
        sandbox.says(&format!("ingest data s {input} --mode overwrite"), 1, &["is empty"]);
    }
    assert_eq!(sandbox.out("export data s"), "id,v\n1,5\n2,5\n");
}

#[test]
fn a_first_ingest_that_commits_nothing_binds_no_later_one() {
    let sandbox = upserted();
    sandbox.write("ragged.csv", "a,b\n1,2\n3,4\n5,6,7\n");
    sandbox.says("ingest data t ragged.csv", 1, &["line 4"]);
    sandbox.out("ingest data t a.csv --key id");
    assert_eq!(sandbox.out("export data t"), "id,v\n1,5\n2,5\n");
    sandbox.says("ingest data u ragged.csv --checkpoint-rows 1", 1, &["line 4"]);
    assert_eq!(sandbox.out("export data u"), "a,b\n1,2\n3,4\n");
}

#[test]
fn a_mistaken_ingest_creates_no_store() {
    let sandbox = upserted();
    for (arguments, status, advice) in [
        ("s a.csv --key nope", 1, "id, v"),
        ("s a.csv --mode upsert", 2, "needs a key"),
        ("s a.csv --encoding foo", 2, "foo"),
        ("s -", 1, "is empty"),
        ("s a.csv --mode overwrite --follow", 2, "--follow"),
        ("s a.csv --deleted-when v", 2, "--mode upsert"),
        ("'' a.csv", 2, "SHARD"),
        ("a.csv b.csv", 2, "shard's name"),
    ] {
        sandbox.says(&format!("ingest new {arguments}"), status, &[advice]);
        assert!(!sandbox.path("new").exists(), "{arguments}");
    }
    sandbox.says("ingest s3:/bucket s a.csv", 2, &["s3://BUCKET"]);
    sandbox.out("ingest new a.csv a.csv");
}

#[test]
fn output_goes_nowhere_that_was_not_meant() {
    let sandbox = upserted();
    sandbox.says("load data s --to shop.db", 2, &["sqlite://shop.db"]);
    sandbox.says("load data s --to data", 1, &["is a store"]);
    sandbox.says("load data s --to sqlite://data/log.sqlite", 1, &["log of a store"]);
    sandbox.says("export data s --output s.csv.gz", 2, &["--format"]);
    sandbox.says("tail data s --from 2 --until 1", 2, &["--until"]);
    assert!(!sandbox.path("shop.db").exists() && !sandbox.path("s.csv.gz").exists());
    sandbox.out("load data s --to shop.db/");
    sandbox.out("export data s --output s.json");
    assert!(std::fs::read_to_string(sandbox.path("s.json")).unwrap().starts_with("{\"id\":1,"));
}

#[test]
fn wrong_paths_names_and_sizes_create_nothing() {
    let sandbox = upserted();
    for command in
        ["export typo s", "tail typo s", "inspect typo", "compact typo s", "gc typo", "verify typo"]
    {
        sandbox.says(command, 1, &["typo", "check the path"]);
    }
    sandbox.says("ingest typo s missing.csv", 1, &["missing.csv"]);
    sandbox.says("ingest a.csv s a.csv", 1, &["not a folder"]);
    sandbox.says("ingest s3://bucket/x s a.csv", 1, &["no AWS credentials"]);
    assert!(!sandbox.path("typo").exists() && !sandbox.path("s3:").exists());
    sandbox.says("export data t", 1, &["no shard `t`", "has s"]);
    sandbox.says("ingest data t a.csv --key ID2", 1, &["`ID2`", "id, v"]);
    sandbox.says("ingest data t a.csv --type nam=int", 1, &["`nam`"]);
    sandbox.says("ingest data t a.csv --mode upsert", 2, &["needs a key"]);
    sandbox.says("ingest data s a.csv --key v", 1, &["key (id)"]);
    sandbox.says("ingest data s a.csv --memory 256", 2, &["512MiB"]);
    sandbox.says("ingest data s a.csv --workers 0", 2, &["--workers"]);
    sandbox.says("export data s --as-of soon", 2, &["not a time"]);
    assert_eq!(sandbox.inspect("data").as_array().unwrap().len(), 1);
}

#[test]
fn arguments_that_are_wrong_by_themselves_exit_2() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id\n1\n");
    sandbox.out("ingest data s a.csv");
    for (line, word) in [
        ("ingest data t a.csv --encoding klingon", "unknown encoding"),
        ("ingest data t a.csv --delimiter é", "cannot separate"),
        ("ingest data t a.csv --mode upsert", "needs a key"),
        ("ingest data t a.csv --deleted-when id", "upsert"),
        ("inspect ftp://data", "a folder, or s3://"),
        ("inspect data --consensus mysql://nowhere", "PostgreSQL URL"),
        ("sql data t --from mysql://nowhere --table t", "URL"),
        ("load data s --to mysql://nowhere", "a destination is"),
        ("load data s --to sqlite://out.db --format jsonl", "leave out --format"),
        ("load data s --to out --loader insert", "leave out --loader"),
    ] {
        sandbox.says(line, 2, &[word]);
    }
    sandbox.says("export data s --columns absent", 1, &["no column `absent`"]);
}

#[test]
fn the_library_names_its_settings_and_the_command_its_flags() {
    use std::error::Error as _;
    use timely_persist::ingest::{Files, IngestOptions};
    use timely_persist::{Hint, Store, timely};

    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,day\n1,01/02/2024\n");
    sandbox.says("ingest data s a.csv", 1, &["--date-order dmy or", "--type day=text"]);
    sandbox.write("b.csv", "Staff list\n\nid,name,age\n1,Ada,36\n2,Bo,40\n");
    sandbox.says("ingest data s b.csv", 0, &["title", "--header-line overrides"]);

    let (files, store) = (Files::new([sandbox.path("a.csv")]), Store::in_memory().unwrap());
    let ingested = files.ingest(timely::Config::thread(), &store, "s", &IngestOptions::default());
    let error = ingested.unwrap_err();
    assert!(error.hints().contains(&Hint::DayFirst), "{error}");
    assert!(
        error.to_string().contains("`DateOrder::DayFirst`") && !error.to_string().contains("--")
    );

    sandbox.write("bad/log.sqlite", [7; 4096]);
    let error = Store::open(sandbox.path("bad")).unwrap_err();
    assert!(error.source().is_some_and(|source| source.is::<rusqlite::Error>()), "{error}");
}
