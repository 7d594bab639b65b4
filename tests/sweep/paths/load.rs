//! Loads into each destination. The rounds create, extend, refill and replace a table, or load a group.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_schema::DataType;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use rusqlite::types::Value as Cell;
use serde_json::Value;
use timely_persist::load::{Load, Loaded, LoaderKind};
use timely_persist::{
    Appended, BufferOptions, Description, Schema, SinkStats, UpdateBatch, timely,
};

use crate::path::{Output, Path};
use crate::proxy;
use crate::support::never_inline;
use crate::sweep::sweep;
use crate::view::{self, Seen, consolidate};
use crate::world::World;

const EXTEND: usize = 1;
const REFILL: usize = 2;
const REPLACE: usize = 3;

/// Commits a part and an inline run to the shard `t`. From the second round on they retract rows and
/// have another column, and from the third a wider one.
fn change_shard(world: &World, round: usize) {
    let (store, first) = (world.healthy(), 10 * round as i64);
    let stored = [(first, 1), (first + 1, 3), (first + 2, 1), (first + 3, 1)];
    let inline = [(first + 4, 1), (first - 10, -1), (first - 9, -2)];
    let inline = &inline[..if round == 0 { 1 } else { 3 }];
    for (updates, buffers) in [(&stored[..], never_inline()), (inline, BufferOptions::default())] {
        let numbers = Int64Array::from_iter_values(updates.iter().map(|(n, _)| *n));
        let notes = updates.iter().map(|(n, _)| (*n >= 10).then(|| format!("note {n}")));
        let notes: ArrayRef = Arc::new(notes.collect::<StringArray>());
        let width = if round < REFILL { DataType::Int32 } else { DataType::Int64 };
        let columns =
            [("n", arrow_cast::cast(&numbers, &width).unwrap(), true), ("note", notes, true)];
        let columns = columns.into_iter().take(if round < EXTEND { 1 } else { 2 });
        let rows = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
        let schema = Schema::new(rows.schema().fields().iter().cloned()).unwrap();
        let shard = store.arrow_shard::<u64>("t", &schema).unwrap();
        let time = shard.upper().unwrap()[0];
        let description = Description::between(time, time + 1);
        let mut batch = shard.batch_with(description.clone(), &buffers).unwrap();
        let diffs = updates.iter().map(|(_, diff)| *diff).collect();
        batch.add_batch(&UpdateBatch::new(rows, time).with_diffs(diffs).unwrap()).unwrap();
        let appended = shard.compare_and_append(&[&batch.finish().unwrap()], &description);
        assert_eq!(appended.unwrap(), Appended::Committed);
        if round == EXTEND && updates.len() == stored.len() {
            // Only the load's hold keeps the changes that it needs apart from the older rows.
            shard.downgrade_since(&time).and_then(|_| shard.compact()).unwrap();
        }
    }
}

pub fn table<'w>(world: &'w World, seen: impl Fn() -> Seen + 'w) -> Output<'w> {
    Output::new(seen, |_| view::shard(world, "t").rows)
}

fn stats(loaded: &Loaded) -> SinkStats {
    let mut stats = SinkStats::default();
    (stats.commits, stats.retractions) = (loaded.commits, loaded.deleted);
    stats
}

pub fn loading<'w>(world: &'w World, load: Load, table: Output<'w>) -> Path<'w> {
    Path::new(move |run| {
        let load = load.clone().retry_for(run.patience);
        let load = if run.round == REPLACE { load.replace() } else { load };
        load.run(timely::Config::process(2), run.store, ["t"]).map(|all| stats(&all[0]))
    })
    .rounds(REPLACE + 1)
    .set_up(|round| change_shard(world, round))
    .output(table)
    .reaches(&["several commits", "retractions", "inline commits", "Get"])
}

