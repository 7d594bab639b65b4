//! Blobs as synced files in a folder.
//!
//! `object_store` writes a value to a staging file, syncs it, renames it to its key and syncs the folder, so
//! a crash leaves the whole value or none. [`DurablePaths`] syncs the folders above that one.

use std::fs;
use std::io::{self, ErrorKind::NotFound, ErrorKind::UnexpectedEof};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use object_store::local::LocalFileSystem;

use super::object::ObjectBlob;
use super::{Blob, DurablePaths};
use crate::error::{Error, Result};

const SMALL_READ: u64 = 64 << 10;

/// A [`Blob`] of local files. A file, and the folders that lead to it, are synced before `put`
/// returns.
///
/// A failure of the file system is [`Io`](crate::ErrorKind::Io), or
/// [`Indeterminate`](crate::ErrorKind::Indeterminate) for a `put` that may have taken effect.
///
/// ```
/// use timely_persist::storage::{Blob, FolderBlob};
///
/// let folder = tempfile::tempdir()?;
/// FolderBlob::open(&folder)?.put("parts/1", "hello".into())?;
/// assert_eq!(std::fs::read(folder.path().join("parts/1"))?, b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct FolderBlob {
    root: PathBuf,
    files: ObjectBlob,
    durable: DurablePaths,
}

impl FolderBlob {
    /// Keeps blobs under `folder`, which is created if it is missing. Fails with
    /// [`Io`](crate::ErrorKind::Io) if it cannot be.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        let failed = |cause: crate::error::Cause| {
            Error::io(format_args!("cannot use the folder {}", folder.display()), cause)
        };
        let root = create_folder(folder).map_err(|cause| failed(cause.into()))?;
        let files =
            LocalFileSystem::new_with_prefix(&root).map_err(|cause| failed(cause.into()))?;
        let (store, name) = (Arc::new(files.with_fsync(true)), folder.display().to_string());
        Ok(Self { root, files: ObjectBlob { store, name }, durable: DurablePaths::default() })
    }

    fn walk(&self, folder: &str, found: &mut Vec<(String, u64)>) -> io::Result<()> {
        let Some(entries) = unless_gone(fs::read_dir(self.root.join(folder)))? else {
            return Ok(());
        };
        for entry in entries {
            let entry = entry?;
            let key = format!("{folder}/{}", entry.file_name().to_string_lossy());
            match unless_gone(entry.metadata())? {
                Some(metadata) if metadata.is_dir() => self.walk(&key, found)?,
                Some(metadata) => found.push((key, metadata.len())),
                None => {}
            }
        }
        Ok(())
    }
}

// `object_store` hides the staging files that a crash leaves (`name#N`), and refuses their names,
// so listing and deleting go to the file system directly.
impl Blob for FolderBlob {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        // `object_store` syncs a folder's entry only in the call that creates the folder.
        let folder = self.root.join(key.rsplit_once('/').map_or("", |(folder, _)| folder));
        self.durable.create_folder(&folder).map_err(|cause| {
            Error::io(format_args!("cannot write `{key}` in {}", self.files.name), cause)
        })?;
        self.files.put(key, value)
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        Ok(self.get_ranges(key, &[range])?.and_then(|mut values| values.pop()))
    }

    /// Reads on the caller's thread, since handing a small read to another takes longer than making it.
    fn get_ranges(&self, key: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let read = || {
            let file = fs::File::open(self.root.join(key))?;
            let exactly = |start: u64, end: u64| {
                let mut bytes = vec![0; end.saturating_sub(start) as usize];
                read_at(&file, &mut bytes, start).map(|()| bytes.into())
            };
            // Asking for the file's length takes as long as reading a page, so a small range is just tried.
            let one = |&Range { start, end }: &Range<u64>| {
                let is_small =
                    end.saturating_sub(start) <= SMALL_READ && i64::try_from(end).is_ok();
                match is_small.then(|| exactly(start, end)) {
                    Some(Err(cause)) if cause.kind() != UnexpectedEof => Err(cause),
                    Some(Ok(bytes)) => Ok(bytes),
                    _ => exactly(start, end.min(file.metadata()?.len())),
                }
            };
            ranges.iter().map(one).collect()
        };
        unless_gone(read()).map_err(|cause| {
            Error::io(format_args!("cannot read `{key}` in {}", self.files.name), cause)
        })
    }

    fn is_near(&self) -> bool {
        true
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let mut found = Vec::new();
        let listed = self.walk(folder, &mut found).map(|()| found);
        listed.map_err(|cause| {
            Error::io(format_args!("cannot list {:?}", self.root.join(folder)), cause)
        })
    }

    fn delete(&self, key: &str) -> Result<()> {
        let path = self.root.join(key);
        let deleted = unless_gone(fs::remove_file(&path)).map(drop);
        deleted.map_err(|cause| Error::io(format_args!("cannot delete {path:?}"), cause))
    }
}

#[cfg(unix)]
fn read_at(file: &fs::File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(not(unix))]
fn read_at(mut file: &fs::File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    io::Read::read_exact(&mut file, bytes)
}

/// `None` for a file that is not there, since another process may delete one at any moment.
fn unless_gone<R>(result: io::Result<R>) -> io::Result<Option<R>> {
    match result {
        Err(cause) if cause.kind() == NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Creates a folder and its parents where they are missing, and gives its absolute path. Nothing is
/// synced: that is for whoever first writes in it, through [`DurablePaths`].
pub(crate) fn create_folder(folder: &Path) -> io::Result<PathBuf> {
    let folder = std::path::absolute(folder)?;
    if !folder.is_dir() {
        fs::create_dir_all(&folder)?;
    }
    Ok(folder)
}
