//! `tpersist load --format delta`.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use timely_persist::arrow_array::{
    ArrayRef, Int64Array, RecordBatch, TimestampNanosecondArray, TimestampSecondArray,
};
use timely_persist::load::{BadValues, Load, Loaded, conformance};
use timely_persist::{Description, ErrorKind, Result, Row, Schema, Store, UpdateBatch, timely};

use crate::command::Sandbox;
use crate::support::assert_error;
use crate::{check_same, python, python_in};

const LOAD: &str = "load data s --to lake --format delta";

fn lake(sandbox: &Sandbox) -> Load {
    Load::to(sandbox.path("lake").to_str().unwrap()).delta()
}

fn run(load: &Load, store: &Store) -> Result<Loaded> {
    load.run(timely::Config::process(2), store, ["s"]).map(|mut all| all.remove(0))
}

fn feed<D: Row>(store: &Store, updates: impl IntoIterator<Item = (D, i64)>) {
    let shard = store.shard::<D, u64>("s").unwrap();
    let time = shard.upper().unwrap()[0];
    let updates = updates.into_iter().map(|(row, diff)| (row, time, diff));
    shard.append(Description::between(time, time + 1), updates).unwrap();
}

/// How many files the last version of the table adds and removes.
fn last_version(sandbox: &Sandbox) -> String {
    python(
        sandbox,
        "v = DeltaTable('lake/s').version(); print(*(len(actions('lake/s', v, k)) for k in ('add', 'remove')))",
    )
}

/// It has case D4 too.
#[test]
fn conforms() {
    let sandbox = Sandbox::new();
    let root = sandbox.path("lake");
    let read = move |table: &str| {
        let code = format!(
            "print(json.dumps([[r['id'], r['name']] for r in query({table:?}).to_pylist()]))"
        );
        Ok(serde_json::from_str(&python_in(&root, &code)).unwrap())
    };
    conformance::check_destination(&lake(&sandbox), read).unwrap();
}

/// Case D4, where the process dies right after its version, and others then bury that in a checkpoint.
#[test]
fn commit_that_was_not_noted_is_found_by_its_txn_action() {
    let sandbox = Sandbox::new();
    let (store, path) =
        (Store::open(sandbox.path("data")).unwrap(), sandbox.path("lake/_tpersist/s.delta"));
    let record =
        || serde_json::from_slice::<serde_json::Value>(&std::fs::read(&path).unwrap()).unwrap();
    feed(&store, [(1_i64, 1)]);
    sandbox.out(LOAD);
    let mut before = record();
    feed(&store, [(2_i64, 1)]);
    sandbox.out(LOAD);
    before["pending"] = serde_json::json!([record()["committed"], []]);
    std::fs::write(&path, before.to_string()).unwrap();
    python(&sandbox, "DeltaTable('lake/s').optimize.compact(); forget_log('lake/s')");
    sandbox.says(LOAD, 0, &["nothing new"]);
    check_same(&sandbox, "lake/s");
    assert_eq!(
        python(&sandbox, "print(DeltaTable('lake/s').transaction_version('timely-persist'))"),
        "2"
    );
}

#[test]
fn retraction_rewrites_only_the_files_with_its_row() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.path("data")).unwrap();
    let row = |id: i64, last: &str| (id, 0_u8, 0_u8, last.to_owned());
    // The files' bounds overlap, and the third has a row that differs from the retracted only in its last column.
    for rows in [[row(1, "a"), row(9, "a")], [row(2, "a"), row(8, "a")], [row(1, "a"), row(2, "b")]]
    {
        feed(&store, rows.map(|row| (row, 1)));
        sandbox.out(LOAD);
    }
    feed(&store, [(row(2, "a"), -1)]);
    sandbox.says(LOAD, 0, &["1 row retracted"]);
    assert_eq!(last_version(&sandbox), "1 1");
    feed(&store, [(row(1, "a"), -1), (row(8, "a"), -1)]);
    sandbox.out(LOAD);
    assert_eq!(last_version(&sandbox), "1 2");
    check_same(&sandbox, "lake/s");

    feed::<(i64, u8, u8, String)>(&store, []);
    sandbox.out(LOAD);
    assert_eq!(python(&sandbox, "print(DeltaTable('lake/s').version())"), "4");
    feed(&store, [(row(5, "a"), -1)]);
    sandbox.says(LOAD, 1, &["lacks 1 of the rows", "--replace"]);
}

