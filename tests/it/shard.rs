//! Stores and shards, without a dataflow.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use timely_persist::arrow_array::{Int64Array, RecordBatch};
use timely_persist::storage::{Consensus, Fault, MemoryBlob, MemoryConsensus, Operation};
use timely_persist::timely::order::Product;
use timely_persist::timely::progress::Antichain;
use timely_persist::{
    Appended, Description, ErrorKind, Schema, ShardTime, Store, Time, UpdateBatch,
};

use crate::support::*;

#[test]
fn a_folder_keeps_inline_and_part_batches_across_opens() {
    let folder = tempfile::tempdir().unwrap();
    let open = || {
        Store::open(folder.path().join("a b/#c")).unwrap().shard::<u64, u64>("../odd name").unwrap()
    };
    open().append(Description::between(0, 1), [(1, 0, 1), (2, 0, 2)]).unwrap();
    append_part(&open(), 1, [3]);
    assert_eq!(open().upper().unwrap(), at(2));
    assert_eq!(contents(&open(), 0), [(1, 1), (2, 2)]);
    assert_eq!(contents(&open(), 1), [(1, 1), (2, 2), (3, 1)]);
    let info = open().info().unwrap();
    assert_eq!((info.updates, info.inline_updates, info.parts.len()), (3, 2, 1));
}

#[test]
fn works_inside_a_tokio_runtime() {
    let folder = tempfile::tempdir().unwrap();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let shard = Store::open(folder.path()).unwrap().shard::<u64, u64>("s").unwrap();
        append_part(&shard, 0, 0..10);
        assert_eq!(contents(&shard, 0), ones(0..10));
    });
}

#[test]
fn racing_writers_each_win_distinct_times() {
    let folder = tempfile::tempdir().unwrap();
    let race = |writer: u64| {
        let shard = Store::open(folder.path()).unwrap().shard::<u64, u64>("s").unwrap();
        let mut won = Vec::new();
        while let Some(time) = shard.upper().unwrap().into_option().filter(|time| *time < 300) {
            match shard
                .append(Description::between(time, time + 1), [(time * 10 + writer, time, 1)])
            {
                Ok(()) => won.push(time * 10 + writer),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict, "{error}"),
            }
        }
        won
    };
    let mut won: Vec<u64> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..4).map(|writer| scope.spawn(move || race(writer))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    won.sort();
    assert_eq!(won.iter().map(|row| row / 10).collect::<Vec<_>>(), (0..300).collect::<Vec<_>>());
    assert_eq!(
        contents(&Store::open(folder.path()).unwrap().shard::<u64, u64>("s").unwrap(), 299),
        ones(won)
    );
}

#[test]
fn many_batches_commit_together_or_not_at_all() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    let batch = |lower, upper, row| {
        let mut builder = shard.batch(Description::between(lower, upper)).unwrap();
        builder.add(&row, lower, 1).unwrap();
        builder.finish().unwrap()
    };
    let (a, b, c) = (batch(1, 3, 10), batch(1, 3, 11), batch(4, 5, 12));
    let append =
        |lower, upper| shard.compare_and_append(&[&a, &b, &c], &Description::between(lower, upper));
    assert_eq!(append(1, 5).unwrap(), Appended::Mismatch(at(0)));
    assert_error(append(0, 4), ErrorKind::InvalidInput, &["ends after"]);
    assert_error(append(2, 5), ErrorKind::InvalidInput, &["trim"]);
    assert_error(
        shard.compare_and_append(&[&a, &a], &Description::between(0, 5)),
        ErrorKind::InvalidInput,
        &["twice"],
    );
    assert_eq!(append(0, 5).unwrap(), Appended::Committed);
    assert_eq!(append(0, 5).unwrap(), Appended::Mismatch(at(5)));
    assert_eq!(contents(&shard, 4), ones([10, 11, 12]));
}

#[test]
fn a_builder_that_refused_an_update_cannot_be_finished() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    let mut builder = shard.batch(Description::between(2, 4)).unwrap();
    assert_error(builder.add(&1, 4, 1), ErrorKind::InvalidInput, &["at 4", "from 2 to 4"]);
    assert_error(builder.finish(), ErrorKind::InvalidInput, &["at 4"]);
}

#[test]
fn an_unanswered_append_can_be_repeated() {
    for fault in [Fault::LoseReply, Fault::LoseRequest, Fault::ArriveLate(1000)] {
        let world = World::default();
        let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
        let append = || shard.append(Description::between(0, 1), [(7, 0, 1)]);
        world.faults.always(Operation::CompareAndSet, fault);
        assert_error(append(), ErrorKind::Indeterminate, &["may or may not"]);
        world.faults.heal();
        append().unwrap();
        assert_eq!(contents(&shard, 0), ones([7]));
        assert_error(append(), ErrorKind::Conflict, &[]);
    }
}

