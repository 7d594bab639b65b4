//! Record buffers: both kinds, at every size, give what a sort from scratch gives.

use proptest::prelude::*;
use timely_persist::{
    Appended, BufferKind, BufferOptions, Description, PersistOptions, Row, Store,
};

use crate::support::*;

const KINDS: [BufferKind; 2] = [BufferKind::Arrow, BufferKind::Vec];

/// The snapshot at each time, in stored order.
fn through<D: Row>(updates: &[(D, u64, i64)], options: &BufferOptions) -> Vec<Vec<(D, i64)>> {
    let shard = Store::in_memory().unwrap().shard::<D, u64>("s").unwrap();
    let description = Description::between(0, 3);
    let mut builder = shard.batch_with(description.clone(), options).unwrap();
    updates.iter().for_each(|(row, time, diff)| builder.add(row, *time, *diff).unwrap());
    assert_eq!(
        shard.compare_and_append(&[&builder.finish().unwrap()], &description).unwrap(),
        Appended::Committed
    );
    assert_eq!(shard.verify().unwrap().damage.len(), 0);
    (0..3).map(|time| shard.snapshot(&time).unwrap().map(Result::unwrap).collect()).collect()
}

fn sizes() -> impl Strategy<Value = BufferOptions> {
    (
        200..30_000_usize,
        50..2000_usize,
        1..60_usize,
        prop_oneof![Just(1_u64), Just(1 << 30)],
        0..3000_usize,
    )
        .prop_map(|(batch, page, rows, local, inline)| {
            let options =
                BufferOptions::default().batch_buffer_bytes(batch).working_buffer_bytes(batch);
            options
                .page_bytes(page)
                .max_rows(rows)
                .local_store_bytes(local)
                .inline_bytes(inline)
                .part_bytes(3000)
        })
}

proptest! {
    #![proptest_config(seeded(24))]

    // These types' `Ord` is the stored order, so the order of the snapshot is checked too.
    #[test]
    fn both_kinds_sort_and_consolidate_like_the_model(
        updates in prop::collection::vec(
            ((prop::option::of("(aaaaaaa){0,2}[a\\x00é]{0,2}"), -2..2_i8, prop::collection::vec(0..2_u32, 0..2), prop::option::of(-1..1_i64)), 0..3_u64, -2..3_i64),
            0..300,
        ),
        options in sizes(),
    ) {
        let expected: Vec<_> = (0..3).map(|time| accumulate(&updates, &time)).collect();
        for kind in KINDS {
            prop_assert_eq!(&through(&updates, &options.clone().kind(kind)), &expected);
        }
    }
}

#[test]
fn floats_are_kept_and_ordered_bit_for_bit() {
    let ordered =
        [-f64::NAN, f64::NEG_INFINITY, -1.5, -0.0, 0.0, f64::MIN_POSITIVE, f64::INFINITY, f64::NAN];
    let updates: Vec<_> =
        ordered.iter().rev().cycle().take(16).map(|value| (*value, 0, 1)).collect();
    for kind in KINDS {
        let stored = through(&updates, &never_inline().kind(kind)).remove(0);
        assert_eq!(
            stored.iter().map(|(value, count)| (value.to_bits(), *count)).collect::<Vec<_>>(),
            ordered.map(|v| (v.to_bits(), 2))
        );
    }
}

/// Case S7.
#[test]
fn rows_larger_than_the_buffer_are_stored() {
    let updates: Vec<_> = (0..200_u64)
        .map(|i| ("x".repeat(if i % 50 == 7 { 2 << 20 } else { 3 }) + &i.to_string(), 0, 1))
        .collect();
    for kind in KINDS {
        assert!(
            through(&updates, &BufferOptions::default().memory(256 << 10).kind(kind))[0]
                == accumulate(&updates, &0)
        );
    }
}

/// Case S7: the rows fit the batch buffer many times over, and their index does not fit its own.
#[test]
fn the_sort_index_counts_against_the_budget() {
    let shard = Store::in_memory().unwrap().shard::<u32, u64>("s").unwrap();
    let stats = workers(1, move |worker| {
        let buffer = BufferOptions::default()
            .batch_buffer_bytes(64 << 20)
            .working_buffer_bytes(64 << 10)
            .inline_bytes(0);
        let (mut input, sink) =
            sink_into(worker, &shard, PersistOptions::default().buffer_options(buffer));
        (0..20_000).for_each(|row| input.insert(row));
        drop(input);
        sink.finish(worker).unwrap()
    });
    assert!(stats[0].spills >= 4 && stats[0].updates == 20_000, "{stats:?}");
}

#[test]
fn spill_files_have_no_name_to_leave_behind() {
    let folder = tempfile::tempdir().unwrap();
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    let options = BufferOptions::default().batch_buffer_bytes(1000).spill_folder(folder.path());
    let mut builder =
        shard.batch_with(Description::between(0, 1), &options.page_bytes(500)).unwrap();
    (0..1000).for_each(|row| builder.add(&row, 0, 1).unwrap());
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    assert_eq!(builder.finish().unwrap().updates(), 1000);
}
