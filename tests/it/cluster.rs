//! Several processes, on S3 and PostgreSQL, with processes and servers dying.

use std::time::Duration;

use timely_persist::Store;
use timely_persist::storage::{PostgresConsensus, S3Blob};

use crate::command::{Running, Sandbox};
use crate::files::{HEADER, rows};
use crate::servers::{Postgres, S3, free_port};
use crate::support::eventually;

/// Starts `processes` copies of a command as one cluster. `{}` stands for a process's number.
pub fn start(sandbox: &Sandbox, line: &str, processes: usize) -> Vec<Running> {
    sandbox.write(
        "hosts",
        (0..processes).map(|_| format!("127.0.0.1:{}\n", free_port())).collect::<String>(),
    );
    let start = |process: usize| {
        let line = format!(
            "{} --processes {processes} --process {process} --hostfile hosts",
            line.replace("{}", &process.to_string())
        );
        let errors = std::fs::File::create(sandbox.path(&format!("errors-{process}"))).unwrap();
        Running(
            sandbox
                .command(&line)
                .stdout(std::process::Stdio::null())
                .stderr(errors)
                .spawn()
                .unwrap(),
        )
    };
    (0..processes).map(start).collect()
}

pub fn status(process: &mut Running) -> Option<i32> {
    eventually("the process ends", || process.0.try_wait().unwrap().is_some());
    process.0.wait().unwrap().code()
}

fn errors(sandbox: &Sandbox, process: usize) -> String {
    std::fs::read_to_string(sandbox.path(&format!("errors-{process}"))).unwrap()
}

fn upper(sandbox: &Sandbox, store: &str) -> u64 {
    let info = serde_json::from_str::<serde_json::Value>(
        &sandbox.try_out(&format!("inspect {store} s --json")),
    );
    info.ok().and_then(|info| info["upper"][0].as_u64()).unwrap_or(0)
}

/// `KILLS` says how many kills must find rows left to ingest. `CSV` names a file to use, which needs
/// 20,000 distinct rows for each kill.
#[test]
fn a_cluster_ingests_exactly_through_kills_and_server_restarts() {
    let (postgres, mut s3, mut sandbox) = (Postgres::start(), S3::start(), Sandbox::new());
    sandbox.environment =
        s3.settings().into_iter().chain([("TPERSIST_CONSENSUS".into(), postgres.url())]).collect();
    let kills = std::env::var("KILLS").map_or(3, |kills| kills.parse().unwrap());
    let file = std::env::var("CSV").map_or_else(
        |_| HEADER.to_owned() + &rows(0..20_000 * (kills as u64 + 1)),
        |path| std::fs::read_to_string(path).unwrap(),
    );
    let (store, mut random) = ("s3://bucket/store", fastrand::Rng::with_seed(5));
    let ingest = format!("ingest {store} s a.csv --follow --checkpoint-rows 2000 --workers 1");

    // Watched from this process, since a cluster can be done before a command has looked.
    let blob = S3Blob::with_settings(store, s3.settings()).unwrap();
    let consensus = PostgresConsensus::new(&postgres.url()).unwrap();
    let watched = Store::builder().background(false).open_with(blob, consensus).unwrap();
    let committed = || watched.open_shard::<u64>("s").map_or(0, |s| s.info().unwrap().updates);

    // The file grows by a piece whenever little of it is left, so that a kill finds work under way.
    let lines: Vec<&str> = file.split_inclusive('\n').collect();
    let mut pieces = lines.chunks(lines.len().div_ceil(2 * kills + 2)).map(<[&str]>::concat);
    sandbox.write("a.csv", "");
    let (mut killed, mut line_ends, mut quoted) = (0, 0u64, false);
    for round in 0.. {
        if killed == kills {
            break;
        }
        let (before, processes) = (committed(), if round % 4 == 1 { 3 } else { 2 });
        if line_ends < before + 8000 {
            let piece = pieces.next().expect("too many kills came after the work");
            for byte in piece.bytes() {
                quoted ^= byte == b'"';
                line_ends += u64::from(byte == b'\n' && !quoted);
            }
            sandbox.append("a.csv", &piece);
        }
        let mut cluster = start(&sandbox, &ingest, processes);
        eventually("a commit", || {
            (0..processes).for_each(|index| {
                assert!(
                    cluster[index].0.try_wait().unwrap().is_none(),
                    "{}",
                    errors(&sandbox, index)
                )
            });
            committed() > before
        });
        std::thread::sleep(Duration::from_millis(random.u64(0..20)));
        let victim = random.usize(..processes);
        assert!(cluster[victim].kill());
        for survivor in (0..processes).filter(|index| *index != victim) {
            assert_eq!(status(&mut cluster[survivor]), Some(1), "{}", errors(&sandbox, survivor));
            assert!(
                errors(&sandbox, survivor).contains("run all of them again"),
                "{}",
                errors(&sandbox, survivor)
            );
        }
        // One line is the header.
        killed += usize::from(committed() + 1 < line_ends);
    }
    println!("{killed} kills of a cluster's process");

    let before = upper(&sandbox, store);
    sandbox.append("a.csv", &pieces.next().unwrap_or_default());
    let cluster = start(&sandbox, &ingest, 2);
    eventually("a commit", || upper(&sandbox, store) > before);
    s3.crash();
    postgres.crash();
    sandbox.append("a.csv", &pieces.collect::<String>());
    postgres.resume();
    s3.resume();
    let sorted = |text: &str| {
        let mut lines: Vec<String> = text.lines().map(String::from).collect();
        lines.sort();
        lines
    };
    let (expected, export) = (sorted(&file), format!("export {store} s --null NA"));
    let is_whole = || sorted(&sandbox.out(&export).replace("\"NA\"", "NA")) == expected;
    let mut last = 0;
    eventually("the same cluster gets to the end", || {
        std::thread::sleep(Duration::from_millis(1200));
        let now = upper(&sandbox, store);
        std::mem::replace(&mut last, now) == now && is_whole()
    });
    drop(cluster);
    sandbox.says(&format!("ingest {store} s a.csv"), 0, &["nothing new"]);
    sandbox.out(&format!("gc {store} --grace 0s"));
    assert!(sandbox.out(&format!("verify {store}")).contains("s: ok"));
}

