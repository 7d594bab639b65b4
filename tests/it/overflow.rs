//! A row whose count does not fit in 64 bits stops nothing but the reads of that row.

use std::collections::BTreeMap;

use proptest::prelude::*;
use timely_persist::{
    Appended, BufferKind, BufferOptions, Description, ErrorKind, PersistOptions, ReadOptions,
    Result, Shard,
};

use crate::support::*;

const MAX: i64 = i64::MAX;

fn append(shard: &Shard<u64, u64>, time: u64, updates: &[(u64, i64)], options: &BufferOptions) {
    let description = Description::between(time, time + 1);
    // A batch for each update, since an overflow within one is refused.
    let batch = |(row, diff): &(u64, i64)| {
        let mut builder = shard.batch_with(description.clone(), options).unwrap();
        builder.add(row, time, *diff).unwrap();
        builder.finish().unwrap()
    };
    let batches: Vec<_> = updates.iter().map(batch).collect();
    let appended = shard.compare_and_append(&batches.iter().collect::<Vec<_>>(), &description);
    assert_eq!(appended.unwrap(), Appended::Committed);
}

fn read(shard: &Shard<u64, u64>, time: u64, keys: std::ops::Range<u64>) -> Result<Vec<(u64, i64)>> {
    shard.snapshot_with(&time, &ReadOptions::default().key_range(keys))?.collect()
}

/// Row 1 has the count 1 at time 0, and twice the largest from time 2 on.
fn overflowing(shard: &Shard<u64, u64>) {
    let options = BufferOptions::default();
    append(shard, 0, &[(0, 1), (1, 1), (2, 1)], &options);
    append(shard, 1, &[(1, MAX - 1)], &options);
    append(shard, 2, &[(1, MAX)], &options);
}

#[test]
fn an_overflowing_row_is_compacted_and_a_retraction_heals_it() {
    let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
    overflowing(&shard);
    assert_eq!(contents(&shard, 0), ones(0..3));
    shard.downgrade_since(&2).unwrap();
    shard.flush().unwrap();
    shard.compact().unwrap();
    assert!(shard.verify().unwrap().damage.is_empty());
    assert_eq!(read(&shard, 2, 2..9).unwrap(), ones([2]));
    assert_error(read(&shard, 2, 0..9), ErrorKind::Overflow, &["overflows", "= 1"]);
    let subscribed = shard.subscribe(&2).and_then(|mut events| events.next().transpose());
    assert_error(subscribed, ErrorKind::Overflow, &[]);

    append(&shard, 3, &[(1, -MAX)], &BufferOptions::default());
    assert_eq!(contents(&shard, 3), [(0, 1), (1, MAX), (2, 1)]);
}

#[test]
fn appends_go_on_after_an_overflowing_row() {
    let shard = World::default().store().shard::<u64, u64>("s").unwrap();
    overflowing(&shard);
    shard.downgrade_since(&2).unwrap();
    for time in 3..1100 {
        shard.append(Description::between(time, time + 1), [(time, time, 1)]).unwrap();
    }
    assert_eq!(read(&shard, 1099, 2..2000).unwrap(), ones(2..1100));
}

#[test]
fn a_self_correcting_sink_removes_an_overflowing_row() {
    let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
    overflowing(&shard);
    append(&shard, 3, &[(5, i64::MIN), (5, i64::MIN)], &never_inline());
    let target = shard.clone();
    workers(1, move |worker| {
        let options = PersistOptions::default().self_correcting();
        let (mut input, sink) = sink_into(worker, &target, options);
        input.insert(7);
        close_epoch(&mut input, 4);
        drop(input);
        sink.finish(worker).unwrap();
    });
    assert_eq!(contents(&shard, 4), ones([7]));
}

#[test]
fn a_sum_that_overflows_only_between_spills_is_written() {
    for kind in [BufferKind::Arrow, BufferKind::Vec] {
        let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
        let description = Description::between(0, 1);
        let options =
            BufferOptions::default().kind(kind).batch_buffer_bytes(4 << 10).page_bytes(1 << 10);
        let mut builder = shard.batch_with(description.clone(), &options).unwrap();
        for diff in [MAX, -MAX] {
            (0..1000).for_each(|_| builder.add(&1, 0, diff).unwrap());
        }
        builder.add(&1, 0, 3).unwrap();
        let appended = shard.compare_and_append(&[&builder.finish().unwrap()], &description);
        assert_eq!(appended.unwrap(), Appended::Committed);
        assert_eq!(contents(&shard, 0), [(1, 3)]);
    }
}

#[test]
fn a_count_that_spans_pages_and_parts_cancels() {
    let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
    let small = BufferOptions::default()
        .batch_buffer_bytes(4 << 10)
        .page_bytes(1 << 10)
        .part_bytes(1)
        .inline_bytes(0);
    for (lower, diff) in [(0, MAX), (1000, -MAX)] {
        let updates = (lower..lower + 1000).map(|time| (1, time, diff));
        let description = Description::between(lower, lower + 1000);
        shard.append(description, updates.chain([(2, lower, 1)])).unwrap();
        shard.downgrade_since(&999).unwrap();
        shard.compact_with(&small).unwrap();
        assert!(shard.verify().unwrap().damage.is_empty());
        assert_error(read(&shard, 999, 0..9), ErrorKind::Overflow, &[]);
    }
    assert_eq!(contents(&shard, 1999), [(2, 2)]);
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn a_read_fails_exactly_when_its_count_overflows(steps in prop::collection::vec(
        (
            prop::collection::vec(
                (0..3_u64, prop::sample::select(vec![MAX, -MAX, i64::MIN, MAX - 1, 1, -1])),
                1..4,
            ),
            any::<bool>(),
            any::<bool>(),
        ),
        1..8,
    )) {
        let shard = World::default().healthy().shard::<u64, u64>("s").unwrap();
        let mut counts = BTreeMap::<u64, i128>::new();
        for (time, (updates, inline, compact)) in (0..).zip(steps) {
            let options = if inline { BufferOptions::default() } else { never_inline() };
            append(&shard, time, &updates, &options);
            for (row, diff) in updates {
                *counts.entry(row).or_default() += i128::from(diff);
            }
            if compact {
                shard.downgrade_since(&time).unwrap();
                shard.compact().unwrap();
            }
            for (&row, &count) in &counts {
                let found = read(&shard, time, row..row + 1);
                match i64::try_from(count) {
                    Ok(0) => prop_assert_eq!(found.unwrap(), []),
                    Ok(count) => prop_assert_eq!(found.unwrap(), [(row, count)]),
                    Err(_) => assert_error(found, ErrorKind::Overflow, &[]),
                }
            }
        }
        prop_assert!(shard.verify().unwrap().damage.is_empty());
    }
}
