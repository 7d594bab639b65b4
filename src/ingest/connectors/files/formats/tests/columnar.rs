//! Parquet as other writers make it, and Arrow IPC.

use std::sync::Arc;

use ::parquet::arrow::ArrowWriter;
use ::parquet::basic::Compression;
use ::parquet::column::writer::ColumnWriter;
use ::parquet::data_type::Int96;
use ::parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};
use ::parquet::file::writer::SerializedFileWriter;
use ::parquet::schema::parser::parse_message_type;
use arrow_array::builder::{ListBuilder, StringBuilder};
use arrow_array::types::{Int8Type, Int32Type};
use arrow_array::{
    ArrayRef, Date64Array, Decimal128Array, DictionaryArray, Int8Array, Int32Array,
    IntervalYearMonthArray, RunArray, StringArray, UnionArray,
};
use arrow_ipc::writer::{FileWriter, StreamWriter};
use arrow_schema::{DataType, UnionFields};

use super::*;

/// The stored values of one leaf, with their definition and repetition levels.
type Leaf<'a> = (Vec<Vec<u8>>, &'a [i16], &'a [i16]);

/// A file with these columns, in Parquet's own notation, and no word of Arrow.
fn foreign(columns: &str, leaves: &[Leaf<'_>]) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message m {{ {columns} }}")).unwrap());
    let mut file = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    let mut group = file.next_row_group().unwrap();
    for (values, defined, repeated) in leaves {
        fn all<T>(values: &[Vec<u8>], one: impl Fn(Vec<u8>) -> T) -> Vec<T> {
            values.iter().cloned().map(one).collect()
        }
        let words = |bytes: Vec<u8>| {
            Vec::from_iter(bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)))
        };
        let (defined, repeated) = (Some(*defined), (!repeated.is_empty()).then_some(*repeated));
        let mut column = group.next_column().unwrap().unwrap();
        match column.untyped() {
            ColumnWriter::Int96ColumnWriter(own) => {
                own.write_batch(&all(values, |bytes| Int96::from(words(bytes))), defined, repeated)
            }
            ColumnWriter::ByteArrayColumnWriter(own) => {
                own.write_batch(&all(values, Into::into), defined, repeated)
            }
            ColumnWriter::FixedLenByteArrayColumnWriter(own) => {
                own.write_batch(&all(values, Into::into), defined, repeated)
            }
            _ => panic!("a type that these tests do not write"),
        }
        .unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    file.into_inner().unwrap()
}

fn single(column: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
    foreign(&format!("optional {column};"), &[(vec![value.as_ref().to_vec()], &[1], &[])])
}

fn from_arrow(rows: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let mut writer =
        ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

fn stream(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|rows| writer.write(rows).unwrap());
    writer.into_inner().unwrap()
}

fn int96(julian_day: i32, nanos: i64) -> Vec<u8> {
    [&nanos.to_le_bytes()[..], &julian_day.to_le_bytes()].concat()
}

#[test]
fn logical_types_keep_their_meaning() {
    let interval = [14_u32, 3, 4005].map(u32::to_le_bytes).concat();
    for (column, stored, text) in [
        (
            "fixed_len_byte_array(16) v (UUID)",
            &7_u128.to_be_bytes()[..],
            "00000000-0000-0000-0000-000000000007",
        ),
        ("fixed_len_byte_array(12) v (INTERVAL)", &interval, "P1Y2M3DT4.005S"),
        ("fixed_len_byte_array(12) v (INTERVAL)", &[0; 12], "PT0S"),
        ("fixed_len_byte_array(2) v (FLOAT16)", &[0x00, 0x3e], "1.5"),
        ("fixed_len_byte_array(2) v", &[1, 255], "01ff"),
        ("binary v (ENUM)", b"red", "red"),
        ("binary v (DECIMAL(60,2))", &[0xff, 0x6a], "-1.50"),
    ] {
        assert_eq!(read(single(column, stored)).rows, [text], "{column}");
    }
    assert_eq!(read(single("binary v (JSON)", "[1]")).fields, [crate::batch::json_field("v")]);
}

#[test]
fn maps_and_legacy_lists_are_lists() {
    let columns = "optional group tags (MAP) { repeated group map { required binary k (UTF8); optional binary v (ENUM); } }
        repeated binary bare (UTF8);
        optional group old (LIST) { repeated binary array (UTF8); }";
    let (a, b) = (b"a".to_vec(), b"b".to_vec());
    let leaves: [Leaf<'_>; 4] = [
        (vec![a.clone(), b.clone()], &[2, 2, 0], &[0, 1, 0]),
        (vec![b.clone()], &[3, 2, 0], &[0, 1, 0]),
        (vec![a.clone(), b], &[1, 1, 0], &[0, 1, 0]),
        (vec![a], &[0, 2], &[0, 0]),
    ];
    let rows = ["[{key: a, value: b}, {key: b, value: ∅}]|[a, b]|∅", "∅|[]|[a]"];
    assert_eq!(read(foreign(columns, &leaves)).rows, rows);
}

