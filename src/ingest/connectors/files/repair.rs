//! Corrects the stored rows of a column that has become text.
//!
//! The shard spells out the values that it has, but the files may have spelled them otherwise: `NA` was
//! stored as null, and `1.5` as `1.50`. So the stored part of each file is read again, by the rules that
//! it was read by, and its rows are replaced.

use std::collections::VecDeque;
use std::path::Path;

use arrow_schema::{DataType, Field};

use super::formats::{Chunk, FileOptions, FilePosition, Partitions, Splitter};
use super::inputs::InputFile;
use super::state::FileState;
use crate::error::{ErrorKind, Result};

pub(super) struct Repair {
    /// The columns that have become text, with the types that they had.
    pub former: Vec<(usize, DataType)>,
    files: VecDeque<(InputFile, FilePosition)>,
    open: Option<Splitter>,
}

impl Repair {
    /// Finds the files of `state` that can still be read again, and warns of the others.
    pub fn plan(
        former: Vec<(usize, DataType)>,
        state: &FileState,
        listed: &[InputFile],
        options: &FileOptions,
    ) -> Result<Self> {
        let mut files = VecDeque::new();
        for (key, position) in &state.files {
            let file = listed.iter().find(|file| file.key == *key).cloned();
            let file = file.map_or_else(|| InputFile::at(Path::new(key)), Ok)?;
            let unchanged =
                file.open().and_then(|input| Splitter::open(input, options, Some(position), false));
            match unchanged.and_then(|_| Splitter::reopen(file.open()?, options, position, &[])) {
                Ok(_) => files.push_back((file, position.clone())),
                // It may pass, and a repair that is given up is never tried again.
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                Err(error) => error.context("a column became text, and earlier rows keep the values that they were read as").warn(),
            }
        }
        // Replayed without the missing ones, old rows would replace newer ones.
        if state.upserted.is_some() && files.len() < state.files.len() {
            files.clear();
        }
        Ok(Self { former, files, open: None })
    }

    /// The next rows that are stored, until there are no more.
    pub fn next(
        &mut self,
        options: &FileOptions,
        known: &[Field],
    ) -> Result<Option<(Chunk, Partitions)>> {
        while let Some((file, stored)) = self.files.front() {
            let splitter = match &mut self.open {
                Some(splitter) => splitter,
                none => none.insert(Splitter::reopen(file.open()?, options, stored, known)?),
            };
            let wanted = stored.rows().saturating_sub(splitter.position().rows());
            if wanted > 0
                && let Some(chunk) = splitter.next(wanted.try_into().unwrap_or(usize::MAX))?
            {
                return Ok(Some((chunk, stored.partitions.clone())));
            }
            self.open = None;
            self.files.pop_front();
        }
        Ok(None)
    }
}
