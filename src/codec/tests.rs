use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray, RecordBatch, StringArray, UInt8Array};
use arrow_schema::Schema;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};

use super::{Row, RowCodec, RowType, TypeMatch};
use crate::error::{Error, ErrorKind, Result};

/// Declares types with the derives that every test needs.
macro_rules! rows {
    ($($item:item)*) => {
        $(#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)] $item)*
    };
}

mod changes;
mod refusals;
mod stored;

rows! {
    struct Visit { page: String, n: u64 }
    enum Colour { Red, Green }
    enum Expr { Add(Box<Expr>, Box<Expr>), Neg(Box<Expr>), Call { args: Vec<Expr> }, Lit(i16), Nil }
    struct Chain { value: u8, next: Option<Box<Chain>> }
    /// Rejects every sample.
    #[serde(try_from = "String")]
    struct Sku(String);
}

impl TryFrom<String> for Sku {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.starts_with("sku") { Ok(Self(text)) } else { Err("not a SKU") }
    }
}

fn sku() -> Sku {
    Sku("sku".into())
}

fn codec<D: Row>() -> RowCodec<D> {
    RowCodec::new().unwrap()
}

fn encode<D: Row>(rows: &[D]) -> Result<Vec<ArrayRef>> {
    let mut encoder = codec().encoder();
    rows.iter().try_for_each(|row| encoder.push(row))?;
    encoder.finish()
}

fn columns<D: Row>() -> String {
    let show = |field: &arrow_schema::Field| {
        let nullable = if field.is_nullable() { "?" } else { "" };
        format!("{} {}{nullable}", field.name(), field.data_type())
    };
    codec::<D>().fields().iter().map(show).collect::<Vec<_>>().join(", ")
}

/// Checks that rows come back from their columns, from a slice of those, and from Parquet.
fn round_trip<D: Row + PartialEq + Debug>(rows: &[D]) {
    let codec = codec::<D>();
    let schema = Arc::new(Schema::new(codec.fields().to_vec()));
    let batch = RecordBatch::try_new(schema.clone(), encode(rows).unwrap()).unwrap();
    assert_eq!(codec.decode(batch.columns()).unwrap(), rows);
    let half = rows.len() / 2;
    assert_eq!(codec.decode(batch.slice(half, rows.len() - half).columns()).unwrap(), rows[half..]);

    let mut writer = ArrowWriter::try_new(Vec::new(), schema, None).unwrap();
    writer.write(&batch).unwrap();
    let file = bytes::Bytes::from(writer.into_inner().unwrap());
    let batches = ParquetRecordBatchReader::try_new(file, 3).unwrap();
    let read = batches.flat_map(|batch| codec.decode(batch.unwrap().columns()).unwrap());
    assert_eq!(read.collect::<Vec<_>>(), rows);

    let json = serde_json::to_string(codec.row_type()).unwrap();
    let stored: RowType = serde_json::from_str(&json).unwrap();
    assert_eq!(&stored, codec.row_type());
    assert_eq!(stored.compare(codec.row_type()), TypeMatch::Same);
}

fn few<S: Strategy>(element: S) -> impl Strategy<Value = Vec<S::Value>> {
    prop::collection::vec(element, 0..5)
}

fn expr() -> impl Strategy<Value = Expr> {
    prop_oneof![Just(Expr::Nil), any::<i16>().prop_map(Expr::Lit)].prop_recursive(4, 16, 3, |e| {
        prop_oneof![
            (e.clone(), e.clone()).prop_map(|(a, b)| Expr::Add(a.into(), b.into())),
            e.clone().prop_map(|a| Expr::Neg(a.into())),
            few(e).prop_map(|args| Expr::Call { args }),
        ]
    })
}

