//! The examples, run as programs. `cargo test` builds them unless it is given `--test`.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::command::{Running, Sandbox};
use crate::servers::{free_port, run};
use crate::support::eventually;

fn example(sandbox: &Sandbox, name: &str, arguments: &[&str], workers: usize) -> Command {
    let mut command = Command::new(
        Path::new(env!("CARGO_BIN_EXE_tpersist")).with_file_name("examples").join(name),
    );
    command.args(arguments).current_dir(sandbox.path("")).env("WORKERS", workers.to_string());
    command.env_remove("HOSTS").env_remove("TPERSIST_CONSENSUS");
    command
}

/// Kills a run soon after it has moved `shard` on.
fn kill_in_mid_run(sandbox: &Sandbox, mut command: Command, shard: &str) {
    let upper = || {
        sandbox
            .try_out(&format!("inspect data {shard} --json"))
            .lines()
            .nth(3)
            .map(|time| time.trim().to_owned())
    };
    let (before, mut running) =
        (upper(), Running(command.stdout(Stdio::null()).spawn().expect("run scripts/test")));
    eventually("a commit", || {
        upper().is_some_and(|now| Some(&now) != before.as_ref() && now != "0")
    });
    assert!(running.0.try_wait().unwrap().is_none(), "the run ended before the kill");
}

/// Runs two processes as a cluster, and gives the first's output.
fn cluster(command: impl Fn() -> Command) -> String {
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", free_port(), free_port());
    std::thread::scope(|scope| {
        let start = |process: &str| {
            let mut command = command();
            command.env("HOSTS", &hosts).env("PROCESS", process);
            scope.spawn(move || run(&mut command))
        };
        let [first, _] = ["0", "1"].map(start).map(|process| process.join().unwrap());
        // Timely prints its attempts to connect.
        first
            .lines()
            .filter(|line| !line.starts_with("worker ") && !line.starts_with("awaiting "))
            .collect::<Vec<_>>()
            .join("\n")
    })
}

#[test]
fn wordcount_resumes_after_kills_with_other_workers_and_processes() {
    let sandbox = Sandbox::new();
    sandbox.write("a.txt", "The fox, the\n".repeat(300_000));
    let wordcount = |workers| example(&sandbox, "wordcount", &["data", "a.txt"], workers);
    [1, 3].into_iter().for_each(|workers| kill_in_mid_run(&sandbox, wordcount(workers), "words"));
    assert!(
        cluster(|| wordcount(1)).starts_with("    600000 the\n    300000 fox\n    900000 words")
    );
    assert!(run(&mut wordcount(2)).contains("900000 words in all, 0 commits"));
}

#[test]
fn reachability_restarts_from_its_shards_and_matches_a_run_from_scratch() {
    let sandbox = Sandbox::new();
    let reachability = |workers| example(&sandbox, "reachability", &["data", "60"], workers);
    [2, 1, 3]
        .into_iter()
        .for_each(|workers| kill_in_mid_run(&sandbox, reachability(workers), "reached"));
    let output = cluster(|| reachability(1));
    assert!(output.contains("as from scratch") && !output.contains("round [0]"), "{output}");
    let before = sandbox.inspect("data reached");
    run(&mut reachability(2));
    assert_eq!(sandbox.inspect("data reached")["updates"], before["updates"]);
}

#[test]
fn the_paged_api_fetches_each_order_once() {
    let sandbox = Sandbox::new();
    (0..2).for_each(|_| _ = run(&mut example(&sandbox, "paged_api", &["data"], 2)));
    let counts = sandbox.out("export data orders --columns id --diffs");
    assert!(
        counts.lines().count() > 1000 && counts.lines().skip(1).all(|line| line.ends_with(",1"))
    );
}

#[cfg(feature = "abomonation")]
#[test]
fn the_fast_exchange_carries_every_row_between_processes() {
    let sandbox = Sandbox::new();
    assert!(
        cluster(|| example(&sandbox, "fast_exchange", &["data"], 1))
            .starts_with("1000000 readings")
    );
    let counts = sandbox.out("export data readings --columns _0 --diffs");
    assert!(counts.lines().skip(1).eq((0..1000).map(|sensor| format!("{sensor},1000"))));
}

#[test]
fn the_change_log_keeps_two_shards_equal_to_the_shop_and_empties_its_queue() {
    let sandbox = Sandbox::new();
    for last in [100, 200, 300] {
        let said = run(&mut example(&sandbox, "change_log", &["data", "queue"], 1));
        assert_eq!(said, format!("{last} transactions are durable, and 0 still queued\n"));
        let order = |id: u64| {
            let coupon = match id {
                _ if last < 150 => String::new(),
                150.. => format!(",SAVE{}", id % 3),
                _ => ",".to_owned(),
            };
            format!("{id},{}{coupon}", if id == last { "placed" } else { "shipped" })
        };
        let orders = (1..=last).filter(|id| id % 10 != 0 || *id == last).map(order);
        let rows = |shard| {
            let all = sandbox.out(&format!("export data {shard}"));
            Vec::from_iter(all.lines().skip(1).map(String::from))
        };
        assert_eq!(rows("orders"), Vec::from_iter(orders));
        let customers = (0..7).map(|id| format!("{id},{}", last - (last - id) % 7));
        assert_eq!(rows("customers"), Vec::from_iter(customers));
    }
}

#[test]
fn the_own_destination_conforms_and_follows_a_shard() {
    let sandbox = Sandbox::new();
    let load = || run(&mut example(&sandbox, "own_destination", &["data", "out.json", "s"], 2));
    sandbox.write("a.csv", "id,name\n1,one\n2,two\n");
    sandbox.out("ingest data s a.csv --key id");
    assert_eq!(load(), "the destination conforms\ns: 2 rows added, 0 removed\n");
    sandbox.write("b.csv", "id,name,note\n2,deux,new\n");
    sandbox.out("ingest data s b.csv --mode upsert");
    assert!(load().ends_with("s: 1 rows added, 1 removed\n"));
    let stored: serde_json::Value =
        serde_json::from_slice(&std::fs::read(sandbox.path("out.json")).unwrap()).unwrap();
    assert_eq!(
        stored["tables"]["s"],
        serde_json::json!([
            [{"id": "1", "name": "one"}, 1],
            [{"id": "2", "name": "deux", "note": "new"}, 1],
        ])
    );
}

#[test]
fn both_loaders_get_every_reading_once() {
    let said = run(&mut example(&Sandbox::new(), "loaders", &[], 2));
    let (statements, log) = said.split_once("sensor-0.log:\n").unwrap();
    let readings = || (0..3).flat_map(|time| [(time, 10 * time), (time, 10 * time + 1)]);
    let mut logged = Vec::from_iter(log.lines());
    logged.sort();
    assert_eq!(
        logged,
        Vec::from_iter(readings().map(|(time, value)| format!("{time} +1 {value}")))
    );
    assert_eq!(statements.matches('(').count(), 18, "{statements}");
    for (sensor, (time, value)) in (0..3).flat_map(|own| readings().map(move |one| (own, one))) {
        assert!(statements.contains(&format!("({sensor}, {value}, {time}, 1)")), "{statements}");
    }
}
