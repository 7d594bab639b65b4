//! The [`IncrementalStream`] of files.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_schema::{DataType, Field};

use super::columns::ShardColumns;
use super::formats::{Chunk, Parsed, Spelling, same_name};
use super::inputs::FileSet;
use super::slices::{FileSlice, FileSlices};
use super::state::FileState;
use crate::batch::{Schema, instant};
use crate::error::{ErrorKind, Hint, Result, err};
use crate::ingest::values::cells::quoted;
use crate::ingest::{Checkpoints, IncrementalStream, IngestMode, IngestOptions, Records};
use crate::shard::{Arrow, Shard};

/// How long rows of a followed file or a pipe wait for a checkpoint.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct FileStream {
    files: Arc<FileSet>,
    options: IngestOptions,
    schema: Arc<Schema>,
    columns: Arc<ShardColumns>,
    state: FileState,
    /// Whether this is the leader's copy, whose state is saved. The others need only note spellings.
    leads: bool,
}

impl FileStream {
    pub fn new(
        files: &Arc<FileSet>,
        shard: &Shard<Arrow, u64>,
        options: &IngestOptions,
    ) -> Result<Self> {
        let schema = Arc::new(shard.schema()?);
        let fields = schema.fields();
        let upserts = options.get_mode() == Some(IngestMode::Upsert);
        let columns = Arc::new(ShardColumns {
            key: schema.key().into_iter().filter(|_| upserts).map(String::from).collect(),
            cursor: options.get_cursor().filter(|_| upserts).map(String::from),
            fixed: vec![false; fields.len()],
            fields,
            typed: shard.info()?.row_type.is_some(),
        });
        let (files, options) = (Arc::clone(files), options.clone());
        Ok(Self { files, options, schema, columns, state: FileState::default(), leads: false })
    }

    fn is_given(&self, column: &str) -> bool {
        self.files.options.column_types().iter().any(|(name, _)| same_name(name, column))
    }

    /// A chunk's rows. If the shard's columns do not hold them, it asks for wider ones.
    fn parse(
        &self,
        chunk: &Chunk,
        notes: &mut Spelling,
        records: &mut Records<'_, Self>,
    ) -> Result<RecordBatch> {
        let (fields, error) = match chunk.parse(&self.columns.fields, notes)? {
            Parsed::Rows(rows) => return Ok(rows),
            Parsed::Misfit { fields, error } => (fields, error),
        };
        let Some(schema) = self.columns.widened(&fields, chunk.is_csv(), |_| error.clone())? else {
            return Err(error);
        };
        let becomes_text = |(old, new): &(&Field, Field)| {
            old.data_type() != new.data_type() && *new.data_type() == DataType::Utf8
        };
        if let Some((field, _)) = self.columns.fields.iter().zip(schema.fields()).find(becomes_text)
        {
            let guess = error.context(format_args!("column `{}` becomes text", field.name()));
            self.files.options.notices.say(&format!("text {}", field.name()), "", guess);
        }
        Err(records.widen(schema))
    }

    /// Tells of what was made of some rows that the user may not expect.
    fn tell_oddities(&self, rows: &RecordBatch, is_csv: bool, notes: &Spelling) {
        let notices = &self.files.options.notices;
        if let Some((file, line)) = &notes.short_row {
            let guess = err!(
                BadData,
                "{file}: line {line} and perhaps others lack their last cells, which are read as null"
            );
            notices.say("short rows", file, guess);
        }
        let guessed = |name: &String| {
            let is_chosen = self.is_given(name) || self.state.fixed.contains(name);
            rows.column_by_name(name).filter(|_| !is_chosen)
        };
        for name in self.columns.key.iter().filter(|name| is_csv && notes.is_respelled(name)) {
            if guessed(name).is_some_and(|keys| keys.data_type().is_numeric()) {
                let guess = err!(
                    BadData,
                    [text = Hint::TextColumn(name.clone())],
                    "the key `{name}` is read as numbers, so 1.1 and 1.10 are one key, as are NA and \
                     an empty cell; to compare keys as they are written, start a new shard with {text}"
                );
                notices.say("respelled key", "", guess);
            }
        }
        if let Some(name) = &self.columns.cursor
            && let Some(cursors) = guessed(name).and_then(|own| own.as_string_opt::<i32>())
            && let Some(value) =
                cursors.iter().take(100).flatten().find(|text| instant(text).is_none())
        {
            let guess = err!(
                BadData,
                [column_type = Hint::ColumnType(Some(name.clone()))],
                "the cursor `{name}` is text, so {} is compared letter by letter, and 9 beats 10; \
                 confirm that, or give a new shard another type, with {column_type}",
                quoted(value)
            );
            notices.say("text cursor", "", guess);
        }
    }
}

