//! The lines of a Delta log, under the names that the format gives them. Fields that nothing here needs are dropped.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::error::{Result, err};

pub(crate) type Properties = BTreeMap<String, Option<String>>;

/// Writers differ in whether they leave an empty field out, or give it as null.
fn or_default<'de, D: Deserializer<'de>, V: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<V, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// One line. It has one of these, or something that changes no rows.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Action {
    pub add: Option<FileAction>,
    pub remove: Option<FileAction>,
    pub meta_data: Option<Metadata>,
    pub protocol: Option<Protocol>,
    pub txn: Option<Transaction>,
    /// Only in a checkpoint: a file with more of its actions.
    pub sidecar: Option<Sidecar>,
}

/// A data file that is added or removed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FileAction {
    /// A URI, which is usually relative to the table.
    pub path: String,
    #[serde(default, deserialize_with = "or_default")]
    pub partition_values: Properties,
    #[serde(default, deserialize_with = "or_default")]
    pub size: u64,
    /// False if the version only moves rows between files.
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modification_time: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<i64>,
    /// JSON text, with the number of rows and the bounds of columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<Properties>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<DeletionVector>,
}

/// Where to find the positions of a file's rows that no longer count.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DeletionVector {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    pub size_in_bytes: u32,
    pub cardinality: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Metadata {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub format: Value,
    pub schema_string: String,
    #[serde(default, deserialize_with = "or_default")]
    pub partition_columns: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub configuration: Properties,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_time: Option<i64>,
}

impl Metadata {
    pub fn property(&self, name: &str) -> Option<&str> {
        self.configuration.get(name)?.as_deref()
    }
}

/// What a reader and a writer must understand.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Protocol {
    pub min_reader_version: u32,
    pub min_writer_version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reader_features: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub writer_features: Option<Vec<String>>,
}

const READER_FEATURES: [&str; 9] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
];

impl Protocol {
    /// Fails, and names the reason, if reading the table might give wrong rows.
    pub fn check_readable(&self) -> Result<()> {
        let mut features = self.reader_features.iter().flatten();
        let unknown = match features.find(|name| !READER_FEATURES.contains(&name.as_str())) {
            Some(feature) => format!("the reader feature `{feature}`"),
            None if self.min_reader_version > 3 => {
                format!("a reader of version {}", self.min_reader_version)
            }
            None => return Ok(()),
        };
        Err(err!(NewerFormat, "the Delta table needs {unknown}, which this version lacks"))
    }

    pub fn maps_columns(&self) -> bool {
        let mut features = self.reader_features.iter().flatten();
        self.min_reader_version == 2 || features.any(|name| name == "columnMapping")
    }
}

/// How far an application has got. It commits with the application's rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Transaction {
    pub app_id: String,
    pub version: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_updated: Option<i64>,
}

#[derive(Deserialize)]
pub(crate) struct Sidecar {
    pub path: String,
}
