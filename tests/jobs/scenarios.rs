//! What happens to jobs in use: restarts, crashes, rivals, changed code and changed inputs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use timely_persist::job::Flow;
use timely_persist::storage::{Fault, Faults};
use timely_persist::timely::order::Product;
use timely_persist::timely::progress::Antichain;
use timely_persist::{Description, ErrorKind, Event, ReadOptions, Store};

use crate::groups::die_at;
use crate::support::*;
use crate::{feed, latest, run};

type Sale = (u64, i64);

fn totals(flow: &Flow) {
    flow.read::<Sale>("sales").sum("total").write("totals");
}

fn sell(store: &Store, sales: &[Sale]) {
    feed(store, "sales", sales.iter().map(|sale| (*sale, 1)));
}

fn rows(store: &Store, name: &str) -> Vec<Sale> {
    latest::<Sale>(store, name)
        .into_iter()
        .map(|(row, count)| (count == 1).then_some(row).unwrap())
        .collect()
}

fn run_totals(store: &Store, workers: usize) -> Vec<Sale> {
    run(&store.job("job").unwrap(), workers, totals).unwrap();
    rows(store, "totals")
}

/// The updates of one time of a shard, as a listener gets them.
fn updates_at(store: &Store, name: &str, time: u64) -> Vec<(Sale, i64)> {
    let options = ReadOptions::default().until(time + 1);
    let events = store.shard::<Sale, u64>(name).unwrap().listen_from(&at(time), &options).unwrap();
    let updates = events
        .flat_map(|event| if let Event::Updates(all) = event.unwrap() { all } else { vec![] });
    updates.map(|(row, _, diff)| (row, diff)).collect()
}

fn state_parts(store: &Store) -> Vec<String> {
    let info = |name: &String| store.open_shard::<u64>(name).unwrap().info().unwrap();
    store
        .job_info("job")
        .unwrap()
        .state
        .iter()
        .flat_map(|name| info(name).parts)
        .map(|part| part.path)
        .collect()
}

#[test]
fn aggregate_goes_on_from_its_old_value_after_a_restart() {
    let world = World::default();
    sell(&world.store(), &[(1, 10), (2, 5)]);
    assert_eq!(run_totals(&world.store(), 2), [(1, 10), (2, 5)]);
    sell(&world.store(), &[(1, 1)]);
    assert_eq!(run_totals(&world.store(), 2), [(1, 11), (2, 5)]);
    assert_eq!(updates_at(&world.store(), "totals", 1), [((1, 10), -1), ((1, 11), 1)]);

    run_totals(&world.store(), 1);
    assert_eq!(
        world.store().job_info("job").unwrap().upper,
        [2u64.into()],
        "an idle run takes no time"
    );
}

#[test]
fn holds_keep_history_and_a_released_one_makes_the_job_compute_afresh() {
    let store = Store::in_memory().unwrap();
    let compact = || {
        let sales = store.shard::<Sale, u64>("sales").unwrap();
        sales.downgrade_since(&sales.latest().unwrap().unwrap()).unwrap();
        sales.compact().unwrap();
        store.gc(Duration::ZERO).unwrap();
        sales
    };
    sell(&store, &[(1, 10), (2, 5)]);
    run_totals(&store, 1);
    (0..3).for_each(|_| sell(&store, &[(1, 1)]));
    assert_eq!(compact().since().unwrap(), at(0));
    assert_eq!(run_totals(&store, 1), [(1, 13), (2, 5)]);
    assert_eq!(store.job_info("job").unwrap().recomputed, None);

    (0..2).for_each(|_| sell(&store, &[(1, 1)]));
    compact().release_hold("job job").unwrap();
    assert_eq!(compact().since().unwrap(), at(5));
    assert_eq!(run_totals(&store, 2), [(1, 15), (2, 5)]);
    let timely_persist::job::Recomputed { time, reason: why, .. } =
        store.job_info("job").unwrap().recomputed.unwrap();
    assert!(time == 2 && why.contains("hold on shard `sales` was released"), "{why}");
    assert_eq!(updates_at(&store, "totals", 2), [((1, 13), -1), ((1, 15), 1)]);
    sell(&store, &[(2, 1)]);
    assert_eq!(run_totals(&store, 1), [(1, 15), (2, 6)]);
}

