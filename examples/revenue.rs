//! A job: each customer's revenue and largest order, kept up to date from two ingested shards.
//!
//! ```sh
//! tpersist ingest data customers customers.csv --mode upsert --key id    # id, name, …
//! tpersist ingest data orders orders.csv --mode upsert --key id          # customer, amount, …
//! cargo run --example revenue -- data -w 2                               # add `follow` after `data` to go on
//! tpersist export data revenue
//! ```
//!
//! Run it again after more ingests, with any number of workers, or as a cluster with timely's `-n`, `-p` and
//! `-h`. It reads only what is new, and may be killed at any moment.

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use timely_persist::job::Flow;
use timely_persist::{Store, timely};

/// Fields find their columns by name. The shard may have more.
#[derive(Serialize, Deserialize)]
struct Order {
    customer: i64,
    amount: i64,
}

#[derive(Serialize, Deserialize)]
struct Customer {
    id: i64,
    name: String,
}

#[derive(Serialize, Deserialize)]
struct Revenue {
    name: String,
    total: i64,
}

fn revenue(flow: &Flow<'_>) {
    let orders = flow.read::<Order>("orders").map(|order| (order.customer, order.amount));
    let names = flow.read::<Customer>("customers").map(|customer| (customer.id, customer.name));
    let sales = orders.index("orders").join(names.index("names"));
    let sales = sales.map(|(_, (amount, name))| (name, amount));
    sales.clone().sum("total").map(|(name, total)| Revenue { name, total }).write("revenue");
    sales.max("largest").write("largest_order");
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::env::args().nth(1).ok_or("usage: revenue STORE [follow] [-w WORKERS]")?;
    let follows = std::env::args().nth(2).is_some_and(|word| word == "follow");
    let job = Store::builder().create(false).open(folder)?.job("revenue")?;
    let workers = timely::execute_from_args(std::env::args(), move |worker| {
        let running = job.dataflow(worker, revenue)?;
        if follows { running.follow(worker) } else { running.finish(worker) }
    })?;
    for outcome in workers.join() {
        outcome??;
    }
    Ok(())
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
