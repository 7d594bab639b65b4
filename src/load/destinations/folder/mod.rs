//! A folder of files as a destination: a subfolder for each shard, and one file for each step.
//!
//! A step commits when its file is renamed into the subfolder, so a reader that lists the files sees
//! whole timestamps. The progress cannot change in the same rename. So it is written beforehand as
//! *pending* on that file, and counts from the moment that the file is there. A step that starts
//! afresh renames a whole subfolder into place instead.

mod file;

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::file::{StagedFile, failed};
use super::names::{OURS, hash};
use super::options::{BuiltInOptions, LoaderKind};
use crate::error::{Error, Hint, Result, err};
use crate::load::{
    Destination, ExportFormat, FoundTable, NameRules, ProgressRow, Step, StepCounts, StepLoader,
    TablePresence,
};
use crate::storage::DurablePaths;

/// Names that mean the same on every file system, and nothing special in a reader's pattern.
const FOLDERS: NameRules = NameRules::ANY
    .max_bytes(120)
    .fold(str::to_lowercase)
    .allows(|c| c.is_alphanumeric() || "-. ".contains(c))
    .reserves(|name| name.starts_with('.') || name.starts_with(OURS));

const COLUMN_RULES: NameRules = NameRules::ANY.reserves(|name| name.eq_ignore_ascii_case("_diff"));

/// A shard's progress file.
#[derive(Serialize, Deserialize)]
struct ProgressFile {
    format: i32,
    table_name: String,
    shard: String,
    fence: String,
    progress: Option<Value>,
    /// How many files make up the progress.
    files: u64,
    pending: Option<PendingProgress>,
}

#[derive(Serialize, Deserialize)]
struct PendingProgress {
    file: String,
    progress: Value,
    files: u64,
}

pub(super) struct FolderTables {
    root: PathBuf,
    durable: DurablePaths,
    format: ExportFormat,
    replace: bool,
    /// The file of the step that is under way.
    staged: Mutex<Option<StagedFile>>,
}

/// A locked file, which is unlocked when this is dropped. Closing it would not do: a child process
/// that another thread is starting has a copy of it for a moment, and would keep the lock.
struct FileLock(File);

impl Drop for FileLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn sync(folder: &Path) -> Result<()> {
    if cfg!(unix) {
        File::open(folder).and_then(|open| open.sync_all()).map_err(failed(folder))
    } else {
        Ok(())
    }
}

/// What a folder holds. One that is not there holds nothing.
fn listing(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries
            .and_then(|all| all.map(|entry| Ok(entry?.path())).collect())
            .map_err(failed(folder)),
    }
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own == extension)
}

impl FolderTables {
    pub fn new(root: &str, options: &BuiltInOptions) -> Result<Self> {
        let format = options.format.unwrap_or(ExportFormat::Parquet);
        if format == ExportFormat::Csv {
            return Err(err!(Usage, "a folder takes parquet or jsonl; for CSV, use export"));
        }
        if options.loader != LoaderKind::Direct {
            return Err(err!(
                Usage,
                [loader = Hint::Loader],
                "a folder is written by the direct loader: leave out {loader}"
            ));
        }
        let root = std::path::absolute(root).map_err(|cause| Error::io("bad path", cause))?;
        Ok(Self {
            root: root.components().collect(),
            durable: DurablePaths::default(),
            format,
            replace: options.replace,
            staged: Mutex::new(None),
        })
    }