type Scalars = ((bool, char, String), (i8, i16, i32, i64, isize), (u8, u16, u32, u64, usize));
type Awkward = (Option<Option<u8>>, Option<()>, u128, i128, Result<u8, String>, [u8; 20]);

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn scalars_come_back(rows in few(any::<(Scalars, Option<Scalars>, Vec<u8>)>())) {
        round_trip(&rows);
    }

    #[test]
    fn nested_lists_and_options_come_back(
        rows in few(few(prop::option::of((few(any::<Option<(bool, ())>>()), any::<Awkward>())))),
    ) {
        round_trip(&rows);
    }

    #[test]
    fn packed_values_come_back(
        rows in few((any::<Awkward>(), any::<Result<Scalars, Vec<()>>>(), expr())),
        maps in few(any::<(HashMap<u16, Option<bool>>, HashSet<u32>, BTreeSet<i8>)>()),
    ) {
        round_trip(&rows);
        round_trip(&maps);
    }

    #[test]
    fn untraceable_values_come_back(
        rows in few((Just(sku()), any::<(Scalars, Awkward)>(), expr(), any::<HashSet<u8>>())),
    ) {
        round_trip(&rows);
    }

    #[test]
    fn floats_keep_their_bits(bits in few(any::<u64>())) {
        let bits = [bits, vec![0, 1 << 63, u64::MAX, 0x7ff0_0000_0000_0001]].concat();
        let rows = bits.iter().map(|&b| (f64::from_bits(b), Ok(f32::from_bits(b as u32))));
        let rows: Vec<(f64, Result<f32, ()>)> = rows.collect();
        let read = codec::<(f64, Result<f32, ()>)>().decode(&encode(&rows).unwrap()).unwrap();
        for (bits, (wide, narrow)) in bits.into_iter().zip(read) {
            prop_assert_eq!((wide.to_bits(), narrow.unwrap().to_bits()), (bits, bits as u32));
        }
    }

    #[test]
    fn damaged_bytes_fail_or_are_another_value(value in expr(), at: usize, byte: u8) {
        let mut bytes = encode(&[value]).unwrap()[0].as_binary::<i32>().value(0).to_vec();
        let at = at % bytes.len();
        prop_assert!(decode_bytes::<Expr>(&bytes[..at]).is_err());
        bytes[at] = byte;
        if let Ok(rows) = decode_bytes::<Expr>(&bytes) {
            let again = encode(&rows).unwrap();
            prop_assert_eq!(again[0].as_binary::<i32>().value(0), bytes);
        }
    }
}

fn decode_bytes<D: Row>(bytes: &[u8]) -> Result<Vec<D>> {
    codec().decode(&[Arc::new(BinaryArray::from_vec(vec![bytes]))])
}

#[test]
fn rows_without_data_keep_their_count() {
    rows! { struct Empty {} struct Marker; }
    round_trip(&[(), (), ()]);
    round_trip(&[(Empty {}, Marker, [0u8; 0])]);
    round_trip(&[Some(Empty {}), None]);
    round_trip(&[vec![(), ()], vec![]]);
    round_trip(&[Ok::<(), ()>(()), Err(())]);
    round_trip(&[None, Some(None), Some(Some(None)), Some(Some(Some(())))]);
}

#[test]
fn validating_types_get_typed_columns() {
    type Common = (uuid::Uuid, NonZeroU32, IpAddr, Duration, PathBuf, SystemTime, Arc<str>, u8);
    let row: Common = (
        uuid::Uuid::from_u128(7),
        NonZeroU32::MAX,
        "::2".parse().unwrap(),
        Duration::MAX,
        "a/b".into(),
        SystemTime::UNIX_EPOCH,
        "text".into(),
        1,
    );
    round_trip(&[row]);
    assert!(!codec::<Common>().read_back);
    assert!(columns::<Common>().ends_with("_6 Utf8, _7 UInt8"));
    round_trip(&[timely::order::Product::new(1u64, Box::new(2u32))]);
    round_trip(&[(std::ffi::OsString::from("a"), std::ffi::CString::from(c"b"), 1..=2)]);
}

#[test]
fn dates_get_typed_columns() {
    use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc, Weekday};

    /// Stored as chrono stores it, without the feature that would rebuild Arrow for the tests.
    #[derive(Debug, PartialEq)]
    struct Text<T>(T);
    impl<T: Debug> Serialize for Text<T> {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            to.collect_str(&format_args!("{:?}", self.0))
        }
    }
    impl<'de, T: std::str::FromStr<Err: std::fmt::Display>> Deserialize<'de> for Text<T> {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            <&str>::deserialize(from)?.parse().map(Self).map_err(serde::de::Error::custom)
        }
    }

    type Local = (Text<NaiveDate>, Text<NaiveTime>, Text<NaiveDateTime>, Text<Weekday>);
    type Dates = (Local, Text<DateTime<Utc>>, u8);
    let now = DateTime::from_timestamp(1_700_000_000, 123).unwrap();
    let local =
        (Text(now.date_naive()), Text(now.time()), Text(now.naive_utc()), Text(Weekday::Fri));
    round_trip::<Dates>(&[(local, Text(now), 1)]);
    assert!(columns::<Dates>().ends_with("_1 Utf8, _2 UInt8"));
}

#[test]
fn a_type_that_rejects_every_sample_hides_only_later_tuple_elements() {
    rows! { struct Item { sku: Sku, n: u8, other: Option<Sku>, colour: Colour } }
    assert_eq!(columns::<Item>(), "sku Utf8, n UInt8, other Utf8?, colour Utf8");
    round_trip(&[Item { sku: sku(), n: 1, other: Some(sku()), colour: Colour::Green }]);
    assert_eq!(columns::<(u8, Sku, u8)>(), "_0 UInt8, _1 Utf8, _2 Binary");
    assert_eq!(columns::<(Result<Sku, u8>, Vec<Sku>, u8)>().rsplit(' ').next(), Some("UInt8"));
}

