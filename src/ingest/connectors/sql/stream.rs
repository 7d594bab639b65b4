//! The [`IncrementalStream`] of a table.

use std::sync::Arc;
use std::time::Duration;

use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::cursor::HighestCursor;
use super::database::Database;
use super::rows::{Pushed, RowBatcher};
use super::session::{CursorRange, TableOrigin, TableReader};
use crate::batch::Schema;
use crate::error::{Error, Hint, Result, err};
use crate::ingest::values::typed::UNCONSTRAINED;
use crate::ingest::values::widen::{common_type, with_changes};
use crate::ingest::{
    Checkpoints, IncrementalStream, IngestMode, IngestOptions, Records, SavedState,
};
use crate::shard::{Arrow, Shard};

/// How long the rows of a slow read wait for a checkpoint.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct TableState {
    #[serde(flatten)]
    origin: TableOrigin,
    highest: Option<HighestCursor>,
}

/// What the user asked to ingest.
#[derive(Clone, Debug)]
pub(super) struct TableSpec {
    pub database: Database,
    pub name: String,
    pub checkpoint_rows: Option<u64>,
}

#[derive(Clone)]
pub(super) struct TableStream {
    table: TableSpec,
    options: IngestOptions,
    schema: Arc<Schema>,
    /// Whether the shard has a Rust row type, which no table may change.
    typed: bool,
    /// The table that the shard belongs to, unless any may replace its contents.
    owner: Option<TableOrigin>,
    /// The cursor that earlier runs went by.
    saved_cursor: Option<String>,
    state: TableState,
}

impl TableStream {
    pub fn new(
        table: &TableSpec,
        shard: &Shard<Arrow, u64>,
        options: &IngestOptions,
    ) -> Result<Self> {
        let saved = match options.get_mode() {
            Some(IngestMode::Overwrite) => None,
            _ => SavedState::<TableState>::read(shard)?,
        };
        if options.get_cursor().is_some()
            && saved.as_ref().is_some_and(|saved| saved.cursor.is_none())
        {
            return Err(err!(
                TypeMismatch,
                "shard `{}` was read without a cursor: run once with the cursor in overwrite mode",
                shard.name()
            ));
        }
        Ok(Self {
            table: table.clone(),
            options: options.clone(),
            schema: Arc::new(shard.schema()?),
            typed: shard.info()?.row_type.is_some(),
            saved_cursor: saved.as_ref().and_then(|saved| saved.cursor.clone()),
            owner: saved.map(|saved| saved.state.origin),
            state: TableState::default(),
        })
    }

    fn checkpoint_rows(&self) -> u64 {
        let upserts = self.options.get_mode() == Some(IngestMode::Upsert);
        self.table.checkpoint_rows.unwrap_or(if upserts { 10_000_000 } else { 1_000_000 })
    }

    /// Opens the table, and checks that it is the shard's.
    fn open(&self) -> Result<Box<dyn TableReader>> {
        let session = self.table.database.open(&self.table.name)?;
        let table = session.description();
        if let Some(owner) = self.owner.as_ref().filter(|owner| **owner != table.origin) {
            return Err(err!(
                TypeMismatch,
                "it holds {owner}, not {}: use another shard, or replace its rows in overwrite mode",
                table.origin
            ));
        }
        if let (Some(cursor), None, None) =
            (&self.saved_cursor, self.options.get_cursor(), self.options.get_mode())
        {
            return Err(err!(
                InvalidInput,
                [overwrite = Hint::Overwrite],
                "it was read by the cursor `{cursor}` so far: name that again, or say {overwrite} to replace its rows"
            ));
        }
        table.check(&self.options)?;
        if self.options.get_mode() == Some(IngestMode::Upsert) {
            // Without its key every row would replace every other.
            self.schema.key().into_iter().try_for_each(|name| table.position(name).map(drop))?;
        }
        Ok(session)
    }

