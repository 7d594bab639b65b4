//! The log of a folder store on a full disk, on a read-only medium, damaged, restored and locked.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use timely_persist::storage::{FolderBlob, SqliteConsensus};
use timely_persist::{ErrorKind, Result, Shard, Store};

use crate::command::{Running, Sandbox};
use crate::servers::run;
use crate::support::*;

fn open(folder: &Path) -> Result<Shard<u64, u64>> {
    Store::builder().background(false).retry_for(Duration::ZERO).open(folder)?.shard("s")
}

fn copy(from: &Path, to: &Path) {
    run(Command::new("cp").arg("-R").arg(from.join(".")).arg(to));
}

/// Runs the calling test again where it may mount file systems, which end with it.
fn with_mounts(test: impl FnOnce(&Path)) {
    if let Some(folder) = std::env::var_os("MOUNT_IN") {
        return test(folder.as_ref());
    }
    let (folder, thread) = (tempfile::tempdir().unwrap(), std::thread::current());
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--mount"]).arg(std::env::current_exe().unwrap());
    again.args(["--exact", thread.name().unwrap(), "--nocapture"]).env("MOUNT_IN", folder.path());
    assert!(run(&mut again).contains("1 passed"));
}

#[test]
fn a_full_disk_is_an_error_and_a_reader_of_it_sees_later_commits() {
    with_mounts(|disk| {
        run(Command::new("mount").args(["-t", "tmpfs", "-o", "size=2m", "tmpfs"]).arg(disk));
        let (folder, filler) = (disk.join("data"), disk.join("filler"));
        append_part(&open(&folder).unwrap(), 0, [0]);
        assert!(std::fs::write(&filler, vec![0; 4 << 20]).is_err());
        assert_error(open(&folder), ErrorKind::Io, &["free space"]);

        let store = Store::builder().read_only(true).open(&folder).unwrap();
        let reader = store.shard::<u64, u64>("s").unwrap();
        assert_eq!(contents(&reader, 0), ones([0]));
        std::fs::remove_file(filler).unwrap();
        append_part(&open(&folder).unwrap(), 1, [1]);
        assert_eq!(store.gc(Duration::ZERO).unwrap().orphans, 0);
        assert_eq!(contents(&reader, 1), ones([0, 1]));
    });
}

#[test]
fn a_read_only_mount_sees_later_commits_and_can_delete_nothing() {
    with_mounts(|root| {
        let (folder, view) = (root.join("data"), root.join("view"));
        append_part(&open(&folder).unwrap(), 0, [0]);
        std::fs::create_dir(&view).unwrap();
        run(Command::new("mount").arg("--bind").args([&folder, &view]));
        run(Command::new("mount").args(["-o", "remount,bind,ro"]).arg(&view));
        let reader = open(&view).unwrap();
        // Only its log is read-only, so nothing but the store keeps this one from deleting parts.
        let log = SqliteConsensus::open(view.join("log.sqlite")).unwrap();
        let cleaner = Store::builder().retry_for(Duration::ZERO);
        let cleaner = cleaner.open_with(FolderBlob::open(&folder).unwrap(), log).unwrap();

        let writer = open(&folder).unwrap();
        append_part(&writer, 1, [1]);
        assert_eq!(contents(&reader, 1), ones([0, 1]));
        append_part(&writer, 2, [2]);
        let part = folder.join(&writer.info().unwrap().parts[0].path);
        drop(writer);
        let orphan = part.with_extension("parquet#1");
        std::fs::write(&orphan, "x").unwrap();
        assert_error(cleaner.gc(Duration::ZERO), ErrorKind::Io, &["read-only"]);
        assert!(orphan.exists());
        assert_eq!(contents(&reader, 2), ones(0..3));
    });
}

/// A store as a killed process leaves it, with five commits of which four are in the journal.
fn killed_store(sandbox: &Sandbox) {
    append_part(&open(&sandbox.path("live")).unwrap(), 0, [0]);
    let shard = open(&sandbox.path("live")).unwrap();
    (1..5).for_each(|time| append_part(&shard, time, [time]));
    copy(&sandbox.path("live"), &sandbox.path("data"));
}

