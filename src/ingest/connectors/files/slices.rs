//! Cuts the files into slices, and says where checkpoints fall.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use arrow_schema::DataType;
use serde::{Deserialize, Serialize};

use super::columns::ShardColumns;
use super::formats::{Chunk, FilePosition, Splitter};
use super::inputs::{FOLLOW_POLL, FileSet, InputFile};
use super::state::FileState;
use crate::error::{ErrorKind, Result, err};
use crate::ingest::{CheckpointAfter, IngestMode, IngestOptions, NextSlice};

const CHECKPOINT_ROWS: u64 = 1_000_000;

/// How many followed files stay open. Any other is checked from its start when it grows.
const OPEN_FILES: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum FileSlice {
    /// Rows, unless only the file's position has changed, and the position after them.
    New { key: String, chunk: Option<Chunk>, position: FilePosition },
    /// Rows that are stored with some columns as other types than the text that those are now.
    Again { chunk: Chunk, former: Vec<(usize, DataType)> },
}

/// Reads the stored part of each file again, to correct the columns that have become text.
struct Repair {
    former: Vec<(usize, DataType)>,
    /// The files, each with the number of its records that are stored.
    files: VecDeque<(InputFile, u64)>,
    open: Option<Splitter>,
}

pub(super) struct FileSlices {
    files: Arc<FileSet>,
    options: IngestOptions,
    columns: Arc<ShardColumns>,
    /// As of the last slice that was cut, which is ahead of what is saved.
    state: FileState,
    repair: Option<Repair>,
    pending: VecDeque<InputFile>,
    current: Option<(InputFile, Splitter)>,
    /// For following: the files as they were when they were last read, and the latest of them.
    versions: HashMap<String, Option<(u64, Option<SystemTime>)>>,
    open: VecDeque<(String, Splitter)>,
    /// The rows of this run, and how many there will be at the next checkpoint.
    rows: u64,
    checkpoint: u64,
    bytes_before: u64,
    /// Whether any file had so much as a header.
    has_columns: bool,
}

impl FileSlices {
    pub fn new(
        files: &Arc<FileSet>,
        options: &IngestOptions,
        columns: &Arc<ShardColumns>,
        state: FileState,
        misspelled: Vec<(usize, DataType)>,
    ) -> Result<Self> {
        let pending = files.list(files.follow)?;
        let total: Option<u64> = pending.iter().map(|file| Some(file.version?.0)).sum();
        options.get_progress().set_bytes(0, total.filter(|_| !files.follow));
        let mut slices = Self {
            files: Arc::clone(files),
            options: options.clone(),
            columns: Arc::clone(columns),
            state,
            repair: None,
            pending: pending.into(),
            current: None,
            versions: HashMap::new(),
            open: VecDeque::new(),
            rows: 0,
            checkpoint: 0,
            bytes_before: 0,
            has_columns: false,
        };
        slices.schedule_checkpoint();
        slices.repair =
            (!misspelled.is_empty()).then(|| slices.plan_repair(misspelled)).transpose()?;
        Ok(slices)
    }

    fn schedule_checkpoint(&mut self) {
        let growth =
            if self.options.get_mode() == Some(IngestMode::Upsert) { 2 * self.rows } else { 0 };
        self.checkpoint = self
            .rows
            .saturating_add(self.files.checkpoint_rows.unwrap_or(CHECKPOINT_ROWS.max(growth)));
    }

    fn plan_repair(&self, former: Vec<(usize, DataType)>) -> Result<Repair> {
        let mut files = VecDeque::new();
        for (key, position) in &self.state.files {
            let file = self
                .pending
                .iter()
                .find(|file| file.key == *key)
                .cloned()
                .unwrap_or_else(|| InputFile::known(key));
            match file
                .open()
                .and_then(|input| Splitter::open(input, &self.files.options, Some(position), false))
            {
                Ok(_) => files.push_back((file, position.rows())),
                // It may pass, and a repair that is given up is never tried again.
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                Err(error) => error.clone().context("a column became text, and earlier rows keep the values that they were read as").warn(),
            }
        }
        // Replayed without the missing ones, old rows would replace newer ones.
        if self.options.get_mode() == Some(IngestMode::Upsert)
            && files.len() < self.state.files.len()
        {
            files.clear();
        }
        Ok(Repair { former, files, open: None })
    }

