//! Cuts the files into slices, and says where checkpoints fall.
//!
//! It runs on the stream's own thread, ahead of what is committed. Each look at the paths first finds the
//! files that have moved, and then goes through those that have changed, each from where it was left.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::columns::ShardColumns;
use super::formats::{Chunk, FileIdentity, FilePosition, Partitions, Splitter};
use super::inputs::{FOLLOW_POLL, FileSet, FileVersion, InputFile, Standing};
use super::moves::find_moves;
use super::repair::Repair;
use super::state::FileState;
use crate::error::{Error, ErrorKind, Hint, Result, err};
use crate::ingest::{CheckpointAfter, IngestMode, IngestOptions, NextSlice};

const CHECKPOINT_ROWS: u64 = 1_000_000;

/// How many followed files stay open. Any other is checked from its start when it grows.
const OPEN_FILES: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum FileSlice {
    /// Rows, unless only the file's position has changed, and the position after them.
    New { key: String, chunk: Option<Chunk>, position: Box<FilePosition> },
    /// Rows that are stored with some columns as other types than the text that those are now.
    Again { chunk: Chunk, partitions: Partitions, former: Vec<(usize, DataType)> },
    /// The old and new keys of files that have moved.
    Moved(Vec<(String, String)>),
}

/// A file that is being cut.
struct OpenFile {
    file: InputFile,
    splitter: Splitter,
    partitions: Partitions,
}