#[test]
fn random_changes_in_little_memory_keep_the_table_equal_through_checkpoints() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(3));
    let (store, mut counts) = (Store::open(sandbox.path("data")).unwrap(), BTreeMap::new());
    // So little that a step's retractions are looked for in several rounds.
    let load = lake(&sandbox).memory(1 << 20);
    for _ in 0..12 {
        let mut update = || {
            let id = random.u16(..600);
            let row = (
                (id % 7 > 0).then(|| format!("{}{id}", "long".repeat(20))),
                "x".repeat(3000),
                id % 2,
            );
            let count: &mut i64 = counts.entry(row.clone()).or_default();
            let diff = random.i64(-*count..=2);
            *count += diff;
            (row, diff)
        };
        feed(&store, (0..400).map(|_| update()).collect::<Vec<_>>());
        run(&load, &store).unwrap();
    }
    let only_ours = "
        assert json.loads(Path('lake/s/_delta_log/_last_checkpoint').read_text())['version'] == 10
        for version in range(10):
            log('lake/s', version).unlink()
        vacuum('lake/s')
        assert len(list(Path('lake/s').glob('*.parquet'))) == len(DeltaTable('lake/s').file_uris())";
    python(&sandbox, only_ours);
    check_same(&sandbox, "lake/s");
    feed(&store, counts.into_iter().map(|(row, count)| (row, -count)));
    run(&load, &store).unwrap();
    assert_eq!(python(&sandbox, "print(DeltaTable('lake/s').file_uris())"), "[]");
}

#[test]
fn every_type_arrives_with_bounds_that_hide_no_row() {
    let sandbox = Sandbox::new();
    let rows = "
        from datetime import date, datetime, time, timezone
        from decimal import Decimal
        pq.write_table(pa.table({
            'id': pa.array([1, 2, 255], pa.uint8()),
            'big': pa.array([0, None, 2**64 - 1], pa.uint64()),
            'price': [Decimal('-12345678901234567890.123'), Decimal('0.001'), None],
            'wide': pa.array([Decimal(10**50), None, None], pa.decimal256(60, 0)),
            'ratio': [1.5, float('nan'), None],
            'plain': pa.array([0.1, -0.25, None], pa.float32()),
            'text': ['é' * 100 + 'z', '', '\"'],
            'bytes': [b'\\xff', None, b''],
            'flag': [True, False, None],
            'day': [date(1, 1, 1), date(9999, 12, 31), None],
            'clock': [time(1, 2, 3), None, None],
            'at': [datetime(2024, 1, 1, 0, 0, 0, 999999, timezone.utc), datetime(1969, 1, 1, 0, 0, 0, 1, timezone.utc), None],
            'local': pa.array([datetime(2024, 1, 1), None, None], pa.timestamp('ns')),
            'list': pa.array([[1, None], [], None], pa.list_(pa.uint32())),
            'box': [{'a': 1, 'b': ['x']}, None, {'a': None, 'b': None}],
            'nothing': pa.array([None] * 3, pa.int32()),
        }), 'all.parquet')";
    python(&sandbox, rows);
    sandbox.out("ingest data s all.parquet");
    sandbox.out(LOAD);
    check_same(&sandbox, "lake/s");
    let bounds = r#"
        (file,) = actions('lake/s', 0, 'add')
        stats = json.loads(file['stats'], parse_float=str)
        least, greatest = stats['minValues'], stats['maxValues']
        assert (stats['numRecords'], stats['nullCount']['nothing'], least['id'], greatest['big']) == (3, 3, 1, 2**64 - 1)
        assert (least['price'], greatest['at']) == ('-12345678901234567890.123', '2024-01-01T00:00:01.000Z'), stats
        assert 'ratio' not in greatest and least['plain'] == '-0.25' and greatest['text'] > 'é' * 100 + 'z', stats
        table = DeltaTable('lake/s')
        for column in ['id', 'big', 'price', 'plain', 'text', 'flag', 'day', 'at', 'local']:
            for value in table.to_pyarrow_table()[column].drop_null():
                found = table.to_pyarrow_table(filters=[(column, '=', value)])
                assert found.num_rows == 1, (column, value)"#;
    python(&sandbox, bounds);

    // Each value must be found again, in our file and in one that another writer made of it.
    for (keep, between) in [("[1:]", ""), ("[2:]", "DeltaTable('lake/s').optimize.z_order(['id'])")]
    {
        python(
            &sandbox,
            &format!(
                "pq.write_table(pq.read_table('all.parquet'){keep}, 'some.parquet'); {between}"
            ),
        );
        sandbox.out("ingest data s some.parquet --mode overwrite");
        sandbox.says(LOAD, 0, &["1 row retracted"]);
        check_same(&sandbox, "lake/s");
    }
}

