//! How a stream is ingested.
//!
//! The options are plain values, which [`setup`](super::setup) checks against the stream and the shard as a
//! run starts. They have getters because connectors, like a user's streams, see only the public API.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::lookback::Lookback;
use crate::batch::BufferOptions;
use crate::commit::upsert::UpsertRules;
use crate::dataflow::PersistOptions;
use crate::ingest::mode::IngestMode;

#[derive(Debug, Default)]
pub(super) struct Counters {
    pub records: AtomicU64,
    pub null_cursors: AtomicU64,
    pub stale: AtomicU64,
    pub bytes: AtomicU64,
    pub total_bytes: AtomicU64,
}

/// Live counts of an ingest, in the process whose worker leads it. Clones share them.
///
/// ```
/// use timely_persist::ingest::{IngestOptions, IngestProgress};
///
/// let progress = IngestProgress::default();
/// let options = IngestOptions::default().progress(&progress);
/// // While an ingest runs with those options, another thread can show `progress`.
/// assert_eq!((progress.records(), progress.bytes()), (0, (0, None)));
/// ```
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

    /// For a stream that reads bytes: says how many it has read, and how many there are.
    pub fn set_bytes(&self, done: u64, total: Option<u64>) {
        self.0.bytes.store(done, Relaxed);
        self.0.total_bytes.store(total.unwrap_or(0), Relaxed);
    }
}

/// How a stream is ingested. Give every worker the same options.
///
/// An ingest checks them against its shard as it starts, and fails if they name a column that is not
/// there, or another key than the shard's.
///
/// ```
/// use timely_persist::ingest::{IngestMode, IngestOptions};
///
/// let options = IngestOptions::default().mode(IngestMode::Upsert).key(["id"]).cursor("updated_at");
/// assert_eq!(options.get_cursor(), Some("updated_at"));
/// ```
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

    /// Takes back [`cursor`](Self::cursor), for a stream that decides by itself when that applies.
    pub fn without_cursor(self) -> Self {
        Self { cursor: None, ..self }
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

    /// The [`mode`](Self::mode), if one was chosen.
    pub fn get_mode(&self) -> Option<IngestMode> {
        self.mode
    }

    /// The [`key`](Self::key), which is empty if none was chosen.
    pub fn get_key(&self) -> &[String] {
        &self.key
    }

    /// The [`cursor`](Self::cursor), if one was chosen.
    pub fn get_cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }

    /// The field of [`deleted_when`](Self::deleted_when), if any.
    pub fn get_deleted_when(&self) -> Option<&str> {
        self.deleted.as_deref()
    }

    /// The [`lookback`](Self::lookback), if any.
    pub fn get_lookback(&self) -> Option<Lookback> {
        self.lookback
    }

    /// The patience of [`retry_for`](Self::retry_for).
    pub fn get_retry_for(&self) -> Duration {
        self.patience
    }

    /// Where the ingest counts what it reads.
    pub fn get_progress(&self) -> &IngestProgress {
        &self.progress
    }

    /// The options of the sink that starts at `time`.
    pub(super) fn for_sink(
        &self,
        mode: IngestMode,
        cursor: Option<&str>,
        time: u64,
    ) -> PersistOptions<u64> {
        let (cursor, deleted) = (cursor.map(String::from), self.deleted.clone());
        let mode = mode.commits(UpsertRules { cursor, deleted, null_keys_differ: false });
        let options = PersistOptions {
            mode,
            buffer: self.buffer.clone(),
            retain: self.retain,
            ..Default::default()
        };
        options.resume_at(timely::progress::Antichain::from_elem(time))
    }
}
