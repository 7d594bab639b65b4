//! The [`IncrementalStream`] of files.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_schema::Field;

use super::columns::ShardColumns;
use super::formats::{Chunk, Parsed, Spelling, same_name};
use super::inputs::FileSet;
use super::slices::{FileSlice, FileSlices};
use super::state::FileState;
use crate::batch::Schema;
use crate::error::{ErrorKind, Result};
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
        let must_stay = |field: &&Field| {
            let (name, data_type) = (field.name(), field.data_type());
            let is_key = schema.key().contains(&name.as_str()) && !data_type.is_integer();
            options.get_mode() == Some(IngestMode::Upsert)
                && data_type.is_numeric()
                && (is_key || options.get_cursor() == Some(&**name))
        };
        let columns = Arc::new(ShardColumns {
            numeric: fields.iter().filter(must_stay).map(|field| field.name().clone()).collect(),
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
        self.columns = Arc::new(ShardColumns { fixed, ..ShardColumns::clone(&self.columns) });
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
        let mut notes = Spelling::default();
        let chunk = match slice {
            FileSlice::New { chunk: None, .. } => return Ok(()),
            FileSlice::New { chunk: Some(chunk), .. } => chunk,
            // An upsert retracts what the key holds by itself.
            FileSlice::Again { chunk, .. }
                if self.options.get_mode() == Some(IngestMode::Upsert) =>
            {
                chunk
            }
            FileSlice::Again { chunk, former } => {
                let mut fields = self.columns.fields.clone();
                former
                    .iter()
                    .for_each(|(position, was)| fields[*position].set_data_type(was.clone()));
                match chunk.parse(&fields, &mut Spelling::default())? {
                    Parsed::Rows(stored) => records.retract_batch(&stored, |_| {})?,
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
