//! Decides when checkpoints commit, and commits them on a thread of its own.
//!
//! One round is committed at a time, and the checkpoints that come meanwhile fuse into the next. So
//! a slow store gets fewer and larger commits, and the source is held up only when memory runs out.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::intake::Intake;
use crate::commit::{Committed, Round, RoundCommitter};
use crate::error::{Error, Result, catch_panic};
use crate::threads::spawn;

/// Is told what is durable after each round.
pub(super) type OnCommit = Box<dyn FnMut(&Committed) -> Result<()> + Send>;

/// While records keep coming, checkpoints gather for this long, so that parts are not tiny.
const PACE: Duration = Duration::from_secs(1);

/// An upsert of scattered keys reads the whole shard, so rounds of one size would take quadratic
/// time. A round waits for this many times the rows that the last one read, up to [`SLOWEST_PACE`].
const GROWTH: u64 = 4;
const SLOWEST_PACE: Duration = Duration::from_secs(30);

/// The caller's end of the thread that commits. Dropping it waits for the round that is under way.
pub(super) struct Pacer {
    /// The thread locks this for each round.
    pub committer: Arc<Mutex<RoundCommitter>>,
    thread: Option<(Sender<Round>, JoinHandle<()>)>,
    outcomes: Receiver<Result<u64>>,
    /// Whether a round is under way, and when the last one began.
    busy: bool,
    started: Instant,
    /// The stored rows that the last round had to read.
    reread: u64,
    /// After a failure the next checkpoint must not commit, or it would skip the failed one's rows.
    failure: Option<Error>,
}

impl Pacer {
    pub fn start(committer: RoundCommitter, mut on_commit: OnCommit) -> Result<Self> {
        let ((rounds, queue), (reply, outcomes)) = (bounded(1), bounded(1));
        let committer = Arc::new(Mutex::new(committer));
        let own = Arc::clone(&committer);
        let thread = spawn("persist-commit", move || {
            for round in queue {
                let outcome = catch_panic("a commit", || own.lock().commit(round));
                // Some routes may have committed, though the round failed.
                let committed = own.lock().committed();
                let told = catch_panic("`on_commit`", || on_commit(&committed));
                let _ = reply.send(outcome.and_then(|reread| told.map(|()| reread)));
            }
        })?;
        let (thread, started) = (Some((rounds, thread)), Instant::now());
        Ok(Self { committer, thread, outcomes, busy: false, started, reread: 0, failure: None })
    }

    /// Whether the last round is done, or gets done within `patience`.
    fn is_idle(&mut self, patience: Duration) -> Result<bool> {
        if self.busy {
            self.failure = match self.outcomes.recv_timeout(patience) {
                Ok(outcome) => outcome.map(|reread| self.reread = reread).err(),
                Err(RecvTimeoutError::Timeout) => return Ok(false),
                Err(gone) => Some(Error::internal(gone)),
            };
            self.busy = false;
        }
        self.failure.clone().map_or(Ok(true), Err)
    }

    /// Starts a round of what is due, if the last one is done within `patience`.
    pub fn offer(&mut self, intake: &mut Intake, patience: Duration) -> Result<()> {
        if self.is_idle(patience)?
            && let Some((rounds, _)) = &self.thread
            && let Some(round) = intake.take_round()?
        {
            (self.busy, self.started) = (true, Instant::now());
            rounds.send(round).map_err(Error::internal)?;
        }
        Ok(())
    }

    /// Commits or spills, as time and memory demand, while records keep coming.
    pub fn relieve(&mut self, intake: &mut Intake) -> Result<()> {
        let ((open, due), age) = (intake.bytes(), self.started.elapsed());
        let pressed = open + due > intake.limit && due > open;
        // A short wait is cheaper than a spill.
        let patience = if pressed { PACE.saturating_sub(age) } else { Duration::ZERO };
        if (pressed || age >= PACE)
            && self.is_idle(patience)?
            && (intake.fresh >= GROWTH * self.reread || age >= SLOWEST_PACE)
        {
            self.offer(intake, Duration::ZERO)?;
        }
        let (open, due) = intake.bytes();
        if open + due > intake.limit {
            intake.make_room(self.is_idle(Duration::ZERO)?)
        } else {
            Ok(())
        }
    }

    /// Commits what is due, and waits until it is durable.
    pub fn flush(&mut self, intake: &mut Intake) -> Result<()> {
        self.offer(intake, Duration::MAX)?;
        self.is_idle(Duration::MAX).map(drop)
    }
}

impl Drop for Pacer {
    fn drop(&mut self) {
        if let Some((rounds, thread)) = self.thread.take() {
            drop(rounds);
            let _ = thread.join();
        }
    }
}
