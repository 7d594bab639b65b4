//! `tpersist ingest` of a Delta table.

use timely_persist::storage::{Blob, S3Blob};

use crate::command::Sandbox;
use crate::servers::{S3, free_port};
use crate::support::eventually;
use crate::{check_same, python};

/// Changes the table `t` by `code`, ingests it, and compares. The ingest must say `words`.
#[track_caller]
fn step(sandbox: &Sandbox, code: &str, words: &[&str]) -> String {
    python(sandbox, code);
    let said = sandbox.says("ingest data s t --workers 2", 0, words);
    check_same(sandbox, "t");
    said
}

/// [`step`] for a change that must not take a read of the whole table.
#[track_caller]
fn change(sandbox: &Sandbox, code: &str, summary: &str) {
    let said = step(sandbox, code, &[summary]);
    assert!(!said.contains("as a whole"), "{said}");
}

/// Case D1, and the second half of D2.
#[test]
fn versions_become_inserts_and_retractions() {
    let sandbox = Sandbox::new();
    let first =
        "append('t', {'id': [1, 2, 2, 3], 'v': list('abbc')}); DeltaTable('t').delete('id = 1')";
    change(&sandbox, first, "2 updates");
    change(&sandbox, "", "nothing new");
    let two = "append('t', {'id': [4], 'v': ['d']}); DeltaTable('t').update({'v': \"'e'\"}, predicate='id = 3')";
    change(&sandbox, two, "3 updates (1 retraction)");
    assert_eq!(sandbox.out("export data s --as-of 1").lines().count(), 5);
    change(&sandbox, "DeltaTable('t').optimize.compact(); vacuum('t')", "nothing new");
    change(&sandbox, "DeltaTable('t').delete('id = 2')", "1 update (1 retraction)");
    change(&sandbox, "t = DeltaTable('t'); t.restore(t.version() - 1)", "1 update,");
    change(&sandbox, "DeltaTable('t').delete()", "(3 retractions)");
}

/// Case D2.
#[test]
fn file_that_returns_with_another_deletion_vector_gives_only_the_difference() {
    let sandbox = Sandbox::new();
    let first = "
        append('t', {'id': range(20000)}, configuration={'delta.enableDeletionVectors': 'true'})
        delete_rows('t', [0, 9000], 'u')";
    change(&sandbox, first, "19,998 updates");
    change(&sandbox, "delete_rows('t', [0, 1, 9000, 19999], 'i')", "2 updates (2 retractions)");
    change(&sandbox, "delete_rows('t', [1, 5, 19999], 'p')", "3 updates (1 retraction)");
    change(
        &sandbox,
        "forget_log('t'); DeltaTable('t').delete('id < 7')",
        "5 updates (5 retractions)",
    );

    let damage = "
        delete_rows('t', [3], 'u')
        for path in Path('t/ab').iterdir():
            path.write_bytes(path.read_bytes().replace(b'\\x03\\x00', b'\\x04\\x00'))";
    python(&sandbox, damage);
    sandbox.says("ingest data s t", 1, &["deletion vector is damaged"]);
}

/// Case D3.
#[test]
fn history_that_is_gone_falls_back_to_the_difference() {
    let sandbox = Sandbox::new();
    change(&sandbox, "append('t', {'id': [1, 2, 3]})", "3 updates");
    let vacuumed = "append('t', {'id': [4]}); DeltaTable('t').delete('id = 1'); vacuum('t')";
    step(&sandbox, vacuumed, &["vacuumed", "2 updates (1 retraction)"]);
    let forgotten = "DeltaTable('t').delete('id = 2'); append('t', {'id': [5]}); forget_log('t')";
    step(&sandbox, forgotten, &["no longer has", "2 updates (1 retraction)"]);
    change(&sandbox, "append('t', {'id': [6]})", "1 update,");
    // The same version of another history, and then another table in the same place.
    let undone = "log('t', DeltaTable('t').version()).unlink(); append('t', {'id': [7]})";
    step(&sandbox, undone, &["2 updates (1 retraction)"]);
    step(
        &sandbox,
        "import shutil; shutil.rmtree('t'); append('t', {'id': [3, 8]})",
        &["as a whole"],
    );

    python(&sandbox, "append('other', {'id': [9]}); os.rename('t', 'moved')");
    sandbox.says("ingest data s moved", 0, &["nothing new"]);
    sandbox.says("ingest data s other", 1, &["another Delta table", "--mode overwrite"]);
    sandbox.out("ingest data s other --mode overwrite");
    check_same(&sandbox, "other");
}

