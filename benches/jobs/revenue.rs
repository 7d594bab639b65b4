//! The benchmark "revenue": join orders to their customers, and keep each customer's largest order.
//!
//! Its data and its epochs are those of the peer in `benches/dbsp`. Each epoch is made durable in the input's
//! shard, and then in the output's, before the next begins.

use std::ops::Range;
use std::time::Instant;

use serde::Deserialize;
use serde_json::{Value, json};
use timely_persist::differential_dataflow::VecCollection;
use timely_persist::differential_dataflow::input::{Input, InputSession};
use timely_persist::job::Running;
use timely_persist::timely::dataflow::ProbeHandle;
use timely_persist::timely::{Config, worker::Worker};
use timely_persist::{Persist, PersistOptions, ReadOptions, Row, Sink, Store, persist_source};

use crate::{Outcome, WORKERS, on_workers};

/// `(key, name)`, and `(customer's key, (id, amount))`.
type Customer = (u64, String);
type Order = (u64, (u64, u64));

const EPOCH: u64 = 1_000_000;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Plan {
    /// How many orders the load has. It has a tenth as many customers.
    size: u64,
    /// Instead of the load: `epochs` of `rows` orders, from order `first` on.
    first: u64,
    epochs: u64,
    rows: u64,
    workers: Option<usize>,
    /// Whether the job uses `max` and not `reduce`.
    max: bool,
    /// Whether only the last epoch is waited for.
    streamed: bool,
}

/// SplitMix64's output function.
pub fn mix(x: u64) -> u64 {
    let z = x.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let z = (z ^ z >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ z >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ z >> 31
}

fn customer(number: u64) -> Customer {
    (mix(number), format!("customer {number}"))
}

impl Plan {
    pub fn only_load(self) -> Self {
        Self { epochs: 0, ..self }
    }

    fn order(&self, id: u64) -> Order {
        (mix(mix(id) % (self.size / 10)), (id, mix(!id) % 1_000_000))
    }

    fn config(&self) -> Config {
        Config::process(self.workers.unwrap_or(WORKERS))
    }

    /// The customers and the orders of each epoch of the load.
    fn load(&self) -> Vec<(Range<u64>, Range<u64>)> {
        let split =
            |end: u64| (0..end).step_by(EPOCH as usize).map(move |at| at..end.min(at + EPOCH));
        let customers = split(self.size / 10).map(|customers| (customers, 0..0));
        customers.chain(split(self.size).map(|orders| (0..0, orders))).collect()
    }

    fn epochs(&self) -> Vec<(Range<u64>, Range<u64>)> {
        let epoch = |n| (0..0, self.first + n * self.rows..self.first + (n + 1) * self.rows);
        if self.epochs == 0 { self.load() } else { (0..self.epochs).map(epoch).collect() }
    }
}

/// Sends this worker's part of one epoch, and ends that epoch.
fn send<D: Row + Ord + Clone + std::fmt::Debug>(
    worker: &mut Worker,
    input: &mut InputSession<u64, D, isize>,
    numbers: Range<u64>,
    make: impl Fn(u64) -> D,
) {
    for (count, number) in numbers.skip(worker.index()).step_by(worker.peers()).enumerate() {
        input.insert(make(number));
        if count % 8192 == 8191 {
            input.flush();
            worker.step();
        }
    }
    input.advance_to(input.time() + 1);
    input.flush();
}

/// An input that goes to a shard.
struct Feed<D: Row + Ord + Clone + std::fmt::Debug> {
    input: InputSession<u64, D, isize>,
    sink: Sink<u64>,
}

impl<D: Row + Ord + Clone + std::fmt::Debug> Feed<D> {
    fn new(worker: &mut Worker, store: &Store, name: &str) -> Outcome<Self> {
        let shard = store.shard::<D, u64>(name)?;
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection();
            (input, rows.persist_with(&shard, PersistOptions::default().retain(1)))
        });
        input.advance_to(shard.upper()?.into_option().ok_or("an input is sealed")?);
        Ok(Self { input, sink })
    }

    fn write(
        &mut self,
        worker: &mut Worker,
        numbers: Range<u64>,
        make: impl Fn(u64) -> D,
        waits: bool,
    ) -> Outcome<()> {
        if !numbers.is_empty() {
            send(worker, &mut self.input, numbers, make);
            match waits {
                true => self.sink.wait_for(worker, &(self.input.time() - 1))?,
                false => _ = worker.step(),
            }
        }
        Ok(())
    }

    fn finish(self, worker: &mut Worker) -> Outcome<()> {
        drop(self.input);
        Ok(self.sink.finish(worker).map(drop)?)
    }
}

fn largest(_: &String, amounts: &[(&u64, isize)], output: &mut Vec<(u64, isize)>) {
    output.push((*amounts[amounts.len() - 1].0, 1));
}

