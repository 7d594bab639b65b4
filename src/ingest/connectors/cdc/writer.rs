//! Turns one table's changes into rows and retractions of its shard.
//!
//! With `REPLICA IDENTITY FULL` a change has all of its old row, and goes straight on. Otherwise it waits
//! among the [`KeyedChanges`] until the commit, when the old rows of all keys are looked up together.

use arrow_array::{Array, BooleanArray, RecordBatch};
use arrow_schema::{DataType, Field};
use arrow_select::take::take_record_batch;
use arrow_select::zip::zip;

use super::catalog::{Identity, TableDefinition};
use super::columns::{Converted, RowSink, fields_for};
use super::halt::Halt;
use super::keyed::{KeyedChanges, key_values};
use super::overflow::KeyChange;
use super::pgoutput::{Cell, Relation, RowChange, Tuple};
use super::recent::RecentRows;
use super::stored::{KeySet, StoredRows, each_copy};
use crate::batch::Schema;
use crate::error::{Error, Result};
use crate::ingest::MultiIngest;
use crate::ingest::connectors::sql::{SqlColumn, SqlType};
use crate::ingest::values::widen::with_changes;

const OUT_OF_STEP: &str = "a change came for a row that its shard does not have";

/// What a row that waits takes beside its bytes.
const ROW_BYTES: usize = 48;

/// Whole rows on their way to the ingest, as tuples.
#[derive(Default)]
struct WaitingRows {
    added: Vec<Box<[u8]>>,
    retracted: Vec<Box<[u8]>>,
    bytes: usize,
}

pub(super) struct TableWriter {
    route: usize,
    pub stored: StoredRows,
    pub table: TableDefinition,
    columns: Vec<SqlColumn>,
    /// The shard's.
    schema: Schema,
    /// `None` if changes come with their old rows.
    keyed: Option<KeyedChanges>,
    waiting: WaitingRows,
    /// Whether all committed rows are to be retracted.
    is_emptied: bool,
}

impl TableWriter {
    /// The shard's key must suit the table. `recent` keeps rows from one commit to the next.
    pub fn new(
        ingest: &mut MultiIngest,
        route: usize,
        stored: StoredRows,
        table: TableDefinition,
        recent: RecentRows,
    ) -> Result<Self> {
        let schema = stored.shard.schema()?;
        let place = |name: &&str| {
            let (at, own) = table.sent().enumerate().find(|(_, own)| own.name == *name)?;
            Some((at, matches!(own.column().kind, SqlType::Int | SqlType::Decimal)))
        };
        let keyed = (table.identity()? != Identity::Full)
            .then(|| KeyedChanges::new(schema.key().iter().filter_map(place).collect(), recent));
        let (columns, waiting) = Default::default();
        let mut writer = Self {
            route,
            stored,
            table: table.clone(),
            columns,
            schema,
            keyed,
            waiting,
            is_emptied: false,
        };
        writer.redefine(ingest, table).map(|()| writer)
    }

    pub fn name(&self) -> &str {
        self.stored.shard.name()
    }

    pub fn stale(&self, why: &'static str) -> Halt {
        Halt::Stale { table: self.name().to_owned(), why }
    }

    /// Goes on under a definition that starts with the same columns, and has the same key.
    pub fn redefine(&mut self, ingest: &mut MultiIngest, table: TableDefinition) -> Result<()> {
        let fields = fields_for(&table, self.schema.fields())?;
        self.columns = table.sent().map(|own| own.column()).collect();
        self.table = table;
        if fields == self.schema.fields() { Ok(()) } else { self.widen(ingest, fields) }
    }

    fn widen(&mut self, ingest: &mut MultiIngest, fields: Vec<Field>) -> Result<()> {
        ingest.widen(self.route, &Schema::new(fields)?.with_key(self.schema.key())?)?;
        let before = std::mem::replace(&mut self.schema, self.stored.shard.schema()?);
        match self.schema == before {
            true => Err(Error::internal(format_args!("shard `{}` did not widen", self.name()))),
            false => Ok(()),
        }
    }

    /// Whether changes that come under `relation` fit the definition: they may only lack its last columns.
    pub fn accepts(&self, relation: &Relation) -> bool {
        let mut own = self.table.sent();
        let has_columns = relation.columns.iter().all(|sent| {
            own.next().is_some_and(|own| own.name == sent.name && own.type_oid == sent.type_oid)
        });
        let has_identity = match self.keyed {
            // It is each partition's own identity that counts.
            _ if self.table.is_partitioned() => true,
            None => relation.is_full,
            Some(_) => relation
                .columns
                .iter()
                .all(|sent| sent.is_key == self.table.key().contains(&sent.name)),
        };
        has_columns && has_identity
    }

