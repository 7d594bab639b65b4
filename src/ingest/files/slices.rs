//! Cuts the files into slices, and says where checkpoints fall.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use arrow_schema::DataType;

use super::inputs::File;
use super::state::FileState;
use super::stream::{Columns, FileSlice};
use super::{FOLLOW_POLL, Files};
use crate::error::{ErrorKind, Result, err};
use crate::ingest::formats::Splitter;
use crate::ingest::stream::{Checkpoint, Next};
use crate::ingest::{IngestMode, IngestOptions};

const CHECKPOINT_ROWS: u64 = 1_000_000;

/// How many followed files stay open. Any other is checked from its start when it grows.
const OPEN_FILES: usize = 64;

/// Reads the stored part of each file again, to correct the columns that have become text.
struct Repair {
    former: Vec<(usize, DataType)>,
    /// The files, each with the number of its records that are stored.
    files: VecDeque<(File, u64)>,
    open: Option<Splitter>,
}

pub(super) struct FileSlices {
    files: Arc<Files>,
    options: IngestOptions,
    columns: Arc<Columns>,
    /// As of the last slice that was cut, which is ahead of what is saved.
    state: FileState,
    repair: Option<Repair>,
    pending: VecDeque<File>,
    current: Option<(File, Splitter)>,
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
        files: &Arc<Files>,
        options: &IngestOptions,
        columns: &Arc<Columns>,
        state: FileState,
        misspelled: Vec<(usize, DataType)>,
    ) -> Result<Self> {
        let pending = files.inputs.list(files.follow)?;
        let total: Option<u64> = pending.iter().map(|file| Some(file.version?.0)).sum();
        options.progress.0.total_bytes.store(total.filter(|_| !files.follow).unwrap_or(0), Relaxed);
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
        let growth = if self.options.mode == Some(IngestMode::Upsert) { 2 * self.rows } else { 0 };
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
                .unwrap_or_else(|| File::known(key));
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
        if self.options.mode == Some(IngestMode::Upsert) && files.len() < self.state.files.len() {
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
    fn begin(&mut self, file: File) -> Result<Option<Next<FileSlice>>> {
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
        Ok(widened.map(Next::Widen))
    }

    fn next_slice(&mut self) -> Result<Option<Next<FileSlice>>> {
        if let Some(slice) = self.next_repair()? {
            return Ok(Some(Next::Slice(slice, Checkpoint::Never)));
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
                    None if self.files.follow && !self.files.inputs.paths.is_empty() => {
                        std::thread::sleep(FOLLOW_POLL);
                        self.pending = self.files.inputs.list(true)?.into();
                        return Ok(Some(Next::Idle));
                    }
                    // It is what a failed command leaves in a pipe or a file.
                    None if !self.has_columns
                        && self.options.mode == Some(IngestMode::Overwrite) =>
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
            self.options.progress.0.bytes.store(self.bytes_before + done, Relaxed);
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
            return Ok(Some(Next::Slice(
                FileSlice::New { key, chunk, position },
                if due { Checkpoint::Now } else { Checkpoint::IfIdle },
            )));
        }
    }
}

impl Iterator for FileSlices {
    type Item = Result<Next<FileSlice>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_slice().transpose()
    }
}
