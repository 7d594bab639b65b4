//! What format 2 adds, in a store called `grouped`: a group, a shard that has left it, a source's shared state,
//! a job with every operator that has state, and a column with a default.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use timely_persist::ingest::IngestMode::{Append, Upsert};
use timely_persist::job::{Changes, Flow};
use timely_persist::{Appended, Description, Store};

use crate::command::Sandbox;
use crate::multi_ingest::{lines, row, shard, start, state, states};
use crate::support::*;

type Pair = (u64, i64);

rows! {
    struct Item { id: u64 }
    struct CountedItem { id: u64, #[serde(default = "dozen")] count: u32 }
}

fn dozen() -> u32 {
    12
}

/// An operator's name, and a row of its result.
type Answer = (String, u64, i64);

/// The updates of the job's two inputs at each time. The stored job has read the first two. The third takes
/// back a key's least and greatest value, the last value of another, and a row of the other side of the joins.
fn updates(time: u64) -> [Vec<(Pair, i64)>; 2] {
    match time {
        0 => {
            [(0..24).map(|n| ((n % 3, n as i64), 1)).collect(), vec![((0, 100), 1), ((1, 200), 1)]]
        }
        1 => [vec![((3, 7), 2), ((1, 1), -1)], vec![((3, 300), 1)]],
        _ => [
            vec![((0, 0), -1), ((0, 21), -1), ((3, 7), -2), ((1, 4), 1)],
            vec![((1, 200), -1), ((2, 400), 1)],
        ],
    }
}

/// Commits [`updates`] to the group `inputs`.
fn feed(store: &Store, time: u64) {
    let (group, times) =
        (store.group::<u64>("inputs").unwrap(), Description::between(time, time + 1));
    let batch = |name: &str, updates: &[(Pair, i64)]| {
        let shard = store.shard::<Pair, u64>(name).unwrap();
        group.add(&shard).unwrap();
        let mut batch = shard.batch(times.clone()).unwrap();
        updates.iter().for_each(|(row, diff)| batch.add(row, time, *diff).unwrap());
        batch.finish().unwrap().with_checkpoint(&time).unwrap()
    };
    let [left, right] = updates(time);
    let (left, right) = (batch("left", &left), batch("right", &right));
    assert_eq!(group.compare_and_append(&[&left, &right], &times).unwrap(), Appended::Committed);
}

fn every_operator<'scope>(flow: &Flow<'scope>, left: Changes<'scope, Pair>) {
    let (own, other) = (left.clone().index("left"), flow.read::<Pair>("right").index("right"));
    let doubled = left.clone().collection("collection").map(|(key, value)| (key, 2 * value));
    let results = [
        ("sum", left.clone().sum("sum")),
        ("min", left.clone().min("min")),
        ("max", left.clone().max("max")),
        ("distinct", left.clone().distinct("distinct")),
        ("count", left.clone().map(|(key, _)| key).count("count").map(|(key, n)| (key, n as i64))),
        (
            "reduce",
            left.reduce("reduce", |_, values, out| out.push((*values[values.len() / 2].0, 1))),
        ),
        ("join", own.clone().join(other.clone()).map(|(key, (a, b))| (key, a + b))),
        (
            "left join",
            own.clone().left_join(other.clone()).map(|(key, (a, b))| (key, a + b.unwrap_or(-50))),
        ),
        ("semijoin", own.clone().semijoin(other.clone())),
        ("antijoin", own.antijoin(other)),
        ("bridge", flow.changes("changes", doubled)),
    ];
    let named =
        results.map(|(name, rows)| rows.map(move |(key, value)| (name.to_owned(), key, value)));
    named.into_iter().reduce(Changes::concat).unwrap().write("answers");
}

/// Runs the job to its end. Gives its output, and how many rows of `left` it read.
fn run_job(store: &Store, count: usize) -> (Vec<(Answer, i64)>, usize) {
    let (job, read) = (store.job("every").unwrap().version(3), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&read);
    workers(count, move |worker| {
        let counted = Arc::clone(&counted);
        let running = job.dataflow(worker, |flow| {
            let count = move |_: &Pair| counted.fetch_add(1, SeqCst) < usize::MAX;
            every_operator(flow, flow.read::<Pair>("left").filter(count))
        });
        running.unwrap().finish(worker).unwrap()
    });
    let answers = store.shard::<Answer, u64>("answers").unwrap();
    (contents(&answers, answers.latest().unwrap().unwrap()), read.load(SeqCst))
}

fn sync(store: &Store, id: i32) {
    let mut ingest = start(store, &[Append, Upsert]);
    (0..2).for_each(|route| ingest.push(route, &row(1, id)).unwrap());
    ingest.checkpoint_all(state(&id.to_string())).and_then(|()| ingest.finish()).unwrap();
}

pub fn write(sandbox: &Sandbox) {
    let store = Store::builder().background(false).open(sandbox.path("grouped")).unwrap();
    let (group, former) = (store.group::<u64>("inputs").unwrap(), store.shard("former").unwrap());
    append_part(&former, 0, [1]);
    feed(&store, 0);
    group.add(&former).unwrap();
    // Past a snapshot of the group's state, which then carries its members' inline runs.
    (0..260).for_each(|round| former.hold("kept", &(1 - round % 2)).unwrap());
    run_job(&store, 2);
    // Each operator's state has a part, and after the next step an inline run too.
    for name in store.job_info("every").unwrap().state {
        store.open_shard::<u64>(&name).unwrap().flush().unwrap();
    }
    feed(&store, 1);
    run_job(&store, 2);
    group.remove("former").unwrap();
    sync(&store, 1);
    store
        .shard("items")
        .unwrap()
        .append(Description::between(0, 1), [(Item { id: 1 }, 0u64, 1)])
        .unwrap();
    store.shard::<CountedItem, u64>("items").unwrap();
    sandbox.out("gc grouped");
    drop((group, former, store));
    super::shrink_log(&sandbox.path("grouped"));
}

pub fn check(sandbox: &Sandbox) {
    sandbox.out("verify grouped");
    let store = Store::open(sandbox.path("grouped")).unwrap();
    let group = store.open_group::<u64>("inputs").unwrap();
    assert_eq!(group.info().unwrap().members, ["left", "right"]);
    assert_eq!(group.checkpoint().unwrap(), (Some(1), at(2)));

    let former = store.shard("former").unwrap();
    append_part(&former, 2, [2]);
    former.release_hold("kept").unwrap();
    assert_eq!((contents(&former, 1), contents(&former, 2)), (ones([1]), ones([1, 2])));

    assert_eq!(states(&start(&store, &[Append, Upsert]).stop().unwrap()), [Some("1"); 2]);
    sync(&store, 2);
    assert_eq!([0, 1].map(|route| lines(&shard(&store, route)).join(" ")), ["1|1 1|2", "1|2"]);

    // Without the Rust type, the default can come only from the store.
    assert_eq!(lines(&store.open_shard("items").unwrap()), ["1|12"]);

    // The job reads only what is new, and comes to what a new job makes of it all.
    feed(&store, 2);
    let (answers, read) = run_job(&store, 3);
    assert_eq!((read, store.job_info("every").unwrap().recomputed), (updates(2)[0].len(), None));
    let fresh = Store::in_memory().unwrap();
    (0..3).for_each(|time| feed(&fresh, time));
    assert_eq!(answers, run_job(&fresh, 1).0);
    for (operator, value) in [("min", 3), ("max", 18), ("sum", 63), ("count", 6), ("join", 103)] {
        assert!(answers.contains(&((operator.to_owned(), 0, value), 1)), "{operator}");
    }
    sandbox.out("verify grouped");
}