fn start_job(worker: &mut Worker, store: &Store, plan: Plan) -> Outcome<Running> {
    Ok(store.job("revenue")?.retain(1).dataflow(worker, |flow| {
        let orders = flow.read::<Order>("orders").index("orders");
        let sales = orders.join(flow.read::<Customer>("customers").index("customers"));
        let sales = sales.map(|(_, ((_, amount), name))| (name, amount));
        if plan.max { sales.max("largest") } else { sales.reduce("largest", largest) }
            .write("largest");
    })?)
}

/// Runs the plan's epochs through the job. The figures have the seconds after which each was durable.
pub fn job(store: Store, plan: Plan, started: Instant) -> Outcome<Value> {
    let times = on_workers(plan.config(), move |worker| {
        let mut customers =
            (plan.epochs == 0).then(|| Feed::new(worker, &store, "customers")).transpose()?;
        let mut orders = Feed::new(worker, &store, "orders")?;
        let (running, mut times) = (start_job(worker, &store, plan)?, Vec::new());
        let (epochs, began) = (plan.epochs(), started.elapsed().as_secs_f64());
        for (number, (new_customers, new_orders)) in epochs.iter().cloned().enumerate() {
            // A streamed job still takes a step for each hundred epochs, so that it stays close behind.
            let waits = !plan.streamed || number % 100 == 99 || number + 1 == epochs.len();
            if let Some(customers) = &mut customers {
                customers.write(worker, new_customers, customer, true)?;
            }
            orders.write(worker, new_orders, |id| plan.order(id), waits)?;
            if waits {
                running.catch_up(worker)?;
                times.push(started.elapsed().as_secs_f64());
            }
        }
        running.finish(worker)?;
        customers.map(|customers| customers.finish(worker)).transpose()?;
        orders.finish(worker).map(|()| (began, times))
    })?;
    Ok(json!({ "began": times[0].0, "durable": times[0].1 }))
}

fn stock<'scope>(
    customers: VecCollection<'scope, u64, Customer>,
    orders: VecCollection<'scope, u64, Order>,
) -> VecCollection<'scope, u64, (String, u64)> {
    orders.join_map(customers, |_, (_, amount), name| (name.clone(), *amount)).reduce(largest)
}

/// Without a job: reads both shards into differential's own operators, and corrects an output after one epoch.
pub fn rebuild(store: Store, plan: Plan, started: Instant) -> Outcome<Value> {
    let times = on_workers(plan.config(), move |worker| {
        let mut orders = Feed::new(worker, &store, "orders")?;
        orders.write(worker, plan.first..plan.first + plan.rows, |id| plan.order(id), true)?;
        orders.finish(worker)?;
        let (customers, orders) =
            (store.shard::<Customer, u64>("customers")?, store.shard::<Order, u64>("orders")?);
        let output = store.shard::<(String, u64), u64>("rebuilt")?;
        let [customers_at, orders_at] =
            [customers.latest()?, orders.latest()?].map(Option::unwrap_or_default);
        let until = |time: u64| ReadOptions::default().until(time + 1);
        let (sink, _sources) = worker.dataflow(|scope| {
            let (customers, first) =
                persist_source(scope, &customers, customers_at, until(customers_at));
            let (orders, second) = persist_source(scope, &orders, orders_at, until(orders_at));
            let largest = stock(customers, orders);
            (
                largest.persist_with(&output, PersistOptions::default().self_correcting()),
                (first, second),
            )
        });
        sink.finish(worker)?;
        Ok(started.elapsed().as_secs_f64())
    })?;
    Ok(json!({ "durable": [times[0]] }))
}

/// Differential alone, which stores nothing: the load, and then the plan's epochs as the streamed job gets them.
pub fn in_memory(plan: Plan, started: Instant) -> Outcome<Value> {
    let times = on_workers(plan.config(), move |worker| {
        let probe = ProbeHandle::new();
        let (mut customers, mut orders) = worker.dataflow(|scope| {
            let ((customers, names), (orders, amounts)) =
                (scope.new_collection(), scope.new_collection());
            stock(names, amounts).probe_with(&probe);
            (customers, orders)
        });
        let mut run = |epochs: Vec<(Range<u64>, Range<u64>)>| {
            for (number, (new_customers, new_orders)) in epochs.iter().cloned().enumerate() {
                send(worker, &mut customers, new_customers, customer);
                send(worker, &mut orders, new_orders, |id| plan.order(id));
                worker.step();
                if number % 100 == 99 || number + 1 == epochs.len() {
                    worker.step_while(|| probe.less_than(orders.time()));
                }
            }
            started.elapsed().as_secs_f64()
        };
        Ok((run(plan.load()), run(plan.epochs())))
    })?;
    Ok(json!({ "began": times[0].0, "durable": [times[0].1] }))
}

/// The sum of the output's amounts, and the number of its rows.
pub fn sums(store: &Store) -> Outcome<Value> {
    let output = store.shard::<(String, u64), u64>("largest")?;
    let (mut sum, mut weight) = (0, 0);
    for row in output.snapshot(&output.latest()?.ok_or("the job has not run")?)? {
        let ((_, amount), count) = row?;
        (sum, weight) = (sum + amount as i64 * count, weight + count);
    }
    Ok(json!({ "output_sum": sum, "output_weight": weight }))
}
