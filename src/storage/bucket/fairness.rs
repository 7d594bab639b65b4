//! Keeps a writer that never rests from starving all others.
//!
//! The last winner knows the head's tag, and commits again in one round trip. Anybody else needs a read and a put,
//! with no commit in between. Nothing tells the winner that another is trying, so it leaves a gap now and then.

use std::time::{Duration, Instant};

/// After so many commits without a break, a writer pauses for as long as [`PAUSE_COMMITS`] of them took.
const STREAK_COMMITS: u32 = 32;

/// A writer that has lost tries again every three requests: it puts, learns who won, and reads on.
const PAUSE_COMMITS: u32 = 3;

const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The commits that one client has won one right after the other.
#[derive(Default)]
pub(super) struct Streak {
    commits: u32,
    /// The time that they took in all, and when the last one ended.
    took: Duration,
    ended: Option<Instant>,
}

impl Streak {
    /// Waits, if it is time to let others have a turn.
    pub fn give_way(&mut self) {
        let gap = (self.took / self.commits.max(1) * PAUSE_COMMITS).min(LONGEST_PAUSE);
        let left = self.ended.map_or(Duration::ZERO, |ended| gap.saturating_sub(ended.elapsed()));
        if left.is_zero() || self.commits >= STREAK_COMMITS {
            std::thread::sleep(left);
            *self = Self::default();
        }
    }

    /// Notes a commit that began at `started`, and has just been won.
    pub fn extend(&mut self, started: Instant) {
        self.commits += 1;
        (self.took, self.ended) = (self.took + started.elapsed(), Some(Instant::now()));
    }
}
