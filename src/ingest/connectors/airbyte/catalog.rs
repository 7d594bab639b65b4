//! Which streams are read, and in which mode.
//!
//! A discovered catalog and a configured one are read alike, and what either leaves open gets the best
//! choice. The entries are otherwise kept as they came, since they go back to the connector.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::message::Descriptor;
use crate::error::{Hint, Result, err};
use crate::ingest::IngestMode;

/// A stream of a connector, and how it is synced. The example of [`Airbyte`](super::Airbyte) looks at one.
#[derive(Clone, Debug)]
pub struct AirbyteStream {
    pub(super) descriptor: Descriptor,
    pub(super) incremental: bool,
    pub(super) mode: IngestMode,
    pub(super) key: Vec<Vec<String>>,
    pub(super) cursor: Vec<String>,
    /// Its entry in the configured catalog.
    pub(super) configured: Value,
}

impl AirbyteStream {
    /// Its name, after its namespace and a dot if it has one.
    pub fn name(&self) -> String {
        self.descriptor.to_string()
    }

    /// Whether a run resumes from the state that the last one saved.
    pub fn is_incremental(&self) -> bool {
        // An overwrite with only the new records would delete all the others.
        self.incremental && self.mode != IngestMode::Overwrite
    }

    /// What its records do to its shard.
    pub fn mode(&self) -> IngestMode {
        self.mode
    }

    /// The fields of its primary key, with dots in the paths of nested ones.
    pub fn key(&self) -> Vec<String> {
        self.key.iter().map(|path| path.join(".")).collect()
    }

    /// Its cursor field.
    pub fn cursor(&self) -> Option<String> {
        (!self.cursor.is_empty()).then(|| self.cursor.join("."))
    }

    pub(super) fn json_schema(&self) -> &Value {
        &self.configured["stream"]["json_schema"]
    }

    /// Reads an entry of a configured catalog, and fills in the best choice for what it leaves open.
    fn new(mut entry: Value) -> Result<Self> {
        let stream = &entry["stream"];
        let name = stream["name"].as_str().ok_or_else(|| {
            err!(
                InvalidInput,
                [discover = Hint::Discover],
                "a stream has no `stream.name`: {discover} gives a valid catalog"
            )
        })?;
        let descriptor = Descriptor::new(name, stream["namespace"].as_str());
        let wrong = |what: &str| Err(err!(InvalidInput, "stream `{descriptor}`: {what}"));
        let supported = stream["supported_sync_modes"].as_array();
        let incremental = match entry["sync_mode"].as_str() {
            Some("incremental") => true,
            Some("full_refresh") => false,
            Some(_) => return wrong("its sync_mode must be incremental or full_refresh"),
            None => supported.is_some_and(|modes| modes.contains(&json!("incremental"))),
        };
        let own_cursor = stream["source_defined_cursor"] == true;
        let default = path(&stream["default_cursor_field"]);
        let cursor = Some(path(&entry["cursor_field"]))
            .filter(|chosen| !chosen.is_empty() && (!own_cursor || default.is_empty()))
            .unwrap_or(default);
        // A database's table can be read incrementally only once someone has named a cursor.
        let lacks_cursor = stream["source_defined_cursor"] == false && cursor.is_empty();
        let incremental = incremental && !(lacks_cursor && entry["sync_mode"].is_null());
        let key = Some(paths(&entry["primary_key"]))
            .filter(|chosen| !chosen.is_empty())
            .unwrap_or_else(|| paths(&stream["source_defined_primary_key"]));
        let mode = match entry["destination_sync_mode"].as_str() {
            Some("append") => IngestMode::Append,
            Some("append_dedup") if key.is_empty() => {
                return wrong("append_dedup needs a primary_key: give one, or use append");
            }
            Some("append_dedup") => IngestMode::Upsert,
            Some("overwrite") => IngestMode::Overwrite,
            Some(_) => {
                return wrong(
                    "its destination_sync_mode must be append, append_dedup or overwrite",
                );
            }
            None if !incremental => IngestMode::Overwrite,
            None if key.is_empty() => IngestMode::Append,
            None => IngestMode::Upsert,
        };

        entry["sync_mode"] = json!(if incremental { "incremental" } else { "full_refresh" });
        entry["destination_sync_mode"] = json!(match mode {
            IngestMode::Append => "append",
            IngestMode::Upsert => "append_dedup",
            IngestMode::Overwrite => "overwrite",
        });
        (entry["cursor_field"], entry["primary_key"]) = (json!(cursor), json!(key));
        // Connectors insist on these, though catalogs come without them.
        let modes = json!([entry["sync_mode"]]);
        for (name, default) in [("supported_sync_modes", modes), ("json_schema", json!({}))] {
            if entry["stream"][name].is_null() {
                entry["stream"][name] = default;
            }
        }
        Ok(Self { descriptor, incremental, mode, key, cursor, configured: entry })
    }
}

