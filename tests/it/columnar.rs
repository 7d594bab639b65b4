//! Nested columns that change, and exports of whatever a shard holds.

use std::sync::Arc;

use arrow_array::types::Int32Type;
use arrow_array::{
    ArrayRef, BinaryArray, Date32Array, Decimal128Array, DurationSecondArray, Int32Array,
    Int64Array, ListArray, RecordBatch, StringArray, StructArray, Time32SecondArray,
    TimestampMicrosecondArray,
};
use arrow_buffer::OffsetBuffer;
use arrow_schema::Field;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use timely_persist::load::{ExportFormat, ExportOptions, Exporter};
use timely_persist::{Appended, Arrow, Description, ErrorKind, Schema, Shard, Store, UpdateBatch};

use crate::command::Sandbox;
use crate::support::assert_error;

fn rows(name: &str, column: ArrayRef) -> RecordBatch {
    RecordBatch::try_from_iter([(name, column)]).unwrap()
}

/// A struct whose fields are nullable only if they have a null.
fn record(fields: Vec<(&str, ArrayRef)>) -> ArrayRef {
    Arc::new(StructArray::from(RecordBatch::try_from_iter(fields).unwrap()))
}

/// One list of all `items`.
fn list(items: ArrayRef) -> ArrayRef {
    let item = Arc::new(Field::new("element", items.data_type().clone(), true));
    Arc::new(ListArray::new(item, OffsetBuffer::from_lengths([items.len()]), items, None))
}

fn int(value: i32) -> ArrayRef {
    Arc::new(Int32Array::from(vec![value]))
}

fn parquet(rows: &RecordBatch) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

fn read_parquet(file: Vec<u8>) -> RecordBatch {
    let mut batches =
        ParquetRecordBatchReader::try_new(bytes::Bytes::from(file), usize::MAX).unwrap();
    batches.next().unwrap().unwrap()
}

fn schema(rows: &RecordBatch) -> Schema {
    Schema::new(rows.schema().fields().iter().map(|field| &**field)).unwrap()
}

fn append(shard: &Shard<Arrow, u64>, time: u64, rows: &RecordBatch, diff: i64) {
    let mut builder = shard.batch(Description::between(time, time + 1)).unwrap();
    let updates = UpdateBatch::new(rows.clone(), time).with_diffs(vec![diff; rows.num_rows()]);
    builder.add_batch(&updates.unwrap()).unwrap();
    let batch = builder.finish().unwrap();
    assert_eq!(
        shard.compare_and_append(&[&batch], batch.description()).unwrap(),
        Appended::Committed
    );
}

fn export(batches: &[RecordBatch], format: ExportFormat) -> Vec<u8> {
    let mut exporter =
        Exporter::new(Vec::new(), &batches[0].schema(), ExportOptions::new(format)).unwrap();
    batches.iter().for_each(|rows| exporter.write(&UpdateBatch::new(rows.clone(), 0_u64)).unwrap());
    exporter.finish().unwrap()
}

fn snapshot(shard: &Shard<Arrow, u64>, time: u64) -> Vec<RecordBatch> {
    shard.snapshot(&time).unwrap().map(|updates| updates.unwrap().rows().clone()).collect()
}

#[test]
fn structs_gain_lose_and_widen_fields_from_file_to_file() {
    let (sandbox, large) = (Sandbox::new(), Arc::new(Int64Array::from(vec![1 << 40])));
    let parts = |name| list(record(vec![(name, int(7))]));
    let boxes = [
        record(vec![("w", int(1)), ("parts", parts("p"))]),
        record(vec![("h", int(3)), ("parts", parts("q")), ("W", large)]),
        record(vec![("h", int(4))]),
    ];
    for (index, column) in boxes.into_iter().enumerate() {
        sandbox.write(&format!("{index}.parquet"), parquet(&rows("box", column)));
        sandbox.out(&format!("ingest data s {index}.parquet"));
    }
    let expected = r#"{"box":{"w":null,"parts":null,"h":4}}
{"box":{"w":1,"parts":[{"p":7,"q":null}],"h":null}}
{"box":{"w":1099511627776,"parts":[{"p":null,"q":7}],"h":3}}
"#;
    assert_eq!(sandbox.out("export data s --format jsonl"), expected);
    sandbox.out("ingest data s 0.parquet 1.parquet 2.parquet");
    sandbox.out("compact data s");
    sandbox.out("verify data");
    assert_eq!(sandbox.out("export data s --format jsonl"), expected);

    sandbox.write("bad.parquet", parquet(&rows("box", record(vec![("h", list(int(1)))]))));
    sandbox.says("ingest data s bad.parquet", 1, &["bad.parquet, row 1", "field \"h\""]);
}

