//! Rust types that read the columns of ingested shards by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use ordered_float::OrderedFloat;
use rust_decimal::Decimal;
use timely_persist::ErrorKind::{BadData, NotFound, TypeMismatch};
use timely_persist::arrow_array::{
    ArrayRef, BinaryArray, Decimal128Array, Int64Array, ListArray, RecordBatch, StringArray,
    StructArray, Time64MicrosecondArray,
};
use timely_persist::arrow_schema::Field;
use timely_persist::{
    Appended, Description, Event, Persist, ReadOptions, Result, Row, Schema, Store, UpdateBatch,
    persist_source,
};
use uuid::Uuid;

use crate::command::Sandbox;
use crate::support::{assert_error, contents, never_inline, rows, workers};

const ID: &str = "67e55044-10b1-426f-9247-bb680e5fe0c8";

fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// Adds these columns to the shard `s`, at its next time.
fn add(store: &Store, columns: &[(&str, ArrayRef)]) {
    let rows = RecordBatch::try_from_iter(columns.iter().cloned()).unwrap();
    let schema = Schema::new(rows.schema().fields().iter().cloned()).unwrap();
    let shard = store.arrow_shard::<u64>("s", &schema).unwrap();
    let time = shard.upper().unwrap()[0];
    let mut builder =
        shard.batch_with(Description::between(time, time + 1), &never_inline()).unwrap();
    builder.add_batch(&UpdateBatch::new(rows, time)).unwrap();
    let batch = builder.finish().unwrap();
    assert_eq!(
        shard.compare_and_append(&[&batch], batch.description()).unwrap(),
        Appended::Committed
    );
}

fn store_of(columns: &[(&str, ArrayRef)]) -> Store {
    let store = Store::in_memory().unwrap();
    add(&store, columns);
    store
}

fn read<D: Row + Ord>(store: &Store) -> Result<Vec<D>> {
    let shard = store.read_shard::<D, u64>("s")?;
    let rows = shard.snapshot(&shard.latest()?.unwrap())?.map(|entry| entry.map(|(row, _)| row));
    let mut rows = rows.collect::<Result<Vec<_>>>()?;
    rows.sort();
    Ok(rows)
}

/// Reads a shard whose one column is `array`.
fn values<D: Row + Ord>(array: ArrayRef) -> Result<Vec<D>> {
    read(&store_of(&[("value", array)]))
}

fn ints(values: &[Option<i64>]) -> ArrayRef {
    Arc::new(Int64Array::from(values.to_vec()))
}

fn texts(values: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(values.to_vec()))
}

fn decimal(digits: i128, scale: i8) -> ArrayRef {
    Arc::new(Decimal128Array::from(vec![digits]).with_precision_and_scale(38, scale).unwrap())
}

#[test]
fn an_ingested_file_reads_as_the_usual_types() {
    rows! {
        #[serde(rename_all = "lowercase")]
        enum Status { Open, Paid }
        struct Order {
            status: Status,
            token: Uuid,
            sent: Option<DateTime<Utc>>,
            seen: NaiveDateTime,
            at: NaiveTime,
            day: NaiveDate,
            weight: OrderedFloat<f64>,
            price: Decimal,
            id: u8,
        }
        struct Local { sent: Option<NaiveDateTime> }
    }
    let sandbox = Sandbox::new();
    let header = "id,other,price,weight,day,at,seen,sent,token,status";
    let row = format!(
        "7,x,12.50,1.5e-3,2024-02-29,10:30:00,2024-03-01 08:00:00.25,2024-03-01T08:00:00+01:00,{ID},paid"
    );
    sandbox.write("a.csv", format!("{header}\n{row}\n"));
    sandbox.out("ingest data s a.csv");
    let store = Store::open(sandbox.path("data")).unwrap();
    let order = Order {
        status: Status::Paid,
        token: parse(ID),
        sent: Some(parse("2024-03-01T07:00:00Z")),
        seen: parse("2024-03-01T08:00:00.250"),
        at: parse("10:30:00"),
        day: parse("2024-02-29"),
        weight: OrderedFloat(0.0015),
        price: Decimal::new(1250, 2),
        id: 7,
    };
    assert_eq!(read::<Order>(&store).unwrap(), std::slice::from_ref(&order));
    assert_error(read::<Local>(&store), TypeMismatch, &["shard `s`", "`sent`", "DateTime<Utc>"]);

    // `shard` reads it too, and leaves it as it is.
    let before = store.open_shard::<u64>("s").unwrap().schema().unwrap();
    let opened = store.shard::<Order, u64>("s").unwrap();
    assert_eq!(contents(&opened, opened.latest().unwrap().unwrap()), [(order.clone(), 1)]);
    assert_eq!(opened.schema().unwrap(), before);

    let copy = store.shard::<Order, u64>("copy").unwrap();
    copy.append(Description::between(0, 1), [(order.clone(), 0, 1)]).unwrap();
    assert_eq!(contents(&copy, 0), [(order, 1)]);
}