#[test]
fn a_cluster_upserts_and_widens_as_one_process_does() {
    let sandbox = Sandbox::new();
    let file = (0..3000).fold("id,v\n".to_owned(), |file, n| file + &format!("{},{n}\n", n % 1000));
    sandbox.write("a.csv", file);
    sandbox.write("b.csv", "id,v,extra\n7,0.5,x\n");
    let flags = "s a.csv b.csv --key id --mode upsert --checkpoint-rows 400 --workers 2";
    let mut cluster = start(&sandbox, &format!("ingest many {flags}"), 2);
    assert_eq!(
        cluster.iter_mut().map(status).collect::<Vec<_>>(),
        [Some(0); 2],
        "{}",
        errors(&sandbox, 0)
    );
    sandbox.out(&format!("ingest one {flags}"));
    assert!(sandbox.out("export many s") == sandbox.out("export one s"));
    assert!(sandbox.out("export many s").contains("\n6,2006.0,\n7,0.5,x\n"));
}

#[test]
fn processes_that_see_different_stores_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", HEADER.to_owned() + &rows(0..20_000));
    let mut cluster = start(&sandbox, "ingest store-{} s a.csv --workers 1", 2);
    assert_eq!(cluster.iter_mut().map(status).collect::<Vec<_>>(), [Some(1); 2]);
    assert!(
        (0..2).all(|process| errors(&sandbox, process).contains("the same store")),
        "{}",
        errors(&sandbox, 0)
    );
    assert_eq!((upper(&sandbox, "store-0"), upper(&sandbox, "store-1")), (0, 0));
}

#[test]
fn processes_that_name_different_shards_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", HEADER.to_owned() + &rows(0..20_000));
    // The names put a leader in neither process, in one, and in both.
    for name in ["s{}", "a{}a", "x{}"] {
        let mut cluster = start(&sandbox, &format!("ingest store {name} a.csv --workers 2"), 2);
        assert_eq!(cluster.iter_mut().map(status).collect::<Vec<_>>(), [Some(1); 2]);
        assert!(
            errors(&sandbox, 0).contains("the same store and shard"),
            "{}",
            errors(&sandbox, 0)
        );
    }
    let shards = sandbox.inspect("store");
    assert_eq!(
        Vec::from_iter(shards.as_array().unwrap().iter().map(|shard| &shard["upper"][0])),
        [0; 6]
    );
}
