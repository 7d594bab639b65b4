//! Decides which of a worker's updates go into the shard.
//!
//! | An update is | If its time is | And so it is |
//! |---|---|---|
//! | A replay | Before the shard's upper at the start | Dropped and counted: the shard has it |
//! | Late | Before a description that was written in this run | An error: the shard would lack it |
//! | New | Any other | Kept |

use differential_dataflow::lattice::Lattice;

use crate::batch::{Page, page};
use crate::error::{Result, err};
use crate::time::frontier::{join, show};
use crate::time::{Frontier, Time};

pub(super) struct Admission {
    shard: String,
    /// Updates before this frontier are in the shard already.
    resume: Frontier,
    /// From here on, an update before `resume` is of an epoch that was never written.
    unwritten: Option<Time>,
    /// Where the next description starts, once the first has been cut.
    pub lower: Option<Frontier>,
    /// With partially ordered times, the join of all so far, those of replays too. The last
    /// description completes their epochs, though it may have no update of its own.
    pub newest: Option<Time>,
    is_total: bool,
    /// The replays since this was last taken, and whether there have been any at all.
    pub dropped: u64,
    has_warned: bool,
}

impl Admission {
    pub fn new(shard: &str, resume: Frontier, unwritten: Option<Time>, is_total: bool) -> Self {
        let (shard, lower, newest) = (shard.to_owned(), None, None);
        Self { shard, resume, unwritten, lower, newest, is_total, dropped: 0, has_warned: false }
    }

    /// The new updates of `page`.
    pub fn admit(&mut self, page: Page) -> Result<Page> {
        let page = page::admit(page)?;
        self.refuse_unwritten(&page)?;
        self.note_newest(|| page::span(&page).map(|span| span.greatest));
        let page = self.drop_before(page, &self.resume.clone())?;
        if let Some(lower) = &self.lower
            && let Some(time) = page::first_time(&page::select(page.clone(), lower, false)?)
        {
            return Err(late(&time));
        }
        Ok(page)
    }

    /// Whether a checkpoint at `time` is new.
    pub fn admit_checkpoint(&mut self, time: &Time) -> Result<bool> {
        self.note_newest(|| Some(time.clone()));
        let is_new = self.resume.less_equal(time);
        match &self.lower {
            Some(lower) if is_new && !lower.less_equal(time) => Err(late(time)),
            _ => Ok(is_new),
        }
    }

    /// Notes that the description from `lower` to `upper` is being written.
    pub fn pass(&mut self, lower: &Frontier, upper: &Frontier) -> Result<()> {
        match self.lower.replace(upper.clone()) {
            Some(expected) if expected != *lower => {
                let (lower, expected) = (show(lower), show(&expected));
                return Err(err!(
                    InvalidInput,
                    "a description starts at {lower}, not at {expected}"
                ));
            }
            Some(_) => {}
            // Another writer may have committed between this worker's look and the leader's.
            None => self.resume = join(&self.resume, lower),
        }
        Ok(())
    }

    /// The updates of `page` that are beyond `frontier`. The others count as replays.
    pub fn drop_before(&mut self, page: Page, frontier: &Frontier) -> Result<Page> {
        let (all, page) = (page.num_rows(), page::select(page, frontier, true)?);
        self.count_dropped((all - page.num_rows()) as u64);
        Ok(page)
    }

    pub fn count_dropped(&mut self, count: u64) {
        self.dropped += count;
        if count > 0 && !std::mem::replace(&mut self.has_warned, true) {
            let (shard, upper) = (&self.shard, show(&self.resume));
            tracing::warn!(
                shard,
                "dropping updates before {upper}, where the shard is complete already"
            );
        }
    }

    fn note_newest(&mut self, time: impl FnOnce() -> Option<Time>) {
        if !self.is_total
            && let Some(time) = time()
        {
            self.newest.get_or_insert_default().join_assign(&time);
        }
    }

    /// Fails on an update that would be dropped as a replay, though its epoch was never written.
    fn refuse_unwritten(&self, page: &Page) -> Result<()> {
        let Some(unwritten) = self.unwritten.clone() else { return Ok(()) };
        let dropped = page::select(page.clone(), &self.resume, false)?;
        let lost = page::select(dropped, &Frontier::from_elem(unwritten), true)?;
        page::first_time(&lost).map_or(Ok(()), |time| {
            Err(err!(
                InvalidInput,
                "an update at {time} cannot be stored, because the upper {} calls the first rounds of every later epoch complete: write to a new shard",
                show(&self.resume)
            ))
        })
    }
}

fn late(time: &Time) -> crate::Error {
    err!(
        InvalidInput,
        "time {time} came after the frontier had passed it: send it at or before its own time"
    )
}