#[test]
fn damage_anywhere_in_the_journal_is_noticed_or_costs_nothing() {
    let sandbox = Sandbox::new();
    killed_store(&sandbox);
    let journal = std::fs::read(sandbox.path("data/log.sqlite-wal")).unwrap();
    let mut noticed = 0;
    for place in (0..journal.len()).step_by(4001) {
        let mut flipped = journal.clone();
        flipped[place] ^= 1;
        for damaged in [&flipped[..], &journal[..place]] {
            let trial = tempfile::tempdir().unwrap();
            copy(&sandbox.path("data"), trial.path());
            std::fs::write(trial.path().join("log.sqlite-wal"), damaged).unwrap();
            match open(trial.path()) {
                Ok(shard) => assert_eq!(contents(&shard, 4), ones(0..5)),
                refused => {
                    assert_error(refused, ErrorKind::Corrupt, &["lost commits", "`shard/s`"]);
                    noticed += 1;
                }
            }
        }
    }
    assert!(noticed > 20, "{noticed}");
}

#[test]
fn a_damaged_journal_is_left_as_it_is_until_the_user_goes_on() {
    let sandbox = Sandbox::new();
    killed_store(&sandbox);
    let mut journal = std::fs::read(sandbox.path("data/log.sqlite-wal")).unwrap();
    let middle = journal.len() / 2;
    journal[middle] ^= 1;
    sandbox.write("data/log.sqlite-wal", &journal);
    for command in ["verify data", "gc data --grace 0s", "export data s", "compact data s"] {
        sandbox.says(command, 1, &["lost commits", "backup", "delete", "log.sqlite-marks"]);
    }
    assert!(std::fs::read(sandbox.path("data/log.sqlite-wal")).unwrap() == journal);

    std::fs::remove_file(sandbox.path("data/log.sqlite-marks")).unwrap();
    let shard = open(&sandbox.path("data")).unwrap();
    let upper = shard.upper().unwrap()[0];
    assert!((1..5).contains(&upper));
    (upper..5).for_each(|time| append_part(&shard, time, [time]));
    assert_eq!(contents(&shard, 4), ones(0..5));
}

#[test]
fn damaged_marks_raise_no_false_alarm() {
    let sandbox = Sandbox::new();
    killed_store(&sandbox);
    let marks = std::fs::read(sandbox.path("data/log.sqlite-marks")).unwrap();
    for place in 0..marks.len() {
        let mut flipped = marks.clone();
        flipped[place] ^= 1;
        sandbox.write("data/log.sqlite-marks", flipped);
        assert_eq!(open(&sandbox.path("data")).unwrap().upper().unwrap(), at(5));
    }
}

#[test]
fn a_backup_of_any_release_can_be_restored_over_a_later_store() {
    let sandbox = Sandbox::new();
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/v1/store");
    let (data, backup) = (sandbox.path("data"), sandbox.path("backup"));
    copy(&released, &data);
    append_part(&open(&data).unwrap(), 0, [0]);
    copy(&data, &backup);
    append_part(&open(&data).unwrap(), 1, [1]);

    std::fs::copy(backup.join("log.sqlite"), data.join("log.sqlite")).unwrap();
    assert_error(open(&data), ErrorKind::Corrupt, &["older copy", "whole folder"]);
    copy(&backup, &data);
    sandbox.says("gc data --grace 0s", 0, &["1 orphan"]);
    assert_eq!(open(&data).unwrap().upper().unwrap(), at(1));
    copy(&released, &data);
    assert_eq!(sandbox.out("verify data").matches(": ok").count(), 4);
}

#[test]
fn a_wait_for_another_process_names_it() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id\n1\n");
    sandbox.out("ingest data s a.csv");
    let holder = rusqlite::Connection::open(sandbox.path("data/log.sqlite")).unwrap();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    let mut ingest = sandbox.command("ingest data other a.csv");
    let mut ingest = Running(ingest.stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(ingest.0.stderr.take().unwrap()).lines();
    let said = lines.next().unwrap().unwrap();
    assert!(said.contains("waiting for the log"), "{said}");
    assert!(said.contains(&format!("process {} holds its lock", std::process::id())), "{said}");
    drop(holder);
    lines.for_each(drop);
    assert_eq!(sandbox.out("export data other"), "id\n1\n");
}
