//! Opening a store: a pair of back ends, and the settings that its shards share.
//!
//! The [`StoreBuilder`] picks the back ends for a location, and checks that they belong together
//! ([`identity`]) before it hands out a [`Store`]. A location that has no store is left untouched unless one
//! is to be created. The methods that open and delete shards are in [`open`](super::open).

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::context::StoreContext;
use super::core::Core;
use super::identity::{self, IDENTITY, UnfinishedCopy};
use super::logs::OpenLogs;
use super::renewal::Renewer;
use crate::batch::BufferOptions;
use crate::error::{Error, Hint, Result, err};
use crate::storage::{
    Blob, Clock, Consensus, FolderBlob, MemoryBlob, MemoryConsensus, Presence, SqliteConsensus,
    Storage, SystemClock,
};

/// The embedded consensus, within a store's folder.
const LOG_FILE: &str = "log.sqlite";

/// How long a failing call is tried again while a store is opened, and afterwards by default.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

fn remote_consensus(url: &str) -> Result<Arc<dyn Consensus>> {
    #[cfg(feature = "postgres")]
    return Ok(Arc::new(crate::storage::PostgresConsensus::new(url)?));
    #[cfg(not(feature = "postgres"))]
    return Err(err!(InvalidInput, "a consensus at {:.11}… needs the `postgres` feature", url));
}

/// The blobs under `url`, and the log that is beside them unless the store has another consensus.
#[cfg_attr(not(feature = "s3"), allow(unused_variables))]
fn bucket(url: &str, cache: u64) -> Result<(Arc<dyn Blob>, Arc<dyn Consensus>)> {
    #[cfg(feature = "s3")]
    {
        let blob = crate::storage::S3Blob::from_environment(url)?;
        let cached = crate::storage::CachedBlob::new(blob.clone(), std::env::temp_dir(), cache);
        Ok((Arc::new(cached), Arc::new(crate::storage::BucketConsensus::new(blob))))
    }
    #[cfg(not(feature = "s3"))]
    Err(err!(InvalidInput, "{url} needs the `s3` feature"))
}

/// A set of named shards, in a folder or on other back ends. Clones are cheap, and share it.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// use timely_persist::{Description, Store};
///
/// let store = Store::open(folder.path())?;
/// let shard = store.shard::<(String, u32), u64>("scores")?;
/// shard.append(Description::between(0, 1), [(("ada".to_owned(), 7), 0, 1)])?;
/// assert_eq!(store.shard_names()?, ["scores"]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone)]
pub struct Store {
    pub(super) context: Arc<StoreContext>,
    /// The shards and groups that are open, by the names of their logs, so that all handles on one share its log and its background work.
    pub(super) shards: Arc<Mutex<HashMap<String, Weak<Core>>>>,
}

impl Store {
    pub(crate) fn id(&self) -> uuid::Uuid {
        self.context.id
    }

    pub(crate) fn storage(&self) -> &Arc<Storage> {
        &self.context.storage
    }

    pub(crate) fn buffer_options(&self, options: &BufferOptions) -> BufferOptions {
        self.context.buffer_options(options)
    }

    /// Opens the store in `folder`, and creates it on first use: SQLite for the log, Parquet files
    /// for the parts. Any number of processes on one machine can use it at once. [`Store`] has an example.
    ///
    /// # Errors
    ///
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput): the path is a file.
    /// - [`Io`](crate::ErrorKind::Io): the folder cannot be created or read, or its disk is full.
    /// - [`WrongStore`](crate::ErrorKind::WrongStore): the log is missing, or is another store's.
    /// - [`Corrupt`](crate::ErrorKind::Corrupt): the log is damaged, or has lost commits.
    /// - [`NewerFormat`](crate::ErrorKind::NewerFormat): a later version of this crate made the store.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(folder)
    }

    /// Whether `path` is the folder of a store, or its log. A program that reads or writes a user's
    /// files can leave those alone.
    ///
    /// ```
    /// use timely_persist::Store;
    ///
    /// let folder = tempfile::tempdir()?;
    /// assert!(!Store::owns(folder.path()));
    /// Store::open(folder.path())?;
    /// assert!(Store::owns(folder.path()) && Store::owns(folder.path().join("log.sqlite")));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn owns(path: impl AsRef<Path>) -> bool {
        let (path, identity) = (path.as_ref(), super::identity::IDENTITY);
        path.join(identity).exists()
            || (path.ends_with(LOG_FILE) && path.with_file_name(identity).exists())
    }

    /// A new store that lasts as long as its handles, for tests. [`Shard`](crate::Shard) has an example.
    pub fn in_memory() -> Result<Self> {
        Self::builder().open_with(MemoryBlob::default(), MemoryConsensus::default())
    }

    /// Opens a store with other settings or back ends. [`StoreBuilder`] has an example.
    pub fn builder() -> StoreBuilder {
        StoreBuilder::default()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store")
            .field("id", &self.context.id)
            .field("folder", &self.context.folder)
            .finish_non_exhaustive()
    }
}