fn path(value: &Value) -> Vec<String> {
    let names = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    names.iter().filter_map(Value::as_str).map(String::from).collect()
}

fn paths(value: &Value) -> Vec<Vec<String>> {
    let mut seen = HashSet::new();
    let all = value.as_array().into_iter().flatten().map(path);
    all.filter(|path| !path.is_empty() && seen.insert(path.clone())).collect()
}

fn entries(catalog: &Value) -> Result<&Vec<Value>> {
    catalog["streams"].as_array().ok_or_else(|| err!(InvalidInput, "it has no list of `streams`"))
}

/// The streams of a catalog, configured or not, that `wanted` names, or all if it names none.
pub fn select(catalog: &Value, wanted: &[String]) -> Result<Vec<AirbyteStream>> {
    let configure = |entry: &Value| match entry["stream"].is_object() {
        true => AirbyteStream::new(entry.clone()),
        false => AirbyteStream::new(json!({ "stream": entry })),
    };
    let mut streams = entries(catalog)?.iter().map(configure).collect::<Result<Vec<_>>>()?;
    let is = |stream: &AirbyteStream, name: &String| {
        stream.descriptor.name == *name || stream.name() == *name
    };
    if let Some(unknown) = wanted.iter().find(|name| !streams.iter().any(|s| is(s, name))) {
        let names: Vec<_> = streams.iter().take(50).map(AirbyteStream::name).collect();
        return Err(err!(NotFound, "there is no stream `{unknown}`; it has {}", names.join(", ")));
    }
    streams.retain(|stream| wanted.is_empty() || wanted.iter().any(|name| is(stream, name)));
    let mut seen = HashSet::new();
    if let Some(twice) = streams.iter().find(|stream| !seen.insert(&stream.descriptor)) {
        return Err(err!(InvalidInput, "stream `{}` is in it twice: remove one", twice.name()));
    }
    Ok(streams)
}

/// Finds the stream that a message speaks of.
#[derive(Default)]
pub struct StreamIndex(HashMap<String, Vec<(Option<String>, usize)>>);

impl StreamIndex {
    pub fn new(streams: &[AirbyteStream]) -> Self {
        let mut index = Self::default();
        for (number, stream) in streams.iter().enumerate() {
            let Descriptor { name, namespace } = stream.descriptor.clone();
            index.0.entry(name).or_default().push((namespace, number));
        }
        index
    }

    /// The streams of a discovered catalog. It fails if that has no list of them.
    pub fn discovered(catalog: &Value) -> Result<Self> {
        let mut index = Self::default();
        for (number, stream) in entries(catalog)?.iter().enumerate() {
            let name = stream["name"].as_str().unwrap_or_default();
            let Descriptor { name, namespace } =
                Descriptor::new(name, stream["namespace"].as_str());
            index.0.entry(name).or_default().push((namespace, number));
        }
        Ok(index)
    }

    /// A message may leave out the namespace where the name alone is clear.
    pub fn find(&self, name: &str, namespace: Option<&str>) -> Option<usize> {
        match (self.0.get(name)?.as_slice(), namespace.filter(|namespace| !namespace.is_empty())) {
            ([(_, only)], None) => Some(*only),
            (all, wanted) => all.iter().find(|(own, _)| own.as_deref() == wanted).map(|s| s.1),
        }
    }

    pub fn get(&self, stream: &Descriptor) -> Option<usize> {
        self.find(&stream.name, stream.namespace.as_deref())
    }
}

/// The configured catalog of these streams.
pub fn configured(streams: &[AirbyteStream]) -> Value {
    json!({ "streams": streams.iter().map(|stream| &stream.configured).collect::<Vec<_>>() })
}
