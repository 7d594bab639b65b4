//! Finds the files that some paths stand for.

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::formats::{FileInput, FileOptions};
use super::replay::Replay;
use crate::error::{Error, Result, err};
use crate::shard::Store;

/// How often files are looked at while they are followed.
pub(super) const FOLLOW_POLL: Duration = Duration::from_millis(200);

/// What the user asked to ingest.
#[derive(Clone, Default)]
pub(super) struct FileSet {
    pub paths: Vec<PathBuf>,
    pub readers: Vec<Arc<Replay>>,
    pub options: FileOptions,
    pub checkpoint_rows: Option<u64>,
    pub follow: bool,
}

#[derive(Clone)]
enum InputOrigin {
    Path(PathBuf),
    Reader(Arc<Replay>),
}

/// One file or pipe.
#[derive(Clone)]
pub(super) struct InputFile {
    /// What the state knows it by.
    pub key: String,
    pub name: String,
    /// Its size and the time of its last change. A pipe has none.
    pub version: Option<(u64, Option<SystemTime>)>,
    origin: InputOrigin,
}

impl InputFile {
    /// A file of an earlier run, by its key.
    pub fn known(key: &str) -> Self {
        Self {
            key: key.to_owned(),
            name: key.to_owned(),
            version: None,
            origin: InputOrigin::Path(key.into()),
        }
    }

    pub fn is_pipe(&self) -> bool {
        matches!(self.origin, InputOrigin::Reader(_))
    }

    pub fn open(&self) -> Result<FileInput> {
        Ok(match &self.origin {
            InputOrigin::Path(path) => FileInput::Path(path.clone()),
            InputOrigin::Reader(replay) => {
                FileInput::Reader { name: self.name.clone(), reader: replay.rewind()? }
            }
        })
    }
}

fn unreadable(path: &Path, cause: std::io::Error) -> Error {
    match cause.kind() {
        NotFound => err!(NotFound, "there is no file {}: check the path", path.display()),
        _ => Error::io(format_args!("cannot read {}", path.display()), cause),
    }
}

impl FileSet {
    /// Checks that the paths exist, and opens those that can be read only once. A failure loses none.
    pub fn adopt_pipes(&mut self) -> Result<()> {
        let mut index = 0;
        while let Some(path) = self.paths.get(index) {
            let metadata = fs::metadata(path).map_err(|cause| unreadable(path, cause))?;
            if metadata.is_file() || metadata.is_dir() {
                index += 1;
            } else {
                let pipe = fs::File::open(path).map_err(|cause| unreadable(path, cause))?;
                self.readers
                    .push(Arc::new(Replay::new(&path.display().to_string(), Box::new(pipe))));
                self.paths.remove(index);
            }
        }
        Ok(())
    }

    /// The files as they are now, each once. If `lenient`, one that has gone is left out.
    pub fn list(&self, lenient: bool) -> Result<Vec<InputFile>> {
        let (mut files, mut seen) = (Vec::new(), HashSet::new());
        let mut pending: Vec<PathBuf> = self.paths.iter().rev().cloned().collect();
        while let Some(path) = pending.pop() {
            match visit(&path, &mut seen, &mut pending) {
                Ok(file) => files.extend(file),
                Err(cause) if lenient && cause.kind() == NotFound => {}
                Err(cause) => return Err(unreadable(&path, cause)),
            }
        }
        let pipe = |replay: &Arc<Replay>| {
            let origin = InputOrigin::Reader(Arc::clone(replay));
            InputFile { key: replay.key.clone(), name: replay.name.clone(), version: None, origin }
        };
        Ok(files.into_iter().chain(self.readers.iter().map(pipe)).collect())
    }
}

/// Gives the file at `path`, or adds a folder's entries to `pending`, last first.
fn visit(
    path: &Path,
    seen: &mut HashSet<PathBuf>,
    pending: &mut Vec<PathBuf>,
) -> std::io::Result<Option<InputFile>> {
    let (real, metadata) = (fs::canonicalize(path)?, fs::metadata(path)?);
    if !seen.insert(real.clone()) {
        return Ok(None);
    }
    if metadata.is_dir() && !Store::owns(path) {
        let mut entries = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<std::io::Result<Vec<_>>>()?;
        entries.retain(|name| !matches!(name.as_encoded_bytes().first(), Some(b'.' | b'_')));
        entries.sort();
        pending.extend(entries.iter().rev().map(|name| path.join(name)));
    }
    // Debug spells out the bytes of a path that is not UTF-8, so that two such stay apart.
    let key = real.to_str().map_or_else(|| format!("{real:?}"), String::from);
    let (name, version) =
        (path.display().to_string(), Some((metadata.len(), metadata.modified().ok())));
    Ok(metadata.is_file().then(|| InputFile {
        key,
        name,
        version,
        origin: InputOrigin::Path(path.to_owned()),
    }))
}