/// Commits to the shards `t` and `u` as a group: a part and an inline run, which retract from the second round on.
fn change_group(world: &World, round: usize) {
    let (store, time) = (world.healthy(), round as u64);
    let (group, times) =
        (store.group::<u64>("both").unwrap(), Description::between(time, time + 1));
    let members = [("t", 0, never_inline()), ("u", 100, BufferOptions::default())];
    let shards = members.each_ref().map(|(name, ..)| store.shard::<u64, u64>(name).unwrap());
    shards.iter().for_each(|shard| group.add(shard).unwrap());
    let [t, u] = [0, 1].map(|at| {
        let (_, first, buffers) = &members[at];
        let mut batch = shards[at].batch_with(times.clone(), buffers).unwrap();
        batch.add(&(first + time), time, 2).unwrap();
        if round > 0 {
            batch.add(&(first + time - 1), time, -1).unwrap();
        }
        batch.finish().unwrap()
    });
    assert_eq!(group.compare_and_append(&[&t, &u], &times).unwrap(), Appended::Committed);
}

/// What is loaded into a database.
#[derive(Clone, Copy)]
enum Source {
    Shard,
    Group,
}

/// A load of a group. Its tables are one output, so a failure must leave all as they were, or all loaded.
fn loading_group<'w>(world: &'w World, load: Load, seen: impl Fn() -> Seen + 'w) -> Path<'w> {
    let rows =
        move |_| consolidate(["t", "u"].into_iter().flat_map(|name| view::shard(world, name).rows));
    Path::new(move |run| {
        let load = load.clone().retry_for(run.patience);
        load.run(timely::Config::process(2), run.store, ["t", "u"]).map(|all| stats(&all[0]))
    })
    .set_up(|round| change_group(world, round))
    .output(Output::new(seen, rows))
    .reaches(&["several commits", "retractions", "Get"])
}

/// A load into a database. `sql` gives the rows of a statement, and `tables` lists the tables.
fn database<'w>(
    world: &'w World,
    source: Source,
    load: Load,
    tables: &'w str,
    sql: impl Fn(&str) -> Vec<String> + Copy + 'w,
) -> Path<'w> {
    let seen = move || {
        let tables = sql(tables);
        let select = |what: &str, table: &str| match tables.iter().any(|own| own == table) {
            true => sql(&format!("SELECT {what} FROM {table}")),
            false => Vec::new(),
        };
        let rows = ["t", "u"].into_iter().flat_map(|table| select("*", table));
        let mut progress = select("shard, progress", "_tpersist_progress");
        progress.sort();
        let progress = progress.iter().filter_map(|row| row.find('{').map(|at| &row[at..]));
        let progress = Vec::from_iter(progress).join(",");
        let progress = (!progress.is_empty()).then(|| format!("[{progress}]"));
        Seen::new(world, consolidate(rows.map(|row| (row, 1))), progress.as_deref())
    };
    let is_litter = |table: &String| !["t", "u", "_tpersist_progress"].contains(&table.as_str());
    let path = match source {
        Source::Shard => loading(world, load, table(world, seen)),
        Source::Group => loading_group(world, load, seen),
    };
    path.litter(move || sql(tables).into_iter().filter(is_litter).collect())
}

fn sqlite(world: &World, source: Source, loader: LoaderKind) -> Path<'_> {
    let sql = |sql: &str| {
        // Opening it would create the file, and closing it recover it, in the load's stead.
        let copy = tempfile::tempdir().unwrap();
        for name in ["out.db", "out.db-wal", "out.db-journal"] {
            let _ = fs::copy(world.path(name), copy.path().join(name));
        }
        let database = rusqlite::Connection::open(copy.path().join("out.db")).unwrap();
        database.execute_batch("PRAGMA synchronous = OFF").unwrap();
        let mut statement = database.prepare(sql).unwrap();
        let width = statement.column_count();
        let line = |row: &rusqlite::Row<'_>| {
            let cell = |at| match row.get_unwrap(at) {
                Cell::Integer(number) => number.to_string(),
                Cell::Text(text) => text,
                Cell::Null => String::new(),
                other => panic!("{other:?} was not loaded"),
            };
            Ok((0..width).map(cell).collect::<Vec<_>>().join("|"))
        };
        statement.query_map([], line).unwrap().map(Result::unwrap).collect()
    };
    let load = Load::to(format!("sqlite://{}", world.path("out.db").display())).loader(loader);
    database(world, source, load, "SELECT name FROM sqlite_master WHERE type = 'table'", sql)
        .reaches(&["pwrite", "pread"])
}

