//! Stores that earlier releases wrote open whole, and take more.
//!
//! `tests/stores/` has one for each released format, and is never changed. To add one, run
//! `KEEP_STORE=$PWD/tests/stores/NAME scripts/test todays_store`.

mod format_2;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use serde::{Deserialize, Serialize};
use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestOptions, Records, ingest};
use timely_persist::timely::order::Product;
use timely_persist::timely::progress::Antichain;
use timely_persist::{Description, ErrorKind, Result, Store};

use crate::command::Sandbox;
use crate::servers::run;
use crate::support::*;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Shape {
    Dot,
    Line { from: (i8, u128), label: Option<Option<String>> },
}

/// The first three fields are typed columns, and the others are binary.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Mixed {
    name: String,
    flag: Option<bool>,
    sizes: Vec<u16>,
    shape: Shape,
    tags: BTreeMap<String, i64>,
}

fn mixed(n: u16) -> Mixed {
    let shape =
        if n == 0 { Shape::Dot } else { Shape::Line { from: (-1, u128::MAX), label: Some(None) } };
    Mixed {
        name: format!("é{n}"),
        flag: (n > 1).then_some(true),
        sizes: (0..n).collect(),
        shape,
        tags: [("k".into(), -7)].into(),
    }
}

/// The records up to a number, two for each value of the cursor.
#[derive(Clone)]
struct Pairs {
    from: u64,
    end: u64,
}

impl IncrementalStream for Pairs {
    type Record = (u64, String);
    type State = u64;
    type Slice = ();

    fn cursor_field(&self) -> Option<&str> {
        Some("_0")
    }

    fn state(&self) -> u64 {
        self.from
    }

    fn set_state(&mut self, from: u64) {
        self.from = from;
    }

