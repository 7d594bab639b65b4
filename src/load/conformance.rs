//! Checks that a [`Destination`] keeps the promises of its trait. Run it on your own.
//!
//! The suite loads shards of its own through a series of changes, and disturbs the steps as a crash, a
//! lost reply and a second load would. After each, the table must equal its shard.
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
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use arrow_array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow_schema::{DataType, Field};
use parking_lot::Mutex;

use super::{Destination, FoundTable, Load, NameRules, ProgressRow, Step, StepCounts, StepLoader};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::conformance::expect;
use crate::threads::spawn;
use crate::{Arrow, Batch, Description, Schema, Shard, Store, UpdateBatch};

/// A step waits for a second load to overtake it, but not for ever, since that load may be waiting for
/// the step. It waits this long at least, and this many times as long as a load has taken.
const OVERTAKING: (Duration, u32) = (Duration::from_secs(1), 10);

/// The `id` and `name` of each row of a table, with a row for each copy.
type TableRows = Vec<(i64, Option<String>)>;

/// Checks the destination of `load`, and gives the first broken promise as an error.
///
/// `read` gives the columns `id` and `name` of the named table as another reader sees them, in any
/// order, and a row as often as it stands. It is also called while a step is under way. The suite makes
/// four tables with new names of letters, digits and underscores, and leaves them behind.
///
/// It cannot see whether a commit would outlast a power cut, and it loads only integers and text.
pub fn check_destination(
    load: &Load,
    read: impl Fn(&str) -> Result<Vec<(i64, Option<String>)>> + Send + Sync + 'static,
) -> Result<()> {
    let (load, read): (_, Arc<ReadTable>) = (&load.plain(), Arc::new(read));
    let (suite, other) = (
        &Suite::new(load, &Store::in_memory()?, &read)?,
        Suite::new(load, &Store::in_memory()?, &read)?,
    );

    suite.append(&[(1, Some("one"), 3), (2, None, 1), (3, Some("it's \"3\""), 1)])?;
    suite.load_and_check(load, "a first load stores every copy of every row")?;
    suite.check_idle("a second run finds the progress, and has nothing to do")?;
    let started = Instant::now();
    suite.append(&[(1, Some("one"), -2), (2, None, -1), (4, Some(""), 1)])?;
    suite.load_and_check(load, "a retraction removes as many copies as it says")?;
    let patience = OVERTAKING.0.max(started.elapsed() * OVERTAKING.1);

    other.append(&[(1, Some("another table"), 1)])?;
    other.load_and_check(load, "each table has its own rows")?;
    suite.check_idle("each table has its own progress")?;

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
        suite.overtake(moment, patience, |first| suite.run(first))?;
        suite.load_and_check(load, "a step whose fence has been replaced commits nothing")?;
    }

    suite.evolve(Field::new("note", DataType::Utf8, true))?;
    suite.append(&[(9, None, 1), (5, Some("staged"), -1)])?;
    suite.load_and_check(load, "a table keeps its rows when it gains a column")?;

    suite.evolve(Field::new("id", DataType::Int64, true))?;
    suite.append(&[(10, None, 1)])?;
    suite.fail_and_check(load, "a table keeps its rows until its refill commits")?;
    suite.load_and_check(load, "a table is emptied before it is filled again")?;

    let replacing = &load.clone().replace();
    suite.fail_and_check(replacing, "a table keeps its rows until its replacement commits")?;
    suite.load_and_check(replacing, "a table that is replaced loses its old rows")?;
    other.load_and_check(load, "a step changes no other table")?;
    check_group(load, &read, patience)
}

