//! The built-in destinations: tables and folders that follow shards, exactly once.
//!
//! A table moves in *steps*, each from the upper that the destination has recorded to the shard's
//! present one. A step's rows and its [`progress`] become visible together, and only if the table's
//! fence is still the one that this run put there. After any failure the run puts a new fence,
//! which settles the fate of a commit in doubt, and reads the progress again. So nothing that is
//! kept in memory or in the store decides what is loaded.
//!
//! The first worker is the [`leader`], which plans and commits. All [`workers`] read the step's
//! updates and pass them through a loader sink. The sink's own retries are off, since they would
//! repeat rows, and its acknowledgement says that the step is ready to be committed.

mod folder;
mod leader;
mod names;
#[cfg(feature = "postgres")]
mod postgres;
mod progress;
mod sqlite;
mod step;
mod table;
mod target;
mod workers;

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ExportFormat;
use super::loaders::{DEFAULT_MEMORY, DEFAULT_PATIENCE};
use crate::error::{Error, Hint, Result, err};
use crate::shard::{IDENTITY, LOG_FILE};
use crate::{Store, Time};
use target::Target;

/// Which kind of loader writes to the destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoaderKind {
    /// Streams rows over one connection: binary `COPY` for PostgreSQL.
    #[default]
    Direct,
    /// Builds requests and submits them: multi-row `INSERT`s over several connections for PostgreSQL.
    Insert,
}

impl FromStr for LoaderKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "direct" => Ok(Self::Direct),
            "insert" => Ok(Self::Insert),
            _ => Err(err!(Usage, "the loaders are direct and insert")),
        }
    }
}

/// What becomes of a value that the destination cannot hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum BadValues {
    /// The load fails, and names the row and column.
    #[default]
    Fail,
    /// It is stored as null, and counted in [`Loaded::nulled`].
    Null,
}

impl FromStr for BadValues {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "fail" => Ok(Self::Fail),
            "null" => Ok(Self::Null),
            _ => Err(err!(Usage, "the choices are fail and null")),
        }
    }
}

/// What a [`Load`] did for one shard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Loaded {
    /// The shard's name.
    pub shard: String,
    /// The name of its table or folder.
    pub table: String,
    /// The frontier of the times that the destination does not have yet.
    pub upper: Vec<Time>,
    /// The rows that this run added.
    pub inserted: u64,
    /// The rows that this run retracted.
    pub deleted: u64,
    /// The transactions that it took.
    pub commits: u64,
    /// The values that were stored as null because the destination cannot hold them, by this run
    /// and earlier ones. Unless it is zero, the table may differ from the shard.
    pub nulled: u64,
}

/// Brings tables or folders up to date with shards, exactly once.
///
/// Each shard gets a table of its name, made from its schema. Readers see whole timestamps only. A
/// run that is stopped at any moment repeats nothing, and a run that starts on the same table stops
/// the earlier one with [`Conflict`](crate::ErrorKind::Conflict). A named hold on the shard keeps
/// the history that the next run needs.
///
/// ```
/// use timely_persist::load::Load;
/// use timely_persist::{Description, Store, timely};
///
/// let (store, folder) = (Store::in_memory()?, tempfile::tempdir()?);
/// let shard = store.shard::<String, u64>("words")?;
/// let load = Load::to(format!("sqlite://{}/words.db", folder.path().display()));
///
/// shard.append(Description::between(0, 1), [("hello".to_owned(), 0, 2)])?;
/// assert_eq!(load.run(timely::Config::thread(), &store, ["words"])?[0].inserted, 2);
/// shard.append(Description::between(1, 2), [("hello".to_owned(), 1, -1)])?;
/// assert_eq!(load.run(timely::Config::thread(), &store, ["words"])?[0].deleted, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Load {
    url: String,
    loader: LoaderKind,
    bad_values: BadValues,
    format: Option<ExportFormat>,
    replace: bool,
    memory: usize,
    patience: Duration,
    follow: Arc<dyn Fn() -> bool + Send + Sync>,
    progress: Arc<dyn Fn(u64) + Send + Sync>,
}

