//! The columns that a JSON Schema stands for. Whatever is unclear is kept as JSON.

use serde_json::Value;

use crate::ingest::values::json::JsonType;

/// How many references and unions are followed, since they can form circles.
const MAX_HOPS: usize = 16;

/// The schema that `schema` comes to, past references and unions with null.
fn resolve<'a>(root: &'a Value, mut schema: &'a Value) -> &'a Value {
    for _ in 0..MAX_HOPS {
        let referred = schema["$ref"].as_str().and_then(|to| root.pointer(to.strip_prefix('#')?));
        let only = ["anyOf", "oneOf", "allOf"].into_iter().find_map(|union| {
            let mut options =
                schema[union].as_array()?.iter().filter(|option| option["type"] != "null");
            options.next().filter(|_| options.next().is_none() && schema["type"].is_null())
        });
        let Some(next) = referred.or(only) else { break };
        schema = next;
    }
    schema
}

/// The names of the fields that a stream's schema declares.
pub fn fields(root: &Value) -> impl Iterator<Item = &String> {
    resolve(root, root)["properties"].as_object().into_iter().flat_map(|fields| fields.keys())
}

/// The kind of column for the value at `path`.
pub fn kind_at(root: &Value, path: &[String]) -> JsonType {
    let schema = path.iter().fold(root, |schema, name| &resolve(root, schema)["properties"][name]);
    kind(resolve(root, schema))
}

/// A keyword's one value besides null, whether or not it is in a list.
fn only(value: &Value) -> Option<&str> {
    let Some(list) = value.as_array() else { return value.as_str() };
    let mut names = list.iter().filter_map(Value::as_str).filter(|name| *name != "null");
    match (names.next(), names.next(), names.next()) {
        (Some("integer"), Some("number"), None) | (Some("number"), Some("integer"), None) => {
            Some("number")
        }
        (name, None, _) => name,
        _ => None,
    }
}

fn kind(schema: &Value) -> JsonType {
    let known = |to: &str| to.strip_prefix("WellKnownTypes.json#/definitions/").map(well_known);
    if let Some(kind) = schema["$ref"].as_str().and_then(known) {
        return kind;
    }
    match (only(&schema["type"]), only(&schema["format"]), only(&schema["airbyte_type"])) {
        (Some("boolean"), ..) => JsonType::Boolean,
        (Some("integer" | "number" | "string"), _, Some("big_integer")) => JsonType::BigInteger,
        (Some("number"), _, Some("big_number")) => JsonType::Json,
        (Some("integer"), ..) | (Some("number"), _, Some("integer")) => JsonType::Integer,
        (Some("number"), ..) => JsonType::Number,
        (Some("string"), _, Some("timestamp_without_timezone")) => JsonType::Timestamp,
        (Some("string"), Some("date-time"), _)
        | (Some("string"), _, Some("timestamp_with_timezone")) => JsonType::Instant,
        (Some("string"), Some("date"), _) => JsonType::Date,
        (Some("string"), _, Some("time_without_timezone")) => JsonType::Time,
        (Some("string"), ..) => JsonType::Text,
        _ => JsonType::Json,
    }
}

fn well_known(name: &str) -> JsonType {
    match name {
        "Boolean" => JsonType::Boolean,
        "Integer" => JsonType::Integer,
        "Number" => JsonType::Number,
        "Date" => JsonType::Date,
        "TimeWithoutTimezone" => JsonType::Time,
        "TimestampWithoutTimezone" => JsonType::Timestamp,
        "TimestampWithTimezone" => JsonType::Instant,
        "String" | "BinaryData" | "TimeWithTimezone" => JsonType::Text,
        _ => JsonType::Json,
    }
}
