//! Files as an incremental stream, whose slices are chunks and whose state is a place in each file.

mod inputs;
mod replay;
mod slices;
mod state;
mod stream;

use std::fmt;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use self::inputs::Inputs;
use self::replay::Replay;
use self::stream::FileStream;
use super::formats::{FileOptions, Splitter};
use super::{IngestMode, IngestOptions};
use crate::batch::Schema;
use crate::dataflow::SinkStats;
use crate::dataflow::cluster::is_cluster;
use crate::error::{Result, err};
use crate::shard::Store;

/// How often files are looked at while they are followed.
const FOLLOW_POLL: std::time::Duration = std::time::Duration::from_millis(200);

/// Files of CSV, TSV, JSON Lines or Parquet, to be ingested into a shard.
///
/// A file is known by its absolute path. One that has grown since the last run continues, one that
/// is unchanged adds nothing, and one that was rewritten is an error unless the mode is overwrite.
///
/// ```
/// use timely_persist::ingest::{Files, IngestOptions};
/// use timely_persist::{Store, timely};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("cities.csv");
/// std::fs::write(&path, "city,people\nOslo,717710\nBergen,291940\n").unwrap();
/// let store = Store::in_memory()?;
/// let options = IngestOptions::default().key(["city"]);
/// let stats = Files::new([&path]).ingest(timely::Config::process(2), &store, "cities", &options)?;
/// assert_eq!(stats.updates, 2);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Files {
    inputs: Inputs,
    options: FileOptions,
    checkpoint_rows: Option<u64>,
    follow: bool,
}

impl Files {
    /// These files, and all files in these folders, in this order. Within a folder they go by name;
    /// those that start with `.` or `_` are left out, and so are stores.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let inputs =
            Inputs { paths: paths.into_iter().map(Into::into).collect(), readers: Vec::new() };
        Self { inputs, options: FileOptions::default(), checkpoint_rows: None, follow: false }
    }

    /// Also what `reader` gives, such as standard input, after the files. It is new on every run.
    pub fn reader(mut self, name: &str, reader: impl Read + Send + 'static) -> Self {
        self.inputs.readers.push(Arc::new(Replay::new(name, Box::new(reader))));
        self
    }

    /// The format, dialect and column types, where they are not to be detected.
    pub fn options(self, options: FileOptions) -> Self {
        Self { options, ..self }
    }

    /// About how many rows make one timestamp, or 0 for all in one. By default a million, and in an
    /// upsert more as the run goes on, since each commit is a merge with the whole table.
    pub fn checkpoint_rows(self, rows: u64) -> Self {
        Self { checkpoint_rows: Some(if rows == 0 { u64::MAX } else { rows }), ..self }
    }

    /// Waits for the files to grow, and for new ones in the folders, without end.
    pub fn follow(self) -> Self {
        Self { follow: true, ..self }
    }

    /// Ingests the files into the shard of this name, which is created from the first that has
    /// columns. Later files may add columns, lack some, and need wider types.
    ///
    /// It runs on the workers of `config`. In a cluster every process makes the same call, and must
    /// see the same files.
    pub fn ingest(
        mut self,
        config: timely::Config,
        store: &Store,
        shard: &str,
        options: &IngestOptions,
    ) -> Result<SinkStats> {
        if self.follow && options.mode == Some(IngestMode::Overwrite) {
            return Err(err!(
                Usage,
                "an overwrite commits at the end of its files, and followed files have none"
            ));
        }
        self.inputs.adopt_pipes()?;
        if !self.inputs.readers.is_empty() && is_cluster(&config) {
            return Err(err!(
                Usage,
                "a pipe cannot be read by several processes: save it to a file first"
            ));
        }
        let (shard, is_new) = super::run::open(store, shard, || self.schema(options))?;
        let own = options.clone();
        super::run::run(config, shard, is_new, options, move |shard| {
            FileStream::new(&self, shard, &own)
        })
    }

    /// The schema that a new shard of these files would start with. Followed files are waited for.
    ///
    /// It fails if they cannot be read or `options` do not suit them. Call it before creating a
    /// store, so that a mistake leaves nothing behind. What it reads of a pipe is kept for the ingest.
    pub fn schema(&mut self, options: &IngestOptions) -> Result<Schema> {
        self.inputs.adopt_pipes()?;
        if options.mode == Some(IngestMode::Upsert) && options.key.is_empty() {
            return Err(err!(Usage, "an upsert into a new shard needs a key"));
        }
        loop {
            for file in self.inputs.list(self.follow)? {
                let fields =
                    Splitter::open(file.open()?, &self.options, None, self.follow)?.columns(&[])?;
                if !fields.is_empty() {
                    let schema = Schema::new(&fields).map_err(|error| error.context(&file.name))?;
                    // A mistyped name must not leave a shard behind.
                    let mut named = [&options.cursor, &options.deleted].into_iter();
                    named.try_for_each(|name| schema.positions(name).map(drop))?;
                    stream::check_given_types(&self.options, &schema)?;
                    return schema.with_key(&options.key);
                }
            }
            if !self.follow {
                return Err(err!(
                    BadData,
                    "the input is empty, so there are no columns to create a shard with"
                ));
            }
            std::thread::sleep(FOLLOW_POLL);
        }
    }
}

impl fmt::Debug for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Files").field("paths", &self.inputs.paths).finish_non_exhaustive()
    }
}