/// The process dies at each of its writes to the log in turn, before the first commit and in later runs.
#[test]
fn death_at_any_write_skips_and_repeats_nothing() {
    let both = |flow: &Flow| {
        let sales = flow.read::<Sale>("sales");
        sales.clone().write("copy");
        sales.sum("total").write("totals");
    };
    for (has_run, fault) in
        [(false, Fault::Refuse), (true, Fault::Refuse), (true, Fault::LoseReply)]
    {
        for fatal in 0.. {
            let (world, faults) = (World::default(), Faults::default());
            sell(&world.healthy(), &[(1, 10)]);
            if has_run {
                run(&world.healthy().job("job").unwrap(), 1, both).unwrap();
            }
            sell(&world.healthy(), &[(1, 1)]);
            let (dying, writes) = (world.manual(&faults), die_at(&faults, fatal, fault));
            let _ = run(&dying.job("job").unwrap(), 1, both);

            let store = world.healthy();
            if store.shard_names().unwrap().contains(&"totals".to_owned()) {
                let copied: i64 = rows(&store, "copy").iter().map(|(_, amount)| amount).sum();
                assert_eq!(rows(&store, "totals").first().map_or(0, |(_, total)| *total), copied);
            }
            sell(&store, &[(1, 100)]);
            let sales = store.shard::<Sale, u64>("sales").unwrap();
            sales.downgrade_since(&2).unwrap();
            sales.compact().unwrap();
            run(&store.job("job").unwrap(), 2, both).unwrap();
            assert_eq!(rows(&store, "totals"), [(1, 111)], "write {fatal}");
            assert_eq!(rows(&store, "copy"), [(1, 1), (1, 10), (1, 100)], "write {fatal}");
            assert_eq!(store.job_info("job").unwrap().recomputed, None, "write {fatal}");
            if writes.load(SeqCst) <= fatal {
                assert!(fatal > 5);
                break;
            }
        }
    }
}

#[test]
fn state_is_kept_when_operators_are_built_in_another_order_or_by_other_workers() {
    let (store, read) = (Store::in_memory().unwrap(), Arc::new(AtomicUsize::new(0)));
    let run_with = |workers: usize, order: [&'static str; 2]| {
        let read = Arc::clone(&read);
        run(&store.job("job").unwrap(), workers, move |flow| {
            let read = Arc::clone(&read);
            let sales =
                flow.read::<Sale>("sales").filter(move |_| read.fetch_add(1, SeqCst) < usize::MAX);
            for name in order {
                let sales = sales.clone();
                if name == "totals" { sales.sum(name) } else { sales.max(name) }.write(name);
            }
        })
        .unwrap()
    };
    sell(&store, &Vec::from_iter((0..20_000).map(|key| (key, 1))));
    run_with(2, ["totals", "largest"]);
    let (parts, mut expected) =
        (state_parts(&store), Vec::from_iter((0..20_000).map(|key| (key, 1))));
    assert!(!parts.is_empty());
    for workers in [3, 1] {
        read.store(0, SeqCst);
        sell(&store, &[(7, 2), (19_999, 2)]);
        run_with(workers, ["largest", "totals"]);
        [7, 19_999].into_iter().for_each(|key| expected[key].1 += 2);
        assert_eq!(rows(&store, "totals"), expected);
        assert_eq!(rows(&store, "largest")[6..9], [(6, 1), (7, 2), (8, 1)]);
        assert_eq!((read.load(SeqCst), state_parts(&store)), (2, parts.clone()));
    }
}

/// Counts how many are decoded, which is what a step's cost grows with.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(from = "i64")]
struct Watched(i64);

static DECODED: AtomicUsize = AtomicUsize::new(0);

impl From<i64> for Watched {
    fn from(value: i64) -> Self {
        DECODED.fetch_add(1, SeqCst);
        Self(value)
    }
}

