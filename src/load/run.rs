//! [`Load`]: which destination to keep equal to shards and how, and the call that does it.
//!
//! A `Load` holds a way to open its destination, and no connection. So it can be cloned and run again, and
//! each run starts from nothing but the progress that the destination has. The work is in [`step`](super::step).

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::ExportFormat;
use super::destinations::{self, BuiltInOptions, LoaderKind};
use super::loaders::{DEFAULT_MEMORY, DEFAULT_PATIENCE};
use super::step::{BadValues, Destination, LoadRun, Loaded, StepOptions};
use crate::error::Result;
use crate::{Store, Time};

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
    open: Arc<OpenDestination>,
    loader: LoaderKind,
    format: Option<ExportFormat>,
    delta: bool,
    options: StepOptions,
}

type OpenDestination = dyn Fn(&BuiltInOptions) -> Result<Arc<dyn Destination>> + Send + Sync;

impl Load {
    /// A load into `sqlite://PATH`, `postgres://…` (with the `postgres` feature), or a folder.
    pub fn to(url: impl Into<String>) -> Self {
        let url = url.into();
        Self::new(Arc::new(move |options| destinations::open(&url, options)))
    }

    /// A load into a [`Destination`] of your own. Each run calls `open` once in each process.
    /// [`loader`](Self::loader) and [`format`](Self::format) have no effect on it.
    pub fn to_destination<D: Destination>(
        open: impl Fn() -> Result<D> + Send + Sync + 'static,
    ) -> Self {
        Self::new(Arc::new(move |_| Ok(Arc::new(open()?))))
    }

    fn new(open: Arc<OpenDestination>) -> Self {
        let options = StepOptions {
            bad_values: BadValues::default(),
            replace: false,
            memory: DEFAULT_MEMORY,
            patience: DEFAULT_PATIENCE,
            follow: Arc::new(|| false),
            progress: Arc::new(drop),
        };
        Self { open, loader: LoaderKind::default(), format: None, delta: false, options }
    }

    /// The same load, but one that neither follows nor replaces.
    pub(super) fn plain(&self) -> Self {
        let mut load = self.clone().follow_while(|| false);
        load.options.replace = false;
        load
    }

    /// Opens the destination, for a run in one process or in a cluster.
    pub(super) fn destination(&self, clustered: bool) -> Result<Arc<dyn Destination>> {
        let Self { loader, format, delta, options: StepOptions { replace, memory, .. }, .. } =
            *self;
        (self.open)(&BuiltInOptions { loader, format, delta, replace, memory, clustered })
    }

    /// The same load, with `wrap` around its destination.
    pub(super) fn wrapped<D: Destination>(
        &self,
        wrap: impl Fn(Arc<dyn Destination>) -> D + Send + Sync + 'static,
    ) -> Self {
        let open = Arc::clone(&self.open);
        Self { open: Arc::new(move |options| Ok(Arc::new(wrap(open(options)?)))), ..self.clone() }
    }

    /// The kind of loader. A folder takes only the direct one.
    pub fn loader(self, loader: LoaderKind) -> Self {
        Self { loader, ..self }
    }

    /// What becomes of values that the destination cannot hold.
    pub fn bad_values(self, bad_values: BadValues) -> Self {
        Self { options: StepOptions { bad_values, ..self.options }, ..self }
    }

    /// The format of a folder's files: Parquet, the default, or JSON Lines.
    pub fn format(self, format: ExportFormat) -> Self {
        Self { format: Some(format), delta: false, ..self }
    }

    /// Gives a folder a Delta table for each shard, in place of plain files.
    ///
    /// ```
    /// use timely_persist::load::Load;
    /// use timely_persist::{Description, Store, timely};
    ///
    /// let (store, lake) = (Store::in_memory()?, tempfile::tempdir()?);
    /// store.shard::<u32, u64>("ids")?.append(Description::between(0, 1), [(7, 0, 1)])?;
    /// Load::to(lake.path().to_string_lossy()).delta().run(timely::Config::thread(), &store, ["ids"])?;
    /// assert!(lake.path().join("ids/_delta_log").is_dir());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "delta")]
    pub fn delta(self) -> Self {
        Self { format: None, delta: true, ..self }
    }

    /// Makes each table anew, whoever made it and whatever it holds.
    pub fn replace(self) -> Self {
        Self { options: StepOptions { replace: true, ..self.options }, ..self }
    }

    /// The memory budget of the process in bytes: 256 MiB by default.
    pub fn memory(self, memory: usize) -> Self {
        Self { options: StepOptions { memory, ..self.options }, ..self }
    }

    /// How long a destination that fails transiently is tried again: two minutes by default. One
    /// that has never answered is tried only briefly.
    pub fn retry_for(self, patience: Duration) -> Self {
        Self { options: StepOptions { patience, ..self.options }, ..self }
    }

    /// Keeps loading new commits until all shards are sealed, or `go_on` says no. It is asked several
    /// times a second while there is nothing to do.
    pub fn follow_while(self, go_on: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { options: StepOptions { follow: Arc::new(go_on), ..self.options }, ..self }
    }

    /// Calls `read` with the number of updates in each batch that this process passes on.
    pub fn progress(self, read: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { options: StepOptions { progress: Arc::new(read), ..self.options }, ..self }
    }

    /// Loads the shards, one after the other, on the workers of `config`. Every process of a cluster
    /// makes the same call, and gets the same result.
    ///
    /// Shards of one [`Group`](crate::Group) are loaded to the same upper. In SQLite and PostgreSQL that is one
    /// transaction, so a reader sees all of a group's commit or none of it.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) if a table is not this shard's to write,
    /// with [`BadData`](crate::ErrorKind::BadData) for a value or count that it cannot hold, and with the
    /// destination's error once retries have run out. What was committed before stays.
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
        let destination = self.destination(threads.is_some())?;
        let (options, loader) = (self.options.clone(), Arc::clone(&destination).loader());
        let run = LoadRun { options, destination, shards: opened, threads };
        crate::dataflow::cluster::execute(config, move |worker| run.work(worker, &loader))
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Load")
            .field("loader", &self.loader)
            .field("bad_values", &self.options.bad_values)
            .finish_non_exhaustive()
    }
}
