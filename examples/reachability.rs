//! Keeps the nodes that node 0 can reach in a changing graph, and restarts from its shards.
//!
//! ```text
//! cargo run --release --example reachability -- STORE ROUNDS
//! ```
//!
//! Edges go into one shard. A second dataflow reads them from there, iterates, and corrects another
//! shard to its result. After a kill no change is replayed: the edges are restored as of the newest
//! time that the result has, and the join's arrangements are rebuilt from them. At the end the
//! result is compared with a search from scratch. Workers are set as for `wordcount`.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::path::Path;

use timely_persist::differential_dataflow::input::Input;
use timely_persist::differential_dataflow::operators::Iterate;
use timely_persist::timely::worker::Worker;
use timely_persist::{Persist, PersistOptions, ReadOptions, Shard, persist_source, timely};

const NODES: u64 = 2000;
const EDGES_PER_ROUND: u64 = 100;

/// An edge lasts this many rounds.
const LIFETIME: u64 = 30;

type Edge = (u64, u64);
type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// The edges that a round adds. They stand for an outside source, which is asked for each round once.
fn edges_of(round: u64) -> impl Iterator<Item = Edge> {
    let mut random = fastrand::Rng::with_seed(round);
    (0..EDGES_PER_ROUND)
        .map(move |edge| (if edge == 0 { 0 } else { random.u64(..NODES) }, random.u64(..NODES)))
}

fn maintain(
    worker: &mut Worker,
    edges: &Shard<Edge, u64>,
    reached: &Shard<u64, u64>,
    rounds: u64,
) -> Outcome<()> {
    let start = edges.upper()?.into_option().ok_or("the edges are sealed")?;
    let as_of = reached.latest()?.unwrap_or(0);
    if as_of >= rounds {
        return Err(format!("the store is at round {} already", as_of + 1).into());
    }
    let (mut changes, edge_sink) = worker.dataflow(|scope| {
        let (input, changes) = scope.new_collection::<Edge, isize>();
        (input, changes.persist(edges))
    });
    let result_sink = worker.dataflow(|scope| {
        // A failure of the source comes back through the sink.
        let (edges, _source) =
            persist_source(scope, edges, as_of, ReadOptions::default().until(rounds));
        let roots = edges.clone().filter(|(from, _)| *from == 0).map(|(_, to)| to);
        let nodes = roots.clone().iterate(|inner, nodes| {
            let next = nodes.map(|node| (node, ())).join_map(edges.enter(inner), |_, (), to| *to);
            next.concat(roots.enter(inner)).distinct()
        });
        nodes.persist_with(reached, PersistOptions::default().self_correcting())
    });

    changes.advance_to(start);
    for round in start..rounds {
        let added = edges_of(round).map(|edge| (edge, 1));
        let expired =
            round.checked_sub(LIFETIME).into_iter().flat_map(edges_of).map(|edge| (edge, -1));
        for (edge, diff) in added.chain(expired).skip(worker.index()).step_by(worker.peers()) {
            changes.update(edge, diff);
        }
        changes.advance_to(round + 1);
        changes.flush();
        edge_sink.wait_for(worker, &round)?;
        result_sink.wait_for(worker, &round)?;
    }
    drop(changes);
    edge_sink.finish(worker)?;
    result_sink.wait_for(worker, &(rounds - 1))?;
    result_sink.finish(worker)?;
    Ok(())
}

fn from_scratch(round: u64) -> BTreeSet<u64> {
    let mut graph = BTreeMap::<u64, Vec<u64>>::new();
    let live = ((round + 1).saturating_sub(LIFETIME)..=round).flat_map(edges_of);
    live.for_each(|(from, to)| graph.entry(from).or_default().push(to));
    let (mut reached, mut pending) = (BTreeSet::new(), vec![0]);
    while let Some(node) = pending.pop() {
        pending.extend(graph.get(&node).into_iter().flatten().filter(|to| reached.insert(**to)));
    }
    reached
}

fn run() -> Outcome<()> {
    let usage = "usage: reachability STORE ROUNDS";
    let [store, rounds] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err(usage.into());
    };
    let rounds = rounds.parse::<u64>().ok().filter(|rounds| *rounds > 0).ok_or(usage)?;
    let store = common::open(Path::new(store))?;
    let (edges, reached) =
        (store.shard::<Edge, u64>("edges")?, store.shard::<u64, u64>("reached")?);
    println!("resuming at round {:?}", edges.upper()?.elements());

    let result = reached.clone();
    common::first(timely::execute(common::config()?, move |worker| {
        maintain(worker, &edges, &result, rounds)
    })?)?;

    for round in (0..rounds).rev().step_by(25) {
        let stored = reached.snapshot(&round)?.collect::<Result<Vec<_>, _>>()?;
        if !stored.iter().copied().eq(from_scratch(round).into_iter().map(|node| (node, 1))) {
            return Err(format!("round {round} differs from a run from scratch").into());
        }
    }
    println!(
        "{} nodes are reachable after {rounds} rounds, as from scratch",
        from_scratch(rounds - 1).len()
    );
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::report(run())
}
