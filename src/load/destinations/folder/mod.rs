//! A folder of files as a destination: a subfolder for each shard, and one file for each step.
//!
//! A step commits when its file is renamed into the subfolder, so a reader that lists the files sees
//! whole timestamps. The progress cannot change in the same rename. So it is written beforehand as
//! *pending* on that file, and counts from the moment that the file is there. A step that starts
//! afresh renames a whole subfolder into place instead.

mod file;

use std::fmt;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::file::StagedFile;
use super::load_folder::{FOLDERS, LoadFolder, failed, has_extension, listing, sync};
use super::names::hash;
use super::options::BuiltInOptions;
use crate::error::{Error, Hint, Result, err};
use crate::load::{
    Destination, ExportFormat, FoundTable, NameRules, ProgressRow, Step, StepCounts, StepLoader,
    TablePresence,
};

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
    folder: LoadFolder,
    format: ExportFormat,
    replace: bool,
    /// The file of the step that is under way.
    staged: Mutex<Option<StagedFile>>,
}

impl FolderTables {
    pub fn new(root: &str, options: &BuiltInOptions) -> Result<Self> {
        let format = options.format.unwrap_or(ExportFormat::Parquet);
        if format == ExportFormat::Csv {
            return Err(err!(Usage, "a folder takes parquet or jsonl; for CSV, use export"));
        }
        let folder = LoadFolder::new(root, options, "progress")?;
        Ok(Self { folder, format, replace: options.replace, staged: Mutex::new(None) })
    }

    fn extension(&self) -> &'static str {
        if self.format == ExportFormat::Parquet { "parquet" } else { "jsonl" }
    }

    /// Reads a progress file, and settles what was pending.
    fn read(&self, path: &Path) -> Result<ProgressFile> {
        let mut record: ProgressFile = self.folder.read_record(path)?;
        if let Some(pending) = record.pending.take() {
            let table = self.folder.root.join(&record.table_name);
            let exists = |path: &Path| path.try_exists().map_err(failed(path));
            if exists(&table.join(&pending.file))? {
                sync(&table).and_then(|()| sync(&self.folder.root))?;
                (record.progress, record.files) = (Some(pending.progress), pending.files);
            } else if pending.files == 1 && !exists(&table)? {
                // Stopped between taking the old subfolder away and putting the new one there.
                (record.progress, record.files) = (None, 0);
            }
        }
        Ok(record)
    }

    fn write(&self, record: &ProgressFile) -> Result<()> {
        self.folder.write_record(&record.table_name, record)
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
        let table = self.folder.root.join(table);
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
        self.folder.root.display().fmt(f)
    }
}

impl Destination for FolderTables {
    fn column_rules(&self) -> NameRules {
        COLUMN_RULES
    }

    fn look(&self, shard: &str) -> Result<FoundTable> {
        let _lock = self.folder.lock()?;
        let paths = self.folder.record_paths()?;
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
        let (_lock, path) = (self.folder.lock()?, self.folder.record_path(&row.table));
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
        let _ = fs::remove_dir_all(self.folder.staging(&row.table));
        Ok(true)
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        if step.is_fresh() {
            self.check_replaceable(&self.folder.root.join(step.table()))?;
        }
        let folder = self.folder.staging(step.table()).join(step.fence()).join("new");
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
        let _lock = self.folder.lock()?;
        let mut record = self.read(&self.folder.record_path(step.table()))?;
        if record.fence != step.fence() {
            return Ok(false);
        }
        let progress = serde_json::from_str::<Value>(row.progress.as_deref().unwrap_or_default());
        let progress = progress.map_err(Error::internal)?;
        let (table, staging) = (
            self.folder.root.join(step.table()),
            self.folder.staging(step.table()).join(step.fence()),
        );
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
                rename(&new, &table).and_then(|()| sync(&self.folder.root))?;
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
        let _ = fs::remove_dir_all(self.folder.staging(step.table()));
        Ok(true)
    }

    fn abandon(&self, step: Option<&Step>) {
        self.staged.lock().take();
        let Some(step) = step else { return };
        let (table, staging) = (
            self.folder.root.join(step.table()),
            self.folder.staging(step.table()).join(step.fence()),
        );
        // A step that failed halfway through its swap puts the old subfolder back, unless another
        // load has seen it missing and taken over.
        if let Ok(_lock) = self.folder.lock()
            && self
                .read(&self.folder.record_path(step.table()))
                .is_ok_and(|own| own.fence == step.fence())
            && table.try_exists().is_ok_and(|exists| !exists)
        {
            let _ = fs::rename(staging.join("old"), &table);
        }
        let _ = fs::remove_dir_all(staging);
    }
}
