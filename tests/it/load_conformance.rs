//! The conformance suite for destinations: ours pass it, and broken ones do not.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use timely_persist::arrow_array::RecordBatch;
use timely_persist::arrow_array::cast::AsArray;
use timely_persist::arrow_array::types::Int64Type;
use timely_persist::arrow_schema::DataType;
use timely_persist::load::conformance::check_destination;
use timely_persist::load::{
    Destination, FoundTable, Load, LoaderKind, NameRules, ProgressRow, Step, StepCounts,
    StepLoader, TablePresence, TableSetup,
};
use timely_persist::{Error, Result};

use crate::load_folder::files;

type Row = (i64, Option<String>);

fn integers(rows: &RecordBatch, name: &str) -> Vec<i64> {
    let column = arrow_cast::cast(&rows[name], &DataType::Int64).unwrap();
    column.as_primitive::<Int64Type>().values().to_vec()
}

fn updates(rows: &RecordBatch, diffs: &[i64]) -> Vec<(Row, i64)> {
    let names = rows["name"].as_string::<i32>().iter().map(|name| name.map(String::from));
    integers(rows, "id").into_iter().zip(names).zip(diffs.iter().copied()).collect()
}

/// Each row as often as its diffs add up to.
fn copies(updates: impl IntoIterator<Item = (Row, i64)>) -> Vec<Row> {
    let mut counts = BTreeMap::new();
    updates.into_iter().for_each(|(row, diff)| *counts.entry(row).or_insert(0) += diff);
    let each = |(row, count): (Row, i64)| std::iter::repeat_n(row, count.unsigned_abs() as usize);
    counts.into_iter().flat_map(each).collect()
}

#[test]
fn sqlite_passes_with_both_loaders() {
    for loader in [LoaderKind::Direct, LoaderKind::Insert] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("check.db");
        // The suite must not be led astray by settings that are meant for a real load.
        let load = Load::to(format!("sqlite://{}", path.display())).replace().follow_while(|| true);
        check_destination(&load.loader(loader), move |table| {
            let database = rusqlite::Connection::open(&path).unwrap();
            let mut query = database.prepare(&format!("SELECT id, name FROM {table}")).unwrap();
            Ok(query.query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect())
        })
        .unwrap();
    }
}

#[cfg(feature = "cli")]
#[test]
fn postgres_passes_with_both_loaders() {
    let server = Arc::new(crate::servers::Postgres::start_with(|own| own.configure("fsync = off")));
    for loader in [LoaderKind::Direct, LoaderKind::Insert] {
        let own = Arc::clone(&server);
        check_destination(&Load::to(server.url()).loader(loader), move |table| {
            let sql =
                format!("SELECT coalesce(json_agg(json_build_array(id, name)), '[]') FROM {table}");
            Ok(serde_json::from_str(&own.sql(&sql)).unwrap())
        })
        .unwrap();
    }
}

#[test]
fn a_folder_passes() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_owned();
    check_destination(&Load::to(root.to_str().unwrap()), move |table| {
        let open =
            |path| ParquetRecordBatchReader::try_new(File::open(path).unwrap(), 100).unwrap();
        let batches = files(&root.join(table)).into_iter().flat_map(open).map(Result::unwrap);
        Ok(copies(batches.flat_map(|rows| updates(&rows, &integers(&rows, "_diff")))))
    })
    .unwrap();
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    ClaimIgnoresFence,
    CommitIgnoresFence,
    ChecksFenceOnlyAtBegin,
    ShowsRowsBeforeCommit,
    ForgetsProgress,
    KeepsAbandonedRows,
    IgnoresRetractions,
    IgnoresRefill,
    EmptiesAtBegin,
    KeepsOneProgressRow,
    CommitsGroupApart,
}

#[derive(Default)]
struct Database {
    progress: Vec<ProgressRow>,
    tables: BTreeMap<String, Vec<(Row, i64)>>,
}

/// A destination in memory that is right but for its flaw.
struct Flawed {
    flaw: Option<Flaw>,
    database: Arc<Mutex<Database>>,
    staged: Mutex<BTreeMap<String, Vec<(Row, i64)>>>,
}

impl Flawed {
    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }
}

impl std::fmt::Display for Flawed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("memory")
    }
}

impl Destination for Flawed {
    fn look(&self, shard: &str) -> Result<FoundTable> {
        let Database { progress, tables } = &*self.database.lock();
        FoundTable::among(progress, shard, &NameRules::ANY, |table| {
            Ok(if tables.contains_key(table) {
                TablePresence::Ours
            } else {
                TablePresence::Missing
            })
        })
    }

