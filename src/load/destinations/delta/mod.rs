//! Delta tables as a destination: a table for each shard in a folder, and one version for each step.
//!
//! A step stages its files outside of the table: new ones for its insertions ([`writer`]), and a copy of each
//! file that loses rows ([`retractions`]). It commits when the file of its version is linked into the table's log,
//! which fails if another writer has taken that version.
//!
//! The version has a `txn` action with the number of the step. Checkpoints keep that for good, whoever writes
//! them, but it has no room for a load's progress. So the progress is written to a file beforehand, as *pending*
//! on that number, and counts from the moment that the table has the number.

mod columns;
mod commit;
mod retractions;
mod statistics;
mod writer;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::commit::{APPLICATION, NewVersion, changed};
use self::retractions::Retractions;
use self::writer::{FileShape, FileWriters};
use super::load_folder::{FOLDERS, LoadFolder, failed, listing, sync};
use super::options::BuiltInOptions;
use crate::delta::{DeltaLog, LOG_FOLDER, TablePlace, TableSnapshot};
use crate::error::{Error, Result, err};
use crate::load::{
    Destination, FoundTable, NameRules, ProgressRow, Step, StepCounts, StepLoader, TablePresence,
};
use crate::{Time, UpdateBatch};

/// Spark refuses these characters, unless a table maps its columns to other names.
const COLUMN_RULES: NameRules =
    NameRules::ANY.fold(str::to_lowercase).allows(|c| !" ,;{}()\n\t=".contains(c));

/// A shard's progress file.
#[derive(Clone, Serialize, Deserialize)]
struct ProgressFile {
    format: i32,
    table_name: String,
    shard: String,
    fence: String,
    committed: Option<CommittedStep>,
    /// A step that may or may not have committed, and the files that it moves into the table.
    pending: Option<(CommittedStep, Vec<String>)>,
}

#[derive(Clone, Serialize, Deserialize)]
struct CommittedStep {
    progress: Option<String>,
    /// The table's id, the version of its `txn` action, and its own version and rows after the step.
    table_id: String,
    transaction: i64,
    version: u64,
    rows: u64,
}

impl CommittedStep {
    fn is_last_in(&self, table: &TableSnapshot) -> bool {
        let transaction = table.transactions.get(APPLICATION).map(|own| own.version);
        table.metadata.id == self.table_id && transaction == Some(self.transaction)
    }

    /// Whether another writer has changed the rows since. Behind a checkpoint, only their number shows that.
    fn is_outdated_in(&self, table: &TableSnapshot) -> bool {
        table.last_data_change > Some(self.version)
            || statistics::rows(table.files.values()).is_some_and(|rows| rows != self.rows)
    }
}

/// The step that is under way.
struct StagedStep {
    shape: Arc<FileShape>,
    insertions: FileWriters,
    retractions: Retractions,
}

pub(super) struct DeltaTables {
    folder: LoadFolder,
    replace: bool,
    memory: usize,
    staged: Mutex<Option<StagedStep>>,
    /// Each table as it was at the last step, so that the next reads only what is new of its log.
    snapshots: Mutex<HashMap<String, TableSnapshot>>,
}

impl DeltaTables {
    pub fn new(root: &str, options: &BuiltInOptions) -> Result<Self> {
        let folder = LoadFolder::new(root, options, "delta")?;
        let (staged, snapshots) = Default::default();
        Ok(Self { folder, replace: options.replace, memory: options.memory, staged, snapshots })
    }

    fn path(&self, table: &str) -> PathBuf {
        self.folder.root.join(table)
    }

    /// The table as it is now.
    fn snapshot(&self, table: &str) -> Result<TableSnapshot> {
        let (place, known) =
            (TablePlace::Folder(self.path(table)), self.snapshots.lock().remove(table));
        let snapshot =
            DeltaLog::list(&place)?.replay_all(known.unwrap_or_else(TableSnapshot::for_writing))?;
        self.snapshots.lock().insert(table.to_owned(), snapshot.clone());
        Ok(snapshot)
    }

    /// Reads a progress file and its table, and settles what was pending. The caller has the lock, so no commit
    /// is under way.
    fn read(&self, path: &Path) -> Result<(ProgressFile, TableSnapshot)> {
        let mut record: ProgressFile = self.folder.read_record(path)?;
        let (table, snapshot) = (self.path(&record.table_name), self.snapshot(&record.table_name)?);
        match record.pending.take() {
            Some((step, _)) if step.is_last_in(&snapshot) => {
                sync(&table.join(LOG_FOLDER))?;
                record.committed = Some(step);
            }
            Some((_, files)) => {
                let is_stray = |path: &&PathBuf| {
                    let is_it =
                        |name: &String| path.ends_with(name) && !snapshot.files.contains_key(name);
                    files.iter().any(is_it)
                };
                for path in listing(&table)?.iter().filter(is_stray) {
                    fs::remove_file(path).map_err(failed(path))?;
                }
            }
            None => {}
        }
        Ok((record, snapshot))
    }

    fn presence(&self, table: &str, step: Option<&CommittedStep>) -> Result<TablePresence> {
        let (path, snapshot) = (self.path(table), self.snapshot(table)?);
        if snapshot.version.is_none() {
            let Some(other) = listing(&path)?.into_iter().find(|own| !own.ends_with(LOG_FOLDER))
            else {
                return Ok(TablePresence::Missing);
            };
            let (path, other) = (path.display(), other.display());
            return Err(err!(
                Conflict,
                "{path} is not a Delta table, and has files such as {other}: move it away"
            ));
        }
        match step.filter(|step| step.is_last_in(&snapshot)) {
            Some(step) if step.is_outdated_in(&snapshot) && !self.replace => Err(changed(table)),
            Some(_) => Ok(TablePresence::Ours),
            None => Ok(TablePresence::Foreign),
        }
    }