#[test]
fn int96_keeps_every_year_and_nanosecond() {
    let (far, fine) = (int96(5_373_484, 1000), int96(2_440_588, 1));
    let in_list = |values: &[&Vec<u8>]| {
        let values = values.iter().copied().cloned().collect();
        read(foreign("repeated int96 v;", &[(values, &[1, 1], &[0, 1])])).rows
    };
    assert_eq!(
        in_list(&[&far, &int96(1_721_426, 0)]),
        ["[9999-12-31T00:00:00.000001, 0001-01-01T00:00:00]"]
    );
    assert_eq!(
        in_list(&[&far, &fine]),
        ["[9999-12-31T00:00:00.000001, 1970-01-01T00:00:00.000000001]"]
    );
    assert_eq!(read(single("int96 v", &far)).fields, [field("v", "timestamp")]);
    assert_eq!(read(single("int96 v", &fine)).fields, [field("v", "Timestamp(ns)")]);

    // Spark's sum of its last microsecond and the Julian epoch wraps around.
    let (day, julian) = (86_400_000_000, i64::MAX.wrapping_add(2_440_588 * 86_400_000_000));
    let last = single("int96 v", int96((julian / day) as i32, julian % day * 1000));
    let Ok(Parsed::Rows(rows)) = parse_as(last, &FileOptions::new(), &[field("v", "timestamp")])
    else {
        panic!()
    };
    assert_eq!(crate::batch::show(rows.column(0), 0), "+294247-01-10T04:00:54.775807");
}

#[test]
fn columns_that_an_earlier_release_made_keep_their_types() {
    let uuid = single("fixed_len_byte_array(16) v (UUID)", 7_u128.to_be_bytes());
    for (file, stored, text) in [
        (uuid, "Binary", "00000000000000000000000000000007"),
        (single("binary v (ENUM)", "red"), "Binary", "726564"),
        (single("binary v (JSON)", "[1]"), "text", "[1]"),
        (single("int96 v", int96(2_440_589, 0)), "Timestamp(ns)", "1970-01-02T00:00:00"),
    ] {
        let Ok(Parsed::Rows(rows)) = parse_as(file, &FileOptions::new(), &[field("v", stored)])
        else {
            panic!("{stored}")
        };
        assert_eq!(printed(&rows), [text]);
    }
}

/// Long texts, among them repeated, short and null ones, in a column and in lists.
fn long_texts() -> RecordBatch {
    let text = |row: usize| match row % 4 {
        0 => None,
        1 => Some(format!("ø{row}")),
        2 => Some("repeated".repeat(16_000)),
        _ => Some(format!("{row} ").repeat(30_000)),
    };
    let mut lists = ListBuilder::new(StringBuilder::new());
    (0..100).for_each(|row| lists.append_value((row..row + row % 3).map(text)));
    let texts: ArrayRef = Arc::new((0..100).map(text).collect::<StringArray>());
    RecordBatch::try_from_iter([("text", texts), ("list", Arc::new(lists.finish()))]).unwrap()
}

/// Reads a file, none of whose chunks may be much larger than is aimed for.
fn read_in_small_chunks(file: Vec<u8>) -> Vec<String> {
    let mut splitter = Splitter::open(piped(file), &FileOptions::new(), None, false).unwrap();
    let mut sink = Sink::default();
    sink.adopt(&mut splitter).unwrap();
    while let Some(chunk) = splitter.next(usize::MAX).unwrap() {
        assert!(chunk.payload.len() < 3 * CHUNK_BYTES);
        let Ok(Parsed::Rows(rows)) = chunk.parse(&sink.fields, &mut Spelling::default()) else {
            panic!()
        };
        sink.rows.extend(printed(&rows));
    }
    sink.rows
}

#[test]
fn long_values_come_in_small_chunks_under_every_codec() {
    use Compression::{BROTLI, GZIP, LZ4, LZ4_RAW, SNAPPY, UNCOMPRESSED, ZSTD};
    let rows = long_texts();
    let levelled = [GZIP(Default::default()), BROTLI(Default::default()), ZSTD(Default::default())];
    let versions = [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].into_iter().cycle();
    for (codec, version) in
        [UNCOMPRESSED, LZ4, SNAPPY, LZ4_RAW].into_iter().chain(levelled).zip(versions)
    {
        let properties =
            WriterProperties::builder().set_compression(codec).set_writer_version(version);
        let file = from_arrow(&rows, properties.set_encoding(::parquet::basic::Encoding::PLAIN));
        assert!(read_in_small_chunks(file) == printed(&rows), "{codec}");
    }
}

#[test]
fn a_dictionary_of_one_long_value_comes_in_small_chunks() {
    let values = Arc::new(StringArray::from(vec!["x".repeat(100_000)]));
    let texts = DictionaryArray::<Int8Type>::new(Int8Array::from(vec![0; 100]), values);
    let rows = RecordBatch::try_from_iter([("text", Arc::new(texts) as ArrayRef)]).unwrap();
    for file in
        [from_arrow(&rows, WriterProperties::builder()), stream(std::slice::from_ref(&rows))]
    {
        assert!(read_in_small_chunks(file) == printed(&rows));
    }
}

