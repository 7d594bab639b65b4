//! Airbyte syncs of several streams, with a state for each stream or one for all.

use serde_json::{Value, json};
use timely_persist::SinkStats;
use timely_persist::ingest::IngestMode::{self, Append, Overwrite, Upsert};

use crate::airbyte_script::{self as script, Script};
use crate::path::Path;
use crate::records::{self, STEP, new_in, offered};
use crate::sweep::sweep;
use crate::view::{self, Seen};
use crate::world::World;

/// A full refresh has no part in a global state.
fn streams(global: bool) -> impl Iterator<Item = (&'static str, IngestMode)> {
    [("a", Append), ("k", Upsert), ("f", Overwrite)].into_iter().take(if global { 2 } else { 3 })
}

/// Prints the lines of `all` that the saved state does not cover. Each starts with the name of the
/// state's member that would, and the number of its record.
const RESUME: &str = r#"exec awk 'FILENAME == "got-state" { state = $0; next }
    { covered = match(state, "\"" $1 "\":[0-9]+") ? substr(state, RSTART + 4, RLENGTH - 4) : 0 }
    $2 >= covered + 0 { print $3 }' got-state all"#;

/// All that the connector has in a round, for [`RESUME`].
fn messages(round: usize, global: bool) -> String {
    let mut lines = String::new();
    for at in 0..new_in(round).end {
        let (id, at, text) = records::record(at);
        let mut states = String::new();
        for (name, mode) in streams(global).filter(|(_, mode)| offered(*mode, round).contains(&at))
        {
            let member = if global { "g" } else { name };
            // The full refresh outweighs the rows that are due, so those are spilled with it.
            let pad = "x".repeat(if mode == Overwrite { 600 } else { 0 });
            let record =
                script::record(name, json!({"id": id, "at": at, "text": text, "pad": pad}));
            lines += &format!("{member} {at} {record}\n");
            let state = match global {
                true => json!({"type": "GLOBAL", "global": {"shared_state": {"g": at + 1}}}),
                false => script::own(name, json!({member: at + 1})),
            };
            if (at + 1) % STEP == 0 && (mode == Upsert || (mode == Append && !global)) {
                states += &format!("{member} {at} {}\n", script::message(state));
            }
        }
        lines += &states;
    }
    lines
}

/// A stream's rows, and the state that the connector would be given for it.
fn seen(world: &World, name: &str, mode: IngestMode) -> Seen {
    let Seen { rows, progress } = view::shard(world, name);
    let saved = match progress["group"]["shard"].as_str() {
        Some(group) => view::shard(world, group).progress,
        None => progress,
    };
    let progress = match saved["state"].as_str() {
        Some(state) => serde_json::from_str(state).unwrap(),
        None if mode == Overwrite && !rows.is_empty() => saved,
        None => Value::Null,
    };
    Seen { rows, progress }
}

fn sync(world: &World, global: bool) -> Path<'_> {
    let (whole, text) = (json!({"type": "integer"}), json!({"type": "string"}));
    let fields = json!({"id": whole, "at": whole, "text": text, "pad": text});
    let offers = [script::appended("a"), script::keyed("k"), script::full("f")]
        .map(|stream| script::with(stream, json!({"json_schema": {"properties": fields}})));
    let script = std::rc::Rc::new(Script::new(&offers[..streams(global).count()]));
    script.prints(&[], RESUME);
    let connector = script.clone();

    let mut path = records::writing("k", move |run| {
        let buffers = records::buffers(world, run.round).working_buffer_bytes(1024);
        // In the first round, what is spilled moves on to parts at once.
        let buffers = if run.round == 0 { buffers.local_store_bytes(1) } else { buffers };
        let airbyte = connector.airbyte().workers(1).buffer_options(buffers);
        let mut total = SinkStats::default();
        airbyte.connect()?.sync(run.store)?.iter().for_each(|stream| total += stream.committed);
        Ok(total)
    })
    .set_up(move |round| script.write("all", messages(round, global)))
    .reaches(&["retractions"]);

    for (name, mode) in streams(global) {
        let covered = move |state: &Value| match global {
            true => state["global"]["shared_state"]["g"].as_i64(),
            false => state["stream"]["stream_state"][name].as_i64(),
        };
        path = path.output(records::output(move || seen(world, name, mode), mode, covered));
    }
    path
}

#[test]
fn states_of_streams() {
    sweep(|world| sync(world, false).always_strike(0, "write"));
}

#[test]
fn global_state() {
    sweep(|world| sync(world, true));
}
