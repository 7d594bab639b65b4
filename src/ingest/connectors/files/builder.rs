//! [`Files`]: which files to ingest and how, and the call that does it.

use std::fmt;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use super::formats::{FileOptions, Partitions, Splitter, same_name};
use super::inputs::{FOLLOW_POLL, FileSet, InputFile, Standing};
use super::replay::Replay;
use super::stream::FileStream;
use crate::batch::Schema;
use crate::commit::SinkStats;
use crate::error::{Result, err};
#[cfg(feature = "delta")]
use crate::ingest::connectors::delta;
use crate::ingest::values::widen::with_changes;
use crate::ingest::{IngestMode, IngestOptions, run_stream};
use crate::shard::Store;

/// Files of CSV, TSV, JSON, Parquet or Arrow, to be ingested into a shard.
///
/// A file that has grown since the last run continues, also under another name. One that is unchanged
/// adds nothing, and one that was rewritten is a [`Conflict`](crate::ErrorKind::Conflict) unless the mode
/// is overwrite. What cannot be read is [`BadData`](crate::ErrorKind::BadData), with its file and line.
///
/// With the `delta` feature, one folder or `s3://bucket/prefix` that has a `_delta_log` is a Delta table. The
/// shard is then kept equal to it, with a timestamp for each of its versions.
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
pub struct Files(FileSet);

impl Files {
    /// These files, and all files in these folders, in this order. Within a folder they go by name;
    /// those that start with `.` or `_` are left out, and so are stores and notes such as a
    /// README. A folder such as `region=north` gives its files a column.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self(FileSet { paths: paths.into_iter().map(Into::into).collect(), ..FileSet::default() })
    }

    /// Also what `reader` gives, such as standard input, after the files. It is new on every run.
    pub fn reader(mut self, name: &str, reader: impl Read + Send + 'static) -> Self {
        self.0.readers.push(Arc::new(Replay::new(name, Box::new(reader))));
        self
    }

    /// The format, dialect and column types, where they are not to be detected.
    pub fn options(self, mut options: FileOptions) -> Self {
        options.notices = Default::default();
        Self(FileSet { options, ..self.0 })
    }

    /// About how many rows make one timestamp, or 0 for all in one. By default a million, and in an
    /// upsert more as the run goes on, since each commit is a merge with the whole table.
    pub fn checkpoint_rows(self, rows: u64) -> Self {
        Self(FileSet { checkpoint_rows: Some(if rows == 0 { u64::MAX } else { rows }), ..self.0 })
    }

    /// Waits for the files to grow, and for new ones in the folders, without end.
    pub fn follow(self) -> Self {
        Self(FileSet { follow: true, ..self.0 })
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
        if self.0.follow && options.get_mode() == Some(IngestMode::Overwrite) {
            return Err(err!(
                Usage,
                "an overwrite commits at the end of its files, and followed files have none"
            ));
        }
        #[cfg(feature = "delta")]
        if let Some(table) = self.delta_table()? {
            return delta::ingest(table, self.0.follow, &config, store, shard, options);
        }
        self.0.adopt_pipes()?;
        if !self.0.readers.is_empty()
            && matches!(config.communication, timely::CommunicationConfig::Cluster { .. })
        {
            return Err(err!(
                Usage,
                "a pipe cannot be read by several processes: save it to a file first"
            ));
        }
        self.adopt(options);
        let (files, own) = (Arc::new(self.0.clone()), options.clone());
        let stream = move |shard: &_| FileStream::new(&files, shard, &own);
        // An upsert's stream names its cursor itself, once a file has shown the cursor's type.
        let run = if self.0.options.cursor.is_some() {
            options.clone().without_cursor()
        } else {
            options.clone()
        };
        run_stream(config, store, shard, &run, || self.schema(options), stream)
    }

    /// The Delta table, if that is all that is to be read.
    #[cfg(feature = "delta")]
    fn delta_table(&self) -> Result<Option<&std::path::Path>> {
        let table =
            super::tables::lone_delta_table(&self.0.paths)?.filter(|_| self.0.readers.is_empty());
        if table.is_some() && !self.0.options.column_types().is_empty() {
            let given = crate::Hint::ColumnType(None);
            return Err(err!(
                Usage,
                [given = given],
                "a Delta table has its own types: leave out {given}"
            ));
        }
        Ok(table)
    }

    /// Tells the readers which columns decide what an upsert keeps.
    fn adopt(&mut self, options: &IngestOptions) {
        let upserts = options.get_mode() == Some(IngestMode::Upsert);
        self.0.options.key = options.get_key().iter().filter(|_| upserts).cloned().collect();
        self.0.options.cursor = options.get_cursor().filter(|_| upserts).map(String::from);
    }

    /// The schema that a new shard of these files would start with. Followed files are waited for.
    ///
    /// It fails if they cannot be read or `options` do not suit them. Call it before creating a
    /// store, so that a mistake leaves nothing behind. What it reads of a pipe is kept for the ingest.
    pub fn schema(&mut self, options: &IngestOptions) -> Result<Schema> {
        #[cfg(feature = "delta")]
        if let Some(table) = self.delta_table()? {
            return delta::schema(table, options);
        }
        self.0.adopt_pipes()?;
        if options.get_mode() == Some(IngestMode::Upsert) && options.get_key().is_empty() {
            return Err(err!(Usage, "an upsert into a new shard needs a key"));
        }
        self.adopt(options);
        let own = &self.0.options;
        loop {
            let mut files = self.0.list(self.0.follow)?;
            files.retain(|file| file.standing != Standing::Note);
            files.sort_by_key(|file| file.standing);
            for file in &files {
                let mut splitter = Splitter::open(file.open()?, own, None, self.0.follow)?;
                let mut fields = splitter.columns(&[])?;
                if fields.is_empty() {
                    continue;
                }
                let partitions =
                    |file: &InputFile| file.path().map(|path| Partitions::of(path, &fields));
                let mut added = Vec::new();
                // All files' values decide the types, which spares a widening. Nulls show none, and come last.
                for may_wait in [true, false] {
                    for partitions in files.iter().filter_map(partitions) {
                        let wanted = partitions.fields(&added, own, may_wait);
                        added =
                            with_changes(added, wanted.map_err(|error| error.context(&file.name))?);
                    }
                }
                fields.extend(added);
                let schema = Schema::new(&fields).map_err(|error| error.context(&file.name))?;
                // A mistyped name must not leave a shard behind.
                let cursor = options
                    .get_cursor()
                    .filter(|name| own.cursor.is_none() || !splitter.may_have(name));
                [cursor, options.get_deleted_when()]
                    .into_iter()
                    .try_for_each(|name| schema.positions(name).map(drop))?;
                check_given_types(own, &schema)?;
                return schema.with_key(options.get_key());
            }
            if !self.0.follow {
                return Err(err!(
                    BadData,
                    "the input is empty, so there are no columns to create a shard with"
                ));
            }
            std::thread::sleep(FOLLOW_POLL);
        }
    }
}

/// Fails if a type is given for a column that `schema` lacks.
fn check_given_types(options: &FileOptions, schema: &Schema) -> Result<()> {
    let fields = schema.fields();
    let unknown = |name: &&String| !fields.iter().any(|field| same_name(field.name(), name));
    schema.positions(options.column_types().iter().map(|(name, _)| name).find(unknown)).map(drop)
}

impl fmt::Debug for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Files").field("paths", &self.0.paths).finish_non_exhaustive()
    }
}