/// A file of one text, with a checksum in the header of its page, which the crate does not write.
fn with_checksum(properties: WriterPropertiesBuilder, change: u32) -> Vec<u8> {
    use ::parquet::file::metadata::{ParquetMetaDataReader, ParquetMetaDataWriter};
    let rows =
        RecordBatch::try_from_iter([("v", Arc::new(StringArray::from(vec!["abc"])) as ArrayRef)]);
    let file =
        bytes::Bytes::from(from_arrow(&rows.unwrap(), properties.set_dictionary_enabled(false)));
    let footer = ParquetMetaDataReader::new().parse_and_finish(&file).unwrap();
    let (group, chunk) = (footer.row_group(0), footer.row_group(0).column(0));
    let end = 4 + chunk.compressed_size() as usize;
    // The magic and three small numbers come first, of which the last is the page's length.
    let crc = (crc32fast::hash(&file[end - usize::from(file[9] / 2)..end]) ^ change).cast_signed();
    let zigzag = (crc << 1 ^ crc >> 31).cast_unsigned();
    let groups =
        [0, 1, 2, 3, 4].map(|at| (zigzag >> (7 * at)) as u8 & 0x7f | u8::from(at < 4) << 7);
    let mut patched = [&file[..10], &[0x15], &groups, &[0x1c], &file[11..end]].concat();
    let chunk = chunk.clone().into_builder().set_total_compressed_size(patched.len() as i64 - 4);
    let group = group.clone().into_builder().set_column_metadata(vec![chunk.build().unwrap()]);
    let footer = footer.into_builder().set_row_groups(vec![group.build().unwrap()]).build();
    ParquetMetaDataWriter::new(&mut patched, &footer).finish().unwrap();
    patched
}

#[test]
fn page_checksums_are_verified() {
    // The crate reads the pages of the one, and we those of the other.
    for codec in [Compression::SNAPPY, Compression::LZ4] {
        let properties = || WriterProperties::builder().set_compression(codec);
        assert_eq!(read(with_checksum(properties(), 0)).rows, ["abc"]);
        assert_refused(with_checksum(properties(), 1), &["checksum"]);
    }
}

fn numbers(range: std::ops::Range<i32>) -> RecordBatch {
    RecordBatch::try_from_iter([("n", Arc::new(Int32Array::from_iter_values(range)) as ArrayRef)])
        .unwrap()
}

#[test]
fn types_that_only_arrow_has_are_read() {
    let variants = [Field::new("i", DataType::Int32, true), Field::new("s", DataType::Utf8, true)];
    let values: Vec<ArrayRef> =
        vec![Arc::new(Int32Array::from(vec![1])), Arc::new(StringArray::from(vec!["x"]))];
    let variants = UnionFields::try_new([0, 1], variants).unwrap();
    let union = UnionArray::try_new(variants, vec![0, 1].into(), Some(vec![0, 0].into()), values);
    let hundreds = Decimal128Array::from(vec![12, 0]).with_precision_and_scale(2, -2).unwrap();
    let rows = RecordBatch::try_from_iter([
        ("union", Arc::new(union.unwrap()) as ArrayRef),
        ("runs", Arc::new(RunArray::<Int32Type>::from_iter(["r", "r"]))),
        ("months", Arc::new(IntervalYearMonthArray::from(vec![12, -1]))),
        ("day", Arc::new(Date64Array::from(vec![Some(86_400_000), None]))),
        ("hundreds", Arc::new(hundreds)),
    ]);
    let expected = ["{i: 1, s: ∅}|r|P1Y|1970-01-02T00:00:00|1200", "{i: ∅, s: x}|r|P-1M|∅|0"];
    assert_eq!(read(stream(&[rows.unwrap()])).rows, expected);
}

#[test]
fn arrow_resumes_at_any_row() {
    let batches = [numbers(0..4), numbers(0..0), numbers(4..10)];
    let mut writer = FileWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|rows| writer.write(rows).unwrap());
    let appended = [stream(&batches[..1]), stream(&batches[1..])].concat();
    for bytes in [writer.into_inner().unwrap(), stream(&batches), appended] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let open = |from: Option<&FilePosition>| {
            Splitter::open(FileInput::Path(file.path().into()), &FileOptions::new(), from, false)
                .unwrap()
        };
        let (mut sink, mut splitter) = (Sink::default(), open(None));
        while let Some(chunk) = splitter.next(3).unwrap() {
            sink.take(&chunk).unwrap();
            splitter = open(Some(&stored(&splitter)));
        }
        assert_eq!(sink.rows, printed(&numbers(0..10)));
        assert!(open(Some(&stored(&splitter))).next(3).unwrap().is_none());
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let whole = stream(&[numbers(0..10)]);
    assert_refused(&whole[..whole.len() - 7], &["in cannot be read as Arrow IPC", "truncated"]);
    assert_refused(&whole[..whole.len() - 16], &["in cannot be read as Arrow IPC"]);
    assert_refused([&whole[..], b"more"].concat(), &["its end is followed"]);
    assert_refused(b"FEA1\0\0\0\0", &["Feather of version 1"]);
    assert_refused(b"PARE\0\0\0\0", &["encrypted"]);
}