    /// The memory that the changes since the last commit take here.
    pub fn bytes(&self) -> usize {
        self.waiting.bytes + self.keyed.as_ref().map_or(0, |keyed| keyed.bytes)
    }

    pub fn apply(&mut self, ingest: &mut MultiIngest, change: RowChange<'_>) -> Result<(), Halt> {
        let (retracted, added) = match (&mut self.keyed, change) {
            (Some(keyed), change) => (keyed.apply(change)?, None),
            (None, RowChange::Insert(new)) => (None, Some(new.0.into())),
            (None, RowChange::Delete(old)) => (Some(old.0.into()), None),
            (None, RowChange::Update { old: None, .. }) => {
                return Err(self.stale("an update came without its old row"));
            }
            (None, RowChange::Update { old: Some(old), new }) => {
                (Some(old.0.into()), Some(new.completed_by(Some(old))))
            }
        };
        for row in [&retracted, &added].into_iter().flatten() {
            if !Tuple(row).is_whole() {
                return Err(self.stale("a change came without one of its values"));
            }
            self.waiting.bytes += ROW_BYTES + row.len();
        }
        self.waiting.retracted.extend(retracted);
        self.waiting.added.extend(added);
        if self.waiting.bytes >= batch_bytes(ingest) {
            self.pass_on(ingest)?;
        }
        Ok(())
    }

    /// Takes every row away, committed or not.
    pub fn empty(&mut self, ingest: &mut MultiIngest) -> Result<()> {
        self.keyed.iter_mut().for_each(KeyedChanges::clear);
        (self.waiting, self.is_emptied) = (WaitingRows::default(), true);
        ingest.discard(self.route)
    }

    /// Frees the memory that [`bytes`](Self::bytes) counts.
    pub fn spill(&mut self, ingest: &mut MultiIngest) -> Result<()> {
        self.pass_on(ingest)?;
        self.keyed.iter_mut().try_for_each(|keyed| keyed.spill(&ingest.spill_folder()))
    }