pub(super) struct FileSlices {
    files: Arc<FileSet>,
    options: IngestOptions,
    columns: Arc<ShardColumns>,
    /// As of the last slice that was cut, which is ahead of what is saved.
    state: FileState,
    /// What comes before any new rows: first the moves, and then the repair.
    moves: Vec<(String, String)>,
    repair: Option<Repair>,
    pending: VecDeque<InputFile>,
    current: Option<OpenFile>,
    /// For following: the files as they were when they were last read, and the latest of them.
    seen: HashMap<String, (Option<FileVersion>, Option<FileIdentity>)>,
    open: VecDeque<OpenFile>,
    /// A followed file that was replaced while it was read, and is being looked for.
    replaced: Option<String>,
    /// The rows of this run, and how many there will be at the next checkpoint.
    rows: u64,
    checkpoint: u64,
    bytes_before: u64,
    /// Whether any file had so much as a header, or an empty array.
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
        let mut slices = Self {
            files: Arc::clone(files),
            options: options.clone(),
            columns: Arc::clone(columns),
            state,
            moves: Vec::new(),
            repair: None,
            pending: VecDeque::new(),
            current: None,
            seen: HashMap::new(),
            open: VecDeque::new(),
            replaced: None,
            rows: 0,
            checkpoint: 0,
            bytes_before: 0,
            has_columns: false,
        };
        slices.look()?;
        let total: Option<u64> = slices.pending.iter().map(|file| Some(file.version?.0)).sum();
        options.get_progress().set_bytes(0, total.filter(|_| !files.follow));
        slices.schedule_checkpoint();
        if !misspelled.is_empty() {
            let listed = slices.pending.make_contiguous();
            slices.repair = Some(Repair::plan(misspelled, &slices.state, listed, &files.options)?);
        }
        Ok(slices)
    }

    fn schedule_checkpoint(&mut self) {
        let growth =
            if self.options.get_mode() == Some(IngestMode::Upsert) { 2 * self.rows } else { 0 };
        self.checkpoint = self
            .rows
            .saturating_add(self.files.checkpoint_rows.unwrap_or(CHECKPOINT_ROWS.max(growth)));
    }

    /// Lists the files, and queues those that have changed. One that has moved comes first, since the
    /// last rows of a rotated log are older than those of the new one.
    fn look(&mut self) -> Result<()> {
        let mut listed = self.files.list(self.files.follow)?;
        // While a file is open and only grows, its splitter checks that it is still the same.
        let is_growing = |file: &InputFile| {
            let size = |version: Option<FileVersion>| version.map(|(size, _)| size);
            self.open.iter().any(|open| {
                open.file.key == file.key
                    && open.file.identity == file.identity
                    && size(open.file.version) < size(file.version)
            })
        };
        let is_changed =
            |file: &InputFile| self.seen.get(&file.key) != Some(&(file.version, file.identity));
        let is_suspect = |file: &InputFile| is_changed(file) && !is_growing(file);
        let moves = find_moves(&self.state, &listed, is_suspect, &self.files.options)?;
        listed.retain(|file| {
            is_changed(file) && moves.iter().all(|(_, moved)| moved.key != file.key)
        });
        self.pending.clear();
        for (old, file) in moves {
            tracing::info!("{old} is now {}", file.name);
            self.open.retain(|open| open.file.key != old && open.file.key != file.key);
            self.moves.push((old, file.key.clone()));
            self.pending.push_back(file);
        }
        self.state.rename(&self.moves);
        self.pending.extend(listed);
        Ok(())
    }

    fn leave_out(&self, file: &InputFile, why: &str) {
        let guess =
            err!(BadData, "leaving out {}, since {why}; name it to have it read", file.name);
        self.files.options.notices.say("left out", &file.name, guess);
    }

    /// Opens a file where it was left. Gives the schema that the shard must take on first, if any.
    fn begin(&mut self, file: InputFile) -> Result<Option<NextSlice<FileSlice>>> {
        let (known, options) = (&self.columns.fields, &self.files.options);
        let position = self.state.position(&file.key);
        // What an earlier run has read of a file makes it data.
        let standing = if position.is_some() { Standing::Data } else { file.standing };
        if standing == Standing::Note {
            self.leave_out(&file, "its name says that it holds no rows");
            return Ok(None);
        }
        let kept = self.open.iter().position(|open| open.file.key == file.key);
        let opened = match kept.and_then(|index| self.open.remove(index)) {
            Some(kept) => Ok(kept.splitter),
            None => Splitter::open(
                file.open()?,
                options,
                position,
                self.files.follow && !file.is_pipe(),
            ),
        };
        let (splitter, mut fields) =
            match opened.and_then(|mut own| own.columns(known).map(|all| (own, all))) {
                Ok((_, fields))
                    if standing == Standing::Unlike
                        && !fields
                            .iter()
                            .any(|own| known.iter().any(|field| field.name() == own.name())) =>
                {
                    self.leave_out(
                        &file,
                        "it has another format than the other files, and none of their columns",
                    );
                    return Ok(None);
                }
                opened => opened?,
            };
        let partitions = match (position.filter(|position| position.rows() > 0), file.path()) {
            (Some(position), path) => {
                if path.is_some_and(|path| !position.partitions.agree_with(path)) {
                    let guess = err!(
                        BadData,
                        [overwrite = Hint::Overwrite],
                        "{} has moved to another partition, and its rows keep the values of the \
                         old one; {overwrite} reads all files anew",
                        file.name
                    );
                    options.notices.say("partition", &file.name, guess);
                }
                position.partitions.clone()
            }
            (None, Some(path)) if !fields.is_empty() => Partitions::of(path, &fields),
            (None, _) => Partitions::default(),
        };
        fields.extend(
            partitions.fields(known, options, true).map_err(|error| error.context(&file.name))?,
        );
        self.has_columns |= !fields.is_empty() || splitter.is_array();
        self.columns.check_cursor(&fields, &splitter).map_err(|error| error.context(&file.name))?;
        let refusal = |field: &Field| {
            let (name, column, data_type) = (&file.name, field.name(), field.data_type());
            err!(
                TypeMismatch,
                "{name}: column `{column}` cannot become {data_type} in this shard: use another shard"
            )
        };
        let widened = self.columns.widened(&fields, false, refusal)?;
        self.current = Some(OpenFile { file, splitter, partitions });
        Ok(widened.map(NextSlice::Widen))
    }

    /// The next slice of the current file. At its present end it is closed, or set aside if it is followed.
    fn cut(&mut self) -> Result<Option<NextSlice<FileSlice>>> {
        let Some(OpenFile { file, splitter, partitions }) = &mut self.current else {
            return Ok(None);
        };
        let chunk =
            splitter.next((self.checkpoint - self.rows).try_into().unwrap_or(usize::MAX))?;
        let (key, mut position, done) =
            (file.key.clone(), splitter.position(), splitter.progress().0);
        (position.partitions, position.identity) = (partitions.clone(), file.identity);
        let progress = self.options.get_progress();
        progress.set_bytes(self.bytes_before + done, progress.bytes().1);
        if chunk.is_none() {
            self.replaced.take_if(|replaced| *replaced == key);
            self.bytes_before += if self.files.follow { 0 } else { done };
            self.open.extend(self.current.take().filter(|_| self.files.follow));
            self.open.drain(..self.open.len().saturating_sub(OPEN_FILES));
            if position.rows() == 0 || self.state.position(&key) == Some(&position) {
                return Ok(None);
            }
        }
        self.state.advance(&key, &position);
        self.rows += chunk.as_ref().map_or(0, |chunk| chunk.rows() as u64);
        let is_due = self.rows >= self.checkpoint;
        if is_due {
            self.schedule_checkpoint();
        }
        let after = if is_due { CheckpointAfter::Now } else { CheckpointAfter::IfIdle };
        Ok(Some(NextSlice::Slice(
            FileSlice::New { key, chunk, position: Box::new(position) },
            after,
        )))
    }

    /// Takes a second look after a followed file has failed as one does that is rotated under its reader.
    fn look_again(&mut self, key: String, error: Error) -> Result<Option<NextSlice<FileSlice>>> {
        let may_have_moved = matches!(error.kind(), ErrorKind::Conflict | ErrorKind::NotFound);
        if !self.files.follow
            || !may_have_moved
            || self.replaced.replace(key.clone()).as_ref() == Some(&key)
        {
            return Err(error);
        }
        self.current = None;
        self.seen.remove(&key);
        self.pending.clear();
        Ok(None)
    }

    fn next_slice(&mut self) -> Result<Option<NextSlice<FileSlice>>> {
        loop {
            if !self.moves.is_empty() {
                let after = if self.repair.is_some() {
                    CheckpointAfter::Never
                } else {
                    CheckpointAfter::IfIdle
                };
                return Ok(Some(NextSlice::Slice(
                    FileSlice::Moved(std::mem::take(&mut self.moves)),
                    after,
                )));
            }
            if let Some(repair) = &mut self.repair
                && let Some((chunk, partitions)) =
                    repair.next(&self.files.options, &self.columns.fields)?
            {
                let slice = FileSlice::Again { chunk, partitions, former: repair.former.clone() };
                return Ok(Some(NextSlice::Slice(slice, CheckpointAfter::Never)));
            }
            self.repair = None;
            let (key, next) = if let Some(current) = &self.current {
                (current.file.key.clone(), self.cut())
            } else if let Some(file) = self.pending.pop_front() {
                self.seen.insert(file.key.clone(), (file.version, file.identity));
                (file.key.clone(), self.begin(file))
            } else if self.files.follow && !self.files.paths.is_empty() {
                std::thread::sleep(FOLLOW_POLL);
                return self.look().map(|()| Some(NextSlice::Idle));
            } else if !self.has_columns && self.options.get_mode() == Some(IngestMode::Overwrite) {
                // It is what a failed command leaves in a pipe or a file.
                return Err(err!(
                    BadData,
                    "the input is empty, so nothing was replaced; to remove all rows, give a CSV file with only its header"
                ));
            } else {
                return Ok(None);
            };
            if let Some(next) = next.or_else(|error| self.look_again(key, error))? {
                return Ok(Some(next));
            }
        }
    }
}

impl Iterator for FileSlices {
    type Item = Result<NextSlice<FileSlice>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_slice().transpose()
    }
}