/// The settings of a [`Store`]. They hold for this process only, and are not stored.
///
/// ```
/// use timely_persist::{ErrorKind, Store};
///
/// let folder = tempfile::tempdir()?;
/// let builder = Store::builder().memory(64 << 20).retry_for(std::time::Duration::from_secs(10));
/// let missing = builder.clone().create(false).open(&folder).unwrap_err();
/// assert_eq!(missing.kind(), ErrorKind::NotFound);
/// assert!(builder.open(&folder)?.shard_names()?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct StoreBuilder {
    create: bool,
    read_only: bool,
    memory: Option<usize>,
    cache: u64,
    lease: Duration,
    grace: Duration,
    patience: Option<Duration>,
    background: bool,
    clock: Arc<dyn Clock>,
    pub(super) original: Option<Arc<dyn Original>>,
}

/// What a new store is [made a copy of](StoreBuilder::copy_of).
pub(super) trait Original: fmt::Debug + Send + Sync {
    /// Fills `to` with the copy, and finishes it.
    fn copy(&self, unfinished: UnfinishedCopy, to: &Storage) -> Result<()>;
}

impl Default for StoreBuilder {
    fn default() -> Self {
        Self {
            create: true,
            read_only: false,
            memory: None,
            cache: 1 << 30,
            lease: Duration::from_secs(5 * 60),
            grace: Duration::from_secs(60 * 60),
            patience: None,
            background: true,
            clock: Arc::new(SystemClock),
            original: None,
        }
    }
}

impl StoreBuilder {
    /// Whether a store that does not exist is created, as it is by default. Otherwise opening it fails
    /// with [`NotFound`](crate::ErrorKind::NotFound).
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Whether the store is opened only to take snapshots of it, and to inspect and verify it.
    ///
    /// That needs no free space, so it gets data out of a full disk, where an ordinary open fails.
    /// Whatever would write or delete fails with [`Io`](crate::ErrorKind::Io). A snapshot takes no
    /// lease, so another process's clean-up can end it with [`LeaseLost`](crate::ErrorKind::LeaseLost).
    ///
    /// ```
    /// use timely_persist::{Description, ErrorKind, Store};
    ///
    /// let folder = tempfile::tempdir()?;
    /// let shard = Store::open(&folder)?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 1), [('a', 0, 1)])?;
    ///
    /// let shard = Store::builder().read_only(true).open(&folder)?.shard::<char, u64>("letters")?;
    /// assert_eq!(shard.snapshot(&0)?.count(), 1);
    /// assert_eq!(shard.append(Description::between(1, 2), []).unwrap_err().kind(), ErrorKind::Io);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// The memory budget of the sinks, readers and compactions that name none: 256 MiB by default.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    /// How many bytes of its parts a store on S3 keeps in the temporary folder, once it has read or written them:
    /// 1 GiB by default, and none with 0. For other back ends, see [`CachedBlob`](crate::storage::CachedBlob).
    pub fn cache(self, bytes: u64) -> Self {
        Self { cache: bytes, ..self }
    }

