//! How a stream is ingested.

use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::batch::BufferOptions;
use crate::dataflow::upsert::Rules;
use crate::dataflow::{Mode, PersistOptions};
use crate::error::{Error, err};

/// What a record does to the shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IngestMode {
    /// It is added.
    Append,
    /// It replaces the row with its key, unless that has a higher cursor. Null is the lowest cursor,
    /// and of equal ones the last to arrive wins. An unchanged row writes nothing.
    Upsert,
    /// The whole source is read, and replaces the contents in one commit, if all goes well. Only the
    /// difference is stored.
    Overwrite,
}

impl FromStr for IngestMode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "append" => Ok(Self::Append),
            "upsert" => Ok(Self::Upsert),
            "overwrite" => Ok(Self::Overwrite),
            _ => Err(err!(Usage, "the modes are append, upsert and overwrite")),
        }
    }
}

/// How far before its saved cursor a stream reads again, to catch rows that committed late.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lookback {
    /// For a cursor of dates or timestamps.
    Time(Duration),
    /// For a cursor of integers or decimals, in whole numbers.
    Count(u64),
}

#[derive(Debug, Default)]
pub(super) struct Counters {
    pub records: AtomicU64,
    pub null_cursors: AtomicU64,
    pub stale: AtomicU64,
    pub bytes: AtomicU64,
    pub total_bytes: AtomicU64,
}

/// Live counts of an ingest, in the process whose worker leads it. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct IngestProgress(pub(super) Arc<Counters>);

impl IngestProgress {
    /// The records that have been read, without repeats of earlier runs.
    pub fn records(&self) -> u64 {
        self.0.records.load(Relaxed)
    }

    /// Of a stream that checkpoints every so many records, those that had a null cursor.
    pub fn null_cursors(&self) -> u64 {
        self.0.null_cursors.load(Relaxed)
    }

    /// The records that were left out because their cursor was before the saved one, and before the
    /// lookback. There is no telling whether an earlier run stored them.
    pub fn stale(&self) -> u64 {
        self.0.stale.load(Relaxed)
    }

    /// The bytes of files that have been read, and how many there are if that is known.
    pub fn bytes(&self) -> (u64, Option<u64>) {
        (
            self.0.bytes.load(Relaxed),
            Some(self.0.total_bytes.load(Relaxed)).filter(|total| *total > 0),
        )
    }
}

/// How a stream is ingested. Give every worker the same options.
#[derive(Clone, Debug)]
#[must_use]
pub struct IngestOptions {
    pub(super) mode: Option<IngestMode>,
    pub(super) key: Vec<String>,
    pub(super) cursor: Option<String>,
    pub(super) deleted: Option<String>,
    pub(super) lookback: Option<Lookback>,
    pub(super) patience: Duration,
    pub(super) buffer: BufferOptions,
    pub(super) progress: IngestProgress,
    retain: Option<u64>,
}

impl Default for IngestOptions {
    fn default() -> Self {
        Self {
            mode: None,
            key: Vec::new(),
            cursor: None,
            deleted: None,
            lookback: None,
            patience: Duration::from_secs(60),
            buffer: BufferOptions::default(),
            progress: IngestProgress::default(),
            retain: None,
        }
    }
}

impl IngestOptions {
    /// The mode. By default a stream that can resume appends, and a full refresh overwrites.
    pub fn mode(self, mode: IngestMode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// The key of a shard that the ingest creates. An existing shard must have the same.
    pub fn key(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { key: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// The cursor field, for a stream that defines none.
    pub fn cursor(self, field: impl Into<String>) -> Self {
        Self { cursor: Some(field.into()), ..self }
    }

    /// In an upsert, a record deletes its key if this field is set: neither null, false, zero nor
    /// empty text. An older record that arrives later does not bring the key back.
    pub fn deleted_when(self, field: impl Into<String>) -> Self {
        Self { deleted: Some(field.into()), ..self }
    }

    /// Says that the stream reads this far back before its cursor, so that the records of that span
    /// which are stored already must be told from late ones.
    pub fn lookback(self, lookback: Lookback) -> Self {
        Self { lookback: Some(lookback), ..self }
    }

    /// How long a read that fails with transient errors is tried again: a minute by default.
    pub fn retry_for(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The memory budget, buffer kind and sizes.
    pub fn buffer_options(self, buffer: BufferOptions) -> Self {
        Self { buffer, ..self }
    }

    /// Keeps only the history of the last so many checkpoints. See [`PersistOptions::retain`].
    pub fn retain(self, checkpoints: u64) -> Self {
        Self { retain: Some(checkpoints), ..self }
    }

    /// Where the ingest counts what it reads.
    pub fn progress(self, progress: &IngestProgress) -> Self {
        Self { progress: progress.clone(), ..self }
    }

    /// The options of the sink that starts at `time`.
    pub(super) fn for_sink(
        &self,
        mode: IngestMode,
        cursor: Option<&str>,
        time: u64,
    ) -> PersistOptions<u64> {
        let mode = match mode {
            IngestMode::Append => Mode::Exclusive,
            IngestMode::Upsert => Mode::Upsert(Rules {
                cursor: cursor.map(String::from),
                deleted: self.deleted.clone(),
            }),
            IngestMode::Overwrite => Mode::Correct { exclusive: true },
        };
        let options = PersistOptions {
            mode,
            buffer: self.buffer.clone(),
            retain: self.retain,
            ..Default::default()
        };
        options.resume_at(timely::progress::Antichain::from_elem(time))
    }
}
