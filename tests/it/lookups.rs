//! Keyed reads give what a snapshot would, from few bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use timely_persist::arrow_array::{
    ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, UInt64Array,
};
use timely_persist::storage::{Blob, Bytes, Faults, MemoryBlob, MemoryConsensus, Operation};
use timely_persist::{
    BufferOptions, Description, ErrorKind, ReadOptions, Result, Row, Schema, Shard, Store,
    UpdateBatch,
};

use crate::support::*;

/// Two key columns that may be null, and values of each kind of page: plain, dictionary, list and struct.
type Mixed = (Option<String>, Option<i64>, u64, String, Vec<u16>, Option<(bool, String)>);

fn key(random: &mut fastrand::Rng, spread: i64) -> (Option<String>, Option<i64>) {
    // The longest names agree in more digits than a mark has.
    let prefix = "long ".repeat([0, 2, 14][random.usize(..3)]);
    let name = Some(format!("{prefix}{}", random.i64(..spread).rem_euclid(spread)))
        .filter(|_| random.u8(..30) > 0);
    (name, [None, Some(i64::MIN), Some(random.i64(-20..20))][random.usize(..8).min(2)])
}

fn mixed(random: &mut fastrand::Rng, spread: i64) -> Mixed {
    let (name, number) = key(random, spread);
    let list = (0..random.u16(..4)).collect();
    let nested = random.bool().then(|| (random.bool(), random.u32(..).to_string()));
    (name, number, random.u64(..), format!("kind {}", random.u8(..3)), list, nested)
}

/// A blob that only has `get`, and so counts as far away.
#[derive(Debug)]
struct Far<B>(B);

impl<B: Blob> Blob for Far<B> {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.0.put(key, value)
    }

    fn get(&self, key: &str, range: std::ops::Range<u64>) -> Result<Option<Bytes>> {
        self.0.get(key, range)
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.0.list(folder)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.delete(key)
    }
}

#[test]
fn a_lookup_makes_few_calls_to_a_blob_store_that_is_far_away() {
    let calls = Faults::default();
    let store = Store::builder()
        .open_with(Far(calls.wrap(MemoryBlob::default())), MemoryConsensus::default());
    let shard = store.unwrap().shard::<Mixed, u64>("s").unwrap();
    let random = &mut fastrand::Rng::with_seed(1);
    let rows: Vec<_> = (0..100_000).map(|_| (mixed(random, 50_000), 1)).collect();
    commit(&shard, 0, &rows, &BufferOptions::default().part_bytes(600 << 10));
    let (lookup, parts) = (shard.lookup(&0).unwrap(), shard.info().unwrap().parts.len());
    assert!(parts > 2);
    for keys in [1, 100, 5000] {
        let names: std::collections::BTreeSet<_> =
            rows[..keys].iter().map(|(row, _)| &row.0).collect();
        let before = calls.calls(Operation::Get);
        let found =
            lookup.get_rows(&[Arc::new(names.iter().copied().cloned().collect::<StringArray>())]);
        let mut expected: Vec<_> =
            rows.iter().filter(|(row, _)| names.contains(&row.0)).cloned().collect();
        expected.sort();
        assert!(found.unwrap().collect::<Result<Vec<_>>>().unwrap() == expected);
        assert!(calls.calls(Operation::Get) - before <= 3 * parts, "{keys} keys");
    }
}

fn commit<D: Row>(shard: &Shard<D, u64>, time: u64, updates: &[(D, i64)], options: &BufferOptions) {
    let times = Description::between(time, time + 1);
    let mut batch = shard.batch_with(times.clone(), options).unwrap();
    updates.iter().for_each(|(row, diff)| batch.add(row, time, *diff).unwrap());
    let _ = shard.compare_and_append(&[&batch.finish().unwrap()], &times).unwrap();
}

