//! TPC-H's query 3, the shipping priority, as a job on three ingested shards. It keeps every row of the result,
//! where the query takes the ten largest.

use std::path::Path;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use timely_persist::Store;
use timely_persist::timely::Config;

use crate::{Outcome, WORKERS, on_workers};

#[derive(Serialize, Deserialize)]
struct Customer {
    c_custkey: i64,
    c_mktsegment: String,
}

#[derive(Serialize, Deserialize)]
struct Order {
    o_orderkey: i64,
    o_custkey: i64,
    o_orderdate: NaiveDate,
    o_shippriority: i64,
}

#[derive(Serialize, Deserialize)]
struct Line {
    l_orderkey: i64,
    l_extendedprice: Decimal,
    l_discount: Decimal,
    l_shipdate: NaiveDate,
}

/// Brings shard `shipping` up to date.
pub fn catch_up(folder: &Path) -> Outcome<Value> {
    let (job, day) = (Store::open(folder)?.job("shipping")?, "1995-03-15".parse::<NaiveDate>()?);
    on_workers(Config::process(WORKERS), move |worker| {
        let running = job.dataflow(worker, |flow| {
            let customers =
                flow.read::<Customer>("customer").filter(|c| c.c_mktsegment == "BUILDING");
            let customers = customers.map(|c| (c.c_custkey, ())).index("customers");
            let orders = flow.read::<Order>("orders").filter(move |o| o.o_orderdate < day);
            let orders =
                orders.map(|o| (o.o_custkey, (o.o_orderkey, (o.o_orderdate, o.o_shippriority))));
            let orders = orders.index("orders").semijoin(customers).map(|(_, order)| order);
            let lines = flow.read::<Line>("lineitem").filter(move |l| l.l_shipdate > day);
            let lines =
                lines.map(|l| (l.l_orderkey, l.l_extendedprice * (Decimal::ONE - l.l_discount)));
            let sales = lines.index("lines").join(orders.index("open orders"));
            let sales =
                sales.map(|(key, (revenue, (date, priority)))| ((key, date, priority), revenue));
            sales.sum("revenue").write("shipping");
        })?;
        Ok(running.finish(worker)?)
    })?;
    Ok(json!({}))
}