#[test]
fn added_columns_rewrite_nothing_and_awkward_names_are_changed() {
    let sandbox = Sandbox::new();
    sandbox.write("in/a.csv", "id\n1\n2\n");
    sandbox.out("ingest data s in --mode upsert --key id");
    sandbox.out(LOAD);
    sandbox.write("in/b.csv", "id,seen\n3,2024-01-02 03:04:05\n");
    sandbox.out("ingest data s in --mode upsert --key id");
    sandbox.out(LOAD);
    assert_eq!(last_version(&sandbox), "1 0");
    sandbox.write("in/c.csv", "id,seen\n1,2025-01-02 03:04:05\n");
    sandbox.out("ingest data s in --mode upsert --key id");
    sandbox.out(LOAD);
    check_same(&sandbox, "lake/s");
    sandbox.out("ingest data back lake/s");
    assert_eq!(sandbox.out("export data back"), sandbox.out("export data s"));

    sandbox.write("odd.csv", "unit price,a\n1,2\n");
    sandbox.out("ingest data odd odd.csv");
    sandbox.out("load data odd --to lake --format delta");
    assert!(python(&sandbox, "print(*query('lake/odd').column_names)").starts_with("unit_price_"));
}

#[test]
fn time_that_delta_cannot_hold_fails_or_is_null() {
    let (sandbox, store) = (Sandbox::new(), Store::in_memory().unwrap());
    let columns: [(_, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from(vec![1, 2]))),
        ("fine", Arc::new(TimestampNanosecondArray::from(vec![1000, 1001]))),
        ("far", Arc::new(TimestampSecondArray::from(vec![0, i64::MAX]))),
    ];
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    let shard = store
        .arrow_shard::<u64>("s", &Schema::new(rows.schema().fields().iter().cloned()).unwrap())
        .unwrap();
    let append = |time: u64, diffs| {
        let times = Description::between(time, time + 1);
        let mut batch = shard.batch(times.clone()).unwrap();
        batch.add_batch(&UpdateBatch::new(rows.clone(), time).with_diffs(diffs).unwrap()).unwrap();
        shard.compare_and_append(&[&batch.finish().unwrap()], &times).map(drop).unwrap();
    };
    append(0, vec![1, 1]);
    assert_error(
        run(&lake(&sandbox), &store),
        ErrorKind::BadData,
        &["`fine`", "id = 2", "microseconds"],
    );
    assert!(!sandbox.path("lake/s").exists());
    assert_eq!(run(&lake(&sandbox).bad_values(BadValues::Null), &store).unwrap().nulled, 2);
    append(1, vec![0, -1]);
    run(&lake(&sandbox), &store).unwrap();
    assert_eq!(python(&sandbox, "print(query('lake/s')['id'].to_pylist())"), "[1]");
}

#[test]
fn optimize_by_another_writer_does_no_harm_even_in_the_middle_of_a_step() {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.path("data")).unwrap();
    for id in 0..3_i64 {
        feed(&store, [(id, 1), (id + 10, 1)]);
        sandbox.out(LOAD);
    }
    let compact = "DeltaTable('lake/s').optimize.compact()";
    for (id, code) in [(0_i64, compact.to_owned()), (1, format!("{compact}; vacuum('lake/s')"))] {
        feed(&store, [(id, -1), (id + 20, 1)]);
        let (root, code) = (sandbox.path(""), Mutex::new(Some(code)));
        let load = lake(&sandbox)
            .progress(move |_| _ = code.lock().take().map(|code| python_in(&root, &code)));
        assert_eq!(run(&load, &store).unwrap().commits, 1);
        check_same(&sandbox, "lake/s");
    }
}

#[test]
fn table_that_is_not_ours_is_touched_only_by_a_replacement() {
    let sandbox = Sandbox::new();
    let (store, replace) =
        (Store::open(sandbox.path("data")).unwrap(), format!("{LOAD} --replace"));
    feed(&store, [(1_i64, 1), (2, 1)]);
    sandbox.write("lake/s/notes.txt", "mine");
    sandbox.says(&replace, 1, &["not a Delta table", "notes.txt"]);
    python(
        &sandbox,
        "os.remove('lake/s/notes.txt'); append('lake/s', {'a': [1], 'p': ['x']}, partition_by=['p'])",
    );
    sandbox.says(LOAD, 1, &["no load of this shard made it", "--replace"]);
    sandbox.out(&replace);
    check_same(&sandbox, "lake/s");

    let changes = [
        "DeltaTable('lake/s').update({'value': '7'}, predicate='value = 1')",
        "append('lake/s', {'value': [5]}); forget_log('lake/s')",
    ];
    for change in changes {
        python(&sandbox, change);
        sandbox.says(LOAD, 1, &["another writer has changed", "--replace"]);
        sandbox.out(&replace);
        check_same(&sandbox, "lake/s");
    }
    python(&sandbox, "DeltaTable('lake/s').alter.add_constraint({'small': 'value < 3'})");
    feed(&store, [(3_i64, 1)]);
    sandbox.says(LOAD, 1, &["delta.constraints.small"]);
    std::fs::remove_dir_all(sandbox.path("lake/s")).unwrap();
    sandbox.says(LOAD, 1, &["has been removed"]);
    sandbox.out(&replace);
    check_same(&sandbox, "lake/s");
    sandbox.says("load data s --to lake", 1, &["no load of this shard made it"]);
    sandbox.says("load data s --to sqlite://a.db --format delta", 2, &["--format"]);
}
