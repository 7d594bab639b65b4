//! Loads into a Delta table, and ingests of one.

use std::collections::BTreeSet;
use std::fs;

use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use serde_json::Value;
use timely_persist::ingest::{Files, IngestOptions};
use timely_persist::load::Load;
use timely_persist::{Description, Store, timely};

use super::load::{listing, loading, table};
use crate::path::{Output, Path};
use crate::sweep::sweep;
use crate::view::{self, Seen, consolidate};
use crate::world::World;

/// Every action in the log of the table `out/t`, in order.
fn actions(world: &World) -> Vec<Value> {
    let version = |number: u64| {
        fs::read_to_string(world.path(&format!("out/t/_delta_log/{number:020}.json"))).ok()
    };
    let lines: String = (0..).map_while(version).collect();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn paths(actions: &[Value], kind: &str) -> BTreeSet<String> {
    actions.iter().filter_map(|action| action[kind]["path"].as_str()).map(String::from).collect()
}

/// The table's rows, and the progress that counts.
fn read_table(world: &World) -> Seen {
    let actions = actions(world);
    let files = &paths(&actions, "add") - &paths(&actions, "remove");
    let open = |name: String| fs::File::open(world.path("out/t").join(name)).unwrap();
    let batches = files
        .into_iter()
        .flat_map(|name| ParquetRecordBatchReader::try_new(open(name), 100).unwrap());
    let schema =
        actions.iter().rev().find_map(|action| action["metaData"]["schemaString"].as_str());
    // A file from before the second column lacks it.
    let is_wide = schema.is_some_and(|schema| schema.contains("note"));
    let widen = |row: String| (if is_wide && !row.contains('|') { row + "|" } else { row }, 1);
    let rows = consolidate(batches.flat_map(|batch| view::lines(&batch.unwrap())).map(widen));

    let record = fs::read(world.path("out/_tpersist/t.delta"));
    let record: Value = record.map_or(Value::Null, |json| serde_json::from_slice(&json).unwrap());
    let transaction = actions.iter().rev().find_map(|action| action["txn"].get("version"));
    let steps = [&record["pending"][0], &record["committed"]];
    let step = steps.into_iter().find(|step| Some(&step["transaction"]) == transaction);
    Seen::new(world, rows, step.and_then(|step| step["progress"].as_str()))
}

/// What is staged, and the files in the table that no version has added.
fn litter(world: &World) -> Vec<String> {
    let added = paths(&actions(world), "add");
    let stray = listing(world.path("out/t"))
        .filter(|path| path.is_file() && !added.iter().any(|own| path.ends_with(own)));
    let staged = listing(world.path("out/_tpersist")).filter(|path| path.is_dir());
    staged.chain(stray).map(|path| path.display().to_string()).collect()
}

fn lake(world: &World) -> Load {
    Load::to(world.path("out").to_str().unwrap()).delta()
}

#[test]
fn load() {
    sweep(|world| {
        loading(world, lake(world), table(world, || read_table(world)))
            .litter(|| litter(world))
            .reaches(&["write", "read", "fsync", "rename"])
            .always_strike(1, "linkat")
    });
}

#[test]
fn ingest() {
    sweep(|world| {
        // Each round replaces half of the rows. The last has lost the files that it removes.
        let source = Store::in_memory().unwrap();
        let set_up = move |round: usize| {
            let (shard, time) = (source.shard::<i64, u64>("t").unwrap(), round as u64);
            let ids = |round: i64| (2 * round..2 * round + 4).filter(move |_| round >= 0);
            let old = ids(round as i64 - 1).map(|id| (id, time, -1));
            let updates = old.chain(ids(round as i64).map(|id| (id, time, 1)));
            shard.append(Description::between(time, time + 1), updates).unwrap();
            lake(world).run(timely::Config::thread(), &source, ["t"]).unwrap();
            let vacuumed = paths(&actions(world), "remove").into_iter().filter(|_| round == 2);
            vacuumed.for_each(|name| fs::remove_file(world.path("out/t").join(name)).unwrap());
        };
        let seen = || {
            let Seen { rows, progress } = view::shard(world, "s");
            Seen { rows, progress: progress["state"]["version"].clone() }
        };
        Path::new(|run| {
            let options = IngestOptions::default().retry_for(run.patience);
            Files::new([world.path("out/t")]).ingest(
                timely::Config::process(2),
                run.store,
                "s",
                &options,
            )
        })
        .rounds(3)
        .set_up(set_up)
        .output(Output::new(seen, |_| read_table(world).rows))
        .reaches(&["read", "retractions"])
    });
}
