//! `tpersist cdc`, as a user runs and kills it.

use std::process::Command;
use std::time::Duration;

use timely_persist::Store;

use crate::command::Sandbox;
use crate::servers::{Postgres, run};
use crate::source::{BOOKS, Client, Source, assert_books_balance, payment, while_paying};
use crate::support::eventually;

fn line(url: &str, more: &str) -> String {
    format!("cdc data --from '{url}' --table accounts --table payments {more}")
}

#[test]
fn a_capture_from_its_first_run_to_its_drop() {
    let (source, sandbox) = (Source::new(BOOKS), Sandbox::new());
    let url = source.server.url();
    sandbox.says(&line(&url, "missing"), 1, &["no table `missing`"]);
    sandbox.says(&line("sqlite://shop.db", ""), 2, &["postgres://"]);
    sandbox.says(&line(&url, "--drop --follow"), 2, &["--follow"]);
    assert!(!sandbox.path("data").exists());

    sandbox.says(&line(&url, "--slot shop"), 0, &["2 tables: 200 rows copied", "200 updates"]);
    // Committed, though not yet flushed.
    source.sql(&format!("SET LOCAL synchronous_commit = off; {}", payment(1)));
    sandbox.says(&line(&url, ""), 0, &["1 transaction; 3 updates (1 retraction)"]);
    assert_eq!(sandbox.out("export data payments"), "amount\n2\n");
    sandbox.says(&line(&url, "--retain 1"), 0, &["nothing new"]);
    let shard = sandbox.inspect("data payments");
    assert_eq!(shard["since"][0].as_u64().unwrap() + 1, shard["upper"][0]);

    sandbox.says(&format!("cdc data --from '{url}' --drop"), 0, &["shop: dropped"]);
    assert_eq!(source.belongings(), "0|0");
    let said = sandbox.says(&line(&url, ""), 1, &["`shop` was dropped", "--afresh"]);
    assert!(!said.contains(Postgres::PASSWORD));
    sandbox.says(&line(&url, "--afresh"), 0, &["201 rows copied", "nothing new"]);
}

#[test]
fn it_can_be_killed_at_any_moment() {
    let (source, sandbox) = (Source::new(BOOKS), Sandbox::new());
    let (url, mut random) = (source.server.url(), fastrand::Rng::with_seed(8));
    // First while the slot waits for its snapshot.
    let writer = Client::new(&url);
    writer.sql(&format!("BEGIN; {}", payment(0)));
    let mut first = sandbox.spawn(&line(&url, "--follow"));
    eventually("the slot is being made", || source.belongings() == "1|1");
    assert!(first.kill());
    writer.sql("COMMIT");

    while_paying(&url, || {
        for round in 0..12 {
            let mut running = sandbox.spawn(&line(&url, "--follow"));
            if round % 3 == 2 {
                let confirmed = || {
                    source.sql("SELECT confirmed_flush_lsn FROM pg_replication_slots WHERE active")
                };
                let mut seen = std::collections::BTreeSet::new();
                eventually("it commits", || seen.insert(confirmed()) && seen.len() > 3);
            }
            std::thread::sleep(Duration::from_millis(random.u64(..250)));
            assert!(running.kill());
        }
    });
    let said = sandbox.says(&line(&url, ""), 0, &[]);
    assert!(!said.contains("copied"), "{said}");
    let source = Source { store: Store::open(sandbox.path("data")).unwrap(), ..source };
    ["accounts", "payments"].iter().for_each(|table| source.assert_equal(table));
    assert_books_balance(&source.store, 0);
    assert_eq!(source.belongings(), "1|1");
}

#[test]
fn it_replicates_over_tls_and_over_a_socket() {
    let server = Postgres::start_with(|server| {
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
            -addext subjectAltName=IP:127.0.0.1 -keyout server.key -out server.crt";
        run(Command::new("openssl").args(request.split_whitespace()).current_dir(server.data()));
        ["server.key", "server.crt"].iter().for_each(|name| server.own(&server.data().join(name)));
        let folder = server.folder.path().display();
        server.configure(&format!(
            "wal_level = logical\nfsync = off\nssl = on\nunix_socket_directories = '{folder}'"
        ));
        let rules = "hostssl all all 127.0.0.1/32 scram-sha-256\nlocal all all scram-sha-256\n";
        std::fs::write(server.data().join("pg_hba.conf"), rules).unwrap();
    });
    server.sql(BOOKS);
    let (sandbox, root) = (Sandbox::new(), server.data().join("server.crt"));
    let encrypted = format!(
        "{}?sslmode=verify-full&channel_binding=require&sslrootcert={}",
        server.url(),
        root.display()
    );
    let (password, folder) = (Postgres::PASSWORD, server.folder.path().display());
    let local =
        format!("postgres://tester:{password}@/postgres?host={folder}&port={}", server.port);
    sandbox.says(&line(&encrypted, ""), 0, &["200 rows copied"]);
    for url in [encrypted, local, server.url()] {
        server.sql(&payment(1));
        sandbox.says(&line(&url, ""), 0, &["1 transaction;"]);
    }
}

/// `cargo test` builds the example's job unless it is given `--test`.
#[test]
fn the_live_bank_balances_through_its_kills() {
    let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_tpersist")).parent().unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/live_bank.sh");
    let said = run(Command::new(script).args(["4", "1"]).env("BINARIES", binaries));
    assert!(said.contains("the result equals the query's"), "{said}");
}
