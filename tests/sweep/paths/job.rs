//! A job on two workers that joins and sums: as it goes on, as its code changes, and as it is deleted.
//!
//! Its input `orders` gains records in each round, and `names` has a name for each key.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use timely_persist::job::Flow;
use timely_persist::{Description, ErrorKind, Result, SinkStats};

use super::sink::agreed;
use crate::path::{Output, Path, Run};
use crate::records::{Record, new_in, record};
use crate::support::workers;
use crate::sweep::sweep;
use crate::view::{self, Rows, Seen};
use crate::world::World;

fn name(key: i64) -> String {
    format!("n{}", key % 10)
}

/// Makes a name so long that the state which has it goes to parts. Its first two letters stay.
fn lengthen(name: String) -> String {
    let mut random = fastrand::Rng::with_seed(crc32fast::hash(name.as_bytes()).into());
    name + &String::from_iter((0..32 << 10).map(|_| random.alphanumeric()))
}

fn totals(flow: &Flow) {
    let orders = flow.read::<Record>("orders").map(|(key, amount, _)| (key, amount));
    let names = flow.read::<(i64, String)>("names");
    let sales = orders.index("orders").join(names.index("names"));
    let totals = sales.map(|(_, (amount, name))| (lengthen(name), amount)).sum("total");
    totals.map(|(name, total)| (name[..2].to_owned(), total)).write("out");
}

/// The next version, which has one input less and other state.
fn largest(flow: &Flow) {
    let orders = flow.read::<Record>("orders").map(|(key, amount, _)| (name(key), amount));
    orders.max("largest").write("out");
}

/// The output after a round, where `combine` makes one amount of two.
fn model(round: usize, combine: fn(i64, i64) -> i64) -> Rows {
    let mut amounts = BTreeMap::new();
    for (key, amount, _) in (0..new_in(round).end).map(record) {
        amounts.entry(name(key)).and_modify(|own| *own = combine(*own, amount)).or_insert(amount);
    }
    amounts.into_iter().map(|(name, amount)| (format!("{name}|{amount}"), 1)).collect()
}

fn feed(world: &World, round: usize) {
    let (store, time) = (world.healthy(), round as u64);
    let orders = new_in(round).map(|at| (record(at), time, 1));
    store.shard("orders").unwrap().append(Description::between(time, time + 1), orders).unwrap();
    if round == 0 {
        let names = (0..13).map(|key| ((key, name(key)), time, 1));
        store.shard("names").unwrap().append(Description::between(0, 1), names).unwrap();
    }
}

/// Runs the job to its end, and counts the parts of its state.
fn finish(run: &Run<'_>, version: u64, build: fn(&Flow)) -> Result<SinkStats> {
    let job = run.store.job("j")?.version(version);
    agreed(workers(2, move |worker| job.dataflow(worker, build)?.finish(worker)))?;
    let mut stats = SinkStats::default();
    for name in run.store.job_info("j")?.state {
        stats.parts += run.store.open_shard::<u64>(&name)?.info()?.parts.len() as u64;
    }
    Ok(stats)
}

/// The output's rows, and where the job stands. A step that was repeated, or computed afresh for no reason, shows.
fn seen(world: &World) -> Seen {
    let info = world.healthy().job_info("j").ok().filter(|info| info.version.is_some());
    let progress = info.map_or(Value::Null, |info| {
        let read = Vec::from_iter(info.inputs.iter().map(|input| (&input.name, &input.read_to)));
        json!([info.version, info.upper, info.recomputed, read])
    });
    Seen { progress, ..view::shard(world, "out") }
}

/// The shards with state that no job has.
fn stray_state(world: &World) -> Vec<String> {
    let used = world.healthy().job_info("j").map_or_else(|_| Vec::new(), |info| info.state);
    let names = world.healthy().shard_names().unwrap().into_iter();
    names.filter(|name| name.starts_with("_job/") && !used.contains(name)).collect()
}

fn job<'w>(
    world: &'w World,
    run: fn(&Run<'_>) -> Result<SinkStats>,
    output: Output<'w>,
) -> Path<'w> {
    let path = Path::new(run).set_up(|round| feed(world, round)).litter(|| stray_state(world));
    path.output(output).reaches(&["parts"])
}

#[test]
fn join_and_sum() {
    sweep(|world| {
        let output = Output::new(|| seen(world), |round| model(round, |a, b| a + b));
        job(world, |run| finish(run, 0, totals), output)
    });
}

#[test]
fn new_version() {
    sweep(|world| {
        let expect = |round| model(round, if round == 0 { |a, b| a + b } else { i64::max });
        let run: fn(&Run<'_>) -> _ = |run| match run.round {
            0 => finish(run, 0, totals),
            _ => finish(run, 1, largest),
        };
        job(world, run, Output::new(|| seen(world), expect)).reaches(&["Delete"])
    });
}

#[test]
fn deletion() {
    sweep(|world| {
        let run: fn(&Run<'_>) -> _ = |run| match run.round {
            0 => finish(run, 0, totals),
            _ => match run.store.delete_job("j") {
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => Ok(SinkStats::default()),
            },
        };
        let jobs = || Seen { progress: json!(world.healthy().job_names().unwrap()), ..seen(world) };
        let rows = || model(0, |a, b| a + b);
        // The job may be there before its first commit. Once the output has rows, they stay.
        let output = Output::new(jobs, move |_| rows())
            .or_whole_if(|failed| failed.round == 0 && failed.seen.rows.is_empty());
        job(world, run, output).reaches(&["Delete"])
    });
}
