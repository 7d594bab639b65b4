//! A stream's shard: its name, its columns, and what its checkpoint holds.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::catalog::AirbyteStream;
use super::column::Kind;
use super::group::Tag;
use super::message::Descriptor;
use super::table::{META, Table};
use super::types;
use crate::batch::{BufferOptions, Schema};
use crate::dataflow::commit::Target;
use crate::dataflow::upsert::{self, Rules};
use crate::error::{Error, Hint, Result, err};
use crate::ingest::IngestMode;
use crate::shard::{Append, Arrow, Shard, State, Store, checkpoint_text, stage_parts};
use crate::time::frontier::typed;
use crate::time::{Frontier, Time};

const DELETED: &str = "_ab_cdc_deleted_at";
const MAX_NAME_CHARS: usize = 240;

/// The checkpoint of a stream's shard.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Saved {
    pub airbyte_stream: Descriptor,
    /// The stream's own state. As a string it comes back byte for byte, even if it has a `NaN`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Tag>,
}

impl Saved {
    pub fn of(state: &State) -> Result<Option<Self>> {
        state.checkpoint.as_deref().map(serde_json::from_str).transpose().map_err(|_| {
            err!(TypeMismatch, [prefix = Hint::Prefix], "its saved state is of another kind of source: give the connector's shards a {prefix}, or reset the state")
        })
    }
}

/// A name for each stream's shard. A stream whose own name cannot be a shard's, or belongs to
/// another stream, gets a hash after it. It keeps that whichever streams a later run has.
pub fn names(store: &Store, prefix: &str, streams: &[AirbyteStream]) -> Result<Vec<String>> {
    let mut taken = HashSet::new();
    let name = |stream: &AirbyteStream| {
        let Descriptor { name, namespace } = &stream.descriptor;
        let plain = format!("{prefix}{}", stream.descriptor);
        let valid: String = plain.chars().filter(|c| *c != '\0').take(MAX_NAME_CHARS).collect();
        let identity = serde_json::json!([namespace, name]).to_string();
        let hashed =
            format!("{valid}_{:016x}", twox_hash::XxHash3_64::oneshot(identity.as_bytes()));
        if valid != plain || plain.is_empty() || store.existing_shard(&hashed)?.is_some() {
            return Ok(hashed);
        }
        let saved = store
            .existing_shard(&plain)?
            .and_then(|shard| Saved::of(&shard.core.last_seen()).ok()?);
        let foreign = saved.is_some_and(|saved| saved.airbyte_stream != stream.descriptor);
        Ok(if !foreign && taken.insert(plain.clone()) { plain } else { hashed })
    };
    streams.iter().map(name).collect()
}

/// A writer of `shard` that expects it to be as in `state`.
pub fn target(shard: &Shard<Arrow, u64>, state: &State, options: &BufferOptions) -> Target {
    let core = Arc::clone(&shard.core);
    Target {
        layout: core.layout_of(state),
        parts: stage_parts(&core),
        options: core.buffer_options(options),
        upper: state.upper.clone(),
        seal: false,
        retain: None,
        stats: Default::default(),
        core,
    }
}

pub fn frontier(time: u64) -> Frontier {
    Frontier::from_elem(Time::from(time))
}

/// The first time that `target` has not committed.
pub fn next_time(target: &Target) -> Result<u64> {
    let time = typed(&target.upper).into_option().filter(|time| *time < u64::MAX / 2);
    time.ok_or_else(|| target.core.overtaken(&target.upper, &Frontier::new()))
}

/// A stream's end of its shard.
pub struct Outlet {
    pub shard: Shard<Arrow, u64>,
    pub target: Target,
    pub saved: Saved,
    pub mode: IngestMode,
    pub rules: Rules,
    pub incremental: bool,
    /// The stored rows that upserts have read since this was last taken.
    pub reread: u64,
}

