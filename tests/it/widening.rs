//! Widening a column changes no value, and never leaves a shard that cannot be read or written.

use std::sync::Arc;

use arrow_cast::display::array_value_to_string;
use proptest::prelude::*;
use timely_persist::arrow_array::{
    Array, ArrayRef, Decimal128Array, Float32Array, Int64Array, ListArray, RecordBatch, StructArray,
};
use timely_persist::arrow_schema::TimeUnit::{Microsecond, Millisecond, Second};
use timely_persist::arrow_schema::{DataType, Field};
use timely_persist::storage::Operation;
use timely_persist::timely::dataflow::InputHandleVec;
use timely_persist::{
    Appended, Arrow, Batch, BufferOptions, Description, ErrorKind, Persist, ReadOptions, Result,
    Schema, Shard, Store, UpdateBatch,
};

use crate::support::*;

type Table = Shard<Arrow, u64>;

const MICROS: DataType = DataType::Timestamp(Microsecond, None);

fn schema(data_type: &DataType) -> Schema {
    Schema::new([Field::new("value", data_type.clone(), true)]).unwrap()
}

fn table(data_type: &DataType) -> Table {
    World::default().healthy().arrow_shard("s", &schema(data_type)).unwrap()
}

/// Integers as values of a type, in its own unit.
fn values(data_type: &DataType, numbers: &[i64]) -> ArrayRef {
    if data_type.is_decimal() {
        let units = Decimal128Array::from_iter_values(numbers.iter().map(|&n| n.into()));
        return Arc::new(units.with_data_type(data_type.clone()));
    }
    let mut array: ArrayRef = Arc::new(Int64Array::from(numbers.to_vec()));
    if data_type.primitive_width() == Some(4) {
        array = arrow_cast::cast(&array, &DataType::Int32).unwrap();
    }
    arrow_cast::cast(&array, data_type).unwrap()
}

fn batch(shard: &Table, array: &ArrayRef, diff: i64, inline: bool) -> Result<Batch<u64>> {
    let time = shard.upper()?[0];
    let options = if inline { BufferOptions::default() } else { never_inline() };
    let mut builder = shard.batch_with(Description::between(time, time + 1), &options)?;
    let rows = RecordBatch::try_from_iter([("value", Arc::clone(array))])?;
    builder.add_batch(&UpdateBatch::new(rows, time).with_diffs(vec![diff; array.len()])?)?;
    builder.finish()
}

fn commit(shard: &Table, batch: &Batch<u64>) -> Result<()> {
    let appended = shard.compare_and_append(&[batch], batch.description())?;
    assert_eq!(appended, Appended::Committed);
    Ok(())
}

fn write(shard: &Table, array: &ArrayRef, diff: i64, inline: bool) -> Result<()> {
    commit(shard, &batch(shard, array, diff, inline)?)
}

fn read_with(shard: &Table, options: &ReadOptions<u64>) -> Result<Vec<String>> {
    let mut rows = Vec::new();
    for updates in shard.snapshot_with(&shard.latest()?.unwrap(), options)? {
        let column = Arc::clone(updates?.rows().column(0));
        rows.extend((0..column.len()).map(|row| array_value_to_string(&column, row).unwrap()));
    }
    Ok(rows)
}

fn read(shard: &Table) -> Result<Vec<String>> {
    read_with(shard, &ReadOptions::default())
}

#[test]
fn a_widening_that_a_stored_value_does_not_fit_is_refused() {
    let cases = [
        (DataType::Date32, i32::MAX.into(), MICROS, "+5881580-07-11"),
        (DataType::Timestamp(Millisecond, None), i64::MAX, MICROS, "+292278994-08-17T07:12:55.807"),
    ];
    for ((narrow, number, wide, text), inline) in cases.iter().flat_map(|c| [(c, true), (c, false)])
    {
        let shard = table(narrow);
        write(&shard, &values(narrow, &[*number]), 1, inline).unwrap();
        assert_error(shard.evolve(&schema(wide)), ErrorKind::TypeMismatch, &["`value`", text]);
        assert_eq!(shard.schema().unwrap(), schema(narrow));
        shard.evolve(&schema(&DataType::Utf8)).unwrap();
        assert_eq!(read(&shard).unwrap(), [*text]);
    }
}

