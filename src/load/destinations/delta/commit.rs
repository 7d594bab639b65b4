//! The version of a table that a step makes: its actions, and how it becomes part of the log.

use std::fs::{self, File};
use std::io::{ErrorKind::AlreadyExists, Write};
use std::path::Path;

use arrow_schema::{DataType, TimeUnit};
use serde_json::{Value, json};

use super::writer::now;
use crate::delta::actions::{FileAction, Metadata, Protocol, Transaction};
use crate::delta::schema::TableLayout;
use crate::delta::{LOG_FOLDER, TableSnapshot, checkpoint, commit_name};
use crate::error::{Error, Hint, Result, err};
use crate::load::destinations::load_folder::{failed, sync};
use crate::load::{Step, TableSetup};

/// The `appId` of our `txn` actions.
pub(super) const APPLICATION: &str = "timely-persist";

/// A checkpoint follows every so many versions, unless the table has its own `delta.checkpointInterval`.
const CHECKPOINT_INTERVAL: u64 = 10;

/// How long a checkpoint lists a removed file, unless the table has its own rule. Then it does so for good.
const TOMBSTONE_MILLIS: i64 = 7 * 24 * 3600 * 1000;

/// The features that a writer of each version before 7 has beyond the one before, from version 2.
const IMPLIED_FEATURES: [&[&str]; 5] = [
    &["appendOnly", "invariants"],
    &["checkConstraints"],
    &["changeDataFeed", "generatedColumns"],
    &["columnMapping"],
    &["identityColumns"],
];

/// With those, the features that ask nothing of a writer which does not use them.
const HARMLESS_FEATURES: [&str; 4] =
    ["deletionVectors", "timestampNtz", "vacuumProtocolCheck", "variantType"];

/// Fails, and names the reason, if the table has rules for its writers that a load does not follow.
pub(super) fn check_writable(table: &TableSnapshot) -> Result<()> {
    let TableSnapshot { protocol, metadata, .. } = table;
    protocol.check_readable()?;
    let is_known =
        |name: &str| IMPLIED_FEATURES.concat().contains(&name) || HARMLESS_FEATURES.contains(&name);
    let feature = protocol.writer_features.iter().flatten().find(|name| !is_known(name));
    let is_rule = |name: &&String| match (name.as_str(), metadata.property(name)) {
        ("delta.appendOnly", value) => value == Some("true"),
        ("delta.columnMapping.mode", value) => value.is_some_and(|mode| mode != "none"),
        (name, _) => name.starts_with("delta.constraints."),
    };
    let in_schema = ["delta.invariants", "delta.generationExpression", "delta.identity.start"];
    let in_schema =
        in_schema.into_iter().find(|rule| metadata.schema_string.contains(&format!("\"{rule}\"")));
    let rule =
        feature.or(metadata.configuration.keys().find(is_rule)).map(String::as_str).or(in_schema);
    match rule.or((protocol.min_writer_version > 7).then_some("minWriterVersion")) {
        Some(rule) => Err(err!(
            Conflict,
            "the Delta table has `{rule}`, which a load does not follow: remove that, or the table"
        )),
        None => Ok(()),
    }
}

/// The error for a table that no longer holds what was loaded.
pub(super) fn changed(table: &str) -> Error {
    err!(
        Conflict,
        [replace = Hint::Replace],
        "another writer has changed the rows or columns of `{table}`: to make it anew from the shard, pass {replace}"
    )
}

