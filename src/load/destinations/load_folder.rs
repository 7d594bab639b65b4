//! A folder that loads write to. It has a subfolder for each table, and one of our own for progress files, a lock
//! and all that is not published yet.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::names::OURS;
use super::options::{BuiltInOptions, LoaderKind};
use crate::error::{Error, Hint, Result, err};
use crate::load::{NameRules, ProgressRow};
use crate::storage::DurablePaths;

/// Names that mean the same on every file system, and nothing special in a reader's pattern.
pub(super) const FOLDERS: NameRules = NameRules::ANY
    .max_bytes(120)
    .fold(str::to_lowercase)
    .allows(|c| c.is_alphanumeric() || "-. ".contains(c))
    .reserves(|name| name.starts_with('.') || name.starts_with(OURS));

/// Turns a failed call on `path` into our error.
pub(super) fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::io(path.display(), cause)
}

pub(super) fn sync(folder: &Path) -> Result<()> {
    if cfg!(unix) {
        File::open(folder).and_then(|open| open.sync_all()).map_err(failed(folder))
    } else {
        Ok(())
    }
}

/// What a folder holds. One that is not there holds nothing.
pub(super) fn listing(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries
            .and_then(|all| all.map(|entry| Ok(entry?.path())).collect())
            .map_err(failed(folder)),
    }
}

pub(super) fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own == extension)
}

/// A locked file, which is unlocked when this is dropped. Closing it would not do: a child process
/// that another thread is starting has a copy of it for a moment, and would keep the lock.
pub(super) struct FileLock(File);

impl Drop for FileLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

pub(super) struct LoadFolder {
    pub root: PathBuf,
    durable: DurablePaths,
    /// That of the progress files, which each kind of table has its own of.
    extension: &'static str,
}

impl LoadFolder {
    pub fn new(root: &str, options: &BuiltInOptions, extension: &'static str) -> Result<Self> {
        if options.loader != LoaderKind::Direct {
            return Err(err!(
                Usage,
                [loader = Hint::Loader],
                "a folder is written by the direct loader: leave out {loader}"
            ));
        }
        let root = std::path::absolute(root).map_err(|cause| Error::io("bad path", cause))?;
        Ok(Self { root: root.components().collect(), durable: DurablePaths::default(), extension })
    }

    fn own(&self) -> PathBuf {
        self.root.join(OURS)
    }

    pub fn record_path(&self, table: &str) -> PathBuf {
        self.own().join(format!("{}.{}", table.to_lowercase(), self.extension))
    }

    /// The progress files of all tables.
    pub fn record_paths(&self) -> Result<impl Iterator<Item = PathBuf>> {
        Ok(listing(&self.own())?.into_iter().filter(|path| has_extension(path, self.extension)))
    }

    /// Holds a folder for each fence of the table.
    pub fn staging(&self, table: &str) -> PathBuf {
        self.own().join(format!("{}.staging", table.to_lowercase()))
    }

    /// Keeps other loads from the progress files until it is dropped.
    pub fn lock(&self) -> Result<FileLock> {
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

    /// Reads a progress file, which is JSON with a `format` and a `table_name`.
    pub fn read_record<R: DeserializeOwned>(&self, path: &Path) -> Result<R> {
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
        if json["table_name"].as_str().is_some_and(|name| FOLDERS.pick(name, |_| false) != name) {
            return Err(damaged(serde::de::Error::custom("it names no subfolder")));
        }
        serde_json::from_value(json).map_err(damaged)
    }

    /// Replaces a table's progress file, as a whole and durably.
    pub fn write_record(&self, table: &str, record: &impl Serialize) -> Result<()> {
        let (path, draft) = (self.record_path(table), self.own().join("draft"));
        let json = serde_json::to_vec(record).map_err(Error::internal)?;
        File::create(&draft)
            .and_then(|mut file| file.write_all(&json).and_then(|()| file.sync_all()))
            .and_then(|()| fs::rename(&draft, &path))
            .map_err(failed(&path))?;
        sync(&self.own())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_process_does_not_keep_the_lock() {
        let (root, options) = (tempfile::tempdir().unwrap(), BuiltInOptions::default());
        let folder = LoadFolder::new(root.path().to_str().unwrap(), &options, "progress").unwrap();
        let lock = folder.lock().unwrap();
        let _inherited = lock.0.try_clone().unwrap();
        assert!(folder.lock().is_err());
        drop(lock);
        assert!(folder.lock().is_ok());
    }
}
