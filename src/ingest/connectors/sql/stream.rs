//! The [`IncrementalStream`] of a table.
//!
//! A read opens the table, checks that it is the shard's, and has the shard widened if the table has
//! outgrown it. Then it pushes the rows in batches, each with its highest cursor as the new state. The
//! cursors ascend, so every row before a state has been pushed when that state is saved.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use arrow_schema::Field;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::columns::{self, ColumnTypes};
use super::cursor::HighestCursor;
use super::database::Database;
use super::keys::KeyWatch;
use super::respelling;
use super::rows::{Pushed, RowBatcher};
use super::session::{CursorRange, TableDescription, TableOrigin, TableReader};
use crate::batch::Schema;
use crate::error::{Error, ErrorKind, Hint, Result, err};
use crate::ingest::values::typed::Value;
use crate::ingest::values::widen::with_changes;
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
    /// The columns as of the last read by a cursor. The first release did not save them.
    #[serde(default, skip_serializing_if = "ColumnTypes::is_empty")]
    columns: ColumnTypes,
}

/// What the streams of one ingest share, across its workers and its restarts.
#[derive(Default)]
pub(super) struct SharedByRuns {
    /// The warnings that have been given.
    said: Mutex<HashSet<String>>,
    /// The transaction in which an upsert's keys were respelled. The read goes on in it, so that no key
    /// changes in between.
    opened: Mutex<Option<Result<Box<dyn TableReader>>>>,
}

impl SharedByRuns {
    fn warn_once(&self, warning: String) {
        if self.said.lock().insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }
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
    shared: Arc<SharedByRuns>,
}

