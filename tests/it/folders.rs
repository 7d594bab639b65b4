//! `tpersist ingest` of folders: partitions, notes, and files that move.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;
use timely_persist::{Appended, Description, Store};

use crate::command::Sandbox;
use crate::support::eventually;

fn rename(sandbox: &Sandbox, from: &str, to: &str) {
    fs::create_dir_all(sandbox.path(to).parent().unwrap()).unwrap();
    fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
}

fn set_modified(sandbox: &Sandbox, name: &str, seconds: u64) {
    let file = File::options().write(true).open(sandbox.path(name)).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
}

/// Runs an ingest, and gives the shard's rows without their header, between blanks.
#[track_caller]
fn rows_after(sandbox: &Sandbox, inputs: &str) -> String {
    sandbox.out(&format!("ingest data s {inputs}"));
    Vec::from_iter(sandbox.out("export data s").lines().skip(1)).join(" ")
}

#[test]
fn partitions_are_columns_with_their_escapes_and_nulls() {
    let sandbox = Sandbox::new();
    sandbox.write("in/year=2024/city=S%C3%A3o%20Paulo%2FSP/v=1.1/a.csv", "id\n1\n");
    sandbox.write("in/year=__HIVE_DEFAULT_PARTITION__/city=NA/v=1.10/a.jsonl", "{\"id\":2}\n");
    sandbox.write("in/year=2025/id=9/a.csv", "id\n3\n");
    sandbox.write("in/year=NULL/city=NULL/a.csv", "id\n5\n");
    sandbox.out("ingest data s in");
    assert_eq!(
        sandbox.out("export data s --null ~"),
        "id,year,city,v\n1,2024,São Paulo/SP,1.1\n2,~,NA,1.10\n3,2025,~,~\n5,~,NULL,~\n"
    );
    assert!(sandbox.out("export data s --format jsonl").contains("\"year\":2024,"));

    sandbox.write("in/year=unknown/a.csv", "id\n4\n");
    sandbox.out("ingest data s in");
    assert_eq!(
        sandbox.out("export data s --columns year --null ~"),
        "year\n~\n2024\n2025\nNULL\nunknown\n"
    );
}

#[test]
fn a_partition_can_be_a_key_and_stays_with_a_file_that_moves() {
    let sandbox = Sandbox::new();
    sandbox.write("in/shop=a/0.csv", "id,n\n1,1\n");
    sandbox.write("in/shop=b/0.csv", "id,n\n1,2\n");
    let upsert = "in --key shop,id --mode upsert";
    assert_eq!(rows_after(&sandbox, upsert), "1,1,a 1,2,b");
    rename(&sandbox, "in/shop=b", "in/shop=c");
    sandbox.says(&format!("ingest data s {upsert}"), 0, &["another partition"]);
    assert_eq!(rows_after(&sandbox, upsert), "1,1,a 1,2,b");
    assert_eq!(rows_after(&sandbox, "in --mode overwrite"), "1,1,a 1,2,c");
}

#[test]
fn notes_are_left_out_with_a_word_unless_they_are_named() {
    let sandbox = Sandbox::new();
    sandbox.write("in/rows.csv", "id\n1\n");
    sandbox.write("in/more.txt", "id\n2\n");
    sandbox.write("in/notes.txt", "id\n3\n");
    sandbox.write("in/README.md", "# Rows\n");
    sandbox.write("in/about.txt", "Exported nightly\nDo not edit\n");
    sandbox.write("in/meta.json", "{\"rows\": 2}");
    sandbox.says("ingest data s in", 0, &["notes.txt", "README.md", "about.txt", "meta.json"]);
    assert_eq!(sandbox.out("export data s"), "id\n1\n2\n");
    assert_eq!(rows_after(&sandbox, "in in/notes.txt"), "1 2 3");
}

#[test]
fn a_file_that_is_renamed_moved_or_swapped_is_read_once() {
    let sandbox = Sandbox::new();
    sandbox.write("in/a.csv", "id\n1\n");
    sandbox.write("in/b.csv", "id\n2\n");
    assert_eq!(rows_after(&sandbox, "in"), "1 2");
    for (from, to) in [("in/a.csv", "c"), ("in/b.csv", "in/a.csv"), ("c", "in/b.csv")] {
        rename(&sandbox, from, to);
    }
    assert_eq!(rows_after(&sandbox, "in"), "1 2");
    rename(&sandbox, "in", "old/2024");
    sandbox.append("old/2024/a.csv", "3\n");
    assert_eq!(rows_after(&sandbox, "old"), "1 2 3");

    // Between disks, `mv` copies a file and keeps its time.
    let modified = sandbox.path("old/2024/b.csv").metadata().unwrap().modified().unwrap();
    fs::copy(sandbox.path("old/2024/b.csv"), sandbox.path("old/z.csv")).unwrap();
    let copy = File::options().write(true).open(sandbox.path("old/z.csv")).unwrap();
    copy.set_modified(modified).unwrap();
    fs::remove_file(sandbox.path("old/2024/b.csv")).unwrap();
    assert_eq!(rows_after(&sandbox, "old"), "1 2 3");
}