/// The least protocol that has all of `old`, and allows these columns.
fn protocol_for(layout: &TableLayout, old: &Protocol) -> Protocol {
    const LOCAL_TIMES: &str = "timestampNtz";
    let mut new = old.clone();
    new.min_reader_version = old.min_reader_version.max(1);
    new.min_writer_version = if old.min_writer_version == 0 { 2 } else { old.min_writer_version };
    let local_time = DataType::Timestamp(TimeUnit::Microsecond, None);
    if layout.columns.iter().any(|column| column.kind.has(&local_time))
        && !old.reader_features.iter().flatten().any(|name| name == LOCAL_TIMES)
    {
        // From these versions on, a table names each of its features.
        let implied =
            IMPLIED_FEATURES.iter().take(old.min_writer_version.saturating_sub(1) as usize);
        let implied =
            || implied.flat_map(|names| names.iter().map(|name| name.to_string())).collect();
        new.writer_features.get_or_insert_with(implied).push(LOCAL_TIMES.to_owned());
        let mapping = || Vec::from_iter(old.maps_columns().then(|| "columnMapping".to_owned()));
        new.reader_features.get_or_insert_with(mapping).push(LOCAL_TIMES.to_owned());
        (new.min_reader_version, new.min_writer_version) = (3, 7);
    }
    new
}

/// The table's metadata after a step, unless that stays as it is.
fn metadata_for(
    step: &Step,
    layout: &TableLayout,
    table: &TableSnapshot,
) -> Result<Option<Metadata>> {
    let mut metadata = table.metadata.clone();
    let (mut fields, known) = match *step.setup() {
        TableSetup::Extend { known } => {
            let expected =
                TableLayout { columns: layout.columns[..known].to_vec(), ..TableLayout::default() };
            if table.layout()? != expected {
                return Err(changed(step.table()));
            }
            if known == layout.columns.len() {
                return Ok(None);
            }
            // Others may have added comments to the columns.
            let schema: Value =
                serde_json::from_str(&metadata.schema_string).map_err(Error::internal)?;
            (schema["fields"].as_array().cloned().unwrap_or_default(), known)
        }
        _ => (Vec::new(), 0),
    };
    fields.extend(layout.columns[known..].iter().map(|column| column.to_json()));
    if table.version.is_none() {
        (metadata.id, metadata.created_time) = (uuid::Uuid::new_v4().to_string(), Some(now()));
    }
    metadata.format = json!({"provider": "parquet", "options": {}});
    metadata.schema_string = json!({"type": "struct", "fields": fields}).to_string();
    metadata.partition_columns.clear();
    Ok(Some(metadata))
}

pub(super) struct NewVersion {
    /// The table before it.
    table: TableSnapshot,
    pub table_id: String,
    pub transaction: i64,
    /// Whether it changes neither rows nor columns.
    pub is_empty: bool,
    added: Vec<FileAction>,
    actions: Vec<Value>,
}

impl NewVersion {
    /// The version after `table`, which must still have the files that are `removed`.
    pub fn plan(
        step: &Step,
        layout: &TableLayout,
        table: TableSnapshot,
        added: Vec<FileAction>,
        mut removed: Vec<FileAction>,
    ) -> Result<Self> {
        check_writable(&table)?;
        let is_there = |file: &FileAction| {
            table
                .files
                .get(&file.path)
                .is_some_and(|own| own.deletion_vector == file.deletion_vector)
        };
        if !removed.iter().all(is_there) {
            return Err(err!(
                Transient,
                "another writer has replaced a file that this step rewrote"
            ));
        }
        if step.is_fresh() {
            removed = table.files.values().cloned().collect();
        }
        let (protocol, metadata) =
            (protocol_for(layout, &table.protocol), metadata_for(step, layout, &table)?);
        let transaction =
            table.transactions.get(APPLICATION).map_or(1, |own| own.version.saturating_add(1));
        let (time, mode) = (now(), if removed.is_empty() { "Append" } else { "Overwrite" });
        let is_empty = added.is_empty() && removed.is_empty() && metadata.is_none();
        let (operation, parameters) = match step.is_fresh() || removed.is_empty() {
            true => ("WRITE", json!({"mode": mode})),
            false => ("MERGE", json!({})),
        };
        let mut actions = vec![
            json!({"commitInfo": {
                "timestamp": time,
                "operation": operation,
                "operationParameters": parameters,
                "engineInfo": concat!("timely-persist/", env!("CARGO_PKG_VERSION")),
            }}),
            json!({"txn": Transaction { app_id: APPLICATION.to_owned(), version: transaction, last_updated: Some(time) }}),
        ];
        actions.extend((protocol != table.protocol).then(|| json!({"protocol": protocol})));
        actions.extend(metadata.as_ref().map(|own| json!({"metaData": own})));
        actions.extend(removed.into_iter().map(|file| {
            let (modification_time, stats, deletion_timestamp) = (None, None, Some(time));
            json!({"remove": FileAction { data_change: true, modification_time, stats, deletion_timestamp, ..file }})
        }));
        actions.extend(added.iter().map(|file| json!({"add": file})));
        let table_id = metadata.as_ref().unwrap_or(&table.metadata).id.clone();
        Ok(Self { table, table_id, transaction, is_empty, added, actions })
    }