#[test]
fn key_with_many_values_costs_little_beside_an_idle_input() {
    let store = Store::in_memory().unwrap();
    let build = |flow: &Flow| {
        let sales = flow.read::<Sale>("sales").concat(flow.read("idle"));
        sales.clone().sum("total").write("totals");
        // Its order is the opposite of the stored one.
        let watched = sales.map(|(key, amount)| (key, std::cmp::Reverse(Watched(amount))));
        watched.min("least").map(|(key, amount)| (key, amount.0.0)).write("largest");
    };
    store.shard::<Sale, u64>("idle").unwrap();
    sell(&store, &Vec::from_iter((0..60_000).map(|amount| (1, amount))));
    run(&store.job("job").unwrap(), 2, build).unwrap();
    feed(&store, "sales", [((1u64, 59_999i64), -1)]);
    DECODED.store(0, SeqCst);
    run(&store.job("job").unwrap(), 1, build).unwrap();
    assert_eq!(rows(&store, "largest"), [(1, 59_998)]);
    assert_eq!(rows(&store, "totals"), [(1, (0..59_999).sum())]);
    assert!(DECODED.load(SeqCst) < 3_000, "{DECODED:?}");
    let sum = store
        .job_info("job")
        .unwrap()
        .state
        .into_iter()
        .find(|name| name.contains("/total-"))
        .unwrap();
    assert!(store.open_shard::<u64>(&sum).unwrap().info().unwrap().updates <= 3);
}

#[test]
fn older_of_two_copies_is_fenced_off() {
    // The newer one starts while the older is idle, or in the middle of a step.
    for mid_step in [false, true] {
        let world = Arc::new(World::default());
        sell(&world.store(), &[(1, 10)]);
        let shared = Arc::clone(&world);
        let outcome = workers(1, move |worker| {
            let rival = Arc::clone(&shared);
            let build = |flow: &Flow| {
                let sales = flow.read::<Sale>("sales").filter(move |(_, amount)| {
                    *amount != 1 || !run_totals(&rival.store(), 1).is_empty()
                });
                sales.sum("total").write("totals");
            };
            let older = shared.store().job("job")?.dataflow(worker, build)?;
            older.catch_up(worker)?;
            match mid_step {
                true => sell(&shared.store(), &[(1, 1)]),
                false => drop(run_totals(&shared.store(), 1)),
            }
            older.follow(worker)
        });
        assert_error(outcome[0].clone(), ErrorKind::Conflict, &["job `job`", "fenced off"]);
        assert_eq!(run_totals(&world.store(), 1), [(1, 10 + i64::from(mid_step))]);
    }
}

#[test]
fn changed_code_commits_only_the_difference_and_drops_the_old_state() {
    let store = Store::in_memory().unwrap();
    sell(&store, &[(1, 10), (1, 3), (2, 5)]);
    run(&store.job("job").unwrap(), 1, |flow| {
        totals(flow);
        flow.read::<Sale>("sales").write("copy");
    })
    .unwrap();
    let old_state = store.job_info("job").unwrap().state;

    // Until the new code commits, the old answer and the old state stand.
    let broken = run(&store.job("job").unwrap(), 2, |flow| {
        flow.read::<Sale>("sales").max("largest").filter(|_| panic!("not yet")).write("totals");
    });
    assert_error(broken, ErrorKind::Internal, &["job `job`", "not yet"]);
    assert_eq!(rows(&store, "totals"), [(1, 13), (2, 5)]);

    let largest = |flow: &Flow| flow.read::<Sale>("sales").max("largest").write("totals");
    run(&store.job("job").unwrap(), 2, largest).unwrap();
    assert_eq!(updates_at(&store, "totals", 1), [((1, 10), 1), ((1, 13), -1)]);
    let info = store.job_info("job").unwrap();
    assert!(info.outputs == ["totals"] && !store.shard_names().unwrap().contains(&old_state[0]));
    // The former output is a shard like any other.
    feed(&store, "copy", [((9u64, 9i64), 1)]);

    let odd = |flow: &Flow| {
        flow.read::<Sale>("sales").filter(|sale| sale.1 % 2 == 1).max("largest").write("totals")
    };
    run(&store.job("job").unwrap().version(2), 1, odd).unwrap();
    assert_eq!(updates_at(&store, "totals", 2), [((1, 3), 1), ((1, 10), -1)]);
    feed(&store, "sales", [((1u64, 3i64), -1)]);
    run(&store.job("job").unwrap().version(2), 3, odd).unwrap();
    assert_eq!(rows(&store, "totals"), [(2, 5)]);
}

