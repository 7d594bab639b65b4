//! PostgreSQL's types as a shard's, and their text as values. Change capture goes by this too.

use arrow_schema::{DataType, TimeUnit};
use chrono::{NaiveTime, Timelike};
use tokio_postgres::types::Type;

use crate::ingest::connectors::sql::session::{SqlColumn, SqlType};
use crate::ingest::values::builder::timestamp_type;
use crate::ingest::values::typed::{Decimal, UNCONSTRAINED, Value, decimal_type, unhex};

/// Fixes how a session spells values. None of these statements takes a snapshot.
pub const SPELLING: &str = "SET DateStyle = 'ISO, YMD'; SET IntervalStyle = 'postgres';
    SET TimeZone = 'UTC'; SET extra_float_digits = 3; SET bytea_output = 'hex';
    SET standard_conforming_strings = on";

/// A column of this type and modifier. For a domain, those are its base type's.
pub fn column(name: &str, base: &Type, modifier: i32) -> SqlColumn {
    let (kind, data_type) = match *base {
        Type::BOOL => (SqlType::Bool, DataType::Boolean),
        Type::INT2 => (SqlType::Int, DataType::Int16),
        Type::INT4 => (SqlType::Int, DataType::Int32),
        Type::INT8 | Type::OID => (SqlType::Int, DataType::Int64),
        Type::FLOAT4 => (SqlType::Float32, DataType::Float32),
        Type::FLOAT8 => (SqlType::Float, DataType::Float64),
        Type::NUMERIC => (SqlType::Decimal, numeric_type(modifier)),
        Type::DATE => (SqlType::Date, DataType::Date32),
        Type::TIME => (SqlType::Time, DataType::Time64(TimeUnit::Microsecond)),
        Type::TIMESTAMP => (SqlType::Timestamp, timestamp_type(false)),
        Type::TIMESTAMPTZ => (SqlType::Timestamp, timestamp_type(true)),
        Type::JSON | Type::JSONB => (SqlType::Json, DataType::Utf8),
        Type::BYTEA => (SqlType::Bytes, DataType::Binary),
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME => (SqlType::Text, DataType::Utf8),
        Type::UUID => (SqlType::Uuid, DataType::Utf8),
        _ => (SqlType::Other, DataType::Utf8),
    };
    let type_name = match (base, modifier) {
        // A limit on its length changes no text.
        (&Type::VARCHAR, _) => "text".to_owned(),
        (own, -1) => own.name().to_owned(),
        (own, modifier) => format!("{}/{modifier}", own.name()),
    };
    SqlColumn { name: name.to_owned(), kind, declared: Some(data_type), enforced: true, type_name }
}

/// The modifier is 4 more than the precision in its upper half and a signed 11-bit scale below.
fn numeric_type(modifier: i32) -> DataType {
    if modifier < 4 {
        return UNCONSTRAINED;
    }
    let (precision, scale) = ((modifier - 4) >> 16, (((modifier - 4) & 0x7ff) ^ 0x400) - 0x400);
    decimal_type((precision - scale).max(0).unsigned_abs(), scale.max(0).unsigned_abs())
}

/// Text as SQL spells it, under [`SPELLING`].
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// What Arrow's type cannot hold, such as `NaN` among decimals, stays text.
pub fn value<'a>(kind: SqlType, text: &'a str, bytes: &'a mut Vec<u8>) -> Value<'a> {
    let parsed = match kind {
        SqlType::Bool => Some(Value::Bool(text == "t")),
        SqlType::Int => text.parse().ok().map(Value::Int),
        SqlType::Float32 => text.parse().ok().map(Value::Float32),
        SqlType::Float => text.parse().ok().map(Value::Float),
        SqlType::Decimal => Decimal::parse(text).map(Value::Decimal),
        SqlType::Date | SqlType::Timestamp => Some(Value::moment(text)),
        SqlType::Time => text.parse::<NaiveTime>().ok().map(|time| {
            let seconds = i64::from(time.num_seconds_from_midnight());
            Value::Time(seconds * 1_000_000 + i64::from(time.nanosecond() / 1000), text)
        }),
        SqlType::Json => Some(Value::Json(text)),
        SqlType::Bytes => {
            bytes.clear();
            let decoded = text.strip_prefix("\\x").and_then(|digits| unhex(digits, bytes));
            decoded.map(|()| Value::Bytes(bytes))
        }
        SqlType::Text | SqlType::Uuid | SqlType::Other | SqlType::Any => None,
    };
    parsed.unwrap_or(Value::Text(text))
}