#[test]
fn lookups_and_ranges_agree_with_a_model_whatever_the_pages() {
    for (seed, spread) in [(1, 3), (2, 40), (3, 5000)] {
        let random = &mut fastrand::Rng::with_seed(seed);
        let shard = World::default().healthy().shard::<Mixed, u64>("s").unwrap();
        // Several row groups to a part, and several parts to a run.
        let options = BufferOptions::default().part_bytes(80 << 10).page_bytes(20 << 10);
        let mut models = vec![BTreeMap::<Mixed, i64>::new()];
        for (time, rows) in [12_000, 3000, 50, 2000].into_iter().enumerate() {
            let mut model = models[time].clone();
            let mut updates: Vec<_> = (0..rows).map(|_| (mixed(random, spread), 1)).collect();
            updates.extend(model.keys().step_by(20_000 / rows + 3).map(|row| (row.clone(), -1)));
            updates.iter().for_each(|(row, diff)| *model.entry(row.clone()).or_default() += diff);
            model.retain(|_, count| *count != 0);
            commit(&shard, time as u64, &updates, &options);
            models.push(model);
            if time == 1 {
                shard.compact_with(&options).unwrap();
            }
        }
        assert!(shard.info().unwrap().parts.len() > 2 && shard.info().unwrap().inline_updates > 0);

        for (as_of, count) in [(0, 1), (1, 300), (3, 1), (3, 7), (2, 40), (3, 3000)] {
            let expected = |wanted: &dyn Fn(&Mixed) -> bool| -> Vec<_> {
                let model = models[as_of as usize + 1].iter();
                model
                    .filter(|(row, _)| wanted(row))
                    .map(|(row, count)| (row.clone(), *count))
                    .collect()
            };
            let keys: Vec<_> = (0..count).map(|_| key(random, spread)).collect();
            let columns: [ArrayRef; 2] = [
                Arc::new(keys.iter().map(|key| key.0.clone()).collect::<StringArray>()),
                Arc::new(keys.iter().map(|key| key.1).collect::<Int64Array>()),
            ];
            let lookup = shard.lookup(&as_of).unwrap();
            let get =
                |columns| lookup.get_rows(columns).unwrap().collect::<Result<Vec<_>>>().unwrap();
            let pairs: std::collections::BTreeSet<_> = keys.iter().cloned().collect();
            let names: std::collections::BTreeSet<_> = keys.iter().map(|key| &key.0).collect();
            assert!(
                get(&columns) == expected(&|row| pairs.contains(&(row.0.clone(), row.1))),
                "seed {seed}"
            );
            assert!(get(&columns[..1]) == expected(&|row| names.contains(&row.0)), "seed {seed}");

            let from = keys[0].0.clone().unwrap_or_default();
            let to = format!("{from}5");
            let options =
                ReadOptions::default().key_range((from.clone(), 0_i64)..(to.clone(), 3_i64));
            let range = (Some(from), Some(0))..(Some(to), Some(3));
            let found = shard.snapshot_with(&as_of, &options).unwrap().collect::<Result<Vec<_>>>();
            assert!(
                found.unwrap() == expected(&|row| range.contains(&(row.0.clone(), row.1))),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_lookup_checks_every_byte_that_it_uses_and_uses_few() {
    let world = World::default();
    let shard = world.healthy().shard::<(u64, u64), u64>("s").unwrap();
    let rows: Vec<_> =
        (0..100_000).map(|id| ((id, fastrand::Rng::with_seed(id).u64(..)), 1)).collect();
    commit(&shard, 0, &rows, &never_inline());
    let [name] = &world.parts()[..] else { panic!("not one part") };
    let part = world.blob.get(name, 0..u64::MAX).unwrap().unwrap();
    // A budget of its own has a cache of its own, which ends with the lookup.
    let options = ReadOptions::default().memory(7_654_321);
    let get = || shard.lookup_with(&0, &options)?.get(54_321_u64)?.collect::<Result<Vec<_>>>();

    let places: Vec<_> = (0..part.len()).step_by(997).collect();
    let noticed = places.iter().filter(|place| {
        let mut damaged = part.to_vec();
        damaged[**place] ^= 4;
        world.blob.delete(name).and_then(|()| world.blob.put(name, damaged.into())).unwrap();
        get().map(|found| assert_eq!(found, [rows[54_321]])).is_err_and(|error| {
            assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
            true
        })
    });
    let noticed = noticed.count();
    assert!(noticed >= 8 && noticed * 20 < places.len(), "{noticed} of {}", places.len());
}

#[test]
fn a_lookup_of_long_values_gives_a_few_at_a_time() {
    let shard = Store::in_memory().unwrap().shard::<(u64, String), u64>("s").unwrap();
    let rows: Vec<_> = (0..120).map(|id| ((id, format!("{id:03}").repeat(50_000)), 1)).collect();
    commit(&shard, 0, &rows, &never_inline());
    let keys = Arc::new(UInt64Array::from_iter_values(0..120));
    let found = shard.arrow().lookup(&0).unwrap().get_rows(&[keys]).unwrap();
    let lengths: Vec<_> = found.map(|batch| batch.unwrap().len()).collect();
    assert!(
        lengths.iter().sum::<usize>() == 120 && lengths.iter().all(|rows| *rows < 20),
        "{lengths:?}"
    );
}

#[test]
fn a_lookup_keeps_its_parts_and_its_time_until_it_advances() {
    let world = World::default();
    let shard = world.healthy().shard::<u64, u64>("s").unwrap();
    append_part(&shard, 0, [1, 2]);
    let mut lookup = shard.lookup(&0).unwrap();
    commit(&shard, 1, &[(1, -1)], &never_inline());
    shard.downgrade_since(&1).and_then(|_| shard.compact()).unwrap();
    let answer = lookup.get(1_u64).unwrap();

    assert_error(lookup.advance(&2), ErrorKind::Unreadable, &["not complete"]);
    lookup.advance(&1).unwrap();
    shard.gc(std::time::Duration::ZERO).unwrap();
    assert_eq!(
        (answer.map(Result::unwrap).collect(), lookup.get(1_u64).unwrap().count()),
        (ones([1]), 0)
    );
    shard.gc(std::time::Duration::ZERO).unwrap();
    assert_eq!((world.parts().len(), lookup.get(2_u64).unwrap().count()), (1, 1));

    assert_error(shard.lookup(&0), ErrorKind::Unreadable, &["`s`"]);
    assert_error(lookup.get("one"), ErrorKind::InvalidInput, &["`value`"]);
    assert_error(lookup.get(2.5), ErrorKind::InvalidInput, &["would be rounded"]);
    assert_error(lookup.get((1, 2)), ErrorKind::InvalidInput, &["at most 1 columns"]);
    assert_error(lookup.get_rows(&[]), ErrorKind::InvalidInput, &["one value"]);
    let two: ArrayRef = Arc::new(UInt64Array::from(vec![1, 2]));
    assert_error(lookup.get(Arc::clone(&two)), ErrorKind::InvalidInput, &["get_rows"]);
    assert_eq!(lookup.get_rows(&[two.slice(0, 0)]).unwrap().count(), 0);
}

#[test]
fn keys_are_found_in_parts_from_before_their_column_changed_its_type() {
    let numbers = |range: std::ops::Range<i32>| Int32Array::from_iter_values(range);
    let table = |ids: ArrayRef| RecordBatch::try_from_iter([("id", ids)]).unwrap();
    let schema = |ids: ArrayRef| {
        Schema::new(table(ids).schema().fields().iter().map(|field| &**field)).unwrap()
    };
    let shard = Store::in_memory()
        .unwrap()
        .arrow_shard::<u64>("s", &schema(Arc::new(numbers(0..0))))
        .unwrap();
    for (time, ids, options) in
        [(0, -3000..3000, never_inline()), (1, 3000..3200, BufferOptions::default())]
    {
        let times = Description::between(time, time + 1);
        let mut batch = shard.batch_with(times.clone(), &options).unwrap();
        batch.add_batch(&UpdateBatch::new(table(Arc::new(numbers(ids))), time)).unwrap();
        let _ = shard.compare_and_append(&[&batch.finish().unwrap()], &times).unwrap();
    }
    let wider: ArrayRef = Arc::new(Int64Array::from(vec![-2999, 10, 9, 3100, 5000]));
    let text: ArrayRef = Arc::new(StringArray::from(vec!["-2999", "10", "9", "3100", "5000"]));
    for keys in [wider, text] {
        shard.evolve(&schema(Arc::clone(&keys))).unwrap();
        let found = shard.lookup(&1).unwrap().get_rows(&[keys]).unwrap();
        assert_eq!(found.map(|batch| batch.unwrap().rows().num_rows()).sum::<usize>(), 4);
    }
}

#[cfg(feature = "cli")]
#[test]
fn get_prints_the_rows_of_a_key_or_of_its_start() {
    let sandbox = crate::command::Sandbox::new();
    sandbox.write("a.csv", "name,day,n\nb,2024-01-02,1\na,2024-01-01,-2\nc,2024-01-02,-2\n");
    sandbox.out("ingest data s a.csv --key day,n --checkpoint-rows 1");
    let [b, c] = [("b", 1), ("c", -2)]
        .map(|(name, n)| format!("{{\"name\":\"{name}\",\"day\":\"2024-01-02\",\"n\":{n}}}\n"));
    assert_eq!(sandbox.out("get data s 2024-01-02 -2"), c);
    assert_eq!(sandbox.out("get data s 2024-01-02"), format!("{c}{b}"));
    assert_eq!(sandbox.out("get data s 2024-01-02 --as-of 1"), b);
    assert_eq!(sandbox.out("get data s 2030-01-01"), "");
    sandbox.says("get data s Monday", 1, &["`day`", "Monday"]);
    sandbox.says("get data s 2024-01-02 1.5", 1, &["`n`"]);
    sandbox.says("get data s 2024-01-02T10:00:00", 1, &["`day`", "would be rounded to 2024-01-02"]);
    sandbox.write("b.csv", "price,at\n1.50,2024-01-31T10:00:00Z\n");
    sandbox.out("ingest data prices b.csv");
    assert_eq!(sandbox.out("get data prices 1.500 2024-01-31T11:00:00+01:00").lines().count(), 1);
    sandbox.says("get data prices 1.504", 1, &["`price`", "would be rounded"]);
    sandbox.says(
        "get data prices 1.5 2024-01-31T10:00:00.0000001Z",
        1,
        &["`at`", "would be rounded"],
    );
    sandbox.says("get data s", 2, &["KEY"]);
}