#[test]
fn recursive_types_are_traced_whole() {
    rows! {
        struct Nest(Vec<Nest>);
        struct Dir { entries: BTreeMap<String, Entry> }
        enum Entry { Link(Box<Dir>, u8), File(Visit) }
        struct Wrap<T> { inner: T }
    }
    round_trip(&[Nest(vec![Nest(vec![]), Nest(vec![Nest(vec![])])])]);
    let link = Entry::Link(Box::new(Dir { entries: BTreeMap::new() }), 1);
    round_trip(&[Dir { entries: [("a".into(), link)].into() }]);
    round_trip(&[chain(1), chain(3)]);
    assert!(!codec::<(Nest, Dir, Expr, Chain)>().read_back);
    assert_eq!(columns::<Chain>(), "value UInt8, next Binary?");
    assert_eq!(columns::<Wrap<Wrap<u8>>>(), "inner.inner UInt8");
}

fn chain(len: usize) -> Chain {
    let link = |next| Chain { value: 1, next };
    (1..len).fold(link(None), |next, _| link(Some(Box::new(next))))
}

#[test]
fn whatever_depth_is_written_can_be_read() {
    round_trip(&[chain(129)]);
    assert_eq!(encode(&[chain(130)]).unwrap_err().kind(), ErrorKind::BadData);
    let error = decode_bytes::<Expr>(&[1; 100_000]).unwrap_err();
    assert!(error.to_string().contains("levels deep"), "{error}");
}

#[test]
fn a_false_count_allocates_nothing() {
    let count = [0xff, 0xff, 0xff, 0xff, 0x0f];
    assert!(decode_bytes::<HashSet<()>>(&count).is_err());
    assert!(decode_bytes::<HashMap<u64, String>>(&count).is_err());
}

#[test]
fn variants_are_found_by_name() {
    rows! { enum Odd { #[serde(skip)] Hidden, #[serde(alias = "A")] Shown(u8), Last } }
    round_trip(&[Odd::Last, Odd::Shown(1)]);
    assert!(encode(&[Odd::Hidden]).is_err());
}

#[test]
fn equal_hash_collections_give_equal_columns() {
    type Hashed = (HashMap<u32, u32>, Vec<HashSet<u32>>);
    let hashed = || -> Hashed { ((0..200).map(|n| (n, n)).collect(), vec![(0..200).collect()]) };
    assert_eq!(encode(&[hashed()]).unwrap(), encode(&[hashed()]).unwrap());
    assert_eq!(encode(&[(sku(), hashed())]).unwrap(), encode(&[(sku(), hashed())]).unwrap());
}

#[test]
fn wrong_columns_are_an_error() {
    let bytes = |values: &[Option<u8>]| Arc::new(UInt8Array::from(values.to_vec())) as ArrayRef;
    let text = |value: &str| Arc::new(StringArray::from(vec![value])) as ArrayRef;
    let pairs = codec::<(u8, u8)>();
    assert!(pairs.decode(&[]).is_err());
    assert!(pairs.decode(&[bytes(&[Some(1)]), text("1")]).is_err());
    assert!(pairs.decode(&[bytes(&[Some(1)]), bytes(&[])]).is_err());
    assert!(pairs.decode(&[bytes(&[Some(1)]), bytes(&[None])]).is_err());
    assert!(codec::<char>().decode(&[text("ab")]).is_err());
    assert!(codec::<Colour>().decode(&[text("Blue")]).is_err());
}

#[test]
fn finish_resets_and_leaves_no_spare_capacity() {
    let mut encoder = codec::<(u64, Option<String>)>().encoder();
    for rows in [1025, 1, 0] {
        (0..rows).for_each(|n| encoder.push(&(n, (n != 1).then(|| "abc".into()))).unwrap());
        let bytes = encoder.bytes();
        let columns = encoder.finish().unwrap();
        assert_eq!((columns[1].len() as u64, encoder.bytes()), (rows, 0));
        let held: usize = columns.iter().map(|column| column.get_buffer_memory_size()).sum();
        assert!(held.abs_diff(bytes) <= 4, "{held} bytes hold {bytes}");
    }
}

#[test]
fn a_value_over_a_gibibyte_is_an_error() {
    // Zeroed pages that are never touched take no memory.
    let huge = bytes::Bytes::from(vec![0; (1 << 30) + 1]);
    let too_large = |error: Error| error.to_string().contains("1 GiB");
    assert!(encode(std::slice::from_ref(&huge)).is_err_and(too_large));
    assert!(encode(&[Ok::<_, ()>(huge)]).is_err_and(too_large));
}

#[test]
fn a_codec_crosses_threads_whatever_its_rows() {
    fn shared(_: impl Send + Sync) {}
    fn sent(_: impl Send) {}
    shared(codec::<std::rc::Rc<u8>>());
    sent(codec::<std::rc::Rc<u8>>().encoder());
}