#[test]
fn a_writer_on_the_old_schema_cannot_commit_what_does_not_fit() {
    for inline in [true, false] {
        let shard = table(&DataType::Date32);
        let [near, far] = [1, i32::MAX.into()].map(|days| values(&DataType::Date32, &[days]));
        let [fit, unfit] = [&near, &far].map(|days| batch(&shard, days, 1, inline).unwrap());
        shard.evolve(&schema(&MICROS)).unwrap();
        assert_error(commit(&shard, &unfit), ErrorKind::BadData, &["`value`", "+5881580-07-11"]);
        commit(&shard, &fit).unwrap();
        assert_error(write(&shard, &far, 1, inline), ErrorKind::BadData, &["`value`"]);
        assert_eq!(read(&shard).unwrap(), ["1970-01-02T00:00:00"]);
    }
}

#[test]
fn a_writer_on_the_old_schema_commits_though_others_commit_whenever_it_reads_its_part() {
    let world = World::default();
    let narrow = schema(&DataType::Date32);
    let shard = world.manual(&world.faults).arrow_shard("s", &narrow).unwrap();
    let old = batch(&shard, &values(&DataType::Date32, &[1]), 1, false).unwrap();
    let other = world.healthy().arrow_shard::<u64>("s", &schema(&MICROS)).unwrap();
    let faults = world.faults.clone();
    world.faults.script(move |operation, _| {
        if operation == Operation::Get {
            let gets = faults.calls(Operation::Get) as u64;
            assert!(gets < 20, "the part is read again after each lost race");
            other.hold("busy", &gets).unwrap();
        }
        None
    });
    commit(&shard, &old).unwrap();
    assert!(world.faults.calls(Operation::Get) > 0);
    world.faults.heal();
    assert_eq!(read(&shard).unwrap(), ["1970-01-02T00:00:00"]);
}

#[test]
fn of_a_widening_and_an_unfit_append_that_race_exactly_one_wins() {
    for round in 0..40 {
        let world = World::default();
        let open = || world.healthy().arrow_shard::<u64>("s", &schema(&DataType::Date32)).unwrap();
        let (writer, widener) = (open(), open());
        write(&writer, &values(&DataType::Date32, &[1]), 1, false).unwrap();
        let far = values(&DataType::Date32, &[i32::MAX.into()]);
        let unfit = batch(&writer, &far, 1, round % 2 == 0).unwrap();
        let (widened, appended) = std::thread::scope(|scope| {
            let widened = scope.spawn(|| widener.evolve(&schema(&MICROS)));
            std::thread::sleep(std::time::Duration::from_micros(round * 50));
            let appended = commit(&writer, &unfit);
            (widened.join().unwrap(), appended)
        });
        assert_ne!(widened.is_ok(), appended.is_ok(), "{widened:?}, {appended:?}");
        assert!(writer.verify().unwrap().damage.is_empty());
    }
}

#[test]
fn a_retraction_and_a_key_find_their_row_after_integer_decimal_text() {
    let (shard, five) = (table(&DataType::Int64), values(&DataType::Int64, &[5]));
    write(&shard, &five, 1, true).unwrap();
    shard.evolve(&schema(&DataType::Decimal128(21, 2))).unwrap();
    shard.evolve(&schema(&DataType::Utf8)).unwrap();
    assert_eq!(read_with(&shard, &ReadOptions::default().key_range(5..=5)).unwrap(), ["5.00"]);
    write(&shard, &five, -1, true).unwrap();
    assert_eq!(read(&shard).unwrap(), [""; 0]);
}

#[test]
fn every_time_of_day_and_duration_has_a_text_of_its_own() {
    let cases = [
        (DataType::Time64(Microsecond), [-1, 86_400_000_000], ["-00:00:00.000001", "24:00:00"]),
        (
            DataType::Duration(Second),
            [i64::MIN, i64::MAX],
            ["-PT9223372036854775808S", "PT9223372036854775807S"],
        ),
    ];
    for (data_type, numbers, texts) in cases {
        let shard = table(&data_type);
        write(&shard, &values(&data_type, &numbers), 1, false).unwrap();
        shard.evolve(&schema(&DataType::Utf8)).unwrap();
        assert_eq!(read(&shard).unwrap(), texts);
    }
}