impl TableStream {
    pub fn new(
        table: &TableSpec,
        shard: &Shard<Arrow, u64>,
        options: &IngestOptions,
        shared: &Arc<SharedByRuns>,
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
                naming shard.name(),
                "shard `{}` was read without a cursor: run once with the cursor in overwrite mode",
                shard.name()
            ));
        }
        let stream = Self {
            table: table.clone(),
            options: options.clone(),
            schema: Arc::new(shard.schema()?),
            typed: shard.info()?.row_type.is_some(),
            saved_cursor: saved.as_ref().and_then(|saved| saved.cursor.clone()),
            owner: saved.as_ref().map(|saved| saved.state.origin.clone()),
            state: TableState::default(),
            shared: Arc::clone(shared),
        };
        if stream.upserts() && shard.latest()?.is_some() {
            let saved = saved.filter(|saved| saved.cursor.as_deref() == options.get_cursor());
            stream.respell_keys(shard, saved.and_then(|saved| saved.state.highest).as_ref())?;
        }
        Ok(stream)
    }

    fn upserts(&self) -> bool {
        self.options.get_mode() == Some(IngestMode::Upsert)
    }

    /// Gives stored keys the spelling that the rows to be read have, once in each process.
    fn respell_keys(
        &self,
        shard: &Shard<Arrow, u64>,
        highest: Option<&HighestCursor>,
    ) -> Result<()> {
        let respell = || {
            let TableSpec { database, name, .. } = &self.table;
            let session = database.open_within(name, self.options.get_retry_for())?;
            let table = session.description();
            // Otherwise the read reports the mistake, or widens the shard, and then this comes again.
            if self.check(table).is_ok()
                && self.wider_fields(&*session, highest).is_ok_and(|wider| wider.is_empty())
            {
                respelling::apply(&*session, self.range(table, highest)?.as_ref(), shard)?;
            }
            Ok(session)
        };
        let mut opened = self.shared.opened.lock();
        match opened.get_or_insert_with(respell) {
            // The read would try again by itself, and then without this.
            Err(error) if error.kind() == ErrorKind::Transient => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn checkpoint_rows(&self) -> u64 {
        self.table.checkpoint_rows.unwrap_or(if self.upserts() { 10_000_000 } else { 1_000_000 })
    }

    /// Checks that the table is the shard's, and suits the options.
    fn check(&self, table: &TableDescription) -> Result<()> {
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
        if self.upserts() {
            // Without its key every row would replace every other.
            self.schema.key().into_iter().try_for_each(|name| table.position(name).map(drop))?;
        }
        Ok(())
    }

    /// The fields that the table's definition has added or widened, if the shard can follow it there.
    fn wider_fields(
        &self,
        session: &dyn TableReader,
        highest: Option<&HighestCursor>,
    ) -> Result<Vec<Field>> {
        let wider = columns::wider_fields(session, &self.schema)?;
        let cursor = self.options.get_cursor().zip(highest.map(|highest| highest.family));
        let key = if self.upserts() { self.schema.key() } else { Vec::new() };
        columns::refuse_new_meaning(&wider, &self.schema, cursor, &key).map(|()| wider)
    }

    /// What there is to read after `highest`, if there is a cursor.
    fn range<'a>(
        &self,
        table: &'a TableDescription,
        highest: Option<&HighestCursor>,
    ) -> Result<Option<CursorRange<'a>>> {
        let Some(name) = self.options.get_cursor() else { return Ok(None) };
        let stored = self.schema.fields()[self.schema.positions([name])?[0]].data_type().clone();
        let floor = highest.map(|highest| highest.floor(self.options.get_lookback(), &stored));
        let (cursor, floor) = (&table.columns[table.position(name)?], floor.transpose()?.flatten());
        Ok(Some(CursorRange { cursor, stored, floor }))
    }

    /// Reports the columns that were dropped or retyped since the last read, and notes the present ones.
    fn follow_columns(
        &self,
        table: &TableDescription,
        records: &mut Records<'_, Self>,
    ) -> Result<()> {
        let present = ColumnTypes::of(table);
        if self.options.get_cursor().is_none() || present == self.state.columns {
            return Ok(());
        }
        if self.state.origin == table.origin {
            let changed = self.state.columns.changed(table, &self.schema);
            for (name, how) in changed.iter().filter(|_| !self.state.columns.is_empty()) {
                self.shared.warn_once(format!("column `{name}` of {} {how}", table.origin));
            }
            records
                .columns_changed(&changed.iter().map(|(name, _)| &**name).collect::<Vec<_>>())?;
        }
        records
            .update_state(|state| (state.origin, state.columns) = (table.origin.clone(), present))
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
        let widened = Schema::new(with_changes(self.schema.fields(), changes));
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
        let opened = self.shared.opened.lock().take();
        let session = opened.unwrap_or_else(|| self.table.database.open(&self.table.name))?;
        let (table, highest) = (session.description(), self.state.highest.as_ref());
        self.check(table)?;
        if table.hides_rows {
            self.shared.warn_once(format!(
                "row security applies to {}, so only the rows that its policies show are read: for all rows, use a role with BYPASSRLS",
                table.origin
            ));
        }
        let wider = self.wider_fields(&*session, highest)?;
        if !wider.is_empty() {
            return Err(self.widen(wider, records));
        }

        let cursor = self.options.get_cursor().map(|name| table.position(name)).transpose()?;
        let family = highest.map(|mark| mark.family);
        let mut rows =
            RowBatcher::new(table, &self.schema, cursor, family, self.checkpoint_rows())?;
        let range = self.range(table, highest)?;
        let key = if self.upserts() { self.schema.key() } else { Vec::new() };
        let warn = |warning| self.shared.warn_once(warning);
        let is_named = !self.options.get_key().is_empty();
        let mut keys = KeyWatch::start(&*session, range.as_ref(), &key, is_named, &warn)?;
        self.follow_columns(table, records)?;
        let mut push = |rows: &mut RowBatcher<'_>, column, value: Value<'_>| {
            if matches!(value, Value::Null) {
                keys.saw_null(column)?;
            }
            rows.push(column, &value)
        };
        session.read(
            range.as_ref(),
            &mut |column, value| match push(&mut rows, column, value)? {
                Pushed::Taken => Ok(()),
                Pushed::Full => flush(&mut rows, &table.origin, records),
                Pushed::Misfit(wider) => Err(self.widen(vec![wider], records)),
            },
        )?;
        flush(&mut rows, &table.origin, records)?;
        // An empty table owns its shard too.
        match self.state.origin == table.origin {
            true => Ok(()),
            false => records.update_state(|state| state.origin.clone_from(&table.origin)),
        }
    }
}
