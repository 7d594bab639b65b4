//! What a user can set about memory and spilling. [`budget`](super::budget) turns that into sizes.

use std::path::PathBuf;

pub(super) const KIB: usize = 1 << 10;
pub(super) const MIB: usize = 1 << 20;

/// How updates are held in memory until they are sorted. Both kinds store the same rows.
///
/// ```
/// use timely_persist::{BufferKind, BufferOptions, Description, Store};
///
/// let shard = Store::in_memory()?.shard::<u32, u64>("numbers")?;
/// let options = BufferOptions::default().kind(BufferKind::Vec).max_rows(2);
/// let description = Description::between(0, 1);
/// let mut builder = shard.batch_with(description.clone(), &options)?;
/// for number in [3, 1, 2, 1] {
///     builder.add(&number, 0, 1)?;
/// }
/// let _ = shard.compare_and_append(&[&builder.finish()?], &description)?;
///
/// let rows = shard.snapshot(&0)?.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(rows, [(1, 2), (2, 1), (3, 1)]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum BufferKind {
    /// Arrow columns, limited in bytes, sorted through an index and spilled as columns. The faster.
    #[default]
    Arrow,
    /// A list of rows, limited in number, spilled as Parquet. It takes less local disk.
    Vec,
}

/// The memory and local disk that sorting may use.
///
/// Updates that outgrow memory are spilled to local disk, so the budget limits the speed of a write
/// and not its size. [`memory`](Self::memory) alone sets all sizes. The other sizes are for one
/// buffer, and override what the budget would give it.
///
/// ```
/// use timely_persist::{BufferOptions, Description, Store};
///
/// let shard = Store::in_memory()?.shard::<u64, u64>("numbers")?;
/// let options = BufferOptions::default().memory(1 << 20).spill_folder(std::env::temp_dir());
/// let description = Description::between(0, 1);
/// let mut builder = shard.batch_with(description.clone(), &options)?;
/// // With their times and diffs, these take more than twice the budget.
/// for number in (0..100_000).rev() {
///     builder.add(&number, 0, 1)?;
/// }
/// let _ = shard.compare_and_append(&[&builder.finish()?], &description)?;
/// assert_eq!(shard.snapshot(&0)?.next().transpose()?, Some((0, 1)));
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// No size is refused: one that is too small or too large is brought into the range that works. A
/// spill folder that is missing, full or read-only fails the write or read that first spills, with
/// [`Io`](crate::ErrorKind::Io).
#[derive(Clone, Debug, Default)]
pub struct BufferOptions {
    pub(crate) memory: Option<usize>,
    pub(crate) kind: BufferKind,
    pub(super) batch: Option<usize>,
    pub(super) working: Option<usize>,
    pub(super) page: Option<usize>,
    pub(super) rows: Option<usize>,
    pub(super) local: Option<u64>,
    pub(super) part: Option<usize>,
    pub(super) inline: Option<usize>,
    pub(crate) spill_folder: Option<PathBuf>,
}

impl BufferOptions {
    /// The budget in bytes, 256 MiB by default. All sinks, readers and compactions of a process
    /// that name the same size share one budget of that size.
    #[must_use]
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    /// How updates are held in memory: [`BufferKind::Arrow`] by default.
    #[must_use]
    pub fn kind(self, kind: BufferKind) -> Self {
        Self { kind, ..self }
    }

    /// The size of the batch buffer, which holds updates as they arrive and is spilled when it is
    /// full. By default it is half of the buffer's share of the budget.
    #[must_use]
    pub fn batch_buffer_bytes(self, bytes: usize) -> Self {
        Self { batch: Some(bytes), ..self }
    }

    /// The size of the working buffer, which holds the sort index and pages in transit. By default
    /// it is the other half of the share.
    #[must_use]
    pub fn working_buffer_bytes(self, bytes: usize) -> Self {
        Self { working: Some(bytes), ..self }
    }

    /// The size of the pages that are spilled and merged: 4 KiB to 1 MiB by default, 64 MiB at
    /// most.
    #[must_use]
    pub fn page_bytes(self, bytes: usize) -> Self {
        Self { page: Some(bytes.clamp(1, 64 * MIB)), ..self }
    }

    /// How many rows a [`BufferKind::Vec`] holds. By default, as many as fit the batch buffer.
    #[must_use]
    pub fn max_rows(self, rows: usize) -> Self {
        Self { rows: Some(rows), ..self }
    }

    /// How much a writer spills to local disk before it moves that to parts in the blob store, even
    /// if its times are not complete yet. By default it is 64 times the share, and at least 1 GiB.
    #[must_use]
    pub fn local_store_bytes(self, bytes: u64) -> Self {
        Self { local: Some(bytes), ..self }
    }

    /// The size at which a part is closed and the next begun: 4 to 64 MiB by default.
    #[must_use]
    pub fn part_bytes(self, bytes: usize) -> Self {
        Self { part: Some(bytes), ..self }
    }

    /// The size up to which a batch commits inside the log record: 128 KiB by default, 1 MiB at most.
    #[must_use]
    pub fn inline_bytes(self, bytes: usize) -> Self {
        Self { inline: Some(bytes.min(MIB)), ..self }
    }

    /// Where to spill. By default in the store's folder if the log is there too, else in the system's
    /// temporary folder. Spill files have no name, so they are gone when the process is.
    #[must_use]
    pub fn spill_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { spill_folder: Some(folder.into()), ..self }
    }

    pub(crate) fn budget_bytes(&self) -> usize {
        self.memory.unwrap_or(256 * MIB)
    }

    /// The size up to which a batch travels and commits as rows.
    pub(crate) fn inline_limit(&self) -> usize {
        self.inline.unwrap_or(128 * KIB)
    }

    /// The budget and the spill folder, without the sizes that were meant for a writer's buffer.
    pub(crate) fn for_compaction(&self) -> Self {
        Self { memory: self.memory, spill_folder: self.spill_folder.clone(), ..Self::default() }
    }
}
