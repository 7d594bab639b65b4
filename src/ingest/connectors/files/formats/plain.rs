//! The types that a shard keeps for those of a typed file, which has many for the same values.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef};

use crate::ingest::values::builder::UTC;

/// The plain type with the same values: no dictionaries, views, large offsets or named zones.
pub(super) fn plain_type(data_type: &DataType) -> DataType {
    use DataType::*;
    let child = |field: &FieldRef| {
        Arc::new(Field::new(field.name(), plain_type(field.data_type()), field.is_nullable()))
    };
    match data_type {
        Null | LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView => Binary,
        Float16 => Float32,
        Dictionary(_, values) => plain_type(values),
        RunEndEncoded(_, values) => plain_type(values.data_type()),
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        Decimal256(precision @ ..=38, scale) => Decimal128(*precision, *scale),
        Timestamp(unit, Some(_)) => Timestamp(*unit, Some(UTC.into())),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => List(child(item)),
        FixedSizeList(item, size) => FixedSizeList(child(item), *size),
        Struct(fields) => Struct(fields.iter().map(child).collect()),
        Map(entries, sorted) => Map(child(entries), *sorted),
        other => other.clone(),
    }
}