    fn claim(&self, new: &ProgressRow, old: Option<&str>) -> Result<bool> {
        let progress = &mut self.database.lock().progress;
        progress.retain(|row| row.table == new.table || !self.has(Flaw::KeepsOneProgressRow));
        match progress.iter_mut().find(|row| row.table == new.table) {
            Some(row) if Some(&*row.fence) == old || self.has(Flaw::ClaimIgnoresFence) => {
                row.fence.clone_from(&new.fence)
            }
            None if old.is_none() => progress.push(new.clone()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn begin(&self, step: &Step) -> Result<bool> {
        let Database { progress, tables } = &mut *self.database.lock();
        if step.is_fresh() && self.has(Flaw::EmptiesAtBegin) {
            tables.remove(step.table());
        }
        let is_ours = progress.iter().any(|row| row.fence == step.fence());
        Ok(is_ours || !self.has(Flaw::ChecksFenceOnlyAtBegin))
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        StepLoader::from_fn(move |step, batch| {
            let mut new = updates(batch.rows(), batch.diffs());
            new.retain(|(_, diff)| *diff > 0 || !self.has(Flaw::IgnoresRetractions));
            match self.database.lock().tables.get_mut(step.table()) {
                Some(table) if self.has(Flaw::ShowsRowsBeforeCommit) => table.extend(new),
                _ => self.staged.lock().entry(step.table().to_owned()).or_default().extend(new),
            }
            Ok(())
        })
    }

    fn commit(&self, step: &Step, new: &ProgressRow, _: StepCounts) -> Result<bool> {
        let Database { progress, tables } = &mut *self.database.lock();
        let row = progress.iter_mut().find(|row| row.table == step.table());
        let row = row.ok_or_else(|| Error::external("there was no claim"))?;
        let checks = !self.has(Flaw::CommitIgnoresFence) && !self.has(Flaw::ChecksFenceOnlyAtBegin);
        if checks && row.fence != step.fence() {
            return Ok(false);
        }
        let table = tables.entry(step.table().to_owned()).or_default();
        let is_refill = matches!(step.setup(), TableSetup::Refill { .. });
        if step.is_fresh() && !(is_refill && self.has(Flaw::IgnoresRefill)) {
            table.clear();
        }
        table.extend(self.staged.lock().remove(step.table()).unwrap_or_default());
        if !self.has(Flaw::ForgetsProgress) {
            row.clone_from(new);
        }
        Ok(true)
    }

    fn abandon(&self, _: Option<&Step>) {
        self.staged.lock().retain(|_, _| self.has(Flaw::KeepsAbandonedRows));
    }

    fn commits_together(&self) -> bool {
        self.has(Flaw::CommitsGroupApart)
    }

    fn commit_together(&self, steps: &[(&Step, &ProgressRow, StepCounts)]) -> Result<bool> {
        steps.iter().try_fold(true, |is_ours, (step, row, counts)| {
            Ok(is_ours && self.commit(step, row, *counts)?)
        })
    }
}

fn check(flaw: Option<Flaw>) -> Result<()> {
    let database = Arc::new(Mutex::new(Database::default()));
    let own = Arc::clone(&database);
    let open = move || Ok(Flawed { flaw, database: Arc::clone(&own), staged: Mutex::default() });
    check_destination(&Load::to_destination(open), move |table| {
        Ok(copies(database.lock().tables.get(table).cloned().unwrap_or_default()))
    })
}

#[test]
fn each_flaw_of_a_destination_is_caught_and_named() {
    check(None).unwrap();
    for (flaw, promise) in [
        (Flaw::ClaimIgnoresFence, "a claim that names the wrong fence fails"),
        (Flaw::CommitIgnoresFence, "a step whose fence has been replaced commits nothing"),
        (Flaw::ChecksFenceOnlyAtBegin, "a step whose fence has been replaced commits nothing"),
        (Flaw::ShowsRowsBeforeCommit, "a step is invisible before its commit"),
        (Flaw::ForgetsProgress, "a second run finds the progress"),
        (Flaw::KeepsAbandonedRows, "an abandoned step leaves nothing behind"),
        (Flaw::IgnoresRetractions, "a retraction removes as many copies"),
        (Flaw::IgnoresRefill, "a table is emptied before it is filled again"),
        (Flaw::EmptiesAtBegin, "a table keeps its rows until its refill commits"),
        (Flaw::KeepsOneProgressRow, "each table has its own progress"),
        (Flaw::CommitsGroupApart, "steps that commit together commit nothing"),
    ] {
        let said = check(Some(flaw)).map_or_else(|error| error.to_string(), |()| "passed".into());
        assert!(said.contains(promise), "{flaw:?}: {said}");
    }
}
