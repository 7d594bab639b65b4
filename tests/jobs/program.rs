//! `examples/revenue.rs` as a user runs it, on ingested shards. `cargo test` builds it unless it is given `--test`.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use timely_persist::{ErrorKind, Store};

use crate::command::{Running, Sandbox};
use crate::servers::{Postgres, free_port, run};
use crate::support::*;

fn revenue(sandbox: &Sandbox, arguments: &str) -> Command {
    let mut command =
        Command::new(Path::new(env!("CARGO_BIN_EXE_tpersist")).with_file_name("examples/revenue"));
    command.arg("data").args(arguments.split_whitespace()).current_dir(sandbox.path(""));
    command
}

/// Two tables that keep changing, and what their files say so far.
struct Shop {
    sandbox: Sandbox,
    rng: fastrand::Rng,
    names: BTreeMap<u32, String>,
    orders: BTreeMap<u32, (u32, i64)>,
}

impl Shop {
    /// The orders' file starts with nothing but its header, so their columns are text.
    fn new() -> Self {
        let (sandbox, rng) = (Sandbox::new(), fastrand::Rng::with_seed(15));
        sandbox.write("customers.csv", "id,city,name\n0,Oslo,nobody\n");
        sandbox.write("orders.csv", "id,customer,amount,note\n");
        let shop =
            Self { sandbox, rng, names: [(0, "nobody".into())].into(), orders: BTreeMap::new() };
        shop.ingest();
        shop
    }

    fn ingest(&self) {
        for table in ["customers", "orders"] {
            self.sandbox.out(&format!("ingest data {table} {table}.csv --mode upsert --key id"));
        }
    }

    fn change(&mut self, count: usize) {
        let (mut customers, mut orders) = (String::new(), String::new());
        for _ in 0..count / 50 {
            let (id, name) = (self.rng.u32(..100), format!("name {}", self.rng.u32(..30)));
            writeln!(customers, "{id},Oslo,{name}").unwrap();
            self.names.insert(id, name);
        }
        for _ in 0..count {
            let (id, customer, amount) =
                (self.rng.u32(..20_000), self.rng.u32(..100), self.rng.i64(1..1000));
            writeln!(orders, "{id},{customer},{amount},").unwrap();
            self.orders.insert(id, (customer, amount));
        }
        self.sandbox.append("customers.csv", &customers);
        self.sandbox.append("orders.csv", &orders);
        self.ingest();
    }

    fn check(&self) {
        let mut expected = BTreeMap::<&str, (i64, i64)>::new();
        for (name, amount) in
            self.orders.values().filter_map(|(id, amount)| Some((self.names.get(id)?, *amount)))
        {
            let (total, largest) = expected.entry(name).or_default();
            (*total, *largest) = (*total + amount, amount.max(*largest));
        }
        let lines = |of: fn(&(i64, i64)) -> i64| {
            Vec::from_iter(expected.iter().map(|(name, both)| format!("{name},{}", of(both))))
        };
        let exported = |shard| self.sandbox.out(&format!("export data {shard} --format csv"));
        assert_eq!(exported("revenue").lines().skip(1).collect::<Vec<_>>(), lines(|both| both.0));
        assert_eq!(
            exported("largest_order").lines().skip(1).collect::<Vec<_>>(),
            lines(|both| both.1)
        );
    }

    fn spawn(&self, arguments: &str) -> Running {
        let mut command = revenue(&self.sandbox, arguments);
        Running(
            command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("run scripts/test"),
        )
    }

    /// Two processes, with this many workers each.
    fn cluster(&self, arguments: &str, workers: usize) -> [Running; 2] {
        self.sandbox
            .write("hosts", format!("127.0.0.1:{}\n127.0.0.1:{}\n", free_port(), free_port()));
        [0, 1].map(|process| {
            self.spawn(&format!("{arguments} -w {workers} -n 2 -p {process} -h hosts"))
        })
    }
}

fn succeeds(process: &mut Running) -> bool {
    eventually("the process ends", || process.0.try_wait().unwrap().is_some());
    process.0.wait().unwrap().success()
}

#[test]
fn revenue_follows_upserts_through_kills_with_any_workers_and_processes() {
    let mut shop = Shop::new();
    run(&mut revenue(&shop.sandbox, "-w 2"));
    shop.check();
    for kill in 0..std::env::var("JOB_KILLS").map_or(4, |count| count.parse().unwrap()) {
        let mut following = shop.spawn(&format!("follow -w {}", 1 + kill % 3));
        shop.change(5_000);
        std::thread::sleep(Duration::from_millis(shop.rng.u64(..400)));
        assert!(following.kill(), "it ended by itself");
    }
    assert!(shop.cluster("", 2).iter_mut().all(succeeds));
    shop.check();

    // When one process of a cluster dies, the other ends too.
    let [mut first, mut second] = shop.cluster("follow", 1);
    shop.change(100);
    let lag = || shop.sandbox.inspect("data --job revenue")["inputs"].as_array().unwrap().clone();
    eventually("the cluster catches up", || lag().iter().all(|input| input["lag"] == 0));
    shop.check();
    assert!(second.kill() && !succeeds(&mut first));

    shop.change(100);
    let listed = shop.sandbox.out("inspect data");
    assert!(listed.contains("orders (1 time behind)") && !listed.contains("_job/"), "{listed}");
    run(&mut revenue(&shop.sandbox, "-w 3"));
    shop.check();
    assert!(shop.sandbox.inspect("data --job revenue")["recomputed"].is_null());

    shop.sandbox.out("gc data --grace 0s");
    shop.sandbox.out("verify data");
    shop.sandbox.says("delete data orders --yes", 1, &["hold `job revenue`"]);
    shop.sandbox.out("delete data --job revenue --yes");
    shop.sandbox.out("delete data orders --yes");
    assert_eq!(shop.sandbox.inspect("data").as_array().unwrap().len(), 3);
    shop.check();
}

#[test]
fn text_is_read_as_numbers_only_if_it_has_some() {
    let sandbox = Sandbox::new();
    sandbox.write("orders.csv", "customer,amount\nada,5\n");
    sandbox.write("customers.csv", "id,name\n1,ada\n");
    sandbox.out("ingest data orders orders.csv");
    sandbox.out("ingest data customers customers.csv");
    let refused = revenue(&sandbox, "").output().unwrap();
    assert!(
        String::from_utf8_lossy(&refused.stderr).contains("column `customer` has text"),
        "{refused:?}"
    );
    assert_eq!(sandbox.inspect("data").as_array().unwrap().len(), 2);
}

#[test]
fn job_and_its_group_work_on_postgres() {
    let (server, folder) = (Postgres::start(), tempfile::tempdir().unwrap());
    let open = || Store::builder().open_location(&folder, Some(&server.url())).unwrap();
    for (amount, total) in [(5i64, 5i64), (2, 7)] {
        crate::feed(&open(), "sales", [((1u64, amount), 1)]);
        let totals = |flow: &timely_persist::job::Flow| {
            flow.read::<(u64, i64)>("sales").sum("total").write("totals")
        };
        crate::run(&open().job("job").unwrap(), 2, totals).unwrap();
        assert_eq!(crate::latest(&open(), "totals"), [((1u64, total), 1)]);
    }
    let output = open().open_shard::<u64>("totals").unwrap();
    assert_error(open().group("other").unwrap().add(&output), ErrorKind::Conflict, &["job `job`"]);
}