#[test]
fn a_lost_request_is_not_mistaken_for_a_rivals_commit() {
    let world = World::default();
    let shard = world.manual(&world.faults).shard::<u64, u64>("s").unwrap();
    let rival = world.healthy().shard::<u64, u64>("s").unwrap();
    world.faults.script(move |operation, _| {
        let first = operation == Operation::CompareAndSet && rival.upper().unwrap() == at(0);
        first.then(|| {
            rival
                .append(Description::between(0, 1), [(2, 0, 1)])
                .map(|()| Fault::LoseRequest)
                .unwrap()
        })
    });
    assert_error(
        shard.append(Description::between(0, 1), [(1, 0, 1)]),
        ErrorKind::Conflict,
        &["at 1"],
    );
    assert_eq!(contents(&shard, 0), ones([2]));
}

/// Case H8.
#[test]
fn antichain_bounds_and_trimming_are_exact() {
    let p = Product::<u64, u32>::new;
    let shard = Store::in_memory().unwrap().shard::<(u64, u32), Product<u64, u32>>("s").unwrap();
    let (middle, end) =
        (Antichain::from(vec![p(0, 2), p(1, 1), p(3, 0)]), Antichain::from(vec![p(0, 4), p(4, 0)]));
    let grid = || (0..4).flat_map(|a| (0..4).map(move |b| ((a, b), p(a, b), 1)));
    let mut builder =
        shard.batch_with(Description::new(at(p(0, 0)), end.clone()), &never_inline()).unwrap();
    grid().for_each(|(row, time, diff)| builder.add(&row, time, diff).unwrap());
    let whole = builder.finish().unwrap();

    shard
        .append(
            Description::new(at(p(0, 0)), middle.clone()),
            grid().filter(|u| !middle.less_equal(&u.1)),
        )
        .unwrap();
    assert_error(shard.snapshot(&p(1, 1)), ErrorKind::Unreadable, &["not complete"]);
    assert_eq!(contents(&shard, p(2, 0)).len(), 3);
    let trimmed = whole.trim(&middle).unwrap();
    assert_eq!(trimmed.updates(), 12);
    assert_eq!(
        shard.compare_and_append(&[&trimmed], &Description::new(middle, end)).unwrap(),
        Appended::Committed
    );
    for (_, time, _) in grid() {
        assert_eq!(contents(&shard, time), accumulate(&grid().collect::<Vec<_>>(), &time));
    }
}

#[test]
fn every_kind_of_time_keeps_its_extremes() {
    fn check<T: ShardTime>(least: T, greatest: T, shown: &str) {
        let world = World::default();
        let description = Description::new(at(least.clone()), Antichain::new());
        let updates = [(1, least.clone(), 1), (2, greatest.clone(), 1)];
        world.store().shard::<u64, T>("s").unwrap().append(description, updates).unwrap();
        let shard = world.store().shard::<u64, T>("s").unwrap();
        shard.compact().unwrap();
        assert_eq!(
            (contents(&shard, least), contents(&shard, greatest)),
            (ones([1]), ones([1, 2]))
        );
        assert_eq!(
            world.store().open_shard::<Time>("s").unwrap().latest().unwrap().unwrap().to_string(),
            shown
        );
    }
    check(u8::MIN, u8::MAX, "255");
    check(i64::MIN, i64::MAX, "9223372036854775807");
    check(u64::MIN, u64::MAX, "18446744073709551615");
    check(i128::MIN, -1, "-1");
    check(u128::MIN, u128::MAX, "340282366920938463463374607431768211455");
    check(
        Product::new(Product::new(0_usize, i8::MIN), 0_u32),
        Product::new(Product::new(1, -2), 3),
        "(1,-2,3)",
    );
}

#[test]
fn the_wrong_type_names_both() {
    let store = Store::in_memory().unwrap();
    store.shard::<(String, u64), u64>("s").unwrap();
    assert_error(
        store.shard::<(u64, String), u64>("s"),
        ErrorKind::TypeMismatch,
        &["(String, u64)", "(u64, String)"],
    );
    assert_error(store.shard::<(String, u64), i32>("s"), ErrorKind::TypeMismatch, &["u64", "i32"]);
}

#[test]
fn awkward_types_come_back_from_parts_exactly() {
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct Awkward {
        _time: Option<Option<u8>>,
        outcome: Result<u128, String>,
        map: BTreeMap<String, Vec<i16>>,
        list: Vec<Option<(bool, char)>>,
    }
    let row = |_time, outcome| Awkward {
        _time,
        outcome,
        map: [("k".into(), vec![-1])].into(),
        list: vec![None, Some((true, 'é'))],
    };
    let rows =
        [row(None, Ok(u128::MAX)), row(Some(None), Err("no".into())), row(Some(Some(0)), Ok(0))];
    let shard = Store::in_memory().unwrap().shard::<Awkward, u64>("s").unwrap();
    shard.append(Description::between(0, 1), rows.iter().map(|row| (row.clone(), 0, 1))).unwrap();
    shard.compact().unwrap();
    assert_eq!(contents(&shard, 0), rows.map(|row| (row, 1)));
}