#[test]
fn overflow_or_a_panic_commits_nothing_until_the_input_is_corrected() {
    let store = Store::in_memory().unwrap();
    sell(&store, &[(1, i64::MAX), (2, 5)]);
    run_totals(&store, 2);
    sell(&store, &[(1, 1), (2, 1)]);
    assert_error(
        run(&store.job("job").unwrap(), 2, totals),
        ErrorKind::Overflow,
        &["`total`", "key 1", "i64"],
    );
    let panics = run(&store.job("job").unwrap(), 2, |flow| {
        let sales = flow.read::<Sale>("sales").filter(|(key, _)| *key == 2);
        // Nothing uses these rows.
        let _ = sales.clone().map(|_| -> u8 { panic!("no twos") });
        sales.sum("total").write("totals");
    });
    assert_error(panics, ErrorKind::Internal, &["no twos"]);
    assert_eq!(rows(&store, "totals"), [(1, i64::MAX), (2, 5)]);

    // The sum fits now, though not in the order in which the values are added.
    feed(&store, "sales", [((1u64, i64::MAX), -1), ((1, 3), 1)]);
    assert_eq!(run_totals(&store, 2), [(1, 4), (2, 6)]);
}

#[test]
fn mistakes_are_reported_when_the_job_is_built_and_leave_nothing() {
    let store = Store::in_memory().unwrap();
    sell(&store, &[(1, 1)]);
    store.shard::<Sale, Product<u64, u64>>("rounds").unwrap();
    let fed = store.shard::<Sale, u64>("fed").unwrap();
    let batch = fed
        .batch(Description::between(0, 1))
        .unwrap()
        .finish()
        .unwrap()
        .with_checkpoint(&1)
        .unwrap();
    let _ = fed.compare_and_append(&[&batch], batch.description()).unwrap();

    type Build = fn(&Flow);
    let mistakes: [(Build, ErrorKind, &str); 8] = [
        (|flow| flow.read::<Sale>("salse").write("out"), ErrorKind::NotFound, "no shard `salse`"),
        (
            |flow| flow.read::<(bool, bool)>("sales").write("out"),
            ErrorKind::TypeMismatch,
            "shard `sales`",
        ),
        (|flow| flow.read::<Sale>("rounds").write("out"), ErrorKind::TypeMismatch, "integer times"),
        (
            |flow| flow.read::<Sale>("sales").sum("a").max("a").write("out"),
            ErrorKind::InvalidInput,
            "`a` is used twice",
        ),
        (
            |flow| (0..2).for_each(|_| flow.read::<Sale>("sales").write("out")),
            ErrorKind::InvalidInput,
            "written twice",
        ),
        (
            |flow| flow.read::<Sale>("sales").write("sales"),
            ErrorKind::InvalidInput,
            "both read and written",
        ),
        (|flow| flow.read::<Sale>("sales").write("fed"), ErrorKind::Conflict, "fed by a source"),
        (|_| {}, ErrorKind::InvalidInput, "reads nothing"),
    ];
    for (build, kind, words) in mistakes {
        let job = store.job("job").unwrap();
        for built in workers(2, move |worker| job.dataflow(worker, build).map(drop)) {
            assert_error(built, kind, &["job `job`", words]);
        }
        assert_eq!(store.shard_names().unwrap(), ["fed", "rounds", "sales"]);
        assert!(store.job_names().unwrap().is_empty());
    }

    run_totals(&store, 1);
    assert_error(
        run(&store.job("other").unwrap(), 2, totals),
        ErrorKind::Conflict,
        &["belongs to job `job`"],
    );
    let output = store.shard::<Sale, u64>("totals").unwrap();
    assert_error(
        output.append(Description::between(1, 2), []),
        ErrorKind::InvalidInput,
        &["job `job`"],
    );
}

