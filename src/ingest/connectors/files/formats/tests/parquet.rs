use std::sync::Arc;

use ::parquet::arrow::ArrowWriter;
use ::parquet::file::properties::WriterProperties;
use arrow_array::types::Int32Type;
use arrow_array::{
    ArrayRef, DictionaryArray, Int32Array, Int64Array, LargeListArray, NullArray, StringViewArray,
    TimestampMillisecondArray,
};

use super::*;

fn file(columns: Vec<(&str, ArrayRef)>) -> Vec<u8> {
    let columns = columns.into_iter().map(|(name, array)| (name, array, true));
    let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(4)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn numbers(values: impl IntoIterator<Item = i64>) -> Vec<u8> {
    file(vec![("n", Arc::new(Int64Array::from_iter_values(values)))])
}

#[test]
fn types_become_plain() {
    let lists = [Some([Some(1), None]), None];
    let bytes = file(vec![
        ("a", Arc::new(DictionaryArray::<Int32Type>::from_iter(["x", "x"]))),
        ("b", Arc::new(StringViewArray::from(vec![Some("y"), None]))),
        ("c", Arc::new(TimestampMillisecondArray::from(vec![0, 1]).with_timezone("Europe/Oslo"))),
        ("d", Arc::new(LargeListArray::from_iter_primitive::<Int32Type, _, _>(lists))),
        ("e", Arc::new(NullArray::new(2))),
        ("f", Arc::new(Int32Array::from(vec![1, 2]))),
    ]);
    let sink = read(&bytes);
    let types = ["text", "text", "Timestamp(ms, \"+00:00\")", "List(Int32)", "text", "int32"];
    let expected = sink.names().into_iter().zip(types).map(|(name, to)| field(name, to));
    assert_eq!(sink.fields, expected.collect::<Vec<_>>());
    assert_eq!(sink.rows[0], "x|y|1970-01-01T00:00:00Z|[1, ∅]|∅|1");
    assert_eq!(read(gzip(bytes)), sink);
}

#[test]
fn values_are_cast_only_if_none_changes() {
    let parse =
        |values: [i64; 2], to| parse_as(numbers(values), &FileOptions::new(), &[field("N", to)]);
    assert!(matches!(parse([1, 2], "int32"), Ok(Parsed::Rows(_))));
    for (to, wider) in [("int32", "int"), ("float", "text"), ("decimal(9,2)", "decimal(21,2)")] {
        let Ok(Parsed::Misfit { fields, error }) = parse([1, (1 << 53) + 1], to) else {
            panic!("{to}")
        };
        assert_eq!(fields, [field("N", wider)]);
        assert!(error.to_string().starts_with("in, row 2, column \"n\""), "{error}");
    }
    assert!(matches!(parse([1, 2], "timestamp"), Ok(Parsed::Misfit { .. })));
}

#[test]
fn it_resumes_at_any_row_unless_it_changed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, numbers(0..10)).unwrap();
    let open = |from: Option<&FilePosition>| {
        Splitter::open(FileInput::Path(file.path().into()), &FileOptions::new(), from, false)
    };
    let (mut sink, mut splitter) = (Sink::default(), open(None).unwrap());
    while let Some(chunk) = splitter.next(3).unwrap() {
        sink.take(&chunk).unwrap();
        splitter = open(Some(&stored(&splitter))).unwrap();
    }
    assert_eq!(sink, read(numbers(0..10)));
    std::fs::write(&file, numbers(0..11)).unwrap();
    assert_eq!(open(Some(&stored(&splitter))).err().unwrap().kind(), ErrorKind::Conflict);
}

#[test]
fn a_truncated_file_is_an_error() {
    let bytes = numbers(0..10);
    assert_refused(&bytes[..bytes.len() - 1], &["in cannot be read as Parquet"]);
}