impl Load {
    /// A load into `sqlite://PATH`, `postgres://…` (with the `postgres` feature), or a folder.
    pub fn to(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            loader: LoaderKind::default(),
            bad_values: BadValues::default(),
            format: None,
            replace: false,
            memory: DEFAULT_MEMORY,
            patience: DEFAULT_PATIENCE,
            follow: Arc::new(|| false),
            progress: Arc::new(drop),
        }
    }

    /// The kind of loader. A folder takes only the direct one.
    pub fn loader(self, loader: LoaderKind) -> Self {
        Self { loader, ..self }
    }

    /// What becomes of values that the destination cannot hold.
    pub fn bad_values(self, bad_values: BadValues) -> Self {
        Self { bad_values, ..self }
    }

    /// The format of a folder's files: Parquet, the default, or JSON Lines.
    pub fn format(self, format: ExportFormat) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Makes each table anew, whoever made it and whatever it holds.
    pub fn replace(self) -> Self {
        Self { replace: true, ..self }
    }

    /// The memory budget of the process in bytes: 256 MiB by default.
    pub fn memory(self, memory: usize) -> Self {
        Self { memory, ..self }
    }

    /// How long a destination that fails transiently is tried again: two minutes by default. One
    /// that has never answered is tried only briefly.
    pub fn retry_for(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Keeps loading new commits until all shards are sealed, or `go_on` says no. It is asked several
    /// times a second while there is nothing to do.
    pub fn follow_while(self, go_on: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { follow: Arc::new(go_on), ..self }
    }

    /// Calls `read` with the number of updates in each batch that this process passes on.
    pub fn progress(self, read: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(read), ..self }
    }

    /// Loads the shards, one after the other, on the workers of `config`. Every process of a cluster
    /// makes the same call, and gets the same result.
    pub fn run(
        &self,
        config: timely::Config,
        store: &Store,
        shards: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Vec<Loaded>> {
        let mut opened: Vec<crate::Shard<crate::Arrow, Time>> = Vec::new();
        for name in shards {
            if opened.iter().all(|shard| shard.name() != name.as_ref()) {
                opened.push(store.open_shard(name.as_ref())?);
            }
        }
        let threads = match &config.communication {
            timely::CommunicationConfig::Cluster { threads, addresses, .. }
                if addresses.len() > 1 =>
            {
                Some(*threads)
            }
            _ => None,
        };
        let target = self.target(threads.is_some())?;
        let job = workers::Job { load: self.clone(), target, shards: opened, threads };
        crate::dataflow::cluster::execute(config, move |worker| job.run(worker))
    }

    #[cfg_attr(not(feature = "postgres"), allow(unused_variables))]
    fn target(&self, clustered: bool) -> Result<Box<dyn Target>> {
        // No message quotes the URL, which may hold a password.
        let unknown = || {
            err!(Usage, "a destination is sqlite://PATH, postgres://USER@HOST/DATABASE or a folder")
        };
        let mistyped = ["sqlite:", "postgres:", "postgresql:", "host="];
        match self.url.split_once("://") {
            None if self.url.is_empty()
                || self.url.contains("password=")
                || mistyped.iter().any(|start| self.url.starts_with(start)) =>
            {
                Err(unknown())
            }
            None => {
                check_folder(&self.url)?;
                Ok(Box::new(folder::Folder::new(self)?))
            }
            Some(_) if self.format.is_some() => Err(err!(
                Usage,
                [format = Hint::LoadFormat],
                "only a folder has a file format: leave out {format}"
            )),
            Some(("sqlite", path)) if !path.is_empty() => {
                check_database(Path::new(path))?;
                Ok(Box::new(sqlite::Sqlite::new(path, self)?))
            }
            #[cfg(feature = "postgres")]
            Some(("postgres" | "postgresql", _)) => {
                Ok(Box::new(postgres::Postgres::new(self, clustered)?))
            }
            #[cfg(not(feature = "postgres"))]
            Some(("postgres" | "postgresql", _)) => {
                Err(err!(InvalidInput, "PostgreSQL needs this crate's `postgres` feature"))
            }
            Some(_) => Err(unknown()),
        }
    }
}

fn check_folder(name: &str) -> Result<()> {
    let path = Path::new(name);
    if path.join(IDENTITY).exists() {
        return Err(err!(InvalidInput, "{name} is a store: load into another folder"));
    }
    match [".db", ".sqlite", ".sqlite3"].iter().any(|end| name.ends_with(end)) && !path.is_dir() {
        true => Err(err!(Usage, "write sqlite://{name} for a database, or {name}/ for a folder")),
        false => Ok(()),
    }
}

fn check_database(path: &Path) -> Result<()> {
    match path.ends_with(LOG_FILE) && path.with_file_name(IDENTITY).exists() {
        true => Err(err!(
            InvalidInput,
            "{} is the log of a store: load into another database",
            path.display()
        )),
        false => Ok(()),
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Load")
            .field("loader", &self.loader)
            .field("bad_values", &self.bad_values)
            .finish_non_exhaustive()
    }
}