#[test]
fn nans_stay_apart_and_in_order_as_wider_floats() {
    let shard = table(&DataType::Float32);
    let nans = [0x7f80_0001, 0x7fc0_0000, 0x7fc0_0001].map(f32::from_bits);
    let nans: ArrayRef = Arc::new(Float32Array::from(nans.to_vec()));
    write(&shard, &nans, 1, false).unwrap();
    shard.evolve(&schema(&DataType::Float64)).unwrap();
    assert!(shard.verify().unwrap().damage.is_empty());
    write(&shard, &nans, -1, false).unwrap();
    assert_eq!(read(&shard).unwrap(), [""; 0]);
}

#[test]
fn a_decimal_beyond_its_precision_is_refused_however_deep_it_lies() {
    let short = DataType::Decimal128(5, 2);
    let plain = values(&short, &[99_999, 100_000]);
    let field = Arc::new(Field::new("item", short.clone(), true));
    let offsets = arrow_buffer::OffsetBuffer::from_lengths([1, 1]);
    let list = ListArray::new(Arc::clone(&field), offsets, Arc::clone(&plain), None);
    let record = |nulls| StructArray::new([Arc::clone(&field)].into(), vec![plain.clone()], nulls);
    for array in [Arc::clone(&plain), Arc::new(list), Arc::new(record(None))] {
        let shard = table(array.data_type());
        assert_error(write(&shard, &array, 1, true), ErrorKind::BadData, &["`value`", "1000.00"]);
        write(&shard, &array.slice(0, 1), 1, true).unwrap();
    }
    let hidden: ArrayRef = Arc::new(record(Some(vec![true, false].into())));
    write(&table(hidden.data_type()), &hidden, 1, false).unwrap();

    // Scaling this one up wraps around to zero.
    let huge: ArrayRef = Arc::new(Decimal128Array::from(vec![1 << 126]).with_data_type(short));
    let wider = table(&DataType::Decimal128(7, 4));
    assert_error(write(&wider, &huge, 1, true), ErrorKind::BadData, &["`value`"]);
}

#[test]
fn a_sink_refuses_a_decimal_beyond_its_precision() {
    let short = DataType::Decimal128(5, 2);
    let shard = table(&short);
    let rows = RecordBatch::try_from_iter([("value", values(&short, &[100_000]))]).unwrap();
    let target = shard.clone();
    let mut outcomes = workers(1, move |worker| {
        let mut input = InputHandleVec::<u64, RecordBatch>::new();
        let sink = worker.dataflow(|scope| input.to_stream(scope).persist(&target));
        input.send(rows.clone());
        drop(input);
        sink.finish(worker)
    });
    assert_error(outcomes.remove(0), ErrorKind::BadData, &["`value`", "1000.00"]);
    assert_eq!(shard.upper().unwrap(), at(0));
}

#[cfg(feature = "cli")]
#[test]
fn an_ingest_whose_widening_is_refused_names_the_column_and_the_value() {
    let sandbox = crate::command::Sandbox::new();
    let far = values(&DataType::Date32, &[i32::MAX.into()]);
    let rows = RecordBatch::try_from_iter([("value", far)]).unwrap();
    let mut file = parquet::arrow::ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    file.write(&rows).unwrap();
    sandbox.write("a.parquet", file.into_inner().unwrap());
    sandbox.out("ingest data s a.parquet");
    sandbox.write("b.csv", "value\n2024-01-01T10:00:00\n");
    sandbox.says("ingest data s a.parquet b.csv", 1, &["`value`", "+5881580-07-11", "text"]);

    let shard = Store::open(sandbox.path("data")).unwrap().open_shard("s").unwrap();
    shard.evolve(&schema(&DataType::Utf8)).unwrap();
    sandbox.out("ingest data s a.parquet b.csv");
    assert_eq!(read(&shard).unwrap(), ["+5881580-07-11", "2024-01-01T10:00:00"]);
}

#[test]
fn a_decimal_type_that_no_part_can_hold_is_refused() {
    for data_type in [(0, 0), (39, 0), (2, 5)].map(|(p, s)| DataType::Decimal128(p, s)) {
        let refused = Schema::new([Field::new("value", data_type, true)]);
        assert_error(refused, ErrorKind::TypeMismatch, &["`value`"]);
    }
}