#[test]
fn values_fit_exactly_or_are_named() {
    assert_eq!(values::<i8>(ints(&[Some(-128), Some(127)])).unwrap(), [-128, 127]);
    assert_eq!(values::<i128>(ints(&[Some(-1)])).unwrap(), [-1]);
    assert_eq!(values::<u128>(decimal(1 << 100, 0)).unwrap(), [1 << 100]);
    assert_eq!(values::<Option<u16>>(ints(&[None, Some(3)])).unwrap(), [None, Some(3)]);
    assert_eq!(values::<u64>(decimal(u64::MAX.into(), 0)).unwrap(), [u64::MAX]);
    assert_eq!(values::<Decimal>(ints(&[Some(5)])).unwrap(), [5.into()]);
    assert_eq!(
        values::<Decimal>(decimal(15 * 10_i128.pow(34), 35)).unwrap(),
        [Decimal::new(15, 1)]
    );
    assert_eq!(values::<String>(decimal(-150, 2)).unwrap(), ["-1.50"]);
    let id: Uuid = parse(ID);
    assert_eq!(values::<Uuid>(Arc::new(BinaryArray::from_vec(vec![id.as_bytes()]))).unwrap(), [id]);
    let time = Arc::new(Time64MicrosecondArray::from(vec![1]));
    assert_eq!(values::<NaiveTime>(time).unwrap(), [parse("00:00:00.000001")]);

    assert_error(values::<i8>(ints(&[Some(1), Some(128)])), BadData, &["`value`", "128", "i8"]);
    assert_error(values::<u64>(ints(&[Some(-1)])), BadData, &["-1", "u64"]);
    assert_error(values::<u128>(ints(&[Some(-1)])), BadData, &["-1", "u128"]);
    assert_error(values::<i64>(decimal(1 << 70, 0)), BadData, &["i64"]);
    assert_error(values::<i64>(ints(&[None])), BadData, &["null", "Option"]);
    assert_error(values::<Uuid>(texts(&["none"])), BadData, &["none", "Uuid"]);
    // `rust_decimal` alone would round these.
    assert_error(values::<Decimal>(decimal(1, 30)), BadData, &["Decimal"]);
    assert_error(values::<Decimal>(decimal(10_i128.pow(32) + 1, 10)), BadData, &["Decimal"]);
    assert_error(
        values::<Decimal>(texts(&["0.000000000000000000000000000001"])),
        BadData,
        &["Decimal"],
    );

    assert_error(values::<i64>(decimal(150, 2)), TypeMismatch, &["rust_decimal"]);
    assert_error(values::<i64>(texts(&["one"])), TypeMismatch, &["String"]);
    assert_error(values::<String>(ints(&[Some(1)])), TypeMismatch, &["i64"]);
    assert_error(values::<NaiveDate>(decimal(1, 0)), TypeMismatch, &["NaiveDate"]);
}

#[test]
fn a_decimal_is_the_same_float_at_any_scale() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        let digits = random.i128(0..10_i128.pow(15));
        let nearest = OrderedFloat(parse::<f64>(&format!("{digits}e-7")));
        for more in [0, 20] {
            let stored = decimal(digits * 10_i128.pow(more), 7 + more as i8);
            assert_eq!(values::<OrderedFloat<f64>>(stored).unwrap(), [nearest]);
        }
    }
}

