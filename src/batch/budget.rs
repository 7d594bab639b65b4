//! The memory budget, and the sizes that follow from it.
//!
//! A user names one number in [`BufferOptions`]. Everything in the process that names the same
//! number draws on one [`Budget`], each through a [`Share`]. A share gives the [`Sizes`] of its
//! owner's buffers and pages.
//!
//! Shares go by need. An owner that knows it needs little, such as a sink of small batches or a reader of a few
//! runs, says so and is *modest*. The others divide evenly what the modest leave.
//!
//! No allocation is counted here, and nothing waits for memory. Each owner stays within its sizes
//! by spilling, and asks for them anew as it works. So when another sink or reader starts, the
//! others shrink to make room at their next page. A sink that rests with a full buffer is woken for that.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use timely::scheduling::SyncActivator;

use super::BufferOptions;
use super::cache::ReadCache;
use super::options::{KIB, MIB};

const SMALLEST_SHARE: usize = 16 * KIB;

/// The memory of all users in the process that name the same size. Sinks and readers are its
/// *members*, and share three quarters, less what the cache of lookups holds: that is at most a quarter.
/// The last quarter is left for compaction.
#[derive(Debug)]
pub(crate) struct Budget {
    bytes: usize,
    members: Mutex<Members>,
    /// Held during a small and during a large compaction, so that the two kinds never wait for each
    /// other, and no two of a kind run at once.
    pub compacting: [Mutex<()>; 2],
    pub(super) cache: ReadCache,
}

/// What a budget knows of its members, by their numbers.
#[derive(Debug, Default)]
struct Members {
    count: usize,
    next_number: u64,
    /// What each modest member needs, and the sum of that.
    needs: HashMap<u64, usize>,
    needed: usize,
    /// The members that rest with updates in their buffer: how many bytes, and how to wake them.
    resting: HashMap<u64, (usize, Arc<SyncActivator>)>,
    /// Those that have been woken, and have not asked why yet.
    woken: HashSet<u64>,
}

impl Members {
    fn set_need(&mut self, member: u64, bytes: Option<usize>) {
        self.needed -= self.needs.remove(&member).unwrap_or(0);
        self.needed += bytes.unwrap_or(0);
        self.needs.extend(bytes.map(|bytes| (member, bytes)));
    }

    /// What a member gets of `bytes`. That is never less than an even share.
    fn share_of(&self, bytes: usize, is_modest: bool) -> usize {
        let even = bytes / self.count.max(1);
        let others = (self.count - self.needs.len()).max(1);
        if is_modest { even } else { even.max(bytes.saturating_sub(self.needed) / others) }
    }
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
            let (members, compacting) = Default::default();
            let cache = ReadCache::new(bytes / 4);
            let budget = Arc::new(Self { bytes, members, compacting, cache });
            budgets.push(Arc::downgrade(&budget));
            budget
        })
    }

    fn for_members(&self) -> usize {
        (self.bytes / 4 * 3).saturating_sub(self.cache.bytes())
    }

    /// Wakes the resting members whose buffers have more than their half of a share.
    fn reclaim(&self, members: &mut Members) {
        let batch = members.share_of(self.for_members(), false).max(SMALLEST_SHARE) / 2;
        for (number, (_, owner)) in members.resting.extract_if(|_, (held, _)| *held > batch) {
            members.woken.insert(number);
            // An owner that has gone has freed its buffer.
            let _ = owner.activate();
        }
    }
}

/// Counts as one member of a budget until it is dropped.
#[derive(Debug)]
struct Membership {
    budget: Arc<Budget>,
    number: u64,
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut members = self.budget.members.lock();
        members.set_need(self.number, None);
        members.resting.remove(&self.number);
        members.woken.remove(&self.number);
        members.count -= 1;
    }
}

#[derive(Clone, Debug)]
enum Portion {
    Member(Arc<Membership>),
    Fixed(usize),
}

/// What one sorter may use of a budget. Clones stand for the same share.
#[derive(Clone, Debug)]
pub(crate) struct Share {
    portion: Portion,
    /// How many sorters have equal pieces of the portion.
    pieces: usize,
    pub options: BufferOptions,
}

