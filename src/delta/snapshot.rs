//! A table as of one version, and how the next version changes it. Pure: no I/O.

use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

use super::actions::{Action, DeletionVector, FileAction, Metadata, Protocol, Transaction};
use super::schema::TableLayout;
use crate::error::{Result, err};

/// What a version does to one data file. With both sides, its deletion vector has changed.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct FileChange {
    pub before: Option<FileAction>,
    pub after: Option<FileAction>,
}

impl FileChange {
    pub fn sides(&self) -> impl Iterator<Item = &FileAction> {
        self.before.iter().chain(&self.after)
    }
}

#[derive(Clone, Default)]
pub(crate) struct TableSnapshot {
    /// `None` before the first.
    pub version: Option<u64>,
    pub protocol: Protocol,
    pub metadata: Metadata,
    /// The data files that count, by path.
    pub files: BTreeMap<String, FileAction>,
    pub transactions: BTreeMap<String, Transaction>,
    /// Whether it keeps what only a writer needs: statistics, and the fields below.
    pub is_for_writing: bool,
    /// Files that were removed, which a checkpoint lists until they may be vacuumed.
    pub removed: BTreeMap<(String, Option<DeletionVector>), FileAction>,
    /// The last version that changed rows, of those since the checkpoint that was read.
    pub last_data_change: Option<u64>,
    /// The sum of a hash of each file, which tells the same version of two histories apart.
    pub fingerprint: u64,
}

fn hash(file: &FileAction) -> u64 {
    let deleted = file.deletion_vector.as_ref().map_or(0, |vector| vector.cardinality);
    XxHash3_64::oneshot_with_seed(deleted, file.path.as_bytes())
}

impl TableSnapshot {
    pub fn for_writing() -> Self {
        Self { is_for_writing: true, ..Self::default() }
    }

    pub(super) fn emptied(self) -> Self {
        Self { is_for_writing: self.is_for_writing, ..Self::default() }
    }

    pub fn next_version(&self) -> u64 {
        self.version.map_or(0, |version| version + 1)
    }

    /// The highest id that a column has ever had, in a table that maps its columns.
    pub fn last_column_id(&self) -> Option<u64> {
        self.metadata.property("delta.columnMapping.maxColumnId")?.parse().ok()
    }

    /// How its files are read. It fails if the table needs anything that is not known here.
    pub fn layout(&self) -> Result<TableLayout> {
        self.protocol.check_readable()?;
        if self.protocol.min_reader_version == 0 || self.metadata.schema_string.is_empty() {
            return Err(err!(BadData, "the log of the Delta table has no protocol or no schema"));
        }
        TableLayout::of(&self.metadata, &self.protocol)
    }

    /// Takes in one action of a checkpoint, where a removal is only a note.
    pub(super) fn restore(&mut self, action: Action) {
        if let Some(protocol) = action.protocol {
            self.protocol = protocol;
        }
        if let Some(metadata) = action.meta_data {
            self.metadata = metadata;
        }
        self.transactions.extend(action.txn.map(|own| (own.app_id.clone(), own)));
        if let Some(file) = action.remove.filter(|_| self.is_for_writing) {
            self.removed.insert((file.path.clone(), file.deletion_vector.clone()), file);
        }
        if let Some(mut file) = action.add {
            if self.is_for_writing {
                self.removed.remove(&(file.path.clone(), file.deletion_vector.clone()));
            } else {
                (file.stats, file.tags) = (None, None);
            }
            self.take(&file.path);
            self.fingerprint = self.fingerprint.wrapping_add(hash(&file));
            self.files.insert(file.path.clone(), file);
        }
    }

    fn take(&mut self, path: &str) {
        if let Some(old) = self.files.remove(path) {
            self.fingerprint = self.fingerprint.wrapping_sub(hash(&old));
        }
    }

    /// Moves on to the next version. Gives the files whose rows it changes: none if it only moves rows about.
    pub fn apply(&mut self, actions: Vec<Action>) -> Vec<FileChange> {
        let named = || actions.iter().flat_map(|action| action.add.iter().chain(&action.remove));
        let changes_rows = named().any(|file| file.data_change);
        let before: BTreeMap<_, _> =
            named().map(|file| (file.path.clone(), self.files.get(&file.path).cloned())).collect();
        // A file is known by its path and its deletion vector, so the order of a version's lines does not matter.
        for removed in actions.iter().filter_map(|action| action.remove.as_ref()) {
            let present = self.files.get(&removed.path);
            if present.is_some_and(|own| own.deletion_vector == removed.deletion_vector) {
                self.take(&removed.path);
            }
        }
        actions.into_iter().for_each(|action| self.restore(action));
        self.version = Some(self.next_version());
        if !changes_rows {
            return Vec::new();
        }
        self.last_data_change = self.version;
        let change = |(path, before)| FileChange { before, after: self.files.get(&path).cloned() };
        let vector =
            |side: &Option<FileAction>| side.as_ref().map(|own| own.deletion_vector.clone());
        before
            .into_iter()
            .map(change)
            .filter(|own| vector(&own.before) != vector(&own.after))
            .collect()
    }
}