    pub fn number(&self) -> u64 {
        self.table.next_version()
    }

    pub fn file_names(&self) -> Vec<String> {
        self.added.iter().map(|file| file.path.clone()).collect()
    }

    /// Moves the new files from `staging` into the `table`, and then commits, durably.
    pub fn publish(self, staging: &Path, table: &Path) -> Result<()> {
        let log = table.join(LOG_FOLDER);
        if self.number() == 0 {
            fs::create_dir_all(&log).map_err(failed(&log))?;
            table.parent().map_or(Ok(()), sync)?;
        }
        for file in &self.added {
            fs::rename(staging.join(&file.path), table.join(&file.path)).map_err(failed(table))?;
        }
        sync(table)?;
        let lines: String = self.actions.iter().map(|action| format!("{action}\n")).collect();
        // The draft and the version become one file, so no later step may write to the draft's name.
        let (draft, path) = (
            staging.join(format!("version-{}", self.number())),
            table.join(commit_name(self.number())),
        );
        write_synced(&draft, lines.as_bytes())?;
        // Unlike a rename, a link never replaces a file.
        match fs::hard_link(&draft, &path) {
            Err(cause) if cause.kind() == AlreadyExists => {
                return Err(err!(Transient, "another writer has committed at the same moment"));
            }
            linked => linked.map_err(failed(&path))?,
        }
        sync(&log)?;
        if let Err(error) = self.checkpoint_if_due(staging, &log) {
            tracing::warn!("{} goes without a checkpoint for now: {error}", table.display());
        }
        Ok(())
    }

    fn checkpoint_if_due(self, staging: &Path, log: &Path) -> Result<()> {
        let (version, mut table) = (self.number(), self.table);
        let interval =
            table.metadata.property("delta.checkpointInterval").and_then(|own| own.parse().ok());
        if version == 0 || version.checked_rem(interval.unwrap_or(CHECKPOINT_INTERVAL)) != Some(0) {
            return Ok(());
        }
        table.apply(serde_json::from_value(self.actions.into()).map_err(Error::internal)?);
        let has_rule = table.metadata.property("delta.deletedFileRetentionDuration").is_some();
        let expired = if has_rule { 0 } else { now() - TOMBSTONE_MILLIS };
        let draft = staging.join("checkpoint");
        let file = File::create(&draft).map_err(failed(&draft))?;
        let size = checkpoint::write(&file, &table, expired)
            .map_err(|cause| Error::io(draft.display(), cause))?;
        file.sync_all().map_err(failed(&draft))?;
        let publish = |name: &str| {
            fs::rename(&draft, log.join(name)).map_err(failed(log)).and_then(|()| sync(log))
        };
        publish(&format!("{version:020}.checkpoint.parquet"))?;
        write_synced(&draft, json!({"version": version, "size": size}).to_string().as_bytes())?;
        publish("_last_checkpoint")
    }
}

fn write_synced(path: &Path, bytes: &[u8]) -> Result<()> {
    let written = File::create(path)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
    written.map_err(failed(path))
}