#[test]
fn a_field_without_a_column_needs_a_default() {
    fn seven() -> u8 {
        7
    }
    rows! {
        struct Lenient { id: i64, note: Option<String>, #[serde(default = "seven")] tries: u8 }
        struct Strict { id: i64, tries: u8 }
        struct Misspelt { id: i64, full_name: Option<String> }
        struct Unrelated { note: Option<String> }
    }
    let store = store_of(&[("Full Name", texts(&["Ada"])), ("id", ints(&[Some(1)]))]);
    assert_eq!(read::<Lenient>(&store).unwrap(), [Lenient { id: 1, note: None, tries: 7 }]);
    assert_error(read::<Strict>(&store), TypeMismatch, &["`tries`", "Full Name, id"]);
    assert_error(read::<Misspelt>(&store), TypeMismatch, &["rename = \"Full Name\""]);
    assert_error(read::<Unrelated>(&store), TypeMismatch, &["`note`"]);
}

#[test]
fn structs_and_lists_are_read_by_name_too() {
    rows! {
        struct Part { n: u8, id: Uuid, #[serde(default)] tags: Vec<String> }
        struct Whole { part: Option<Part>, parts: Vec<Option<Part>> }
        struct Required { part: Part }
    }
    let columns = vec![texts(&[ID, "hidden"]), texts(&["x", "y"]), ints(&[Some(1), Some(-1)])];
    let field =
        |(name, array): (&str, &ArrayRef)| Field::new(name, array.data_type().clone(), false);
    let fields = ["id", "other", "n"].into_iter().zip(&columns).map(field).collect();
    let part: ArrayRef =
        Arc::new(StructArray::new(fields, columns, Some(vec![true, false].into())));
    let item = Arc::new(Field::new("item", part.data_type().clone(), true));
    let offsets = arrow_buffer::OffsetBuffer::from_lengths([2, 0]);
    let parts: ArrayRef = Arc::new(ListArray::new(item, offsets, Arc::clone(&part), None));

    let one = Part { n: 1, id: parse(ID), tags: Vec::new() };
    let store = store_of(&[("parts", parts), ("part", Arc::clone(&part))]);
    let full = Whole { part: Some(one.clone()), parts: vec![Some(one.clone()), None] };
    assert_eq!(read::<Whole>(&store).unwrap(), [Whole { part: None, parts: Vec::new() }, full]);
    assert_error(read::<Required>(&store), BadData, &["`part`", "null"]);
    let store = store_of(&[("part", part.slice(0, 1))]);
    assert_eq!(read::<Required>(&store).unwrap(), [Required { part: one }]);
}

#[test]
fn every_reader_follows_a_shard_that_widens() {
    rows! { struct Amount { amount: Decimal } }
    let amount = |text| Amount { amount: parse(text) };
    let store =
        store_of(&[("id", ints(&[Some(1), Some(2)])), ("amount", ints(&[Some(5), Some(5)]))]);
    let shard = store.read_shard::<Amount, u64>("s").unwrap();
    let mut listener = shard.listen(&0).unwrap();
    add(&store, &[("amount", decimal(125, 2)), ("new", texts(&["x"]))]);
    assert_eq!(listener.next().unwrap().unwrap(), Event::Updates(vec![(amount("1.25"), 1, 1)]));
    let expected = [(amount("1.25"), 1), (amount("5"), 2)];
    assert_eq!(contents(&shard, 1), expected);
    assert_error(
        shard.append(Description::between(2, 3), [(amount("1"), 2, 1)]),
        TypeMismatch,
        &["to write"],
    );

    let copy = store.shard::<Amount, u64>("copy").unwrap();
    let output = copy.clone();
    workers(2, move |worker| {
        let (source, sink) = worker.dataflow(|scope| {
            let (rows, source) = persist_source(scope, &shard, 1, ReadOptions::default().until(2));
            (source, rows.persist(&output))
        });
        source.finish(worker).unwrap();
        sink.finish(worker).unwrap();
    });
    assert_eq!(contents(&copy, 1), expected);
}

#[test]
fn equal_decimals_cancel_whatever_their_scale() {
    type Priced = (Decimal, BTreeMap<u8, Decimal>);
    let row = |text| -> Priced { (parse(text), [(0, parse(text))].into()) };
    let shard = Store::in_memory().unwrap().shard::<Priced, u64>("s").unwrap();
    let updates = [("1.50", 1), ("1.5", -1), ("0.00", 1), ("-0", -1), ("100", 1), ("100.0", 1)];
    shard
        .append(Description::between(0, 1), updates.map(|(text, diff)| (row(text), 0, diff)))
        .unwrap();
    assert_eq!(contents(&shard, 0), [(row("100"), 2)]);
}

#[test]
fn opening_to_read_creates_and_changes_nothing() {
    rows! {
        enum Shape { Dot(u8), Line(u8) }
        enum Swapped { Line(u8), Dot(u8) }
        struct Old { id: u32, shape: Shape }
        struct New { id: u64, note: Option<String>, shape: Shape }
        struct Misread { shape: Swapped }
    }
    let store = Store::in_memory().unwrap();
    assert_error(store.read_shard::<Old, u64>("s"), NotFound, &["`s`"]);
    assert!(store.shard_names().unwrap().is_empty());

    let shard = store.shard::<Old, u64>("s").unwrap();
    shard
        .append(Description::between(0, 1), [(Old { id: 1, shape: Shape::Dot(2) }, 0, 1)])
        .unwrap();
    let before = shard.schema().unwrap();
    assert_eq!(read::<New>(&store).unwrap(), [New { id: 1, note: None, shape: Shape::Dot(2) }]);
    assert_error(read::<Misread>(&store), TypeMismatch, &["`shape`"]);
    assert_eq!(shard.schema().unwrap(), before);
}