#[test]
fn job_follows_the_output_of_another_until_the_first_input_is_sealed() {
    let store = Store::in_memory().unwrap();
    let sales = store.shard::<Sale, u64>("sales").unwrap();
    assert_eq!(run_totals(&store, 1), []);
    let (first, second) = (store.job("job").unwrap(), store.job("grand").unwrap());
    let goes_on = Arc::new(AtomicBool::new(true));
    let flag = Arc::clone(&goes_on);
    let upstream = std::thread::spawn(move || {
        workers(2, move |worker| first.dataflow(worker, totals)?.follow(worker))
    });
    let downstream = std::thread::spawn(move || {
        workers(2, move |worker| {
            let grand = |flow: &Flow| {
                flow.read::<Sale>("totals")
                    .map(|(_, total)| (0u64, total))
                    .sum("all")
                    .write("grand")
            };
            let is_first = worker.index() == 0;
            second.dataflow(worker, grand)?.follow_while(worker, || is_first || flag.load(SeqCst))
        })
    });
    for key in 1..=5 {
        sell(&store, &[(key, 2)]);
        eventually("the grand total follows", || rows(&store, "grand") == [(0, 2 * key as i64)]);
    }
    assert_error(store.delete_job("job"), ErrorKind::Conflict, &["is running"]);
    sales.append(Description::new(at(5), Antichain::new()), [((1, 1), 5, 1)]).unwrap();
    upstream.join().unwrap().into_iter().for_each(Result::unwrap);
    goes_on.store(false, SeqCst);
    downstream.join().unwrap().into_iter().for_each(Result::unwrap);
    assert_eq!(rows(&store, "grand"), [(0, 11)]);
    assert!(sales.info().unwrap().holds.is_empty());
}

#[test]
fn inputs_of_one_group_are_read_to_the_same_time() {
    let store = Store::in_memory().unwrap();
    let group = store.group::<u64>("books").unwrap();
    let [debits, credits] =
        ["debits", "credits"].map(|name| store.shard::<Sale, u64>(name).unwrap());
    [&debits, &credits].into_iter().for_each(|shard| group.add(shard).unwrap());
    let writer = std::thread::spawn(move || {
        for time in 0..400 {
            let upper = if time == 399 { Antichain::new() } else { at(time + 1) };
            let times = Description::new(at(time), upper);
            let batches = [(&debits, -1), (&credits, 1)].map(|(shard, sign)| {
                let mut batch = shard.batch(times.clone()).unwrap();
                batch.add(&(0, sign * time as i64), time, 1).unwrap();
                batch.finish().unwrap()
            });
            let _ = group.compare_and_append(&[&batches[0], &batches[1]], &times).unwrap();
        }
    });
    let job = store.job("job").unwrap();
    let build = |flow: &Flow| {
        flow.read::<Sale>("debits").concat(flow.read("credits")).sum("balance").write("balance")
    };
    workers(1, move |worker| job.dataflow(worker, build).unwrap().follow(worker).unwrap());
    writer.join().unwrap();
    let balance = store.shard::<Sale, u64>("balance").unwrap();
    for time in 0..=balance.latest().unwrap().unwrap() {
        assert!(contents(&balance, time).iter().all(|((_, sum), _)| *sum == 0), "time {time}");
    }
    assert_eq!(rows(&store, "balance"), [(0, 0)]);
}