    /// The fields that the table's definition has added or widened.
    fn changes(&self, session: &dyn TableReader) -> Result<Vec<Field>> {
        let (fields, mut changes) = (self.schema.fields(), Vec::new());
        for column in &session.description().columns {
            match (fields.iter().find(|field| *field.name() == column.name), &column.declared) {
                (None, _) => changes.push(session.field(column, DataType::Utf8)?),
                (Some(stored), Some(declared)) if column.enforced && *declared != UNCONSTRAINED => {
                    let common = common_type(stored.data_type(), declared)?;
                    if common != *stored.data_type() {
                        changes.push(Field::new(&column.name, common, true));
                    }
                }
                _ => {}
            }
        }
        Ok(changes)
    }

    /// Asks for a shard with these fields. Gives the error to return.
    fn widen(&self, changes: Vec<Field>, records: &mut Records<'_, Self>) -> Error {
        if let Some(change) = changes.first().filter(|_| self.typed) {
            let (name, data_type) = (change.name(), change.data_type());
            return err!(
                TypeMismatch,
                "its Rust row type has no column `{name}` that holds {data_type}: change the type, or read a view that suits it"
            );
        }
        let widened = with_changes(self.schema.fields(), changes);
        widened.map_or_else(|error| error, |schema| records.widen(schema))
    }
}

/// Pushes the rows so far, and moves the state past them.
fn flush(
    rows: &mut RowBatcher<'_>,
    origin: &TableOrigin,
    records: &mut Records<'_, TableStream>,
) -> Result<()> {
    let Some((batch, mark)) = rows.finish()? else { return Ok(()) };
    records.push_batch(&batch, |state| {
        state.origin.clone_from(origin);
        let advances =
            |mark: &HighestCursor| !state.highest.as_ref().is_some_and(|old| mark.is_before(old));
        if let Some(mark) = mark.filter(advances) {
            state.highest = Some(mark);
        }
    })
}

impl IncrementalStream for TableStream {
    type Record = Arrow;
    type State = TableState;
    type Slice = ();

    /// A full refresh has a state too, which only names the table.
    fn is_resumable(&self) -> bool {
        self.options.get_cursor().is_none()
    }

    fn state(&self) -> TableState {
        self.state.clone()
    }

    fn set_state(&mut self, state: TableState) {
        let highest = state.highest.filter(|_| self.options.get_cursor().is_some());
        self.state = TableState { highest, ..state };
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<()>> {
        let rows = self.checkpoint_rows();
        Ok(Checkpoints::every(rows).or_after(if rows == u64::MAX {
            Duration::MAX
        } else {
            PATIENCE
        }))
    }

    fn read(&self, (): &(), records: &mut Records<'_, Self>) -> Result<()> {
        let session = self.open()?;
        let table = session.description();
        let changes = self.changes(&*session)?;
        if !changes.is_empty() {
            return Err(self.widen(changes, records));
        }

        let cursor = self.options.get_cursor().map(|name| table.position(name)).transpose()?;
        let highest = self.state.highest.as_ref();
        let family = highest.map(|mark| mark.family);
        let mut rows =
            RowBatcher::new(table, &self.schema, cursor, family, self.checkpoint_rows())?;
        let stored = cursor.map(|at| (&table.columns[at], rows.data_type(at).clone()));
        let range = match &stored {
            Some((cursor, stored)) => {
                let floor = highest.map(|mark| mark.floor(self.options.get_lookback(), stored));
                Some(CursorRange { cursor, stored, floor: floor.transpose()?.flatten() })
            }
            None => None,
        };
        session.read(range.as_ref(), &mut |column, value| match rows.push(column, &value)? {
            Pushed::Taken => Ok(()),
            Pushed::Full => flush(&mut rows, &table.origin, records),
            Pushed::Misfit(wider) => Err(self.widen(vec![wider], records)),
        })?;
        flush(&mut rows, &table.origin, records)?;
        // An empty table owns its shard too.
        match self.state.origin == table.origin {
            true => Ok(()),
            false => records.update_state(|state| state.origin.clone_from(&table.origin)),
        }
    }
}
