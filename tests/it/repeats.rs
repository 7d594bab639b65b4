//! Repeating an append whose outcome is unknown.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use timely_persist::arrow_schema::{DataType, Field};
use timely_persist::storage::{Fault, Operation};
use timely_persist::{Appended, BufferOptions, Description, ErrorKind, Result, Schema, Shard};

use crate::support::*;

fn open(world: &World) -> Shard<u64, u64> {
    world.manual(&world.faults).shard("s").unwrap()
}

/// Appends `rows` at time 1. With `lose_reply`, the commit lands and the store then goes silent.
fn append(
    world: &World,
    shard: &Shard<u64, u64>,
    rows: impl IntoIterator<Item = u64>,
    options: &BufferOptions,
    lose_reply: bool,
) -> Result<Appended<u64>> {
    let description = Description::between(1, 2);
    let mut builder = shard.batch_with(description.clone(), options)?;
    rows.into_iter().try_for_each(|row| builder.add(&row, 1, 1))?;
    let batch = builder.finish()?;
    if lose_reply {
        world.faults.always(Operation::CompareAndSet, Fault::LoseReply);
    }
    let outcome = shard.compare_and_append(&[&batch], &description);
    world.faults.heal();
    outcome
}

/// A shard with a part at time 0, whose append of `rows` at time 1 has landed unanswered.
fn in_doubt(world: &World, rows: impl IntoIterator<Item = u64>) -> Shard<u64, u64> {
    let shard = open(world);
    append_part(&shard, 0, [u64::MAX]);
    assert_error(append(world, &shard, rows, &never_inline(), true), ErrorKind::Indeterminate, &[]);
    shard
}

fn repeat(
    world: &World,
    shard: &Shard<u64, u64>,
    rows: impl IntoIterator<Item = u64>,
) -> Result<Appended<u64>> {
    append(world, shard, rows, &never_inline(), false)
}

#[test]
fn a_repeat_finds_out_however_its_updates_are_written() {
    let ways =
        [BufferOptions::default().inline_bytes(1 << 30), never_inline().batch_buffer_bytes(4096)];
    for options in ways {
        let world = World::default();
        let shard = in_doubt(&world, 0..5000);
        let outcome = append(&world, &shard, (0..5000).rev(), &options, false);
        assert_eq!(outcome.unwrap(), Appended::Committed);
        assert_eq!(contents(&shard, 1), ones((0..5000).chain([u64::MAX])));
    }
}

#[test]
fn a_repeat_finds_out_through_a_store_that_was_opened_anew() {
    let world = World::default();
    drop(in_doubt(&world, [7]));
    assert_eq!(repeat(&world, &open(&world), [7]).unwrap(), Appended::Committed);
    assert_eq!(repeat(&world, &open(&world), [7]).unwrap(), Appended::Mismatch(at(2)));
}

#[test]
fn a_trimmed_batch_is_the_same_append_as_one_written_anew() {
    let world = World::default();
    let shard = in_doubt(&world, [7]);
    let mut builder = shard.batch(Description::between(0, 2)).unwrap();
    [(3, 0), (7, 1)].iter().for_each(|(row, time)| builder.add(row, *time, 1).unwrap());
    let batch = builder.finish().unwrap().trim(&at(1)).unwrap();
    let outcome = shard.compare_and_append(&[&batch], batch.description());
    assert_eq!(outcome.unwrap(), Appended::Committed);
}

#[test]
fn other_updates_are_not_taken_for_a_repeat_and_do_not_cost_it_its_answer() {
    let world = World::default();
    let shard = in_doubt(&world, [7]);
    for other in [vec![8], vec![7, 7], vec![]] {
        assert_eq!(repeat(&world, &shard, other).unwrap(), Appended::Mismatch(at(2)));
    }
    assert_eq!(repeat(&world, &shard, [7]).unwrap(), Appended::Committed);
}

fn take_snapshots(world: &World) {
    let reader = world.healthy().shard::<u64, u64>("s").unwrap();
    (0..600).for_each(|_| drop(reader.snapshot(&0).unwrap()));
}

#[test]
fn readers_do_not_cost_a_repeat_its_answer() {
    let world = World::default();
    let shard = in_doubt(&world, [7]);
    take_snapshots(&world);
    assert_eq!(repeat(&world, &shard, [7]).unwrap(), Appended::Committed);
}

#[test]
fn readers_do_not_cost_a_slow_call_its_answer() {
    for (fault, landed) in [(Fault::LoseReply, true), (Fault::LoseRequest, false)] {
        let world = World::default();
        let (shard, others, once) = (open(&world), world.clone(), AtomicBool::new(true));
        append_part(&shard, 0, [0]);
        world.faults.once(Operation::CompareAndSet, fault);
        world.faults.script(move |_, _| {
            if once.swap(false, SeqCst) {
                let rival = others.healthy().shard::<u64, u64>("s").unwrap();
                assert_eq!(rival.append(Description::between(1, 2), []).is_err(), landed);
                take_snapshots(&others);
            }
            None
        });
        match shard.append(Description::between(1, 2), [(7, 1, 1)]) {
            outcome if landed => outcome.unwrap(),
            outcome => assert_error(outcome, ErrorKind::Conflict, &[]),
        }
        world.faults.heal();
    }
}

#[test]
fn a_repeat_that_cannot_tell_says_so() {
    let world = World::default();
    let shard = in_doubt(&world, [7]);
    world.faults.always(Operation::CompareAndSet, Fault::Refuse);
    world.faults.once(Operation::Scan, Fault::Refuse);
    let many = (0..200_000).map(|row| (row, 1, 1));
    assert_error(shard.append(Description::between(1, 2), many), ErrorKind::Indeterminate, &[]);
    world.faults.heal();
    (2..600).for_each(|time| shard.append(Description::between(time, time + 1), []).unwrap());
    assert_error(repeat(&world, &shard, [7]), ErrorKind::Indeterminate, &["too far"]);
}

#[test]
fn a_repeat_under_other_columns_is_never_a_false_conflict() {
    use timely_persist::arrow_array::{Int32Array, RecordBatch};
    let world = World::default();
    let column = |data_type| Schema::new([Field::new("n", data_type, false)]).unwrap();
    let store = world.manual(&world.faults);
    let shard = store.arrow_shard::<u64>("s", &column(DataType::Int32)).unwrap();
    let append = || {
        let values = std::sync::Arc::new(Int32Array::from(vec![7]));
        let rows = RecordBatch::try_from_iter([("n", values as _)]).unwrap();
        let mut builder = shard.batch(Description::between(0, 1))?;
        builder.add_batch(&timely_persist::UpdateBatch::new(rows, 0))?;
        shard.compare_and_append(&[&builder.finish()?], &Description::between(0, 1))
    };
    world.faults.always(Operation::CompareAndSet, Fault::LoseReply);
    assert_error(append(), ErrorKind::Indeterminate, &[]);
    world.faults.heal();
    shard.evolve(&column(DataType::Int64)).unwrap();
    assert_error(append(), ErrorKind::Indeterminate, &["has landed", "columns have changed"]);
}