#[test]
fn inputs_may_gain_columns_be_made_anew_or_have_rows_that_came_and_went() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Old {
        shop: u64,
        amount: i64,
    }
    #[derive(serde::Serialize, serde::Deserialize)]
    struct New {
        shop: u64,
        amount: i64,
        note: Option<String>,
    }
    let store = Store::in_memory().unwrap();
    let run_job = || {
        let build = |flow: &Flow| {
            flow.read::<Old>("sales")
                .map(|sale| (sale.shop, 60 / sale.amount))
                .sum("total")
                .write("totals")
        };
        run(&store.job("job").unwrap(), 2, build).unwrap();
        rows(&store, "totals")
    };
    feed(&store, "sales", [(Old { shop: 1, amount: 0 }, 1), (Old { shop: 1, amount: 2 }, 1)]);
    feed(&store, "sales", [(Old { shop: 1, amount: 0 }, -1)]);
    assert_eq!(run_job(), [(1, 30)]);
    let sales = feed(&store, "sales", [(New { shop: 1, amount: 3, note: Some("new".into()) }, 1)]);
    assert_eq!(run_job(), [(1, 50)]);

    assert_error(store.delete_shard("sales"), ErrorKind::Conflict, &["hold `job job`"]);
    sales.release_hold("job job").unwrap();
    store.delete_shard("sales").unwrap();
    feed(&store, "sales", [(Old { shop: 2, amount: 6 }, 1)]);
    assert_eq!(run_job(), [(2, 10)]);
    store.delete_shard("totals").unwrap();
    assert_eq!(run_job(), [(2, 10)]);
}

#[test]
fn step_larger_than_memory_spills_and_joins_rightly() {
    let store = Store::in_memory().unwrap();
    let build = |flow: &Flow| {
        let (sales, regions) =
            (flow.read::<Sale>("sales").index("sales"), flow.read::<(u64, u64)>("regions"));
        sales
            .join(regions.index("regions"))
            .map(|(_, (amount, region))| (region, amount))
            .sum("total")
            .write("totals");
    };
    feed(&store, "regions", (0..30_000u64).map(|shop| ((shop, shop % 2), 1)));
    for (round, workers) in [(1, 2), (2, 3)] {
        sell(&store, &Vec::from_iter((0..60_000).map(|n| (n % 30_000, round))));
        run(&store.job("job").unwrap().memory(1 << 20), workers, build).unwrap();
    }
    assert_eq!(rows(&store, "totals"), [(0, 90_000), (1, 90_000)]);
    feed(&store, "regions", [((4u64, 0u64), -1), ((4, 1), 1)]);
    run(&store.job("job").unwrap().memory(1 << 20), 1, build).unwrap();
    assert_eq!(rows(&store, "totals"), [(0, 89_994), (1, 90_006)]);
}