    fn extension(&self) -> &'static str {
        if self.format == ExportFormat::Parquet { "parquet" } else { "jsonl" }
    }

    /// Where the progress files and all unpublished data are.
    fn own(&self) -> PathBuf {
        self.root.join(OURS)
    }

    fn record_path(&self, table: &str) -> PathBuf {
        self.own().join(format!("{}.progress", table.to_lowercase()))
    }

    /// Holds a folder for each fence of the table.
    fn staging(&self, table: &str) -> PathBuf {
        self.own().join(format!("{}.staging", table.to_lowercase()))
    }

    /// Keeps other loads from the progress files until it is dropped.
    fn lock(&self) -> Result<FileLock> {
        self.durable.create_folder(&self.own()).map_err(failed(&self.root))?;
        let path = self.own().join("lock");
        let file = File::options().create(true).append(true).open(&path).map_err(failed(&path))?;
        match file.try_lock() {
            Ok(()) => Ok(FileLock(file)),
            Err(fs::TryLockError::WouldBlock) => {
                Err(err!(Transient, "another load holds {}", path.display()))
            }
            Err(fs::TryLockError::Error(cause)) => Err(failed(&path)(cause)),
        }
    }

    /// Reads a progress file, and settles what was pending.
    fn read(&self, path: &Path) -> Result<ProgressFile> {
        let damaged = |cause| {
            err!(
                Corrupt,
                [replace = Hint::Replace],
                "{} cannot be read ({cause}): delete it, and load with {replace}",
                path.display()
            )
        };
        let json: Value =
            serde_json::from_slice(&fs::read(path).map_err(failed(path))?).map_err(damaged)?;
        ProgressRow::check_format(json["format"].as_i64().unwrap_or(0))?;
        let mut record: ProgressFile = serde_json::from_value(json).map_err(damaged)?;
        if FOLDERS.pick(&record.table_name, |_| false) != record.table_name {
            return Err(damaged(serde::de::Error::custom("it names no subfolder")));
        }
        if let Some(pending) = record.pending.take() {
            let table = self.root.join(&record.table_name);
            let exists = |path: &Path| path.try_exists().map_err(failed(path));
            if exists(&table.join(&pending.file))? {
                sync(&table).and_then(|()| sync(&self.root))?;
                (record.progress, record.files) = (Some(pending.progress), pending.files);
            } else if pending.files == 1 && !exists(&table)? {
                // Stopped between taking the old subfolder away and putting the new one there.
                (record.progress, record.files) = (None, 0);
            }
        }
        Ok(record)
    }

    fn write(&self, record: &ProgressFile) -> Result<()> {
        let (path, draft) = (self.record_path(&record.table_name), self.own().join("draft"));
        let json = serde_json::to_vec(record).map_err(Error::internal)?;
        File::create(&draft)
            .and_then(|mut file| file.write_all(&json).and_then(|()| file.sync_all()))
            .and_then(|()| fs::rename(&draft, &path))
            .map_err(failed(&path))?;
        sync(&self.own())
    }

    /// Refuses to remove a subfolder that holds more than data files: it could be anything.
    fn check_replaceable(&self, table: &Path) -> Result<()> {
        for path in listing(table)? {
            let is_data = (has_extension(&path, "parquet") || has_extension(&path, "jsonl"))
                && fs::metadata(&path).map_err(failed(&path))?.is_file();
            if !is_data {
                let path = path.display();
                return Err(err!(
                    Conflict,
                    "{path} would be lost, and no load wrote it: move it away"
                ));
            }
        }
        Ok(())
    }

    fn presence(&self, table: &str, files: u64) -> Result<TablePresence> {
        let table = self.root.join(table);
        let all = listing(&table)?;
        let count =
            |extension| all.iter().filter(|path| has_extension(path, extension)).count() as u64;
        let (own, data) = (count(self.extension()), count("parquet") + count("jsonl"));
        if files > 0 && own == 0 && data == files && !self.replace {
            let table = table.display();
            return Err(err!(
                Conflict,
                [format = Hint::LoadFormat, replace = Hint::Replace],
                "{table} has files of another format: pass its {format}, or {replace}"
            ));
        }
        Ok(match files {
            _ if all.is_empty() || own < files => TablePresence::Missing,
            1.. if own == files && data == files => TablePresence::Ours,
            _ => TablePresence::Foreign,
        })
    }
}

impl fmt::Display for FolderTables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(f)
    }
}