#[test]
fn a_retraction_finds_a_struct_whose_field_has_become_text() {
    let boxes = |w: ArrayRef| rows("box", record(vec![("w", w)]));
    let numbers = boxes(Arc::new(Int32Array::from(vec![5, 9, 10])));
    let shard = Store::in_memory().unwrap().arrow_shard::<u64>("s", &schema(&numbers)).unwrap();
    append(&shard, 0, &numbers, 1);
    let decimal = Decimal128Array::from(vec![0]).with_precision_and_scale(20, 2).unwrap();
    shard.evolve(&schema(&boxes(Arc::new(decimal)))).unwrap();
    let wider = record(vec![("h", int(0)), ("w", Arc::new(StringArray::from(vec![""])))]);
    shard.evolve(&schema(&rows("box", wider))).unwrap();
    append(&shard, 1, &boxes(int(5)), -1);
    let expected =
        "{\"box\":{\"w\":\"10.00\",\"h\":null}}\n{\"box\":{\"w\":\"9.00\",\"h\":null}}\n";
    assert_eq!(
        String::from_utf8(export(&snapshot(&shard, 1), ExportFormat::JsonLines)).unwrap(),
        expected
    );
}

#[test]
fn items_become_finer_timestamps_only_if_all_fit() {
    let days = rows("days", list(Arc::new(Date32Array::from(vec![i32::MAX]))));
    let shard = Store::in_memory().unwrap().arrow_shard::<u64>("s", &schema(&days)).unwrap();
    append(&shard, 0, &days, 1);
    let moments = rows("days", list(Arc::new(TimestampMicrosecondArray::from(vec![0]))));
    assert_error(
        shard.evolve(&schema(&moments)),
        ErrorKind::TypeMismatch,
        &["`days`", "+5881580-07-11"],
    );
}

#[test]
fn extreme_values_are_exported_in_every_format() {
    let last = TimestampMicrosecondArray::from(vec![i64::MAX]).with_timezone("+00:00");
    let extremes = RecordBatch::try_from_iter([
        ("day", Arc::new(Date32Array::from(vec![i32::MAX])) as ArrayRef),
        ("moments", list(Arc::new(last))),
        ("time", Arc::new(Time32SecondArray::from(vec![86_400]))),
        ("length", Arc::new(DurationSecondArray::from(vec![i64::MIN]))),
        ("bytes", Arc::new(BinaryArray::from(vec![&b""[..]]))),
    ])
    .unwrap();
    let text = |format| String::from_utf8(export(std::slice::from_ref(&extremes), format)).unwrap();
    let csv = r#"+5881580-07-11,"[""+294247-01-10T04:00:54.775807Z""]",24:00:00,-PT9223372036854775808S,"""#;
    assert_eq!(text(ExportFormat::Csv).lines().nth(1), Some(csv));
    let json = r#"{"day":"+5881580-07-11","moments":["+294247-01-10T04:00:54.775807Z"],"time":"24:00:00","length":"-PT9223372036854775808S","bytes":""}"#;
    assert_eq!(text(ExportFormat::JsonLines).trim_end(), json);
    assert_eq!(
        read_parquet(export(std::slice::from_ref(&extremes), ExportFormat::Parquet)),
        extremes
    );
}

/// `columns` of numbers and a list, whose rows are in order.
fn wide(columns: i32, ids: std::ops::Range<i32>) -> RecordBatch {
    let numbers = |column| Int32Array::from_iter_values(ids.clone().map(|id| id + column));
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>(
        ids.clone().map(|id| Some([Some(id), None])),
    );
    let numbers =
        (0..columns).map(|column| (format!("c{column}"), Arc::new(numbers(column)) as ArrayRef));
    RecordBatch::try_from_iter(numbers.chain([("list".to_owned(), Arc::new(lists) as _)])).unwrap()
}

#[test]
fn wide_rows_reach_parquet_by_way_of_a_temporary_file() {
    let all = wide(300, 0..500);
    let one_by_one: Vec<_> = (0..500).map(|row| all.slice(row, 1)).collect();
    assert!(read_parquet(export(&one_by_one, ExportFormat::Parquet)) == all);
}

#[test]
#[cfg(target_os = "linux")]
fn the_widest_shard_is_exported_within_two_gibibytes() {
    let (sandbox, all) = (Sandbox::new(), wide(16_383, 0..3));
    sandbox.write("in.parquet", export(std::slice::from_ref(&all), ExportFormat::Parquet));
    sandbox.out("ingest data s in.parquet --workers 1");
    let script = "ulimit -v 2097152 && exec \"$0\" export data s --output out.parquet";
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_tpersist")]).current_dir(sandbox.path(""));
    assert!(shell.status().unwrap().success());
    assert!(
        read_parquet(std::fs::read(sandbox.path("out.parquet")).unwrap()).columns()
            == all.columns()
    );
}