#[test]
fn keys_whose_hashes_collide_are_kept_apart() {
    // The stored hash of a `u64`.
    let hash = |key: u64| {
        let z = key.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let z = (z ^ z >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ z >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        (z ^ z >> 31) >> 32
    };
    assert_eq!(hash(7), 1674306020);
    let mut seen = std::collections::HashMap::new();
    let (a, b) = (0..).find_map(|key| Some((seen.insert(hash(key), key)?, key))).unwrap();

    // In so little memory, the values of each key fill several pages.
    let store = Store::in_memory().unwrap();
    let job = store.job("job").unwrap().memory(1 << 20);
    let step = |left: &[u64], right: &[(u64, u64)], from: u64| {
        let values =
            left.iter().flat_map(|key| (from..from + 2000).map(|value| ((*key, value), 1)));
        feed(&store, "left", values);
        feed(&store, "right", right.iter().map(|pair| (*pair, 1)));
        let build = |flow: &Flow| {
            let index = |name: &str| flow.read::<(u64, u64)>(name).index(name);
            let pairs = index("left").left_join(index("right"));
            let counts = pairs.map(|(key, (value, other))| ((key, other), value));
            counts
                .reduce("count", |_, values, out| out.push((values.len() as u64, 1)))
                .write("out");
        };
        run(&job, 2, build).unwrap();
        latest::<((u64, Option<u64>), u64)>(&store, "out")
    };
    let rows = |rows: [(Option<u64>, u64); 2]| {
        [a, b]
            .into_iter()
            .zip(rows)
            .map(|(key, (other, count))| (((key, other), count), 1))
            .collect::<Vec<_>>()
    };
    assert_eq!(step(&[a, b], &[(a, 1)], 0), rows([(Some(1), 2000), (None, 2000)]));
    assert_eq!(step(&[a], &[(b, 2)], 2000), rows([(Some(1), 4000), (Some(2), 2000)]));
    assert_eq!(step(&[a, b], &[], 4000), rows([(Some(1), 6000), (Some(2), 4000)]));
}

#[test]
fn sum_is_exact_or_fails() {
    use rust_decimal::Decimal;
    let store = Store::in_memory().unwrap();
    let sum = |updates: Vec<(Decimal, i64)>| {
        feed(&store, "in", updates.into_iter().map(|(value, count)| ((1_u8, value), count)));
        run(&store.job("job").unwrap(), 1, |flow| {
            flow.read::<(u8, Decimal)>("in").sum("sum").write("out")
        })
    };
    let (third, hundred) = (Decimal::ONE / Decimal::from(3), Decimal::from(100));
    sum(vec![(third, 1)]).unwrap();
    assert_error(sum(vec![(hundred, 1)]), ErrorKind::Overflow, &["round decimals first"]);
    sum(vec![(third, -1), (Decimal::new(33, 2), 7)]).unwrap();
    assert_eq!(latest(&store, "out"), [((1_u8, Decimal::new(10231, 2)), 1)]);

    // Only the total fits, and no sum of the values in their order.
    let pairs =
        (0..5000).flat_map(|n| [((1_u8, 1_000_000_000 + n), 2), ((1, -1_000_000_000 - n), 2)]);
    feed::<(u8, i32)>(&store, "large", pairs.chain([((1, 5), -3)]));
    run(&store.job("large").unwrap(), 1, |flow| {
        flow.read::<(u8, i32)>("large").sum("sum").write("small")
    })
    .unwrap();
    assert_eq!(latest(&store, "small"), [((1_u8, -15_i32), 1)]);
}

#[test]
fn wide_rows_are_emitted_a_few_at_a_time() {
    static ALIVE: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
    let store = Store::in_memory().unwrap();
    feed(&store, "wide", [((1_u8, "x".repeat(50_000)), 1)]);
    feed(&store, "many", (0..2000_u32).map(|n| ((1_u8, n), 1)));
    let counted = run(&store.job("job").unwrap().memory(32 << 20), 1, |flow| {
        use std::sync::atomic::Ordering::SeqCst;
        let wide = flow.read::<(u8, String)>("wide").index("wide");
        let pairs = wide.join(flow.read::<(u8, u32)>("many").index("many"));
        // The first closure sees all rows of a turn before the second sees any.
        let pairs = pairs.filter(|_| ALIVE.fetch_add(1, SeqCst) < 50);
        pairs.map(|(key, _)| (ALIVE.fetch_sub(1, SeqCst), key).1).count("count").write("out");
    });
    assert_eq!((counted.unwrap(), latest(&store, "out")), ((), vec![((1_u8, 2000_isize), 1)]));
}

#[test]
fn deleted_job_leaves_its_outputs_and_nothing_else() {
    let world = World::default();
    let store = world.store();
    sell(&store, &Vec::from_iter((0..20_000).map(|key| (key, 1))));
    run_totals(&store, 1);
    sell(&store, &[(1, 1)]);
    let (info, parts) = (store.job_info("job").unwrap(), state_parts(&store));
    assert_eq!((info.inputs[0].lag, info.state_updates, info.version), (Some(1), 20_000, Some(0)));

    store.delete_job("job").unwrap();
    assert_eq!(store.shard_names().unwrap(), ["sales", "totals"]);
    assert!(!world.parts().contains(&parts[0]));
    assert!(store.open_shard::<u64>("sales").unwrap().info().unwrap().holds.is_empty());
    assert_error(store.job_info("job"), ErrorKind::NotFound, &["no job `job`"]);

    // A new job takes the output over, and corrects it.
    feed(&store, "totals", [((5u64, 5i64), 1)]);
    assert_eq!(run_totals(&store, 2).len(), 20_000);
    assert_eq!(updates_at(&store, "totals", 2), [((1, 1), -1), ((1, 2), 1), ((5, 5), -1)]);
}