/// Checks a load of two members of a group, and that they commit as one if the destination says so.
fn check_group(load: &Load, read: &Arc<ReadTable>, patience: Duration) -> Result<()> {
    let store = Store::in_memory()?;
    let (group, pair) =
        (store.group("check")?, [Suite::new(load, &store, read)?, Suite::new(load, &store, read)?]);
    pair.iter().try_for_each(|suite| group.add(&suite.shard))?;
    // Each commit replaces the one row of each member.
    let append = |time: u8| {
        let (id, times) = (i32::from(time), Description::between(time.into(), u64::from(time) + 1));
        let batch = |suite: &Suite, name| {
            let updates = [(id, Some(name), 1), (id - 1, Some(name), -1)];
            suite.batch(&updates[..if time == 0 { 1 } else { 2 }], time.into())
        };
        let batches = [&batch(&pair[0], "first")?, &batch(&pair[1], "second")?];
        group.compare_and_append(&batches, &times).map(drop)
    };
    let run = |load: &Load| {
        load.run(timely::Config::process(2), &store, pair.iter().map(|suite| suite.shard.name()))
    };
    let load_and_check = |load: &Load, promise: &str| {
        run(load).map_err(checking(promise))?;
        pair.iter().try_for_each(|suite| suite.check_table(promise))
    };

    append(0)?;
    load_and_check(load, "each step of a group goes to its own table")?;
    for (time, moment, promise) in [
        (1, StepMoment::BeforeCommit, "the abandoned steps of a group leave nothing behind"),
        (2, StepMoment::AfterCommit, "a group's commit stores the progress of every table"),
    ] {
        append(time)?;
        let fail = || Err(Error::transient("the suite has failed a group's commit"));
        load_and_check(&disturbed(load, moment, fail), promise)?;
    }
    if !load.destination(false)?.commits_together() {
        return Ok(());
    }
    let promise = "steps that commit together commit nothing once one fence has been replaced";
    for (time, moment) in [(3, StepMoment::BeforeBegin), (4, StepMoment::BeforeCommit)] {
        let before = pair[0].in_table()?;
        append(time)?;
        if pair[1].overtake(moment, patience, run)? {
            expect(promise, pair[0].in_table()?, before)?;
        }
        load_and_check(load, promise)?;
    }
    Ok(())
}

/// Says of a load's own error what the suite was checking.
fn checking(promise: &str) -> impl Fn(Error) -> Error {
    move |error| error.context(format_args!("checking that {promise}"))
}

type ReadTable = dyn Fn(&str) -> Result<TableRows> + Send + Sync;

/// A shard of the suite's, and the way to its table.
struct Suite {
    load: Load,
    store: Store,
    shard: Shard<Arrow, u64>,
    read: Arc<ReadTable>,
}

impl Suite {
    fn new(load: &Load, store: &Store, read: &Arc<ReadTable>) -> Result<Arc<Self>> {
        let (store, name) = (store.clone(), format!("check_{:08x}", fastrand::u32(..)));
        let fields =
            [Field::new("id", DataType::Int32, true), Field::new("name", DataType::Utf8, true)];
        let shard = store.arrow_shard(&name, &Schema::new(fields)?)?;
        Ok(Arc::new(Self { load: load.clone(), store, shard, read: Arc::clone(read) }))
    }

    /// Adds or widens a column. The others may be null already, and so stay as they are.
    fn evolve(&self, field: Field) -> Result<()> {
        self.shard.evolve(&Schema::new([field])?)
    }

    fn append(&self, updates: &[(i32, Option<&str>, i64)]) -> Result<()> {
        let time = self.shard.latest()?.map_or(0, |latest| latest + 1);
        let batch = self.batch(updates, time)?;
        self.shard.compare_and_append(&[&batch], &Description::between(time, time + 1)).map(drop)
    }

    fn batch(&self, updates: &[(i32, Option<&str>, i64)], time: u64) -> Result<Batch<u64>> {
        let ids: ArrayRef = Arc::new(Int32Array::from_iter_values(updates.iter().map(|row| row.0)));
        let names: ArrayRef = Arc::new(StringArray::from_iter(updates.iter().map(|row| row.1)));
        let rows = RecordBatch::try_from_iter([("id", ids), ("name", names)])?;
        let updates =
            UpdateBatch::new(rows, time).with_diffs(updates.iter().map(|row| row.2).collect())?;
        let mut batch = self.shard.batch(Description::between(time, time + 1))?;
        batch.add_batch(&updates)?;
        batch.finish()
    }

