//! The [`IncrementalStream`] of files.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::Files;
use super::slices::FileSlices;
use super::state::FileState;
use crate::batch::Schema;
use crate::error::{Error, ErrorKind, Result};
use crate::ingest::formats::{Chunk, FileOptions, Parsed, Position, Spelling};
use crate::ingest::stream::Pace;
use crate::ingest::{Checkpoints, IncrementalStream, IngestMode, IngestOptions, Records};
use crate::shard::{Arrow, Shard};

/// How long rows of a followed file or a pipe wait for a checkpoint.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum FileSlice {
    /// Rows, unless only the file's position has changed, and the position after them.
    New { key: String, chunk: Option<Chunk>, position: Position },
    /// Rows that are stored with some columns as other types than the text that those are now.
    Again { chunk: Chunk, former: Vec<(usize, DataType)> },
}

/// The shard's columns as a run found them.
#[derive(Clone)]
pub(super) struct Columns {
    pub fields: Vec<Field>,
    /// The columns that may not widen.
    fixed: Vec<bool>,
    /// The columns that may not become text. An upsert's cursor would put 10 before 9, and a key of
    /// 1.50 would no longer be that of 1.5.
    numeric: Vec<String>,
    /// Whether the shard has a Rust row type, which no file may change.
    typed: bool,
}

impl Columns {
    /// The schema that holds the shard's rows and those of `wanted`, or else `refusal`.
    pub fn widened(
        &self,
        wanted: &[Field],
        refusal: impl FnOnce(&Field) -> Error,
    ) -> Result<Option<Schema>> {
        let (mut fields, mut changed) = (self.fields.clone(), false);
        for new in wanted {
            let known = self.fields.iter().position(|field| field.name() == new.name());
            let field = match known {
                Some(at) if self.fields[at].data_type() == new.data_type() => continue,
                Some(at) => Field::new(
                    new.name(),
                    Schema::common_type(self.fields[at].data_type(), new.data_type())?,
                    true,
                ),
                None => new.clone(),
            };
            if self.typed
                || (*field.data_type() == DataType::Utf8 && self.numeric.contains(field.name()))
                || known.is_some_and(|at| {
                    self.fixed[at] || self.fields[at].data_type() == field.data_type()
                })
            {
                return Err(refusal(new));
            }
            match known {
                Some(at) => fields[at] = field,
                None => fields.push(field),
            }
            changed = true;
        }
        changed.then(|| Schema::new(fields)).transpose()
    }
}

#[derive(Clone)]
pub(super) struct FileStream {
    files: Arc<Files>,
    options: IngestOptions,
    schema: Arc<Schema>,
    columns: Arc<Columns>,
    state: FileState,
    /// Whether this is the leader's copy, whose state is saved. The others need only note spellings.
    leads: bool,
}

pub(super) fn check_given_types(options: &FileOptions, schema: &Schema) -> Result<()> {
    let fields = schema.fields();
    let unknown = |name: &&String| !fields.iter().any(|field| same_name(field.name(), name));
    schema.positions(options.column_types().iter().map(|(name, _)| name).find(unknown)).map(drop)
}

fn same_name(a: &str, b: &str) -> bool {
    a.trim().to_lowercase() == b.trim().to_lowercase()
}

impl FileStream {
    pub fn new(files: &Files, shard: &Shard<Arrow, u64>, options: &IngestOptions) -> Result<Self> {
        let state = shard.core.state()?;
        let (schema, fields) = (Arc::clone(&state.schema), state.schema.fields());
        let must_stay = |field: &&Field| {
            let (name, data_type) = (field.name(), field.data_type());
            let is_key = schema.key().contains(&name.as_str()) && !data_type.is_integer();
            options.mode == Some(IngestMode::Upsert)
                && data_type.is_numeric()
                && (is_key || options.cursor.as_ref() == Some(name))
        };
        let columns = Arc::new(Columns {
            numeric: fields.iter().filter(must_stay).map(|field| field.name().clone()).collect(),
            fixed: vec![false; fields.len()],
            fields,
            typed: state.row_type.is_some(),
        });
        let (files, options) = (Arc::new(files.clone()), options.clone());
        Ok(Self { files, options, schema, columns, state: FileState::default(), leads: false })
    }

    fn is_given(&self, column: &str) -> bool {
        self.files.options.column_types().iter().any(|(name, _)| same_name(name, column))
    }

    fn parse(
        &self,
        chunk: &Chunk,
        fields: &[Field],
        notes: &mut Spelling,
        records: &mut Records<'_, Self>,
    ) -> Result<RecordBatch> {
        match chunk.parse(fields, notes)? {
            Parsed::Rows(rows) => Ok(rows),
            Parsed::Misfit { fields, error } => {
                match self.columns.widened(&fields, |_| error.clone())? {
                    Some(schema) => Err(records.widen(schema)),
                    None => Err(error),
                }
            }
        }
    }
}

impl IncrementalStream for FileStream {
    type Record = Arrow;
    type State = FileState;
    type Slice = FileSlice;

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
        self.columns = Arc::new(Columns { fixed, ..Columns::clone(&self.columns) });
        self.state = state;
    }

    fn finish_slice(&mut self, slice: &FileSlice, derived: Option<FileState>) {
        if let FileSlice::New { key, position, .. } = slice {
            self.state.advance(key, position);
        }
        derived.iter().for_each(|derived| self.state.spelling.merge(&derived.spelling));
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<FileSlice>> {
        self.leads = true;
        self.state.check(&self.options)?;
        let inputs = &self.files.inputs;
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
        Ok(Checkpoints { pace: Pace::Slices(Box::new(slices)), patience })
    }

    fn read(&self, slice: &FileSlice, records: &mut Records<'_, Self>) -> Result<()> {
        let mut notes = Spelling::default();
        let chunk = match slice {
            FileSlice::New { chunk: None, .. } => return Ok(()),
            FileSlice::New { chunk: Some(chunk), .. } => chunk,
            // An upsert retracts what the key holds by itself.
            FileSlice::Again { chunk, .. } if self.options.mode == Some(IngestMode::Upsert) => {
                chunk
            }
            FileSlice::Again { chunk, former } => {
                let mut fields = self.columns.fields.clone();
                former
                    .iter()
                    .for_each(|(position, was)| fields[*position].set_data_type(was.clone()));
                match chunk.parse(&fields, &mut Spelling::default())? {
                    Parsed::Rows(stored) => records.push_diff(&stored, -1, |_| {})?,
                    Parsed::Misfit { error, .. } => {
                        let error = error.with_kind(ErrorKind::Conflict);
                        return Err(error.context("rows no longer read as they were stored"));
                    }
                }
                chunk
            }
        };
        let rows = self.parse(chunk, &self.columns.fields, &mut notes, records)?;
        records.push_batch(&rows, |state| state.spelling = notes)
    }
}
