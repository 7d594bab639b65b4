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
