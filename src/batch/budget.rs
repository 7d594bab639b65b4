//! The memory budget, and the sizes that follow from it.
//!
//! A user names one number in [`BufferOptions`]. Everything in the process that names the same
//! number draws on one [`Budget`], each through a [`Share`]. A share gives the [`Sizes`] of its
//! owner's buffers and pages.
//!
//! No allocation is counted here, and nothing waits for memory. Each owner stays within its sizes
//! by spilling, and asks for them anew as it works. So when another sink or reader starts, the
//! others shrink to make room at their next page.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::cache::ReadCache;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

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
    /// Arrow columns, limited in bytes, sorted through an index and spilled as Arrow. The faster.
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
    batch: Option<usize>,
    working: Option<usize>,
    page: Option<usize>,
    rows: Option<usize>,
    local: Option<u64>,
    part: Option<usize>,
    inline: Option<usize>,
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

/// The memory of all users in the process that name the same size. Sinks and readers are its
/// *members*, and share three quarters evenly, less what the cache of lookups holds: that is at most a quarter.
/// The last quarter is left for compaction.
#[derive(Debug)]
pub(crate) struct Budget {
    bytes: usize,
    members: AtomicUsize,
    /// Held during a small and during a large compaction, so that the two kinds never wait for each
    /// other, and no two of a kind run at once.
    pub compacting: [Mutex<()>; 2],
    pub(super) cache: ReadCache,
}

impl Budget {
    /// The process's budget of the size that `options` name.
    pub fn shared(options: &BufferOptions) -> Arc<Self> {
        static BUDGETS: Mutex<Vec<Weak<Budget>>> = Mutex::new(Vec::new());
        let bytes = options.budget_bytes();
        let mut budgets = BUDGETS.lock();
        budgets.retain(|budget| budget.strong_count() > 0);
        let known = budgets.iter().filter_map(Weak::upgrade).find(|budget| budget.bytes == bytes);
        known.unwrap_or_else(|| {
            let (compacting, cache) = (Default::default(), ReadCache::new(bytes / 4));
            let budget = Arc::new(Self { bytes, members: 0.into(), compacting, cache });
            budgets.push(Arc::downgrade(&budget));
            budget
        })
    }
}

/// Counts as one member of a budget until it is dropped.
#[derive(Debug)]
struct Membership(Arc<Budget>);

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.members.fetch_sub(1, Relaxed);
    }
}

#[derive(Clone, Debug)]
enum Portion {
    Even(Arc<Membership>),
    Fixed(usize),
}

/// What one sorter may use of a budget. Clones stand for the same share.
#[derive(Clone, Debug)]
pub(crate) struct Share {
    portion: Portion,
    pub options: BufferOptions,
}

impl Share {
    /// An even share, which shrinks and grows as other members come and go.
    pub fn join(options: BufferOptions) -> Self {
        let budget = Budget::shared(&options);
        budget.members.fetch_add(1, Relaxed);
        Self { portion: Portion::Even(Arc::new(Membership(budget))), options }
    }

    /// A fixed share of `count` sixteenths of the budget. It does not make the members' shares
    /// smaller.
    pub fn sixteenths(options: BufferOptions, count: usize) -> Self {
        Self { portion: Portion::Fixed(Budget::shared(&options).bytes / 16 * count), options }
    }

    /// The sizes as of now. They change as members come and go, so do not keep them for long.
    pub fn sizes(&self) -> Sizes {
        let total = match &self.portion {
            Portion::Even(member) => {
                let Budget { bytes, members, cache, .. } = &*member.0;
                (bytes / 4 * 3).saturating_sub(cache.bytes()) / members.load(Relaxed).max(1)
            }
            Portion::Fixed(bytes) => *bytes,
        };
        let options = &self.options;
        let total = total.clamp(16 * KIB, usize::MAX / 256);
        let working = options.working.unwrap_or(total / 2).min(usize::MAX / 4);
        let part = options.part.unwrap_or((total / 12).clamp(4 * MIB, 64 * MIB));
        Sizes {
            batch: options.batch.unwrap_or(total / 2).min(usize::MAX / 4),
            working,
            page: options.page.unwrap_or((working / 128).clamp(4 * KIB, MIB)),
            rows: options.rows,
            local: options.local.unwrap_or((total as u64 * 64).max(1 << 30)),
            part,
            row_group: (total / 8).clamp(MIB, 8 * MIB).min(part),
            inline: options.inline_limit(),
        }
    }
}

/// The sizes of one sorter, in bytes unless they say otherwise. [`BufferOptions`] explains most.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    pub batch: usize,
    /// Half is for the sort index or the pages of a merge, the rest for queues and the open part.
    pub working: usize,
    pub page: usize,
    pub rows: Option<usize>,
    pub local: u64,
    pub part: usize,
    /// The size in memory of the rows of one Parquet row group.
    pub row_group: usize,
    pub inline: usize,
}

impl Sizes {
    /// The bytes that may wait between a worker and its writing thread.
    pub fn queue(&self) -> usize {
        self.working / 12
    }

    /// What reading one spilled run takes: about a page as it is stored, and the same page decoded.
    pub fn spilled_run_memory(&self) -> usize {
        2 * self.page
    }
}
