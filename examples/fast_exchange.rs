//! Partitions fixed-size rows with the `abomonation` exchange, and persists them.
//!
//! ```text
//! cargo run --release --features abomonation --example fast_exchange -- STORE
//! ```
//!
//! A sink needs no exchange. This one sends each sensor's readings to one worker, so that they meet
//! in one run. The saving shows between processes: set `HOSTS` and `PROCESS` as for `wordcount`.

mod common;

use std::error::Error;

use timely_persist::timely::dataflow::operators::ToStream;
use timely_persist::{Persist, exchange_fixed, timely};

const READINGS: u64 = 1_000_000;

fn run() -> Result<(), Box<dyn Error + Send + Sync>> {
    let store = std::env::args_os().nth(1).ok_or("usage: fast_exchange STORE")?;
    let shard = common::open(store.as_ref())?.shard::<(u64, u64), u64>("readings")?;
    let stats = common::first(timely::execute(common::config()?, move |worker| {
        let time = shard.upper()?.into_option().ok_or("the shard is sealed")?;
        let own = (worker.index() as u64..READINGS).step_by(worker.peers());
        let sink = worker.dataflow(|scope| {
            let updates = own
                .map(move |n| ((n % 1000, n), time, 1_i64))
                .to_stream(scope)
                .container::<Vec<_>>();
            exchange_fixed(updates, |((sensor, _), _, _)| *sensor).persist(&shard)
        });
        Ok(sink.finish(worker)?)
    })?)?;
    println!("{} readings in {} parts", stats.updates, stats.parts);
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::report(run())
}