    /// Runs a load, and counts its commits.
    fn run(&self, load: &Load) -> Result<u64> {
        let loaded = load.run(timely::Config::process(2), &self.store, [self.shard.name()])?;
        Ok(loaded.iter().map(|loaded| loaded.commits).sum())
    }

    fn check_idle(&self, promise: &str) -> Result<()> {
        expect(promise, self.run(&self.load).map_err(checking(promise))?, 0)
    }

    fn in_table(&self) -> Result<TableRows> {
        let mut rows = (self.read)(self.shard.name())?;
        rows.sort();
        Ok(rows)
    }

    fn load_and_check(&self, load: &Load, promise: &str) -> Result<()> {
        self.run(load).map_err(checking(promise))?;
        self.check_table(promise)
    }

    /// Checks that the table equals its shard.
    fn check_table(&self, promise: &str) -> Result<()> {
        use arrow_array::cast::AsArray;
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

    /// Runs a load that fails for good before its commit. The table is read only afterwards, since a
    /// database may keep readers waiting while it changes a table's columns.
    fn fail_and_check(&self, load: &Load, promise: &str) -> Result<()> {
        let (before, stopped) = (self.in_table()?, Arc::new(AtomicBool::new(false)));
        let note = Arc::clone(&stopped);
        let stop = move || {
            note.store(true, SeqCst);
            Err(Error::external("the suite has stopped a load"))
        };
        match self.run(&disturbed(load, StepMoment::BeforeCommit, stop)) {
            Err(error) if !stopped.load(SeqCst) => Err(checking(promise)(error)),
            _ => expect(promise, self.in_table()?, before),
        }
    }

    /// Has `run` run a load that a second one, of this shard, overtakes at `moment`. Either may lose, but only
    /// as a conflict. Says whether the second had loaded the shard before the first went on.
    fn overtake<R>(
        self: &Arc<Self>,
        moment: StepMoment,
        patience: Duration,
        run: impl FnOnce(&Load) -> Result<R>,
    ) -> Result<bool> {
        let (own, (sender, second)) = (Arc::clone(self), crossbeam_channel::bounded(1));
        let overtaken = Arc::new(AtomicBool::new(false));
        let note = Arc::clone(&overtaken);
        let first = run(&disturbed(&self.load, moment, move || {
            let (report, ended) = crossbeam_channel::bounded(1);
            spawn("conformance", move || {
                let outcome = own.run(&own.load).map(drop);
                let _ = (report.send(outcome.is_ok()), sender.send(outcome));
            })?;
            note.store(ended.recv_timeout(patience) == Ok(true), SeqCst);
            Ok(())
        }));
        let outcomes = [first.map(drop)].into_iter().chain(second.recv()).filter_map(Result::err);
        let failure = outcomes.into_iter().find(|error| error.kind() != ErrorKind::Conflict);
        failure.map_or(Ok(overtaken.load(SeqCst)), Err)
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

    fn commits_together(&self) -> bool {
        self.0.commits_together()
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        self.begin_together(&[step])
    }

    fn begin_together(&self, steps: &[&Step]) -> Result<bool> {
        self.at(StepMoment::BeforeBegin).and_then(|()| self.0.begin_together(steps))
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        Arc::clone(&self.0).loader()
    }

    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool> {
        self.commit_together(&[(step, row, counts)])
    }

    fn commit_together(&self, steps: &[(&Step, &ProgressRow, StepCounts)]) -> Result<bool> {
        self.at(StepMoment::BeforeCommit)?;
        let is_committed = self.0.commit_together(steps)?;
        self.at(StepMoment::AfterCommit).map(|()| is_committed)
    }

    fn abandon(&self, step: Option<&Step>) {
        self.0.abandon(step);
    }
}