    /// Adds the rows that `fill` gives. It is called again if the shard has to widen for them.
    pub fn add(
        &mut self,
        ingest: &mut MultiIngest,
        fill: impl Fn(&mut RowSink<'_>) -> Result<()>,
    ) -> Result<()> {
        let rows = self.convert(ingest, fill)?;
        if rows.num_rows() == 0 { Ok(()) } else { ingest.push(self.route, &rows) }
    }

    fn convert(
        &mut self,
        ingest: &mut MultiIngest,
        fill: impl Fn(&mut RowSink<'_>) -> Result<()>,
    ) -> Result<RecordBatch> {
        loop {
            let mut sink = RowSink::new(&self.columns, &self.schema)?;
            fill(&mut sink)
                .map_err(|error| error.context(format_args!("table `{}`", self.name())))?;
            let (wider, value) = match sink.finish()? {
                Converted::Rows(rows) => return Ok(rows),
                Converted::Misfit { wider, value } => (wider, value),
            };
            if *wider.data_type() == DataType::Utf8 {
                let (column, table) = (wider.name(), self.name());
                tracing::warn!(
                    "column `{column}` of table `{table}` holds {value}, so it is kept as text"
                );
            }
            self.widen(ingest, with_changes(self.schema.fields(), vec![wider]))?;
        }
    }

    fn pass_on(&mut self, ingest: &mut MultiIngest) -> Result<()> {
        let WaitingRows { added, retracted, .. } = std::mem::take(&mut self.waiting);
        if !retracted.is_empty() {
            let rows = self.convert(ingest, tuples(retracted.iter().map(|row| Tuple(row))))?;
            ingest.retract(self.route, &rows)?;
        }
        if added.is_empty() {
            Ok(())
        } else {
            self.add(ingest, tuples(added.iter().map(|row| Tuple(row))))
        }
    }

    /// Gives the ingest all that has changed. Its earlier states must have been committed.
    pub fn finish(&mut self, ingest: &mut MultiIngest) -> Result<(), Halt> {
        self.pass_on(ingest)?;
        if let Some(mut keyed) = self.keyed.take() {
            keyed.drain(4 * batch_bytes(ingest), |changes| self.resolve(ingest, changes))?;
            self.keyed = Some(keyed);
        }
        self.stored.release_if_idle();
        if std::mem::take(&mut self.is_emptied) {
            self.stored.all(|rows| {
                each_copy(&rows, |rows, is_present| match is_present {
                    true => ingest.retract(self.route, rows),
                    false => ingest.push(self.route, rows),
                })
            })?;
        }
        Ok(())
    }

    /// Retracts the stored rows of some keys, and adds their new ones.
    fn resolve(
        &mut self,
        ingest: &mut MultiIngest,
        changes: &[(Box<[u8]>, KeyChange)],
    ) -> Result<(), Halt> {
        let (mut whole, mut partial, mut origins) = (Vec::new(), Vec::new(), Vec::new());
        for (_, KeyChange { row, origin, .. }) in changes {
            match (row.as_deref().map(Tuple), origin) {
                (Some(row), Some(origin)) => {
                    partial.push(row);
                    origins.push(&**origin);
                }
                (Some(row), None) if row.is_whole() => whole.push(row),
                (Some(_), None) => return Err(self.stale(OUT_OF_STEP)),
                (None, _) => {}
            }
        }
        self.add(ingest, tuples(whole.iter().copied()))?;
        let route = self.route;
        if !partial.is_empty() {
            let (rows, keys) =
                (self.convert(ingest, tuples(partial.iter().copied()))?, self.keys(&origins)?);
            let origins = KeySet::new(keys.clone())?;
            self.look_up(&keys, |stored| {
                ingest.push(route, &complete(&rows, &partial, &origins, stored)?)
            })?;
        }
        let replaced = changes.iter().filter(|(_, change)| change.is_stored);
        let keys = self.keys(&replaced.map(|(key, _)| &**key).collect::<Vec<_>>())?;
        self.look_up(&keys, |stored| ingest.retract(route, stored))
    }

    /// Encoded keys as the shard's columns.
    fn keys(&self, keys: &[&[u8]]) -> Result<RecordBatch, Halt> {
        let column = |name: &&str| self.table.sent().find(|own| own.name == *name);
        let columns: Vec<_> =
            self.schema.key().iter().filter_map(column).map(|own| own.column()).collect();
        let mut sink = RowSink::new(&columns, &self.schema)?;
        for key in keys {
            key_values(key).try_for_each(|value| sink.push(Some(value)))?;
            sink.end_row()?;
        }
        match sink.finish()? {
            Converted::Rows(keys) => Ok(keys),
            Converted::Misfit { .. } => Err(self.stale(OUT_OF_STEP)),
        }
    }

    /// Hands over the stored row of each key, all of which must have one.
    fn look_up(
        &mut self,
        keys: &RecordBatch,
        mut take: impl FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<(), Halt> {
        let (mut found, mut are_single) = (0, true);
        if keys.num_rows() > 0 && !self.is_emptied {
            self.stored.with_keys(keys, |rows| {
                found += rows.len();
                are_single &= rows.diffs().iter().all(|count| *count == 1);
                take(rows.rows())
            })?;
        }
        if found == keys.num_rows() && are_single { Ok(()) } else { Err(self.stale(OUT_OF_STEP)) }
    }
}

/// About how much the ingest is given at a time.
pub(super) fn batch_bytes(ingest: &MultiIngest) -> usize {
    (ingest.memory_limit() / 16).clamp(1, 2 << 20)
}

fn tuples<'t>(
    rows: impl Iterator<Item = Tuple<'t>> + Clone,
) -> impl Fn(&mut RowSink<'_>) -> Result<()> {
    move |sink| rows.clone().try_for_each(|row| sink.push_tuple(row))
}

/// Those of `rows` whose origins are among `stored`, with their unchanged values from there. `sent` are the
/// same rows as they came.
fn complete(
    rows: &RecordBatch,
    sent: &[Tuple<'_>],
    origins: &KeySet,
    stored: &RecordBatch,
) -> Result<RecordBatch> {
    let places = origins.places(stored)?;
    if places.null_count() > 0 {
        return Err(Error::internal("a lookup gave a row of another key"));
    }
    let (schema, mut columns, _) = take_record_batch(rows, &places)?.into_parts();
    let mut cells: Vec<_> = places.values().iter().map(|at| sent[*at as usize].padded()).collect();
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        let unchanged: BooleanArray =
            cells.iter_mut().map(|row| Some(row.next() == Some(Cell::Unchanged))).collect();
        if unchanged.true_count() > 0 {
            *column = zip(
                &unchanged,
                stored.column(stored.schema_ref().index_of(field.name())?),
                column,
            )?;
        }
    }
    Ok(RecordBatch::try_new(schema, columns)?)
}
