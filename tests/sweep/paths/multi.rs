//! A change log into two shards through `MultiIngest`, with retractions and widening.
//!
//! Both shards keep the last record of each key: `a` by retracting the one before, and `k` by upsert.
//! In each round the columns change once, while a checkpoint's rows are open and partly spilled.

use arrow_array::{RecordBatch, record_batch};
use serde_json::Value;
use timely_persist::ingest::IngestMode::{Append, Upsert};
use timely_persist::ingest::{MultiIngest, Route};
use timely_persist::{Result, Schema, SinkStats};

use crate::path::{Path, Run};
use crate::records::{self, STEP, model, new_in};
use crate::sweep::sweep;
use crate::view::{self, Seen};
use crate::world::World;

/// A record as the log has it. It gains a column in the first round, and a wider key in the second.
fn batch(at: i64) -> Result<RecordBatch> {
    let (id, at, text) = records::record(at);
    let [padded, wide] = [0, 1].map(|round| at >= new_in(round).end - 2);
    Ok(match (padded, wide) {
        (false, _) => {
            record_batch!(("id", Int32, [id as i32]), ("at", Int64, [at]), ("text", Utf8, [text]))
        }
        (true, false) => record_batch!(
            ("id", Int32, [id as i32]),
            ("at", Int64, [at]),
            ("text", Utf8, [text]),
            ("pad", Utf8, ["x"])
        ),
        (true, true) => record_batch!(
            ("id", Int64, [id]),
            ("at", Int64, [at]),
            ("text", Utf8, [text]),
            ("pad", Utf8, ["x"])
        ),
    }?)
}

fn schema(rows: &RecordBatch) -> Result<Schema> {
    Schema::new(rows.schema_ref().fields().iter().cloned())?.with_key(["id"])
}

fn capture(world: &World, run: &Run<'_>, shared: bool) -> Result<SinkStats> {
    let buffers = records::buffers(world, run.round).working_buffer_bytes(256);
    // In the first round, what is spilled moves on to parts at once.
    let buffers = if run.round == 0 { buffers.local_store_bytes(1) } else { buffers };
    let mut builder = MultiIngest::builder(run.store, "log").buffer_options(buffers);
    for (name, mode) in [("a", Append), ("k", Upsert)] {
        builder =
            builder.route(Route::new(&run.store.arrow_shard(name, &schema(&batch(0)?)?)?, mode));
    }
    let mut ingest = builder.start()?;
    let saved = ingest.committed();
    let covered = |route: usize| {
        let state = if shared { &saved.shared_state } else { &saved.routes[route].state };
        state.as_ref().map_or(0, |state| state.parse().unwrap())
    };
    for at in 0..new_in(run.round).end {
        let (new, key) = (batch(at)?, records::record(at).0);
        let routes = Vec::from_iter((0..2).filter(|route| at >= covered(*route)));
        for &route in &routes {
            let old = model(Upsert, 0..at).into_iter().find(|old| old.0 == key && route == 0);
            old.map_or(Ok(()), |old| ingest.retract(route, &batch(old.1)?))?;
            ingest.widen(route, &schema(&new)?)?;
            ingest.push(route, &new)?;
        }
        if (at + 1) % STEP == 0 && !routes.is_empty() {
            let state = || Some((at + 1).to_string());
            match shared {
                true => ingest.checkpoint_all(state())?,
                false => routes.iter().try_for_each(|route| ingest.checkpoint(*route, state()))?,
            }
        }
    }
    let mut total = SinkStats::default();
    ingest.finish()?.routes.iter().for_each(|route| total += route.stats);
    Ok(total)
}

/// A shard's rows, and the number of records that its state covers.
fn seen(world: &World, name: &str) -> Seen {
    let Seen { rows, progress } = view::shard(world, name);
    let saved = match progress["group"]["shard"].as_str() {
        Some(group) => view::shard(world, group).progress,
        None => progress,
    };
    let covered = saved["state"].as_str().map(|state| state.parse::<i64>().unwrap());
    Seen { rows, progress: covered.into() }
}

fn change_log(world: &World, shared: bool) -> Path<'_> {
    let path = records::writing("a", move |run| capture(world, run, shared));
    ["a", "k"].into_iter().fold(path.reaches(&["retractions", "spills", "write"]), |path, name| {
        path.output(records::output(move || seen(world, name), Upsert, Value::as_i64))
    })
}

#[test]
fn states_of_routes() {
    sweep(|world| change_log(world, false));
}

#[test]
fn shared_state() {
    sweep(|world| change_log(world, true));
}