#[test]
fn an_overflowing_count_is_an_error() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    let overflowing = shard.append(Description::between(0, 1), [(1, 0, i64::MAX), (1, 0, 1)]);
    assert_error(overflowing, ErrorKind::Overflow, &["overflows"]);
    shard.append(Description::between(0, 2), [(1, 0, i64::MAX), (1, 1, 1)]).unwrap();
    assert_eq!(contents(&shard, 0), [(1, i64::MAX)]);
    assert_error(
        shard.snapshot(&1).and_then(Iterator::collect::<Result<Vec<_>, _>>),
        ErrorKind::Overflow,
        &[],
    );
}

#[test]
fn mismatched_back_ends_are_refused() {
    let (one, other) = (World::default(), World::default());
    let _ = (one.store(), other.store());
    let open = |blob, consensus| Store::builder().open_with(blob, consensus);
    assert_error(open(one.blob.clone(), other.consensus.clone()), ErrorKind::WrongStore, &[]);
    assert_error(open(one.blob.clone(), MemoryConsensus::default()), ErrorKind::WrongStore, &[]);
    assert_error(open(MemoryBlob::default(), one.consensus.clone()), ErrorKind::WrongStore, &[]);
}

#[test]
fn a_folder_that_lost_its_log_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(Store::open(folder.path()).unwrap());
    std::fs::remove_file(folder.path().join("log.sqlite")).unwrap();
    assert_error(Store::open(folder.path()), ErrorKind::WrongStore, &["log.sqlite"]);
    assert_error(
        Store::builder().create(false).open(folder.path().join("typo")),
        ErrorKind::NotFound,
        &["typo"],
    );
    assert!(!folder.path().join("typo").exists());
}

#[test]
fn the_log_stays_short() {
    let world = World::default();
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    (0..2000).for_each(|time| {
        shard.append(Description::between(time, time + 1), [(time, time, 1)]).unwrap()
    });
    drop(shard);
    assert!(world.consensus.scan("shard/s", 0, usize::MAX).unwrap().len() <= 513);
    let shard = world.store().shard::<u64, u64>("s").unwrap();
    assert!(shard.info().unwrap().runs < 280 && world.parts().len() < 10, "{:?}", world.parts());
    assert_eq!(contents(&shard, 1999), ones(0..2000));
}

#[test]
fn old_rows_read_under_a_new_type() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        id: u32,
    }
    #[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct New {
        note: Option<String>,
        id: u64,
    }
    let store = Store::in_memory().unwrap();
    let old = store.shard::<Old, u64>("s").unwrap();
    old.append(Description::between(0, 1), [(Old { id: 1 }, 0, 1), (Old { id: 2 }, 0, 1)]).unwrap();
    old.compact().unwrap();
    let new = store.shard::<New, u64>("s").unwrap();
    let (plain, noted) = (|id| New { note: None, id }, || New { note: Some("x".into()), id: 3 });
    new.append(Description::between(1, 2), [(plain(1), 1, -1), (noted(), 1, 1)]).unwrap();
    assert_eq!(contents(&new, 1), [(plain(2), 1), (noted(), 1)]);
    assert_error(old.snapshot(&1), ErrorKind::TypeMismatch, &["note"]);
}

#[test]
fn numbers_that_become_text_are_sorted_again() {
    use timely_persist::arrow_schema::{DataType, Field};
    let store = Store::in_memory().unwrap();
    let schema = |data_type| Schema::new([Field::new("value", data_type, false)]).unwrap();
    let shard = store.arrow_shard::<u64>("s", &schema(DataType::Int64)).unwrap();
    let rows =
        RecordBatch::try_from_iter([("value", Arc::new(Int64Array::from(vec![9, 10, 100])) as _)])
            .unwrap();
    let mut builder = shard.batch_with(Description::between(0, 1), &never_inline()).unwrap();
    builder.add_batch(&UpdateBatch::new(rows, 0)).unwrap();
    let _ = shard
        .compare_and_append(&[&builder.finish().unwrap()], &Description::between(0, 1))
        .unwrap();
    assert_error(
        shard.evolve(&schema(DataType::Boolean)),
        ErrorKind::TypeMismatch,
        &["`value`", "Int64", "Boolean"],
    );
    shard.evolve(&schema(DataType::Utf8)).unwrap();
    let text = store.shard::<String, u64>("s").unwrap();
    text.append(Description::between(1, 2), [("10".to_owned(), 1, -1)]).unwrap();
    assert_eq!(
        text.snapshot(&1).unwrap().map(|row| row.unwrap().0).collect::<Vec<_>>(),
        ["100", "9"]
    );
    assert!(text.verify().unwrap().damage.is_empty());
}
