//! From the states that are committed to those that a connector is handed, and that a summary shows.
//!
//! A `state` object is kept as the connector wrote it, and goes back byte for byte: in an array, or for
//! a `LEGACY` state only its `data`, bare. The one exception is a `GLOBAL` state with a part for a stream
//! that starts over, which would not start over with it.

use std::collections::HashMap;

use super::catalog::{AirbyteStream, StreamIndex};
use super::handle::AirbyteHandle;
use super::message::Descriptor;
use crate::error::{Result, err};
use crate::ingest::Committed;
use crate::ingest::values::json::{Json, quote};

/// The state file for the connector, if there is a state. `names` are those of the streams' shards.
pub fn to_resume(
    committed: &Committed,
    index: &StreamIndex,
    names: &[String],
) -> Result<Option<String>> {
    let own = committed.routes.iter().filter_map(|route| route.state.clone());
    let states: Vec<_> = shared(committed, index, names)?.into_iter().chain(own).collect();
    let bare = match &states[..] {
        [] => return Ok(None),
        [only] => Json::parse(only).and_then(legacy_data),
        // A connector that has begun to write states of streams reads an array, and migrates the rest.
        _ => None,
    };
    Ok(Some(bare.map_or_else(|| format!("[{}]", states.join(",")), |data| data.text.to_owned())))
}

/// The contents of a `LEGACY` state. States of the other types may have a `data` too, for old platforms.
fn legacy_data(state: Json<'_>) -> Option<Json<'_>> {
    state.get("data").filter(|_| state.get_string("type").is_none_or(|kind| kind == "LEGACY"))
}

/// The state of all streams, less the parts for those that start over.
fn shared(committed: &Committed, index: &StreamIndex, names: &[String]) -> Result<Option<String>> {
    let Some(state) = committed.shared_state.as_deref().and_then(Json::parse) else {
        return Ok(None);
    };
    let Some(global) = state.get("global").filter(|_| legacy_data(state).is_none()) else {
        let shared = committed.shared_shard.as_deref().unwrap_or_default();
        return match committed.routes.iter().zip(names).find(|(route, _)| route.was_reset) {
            None => Ok(Some(state.text.to_owned())),
            Some((_, name)) => Err(err!(
                InvalidInput,
                "`{name}` cannot start over alone, since the connector has one state for all streams: reset `{shared}` to start them all over"
            )),
        };
    };
    let all = global.get("stream_states").map(Json::items).unwrap_or_default();
    let is_kept = |entry: &&Json<'_>| {
        let stream = Descriptor::within(**entry).and_then(|stream| index.get(&stream));
        stream.is_none_or(|stream| committed.routes[stream].shares_state)
    };
    let kept: Vec<_> = all.iter().filter(is_kept).map(|entry| entry.text).collect();
    if kept.len() == all.len() {
        return Ok(Some(state.text.to_owned()));
    }
    let global = with_member(global, "stream_states", &format!("[{}]", kept.join(",")));
    Ok(Some(with_member(state, "global", &global)))
}

fn with_member(object: Json<'_>, name: &str, text: &str) -> String {
    let members = object.members().into_iter().map(|(own, value)| {
        format!("{}:{}", quote(&own), if own == name { text } else { value.text })
    });
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

/// Brings the summaries of `streams` up to date.
pub fn report(committed: &Committed, streams: &[AirbyteStream], handle: &AirbyteHandle) {
    let shared = committed.shared_state.as_deref().and_then(Json::parse);
    let global = shared.and_then(|state| state.get("global"));
    let parts = global.and_then(|global| global.get("stream_states")).map(Json::items);
    let part = |part| Some((Descriptor::within(part)?, part.get("stream_state")?));
    let parts: HashMap<_, _> = parts.into_iter().flatten().filter_map(part).collect();
    let common = global.map_or_else(|| shared?.get("data"), |global| global.get("shared_state"));
    let mut summaries = handle.0.summaries.lock();
    for ((summary, route), stream) in summaries.iter_mut().zip(&committed.routes).zip(streams) {
        let own = || Json::parse(route.state.as_ref()?)?.get("stream")?.get("stream_state");
        let state = if route.shares_state {
            parts.get(&stream.descriptor).copied().or(common)
        } else {
            own()
        };
        summary.state = state.map(|state| handle.redact(&state.tidy()));
        summary.committed = route.stats;
    }
}