#[test]
fn every_type_is_right_in_files_and_in_partitions() {
    let sandbox = Sandbox::new();
    let table = "
        from datetime import date, datetime, timezone
        from decimal import Decimal
        columns = {
            'city name': ['a b/c=%20+é', None, 'x'],
            'day': [date(2024, 2, 29), date(1, 1, 1), None],
            'at': [datetime(2024, 1, 2, 3, 4, 5, 6, timezone.utc), None, datetime(9999, 1, 1, tzinfo=timezone.utc)],
            'local': [datetime(2024, 1, 2, 3, 4, 5, 6), None, None],
            'price': [Decimal('1.50'), Decimal('20.05'), None],
            'flag': [True, False, None],
            'small': pa.array([-1, None, 3], pa.int8()),
            'ratio': pa.array([0.5, None, -2], pa.float32()),
            'bytes': [b'\\x00\\xff', b'', None],
            'list': [[1, None], [], None],
            'box': [{'a': 1, 'b': [{'c': 'x'}]}, None, {'a': None, 'b': []}],
            'map': pa.array([[('k', 1)], [], None], pa.map_(pa.string(), pa.int32())),
        }
        append('t', columns, partition_by=list(columns)[:8])
        append('whole', columns)";
    change(&sandbox, table, "3 updates");
    sandbox.out("ingest data w whole");
    assert_eq!(sandbox.out("export data w"), sandbox.out("export data s"));
    change(&sandbox, "forget_log('t'); DeltaTable('t').delete('flag')", "1 update (1 retraction)");
}

#[test]
fn timestamps_of_spark_reach_all_years() {
    let sandbox = Sandbox::new();
    let table = "
        from datetime import datetime, timezone
        append('t', {'at': [datetime(9999, 12, 31, 1, 2, 3, 4, timezone.utc)]})
        (path,) = Path('t').glob('*.parquet')
        pq.write_table(pq.read_table(path), path, use_deprecated_int96_timestamps=True)";
    python(&sandbox, table);
    sandbox.out("ingest data s t");
    assert!(sandbox.out("export data s").contains("9999-12-31T01:02:03.000004"));
}

#[test]
fn columns_are_added_mapped_renamed_and_retyped() {
    let sandbox = Sandbox::new();
    change(&sandbox, "append('t', {'id': [1, 2], 'box': [{'a': 1}, None]})", "2 updates");
    let added = "
        append('t', {'id': [3], 'box': [{'a': 3, 'b': 'x'}], 'note': ['new']}, schema_mode='merge')
        DeltaTable('t').delete('id = 1')";
    change(&sandbox, added, "2 updates (1 retraction)");
    let retyped = "append('t', {'id': ['2', 'two']}, mode='overwrite', schema_mode='overwrite')";
    step(&sandbox, retyped, &["changes a column"]);
    change(&sandbox, "DeltaTable('t').delete(\"id = '2'\")", "1 update (1 retraction)");

    for mode in ["name", "id"] {
        let sandbox = Sandbox::new();
        let mapped = format!(
            "append('t', {{'id': [1, 2], 'p': ['x', 'y'], 'a b': [{{'c': 1}}, {{'c': 2}}]}}, partition_by=['p'], \
             configuration={{'delta.columnMapping.mode': '{mode}'}})"
        );
        change(&sandbox, &mapped, "2 updates");
        let renamed = r#"
            (metadata,) = actions('t', 0, 'metaData')
            metadata['schemaString'] = metadata['schemaString'].replace('"a b"', '"renamed"')
            commit('t', {'metaData': metadata})"#;
        step(&sandbox, renamed, &["renames"]);
        let dropped = r#"
            (metadata,) = actions('t', 1, 'metaData')
            schema = json.loads(metadata['schemaString'])
            schema['fields'].pop()
            commit('t', {'metaData': {**metadata, 'schemaString': json.dumps(schema)}})"#;
        python(&sandbox, dropped);
        sandbox.says("ingest data s t", 0, &["drops"]);
        step(&sandbox, "commit('t', {'metaData': actions('t', 1, 'metaData')[0]})", &["restores"]);
        change(&sandbox, "DeltaTable('t').delete('id = 1')", "1 update (1 retraction)");
    }
}

#[test]
fn checkpoints_in_parts_and_with_sidecars_are_read() {
    let in_parts = "
        for part, rows in enumerate([rows[:2], rows[2:]], 1):
            pq.write_table(rows, whole.with_suffix(f'.{part:010}.{2:010}.parquet'))
        # One that lacks a part does not count.
        pq.write_table(rows[:1], whole.with_suffix(f'.{1:010}.{3:010}.parquet'))";
    let with_sidecar = "
        Path('t/_delta_log/_sidecars').mkdir()
        side = Path('t/_delta_log/_sidecars/side.parquet')
        pq.write_table(rows.filter(rows['add'].is_valid()).select(['add']), side)
        features = {'readerFeatures': ['v2Checkpoint'], 'writerFeatures': ['v2Checkpoint']}
        lines = [
            {'checkpointMetadata': {'version': 2}},
            {'protocol': {'minReaderVersion': 3, 'minWriterVersion': 7, **features}},
            {'metaData': metadata},
            {'sidecar': {'path': side.name, 'sizeInBytes': side.stat().st_size, 'modificationTime': 0}},
        ]
        whole.with_suffix(f'.{uuid.uuid4()}.json').write_text('\\n'.join(map(json.dumps, lines)))";
    let start = "
        for n in range(3):
            append('t', {'id': [n]})
        (metadata,), whole = actions('t', 0, 'metaData'), forget_log('t')
        rows = pq.read_table(whole)
        whole.unlink()";
    for form in [in_parts, with_sidecar] {
        change(&Sandbox::new(), &format!("{start}{form}"), "3 updates");
    }
}

