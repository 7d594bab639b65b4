//! A group of two shards, written by appends or by a sink. They join it in each run, and one leaves at the end.
//!
//! `a` has all records, and `k` the last of each key. Both must be exactly at the group's checkpoint.

use serde_json::Value;
use timely_persist::differential_dataflow::input::Input;
use timely_persist::ingest::IngestMode::{self, Append, Upsert};
use timely_persist::{
    Appended, Description, Group, GroupSink, PersistOptions, Result, Shard, SinkStats,
};

use super::sink::agreed;
use crate::path::{Path, Run};
use crate::records::{self, Record, STEP, model, new_in};
use crate::support::{close_epoch, workers};
use crate::sweep::sweep;
use crate::view::{self, Seen};
use crate::world::World;

const MEMBERS: [(&str, IngestMode); 2] = [("a", Append), ("k", Upsert)];

/// What a run has to write.
#[derive(Clone)]
struct Work {
    group: Group<u64>,
    shards: [Shard<Record, u64>; 2],
    /// Each has one checkpoint's records.
    times: std::ops::Range<u64>,
    buffers: timely_persist::BufferOptions,
}

/// How many records there are up to and including `time`.
fn covered(time: u64) -> i64 {
    (time as i64 + 1) * STEP
}

/// The updates of a member at `time`, not consolidated.
fn updates(member: usize, time: u64) -> impl Iterator<Item = (Record, i64)> {
    let contents = |count| model(MEMBERS[member].1, 0..count).into_iter();
    let old = contents(covered(time) - STEP).map(|row| (row, -1));
    old.chain(contents(covered(time)).map(|row| (row, 1)))
}

fn append(Work { group, shards, times, buffers }: Work) -> Result<SinkStats> {
    let mut stats = SinkStats::default();
    for time in times {
        let description = Description::between(time, time + 1);
        let batch = |member: usize| {
            let mut batch = shards[member].batch_with(description.clone(), &buffers)?;
            updates(member, time).try_for_each(|(row, diff)| batch.add(&row, time, diff))?;
            batch.finish()
        };
        let (a, k) = (batch(0)?.with_checkpoint(&covered(time))?, batch(1)?);
        assert_eq!(group.compare_and_append(&[&a, &k], &description)?, Appended::Committed);
        stats.parts += (a.parts() + k.parts()) as u64;
        stats.commits += 1;
    }
    Ok(stats)
}

fn persist(Work { group, shards, times, buffers }: Work) -> Result<SinkStats> {
    agreed(workers(2, move |worker| {
        let (mut inputs, sink) = worker.dataflow(|scope| {
            let [(first, a), (second, k)] =
                [(); 2].map(|()| scope.new_collection::<Record, isize>());
            let options = PersistOptions::default().buffer_options(buffers.clone());
            let sink = GroupSink::new(scope, &group).options(options);
            ([first, second], sink.write(&shards[0], a.inner).write(&shards[1], k.inner).build())
        });
        for time in times.clone() {
            if worker.index() == 0 {
                sink.checkpoint(time, &covered(time))?;
            }
            for (member, input) in inputs.iter_mut().enumerate() {
                let own =
                    updates(member, time).filter(|(row, _)| row.0 as usize % 2 == worker.index());
                own.for_each(|(row, diff)| input.update_at(row, time, diff as isize));
                close_epoch(input, time);
            }
            sink.wait_for(worker, &time)?;
        }
        drop(inputs);
        sink.finish(worker)
    }))
}

fn write(world: &World, run: &Run<'_>, commit: fn(Work) -> Result<SinkStats>) -> Result<SinkStats> {
    let (group, shards) = (run.store.group("g")?, [run.store.shard("a")?, run.store.shard("k")?]);
    shards.iter().try_for_each(|shard| group.add(shard))?;
    let stored = group.checkpoint::<i64>()?.0.unwrap_or(0);
    let times = (stored / STEP) as u64..(new_in(run.round).end / STEP) as u64;
    let buffers = records::buffers(world, run.round);
    let stats = commit(Work { group: group.clone(), shards, times, buffers })?;
    group.remove("a").map(|()| stats)
}

/// A member's rows, and the group's checkpoint.
fn seen(world: &World, name: &str) -> Seen {
    let group = world.healthy().open_group::<u64>("g").ok();
    let progress = group.and_then(|group| group.checkpoint::<i64>().unwrap().0).into();
    Seen { progress, ..view::shard(world, name) }
}

fn group(world: &World, commit: fn(Work) -> Result<SinkStats>) -> Path<'_> {
    let path = records::writing("k", move |run| write(world, run, commit));
    MEMBERS.into_iter().fold(path, |path, (name, mode)| {
        path.output(records::output(move || seen(world, name), mode, Value::as_i64))
    })
}

#[test]
fn appends() {
    sweep(|world| group(world, append));
}

#[test]
fn sink() {
    sweep(|world| group(world, persist).reaches(&["spills", "retractions"]));
}

#[test]
fn appends_with_the_log_in_a_bucket() {
    sweep(|world| {
        world.back_ends.in_bucket.store(true, std::sync::atomic::Ordering::SeqCst);
        group(world, append)
    });
}
