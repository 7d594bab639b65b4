//! A connector that says what a test tells it to.

use serde_json::{Value, json};
use timely_persist::ingest::Airbyte;

use crate::command::Sandbox;

pub const SYNC: &str = "airbyte data --connector 'sh connector' --config config.json";

const CONNECTOR: &str = r#"cd "$(dirname "$0")"
if [ "$1" != read ]; then exec cat "$1.out"; fi
cp "$3" got-config; cp "$5" got-catalog
if [ -n "$7" ]; then cp "$7" got-state; else : >got-state; fi
cat read.out
. ./then
"#;

pub struct Script(pub Sandbox);

impl std::ops::Deref for Script {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.0
    }
}

impl Script {
    pub fn new(streams: &[Value]) -> Self {
        let script = Self(Sandbox::new());
        let fields = json!({"pin": {"type": "string", "airbyte_secret": true}, "host": {}});
        let spec = json!({"connectionSpecification": {"properties": fields}});
        script.write("connector", CONNECTOR);
        script.write("config.json", "{}");
        script.write("spec.out", json!({"type": "SPEC", "spec": spec}).to_string());
        let status = r#"{"type":"CONNECTION_STATUS","connectionStatus":{"status":"SUCCEEDED"}}"#;
        script.write("check.out", status);
        script.offers(streams);
        script
    }

    pub fn offers(&self, streams: &[Value]) {
        let catalog = json!({"type": "CATALOG", "catalog": {"streams": streams}});
        self.write("discover.out", catalog.to_string());
    }

    /// The next `read` prints `lines`, and then runs the shell commands of `then`.
    pub fn prints(&self, lines: &[String], then: &str) {
        self.write("read.out", lines.iter().map(|line| format!("{line}\n")).collect::<String>());
        self.write("then", then);
    }

    /// Syncs `lines`, which must succeed. Gives standard error.
    #[track_caller]
    pub fn syncs(&self, lines: &[String]) -> String {
        self.prints(lines, "");
        self.says(SYNC, 0, &[])
    }

    /// The same connector for the library.
    pub fn airbyte(&self) -> Airbyte {
        Airbyte::new(["sh".into(), self.path("connector")]).config(self.path("config.json"))
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// The state file that a run gets now.
    pub fn saved_state(&self) -> String {
        self.prints(&[], "exit 1");
        self.says(SYNC, 1, &["`read` failed"]);
        self.read("got-state")
    }

    pub fn ids(&self, shard: &str) -> Vec<i64> {
        ids(self, shard)
    }
}

#[track_caller]
pub fn rows(sandbox: &Sandbox, shard: &str) -> Vec<Value> {
    let lines = sandbox.out(&format!("export data '{shard}' --format jsonl"));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Sorted. A shard that has no commit yet has none.
pub fn ids(sandbox: &Sandbox, shard: &str) -> Vec<i64> {
    if sandbox.inspect(&format!("data '{shard}'"))["upper"] == json!([0]) {
        return Vec::new();
    }
    let mut ids: Vec<_> =
        rows(sandbox, shard).iter().filter_map(|row| row["id"].as_i64()).collect();
    ids.sort_unstable();
    ids
}

/// A stream that is read in full, and so overwritten.
pub fn full(name: &str) -> Value {
    let (whole, text) = (json!({"type": "integer"}), json!({"type": ["null", "string"]}));
    json!({"name": name, "json_schema": {"properties": {"id": whole, "at": whole, "text": text}}})
}

/// `stream` with other members.
pub fn with(mut stream: Value, members: Value) -> Value {
    stream.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    stream
}

pub fn appended(name: &str) -> Value {
    let modes = ["full_refresh", "incremental"];
    with(full(name), json!({"supported_sync_modes": modes, "default_cursor_field": ["at"]}))
}

pub fn keyed(name: &str) -> Value {
    with(appended(name), json!({"source_defined_primary_key": [["id"]]}))
}

pub fn record_at(stream: &str, data: impl std::fmt::Display, emitted_at: u64) -> String {
    let stream = json!(stream);
    format!(
        r#"{{"type":"RECORD","record":{{"stream":{stream},"data":{data},"emitted_at":{emitted_at}}}}}"#
    )
}

pub fn record(stream: &str, data: impl std::fmt::Display) -> String {
    record_at(stream, data, 1)
}

pub fn id(stream: &str, id: i64) -> String {
    record(stream, json!({"id": id}))
}

pub fn message(state: impl std::fmt::Display) -> String {
    format!(r#"{{"type":"STATE","state":{state}}}"#)
}

pub fn own(stream: &str, state: Value) -> Value {
    json!({"type": "STREAM", "stream": {"stream_descriptor": {"name": stream}, "stream_state": state}})
}

pub fn state(stream: &str, at: i64) -> String {
    message(own(stream, json!({"at": at})))
}

pub fn global(at: i64) -> Value {
    json!({"type": "GLOBAL", "global": {"shared_state": {"at": at}}})
}