impl IncrementalStream for FileStream {
    type Record = Arrow;
    type State = FileState;
    type Slice = FileSlice;

    /// While the shard lacks the cursor, all of its rows have a null one, and the last to arrive wins.
    fn cursor_field(&self) -> Option<&str> {
        let is_known = |name: &&str| self.columns.fields.iter().any(|field| field.name() == name);
        self.columns.cursor.as_deref().filter(is_known)
    }

    fn is_resumable(&self) -> bool {
        true
    }

    fn state(&self) -> FileState {
        if self.leads { self.state.clone() } else { FileState::default() }
    }

    fn set_state(&mut self, state: FileState) {
        let fields = &self.columns.fields;
        // A type that is given anew may widen one that was given before.
        let fixed = fields
            .iter()
            .map(|field| state.fixed.contains(field.name()) && !self.is_given(field.name()))
            .collect();
        self.columns = Arc::new(ShardColumns { fixed, ..ShardColumns::clone(&self.columns) });
        self.state = state;
    }

    fn finish_slice(&mut self, slice: &FileSlice, derived: Option<FileState>) {
        match slice {
            FileSlice::New { key, position, .. } => self.state.advance(key, position),
            FileSlice::Moved(moves) => self.state.rename(moves),
            FileSlice::Again { .. } => {}
        }
        derived.iter().for_each(|derived| self.state.spelling.merge(&derived.spelling));
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<FileSlice>> {
        self.leads = true;
        self.state.check(&self.options)?;
        let inputs = &self.files;
        let given: Vec<String> = self
            .columns
            .fields
            .iter()
            .map(Field::name)
            .filter(|name| self.is_given(name))
            .cloned()
            .collect();
        self.state.fixed.extend(given);
        self.state.begin(
            &self.options,
            &inputs.readers.iter().map(|pipe| pipe.key.as_str()).collect::<Vec<_>>(),
        );
        let mut misspelled = self.state.retype(&self.schema);
        let key = self.schema.positions(self.schema.key())?;
        let renames_keys = self.state.upserted.is_some()
            && misspelled.iter().any(|(column, _)| key.contains(column));
        if !misspelled.is_empty() && (self.state.tangled || renames_keys) {
            tracing::warn!(
                "a column became text, and earlier rows keep the values that they were read as"
            );
            misspelled.clear();
        }
        let slices = FileSlices::new(
            &self.files,
            &self.options,
            &self.columns,
            self.state.clone(),
            misspelled,
        )?;
        let patience =
            if self.files.follow || !inputs.readers.is_empty() { LINGER } else { Duration::MAX };
        Ok(Checkpoints::planned(slices).or_after(patience))
    }

    fn read(&self, slice: &FileSlice, records: &mut Records<'_, Self>) -> Result<()> {
        let (mut notes, options) = (Spelling::default(), &self.files.options);
        let (chunk, partitions) = match slice {
            FileSlice::New { chunk: None, .. } | FileSlice::Moved(_) => return Ok(()),
            FileSlice::New { chunk: Some(chunk), position, .. } => (chunk, &position.partitions),
            FileSlice::Again { chunk, partitions, .. } => (chunk, partitions),
        };
        // An upsert retracts what the key holds by itself.
        if let FileSlice::Again { former, .. } = slice
            && self.options.get_mode() != Some(IngestMode::Upsert)
        {
            let mut fields = self.columns.fields.clone();
            former.iter().for_each(|(position, was)| fields[*position].set_data_type(was.clone()));
            match chunk.parse(&fields, &mut Spelling::default())? {
                Parsed::Rows(stored) => records.retract_batch(
                    &partitions.fill(stored, options, &mut Spelling::default())?,
                    |_| {},
                )?,
                Parsed::Misfit { error, .. } => {
                    let error = error.with_kind(ErrorKind::Conflict);
                    return Err(error.context("rows no longer read as they were stored"));
                }
            }
        }
        let rows = partitions.fill(self.parse(chunk, &mut notes, records)?, options, &mut notes)?;
        self.tell_oddities(&rows, chunk.is_csv(), &notes);
        records.push_batch(&rows, |state| state.spelling = notes)
    }
}
