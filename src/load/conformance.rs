//! Checks that a [`Destination`] keeps the promises of its trait. Run it on your own.
//!
//! The suite loads a shard of its own through a series of changes, and disturbs the steps as a crash, a
//! lost reply and a second load would. After each, the table must equal the shard.
//!
//! ```
//! use timely_persist::load::{Load, conformance};
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("check.db");
//! conformance::check_destination(&Load::to(format!("sqlite://{}", path.display())), move |table| {
//!     let read = || {
//!         let database = rusqlite::Connection::open(&path)?;
//!         let mut query = database.prepare(&format!("SELECT id, name FROM {table}"))?;
//!         query.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()
//!     };
//!     read().map_err(timely_persist::Error::external)
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow_schema::{DataType, Field};
use parking_lot::Mutex;

use super::{Destination, FoundTable, Load, NameRules, ProgressRow, Step, StepCounts, StepLoader};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::conformance::expect;
use crate::threads::spawn;
use crate::{Arrow, Description, Schema, Shard, Store, UpdateBatch};

/// How long a step waits for a second load to overtake it. That load may be waiting for the step.
const OVERTAKING: Duration = Duration::from_secs(1);

/// The `id` and `name` of each row of a table, with a row for each copy.
type TableRows = Vec<(i64, Option<String>)>;

/// Checks the destination of `load`, and gives the first broken promise as an error.
///
/// `read` gives the columns `id` and `name` of the named table as another reader sees them, in any
/// order. The table has a new name of letters, digits and underscores, and is left behind.
pub fn check_destination(
    load: &Load,
    read: impl Fn(&str) -> Result<Vec<(i64, Option<String>)>> + Send + Sync + 'static,
) -> Result<()> {
    let (store, name) = (Store::in_memory()?, format!("check_{:08x}", fastrand::u32(..)));
    let id = |data_type| Field::new("id", data_type, true);
    let [name_field, note] = ["name", "note"].map(|name| Field::new(name, DataType::Utf8, true));
    let shard = store.arrow_shard(&name, &Schema::new([id(DataType::Int32), name_field])?)?;
    let suite = &Arc::new(Suite { load: load.clone(), store, shard, read: Box::new(read) });

    suite.append(&[(1, Some("one"), 3), (2, None, 1), (3, Some("it's \"3\""), 1)])?;
    suite.load_and_check(load, "a first load stores every copy of every row")?;
    suite.append(&[(1, Some("one"), -2), (2, None, -1), (4, Some(""), 1)])?;
    suite.load_and_check(load, "a retraction removes as many copies as it says")?;
    expect("a second run has nothing to do", suite.run(load)?, 0)?;

    let (own, before) = (Arc::clone(suite), suite.in_table()?);
    suite.append(&[(5, Some("staged"), 1), (4, Some(""), -1)])?;
    let failing = disturbed(load, StepMoment::BeforeCommit, move || {
        expect("a step is invisible before its commit", own.in_table()?, before)?;
        Err(Error::transient("the suite has failed a step"))
    });
    suite.load_and_check(&failing, "an abandoned step leaves nothing behind")?;

    suite.append(&[(6, Some("reply lost"), 1)])?;
    let lost = disturbed(load, StepMoment::AfterCommit, || {
        Err(Error::transient("the suite has lost a reply"))
    });
    suite.load_and_check(&lost, "a commit stores its progress")?;

    for (id, moment) in [(7, StepMoment::BeforeBegin), (8, StepMoment::BeforeCommit)] {
        suite.append(&[(id, Some("overtaken"), 1)])?;
        suite.overtake(moment)?;
        suite.load_and_check(load, "a step whose fence has been replaced commits nothing")?;
    }

    for (field, promise) in [
        (note, "a table keeps its rows when it gains a column"),
        (id(DataType::Int64), "a table is emptied before it is filled again"),
    ] {
        let fields = suite.shard.schema()?.fields();
        let others = fields.into_iter().filter(|known| known.name() != field.name());
        suite.shard.evolve(&Schema::new(others.chain([field.clone()]))?)?;
        suite.append(&[(9, None, 1)])?;
        suite.load_and_check(load, promise)?;
    }
    suite.load_and_check(&load.clone().replace(), "a table that is replaced loses its old rows")
}

type ReadTable = dyn Fn(&str) -> Result<TableRows> + Send + Sync;

struct Suite {
    load: Load,
    store: Store,
    shard: Shard<Arrow, u64>,
    read: Box<ReadTable>,
}

