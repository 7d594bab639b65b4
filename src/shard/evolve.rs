//! Changes a shard's columns.
//!
//! Some values do not fit a wider type: a timestamp in microseconds spans fewer years than a date.
//! Two checks keep them out. A change commits only on a state whose runs have all been read under
//! the new schema, and an append of runs of an older schema reads them under the present one. Each
//! decides on the state that its record follows, so no race gets past both.

use std::collections::HashSet;
use std::sync::Arc;

use super::core::Core;
use super::state::{Change, State};
use super::{Arrow, Shard};
use crate::batch::{Layout, Run, Scan, Schema};
use crate::codec::{Row, RowCodec, RowType};
use crate::error::{ErrorKind, Result, err};
use crate::time::ShardTime;

/// How often a change catches up with the parts that others have committed meanwhile.
const ATTEMPTS: usize = 64;

/// A schema, and the row type that goes with it.
type Columns = (Arc<Schema>, Option<Arc<RowType>>);

impl Core {
    /// Changes a typed shard to the row type of `codec`.
    pub(super) fn evolve_row_type<D: Row>(self: &Arc<Self>, codec: &RowCodec<D>) -> Result<()> {
        self.evolve(|state| {
            let Some(stored) = &state.row_type else { return Ok(None) };
            let Some(wanted) = codec.change_from(stored)? else { return Ok(None) };
            let row_type = Arc::new(codec.row_type().clone());
            Ok(Some((Arc::new(state.schema.evolve(&wanted)?), Some(row_type))))
        })
    }

    /// Commits the columns that `plan` makes of the latest state, if all stored values fit them.
    fn evolve(self: &Arc<Self>, plan: impl Fn(&State) -> Result<Option<Columns>>) -> Result<()> {
        // Runs whose values fit, each with the version of the schema that they fit.
        let mut checked = HashSet::new();
        for _ in 0..ATTEMPTS {
            let mut has_unread_parts = false;
            self.change(|state| {
                has_unread_parts = false;
                let Some((schema, row_type)) = plan(state)? else { return Ok(None) };
                // Only inline runs are read here, since this process's other commits wait meanwhile.
                // Parts are read below, and then the change is decided again.
                let columns = at_risk(state, &schema);
                for run in state.all_runs().filter(|_| !columns.is_empty()) {
                    let key = (run.id, schema.version());
                    if !checked.contains(&key) && run.is_inline() {
                        self.check_widening(state, &schema, run)?;
                        checked.insert(key);
                    }
                    has_unread_parts |= !checked.contains(&key);
                }
                Ok((!has_unread_parts).then_some(Change::Evolve { schema, row_type }))
            })?;
            if !has_unread_parts {
                return Ok(());
            }
            let (state, pin) = self.pinned(|_| Ok(None))?;
            let Some((schema, _)) = plan(&state).map_err(|error| self.blame(error))? else {
                return Ok(());
            };
            for run in state.all_runs().filter(|run| checked.insert((run.id, schema.version()))) {
                let fits = self.check_widening(&state, &schema, run);
                fits.map_err(|error| self.explain(pin.as_ref(), error))?;
            }
        }
        Err(self.blame(err!(
            Conflict,
            "it gains rows faster than they can be checked against the new types: pause its writers"
        )))
    }

    /// Checks that the stored `run` fits `next`. If not, it is the new type that is wrong, not the data.
    fn check_widening(&self, state: &State, next: &Arc<Schema>, run: &Run) -> Result<()> {
        let read = self.read_columns(state, next, at_risk(state, next), run);
        read.map_err(|error| match error.kind() {
            ErrorKind::BadData => error.with_kind(ErrorKind::TypeMismatch),
            _ => error,
        })
    }

    /// Checks that new runs, which may have been written under an older schema, fit the state's.
    pub(super) fn check_fit<'a>(
        &self,
        state: &State,
        runs: impl IntoIterator<Item = &'a Arc<Run>>,
    ) -> Result<()> {
        let mut older = runs.into_iter().filter(|run| run.schema != state.schema.version());
        older.try_for_each(|run| {
            self.read_columns(state, &state.schema, state.schema.refusing_columns(), run)
        })
    }

    /// Reads some columns of a run under `schema`, which fails on a value that does not fit.
    fn read_columns(
        &self,
        state: &State,
        schema: &Arc<Schema>,
        columns: Vec<usize>,
        run: &Run,
    ) -> Result<()> {
        if columns.is_empty() {
            return Ok(());
        }
        let layout = Layout::new(Arc::clone(schema), state.time.clone()).project(columns);
        Scan::all(self.storage(), &layout).pages(run).try_for_each(|page| page.map(drop))
    }
}

/// The columns that `next` widens in a way that some values do not fit.
fn at_risk(state: &State, next: &Schema) -> Vec<usize> {
    let mut columns = next.refusing_columns();
    columns.retain(|&position| next.former_types(position) != state.schema.former_types(position));
    columns
}

impl<T: ShardTime> Shard<Arrow, T> {
    /// Adds the columns, and widens the types, that it takes to hold rows of `schema`. Old rows read
    /// as null in a new column, and a column that `schema` lacks may be null from now on.
    ///
    /// An integer widens to a larger one or to a decimal, a decimal to more digits, a date to a
    /// timestamp, and any of them to text. The items of a list and the fields of a struct widen
    /// likewise, and a struct gains fields. Any other change is a
    /// [`TypeMismatch`](crate::ErrorKind::TypeMismatch), and changes nothing.
    ///
    /// A finer timestamp spans fewer years, so widening to one reads the column. If a stored value
    /// does not fit, even one that was retracted and not yet compacted away, the error names it.
    /// Text holds every value.
    ///
    /// If writers keep adding parts faster than they can be read, it gives up with
    /// [`Conflict`](crate::ErrorKind::Conflict).
    ///
    /// ```
    /// use std::sync::Arc;
    /// use timely_persist::arrow_array::{Int32Array, RecordBatch};
    /// use timely_persist::arrow_schema::{DataType, Field};
    /// use timely_persist::{Appended, Description, ErrorKind, Schema, Store, UpdateBatch};
    ///
    /// let ids = |data_type| Schema::new([Field::new("id", data_type, false)]);
    /// let shard = Store::in_memory()?.arrow_shard::<u64>("ids", &ids(DataType::Int32)?)?;
    /// let rows = RecordBatch::try_from_iter([("id", Arc::new(Int32Array::from(vec![7])) as _)])?;
    /// let mut builder = shard.batch(Description::between(0, 1))?;
    /// builder.add_batch(&UpdateBatch::new(rows, 0))?;
    /// let batch = builder.finish()?;
    /// assert_eq!(shard.compare_and_append(&[&batch], batch.description())?, Appended::Committed);
    ///
    /// shard.evolve(&ids(DataType::Int64)?)?;
    /// assert_eq!(shard.snapshot(&0)?.schema().field(0).data_type(), &DataType::Int64);
    /// let refused = shard.evolve(&ids(DataType::Boolean)?);
    /// assert_eq!(refused.unwrap_err().kind(), ErrorKind::TypeMismatch);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn evolve(&self, schema: &Schema) -> Result<()> {
        self.core.evolve(|state| {
            let schema = Arc::new(state.schema.evolve(schema)?);
            Ok((schema != state.schema).then(|| (schema, state.row_type.clone())))
        })
    }
}
