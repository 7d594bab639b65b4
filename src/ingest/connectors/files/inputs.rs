//! Finds the files that some paths stand for.

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::formats::{FileIdentity, FileInput, FileOptions};
use super::notes::{family, is_note, usual_family};
use super::replay::Replay;
use super::tables::{is_in_s3, refuse_table};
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

/// A file's size and the time of its last change.
pub(super) type FileVersion = (u64, Option<SystemTime>);

/// How sure it is that a file holds rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// The user named it, or it is like the other files of its folder.
    Data,
    /// It is of another format than those.
    Unlike,
    /// Its name says that it holds none.
    Note,
}

/// One file or pipe.
#[derive(Clone)]
pub(super) struct InputFile {
    /// What the state knows it by.
    pub key: String,
    pub name: String,
    /// A pipe has neither.
    pub version: Option<FileVersion>,
    pub identity: Option<FileIdentity>,
    pub standing: Standing,
    origin: InputOrigin,
}

impl InputFile {
    /// The file at `path` as it is now. `real` is its path without links.
    fn new(path: &Path, real: &Path, metadata: Option<&fs::Metadata>) -> Self {
        Self {
            // Debug spells out the bytes of a path that is not UTF-8, so that two such stay apart.
            key: real.to_str().map_or_else(|| format!("{real:?}"), String::from),
            name: path.display().to_string(),
            version: metadata.map(|own| (own.len(), own.modified().ok())),
            identity: metadata.and_then(FileIdentity::of),
            standing: Standing::Data,
            origin: InputOrigin::Path(path.to_owned()),
        }
    }

    /// The file at a path without links, such as an earlier run's key. It has no version if it is gone.
    pub fn at(real: &Path) -> Result<Self> {
        match fs::metadata(real) {
            Err(cause) if !matches!(cause.kind(), NotFound | NotADirectory) => {
                Err(unreadable(real, cause))
            }
            metadata => {
                Ok(Self::new(real, real, metadata.ok().filter(fs::Metadata::is_file).as_ref()))
            }
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match &self.origin {
            InputOrigin::Path(path) => Some(path),
            InputOrigin::Reader(_) => None,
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

pub(super) fn unreadable(path: &Path, cause: std::io::Error) -> Error {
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
            if is_in_s3(path) {
                refuse_table(path)?;
            }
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
        let named: HashSet<_> = self.paths.iter().map(PathBuf::as_path).collect();
        for root in &self.paths {
            let (first, mut pending) = (files.len(), vec![root.clone()]);
            while let Some(path) = pending.pop() {
                match visit(&path, &mut seen, &mut pending) {
                    Ok(Some(file)) => files.push(file),
                    Ok(None) => refuse_table(&path)?,
                    Err(cause) if lenient && cause.kind() == NotFound => {}
                    Err(cause) => return Err(unreadable(&path, cause)),
                }
            }
            let found = &mut files[first..];
            let usual = usual_family(
                found.iter().filter_map(InputFile::path).filter(|path| !is_note(path)),
            );
            for file in found {
                file.standing = match file.path().filter(|path| !named.contains(path)) {
                    Some(path) if is_note(path) => Standing::Note,
                    Some(path) if family(path) != usual => Standing::Unlike,
                    _ => Standing::Data,
                };
            }
        }
        let pipe = |replay: &Arc<Replay>| InputFile {
            key: replay.key.clone(),
            origin: InputOrigin::Reader(Arc::clone(replay)),
            ..InputFile::new(Path::new(&replay.name), Path::new(""), None)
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
        entries.retain(|name| match name.as_encoded_bytes() {
            // A partition's column may start like that too.
            [b'_', rest @ ..] => rest.contains(&b'='),
            name => !name.starts_with(b"."),
        });
        entries.sort();
        pending.extend(entries.iter().rev().map(|name| path.join(name)));
    }
    Ok(metadata.is_file().then(|| InputFile::new(path, &real, Some(&metadata))))
}
