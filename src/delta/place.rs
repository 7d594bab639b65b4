//! Reads the files of a table in a folder or on S3.

use std::fs::{self, File};
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::percent_decode_str;

use super::malformed;
use crate::error::{Error, ErrorKind, Result, err};
use crate::storage::{Backoff, Blob};

/// How much of a file on S3 one request fetches.
const FETCH_BYTES: u64 = 8 << 20;

/// Where a table is. Its methods take URIs as its log has them: escaped, and relative or absolute.
#[derive(Clone, Debug)]
pub(crate) enum TablePlace {
    Folder(PathBuf),
    S3 { url: String, objects: Arc<dyn Blob>, patience: Duration },
}

/// Where one file is.
enum FilePlace {
    Local(PathBuf),
    Object(Arc<dyn Blob>, String),
}

#[cfg(feature = "s3")]
fn connect(url: &str) -> Result<Arc<dyn Blob>> {
    Ok(Arc::new(crate::storage::S3Blob::from_environment(url)?))
}

#[cfg(not(feature = "s3"))]
fn connect(url: &str) -> Result<Arc<dyn Blob>> {
    Err(err!(InvalidInput, "{url} needs the `s3` feature"))
}

/// `None` for a file or folder that is not there.
fn unless_missing<R>(path: &Path, outcome: io::Result<R>) -> Result<Option<R>> {
    match outcome {
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory) => Ok(None),
        Err(cause) => Err(Error::io(format_args!("cannot read {}", path.display()), cause)),
        Ok(found) => Ok(Some(found)),
    }
}

impl TablePlace {
    /// A folder, or `s3://bucket/prefix`, where a failing request is tried again for `patience`.
    pub fn new(location: &Path, patience: Duration) -> Result<Self> {
        let Some(url) = location.to_str().filter(|text| text.starts_with("s3://")) else {
            let real = unless_missing(location, location.canonicalize())?;
            return Ok(Self::Folder(real.unwrap_or_else(|| location.to_owned())));
        };
        let url = url.trim_end_matches('/').to_owned();
        Ok(Self::S3 { objects: connect(&url)?, url, patience })
    }

    fn retry<R>(&self, call: impl Fn() -> Result<R>) -> Result<R> {
        let Self::S3 { patience, .. } = self else { return call() };
        let mut backoff = Backoff::new(&[ErrorKind::Io], *patience);
        loop {
            match call() {
                Err(error) => std::thread::sleep(backoff.after(error)?),
                done => return done,
            }
        }
    }

    fn resolve(&self, uri: &str) -> Result<FilePlace> {
        let path = percent_decode_str(uri).decode_utf8().map_err(|cause| malformed(uri, cause))?;
        let local = path.strip_prefix("file://").or_else(|| path.strip_prefix("file:"));
        let in_s3 = path.strip_prefix("s3://").or_else(|| path.strip_prefix("s3a://"));
        match (self, in_s3.and_then(|rest| rest.split_once('/'))) {
            (_, Some((bucket, key))) => {
                Ok(FilePlace::Object(connect(&format!("s3://{bucket}"))?, key.to_owned()))
            }
            (Self::Folder(root), None) if local.is_some() || !path.contains("://") => {
                Ok(FilePlace::Local(root.join(local.unwrap_or(&path))))
            }
            (Self::S3 { objects, .. }, None) if local.is_none() && !path.contains("://") => {
                Ok(FilePlace::Object(Arc::clone(objects), path.into_owned()))
            }
            _ => Err(malformed(uri, "it is in another kind of storage than the table")),
        }
    }

    /// The names of the files right in one of the table's folders.
    pub fn list(&self, folder: &str) -> Result<Vec<String>> {
        match self.resolve(folder)? {
            FilePlace::Local(path) => {
                let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
                let names =
                    fs::read_dir(&path).and_then(|all| all.map(|own| own.map(name)).collect());
                unless_missing(&path, names).map(Option::unwrap_or_default)
            }
            FilePlace::Object(objects, key) => {
                let listed = self.retry(|| objects.list(&key))?.into_iter();
                let name = |(own, _): (String, u64)| Some(own.get(key.len() + 1..)?.to_owned());
                Ok(listed.filter_map(name).filter(|name| !name.contains('/')).collect())
            }
        }
    }

    /// A range of a file, or less where it ends first. `None` if there is no such file.
    pub fn read(&self, uri: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        match self.resolve(uri)? {
            FilePlace::Local(path) => {
                let read = File::open(&path).and_then(|mut file| {
                    let mut bytes = Vec::new();
                    file.seek(io::SeekFrom::Start(range.start))?;
                    file.take(range.end - range.start).read_to_end(&mut bytes)?;
                    Ok(bytes.into())
                });
                unless_missing(&path, read)
            }
            FilePlace::Object(objects, key) => self.retry(|| objects.get(&key, range.clone())),
        }
    }

    pub fn has(&self, uri: &str) -> Result<bool> {
        self.read(uri, 0..1).map(|found| found.is_some())
    }

    /// Opens a file. One on S3 is first copied to a temporary file, since Parquet is read in many small pieces.
    pub fn open(&self, uri: &str) -> Result<File> {
        if let FilePlace::Local(path) = self.resolve(uri)? {
            return unless_missing(&path, File::open(&path))?.ok_or_else(|| self.gone(uri));
        }
        let unwritable = |cause| Error::io("cannot write a temporary file", cause);
        let mut copy = tempfile::tempfile().map_err(unwritable)?;
        for start in (0..).step_by(FETCH_BYTES as usize) {
            let piece =
                self.read(uri, start..start + FETCH_BYTES)?.ok_or_else(|| self.gone(uri))?;
            copy.write_all(&piece).map_err(unwritable)?;
            if (piece.len() as u64) < FETCH_BYTES {
                break;
            }
        }
        Ok(copy)
    }

    /// The error for a file that the log names, and that is not there.
    pub fn gone(&self, uri: &str) -> Error {
        err!(
            NotFound,
            "the Delta table {self} lacks its file `{uri}`: if it was vacuumed just now, run this again"
        )
    }
}

impl std::fmt::Display for TablePlace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Folder(root) => root.display().fmt(f),
            Self::S3 { url, .. } => f.write_str(url),
        }
    }
}