    fn stage(&self, step: &Step, updates: &UpdateBatch<Time>) -> Result<()> {
        let mut staged = self.staged.lock();
        let staged = staged.as_mut().ok_or_else(|| Error::internal("no step has begun"))?;
        let rows = columns::convert(step, updates, &staged.shape.schema)?;
        if updates.diffs().iter().all(|diff| *diff >= 0) {
            return staged.insertions.write(rows, updates.diffs().to_vec());
        }
        staged.retractions.add(step, &rows, updates.diffs())?;
        match updates.diffs().iter().any(|diff| *diff > 0) {
            true => staged
                .insertions
                .write(rows, updates.diffs().iter().map(|diff| *diff.max(&0)).collect()),
            false => Ok(()),
        }
    }
}

impl fmt::Display for DeltaTables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.folder.root.display().fmt(f)
    }
}

impl Destination for DeltaTables {
    fn column_rules(&self) -> NameRules {
        COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<FoundTable> {
        let (_lock, spelled, mut records) =
            (self.folder.lock()?, ProgressRow::spell(shard), Vec::new());
        self.snapshots.lock().clear();
        for path in self.folder.record_paths()? {
            let record: ProgressFile = self.folder.read_record(&path)?;
            records.push(if record.shard == spelled { self.read(&path)?.0 } else { record });
        }
        let row = |record: &ProgressFile| {
            let ProgressFile { table_name, shard, format, fence, committed, .. } = record.clone();
            ProgressRow::new(
                table_name,
                shard,
                format,
                fence,
                committed.and_then(|step| step.progress),
            )
        };
        FoundTable::among(&Vec::from_iter(records.iter().map(row)), shard, &FOLDERS, |table| {
            let own = records.iter().find(|record| record.table_name == table);
            self.presence(table, own.and_then(|record| record.committed.as_ref()))
        })
    }

    fn claim(&self, row: &ProgressRow, old: Option<&str>) -> Result<bool> {
        let (_lock, path) = (self.folder.lock()?, self.folder.record_path(&row.table));
        let exists = path.try_exists().map_err(failed(&path))?;
        let stored = exists.then(|| self.read(&path)).transpose()?.map(|(record, _)| record);
        if stored.as_ref().map(|stored| &*stored.fence) != old {
            return Ok(false);
        }
        let ProgressRow { table: table_name, shard, format, fence, .. } = row.clone();
        let committed = stored.and_then(|stored| stored.committed);
        let record = ProgressFile { format, table_name, shard, fence, committed, pending: None };
        self.folder.write_record(&row.table, &record)?;
        // What cannot go now, perhaps because it is being written, goes at a later claim.
        let _ = fs::remove_dir_all(self.folder.staging(&row.table));
        Ok(true)
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        let staging = self.folder.staging(step.table()).join(step.fence());
        fs::create_dir_all(&staging).map_err(failed(&staging))?;
        let shape = Arc::new(FileShape::new(staging, columns::fields(step), self.memory));
        let snapshot = self.snapshot(step.table())?;
        commit::check_writable(&snapshot)?;
        let files =
            if step.is_fresh() { Vec::new() } else { snapshot.files.into_values().collect() };
        let retractions =
            Retractions::new(step, &shape, self.path(step.table()), files, self.memory)?;
        *self.staged.lock() =
            Some(StagedStep { insertions: FileWriters::new(&shape), retractions, shape });
        Ok(true)
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        StepLoader::from_fn(move |step, updates| self.stage(step, updates))
    }

    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool> {
        let staged =
            self.staged.lock().take().ok_or_else(|| Error::internal("no step has begun"))?;
        let mut added = staged.insertions.finish()?;
        let (removed, rewritten) = staged.retractions.finish(step)?;
        added.extend(rewritten);

        let _lock = self.folder.lock()?;
        let (mut record, snapshot) = self.read(&self.folder.record_path(step.table()))?;
        if record.fence != step.fence() {
            return Ok(false);
        }
        let before = record.committed.as_ref().filter(|_| !step.is_fresh());
        if before.is_some_and(|own| !own.is_last_in(&snapshot) || own.is_outdated_in(&snapshot)) {
            return Err(changed(step.table()));
        }
        let rows = before
            .map_or(0, |own| own.rows)
            .saturating_add(counts.inserted)
            .saturating_sub(counts.deleted);
        let version = NewVersion::plan(step, &staged.shape.layout, snapshot, added, removed)?;
        let mut committed = CommittedStep {
            progress: row.progress.clone(),
            table_id: version.table_id.clone(),
            transaction: version.transaction,
            version: version.number(),
            rows,
        };
        match before {
            // Time has passed, and no row has changed. That is not worth a version.
            Some(before) if version.is_empty => {
                (committed.transaction, committed.version) = (before.transaction, before.version);
            }
            _ => {
                record.pending = Some((committed.clone(), version.file_names()));
                self.folder.write_record(step.table(), &record)?;
                version.publish(&staged.shape.folder, &self.path(step.table()))?;
            }
        }
        let record = ProgressFile {
            format: row.format,
            committed: Some(committed),
            pending: None,
            ..record
        };
        self.folder.write_record(step.table(), &record)?;
        let _ = fs::remove_dir_all(self.folder.staging(step.table()));
        Ok(true)
    }

    fn abandon(&self, step: Option<&Step>) {
        self.staged.lock().take();
        if let Some(step) = step {
            let _ = fs::remove_dir_all(self.folder.staging(step.table()).join(step.fence()));
        }
    }
}
