//! Random graphs of all operators, against stock differential.
//!
//! The job is restarted at random, with other workers and now and then another version. Each time that it
//! commits must equal what differential makes of the same inputs. `JOB_SEEDS=N` runs more graphs.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use timely_persist::differential_dataflow::VecCollection;
use timely_persist::differential_dataflow::input::Input;
use timely_persist::differential_dataflow::operators::Iterate;
use timely_persist::job::{Changes, Flow};
use timely_persist::{Store, timely};

use crate::feed;
use crate::support::*;

/// Keys are text with nulls, so that the stored order of keys has something to get wrong.
type Pair = (Option<String>, i64);
type Stock<'scope> = VecCollection<'scope, u64, Pair>;

const INPUTS: usize = 2;
const KINDS: usize = 17;

/// An operator, and the two earlier nodes that it may read.
#[derive(Clone, Copy, Debug)]
struct Node(usize, usize, usize);

fn key(number: i64) -> Option<String> {
    Some(number.rem_euclid(7))
        .filter(|number| *number > 0)
        .map(|number| (number * 37 % 11).to_string())
}

fn combine(one: i64, other: i64) -> i64 {
    (3 * one + other) % 13
}

/// Depends on the order of the values, and on their counts.
fn digest(values: &[(&i64, isize)], output: &mut Vec<(i64, isize)>) {
    output.push((
        values.iter().fold(0, |hash, (value, count)| (hash * 5 + **value + *count as i64) % 17),
        1,
    ));
    output.push((*values[values.len() - 1].0, 2));
}

fn closure(pairs: Stock) -> Stock {
    pairs.iterate(|_, found| {
        found.clone().map(|(key, value)| (key, value / 2)).concat(found).distinct()
    })
}

fn stored<'a>(
    flow: &Flow<'a>,
    name: &str,
    kind: usize,
    a: Changes<'a, Pair>,
    b: Changes<'a, Pair>,
) -> Changes<'a, Pair> {
    let indexes =
        || (a.clone().index(&format!("{name} left")), b.clone().index(&format!("{name} right")));
    match kind {
        0 => a.map(|(_, value)| (key(value), value)),
        1 => a.flat_map(|(own, value)| [(own, value - 1), (key(value), 1)]),
        2 => a.filter(|(_, value)| value % 3 != 0),
        3 => a.concat(b),
        4 => a.concat(b.negate()),
        5 => a.distinct(name),
        6 => a.map(|(key, _)| key).count(name).map(|(key, count)| (key, count as i64 % 19)),
        7 => a.reduce(name, |_, values, output| digest(values, output)),
        8 => a.sum(name).map(|(key, sum)| (key, sum % 23)),
        9 => a.min(name),
        10 => a.max(name),
        11 => {
            let (left, right) = indexes();
            // An index that is shared, and joined with itself.
            let own = left.clone().join(left.clone()).filter(|(_, (one, other))| one + 1 == *other);
            left.join(right)
                .concat(own)
                .map(|(key, (one, other))| (key, combine(one, other)))
                .distinct(name)
        }
        12 => {
            let (left, right) = indexes();
            left.left_join(right).map(|(key, (one, other))| (key, combine(one, other.unwrap_or(5))))
        }
        13 => {
            let (left, right) = indexes();
            left.semijoin(right)
        }
        14 => {
            let (left, right) = indexes();
            left.antijoin(right)
        }
        15 => a.map(|(_, value)| ((), value)).sum(name).map(|((), sum)| (None, sum % 29)),
        _ => flow.changes(
            name,
            closure(a.distinct(&format!("{name} set")).collection(&format!("{name} whole"))),
        ),
    }
}

fn stock<'a>(kind: usize, a: Stock<'a>, b: Stock<'a>) -> Stock<'a> {
    let keys = || b.clone().reduce(|_, _, output| output.push(((), 1isize))).map(|(key, ())| key);
    let sum = |values: &[(&i64, isize)], output: &mut Vec<(i64, isize)>| {
        let sum: i64 = values.iter().map(|(value, count)| **value * *count as i64).sum();
        if sum != 0 || values.iter().map(|(_, count)| count).sum::<isize>() != 0 {
            output.push((sum, 1));
        }
    };
    let present = |values: &[(&i64, isize)]| {
        Vec::from_iter(values.iter().filter(|v| v.1 > 0).map(|v| (*v.0, 1isize)))
    };
    match kind {
        0 => a.map(|(_, value)| (key(value), value)),
        1 => a.flat_map(|(own, value)| [(own, value - 1), (key(value), 1)]),
        2 => a.filter(|(_, value)| value % 3 != 0),
        3 => a.concat(b),
        4 => a.concat(b.negate()),
        5 => a.distinct(),
        6 => a.map(|(key, _)| key).count().map(|(key, count)| (key, count as i64 % 19)),
        7 => a.reduce(|_, values, output| digest(values, output)),
        8 => {
            a.reduce(move |_, values, output| sum(values, output)).map(|(key, sum)| (key, sum % 23))
        }
        9 => a.reduce(move |_, values, output| output.extend(present(values).first())),
        10 => a.reduce(move |_, values, output| output.extend(present(values).last())),
        11 => {
            let own = a.clone().join(a.clone()).filter(|(_, (one, other))| one + 1 == *other);
            a.join(b).concat(own).map(|(key, (one, other))| (key, combine(one, other))).distinct()
        }
        12 => {
            let alone = a.clone().antijoin(keys()).map(|(key, one)| (key, combine(one, 5)));
            a.join_map(b, |key, one, other| (key.clone(), combine(*one, *other))).concat(alone)
        }
        13 => a.semijoin(keys()),
        14 => a.antijoin(keys()),
        15 => {
            let all = a.map(|(_, value)| ((), value));
            all.reduce(move |_, values, output| sum(values, output))
                .map(|((), sum)| (None, sum % 29))
        }
        _ => closure(a.distinct()),
    }
}