#[test]
fn sqlite_direct() {
    sweep(|world| sqlite(world, Source::Shard, LoaderKind::Direct));
}

#[test]
fn sqlite_insert() {
    // The loaders share all that refills or replaces a table.
    sweep(|world| sqlite(world, Source::Shard, LoaderKind::Insert).rounds(EXTEND + 1));
}

#[test]
fn sqlite_group() {
    sweep(|world| sqlite(world, Source::Group, LoaderKind::Direct));
}

fn sweep_postgres(source: Source, loader: LoaderKind, reaches: &'static [&str]) {
    let server = proxy::server();
    let port = server.port;
    sweep(move |world| {
        let own = world.database(port);
        let tables = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()";
        database(world, source, Load::to(own.url()).loader(loader), tables, |sql| own.sql(sql))
            .reaches(reaches)
    });
}

#[test]
fn postgres_direct() {
    sweep_postgres(Source::Shard, LoaderKind::Direct, &["COPY", "copy done", "COMMIT"]);
}

#[test]
fn postgres_insert() {
    sweep_postgres(Source::Shard, LoaderKind::Insert, &["INSERT", "DROP", "COMMIT"]);
}

#[test]
fn postgres_direct_group() {
    sweep_postgres(Source::Group, LoaderKind::Direct, &["COPY", "COMMIT"]);
}

#[test]
fn postgres_insert_group() {
    sweep_postgres(Source::Group, LoaderKind::Insert, &["INSERT", "DROP", "COMMIT"]);
}

pub fn listing(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path())
}

/// Reads the folder as the manual says: the sum of its files, and the progress that counts.
fn read_folder(world: &World) -> Seen {
    let batches = listing(world.path("out/t")).flat_map(|file| {
        ParquetRecordBatchReader::try_new(fs::File::open(file).unwrap(), 100).unwrap()
    });
    let updates: Vec<_> = batches
        .map(Result::unwrap)
        .flat_map(|batch| {
            let diffs = batch["_diff"].as_primitive::<Int64Type>().values().to_vec();
            view::lines(&batch).into_iter().zip(diffs)
        })
        .collect();
    // A file from before the second column has nulls in it.
    let is_wide = updates.iter().any(|(row, _)| row.contains('|'));
    let widen = |row: String| if is_wide && !row.contains('|') { row + "|" } else { row };
    let rows = consolidate(updates.into_iter().map(|(row, diff)| (widen(row), diff)));

    let record = fs::read(world.path("out/_tpersist/t.progress"));
    let record: Value = record.map_or(Value::Null, |json| serde_json::from_slice(&json).unwrap());
    let pending = record["pending"]["file"].as_str();
    let published = pending.is_some_and(|file| world.path("out/t").join(file).exists());
    let progress = if published { &record["pending"]["progress"] } else { &record["progress"] };
    Seen::new(world, rows, Some(&progress.to_string()))
}

#[test]
fn folder() {
    sweep(|world| {
        // The subfolder is missing for a moment while it is swapped, and a process may die then.
        let table = table(world, || read_folder(world)).or_whole_if(|failed| {
            failed.died && failed.round >= REFILL && failed.seen.rows.is_empty()
        });
        let staged = || listing(world.path("out/_tpersist")).filter(|path| path.is_dir());
        loading(world, Load::to(world.path("out").to_str().unwrap()), table)
            .litter(move || staged().map(|path| path.display().to_string()).collect())
            .reaches(&["write", "fsync", "mkdir", "unlinkat"])
            // A failed swap puts the old files back, and a file that cannot be looked at is no stranger's.
            .always_strike(REFILL, "rename")
            .always_strike(REFILL, "statx")
    });
}