impl Suite {
    fn append(&self, updates: &[(i32, Option<&str>, i64)]) -> Result<()> {
        let ids: ArrayRef = Arc::new(Int32Array::from_iter_values(updates.iter().map(|row| row.0)));
        let names: ArrayRef = Arc::new(StringArray::from_iter(updates.iter().map(|row| row.1)));
        let rows = RecordBatch::try_from_iter([("id", ids), ("name", names)])?;
        let time = self.shard.latest()?.map_or(0, |latest| latest + 1);
        let updates =
            UpdateBatch::new(rows, time).with_diffs(updates.iter().map(|row| row.2).collect())?;
        let description = Description::between(time, time + 1);
        let mut batch = self.shard.batch(description.clone())?;
        batch.add_batch(&updates)?;
        self.shard.compare_and_append(&[&batch.finish()?], &description).map(drop)
    }

    /// Runs a load, and counts its commits.
    fn run(&self, load: &Load) -> Result<u64> {
        let loaded = load.run(timely::Config::process(2), &self.store, [self.shard.name()])?;
        Ok(loaded.iter().map(|loaded| loaded.commits).sum())
    }

    fn in_table(&self) -> Result<TableRows> {
        let mut rows = (self.read)(self.shard.name())?;
        rows.sort();
        Ok(rows)
    }

    fn load_and_check(&self, load: &Load, promise: &str) -> Result<()> {
        use arrow_array::cast::AsArray;
        self.run(load).map_err(|error| error.context(format_args!("checking that {promise}")))?;
        let mut expected = Vec::new();
        for updates in self.shard.snapshot(&self.shard.latest()?.unwrap_or(0))? {
            let updates = updates?;
            let ids = arrow_cast::cast(updates.rows().column(0), &DataType::Int64)?;
            let ids = ids.as_primitive::<arrow_array::types::Int64Type>().values();
            let names = updates.rows().column(1).as_string::<i32>();
            for ((id, name), copies) in ids.iter().zip(names).zip(updates.diffs()) {
                expected.extend((0..*copies).map(|_| (*id, name.map(String::from))));
            }
        }
        expected.sort();
        expect(promise, self.in_table()?, expected)
    }

    /// Runs a load that a second one overtakes at `moment`. Either may lose, but only as a conflict.
    fn overtake(self: &Arc<Self>, moment: StepMoment) -> Result<()> {
        let (own, (sender, second)) = (Arc::clone(self), crossbeam_channel::bounded(1));
        let first = self.run(&disturbed(&self.load, moment, move || {
            let (running, ended) = crossbeam_channel::bounded::<()>(0);
            spawn("conformance", move || drop((sender.send(own.run(&own.load)), running)))?;
            let _ = ended.recv_timeout(OVERTAKING);
            Ok(())
        }));
        let outcomes = [first].into_iter().chain(second.recv()).filter_map(Result::err);
        outcomes.into_iter().find(|error| error.kind() != ErrorKind::Conflict).map_or(Ok(()), Err)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum StepMoment {
    BeforeBegin,
    BeforeCommit,
    AfterCommit,
}

type Disturbance = Arc<Mutex<Option<Box<dyn FnOnce() -> Result<()> + Send>>>>;

/// A destination with something that happens once, at one moment of a step.
struct Disturbed(Arc<dyn Destination>, StepMoment, Disturbance);

fn disturbed(
    load: &Load,
    moment: StepMoment,
    event: impl FnOnce() -> Result<()> + Send + 'static,
) -> Load {
    let event: Disturbance = Arc::new(Mutex::new(Some(Box::new(event))));
    let load = load.clone().retry_for(Duration::from_secs(60));
    load.wrapped(move |inner| Disturbed(inner, moment, Arc::clone(&event)))
}

impl Disturbed {
    fn at(&self, moment: StepMoment) -> Result<()> {
        let event = self.2.lock().take_if(|_| moment == self.1);
        event.map_or(Ok(()), |event| event())
    }
}

impl fmt::Display for Disturbed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Destination for Disturbed {
    fn column_rules(&self) -> NameRules {
        self.0.column_rules()
    }

    fn look(&self, shard: &str) -> Result<FoundTable> {
        self.0.look(shard)
    }

    fn claim(&self, row: &ProgressRow, old: Option<&str>) -> Result<bool> {
        if let Some(old) = old {
            let claimed = self.0.claim(row, Some(&format!("not {old}")))?;
            expect("a claim that names the wrong fence fails", claimed, false)?;
            self.0.abandon(None);
            expect("a claim that names no fence fails", self.0.claim(row, None)?, false)?;
            self.0.abandon(None);
        }
        self.0.claim(row, old)
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        self.at(StepMoment::BeforeBegin).and_then(|()| self.0.begin(step))
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        Arc::clone(&self.0).loader()
    }

    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool> {
        self.at(StepMoment::BeforeCommit)?;
        let is_committed = self.0.commit(step, row, counts)?;
        self.at(StepMoment::AfterCommit).map(|()| is_committed)
    }

    fn abandon(&self, step: Option<&Step>) {
        self.0.abandon(step);
    }
}