/// A shard of `tests/unfit-store`, which a release without these checks wrote:
///
/// - `timestamps` has the dates 1 and `i32::MAX` inline, and was widened to microseconds.
/// - `text` has the same, and was widened on to text.
/// - `decimals` has 1.00 and 10000000000.00 inline, in a column of five digits.
fn unfit_shard(name: &str) -> (tempfile::TempDir, Table) {
    let folder = tempfile::tempdir().unwrap();
    let source = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/unfit-store");
    for file in ["log.sqlite", "timely-persist-store"] {
        std::fs::copy(source.join(file), folder.path().join(file)).unwrap();
    }
    let shard = Store::open(folder.path()).unwrap().open_shard(name).unwrap();
    (folder, shard)
}

#[test]
fn a_shard_that_was_widened_unchecked_takes_appends_and_reads_as_text() {
    let texts = ["+5881580-07-11T00:00:00", "1970-01-02T00:00:00"];
    assert_eq!(read(&unfit_shard("text").1).unwrap(), texts);

    let (_folder, shard) = unfit_shard("timestamps");
    assert_error(read(&shard), ErrorKind::BadData, &["`value`", "+5881580-07-11", "text"]);
    let day = values(&DataType::Date32, &[1]);
    (0..1100).for_each(|_| write(&shard, &day, 1, true).unwrap());
    shard.evolve(&schema(&DataType::Utf8)).unwrap();
    shard.compact().unwrap();
    assert_eq!(read(&shard).unwrap(), texts);
}

#[test]
fn a_stored_decimal_beyond_its_precision_stays_inline_until_its_column_holds_it() {
    let (_folder, shard) = unfit_shard("decimals");
    write(&shard, &values(&DataType::Decimal128(5, 2), &[200]), 1, true).unwrap();
    assert_error(shard.flush(), ErrorKind::BadData, &["`value`", "10000000000.00", "widen"]);
    assert_eq!(shard.verify().unwrap().parts, 1);
    assert_eq!(read(&shard).unwrap(), ["1.00", "2.00", "10000000000.00"]);
    shard.evolve(&schema(&DataType::Decimal128(20, 3))).unwrap();
    shard.compact().unwrap();
    assert_eq!(read(&shard).unwrap(), ["1.000", "2.000", "10000000000.000"]);
}

/// Lists of types, each of which widens to all that follow it.
fn ladders() -> Vec<Vec<DataType>> {
    use DataType::*;
    let moments = |zone: Option<Arc<str>>| {
        [Second, Millisecond, Microsecond].map(|unit| Timestamp(unit, zone.clone()))
    };
    let ladders = [
        vec![Int32, Int64, Decimal128(21, 2), Decimal128(38, 10), Decimal256(76, 40)],
        vec![Int16, Float32, Float64],
        vec![Decimal128(19, 0), Decimal256(25, 3), Decimal128(30, 5)],
        [Date32].into_iter().chain(moments(None)).collect(),
        moments(Some("+02:00".into())).to_vec(),
        vec![Time32(Millisecond)],
        vec![Duration(Millisecond)],
    ];
    ladders.into_iter().map(|ladder| [ladder, vec![Utf8]].concat()).collect()
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn rows_stay_apart_and_can_be_retracted_after_any_chain_of_widenings(
        ladder in prop::sample::select(ladders()),
        numbers in prop::sample::subsequence(
            vec![i64::MIN, -1 << 50, i32::MIN.into(), -1, 0, 5, 32_767, i32::MAX.into(), i64::MAX],
            1..5,
        ),
        steps in prop::collection::vec(any::<(bool, bool)>(), 5),
        inline: bool,
    ) {
        // A number that the first type cannot hold is a null.
        let array = values(&ladder[0], &numbers);
        let distinct = array.len() - array.null_count().saturating_sub(1);
        let shard = table(&ladder[0]);
        write(&shard, &array, 1, inline).unwrap();
        for (wider, (take, compact)) in ladder[1..].iter().zip(steps) {
            if take && let Err(error) = shard.evolve(&schema(wider)) {
                prop_assert!(matches!(wider, DataType::Timestamp(..)), "{}", error);
                prop_assert_eq!(error.kind(), ErrorKind::TypeMismatch);
            }
            if compact {
                shard.compact().unwrap();
            }
            let rows = shard.snapshot(&0).unwrap().map(|updates| updates.unwrap().len());
            prop_assert_eq!(rows.sum::<usize>(), distinct);
        }
        write(&shard, &array, -1, inline).unwrap();
        prop_assert_eq!(shard.snapshot(&1).unwrap().count(), 0);
        prop_assert!(shard.verify().unwrap().damage.is_empty());
    }
}
