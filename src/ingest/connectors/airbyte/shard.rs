//! A stream's shard: its name, its columns, and the route by which records get there.
//!
//! The catalog may change from run to run, and the shard's rows must keep their meaning. So a stream
//! keeps its shard, and a column takes a new type only if that holds all its old values.

use std::collections::HashSet;

use serde_json::json;

use super::catalog::AirbyteStream;
use super::table::{META, RecordColumns};
use super::types;
use crate::batch::Schema;
use crate::error::{Error, ErrorKind, Hint, Result, err};
use crate::ingest::values::json::JsonType;
use crate::ingest::{IngestMode, MultiIngest, Route};
use crate::shard::Store;

/// The name under which connectors' states are stored.
pub const SOURCE: &str = "airbyte";

const DELETED: &str = "_ab_cdc_deleted_at";
const MAX_NAME_CHARS: usize = 240;

/// A name for each stream's shard. A stream whose own name cannot be a shard's, or belongs to
/// another stream, gets a hash after it. It keeps that whichever streams a later run has.
pub fn names(store: &Store, prefix: &str, streams: &[AirbyteStream]) -> Result<Vec<String>> {
    let mut taken = HashSet::new();
    let name = |stream: &AirbyteStream| {
        let (name, namespace) = (&stream.descriptor.name, &stream.descriptor.namespace);
        let plain = format!("{prefix}{}", stream.descriptor);
        let valid: String = plain.chars().filter(|c| *c != '\0').take(MAX_NAME_CHARS).collect();
        let identity = json!([namespace, name]).to_string();
        let hashed =
            format!("{valid}_{:016x}", twox_hash::XxHash3_64::oneshot(identity.as_bytes()));
        if valid != plain || plain.is_empty() || store.find_shard::<u64>(&hashed)?.is_some() {
            return Ok(hashed);
        }
        let label = store.find_shard(&plain)?.map(|shard| MultiIngest::label(SOURCE, &shard));
        let label = match label.transpose() {
            // Opening the shard says what to do about that.
            Err(error) if error.kind() == ErrorKind::TypeMismatch => None,
            label => label?.flatten(),
        };
        let foreign = label.is_some_and(|label| label != json!(stream.descriptor));
        Ok(if !foreign && taken.insert(plain.clone()) { plain } else { hashed })
    };
    streams.iter().map(name).collect()
}

/// Creates or extends a stream's shard. Gives the route to it, and where the fields of records go.
pub fn open(store: &Store, name: &str, stream: &AirbyteStream) -> Result<(Route, RecordColumns)> {
    let (mut columns, upserts) = (columns(stream), stream.mode == IngestMode::Upsert);
    let name_of =
        |path: &Vec<String>| columns.iter().find(|c| c.path == *path).map(|c| c.name.clone());
    let mut key: Vec<String> = stream.key.iter().filter_map(name_of).collect();
    let cursor = name_of(&stream.cursor).filter(|_| !stream.cursor.is_empty());
    let deleted = name_of(&vec![DELETED.to_owned()]);
    let within = |error: Error| error.in_shard(name);
    if let Some(shard) = store.find_shard(name)? {
        let foreign = |what| {
            within(err!(
                TypeMismatch,
                [prefix = Hint::Prefix],
                "{what}: give the connector's shards a {prefix}"
            ))
        };
        MultiIngest::label(SOURCE, &shard).map_err(|error| match error.kind() {
            ErrorKind::TypeMismatch => foreign("its saved state is of another kind of source"),
            _ => error,
        })?;
        let stored = shard.schema()?;
        stored.positions([META]).map_err(|_| foreign("no connector made this shard"))?;
        keep_types(name, &stored, &mut columns, cursor.as_deref()).map_err(within)?;
        // Other modes only sort by the key, and any will do for that.
        key.retain(|_| upserts);
    }
    let schema = Schema::new(columns.iter().map(|column| column.kind.field(&column.name)));
    let schema = schema.and_then(|schema| schema.with_key(&key)).map_err(within)?;
    let shard = store.arrow_shard(name, &schema)?;

    let stored = shard.schema()?;
    let column = |field: &arrow_schema::Field| {
        let declared = columns.iter().find(|column| column.name == *field.name());
        let path = declared.map_or_else(|| vec![field.name().clone()], |c| c.path.clone());
        Ok((JsonType::of(field).ok_or_else(|| within(foreign_column(field)))?, path))
    };
    let kinds = stored.fields().iter().map(column).collect::<Result<_>>()?;
    let table = RecordColumns::new(
        stored.arrow(),
        kinds,
        stored.positions(key.iter().filter(|_| upserts))?,
    );
    let mut route = Route::new(&shard, stream.mode).label(json!(stream.descriptor));
    route = cursor.into_iter().fold(route, Route::cursor);
    route = deleted.into_iter().filter(|_| upserts).fold(route, Route::deleted_when);
    Ok((if stream.is_incremental() { route } else { route.full_refresh() }, table))
}

struct PlannedColumn {
    name: String,
    kind: JsonType,
    path: Vec<String>,
}

/// The declared fields, those that the key, the cursor and deletes need besides, and [`META`].
fn columns(stream: &AirbyteStream) -> Vec<PlannedColumn> {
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
        let kind = if name == DELETED { JsonType::Text } else { types::kind_at(schema, &path) };
        PlannedColumn { name, kind, path }
    };
    let meta = PlannedColumn { name: META.to_owned(), kind: JsonType::Json, path: Vec::new() };
    paths.into_iter().map(plan).chain([meta]).collect()
}

/// Gives a column its stored type where the catalog's would not hold the stored values as they are.
fn keep_types(
    shard: &str,
    stored: &Schema,
    columns: &mut [PlannedColumn],
    cursor: Option<&str>,
) -> Result<()> {
    for field in stored.fields() {
        let old = JsonType::of(&field).ok_or_else(|| foreign_column(&field))?;
        let changed =
            |column: &&mut PlannedColumn| column.name == *field.name() && column.kind != old;
        let Some(column) = columns.iter_mut().find(changed) else { continue };
        let (is_key, is_cursor) =
            (stored.key().contains(&&*column.name), cursor == Some(&column.name));
        if !old.widens_to(column.kind, is_key, is_cursor) {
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