impl Destination for FolderTables {
    fn column_rules(&self) -> NameRules {
        COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<FoundTable> {
        let _lock = self.lock()?;
        let paths =
            listing(&self.own())?.into_iter().filter(|path| has_extension(path, "progress"));
        let records: Vec<ProgressFile> =
            paths.map(|path| self.read(&path)).collect::<Result<_>>()?;
        let entry = |record: &ProgressFile| {
            let (table, shard) = (record.table_name.clone(), record.shard.clone());
            let progress = record.progress.as_ref().map(Value::to_string);
            ProgressRow::new(table, shard, record.format, record.fence.clone(), progress)
        };
        FoundTable::among(
            &records.iter().map(entry).collect::<Vec<_>>(),
            shard,
            &FOLDERS,
            |table| {
                let own = records.iter().find(|record| record.table_name == table);
                self.presence(table, own.map_or(0, |record| record.files))
            },
        )
    }

    fn claim(&self, row: &ProgressRow, old: Option<&str>) -> Result<bool> {
        let (_lock, path) = (self.lock()?, self.record_path(&row.table));
        let stored =
            path.try_exists().map_err(failed(&path))?.then(|| self.read(&path)).transpose()?;
        if stored.as_ref().map(|stored| &*stored.fence) != old {
            return Ok(false);
        }
        let (progress, files) = stored.map_or((None, 0), |stored| (stored.progress, stored.files));
        let ProgressRow { table: table_name, shard, format, fence, .. } = row.clone();
        self.write(&ProgressFile {
            format,
            table_name,
            shard,
            fence,
            progress,
            files,
            pending: None,
        })?;
        // What cannot go now, perhaps because it is being written, goes at a later claim.
        let _ = fs::remove_dir_all(self.staging(&row.table));
        Ok(true)
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        if step.is_fresh() {
            self.check_replaceable(&self.root.join(step.table()))?;
        }
        let folder = self.staging(step.table()).join(step.fence()).join("new");
        fs::create_dir_all(&folder).map_err(failed(&folder))?;
        *self.staged.lock() = Some(StagedFile::create(folder.join("data"), step, self.format)?);
        Ok(true)
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        StepLoader::from_fn(move |step, updates| match &mut *self.staged.lock() {
            Some(file) => file.write(step, updates),
            None => Err(Error::internal("no step has begun")),
        })
    }

    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool> {
        let staged = self
            .staged
            .lock()
            .take()
            .ok_or_else(|| Error::internal("no step has begun"))?
            .finish()?;
        let _lock = self.lock()?;
        let mut record = self.read(&self.record_path(step.table()))?;
        if record.fence != step.fence() {
            return Ok(false);
        }
        let progress = serde_json::from_str::<Value>(row.progress.as_deref().unwrap_or_default());
        let progress = progress.map_err(Error::internal)?;
        let (table, staging) =
            (self.root.join(step.table()), self.staging(step.table()).join(step.fence()));
        let rename = |from: &Path, to: &Path| fs::rename(from, to).map_err(failed(to));
        if step.is_fresh() || counts.inserted > 0 || counts.deleted > 0 {
            let files = if step.is_fresh() { 1 } else { record.files + 1 };
            // No earlier file of this table has the name, so its presence proves the commit.
            let unique = hash(&format!("{}{progress}", step.fence()));
            let file = format!("{files:010}-{unique:016x}.{}", self.extension());
            record.pending =
                Some(PendingProgress { file: file.clone(), progress: progress.clone(), files });
            self.write(&record)?;
            if step.is_fresh() {
                let new = staging.join("new");
                rename(&staged, &new.join(file)).and_then(|()| sync(&new))?;
                if table.try_exists().map_err(failed(&table))? {
                    self.check_replaceable(&table)?;
                    rename(&table, &staging.join("old"))?;
                }
                rename(&new, &table).and_then(|()| sync(&self.root))?;
            } else {
                rename(&staged, &table.join(file)).and_then(|()| sync(&table))?;
            }
            record.files = files;
        }
        self.write(&ProgressFile {
            format: row.format,
            progress: Some(progress),
            pending: None,
            ..record
        })?;
        let _ = fs::remove_dir_all(self.staging(step.table()));
        Ok(true)
    }

    fn abandon(&self, step: Option<&Step>) {
        self.staged.lock().take();
        let Some(step) = step else { return };
        let (table, staging) =
            (self.root.join(step.table()), self.staging(step.table()).join(step.fence()));
        // A step that failed halfway through its swap puts the old subfolder back, unless another
        // load has seen it missing and taken over.
        if let Ok(_lock) = self.lock()
            && self.read(&self.record_path(step.table())).is_ok_and(|own| own.fence == step.fence())
            && table.try_exists().is_ok_and(|exists| !exists)
        {
            let _ = fs::rename(staging.join("old"), &table);
        }
        let _ = fs::remove_dir_all(staging);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_process_does_not_keep_the_lock() {
        let root = tempfile::tempdir().unwrap();
        let folder =
            FolderTables::new(root.path().to_str().unwrap(), &BuiltInOptions::default()).unwrap();
        let lock = folder.lock().unwrap();
        let _inherited = lock.0.try_clone().unwrap();
        assert!(folder.lock().is_err());
        drop(lock);
        assert!(folder.lock().is_ok());
    }
}
