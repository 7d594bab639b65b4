//! What only a real process on a real file system can show.

use std::io::{BufRead, BufReader};
use std::process::Command;
use std::time::Duration;

use timely_persist::Store;
use timely_persist::storage::ManualClock;

use crate::command::Sandbox;
use crate::files::{HEADER, rows};
use crate::servers::run;

#[test]
fn a_part_and_its_folder_are_synced_before_the_log_names_it_and_the_log_before_success() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", HEADER.to_owned() + &rows(0..10_000));
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-y",
        "-s",
        "5000",
        "-o",
        "trace",
        "-e",
        "trace=write,pwrite64,fsync,fdatasync,rename,renameat,renameat2",
    ]);
    strace.arg(env!("CARGO_BIN_EXE_tpersist")).args([
        "ingest",
        "data",
        "s",
        "a.csv",
        "--workers",
        "1",
    ]);
    run(strace.current_dir(sandbox.path("")));
    let info = sandbox.inspect("data s");
    let (folder, part) = info["parts"][0]["path"].as_str().unwrap().rsplit_once('/').unwrap();

    let trace = std::fs::read_to_string(sandbox.path("trace")).unwrap();
    let calls: Vec<&str> = trace.lines().collect();
    let find = |from: usize, words: &[&str]| {
        let found =
            calls[from..].iter().position(|call| words.iter().all(|word| call.contains(word)));
        from + found.unwrap_or_else(|| panic!("no call with {words:?} after call {from}"))
    };
    let written = calls
        .iter()
        .rposition(|call| call.contains("write(") && call.contains(&format!("{part}#")))
        .unwrap();
    let synced = find(written, &["sync(", &format!("{part}#")]);
    let folder_synced = find(find(synced, &["rename", part]), &["sync(", &format!("{folder}>")]);
    let named = find(0, &["pwrite64(", "log.sqlite-wal>", part]);
    assert!(
        folder_synced < named && find(0, &["sync(", "/data/parts>"]) < named,
        "the log named the part too early"
    );
    assert!(
        find(named, &["sync(", "log.sqlite-wal>"]) < find(0, &["write(2", "10,000"]),
        "success came before the sync"
    );
}

#[test]
fn a_full_disk_loses_nothing_and_the_ingest_goes_on_when_there_is_room() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(1);
    let file = (0..120_000)
        .fold("id,noise\n".to_owned(), |file, id| file + &format!("{id},x{:x}\n", random.u128(..)));
    sandbox.write("a.csv", &file);
    // A file system of 2 MB, in a mount namespace that ends with the script.
    let script = r#"
        mkdir disk && mount -t tmpfs -o size=2m tmpfs disk || exit 9
        "$0" ingest disk/data s a.csv --key id --checkpoint-rows 10000 --workers 1 2> full; echo $? >> full
        cat /dev/zero > disk/filler 2> /dev/null
        "$0" export disk/data s > partial 2> partial-errors
        rm disk/filler && mount -o remount,size=50m disk
        "$0" ingest disk/data s a.csv && "$0" verify disk/data && "$0" export disk/data s > whole"#;
    let mut unshare = Command::new("unshare");
    run(unshare
        .args(["--map-root-user", "--mount", "sh", "-c", script, env!("CARGO_BIN_EXE_tpersist")])
        .current_dir(sandbox.path("")));
    let read = |name| std::fs::read_to_string(sandbox.path(name)).unwrap();
    assert!(read("full").ends_with("\n1\n") && read("full").contains("space"), "{}", read("full"));
    let committed = read("partial").lines().count().saturating_sub(1);
    assert!(
        committed > 0 && committed % 10_000 == 0 && file.starts_with(&read("partial")),
        "{}",
        read("partial-errors")
    );
    assert!(read("whole") == file);
}

#[test]
fn a_reader_that_was_paused_past_its_lease_says_so() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id\n1\n");
    sandbox.out("ingest data s a.csv");
    let errors = std::fs::File::create(sandbox.path("errors")).unwrap();
    let mut tail = crate::command::Running(
        sandbox
            .command("tail data s")
            .stdout(std::process::Stdio::piped())
            .stderr(errors)
            .spawn()
            .unwrap(),
    );
    let mut lines = BufReader::new(tail.0.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().contains("\"id\":1"));
    let signal = |name: &str| run(Command::new("kill").args([name, &tail.0.id().to_string()]));
    signal("-STOP");
    sandbox.append("a.csv", "2\n");
    sandbox.out("ingest data s a.csv");

    // A process for which a day has passed.
    let clock = ManualClock::default();
    clock.advance(std::time::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(24 * 3600));
    let shard = Store::builder()
        .clock(clock)
        .open(sandbox.path("data"))
        .unwrap()
        .open_shard::<u64>("s")
        .unwrap();
    assert_eq!(shard.downgrade_since(&1).unwrap()[0], 1);
    shard.compact().unwrap();
    signal("-CONT");
    assert!(lines.next().is_none() && crate::cluster::status(&mut tail) == Some(1));
    assert!(
        std::fs::read_to_string(sandbox.path("errors")).unwrap().contains("longer than its lease")
    );
}