impl Outlet {
    /// Creates or extends the shard.
    pub fn open(
        store: &Store,
        name: &str,
        stream: &AirbyteStream,
        options: &BufferOptions,
    ) -> Result<(Self, Table)> {
        let (mut columns, upserts) = (columns(stream), stream.mode == IngestMode::Upsert);
        let name_of =
            |path: &Vec<String>| columns.iter().find(|c| c.path == *path).map(|c| c.name.clone());
        let mut key: Vec<String> = stream.key.iter().filter_map(name_of).collect();
        let cursor = name_of(&stream.cursor).filter(|_| !stream.cursor.is_empty());
        let rules = Rules { cursor, deleted: name_of(&vec![DELETED.to_owned()]) };
        if let Some(shard) = store.existing_shard(name)? {
            let state = shard.core.state()?;
            Saved::of(&state)?;
            if state.schema.positions([META]).is_err() {
                return Err(err!(
                    TypeMismatch,
                    [prefix = Hint::Prefix],
                    "no connector made this shard: give the connector's shards a {prefix}"
                ));
            }
            keep_types(name, &state.schema, &mut columns, rules.cursor.as_deref())?;
            // Other modes only sort by the key, and any will do for that.
            key.retain(|_| upserts);
        }
        let schema = Schema::new(columns.iter().map(|column| column.kind.field(&column.name)))?;
        let shard = store.arrow_shard(name, &schema.with_key(&key)?)?;

        let state = shard.core.state()?;
        let mut target = target(&shard, &state, options);
        let column = |field: &arrow_schema::Field| {
            let declared = columns.iter().find(|column| column.name == *field.name());
            let path = declared.map_or_else(|| vec![field.name().clone()], |c| c.path.clone());
            Ok((Kind::of(field).ok_or_else(|| foreign_column(field))?, path))
        };
        let stored = state.schema.fields().iter().map(column).collect::<Result<_>>()?;
        let table = Table::new(stored, state.schema.positions(key.iter().filter(|_| upserts))?);
        if upserts {
            target.layout = upsert::staging(&target.layout)?;
        }
        let blank = Saved { airbyte_stream: stream.descriptor.clone(), state: None, group: None };
        let saved = Saved::of(&state)?.unwrap_or(blank);
        let (mode, incremental) = (stream.mode, stream.is_incremental());
        Ok((Self { shard, target, saved, mode, rules, incremental, reread: 0 }, table))
    }

    /// Commits `append` with `saved` as its checkpoint, up to `upper` or one time at least.
    pub fn append(&mut self, append: Append, upper: u64, saved: Saved) -> Result<()> {
        let upper = frontier(upper.max(next_time(&self.target)? + 1));
        let checkpoint = Some(checkpoint_text(&saved)?);
        self.target.append_alone(Append { upper, checkpoint, ..append })?;
        self.saved = saved;
        Ok(())
    }
}

struct Planned {
    name: String,
    kind: Kind,
    path: Vec<String>,
}

/// The declared fields, those that the key, the cursor and deletes need besides, and [`META`].
fn columns(stream: &AirbyteStream) -> Vec<Planned> {
    let schema = stream.json_schema();
    let mut paths: Vec<Vec<String>> =
        types::fields(schema).map(|name| vec![name.clone()]).collect();
    let may_delete = paths.is_empty() || paths.iter().any(|path| path[0].starts_with("_ab_cdc_"));
    let mut needed = stream.key.clone();
    if stream.mode == IngestMode::Upsert {
        needed.push(stream.cursor.clone());
        needed.extend(may_delete.then(|| vec![DELETED.to_owned()]));
    }
    for path in needed {
        if !path.is_empty() && !paths.contains(&path) {
            paths.push(path);
        }
    }
    let mut taken = HashSet::from([META.to_owned()]);
    let plan = |path: Vec<String>| {
        let mut name = path.join(".");
        while !taken.insert(name.clone()) {
            name.insert(0, '_');
        }
        // Any value marks a delete, so none may be lost to a type.
        let kind = if name == DELETED { Kind::Text } else { types::kind_at(schema, &path) };
        Planned { name, kind, path }
    };
    let meta = Planned { name: META.to_owned(), kind: Kind::Json, path: Vec::new() };
    paths.into_iter().map(plan).chain([meta]).collect()
}

/// Gives a column its stored type where the catalog's would not hold the stored values as they are.
fn keep_types(
    shard: &str,
    stored: &Schema,
    columns: &mut [Planned],
    cursor: Option<&str>,
) -> Result<()> {
    for field in stored.fields() {
        let old = Kind::of(&field).ok_or_else(|| foreign_column(&field))?;
        let changed = |column: &&mut Planned| column.name == *field.name() && column.kind != old;
        let Some(column) = columns.iter_mut().find(changed) else { continue };
        let widens = match (old, column.kind) {
            // As text, 10 would come before 9.
            (Kind::Integer | Kind::BigInteger | Kind::Number, Kind::Text)
                if cursor == Some(&column.name) =>
            {
                false
            }
            (Kind::Integer, Kind::BigInteger) | (Kind::Date, Kind::Timestamp) => true,
            (Kind::Integer | Kind::BigInteger | Kind::Boolean | Kind::Date, Kind::Text) => true,
            // A key must be spelled as it was, or its rows would no longer be found.
            (Kind::Number | Kind::Time | Kind::Timestamp | Kind::Instant, Kind::Text) => {
                !stored.key().contains(&column.name.as_str())
            }
            _ => false,
        };
        if !widens {
            let (name, new) = (&column.name, column.kind);
            tracing::warn!(
                "shard `{shard}`: column `{name}` stays {old:?}, though the catalog has {new:?}; values that do not fit go to {META}"
            );
            column.kind = old;
        }
    }
    Ok(())
}

fn foreign_column(field: &arrow_schema::Field) -> Error {
    let (name, kind) = (field.name(), field.data_type());
    err!(
        TypeMismatch,
        [prefix = Hint::Prefix],
        "column `{name}` holds {kind}, which no connector writes: give the connector's shards a {prefix}"
    )
}
