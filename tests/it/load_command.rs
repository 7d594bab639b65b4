//! `tpersist load`: its messages, clusters, and being killed. `LOAD_KILLS` says how often.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use timely_persist::{Description, Shard, Store};

use crate::command::Sandbox;
use crate::load_folder::files;
use crate::load_postgres::STAGING;
use crate::load_tables::sqlite;
use crate::servers::{Postgres, free_port};
use crate::support::{contents, eventually};

const ROWS: u64 = 6000;

/// A shard in which every time rewrites half of the rows, some of which have two copies.
struct Churn {
    shard: Shard<(u64, u64), u64>,
    time: u64,
    /// The rows as of each time.
    history: Vec<Vec<String>>,
}

impl Churn {
    fn new(sandbox: &Sandbox, name: &str) -> Self {
        let shard = Store::open(sandbox.path("data")).unwrap().shard(name).unwrap();
        Self { shard, time: 0, history: Vec::new() }
    }

    fn advance(&mut self) {
        let time = self.time;
        let updates = (0..ROWS).filter(|key| key % 2 == time % 2).flat_map(|key| {
            let copies = 1 + i64::from(key % 7 == 0);
            let old = time.checked_sub(2).map(|old| ((key, old), time, -copies));
            old.into_iter().chain([((key, time), time, copies)])
        });
        self.shard.append(Description::between(time, time + 1), updates).unwrap();
        let lines = |((key, version), count)| vec![format!("{key}|{version}"); count as usize];
        let mut rows: Vec<_> = contents(&self.shard, time).into_iter().flat_map(lines).collect();
        rows.sort();
        self.history.push(rows);
        self.time += 1;
    }

    /// The time whose snapshot `rows` are.
    #[track_caller]
    fn time_of(&self, rows: &str) -> u64 {
        let mut rows: Vec<_> = rows.lines().collect();
        rows.sort();
        self.history
            .iter()
            .position(|known| *known == rows)
            .expect("a reader sees no whole timestamp") as u64
    }
}

/// Kills runs at random moments of their work, and checks what a reader sees after each. A kill
/// counts only if it ends a process that has not yet committed the last time.
fn kill_loop(sandbox: &Sandbox, name: &str, flags: &str, read: impl Fn() -> String) -> Churn {
    let kills = std::env::var("LOAD_KILLS").map_or(4, |kills| kills.parse().unwrap());
    let (mut churn, mut random) = (Churn::new(sandbox, name), fastrand::Rng::with_seed(7));
    let line = format!("load data {name} --workers 2 {flags}");
    let mut whole = Duration::ZERO;
    for _ in 0..3 {
        churn.advance();
        let started = Instant::now();
        sandbox.out(&line);
        whole = started.elapsed();
    }
    let mut killed = 0;
    while killed < kills {
        churn.advance();
        let mut running = sandbox.spawn(&line);
        std::thread::sleep(whole.mul_f64(0.2 + random.f64()));
        let was_alive = running.kill();
        let is_behind = churn.time_of(&read()) < churn.time - 1;
        if was_alive && is_behind {
            killed += 1;
            // So that the kills keep reaching the commit, however much there is to catch up on.
            whole = whole.mul_f64(1.1);
        } else {
            whole = whole.mul_f64(0.8);
        }
    }
    println!("{killed} kills of a load ({name})");
    sandbox.out(&line);
    assert_eq!(churn.time_of(&read()), churn.time - 1);
    churn
}

#[test]
fn both_loaders_survive_kills_and_a_crash_of_postgres_and_run_as_a_cluster() {
    let (server, sandbox) = (Postgres::start(), Sandbox::new());
    for loader in ["direct", "insert"] {
        let flags = format!("--to {} --loader {loader}", server.url());
        let read = || server.sql(&format!("SELECT * FROM \"{loader}\""));
        let mut churn = kill_loop(&sandbox, loader, &flags, read);

        // A trigger keeps the load at its last statement, with all rows written, until the crash.
        server.sql(
            "CREATE OR REPLACE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
             IF pg_postmaster_start_time()::text = TG_ARGV[0] THEN PERFORM pg_sleep(100); END IF; RETURN NEW; END $$; \
             DO $$ BEGIN EXECUTE format('CREATE OR REPLACE TRIGGER stall BEFORE UPDATE OF progress \
             ON _tpersist_progress FOR EACH ROW EXECUTE FUNCTION stall(%L)', pg_postmaster_start_time()); END $$",
        );
        churn.advance();
        let line = format!("load data {loader} {flags}");
        let mut running = sandbox.spawn(&format!("{line} --follow"));
        let stalled = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the load is under way", || server.sql(stalled) == "1");
        assert_eq!(churn.time_of(&read()), churn.time - 2);
        server.crash();
        server.resume();
        churn.advance();
        eventually("the same process catches up", || churn.time_of(&read()) == churn.time - 1);
        assert!(running.0.try_wait().unwrap().is_none());
        drop(running);

        churn.advance();
        cluster(&sandbox, &line);
        assert_eq!(churn.time_of(&read()), churn.time - 1);
        assert_eq!(server.sql(STAGING), "0");
    }
    // Insertions alone are spread over the processes, part by part.
    let shard = Store::open(sandbox.path("data")).unwrap().shard::<u64, u64>("spread").unwrap();
    (0..3).for_each(|time| crate::support::append_part(&shard, time, 100 * time..100 * (time + 1)));
    cluster(&sandbox, &format!("load data spread --to {}", server.url()));
    assert_eq!(server.sql("SELECT count(*), count(DISTINCT value) FROM spread"), "300|300");
    cluster(&sandbox, "load data spread --to sqlite://out.db");
    assert_eq!(
        sqlite(&sandbox.path("out.db"), "SELECT count(*), count(DISTINCT value) FROM spread"),
        "300|300"
    );
    let kept =
        server.sql("SELECT * FROM _tpersist_progress") + &sandbox.out("inspect data direct --json");
    assert!(!kept.contains(Postgres::PASSWORD));
}