impl Share {
    /// As much as there is to be had, which shrinks and grows as other members come and go.
    pub fn join(options: BufferOptions) -> Self {
        Self::with_need(options, None)
    }

    /// A share that starts with this [need](Self::set_need).
    pub fn with_need(options: BufferOptions, bytes: Option<usize>) -> Self {
        let budget = Budget::shared(&options);
        let mut members = budget.members.lock();
        let number = members.next_number;
        (members.count, members.next_number) = (members.count + 1, number + 1);
        members.set_need(number, bytes);
        budget.reclaim(&mut members);
        drop(members);
        Self {
            portion: Portion::Member(Arc::new(Membership { budget, number })),
            pieces: 1,
            options,
        }
    }

    /// A fixed share of `count` sixteenths of the budget. It does not make the members' shares
    /// smaller.
    pub fn sixteenths(options: BufferOptions, count: usize) -> Self {
        Self { portion: Portion::Fixed(options.budget_bytes() / 16 * count), pieces: 1, options }
    }

    /// The share of each of so many sorters that work side by side within this one.
    pub fn divided(&self, pieces: usize) -> Self {
        Self { pieces: self.pieces * pieces.max(1), ..self.clone() }
    }

    /// Says that the owner needs no more than `bytes` for now, or with `None` all that it can get.
    pub fn set_need(&self, bytes: Option<usize>) {
        let Portion::Member(own) = &self.portion else { return };
        let mut members = own.budget.members.lock();
        members.set_need(own.number, bytes);
        own.budget.reclaim(&mut members);
    }

    /// Says that the owner waits for input with `held` bytes in its buffer. It is woken once if that becomes too much.
    pub fn rest(&self, held: usize, owner: &Arc<SyncActivator>) {
        let Portion::Member(own) = &self.portion else { return };
        let mut members = own.budget.members.lock();
        members.resting.remove(&own.number);
        // A size that the user has set does not shrink.
        if held > 0 && self.options.batch.or(self.options.rows).is_none() {
            members.resting.insert(own.number, (held, Arc::clone(owner)));
            own.budget.reclaim(&mut members);
        }
    }

    /// Whether the owner has been woken from its [`rest`](Self::rest) since it last asked.
    pub fn was_woken(&self) -> bool {
        let Portion::Member(own) = &self.portion else { return false };
        own.budget.members.lock().woken.remove(&own.number)
    }

    /// How much it may use now.
    pub fn bytes(&self) -> usize {
        let whole = match &self.portion {
            Portion::Member(own) => {
                let members = own.budget.members.lock();
                members.share_of(own.budget.for_members(), members.needs.contains_key(&own.number))
            }
            Portion::Fixed(bytes) => *bytes,
        };
        (whole / self.pieces).clamp(SMALLEST_SHARE, usize::MAX / 256)
    }

    /// The sizes as of now. They change as members come and go, so do not keep them for long.
    pub fn sizes(&self) -> Sizes {
        let (total, options) = (self.bytes(), &self.options);
        let piece = |size: Option<usize>| size.map(|size| size.div_ceil(self.pieces));
        let working = piece(options.working).unwrap_or(total / 2).min(usize::MAX / 4);
        let part = options.part.unwrap_or((total / 12).clamp(4 * MIB, 64 * MIB));
        Sizes {
            batch: piece(options.batch).unwrap_or(total / 2).min(usize::MAX / 4),
            working,
            page: options.page.unwrap_or((working / 128).clamp(4 * KIB, MIB)),
            rows: piece(options.rows),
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modest_members_leave_the_rest_to_the_others() {
        // No other test names this size.
        let options = BufferOptions::default().memory(1604 * MIB);
        let (all, first) = (1203 * MIB, Share::join(options.clone()));
        let modest = [(); 3].map(|()| Share::with_need(options.clone(), Some(MIB)));
        assert_eq!((first.bytes(), modest[0].bytes()), (1200 * MIB, all / 4));
        modest[0].set_need(None);
        assert_eq!([first.bytes(), modest[0].bytes()], [1201 * MIB / 2; 2]);
        assert_eq!(first.divided(2).bytes(), 1201 * MIB / 4);
        modest[1].set_need(Some(all));
        assert_eq!(first.bytes(), all / 4);
        drop(modest);
        assert_eq!(first.bytes(), all);
    }
}
