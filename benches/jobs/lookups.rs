//! Keyed reads of a shard `s` whose key is an integer from 0 up.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};
use timely_persist::Store;
use timely_persist::arrow_array::Int64Array;

use crate::{Outcome, ensure};

/// Random keys a second among the first `keys`, one to a call and a thousand to a call.
pub fn rates(folder: &Path, keys: i64) -> Outcome<Value> {
    const ASKED: usize = 100_000;
    let shard = Store::open(folder)?.open_shard::<u64>("s")?;
    let lookup = shard.lookup(&shard.latest()?.ok_or("the shard is empty")?)?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut rate = |together: usize| -> Outcome<f64> {
        let started = Instant::now();
        for _ in 0..ASKED / together {
            let mut asked: Vec<i64> = (0..together).map(|_| random.i64(0..keys)).collect();
            let rows = lookup.get_rows(&[Arc::new(Int64Array::from(asked.clone()))])?;
            let found = rows.map(|batch| Ok(batch?.rows().num_rows())).sum::<Outcome<usize>>()?;
            asked.sort_unstable();
            asked.dedup();
            ensure(found == asked.len(), "a key does not have one row")?;
        }
        Ok(ASKED as f64 / started.elapsed().as_secs_f64())
    };
    // The first pass warms the process.
    rate(1000)?;
    Ok(json!({ "single": rate(1)?, "many": rate(1000)? }))
}