#[test]
fn what_cannot_be_read_is_refused_by_name() {
    let sandbox = Sandbox::new();
    change(&sandbox, "append('t', {'id': [1]})", "1 update");
    sandbox.write("a.csv", "id\n1\n");
    sandbox.says("ingest new s t a.csv", 1, &["t is a Delta table", "alone"]);
    sandbox.says("ingest new s .", 1, &["is a Delta table"]);
    sandbox.says("ingest new s t --mode upsert --key id", 2, &["--mode upsert"]);
    sandbox.says("ingest new s t --type id=text", 2, &["--type"]);
    sandbox.says("ingest new s t --key missing", 1, &["missing"]);
    sandbox.write("ice/metadata/00001-a.metadata.json", "{}");
    sandbox.says("ingest new s ice", 1, &["Iceberg"]);
    sandbox.write("hudi/.hoodie/hoodie.properties", "");
    sandbox.says("ingest new s hudi", 1, &["Hudi"]);
    sandbox.write("empty/_delta_log/notes", "");
    sandbox.says("ingest new s empty", 1, &["no version"]);
    assert!(!sandbox.path("new").exists());
    sandbox.out("ingest data files a.csv");
    sandbox.says("ingest data files t", 1, &["another kind of source"]);

    let future = "
        append('t', {'id': [2]})
        features = {'readerFeatures': ['teleportation'], 'writerFeatures': ['teleportation']}
        commit('t', {'protocol': {'minReaderVersion': 3, 'minWriterVersion': 7, **features}})";
    python(&sandbox, future);
    sandbox.says("ingest data s t", 1, &["reader feature `teleportation`"]);
    assert_eq!(sandbox.out("export data s"), "id\n1\n2\n");
    for torn in ["", "{\"add\": {\"path\""] {
        sandbox.write("t/_delta_log/00000000000000000002.json", torn);
        sandbox.says("ingest data s t", 1, &["00000000000000000002.json", "cannot be read"]);
    }
    python(
        &sandbox,
        "append('u', {'id': [1]}); next(Path('u').glob('*.parquet')).write_text('no')",
    );
    sandbox.says("ingest data u u", 1, &[".parquet", "cannot be read"]);
}

#[test]
fn cluster_follows_a_table_through_a_vacuum() {
    let sandbox = Sandbox::new();
    change(&sandbox, "append('t', {'id': [1, 2]})", "2 updates");
    python(&sandbox, "DeltaTable('t').delete('id = 1'); vacuum('t')");
    sandbox.write("hosts", format!("127.0.0.1:{}\n127.0.0.1:{}\n", free_port(), free_port()));
    let follow = "ingest data s t --follow --workers 1 --processes 2 --hostfile hosts";
    let _cluster = [0, 1].map(|index| sandbox.spawn(&format!("{follow} --process {index}")));
    eventually("the difference", || sandbox.try_out("export data s") == "id\n2\n");
    python(&sandbox, "append('t', {'id': [3], 'v': ['x']}, schema_mode='merge')");
    eventually("the next version", || sandbox.try_out("export data s") == "id,v\n2,\n3,x\n");
}

#[test]
fn table_on_s3_is_read_by_its_prefix() {
    let (s3, mut sandbox) = (S3::start(), Sandbox::new());
    sandbox.environment = s3.settings();
    let bucket = S3Blob::with_settings("s3://bucket/lake", s3.settings()).unwrap();
    let upload = |code: &str| {
        let list =
            "print('\\n'.join(str(path) for path in Path('t').rglob('*') if path.is_file()))";
        for name in python(&sandbox, &format!("{code}; {list}")).lines() {
            bucket.put(name, std::fs::read(sandbox.path(name)).unwrap().into()).unwrap();
        }
    };
    upload("append('t', {'id': [1, 2], 'p': ['a b%', 'c']}, partition_by=['p']); forget_log('t')");
    sandbox.says("ingest data s s3://bucket/lake/t", 0, &["2 updates"]);
    upload("DeltaTable('t').delete('id = 1')");
    sandbox.says("ingest data s s3://bucket/lake/t/", 0, &["1 update (1 retraction)"]);
    check_same(&sandbox, "t");
    sandbox.says("ingest data s s3://bucket/lake", 1, &["not a Delta table"]);
    bucket.put("ice/metadata/v1.metadata.json", "{}".into()).unwrap();
    sandbox.says("ingest data s s3://bucket/lake/ice", 1, &["Iceberg"]);
}