    /// How long this process's readers and writers may be silent, say while it is paused, before
    /// others may take them for dead: five minutes by default.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// How long clean-up spares a dead writer's uncommitted parts: an hour by default.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// How long a failing call to a back end is tried again: by default two seconds, or a minute
    /// for the servers of [`open_location`](Self::open_location).
    pub fn retry_for(self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self }
    }

    /// Whether threads compact, clean up and renew leases, as they do by default. Without them a
    /// test decides when each happens.
    pub fn background(self, background: bool) -> Self {
        Self { background, ..self }
    }

    /// The clock for leases and retries.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }

    /// Opens the store in a folder. It fails as [`Store::open`] does.
    pub fn open(self, folder: impl AsRef<Path>) -> Result<Store> {
        let folder = folder.as_ref();
        let open = || {
            // The identity is read first. It is written after the log, so a store that another process
            // is creating right now is not taken for one that has lost its log.
            let known = self.inspect_folder(folder)?;
            if known && !folder.join(LOG_FILE).exists() {
                return Err(err!(
                    WrongStore,
                    [consensus = Hint::Consensus],
                    "its log, {LOG_FILE}, is missing: restore it, or if the store has another consensus, give {consensus}"
                ));
            }
            let root = crate::storage::create_folder(folder)
                .map_err(|cause| Error::io("cannot create it", cause))?;
            let blob = FolderBlob::open(&root)?;
            let log = match self.read_only {
                true => SqliteConsensus::open_read_only(&root.join(LOG_FILE))?,
                false => SqliteConsensus::open(root.join(LOG_FILE))?,
            };
            let presence = Presence::new(root.join("processes"));
            self.assemble(Arc::new(blob), Arc::new(log), Some(root), Some(presence))
        };
        open().map_err(|error| error.context(format_args!("store {}", folder.display())))
    }

    /// Opens the store that a command line names. `location` is a folder or `s3://bucket/prefix`, and
    /// `consensus` a `postgres://` URL. Without one, the log is in the folder or the bucket.
    ///
    /// Any other location, and a bucket for a log whose server ignores conditions on puts, is
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput). A server that cannot be reached is
    /// [`Io`](crate::ErrorKind::Io). Otherwise it fails as [`Store::open`] does.
    ///
    /// ```
    /// use timely_persist::Store;
    ///
    /// let folder = tempfile::tempdir()?;
    /// Store::builder().open_location(&folder, None)?;
    /// assert!(Store::builder().open_location("ftp://host/folder", None).unwrap_err().is_usage());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open_location(
        mut self,
        location: impl AsRef<Path>,
        consensus: Option<&str>,
    ) -> Result<Store> {
        let location = location.as_ref();
        let url = location
            .to_str()
            .filter(|text| text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/')));
        let mistyped = location.starts_with("s3:") && url.is_none();
        if mistyped || url.is_some_and(|url| !url.starts_with("s3://")) {
            return Err(err!(Usage, "a store is a folder, or s3://BUCKET/PREFIX"));
        }
        let blame = |error: Error| error.context(format_args!("store {}", location.display()));
        let consensus = consensus.map(remote_consensus).transpose()?;
        if url.is_none() && consensus.is_none() {
            return self.open(location);
        }
        // Long enough for a server to restart.
        self.patience = self.patience.or(Some(Duration::from_secs(60)));
        let open = || match (url, consensus) {
            (None, Some(consensus)) => {
                self.inspect_folder(location)?;
                self.assemble(Arc::new(FolderBlob::open(location)?), consensus, None, None)
            }
            (url, consensus) => {
                let (blob, own_log) = bucket(url.unwrap_or_default(), self.cache)?;
                self.assemble(blob, consensus.unwrap_or(own_log), None, None)
            }
        };
        open().map_err(blame)
    }

    /// Opens the store on a pair of back ends, and creates it if both are empty.
    ///
    /// Back ends that were not created together are refused with
    /// [`WrongStore`](crate::ErrorKind::WrongStore), since clean-up by one store's log would delete the
    /// other's parts.
    ///
    /// ```
    /// use timely_persist::storage::{MemoryBlob, MemoryConsensus};
    /// use timely_persist::{ErrorKind, Store};
    ///
    /// let blob = MemoryBlob::default();
    /// Store::builder().open_with(blob.clone(), MemoryConsensus::default())?;
    /// let mixed = Store::builder().open_with(blob, MemoryConsensus::default());
    /// assert_eq!(mixed.unwrap_err().kind(), ErrorKind::WrongStore);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn open_with(self, blob: impl Blob, consensus: impl Consensus) -> Result<Store> {
        self.assemble(Arc::new(blob), Arc::new(consensus), None, None)
    }

    fn creates(&self) -> bool {
        self.create && !self.read_only
    }

    /// Whether the folder has a store. Touches nothing, so that a wrong path is left as it was.
    fn inspect_folder(&self, folder: &Path) -> Result<bool> {
        use std::io::ErrorKind::{NotADirectory, NotFound};
        match std::fs::read(folder.join(IDENTITY)) {
            Ok(identity) => identity::check_format(&identity).map(|()| true),
            Err(cause) if cause.kind() == NotADirectory => {
                Err(err!(InvalidInput, "this is a file, not a folder"))
            }
            Err(cause) if cause.kind() != NotFound => Err(Error::io("cannot read it", cause)),
            Err(_) if self.creates() || folder.join(LOG_FILE).exists() => Ok(false),
            Err(_) => Err(err!(NotFound, "there is no store here: check the path")),
        }
    }

    /// Makes a store of back ends, once they have shown that they are a pair.
    fn assemble(
        &self,
        blob: Arc<dyn Blob>,
        consensus: Arc<dyn Consensus>,
        folder: Option<PathBuf>,
        presence: Option<Presence>,
    ) -> Result<Store> {
        let patience = self.patience.unwrap_or(FIRST_PATIENCE);
        // A wrong address should fail quickly, where a server that has been reached is waited for.
        let first = Storage {
            blob,
            consensus,
            clock: Arc::clone(&self.clock),
            patience: patience.min(FIRST_PATIENCE),
            read_only: self.read_only,
        };
        let storage = Arc::new(Storage { patience, ..first.clone() });
        if let Some(original) = &self.original {
            original.copy(UnfinishedCopy::begin(&first)?, &storage)?;
        }
        let id = identity::establish(&first, self.creates())?;
        let context = Arc::new(StoreContext {
            id,
            opened: uuid::Uuid::new_v4(),
            logs: Arc::new(OpenLogs::new(&storage)),
            storage,
            folder,
            presence,
            renewer: Renewer::default(),
            threads: Default::default(),
            memory: self.memory,
            lease: self.lease,
            grace: self.grace,
            background: self.background,
        });
        Ok(Store { context, shards: Arc::default() })
    }
}
