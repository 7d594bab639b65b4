//! A destination of one's own: all tables in one JSON file, loaded exactly once.
//!
//! ```text
//! cargo run --example own_destination -- STORE FILE SHARD...
//! ```
//!
//! It passes the conformance suite on a scratch file, and then brings FILE up to date with the shards.
//!
//! A destination makes two promises. Here a step's rows and its progress become visible together
//! because they are in one file, which is replaced by a rename. And the fence cannot change between
//! the check and that rename, because both happen under a lock. A database would use a transaction.

#[allow(dead_code)]
mod common;

use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_cast::display::array_value_to_string;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use timely_persist::load::{
    Destination, FoundTable, Load, NameRules, ProgressRow, Step, StepCounts, StepLoader,
    TablePresence, conformance,
};
use timely_persist::{Error, Result};

/// The values that are not null, as text, by column. So a new column changes no old row.
type Row = BTreeMap<String, String>;

/// What the file holds.
#[derive(Default, Serialize, Deserialize)]
struct Contents {
    progress: Vec<ProgressRow>,
    /// Each table's rows, with their numbers of copies.
    tables: BTreeMap<String, Vec<(Row, i64)>>,
}

fn read(path: &Path) -> Result<Contents> {
    match fs::read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Contents::default()),
        bytes => serde_json::from_slice(&bytes.map_err(Error::external)?).map_err(Error::external),
    }
}

struct JsonFile {
    path: PathBuf,
    /// The updates of the step that is under way.
    staged: Mutex<Vec<(Row, i64)>>,
}

impl JsonFile {
    fn load(path: &Path) -> io::Result<Load> {
        // The path names the hold on each shard, so it must not depend on the working folder.
        let path = std::path::absolute(path)?;
        Ok(Load::to_destination(move || Ok(Self { path: path.clone(), staged: Mutex::default() })))
    }

    /// Stores the contents as `change` leaves them, if it says so. No other load comes in between.
    fn update(&self, change: impl FnOnce(&mut Contents) -> Result<bool>) -> Result<bool> {
        let lock = File::create(self.path.with_added_extension("lock")).map_err(Error::external)?;
        lock.lock().map_err(Error::external)?;
        let mut contents = read(&self.path)?;
        let is_changed = change(&mut contents)?;
        if is_changed {
            // A transient error has the load look at the progress again, and go on from there.
            self.replace(&contents).map_err(Error::transient)?;
        }
        Ok(is_changed)
    }

    fn replace(&self, contents: &Contents) -> io::Result<()> {
        let draft = self.path.with_added_extension("draft");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec(contents)?)?;
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

impl std::fmt::Display for JsonFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.display().fmt(f)
    }
}

impl Destination for JsonFile {
    fn look(&self, shard: &str) -> Result<FoundTable> {
        let Contents { progress, tables } = read(&self.path)?;
        FoundTable::among(&progress, shard, &NameRules::ANY, |table| {
            Ok(if tables.contains_key(table) {
                TablePresence::Ours
            } else {
                TablePresence::Missing
            })
        })
    }

    fn claim(&self, new: &ProgressRow, old: Option<&str>) -> Result<bool> {
        self.update(|contents| {
            match contents.progress.iter_mut().find(|row| row.table == new.table) {
                Some(row) if Some(&*row.fence) == old => row.fence.clone_from(&new.fence),
                None if old.is_none() => contents.progress.push(new.clone()),
                _ => return Ok(false),
            }
            Ok(true)
        })
    }

    fn begin(&self, _: &Step) -> Result<bool> {
        Ok(true)
    }

    fn loader(self: Arc<Self>) -> StepLoader {
        StepLoader::from_fn(move |step, updates| {
            for (at, diff) in updates.diffs().iter().enumerate() {
                let mut row = Row::new();
                for (name, column) in step.columns().iter().zip(updates.rows().columns()) {
                    if column.is_valid(at) {
                        row.insert(name.clone(), array_value_to_string(column, at)?);
                    }
                }
                self.staged.lock().push((row, *diff));
            }
            Ok(())
        })
    }

    fn commit(&self, step: &Step, new: &ProgressRow, _: StepCounts) -> Result<bool> {
        let staged = std::mem::take(&mut *self.staged.lock());
        self.update(|Contents { progress, tables }| {
            let Some(row) = progress.iter_mut().find(|row| row.fence == step.fence()) else {
                return Ok(false);
            };
            let kept = tables.remove(step.table()).filter(|_| !step.is_fresh());
            let mut rows = BTreeMap::from_iter(kept.unwrap_or_default());
            staged.into_iter().for_each(|(row, diff)| *rows.entry(row).or_default() += diff);
            rows.retain(|_, copies| *copies != 0);
            if let Some((missing, _)) = rows.iter().find(|(_, copies)| **copies < 0) {
                return Err(step.not_found(format_args!("the row {missing:?}")));
            }
            tables.insert(step.table().to_owned(), Vec::from_iter(rows));
            row.clone_from(new);
            Ok(true)
        })
    }

    fn abandon(&self, _: Option<&Step>) {
        self.staged.lock().clear();
    }
}

/// In a real program this would be a test.
fn check() -> Result<(), Box<dyn StdError + Send + Sync>> {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("check.json");
    conformance::check_destination(&JsonFile::load(&path)?, move |table| {
        let mut rows = Vec::new();
        for (row, copies) in read(&path)?.tables.remove(table).unwrap_or_default() {
            let id = row["id"].parse().map_err(Error::external)?;
            rows.extend((0..copies).map(|_| (id, row.get("name").cloned())));
        }
        Ok(rows)
    })?;
    println!("the destination conforms");
    Ok(())
}

fn run() -> Result<(), Box<dyn StdError + Send + Sync>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [store, file, shards @ ..] = &arguments[..] else {
        return Err("usage: own_destination STORE FILE SHARD...".into());
    };
    check()?;
    let store = common::open(store.as_ref())?;
    for loaded in JsonFile::load(file.as_ref())?.run(common::config()?, &store, shards)? {
        println!("{}: {} rows added, {} removed", loaded.table, loaded.inserted, loaded.deleted);
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::report(run())
}
