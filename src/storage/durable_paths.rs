//! Makes a path survive a power loss, by syncing the folders that lead to it.
//!
//! That a folder exists does not show that its entry in its parent is durable. The sync after its
//! creation may have failed, or its creator may have died first or be about to make it. Nothing on
//! the disk tells. So each writer syncs the whole path itself before it first relies on it, whoever
//! made the folders, and remembers only the syncs that succeeded.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// The paths that one writer has made durable, each with all that leads to it.
#[derive(Debug, Default)]
pub(crate) struct DurablePaths(Mutex<HashSet<PathBuf>>);

impl DurablePaths {
    /// Creates a folder and its parents where they are missing, and makes them durable.
    pub fn create_folder(&self, folder: &Path) -> io::Result<()> {
        if !folder.is_dir() {
            let mut durable = self.0.lock();
            // What was known is of no use if somebody has removed the folders since.
            if durable.contains(folder) {
                durable.clear();
            }
            fs::create_dir_all(folder)?;
        }
        self.sync(folder)
    }

    /// Makes the entry of an existing file or folder durable, but not its contents. Once that has
    /// succeeded, it costs no call to the system.
    pub fn sync(&self, path: &Path) -> io::Result<()> {
        let mut durable = self.0.lock();
        if durable.contains(path) {
            return Ok(());
        }
        let (real, mut synced) = (path.canonicalize()?, vec![path.to_owned()]);
        for (entry, parent) in real.ancestors().zip(real.ancestors().skip(1)) {
            if durable.contains(entry) || is_mount_point(entry, parent)? {
                break;
            }
            sync_folder(parent).map_err(|cause| {
                io::Error::new(cause.kind(), format!("cannot sync {}: {cause}", parent.display()))
            })?;
            synced.push(entry.to_owned());
        }
        durable.extend(synced);
        Ok(())
    }
}

/// No writer has created a mount point, or anything above it.
#[cfg(unix)]
fn is_mount_point(entry: &Path, parent: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    Ok(entry.is_dir() && entry.metadata()?.dev() != parent.metadata()?.dev())
}

#[cfg(not(unix))]
fn is_mount_point(_: &Path, _: &Path) -> io::Result<bool> {
    Ok(false)
}

/// Syncs a folder, unless that can never be done: this user may pass through it but not read it,
/// as is common for `/home`, or its file system has no such sync.
fn sync_folder(folder: &Path) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    if !cfg!(unix) {
        return Ok(());
    }
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(cause) if matches!(cause.kind(), PermissionDenied | InvalidInput | Unsupported) => {
            Ok(())
        }
        outcome => outcome,
    }
}