/// Every node's updates, when each batch is an epoch.
fn expected(
    nodes: Vec<Node>,
    batches: Vec<(usize, Vec<(Pair, i64)>)>,
) -> Vec<Vec<(Pair, u64, i64)>> {
    let seen = Arc::new(Mutex::new(vec![Vec::new(); nodes.len()]));
    let noted = Arc::clone(&seen);
    timely::execute_directly(move |worker| {
        let mut inputs = worker.dataflow(|scope| {
            let (inputs, mut all): (Vec<_>, Vec<Stock>) =
                (0..INPUTS).map(|_| scope.new_collection()).unzip();
            for (at, Node(kind, a, b)) in nodes.into_iter().enumerate() {
                let (made, noted) =
                    (stock(kind, all[a].clone(), all[b].clone()), Arc::clone(&noted));
                all.push(made.inspect(move |(row, time, diff)| {
                    noted.lock().unwrap()[at].push((row.clone(), *time, *diff as i64));
                }));
            }
            inputs
        });
        for (time, (input, updates)) in (0..).zip(batches) {
            inputs[input].advance_to(time);
            updates.into_iter().for_each(|(row, diff)| inputs[input].update(row, diff as isize));
        }
    });
    seen.lock().unwrap().clone()
}

fn check(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let node = |at: usize| {
        let kind = if at == INPUTS { seed as usize % KINDS } else { rng.usize(..KINDS) };
        Node(kind, rng.usize(..at), rng.usize(..at))
    };
    let nodes: Vec<_> = (INPUTS..INPUTS + 4).map(node).collect();
    let mut live = vec![Vec::<Pair>::new(); INPUTS];
    let mut batch = |rng: &mut Rng| {
        let input = rng.usize(..INPUTS);
        let (rows, size, retracts) = (&mut live[input], rng.usize(..12), rng.u8(..10));
        let update = |_| match !rows.is_empty() && rng.u8(..10) < retracts {
            true => (rows.swap_remove(rng.usize(..rows.len())), -1),
            false => {
                rows.push((key(rng.i64(..)), rng.i64(-9..10)));
                (rows[rows.len() - 1].clone(), 1)
            }
        };
        (input, (0..size).map(update).collect::<Vec<_>>())
    };

    let (world, mut version) = (World::default(), 0);
    let (mut batches, committed) = (Vec::new(), Arc::new(Mutex::new(Vec::new())));
    (0..INPUTS)
        .for_each(|input| drop(world.store().shard::<Pair, u64>(&format!("in{input}")).unwrap()));
    for _ in 0..4 {
        let store = world.store();
        // Each round is some batches, and then one step.
        let mut round = |_| {
            let from = batches.len();
            batches.extend(Vec::from_iter((0..rng.usize(1..3)).map(|_| batch(&mut rng))));
            (batches[from..].to_vec(), batches.len() as u64 - 1)
        };
        let rounds: Vec<_> = (0..3).map(&mut round).collect();
        version += u64::from(rng.u8(..5) == 0);
        let (job, nodes, committed) =
            (store.job("graph").unwrap().version(version), nodes.clone(), Arc::clone(&committed));
        let own = store.clone();
        workers(rng.usize(1..4), move |worker| {
            let build = |flow: &Flow| {
                let mut all: Vec<_> =
                    (0..INPUTS).map(|input| flow.read::<Pair>(&format!("in{input}"))).collect();
                for (at, Node(kind, a, b)) in nodes.iter().enumerate() {
                    all.push(stored(
                        flow,
                        &format!("node {at}"),
                        *kind,
                        all[*a].clone(),
                        all[*b].clone(),
                    ));
                    all[INPUTS + at].clone().write(&format!("out{at}"));
                }
            };
            let running = job.dataflow(worker, build).unwrap();
            for (batches, epoch) in &rounds {
                for (input, updates) in batches.iter().filter(|_| worker.index() == 0) {
                    feed(&own, &format!("in{input}"), updates.clone());
                }
                running.catch_up(worker).unwrap();
                if worker.index() == 0 {
                    let time = own.open_shard::<u64>("out0").unwrap().latest().unwrap().unwrap();
                    committed.lock().unwrap().push((time, *epoch));
                }
            }
            running.finish(worker).unwrap();
        });
        // So that the next run finds some state in parts, and the inputs without their history.
        for name in store
            .shard_names()
            .unwrap()
            .iter()
            .filter(|name| !name.starts_with("out") && rng.bool())
        {
            let shard = store.open_shard::<u64>(name).unwrap();
            shard.latest().unwrap().inspect(|time| drop(shard.downgrade_since(time).unwrap()));
            shard.compact().unwrap();
        }
    }

    let (store, committed): (Store, Vec<(u64, u64)>) =
        (world.store(), committed.lock().unwrap().clone());
    assert_eq!(
        Vec::from_iter(committed.iter().map(|(time, _)| *time)),
        Vec::from_iter(0..12),
        "seed {seed}"
    );
    for (at, updates) in expected(nodes.clone(), batches).iter().enumerate() {
        let output = store.shard::<Pair, u64>(&format!("out{at}")).unwrap();
        for (time, epoch) in &committed {
            assert_eq!(
                contents(&output, *time),
                accumulate(updates, epoch),
                "seed {seed}, node {at} of {nodes:?}, time {time}"
            );
        }
    }
}

#[test]
fn random_graphs_agree_with_differential_through_restarts() {
    let seeds = std::env::var("JOB_SEEDS").map_or(2 * KINDS as u64, |count| count.parse().unwrap());
    (0..seeds).for_each(check);
}
