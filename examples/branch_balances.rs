//! A job on captured tables: each branch's balance in pgbench's bank, counted in three ways.
//!
//! ```sh
//! tpersist cdc data --from postgres://… --table pgbench_accounts pgbench_branches pgbench_history --follow &
//! cargo run --example branch_balances -- data follow
//! ```
//!
//! `examples/live_bank.sh` runs it between two databases, and kills it at random.

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use timely_persist::job::Flow;
use timely_persist::{Store, timely};

#[derive(Serialize, Deserialize)]
struct Account {
    bid: i64,
    abalance: i64,
}

#[derive(Serialize, Deserialize)]
struct Branch {
    bid: i64,
    bbalance: i64,
}

#[derive(Serialize, Deserialize)]
struct Payment {
    bid: i64,
    delta: i64,
}

/// A payment at one branch may go to an account of another. So `paid` equals `booked` in each branch, and
/// `held` does over all of them, provided that no transaction is seen in part.
#[derive(Serialize, Deserialize)]
struct Balance {
    branch: i64,
    /// What the branch's own row says.
    booked: i64,
    /// The sum of the payments that were made there.
    paid: i64,
    /// The sum of its accounts.
    held: i64,
}

fn balances(flow: &Flow<'_>) {
    let booked = flow.read::<Branch>("pgbench_branches").map(|own| (own.bid, own.bbalance));
    let paid = flow.read::<Payment>("pgbench_history").map(|own| (own.bid, own.delta)).sum("paid");
    let held =
        flow.read::<Account>("pgbench_accounts").map(|own| (own.bid, own.abalance)).sum("held");
    let own = booked.index("branches").left_join(paid.index("payments"));
    own.index("own")
        .join(held.index("accounts"))
        .map(|(branch, ((booked, paid), held))| Balance {
            branch,
            booked,
            paid: paid.unwrap_or(0),
            held,
        })
        .write("balances");
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let folder = arguments.next().ok_or("usage: branch_balances STORE [follow]")?;
    let follows = arguments.next().is_some_and(|word| word == "follow");
    let job = Store::builder().create(false).open(folder)?.job("balances")?;
    Ok(timely::execute_directly(move |worker| {
        let running = job.dataflow(worker, balances)?;
        if follows { running.follow(worker) } else { running.finish(worker) }
    })?)
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