    fn next_repair(&mut self) -> Result<Option<FileSlice>> {
        let Some(repair) = &mut self.repair else { return Ok(None) };
        while let Some((file, left)) = repair.files.front_mut() {
            let splitter = match &mut repair.open {
                Some(splitter) => splitter,
                none => {
                    let mut splitter =
                        Splitter::open(file.open()?, &self.files.options, None, false)?;
                    splitter.columns(&self.columns.fields)?;
                    none.insert(splitter)
                }
            };
            let wanted = left.saturating_sub(splitter.position().rows());
            if wanted > 0
                && let Some(chunk) = splitter.next(wanted.try_into().unwrap_or(usize::MAX))?
            {
                return Ok(Some(FileSlice::Again { chunk, former: repair.former.clone() }));
            }
            repair.open = None;
            repair.files.pop_front();
        }
        self.repair = None;
        Ok(None)
    }

    /// Opens a file where it was left. Gives the schema that the shard must take on first, if any.
    fn begin(&mut self, file: InputFile) -> Result<Option<NextSlice<FileSlice>>> {
        let kept = self
            .open
            .iter()
            .position(|(key, _)| *key == file.key)
            .and_then(|index| self.open.remove(index));
        let mut splitter = match kept {
            Some((_, splitter)) => splitter,
            None => Splitter::open(
                file.open()?,
                &self.files.options,
                self.state.position(&file.key),
                self.files.follow && !file.is_pipe(),
            )?,
        };
        let refusal = |field: &arrow_schema::Field| {
            let (name, column, data_type) = (&file.name, field.name(), field.data_type());
            err!(
                TypeMismatch,
                "{name}: column `{column}` cannot become {data_type} in this shard: use another shard"
            )
        };
        let fields = splitter.columns(&self.columns.fields)?;
        self.has_columns |= !fields.is_empty();
        let widened = self.columns.widened(&fields, refusal)?;
        self.current = Some((file, splitter));
        Ok(widened.map(NextSlice::Widen))
    }

    fn next_slice(&mut self) -> Result<Option<NextSlice<FileSlice>>> {
        if let Some(slice) = self.next_repair()? {
            return Ok(Some(NextSlice::Slice(slice, CheckpointAfter::Never)));
        }
        loop {
            let Some((file, splitter)) = &mut self.current else {
                match self.pending.pop_front() {
                    Some(file)
                        if self.versions.insert(file.key.clone(), file.version)
                            == Some(file.version) => {}
                    Some(file) => {
                        if let Some(widen) = self.begin(file)? {
                            return Ok(Some(widen));
                        }
                    }
                    None if self.files.follow && !self.files.paths.is_empty() => {
                        std::thread::sleep(FOLLOW_POLL);
                        self.pending = self.files.list(true)?.into();
                        return Ok(Some(NextSlice::Idle));
                    }
                    // It is what a failed command leaves in a pipe or a file.
                    None if !self.has_columns
                        && self.options.get_mode() == Some(IngestMode::Overwrite) =>
                    {
                        return Err(err!(
                            BadData,
                            "the input is empty, so nothing was replaced; to remove all rows, give a CSV file with only its header"
                        ));
                    }
                    None => return Ok(None),
                }
                continue;
            };
            let chunk =
                splitter.next((self.checkpoint - self.rows).try_into().unwrap_or(usize::MAX))?;
            let (key, position, done) =
                (file.key.clone(), splitter.position(), splitter.progress().0);
            let progress = self.options.get_progress();
            progress.set_bytes(self.bytes_before + done, progress.bytes().1);
            if chunk.is_none() {
                self.bytes_before += if self.files.follow { 0 } else { done };
                self.open.extend(
                    self.current
                        .take()
                        .filter(|_| self.files.follow)
                        .map(|(file, splitter)| (file.key, splitter)),
                );
                self.open.drain(..self.open.len().saturating_sub(OPEN_FILES));
                if position.rows() == 0 || self.state.position(&key) == Some(&position) {
                    continue;
                }
            }
            self.state.advance(&key, &position);
            self.rows += chunk.as_ref().map_or(0, |chunk| chunk.rows() as u64);
            let due = self.rows >= self.checkpoint;
            if due {
                self.schedule_checkpoint();
            }
            return Ok(Some(NextSlice::Slice(
                FileSlice::New { key, chunk, position },
                if due { CheckpointAfter::Now } else { CheckpointAfter::IfIdle },
            )));
        }
    }
}

impl Iterator for FileSlices {
    type Item = Result<NextSlice<FileSlice>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_slice().transpose()
    }
}