    fn update_state(from: &mut u64, record: &(u64, String)) {
        *from = record.0;
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<()>> {
        Ok(Checkpoints::every(2))
    }

    fn read(&self, (): &(), records: &mut Records<'_, Self>) -> Result<()> {
        (self.from * 2..self.end).try_for_each(|n| records.push((n / 2, format!("record {n}"))))
    }
}

fn ingest_pairs(store: &Store, end: u64) -> u64 {
    let shard = store.shard("stream").unwrap();
    workers(1, move |worker| {
        let sink = worker.dataflow(|scope| {
            ingest(scope, Pairs { from: 0, end }, &shard, &IngestOptions::default())
        });
        sink.finish(worker).unwrap().updates
    })[0]
}

fn upsert(sandbox: &Sandbox, csv: &str) {
    let mut piped =
        sandbox.spawn("ingest store table - --key id --cursor v --mode upsert --deleted-when gone");
    piped.0.stdin.take().unwrap().write_all(csv.as_bytes()).unwrap();
    assert!(piped.0.wait().unwrap().success());
}

fn loaded(sandbox: &Sandbox) -> String {
    let rows =
        "SELECT group_concat(id || ':' || code, ' ') FROM (SELECT * FROM \"table\" ORDER BY id)";
    rusqlite::Connection::open(sandbox.path("loaded.db"))
        .unwrap()
        .query_row(rows, [], |row| row.get(0))
        .unwrap()
}

fn staircase() -> Antichain<Product<u64, i32>> {
    Antichain::from(vec![Product::new(0, 5), Product::new(2, i32::MIN)])
}

fn write(sandbox: &Sandbox) {
    let store = Store::builder().background(false).open(sandbox.path("store")).unwrap();
    let rows = store.shard::<Mixed, u64>("mixed").unwrap();
    rows.append(Description::between(0, 2), [(mixed(0), 0, 1), (mixed(1), 1, 2)]).unwrap();
    rows.flush().unwrap();
    rows.append(Description::between(2, 3), [(mixed(0), 2, -1), (mixed(2), 2, 1)]).unwrap();
    rows.hold("kept", &1).unwrap();
    rows.downgrade_since(&2).unwrap();
    // Past a snapshot of the state, which then carries an inline run.
    (3..260).for_each(|time| rows.append(Description::between(time, time + 1), []).unwrap());

    let products = store.shard::<u8, Product<u64, i32>>("products").unwrap();
    let updates = [(1, Product::new(0, -3), 1), (2, Product::new(1, 4), 1)];
    products.append(Description::new(at(Product::new(0, i32::MIN)), staircase()), updates).unwrap();
    products.flush().unwrap();

    ingest_pairs(&store, 5);
    upsert(
        sandbox,
        "id,v,code,price,day,gone\n1,1,10,1.50,2024-01-31,\n2,1,9,2.25,,\n3,5,7,0.00,,true\n",
    );
    upsert(sandbox, "id,v,code,at\n4,1,x7,2024-02-01T10:00:00Z\n");
    sandbox.out("load store table --to sqlite://loaded.db");
    sandbox.out("load store table --to lake");

    // The loads' holds name this folder, which a store that is kept should not.
    let table = store.open_shard::<u64>("table").unwrap();
    table.info().unwrap().holds.keys().for_each(|hold| table.release_hold(hold).unwrap());
    (0..260).for_each(|round| table.hold("last", &(round % 2)).unwrap());
    sandbox.out("gc store");
    drop((rows, products, table, store));
    shrink_log(&sandbox.path("store"));
}

/// Makes a store that is to be kept as small as it can be.
fn shrink_log(store: &Path) {
    rusqlite::Connection::open(store.join("log.sqlite")).unwrap().execute_batch("VACUUM").unwrap();
}

fn check(sandbox: &Sandbox) {
    assert_eq!(sandbox.out("verify store").matches(": ok").count(), 4);
    let store = Store::open(sandbox.path("store")).unwrap();

    let rows = store.shard::<Mixed, u64>("mixed").unwrap();
    let info = rows.info().unwrap();
    assert_eq!((info.parts.len(), info.inline_updates, rows.since().unwrap()), (1, 2, at(1)));
    assert_eq!(contents(&rows, 1), [(mixed(0), 1), (mixed(1), 2)]);
    rows.append(Description::between(260, 261), [(mixed(1), 260, -2), (mixed(3), 260, 1)]).unwrap();
    rows.release_hold("kept").unwrap();
    rows.compact().unwrap();
    assert_eq!(
        (rows.since().unwrap(), contents(&rows, 260)),
        (at(2), vec![(mixed(2), 1), (mixed(3), 1)])
    );

    let products = store.shard::<u8, Product<u64, i32>>("products").unwrap();
    assert_eq!(contents(&products, Product::new(1, 3)), [(1, 1)]);
    products
        .append(Description::new(staircase(), Antichain::new()), [(1, Product::new(0, 5), -1)])
        .unwrap();
    assert_eq!(contents(&products, Product::new(1, 5)), [(2, 1)]);

    assert_eq!((ingest_pairs(&store, 5), ingest_pairs(&store, 7)), (0, 2));

    let table = "id,v,code,price,day,gone,at\n1,1,10,1.50,2024-01-31,,\n2,1,9,2.25,,,\n4,1,x7,,,,2024-02-01T10:00:00Z\n";
    assert_eq!(
        (sandbox.out("export store table").as_str(), loaded(sandbox).as_str()),
        (table, "1:10 2:9 4:x7")
    );
    assert!(
        sandbox.out("get store table 2").starts_with(r#"{"id":2,"v":1,"code":"9","price":2.25"#)
    );
    upsert(sandbox, "id,v,code\n1,2,new\n3,4,older than its delete\n");
    sandbox.out("load store table --to sqlite://loaded.db");
    assert_eq!(loaded(sandbox), "1:new 2:9 4:x7");
    sandbox.out("load store table --to lake");
    assert_eq!(sandbox.path("lake/table").read_dir().unwrap().count(), 2);
}

fn copy(from: &Path, to: &Path) {
    run(Command::new("cp").arg("-R").arg(from.join(".")).arg(to));
}

#[test]
fn todays_store_opens_whole_and_takes_more() {
    let sandbox = Sandbox::new();
    write(&sandbox);
    format_2::write(&sandbox);
    if let Some(folder) = std::env::var_os("KEEP_STORE") {
        copy(&sandbox.path(""), folder.as_ref());
    }
    check(&sandbox);
    format_2::check(&sandbox);
}

#[test]
fn every_released_store_opens_whole_and_takes_more() {
    let stores = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores");
    let checked = stores.read_dir().unwrap().map(|store| {
        let (sandbox, store) = (Sandbox::new(), store.unwrap());
        copy(&store.path(), &sandbox.path(""));
        check(&sandbox);
        if store.file_name() != "v1" {
            format_2::check(&sandbox);
        }
    });
    assert!(checked.count() > 0);
}

#[test]
fn a_store_of_a_newer_format_is_refused_untouched() {
    let sandbox = Sandbox::new();
    let line = "2 whatever a later version writes";
    sandbox.write(
        "store/timely-persist-store",
        format!("{line} {:08x}\n", crc32fast::hash(line.as_bytes())),
    );
    sandbox.write("store/log.sqlite", "not for this version");
    assert_error(
        Store::open(sandbox.path("store")),
        ErrorKind::NewerFormat,
        &["format 2", "upgrade"],
    );
    sandbox.says("gc store --grace 0s", 1, &["upgrade"]);
    assert_eq!(sandbox.path("store").read_dir().unwrap().count(), 2);
    assert_eq!(std::fs::read(sandbox.path("store/log.sqlite")).unwrap(), b"not for this version");
}
