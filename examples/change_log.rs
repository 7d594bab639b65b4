//! A source of one's own that feeds several shards: a shop's log of changes, captured exactly once.
//!
//! ```text
//! cargo run --example change_log -- STORE QUEUE
//! ```
//!
//! The shop puts each transaction into the folder QUEUE as a file, and makes 100 more for every run.
//! The capture keeps two shards equal to the shop's tables, and deletes the files that it no longer needs.
//!
//! | Table | The log has | So its shard takes |
//! |---|---|---|
//! | `orders` | The old row and the new one | A retraction and an insertion |
//! | `customers` | Only the new row | An upsert by its key |
//!
//! From transaction 150 on, orders have a column that their shard lacks.

#[allow(dead_code)]
mod common;

use std::error::Error as StdError;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use timely_persist::arrow_array::{RecordBatch, record_batch};
use timely_persist::ingest::{Committed, IngestMode, MultiIngest, Route};
use timely_persist::{Error, Result, Schema, Store};

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    id: u64,
    status: String,
    coupon: Option<String>,
}

#[derive(Serialize, Deserialize)]
enum Change {
    Order { old: Option<Order>, new: Option<Order> },
    Customer { id: u64, last_order: u64 },
}

/// Stands for the upstream system. Transaction `n` places an order, ships the one before it, and
/// removes every tenth.
fn run_the_shop(queue: &Path) -> io::Result<()> {
    let order = |id: u64, status: &str| {
        let coupon = (id >= 150).then(|| format!("SAVE{}", id % 3));
        Some(Order { id, status: status.to_owned(), coupon })
    };
    fs::create_dir_all(queue)?;
    let count = fs::read_to_string(queue.join("count")).ok().and_then(|text| text.parse().ok());
    let count: u64 = count.unwrap_or(0);
    for n in count + 1..=count + 100 {
        let mut changes = vec![
            Change::Order { old: None, new: order(n, "placed") },
            Change::Customer { id: n % 7, last_order: n },
        ];
        if n > 1 {
            let new = order(n - 1, "shipped").filter(|order| order.id % 10 != 0);
            changes.push(Change::Order { old: order(n - 1, "placed"), new });
        }
        fs::write(queue.join(n.to_string()), serde_json::to_vec(&changes)?)?;
    }
    fs::write(queue.join("count"), (count + 100).to_string())
}

/// The transactions in the queue, oldest first.
fn waiting(queue: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let mut all = Vec::new();
    for entry in fs::read_dir(queue).map_err(Error::external)? {
        let entry = entry.map_err(Error::external)?;
        all.extend(entry.file_name().to_string_lossy().parse().ok().map(|n| (n, entry.path())));
    }
    all.sort();
    Ok(all)
}

/// The number of the last transaction that is durable in both shards.
fn position(committed: &Committed) -> Result<u64> {
    let Some(state) = &committed.shared_state else { return Ok(0) };
    // A route that is new, or whose shard was reset, would need the log from its start.
    if committed.routes.iter().any(|route| !route.shares_state) {
        return Err(Error::external("a shard lacks transactions that have left the queue"));
    }
    state.parse().map_err(Error::external)
}

fn order_rows(Order { id, status, coupon }: Order) -> Result<RecordBatch> {
    Ok(match coupon {
        None => record_batch!(("id", UInt64, [id]), ("status", Utf8, [status]))?,
        Some(coupon) => record_batch!(
            ("id", UInt64, [id]),
            ("status", Utf8, [status]),
            ("coupon", Utf8, [coupon])
        )?,
    })
}

fn customer_rows(id: u64, last_order: u64) -> Result<RecordBatch> {
    Ok(record_batch!(("id", UInt64, [id]), ("last_order", UInt64, [last_order]))?)
}

fn schema_of(rows: &RecordBatch) -> Result<Schema> {
    Schema::new(rows.schema_ref().fields().iter().cloned())?.with_key(["id"])
}

/// The routes, in the order in which they are added.
const ORDERS: usize = 0;
const CUSTOMERS: usize = 1;

fn capture(store: &Store, queue: &Path) -> Result<Committed> {
    let blank = Order { id: 0, status: String::new(), coupon: None };
    let orders = store.arrow_shard("orders", &schema_of(&order_rows(blank)?)?)?;
    let customers = store.arrow_shard("customers", &schema_of(&customer_rows(0, 0)?)?)?;

    let own = queue.to_owned();
    let acknowledge = move |committed: &Committed| {
        let durable = position(committed)?;
        let mut done = waiting(&own)?.into_iter().filter(|(n, _)| *n <= durable);
        done.try_for_each(|(_, path)| fs::remove_file(path).map_err(Error::external))
    };
    let mut ingest = MultiIngest::builder(store, "shop")
        .route(Route::new(&orders, IngestMode::Append))
        .route(Route::new(&customers, IngestMode::Upsert))
        .on_commit(acknowledge)
        .start()?;

    let durable = position(&ingest.committed())?;
    for (n, path) in waiting(queue)?.into_iter().filter(|(n, _)| *n > durable) {
        let json = fs::read(path).map_err(Error::external)?;
        for change in serde_json::from_slice::<Vec<Change>>(&json).map_err(Error::external)? {
            match change {
                Change::Order { old, new } => {
                    if let Some(old) = old {
                        ingest.retract(ORDERS, &order_rows(old)?)?;
                    }
                    if let Some(rows) = new.map(order_rows).transpose()? {
                        // This does nothing unless the rows have a new column.
                        ingest.widen(ORDERS, &schema_of(&rows)?)?;
                        ingest.push(ORDERS, &rows)?;
                    }
                }
                Change::Customer { id, last_order } => {
                    ingest.push(CUSTOMERS, &customer_rows(id, last_order)?)?
                }
            }
        }
        // Only whole transactions get a state, so no failure above can commit half of one.
        ingest.checkpoint_all(Some(n.to_string()))?;
    }
    ingest.finish()
}

fn run() -> Result<(), Box<dyn StdError + Send + Sync>> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [store, queue] = &arguments[..] else { return Err("usage: change_log STORE QUEUE".into()) };
    run_the_shop(queue)?;
    let durable = position(&capture(&common::open(store)?, queue)?)?;
    println!("{durable} transactions are durable, and {} still queued", waiting(queue)?.len());
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::report(run())
}