#[test]
fn files_that_only_look_alike_are_all_read() {
    let sandbox = Sandbox::new();
    for name in ["in/monday/a.csv", "in/monday/b.csv"] {
        sandbox.write(name, "id\n1\n");
        set_modified(&sandbox, name, 1);
    }
    assert_eq!(rows_after(&sandbox, "in"), "1 1");
    sandbox.write("in/monday/c.csv", "id\n1\n");
    set_modified(&sandbox, "in/monday/c.csv", 1);
    assert_eq!(rows_after(&sandbox, "in"), "1 1 1");
    sandbox.write("in/tuesday/d.csv", "id\n1\n2\n");
    fs::remove_dir_all(sandbox.path("in/monday")).unwrap();
    assert_eq!(rows_after(&sandbox, "in"), "1 1 1 1 2");

    sandbox.write("in/wednesday/d.csv", "id\n1\n2\n");
    set_modified(&sandbox, "in/wednesday/d.csv", 3);
    fs::remove_dir_all(sandbox.path("in/tuesday")).unwrap();
    sandbox.says("ingest data s in", 0, &["may be a copy", "2 updates"]);
}

#[test]
fn a_log_is_read_once_however_it_is_rotated() {
    let sandbox = Sandbox::new();
    sandbox.write("in/app.jsonl", "{\"n\":1}\n");
    assert_eq!(rows_after(&sandbox, "in/app.jsonl"), "1");
    sandbox.append("in/app.jsonl", "{\"n\":2}\n");
    rename(&sandbox, "in/app.jsonl", "in/app.jsonl.1");
    sandbox.write("in/app.jsonl", "{\"n\":3}\n");
    assert_eq!(rows_after(&sandbox, "in/app.jsonl"), "1 2 3");

    // As logrotate's `copytruncate` and `compress` do it.
    rename(&sandbox, "in/app.jsonl.1", "in/app.jsonl.2");
    sandbox
        .write("in/app.jsonl.1.zst", zstd::encode_all(&b"{\"n\":3}\n{\"n\":4}\n"[..], 1).unwrap());
    sandbox.write("in/app.jsonl", "{\"n\":5}\n");
    assert_eq!(rows_after(&sandbox, "in"), "1 2 3 4 5");
    sandbox.says("ingest data s in", 0, &["nothing new"]);
}

#[test]
fn a_followed_log_goes_on_through_rotations() {
    let sandbox = Sandbox::new();
    sandbox.write("in/app.csv", "n\n0\n");
    let _follower = sandbox.spawn("ingest data s in --follow");
    let mut expected = "n\n0\n".to_owned();
    for round in 1..3 {
        eventually("the rows so far", || sandbox.try_out("export data s") == expected);
        sandbox.append("in/app.csv", &format!("{round}0\n"));
        rename(&sandbox, "in/app.csv", &format!("in/app.{round}.csv"));
        sandbox.write("in/app.csv", format!("n\n{round}1\n"));
        expected += &format!("{round}0\n{round}1\n");
    }
    eventually("all rows", || sandbox.try_out("export data s") == expected);
}

/// A shard as the first release left it after reading `name`. The checkpoints are its own, but for the folder.
fn read_by_first_release(name: &str, contents: &str, rows: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(name, contents);
    set_modified(&sandbox, name, 1_700_000_000);
    sandbox.write("rows.jsonl", rows);
    sandbox.out("ingest data s rows.jsonl");
    let folder = sandbox.path("").canonicalize().unwrap();
    let checkpoints = include_str!("folders_v1.json").replace("FOLDER", folder.to_str().unwrap());
    let checkpoints: Value = serde_json::from_str(&checkpoints).unwrap();
    let shard = Store::open(sandbox.path("data")).unwrap().open_shard::<u64>("s").unwrap();
    let batch = shard.batch(Description::between(1, 2)).unwrap().finish().unwrap();
    let batch = batch.with_checkpoint(&checkpoints[name]).unwrap();
    assert_eq!(
        shard.compare_and_append(&[&batch], batch.description()).unwrap(),
        Appended::Committed
    );
    sandbox
}

#[test]
fn a_file_that_the_first_release_began_goes_on_by_its_rules() {
    let first_row_as_header = r#"{"00501":"01001","Holtsville":"Agawam"}"#;
    let sandbox = read_by_first_release(
        "in/zips.csv",
        "00501,Holtsville\n01001,Agawam\n",
        first_row_as_header,
    );
    assert_eq!(rows_after(&sandbox, "in"), "01001,Agawam");
    sandbox.append("in/zips.csv", "01002,Amherst\n");
    assert_eq!(rows_after(&sandbox, "in"), "01001,Agawam 01002,Amherst");

    // The column that becomes text has the file read again, and that too goes by the old rules.
    let backslashes_kept = r#"{"n":1,"note":"a\\tb"} {"n":null,"note":"\\N"}"#.replace(' ', "\n");
    let sandbox =
        read_by_first_release("in/dump.tsv", "n\tnote\n1\ta\\tb\nNA\t\\N\n", &backslashes_kept);
    sandbox.append("in/dump.tsv", "many\tc\\nd\n");
    assert_eq!(rows_after(&sandbox, "in"), r"1,a\tb NA,\N many,c\nd");
}

#[test]
fn a_file_that_the_first_release_began_may_move() {
    let (log, first) = ("in/host=a/app.jsonl", "{\"n\":1}\n");
    let sandbox = read_by_first_release(log, first, first);
    sandbox.append(log, "{\"n\":2}\n");
    rename(&sandbox, log, "in/host=a/app.1.jsonl");
    sandbox.write(log, "{\"n\":3}\n");
    assert_eq!(rows_after(&sandbox, "in"), "1, 2, 3,a");

    let sandbox = read_by_first_release(log, first, first);
    rename(&sandbox, "in", "moved");
    assert_eq!(rows_after(&sandbox, "moved"), "1");
}
