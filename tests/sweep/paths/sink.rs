//! Sinks in a dataflow of the user's, on two workers.

use std::ops::Range;

use serde_json::Value;
use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestMode, Records, ingest};
use timely_persist::{PersistOptions, Result, SinkStats};

use crate::path::{Path, Run};
use crate::records::{self, Record, STEP, into_shard, model, new_in};
use crate::support::{close_epoch, sink_into, workers};
use crate::sweep::sweep;
use crate::world::World;

/// The outcome of a sink, which all workers must agree on.
pub fn agreed<R: Clone + std::fmt::Debug>(outcomes: Vec<Result<R>>) -> Result<R> {
    assert_eq!(outcomes[0].is_ok(), outcomes[1].is_ok(), "{outcomes:?}");
    outcomes[0].clone()
}

/// Persists the last record of each key, a checkpoint at a time. A plain sink is given the changes
/// since the shard's checkpoint, and a `correcting` one the whole collection.
fn persist(run: &Run<'_>, options: PersistOptions<u64>, correcting: bool) -> Result<SinkStats> {
    let shard = run.store.shard::<Record, u64>("s")?;
    let (stored, last) = (shard.checkpoint::<i64>()?.0.unwrap_or(0), new_in(run.round).end);
    let first = if correcting { stored.min(last - STEP) } else { stored };
    agreed(workers(2, move |worker| {
        let (mut input, sink) = sink_into(worker, &shard, options.clone());
        let mut given = if correcting { 0 } else { stored };
        for step in first / STEP..last / STEP {
            let (time, covered) = (step as u64, (step + 1) * STEP);
            for (count, diff) in [(given, -1), (covered, 1)] {
                let rows = model(IngestMode::Upsert, 0..count).into_iter();
                let own = rows.filter(|row| row.0 as usize % 2 == worker.index());
                own.for_each(|row| input.update_at(row, time, diff));
            }
            given = covered;
            if worker.index() == 0 {
                sink.checkpoint(time, &covered)?;
            }
            close_epoch(&mut input, time);
            sink.wait_for(worker, &time)?;
        }
        drop(input);
        sink.finish(worker)
    }))
}

fn sink(world: &World, options: PersistOptions<u64>, correcting: bool) -> Path<'_> {
    into_shard(world, IngestMode::Upsert, Value::as_i64, move |run| {
        let options = options.clone().buffer_options(records::buffers(world, run.round));
        persist(run, if correcting { options.self_correcting() } else { options }, correcting)
    })
}

#[test]
fn plain() {
    sweep(|world| sink(world, PersistOptions::default(), false));
}

#[test]
fn plain_with_background_work() {
    sweep(|world| sink(world, PersistOptions::default().retain(1), false).in_background());
}

#[test]
fn self_correcting() {
    sweep(|world| sink(world, PersistOptions::default(), true));
}

/// A stream whose state is the number of records that it has given.
#[derive(Clone)]
struct Numbered(Range<i64>);

impl IncrementalStream for Numbered {
    type Record = Record;
    type State = i64;
    type Slice = i64;

    fn cursor_field(&self) -> Option<&str> {
        Some("_1")
    }

    fn state(&self) -> i64 {
        self.0.start
    }

    fn set_state(&mut self, given: i64) {
        self.0.start = given;
    }

    fn finish_slice(&mut self, first: &i64, _: Option<i64>) {
        self.0.start = first + STEP;
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<i64>> {
        Ok(Checkpoints::by_slice(self.0.clone().step_by(STEP as usize)))
    }

    fn read(&self, &first: &i64, out: &mut Records<'_, Self>) -> Result<()> {
        (first..first + STEP).try_for_each(|at| out.push(records::record(at)))
    }
}

fn stream(world: &World, mode: IngestMode) -> Path<'_> {
    let covered = |checkpoint: &Value| checkpoint["state"].as_i64();
    into_shard(world, mode, covered, move |run| {
        let shard = run.store.keyed_shard::<Record, u64>("s", ["_0"])?;
        let stream = Numbered(records::offered(mode, run.round));
        let options = records::ingest_options(world, run, mode);
        agreed(workers(2, move |worker| {
            worker.dataflow(|scope| ingest(scope, stream.clone(), &shard, &options)).finish(worker)
        }))
    })
}

#[test]
fn overwrite() {
    sweep(|world| stream(world, IngestMode::Overwrite));
}

#[test]
fn upsert() {
    sweep(|world| stream(world, IngestMode::Upsert));
}
