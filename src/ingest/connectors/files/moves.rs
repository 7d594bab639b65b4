//! Knows a file again that was renamed, rotated or moved.
//!
//! The state knows files by their paths. A file has *left* its path if nothing is there now, or something
//! with other contents. It is taken to be at another path only if that starts with all that was read of
//! it, and one of these holds too:
//!
//! - The system says that it is the same file, or it has the same time of its last change. That is what
//!   `mv` keeps, also between disks.
//! - Its old path in the same folder has new contents. That is a rotation, which may copy and compress.
//! - The state cannot say which file it was, as in version 1, and it is in the same folder or has the
//!   same name.
//!
//! The last two are guesses, of which the user is told. So a copy of a file that is still there is a new file. So is one that merely has the rows of a file
//! that was deleted.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::formats::{FileOptions, FilePosition, Splitter};
use super::inputs::{FileVersion, InputFile, Standing, unreadable};
use super::notes::is_note;
use super::replay::PIPE;
use super::state::FileState;
use crate::error::{ErrorKind, Hint, Result, err};

/// Whether `file` starts with all that was read up to `position`.
fn continues(file: &InputFile, position: &FilePosition, options: &FileOptions) -> Result<bool> {
    let is_sampled_alike = || file.path().is_some_and(|path| position.has_same_ends(path));
    let is_same = file.version == position.version()
        || (file.identity.is_some() && file.identity == position.identity);
    if file.version.is_none() || (is_same && is_sampled_alike()) {
        return Ok(file.version.is_some());
    }
    match Splitter::open(file.open()?, options, Some(position), false) {
        Err(error) if matches!(error.kind(), ErrorKind::Io | ErrorKind::NewerFormat) => Err(error),
        opened => Ok(opened.is_ok()),
    }
}

/// Why a file may be the one that has left its path, the best reason first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    Identical,
    SameTime,
    Rotated,
    Guessed,
}

/// A file that is no longer at its path.
struct Departed<'a> {
    key: &'a str,
    position: &'a FilePosition,
    /// Whether the path has other contents now.
    is_replaced: bool,
}

impl Departed<'_> {
    fn likeness(&self, file: &InputFile) -> Option<Likeness> {
        let (old, new) = (Path::new(self.key), Path::new(&file.key));
        let time = |version: Option<FileVersion>| version.and_then(|(_, time)| time);
        let (identity, changed) = (self.position.identity, time(self.position.version()));
        let is_near = || new.parent() == old.parent();
        if file.key == self.key {
            None
        } else if identity.is_some() && identity == file.identity {
            Some(Likeness::Identical)
        } else if changed.is_some() && changed == time(file.version) {
            Some(Likeness::SameTime)
        } else if self.is_replaced && is_near() {
            Some(Likeness::Rotated)
        } else {
            (identity.is_none() && (is_near() || new.file_name() == old.file_name()))
                .then_some(Likeness::Guessed)
        }
    }

    /// Takes the file that this one is now out of `candidates`.
    fn take_from(
        &self,
        candidates: &mut Vec<InputFile>,
        options: &FileOptions,
    ) -> Result<Option<InputFile>> {
        let mut alike: Vec<_> = (candidates.iter().enumerate())
            .filter_map(|(at, file)| Some((self.likeness(file)?, at)))
            .collect();
        alike.sort_unstable();
        for (likeness, at) in alike {
            if continues(&candidates[at], self.position, options)? {
                let file = candidates.remove(at);
                if likeness >= Likeness::Rotated {
                    let (old, new) = (self.key, &file.name);
                    let guess = err!(
                        BadData,
                        "{new} starts with all that was read of {old}, which is gone or has other \
                         rows now; it is taken for that file, and those rows are not added again"
                    );
                    options.notices.say("moved", new, guess);
                }
                return Ok(Some(file));
            }
        }
        Ok(None)
    }

    /// Warns if one of `new_files` may repeat this file's rows, though it is not taken for it.
    fn warn_of_repeats(&self, new_files: &[InputFile], options: &FileOptions) {
        let size = |version: Option<FileVersion>| version.map(|(size, _)| size);
        let is_copy = |file: &InputFile| {
            size(file.version) == size(self.position.version())
                && file.path().is_some_and(|path| self.position.has_same_ends(path))
        };
        let is_edited = |file: &InputFile| self.likeness(file) == Some(Likeness::Identical);
        let mut others = new_files.iter().filter(|file| file.key != self.key);
        if let Some(file) = others.find(|file| is_edited(file) || is_copy(file)) {
            let guess = err!(
                BadData,
                [overwrite = Hint::Overwrite],
                "{} is read as a new file, though it may be a copy or an edit of {}, which is gone; \
                 if rows are there twice now, ingest all files again with {overwrite}",
                file.name,
                self.key
            );
            options.notices.say("look-alike", &file.name, guess);
        }
    }

    /// Looks among the `unlisted` files of its folder: a log that the user named is rotated to a name
    /// that the user did not.
    fn find_beside(
        &self,
        unlisted: impl Fn(&InputFile) -> bool,
        options: &FileOptions,
    ) -> Result<Option<InputFile>> {
        let Some(folder) = Path::new(self.key).parent().filter(|_| self.is_replaced) else {
            return Ok(None);
        };
        let mut beside = Vec::new();
        for entry in std::fs::read_dir(folder).map_err(|cause| unreadable(folder, cause))? {
            let path = entry.map_err(|cause| unreadable(folder, cause))?.path();
            // An editor keeps the file that it replaces as a backup, and that is no rotation.
            beside.extend(InputFile::at(&path).ok().filter(|file| {
                !is_note(&path)
                    && unlisted(file)
                    && self.likeness(file) == Some(Likeness::Identical)
            }));
        }
        self.take_from(&mut beside, options)
    }
}

/// The files that have left their paths, each as its old key and the file that it is now, in the order in
/// which they were read. Only the changed ones of `listed` are looked into.
pub(super) fn find_moves(
    state: &FileState,
    listed: &[InputFile],
    is_changed: impl Fn(&InputFile) -> bool,
    options: &FileOptions,
) -> Result<Vec<(String, InputFile)>> {
    let known: HashMap<_, _> =
        state.files.iter().map(|(key, position)| (&**key, position)).collect();
    let (mut candidates, mut in_place) = (Vec::new(), HashSet::new());
    for file in listed.iter().filter(|file| !file.is_pipe()) {
        match known.get(&*file.key) {
            Some(position) if !is_changed(file) || continues(file, position, options)? => {
                in_place.insert(&*file.key);
            }
            None if !is_changed(file) || file.standing == Standing::Note => {}
            _ => candidates.push(file.clone()),
        }
    }
    let (mut moves, mut gone) = (Vec::new(), Vec::new());
    for (key, position) in &state.files {
        if candidates.is_empty() || in_place.contains(&**key) || key.starts_with(PIPE) {
            continue;
        }
        let there = InputFile::at(Path::new(key))?;
        if continues(&there, position, options)? {
            continue;
        }
        let departed = Departed { key, position, is_replaced: there.version.is_some() };
        let unlisted = |file: &InputFile| listed.iter().all(|own| own.key != file.key);
        let found = match departed.take_from(&mut candidates, options)? {
            None => departed.find_beside(unlisted, options)?,
            found => found,
        };
        match found {
            Some(file) => moves.push((key.clone(), file)),
            None => gone.push(departed),
        }
    }
    gone.iter().for_each(|departed| departed.warn_of_repeats(&candidates, options));
    Ok(moves)
}
