//! Column types and sources' states, in a person's words.

use serde_json::Value;
use timely_persist::arrow_schema::DataType;
use timely_persist::ingest::parse_type;

use crate::output::{count, printable};

/// How much of a state is shown.
const STATE_CHARS: usize = 200;

/// The name that `--type` has for one of Arrow's, where it has another.
pub fn column_type(arrow: &str) -> String {
    let Ok(data_type) = arrow.parse::<DataType>() else { return printable(arrow) };
    if let DataType::Decimal128(precision, scale) = data_type {
        return format!("decimal({precision},{scale})");
    }
    let names = [
        "text",
        "int",
        "int32",
        "int16",
        "float",
        "float32",
        "bool",
        "date",
        "time",
        "timestamp",
        "timestamptz",
    ];
    let name = names.into_iter().find(|name| parse_type(name).is_ok_and(|own| own == data_type));
    printable(name.unwrap_or(arrow))
}

/// Where a shard's rows come from and how far that has been read, as labelled lines.
pub fn source(checkpoint: &str) -> Vec<(&'static str, String)> {
    let saved: Value = serde_json::from_str(checkpoint).unwrap_or_default();
    let known = files(&saved).or_else(|| table(&saved)).or_else(|| airbyte(&saved));
    let (source, state) = known.unzip();
    let state = state.unwrap_or_else(|| checkpoint.to_owned());
    let state = match state.char_indices().nth(STATE_CHARS) {
        Some((cut, _)) => format!("{}… (--json has it all)", &state[..cut]),
        None => state,
    };
    let lines = source.map(|source| ("Source", source)).into_iter().chain([("State", state)]);
    lines.map(|(label, text)| (label, printable(&text))).collect()
}

fn files(saved: &Value) -> Option<(String, String)> {
    let (files, upserted) = (saved["state"]["files"].as_array()?, &saved["state"]["upserted"]);
    let how = match upserted[0].as_str() {
        Some(cursor) => format!(", upserted by {cursor}"),
        None if upserted.is_null() => String::new(),
        None => ", upserted".to_owned(),
    };
    let last = files.last()?;
    let state =
        format!("{} read of {}", count(last[1]["rows"].as_u64()?, "row"), last[0].as_str()?);
    Some((count(files.len() as u64, "file") + &how, state))
}

fn table(saved: &Value) -> Option<(String, String)> {
    let state = &saved["state"];
    let source = format!("table {} of {}", state["table"].as_str()?, state["database"].as_str()?);
    let state = match (saved["cursor"].as_str(), state["highest"]["value"].as_str()) {
        (Some(cursor), Some(highest)) => format!("read up to {cursor} = {highest}"),
        (Some(cursor), None) => format!("no value of {cursor} read yet"),
        (None, _) => "read whole on every run".to_owned(),
    };
    Some((source, state))
}

fn airbyte(saved: &Value) -> Option<(String, String)> {
    let source = format!("Airbyte stream {}", saved["airbyte_stream"]["name"].as_str()?);
    let state = match saved["state"].as_str() {
        Some(text) => serde_json::from_str::<Value>(text)
            .map_or_else(|_| text.to_owned(), |state| state["stream"]["stream_state"].to_string()),
        None if saved["group"].is_null() => "none".to_owned(),
        None => "shared with the connector's other streams".to_owned(),
    };
    Some((source, state))
}

/// A frontier as its times, or `sealed`.
pub fn frontier(times: &[timely_persist::Time]) -> String {
    if times.is_empty() {
        "sealed".to_owned()
    } else {
        times.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }
}
