//! Knows a file again that was renamed, rotated or moved.
//!
//! The state knows files by their paths. A file has *left* its path if nothing is there now, or something
//! with other contents. It is taken to be at another path only if that starts with all that was read of
//! it, and one of these holds too:
//!
//! - The system says that it is the same file, or it has the same time of its last change. That is what
//!   `mv` keeps, also between disks.
//! - Its old path in the same folder has new contents. That is a rotation, which may copy and compress.
//! - The state cannot say which file it was, as of version 1, and it is in the same folder or has the
//!   same name.
//!
//! So a copy of a file that is still there is a new file. So is one that merely has the rows of a file
//! that was deleted.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::formats::{FileOptions, FilePosition, Splitter};
use super::inputs::{InputFile, Standing, unreadable};
use super::replay::PIPE;
use super::state::FileState;
use crate::error::{ErrorKind, Result};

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

/// The files that have left their paths, each as its old key and the file that it is now, in the order in
/// which they were read. Only the `changed` ones of `listed` are looked into.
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
            Some(position)
                if !is_changed(file)
                    || file.version == position.version()
                    || continues(file, position, options)? =>
            {
                in_place.insert(&*file.key);
            }
            None if !is_changed(file) || file.standing == Standing::Note => {}
            _ => candidates.push(file.clone()),
        }
    }
    let mut moves = Vec::new();
    for (key, position) in
        state.files.iter().filter(|(key, _)| !in_place.contains(&**key) && !key.starts_with(PIPE))
    {
        if candidates.is_empty() {
            break;
        }
        let (old, there) = (Path::new(key), InputFile::at(Path::new(key))?);
        if continues(&there, position, options)? {
            continue;
        }
        let is_identical =
            |file: &InputFile| file.identity.is_some() && file.identity == position.identity;
        let is_related = |file: &InputFile| {
            let (new, changed) =
                (Path::new(&file.key), |version: Option<(u64, _)>| version.and_then(|own| own.1));
            let is_near = || new.parent() == old.parent();
            changed(file.version) == changed(position.version())
                || (there.version.is_some() && is_near())
                || (position.identity.is_none()
                    && (is_near() || new.file_name() == old.file_name()))
        };
        let mut order: Vec<_> =
            (0..candidates.len()).filter(|at| is_identical(&candidates[*at])).collect();
        if order.is_empty() {
            order.extend((0..candidates.len()).filter(|at| is_related(&candidates[*at])));
        }
        let mut found = None;
        for at in order {
            if found.is_none()
                && candidates[at].key != *key
                && continues(&candidates[at], position, options)?
            {
                found = Some(candidates.remove(at));
            }
        }
        // A log that the user named is rotated to a name that the user did not.
        if found.is_none()
            && there.version.is_some()
            && let Some(folder) = old.parent()
        {
            for entry in std::fs::read_dir(folder).map_err(|cause| unreadable(folder, cause))? {
                let file =
                    InputFile::at(&entry.map_err(|cause| unreadable(folder, cause))?.path())?;
                if file.key != *key
                    && is_identical(&file)
                    && !super::notes::is_note(Path::new(&file.key))
                    && continues(&file, position, options)?
                {
                    found = Some(file);
                }
            }
        }
        moves.extend(found.map(|file| (key.clone(), file)));
    }
    Ok(moves)
}