pub fn cluster(sandbox: &Sandbox, line: &str) {
    sandbox.write("hosts", format!("127.0.0.1:{}\n127.0.0.1:{}\n", free_port(), free_port()));
    let line = format!("{line} --workers 1 --processes 2 --hostfile hosts --process");
    let mut first = sandbox.spawn(&format!("{line} 0"));
    sandbox.says(&format!("{line} 1"), 0, &["added"]);
    assert!(first.0.wait().unwrap().success());
}

#[test]
fn sqlite_and_folders_survive_kills() {
    let sandbox = Sandbox::new();
    kill_loop(&sandbox, "sqlite", "--to sqlite://out.db", || {
        sqlite(&sandbox.path("out.db"), "SELECT * FROM sqlite")
    });
    kill_loop(&sandbox, "folder", "--to out --format jsonl", || {
        let mut counts = BTreeMap::new();
        for file in files(&sandbox.path("out/folder")) {
            for line in std::fs::read_to_string(file).unwrap().lines() {
                let row: serde_json::Map<_, _> = serde_json::from_str(line).unwrap();
                let [key, version, diff] = row.values().collect::<Vec<_>>()[..] else {
                    panic!("{line}")
                };
                *counts.entry(format!("{key}|{version}\n")).or_insert(0) += diff.as_i64().unwrap();
            }
        }
        counts.into_iter().map(|(row, count)| row.repeat(count.try_into().unwrap())).collect()
    });
}

#[test]
fn the_command_says_what_it_did_and_what_is_wrong() {
    let sandbox = Sandbox::new();
    sandbox.says("load data t --to sqlite://out.db", 1, &["data"]);
    assert!(!sandbox.path("data").exists() && !sandbox.path("out.db").exists());
    sandbox.write("t.csv", "id,x\n1,1.5\n2,NaN\n");
    sandbox.out("ingest data t t.csv --key id --mode upsert --type x=float");
    sandbox.says("load data t nothing --to sqlite://out.db", 1, &["nothing"]);
    sandbox.says("load data t --to out --loader fast", 2, &["direct and insert"]);
    for url in ["mysql://me:hidden@127.0.0.1/db", "postgres:/me:hidden@127.0.0.1"] {
        assert!(
            !sandbox
                .says(&format!("load data t --to {url}"), 2, &["sqlite://PATH"])
                .contains("hidden")
        );
    }
    sandbox.says(
        "load data t --to sqlite://out.db",
        1,
        &["column `x`", "id = 2", "--bad-values null"],
    );
    sandbox.says(
        "load data t --to sqlite://out.db --bad-values null",
        0,
        &["2 rows added", "1 bad value stored as null"],
    );
    sandbox.append("t.csv", "2,2.5\n");
    sandbox.out("ingest data t t.csv --key id --mode upsert --type x=float");
    sandbox.says("load data t t --to sqlite://out.db", 0, &["t: 1 row added, 1 row retracted"]);
    assert_eq!(
        sqlite(&sandbox.path("out.db"), "SELECT id, x || '' FROM t ORDER BY id"),
        "1|1.5\n2|2.5"
    );
    assert!(sandbox.out("load --help").contains("Example:"));
}

#[cfg(target_os = "linux")]
#[test]
fn an_idle_follower_uses_next_to_no_processor_time() {
    let sandbox = Sandbox::new();
    Churn::new(&sandbox, "t").advance();
    let running = sandbox.spawn("load data t --to out --follow");
    eventually("the first file is there", || !files(&sandbox.path("out/t")).is_empty());
    let ticks = || -> u64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", running.0.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    let before = ticks();
    std::thread::sleep(Duration::from_secs(2));
    assert!(ticks() - before <= 8, "{} hundredths of a second", ticks() - before);
}
