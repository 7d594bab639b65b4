//! When checkpoints commit.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use super::commit::{Committer, Round};
use super::intake::Intake;
use crate::batch::spawn;
use crate::error::{Error, Result, catch_panic};

/// While records keep coming, checkpoints gather for this long, so that parts are not tiny.
const PACE: Duration = Duration::from_secs(1);

/// An upsert of scattered keys reads the whole shard, so rounds of one size would take quadratic
/// time. A round waits for this many times the rows that the last one read, up to [`SLOWEST_PACE`].
const GROWTH: u64 = 4;
const SLOWEST_PACE: Duration = Duration::from_secs(30);

/// The thread that commits, one round at a time.
pub struct Commits {
    rounds: Sender<Round>,
    outcomes: Receiver<Result<u64>>,
    thread: std::thread::JoinHandle<Committer>,
    busy: bool,
    started: Instant,
    /// The stored rows that the last round had to read.
    reread: u64,
    /// After a failure the next checkpoint must not commit, or it would skip the failed one's rows.
    failure: Option<Error>,
}

impl Commits {
    pub fn start(mut committer: Committer) -> Result<Self> {
        let ((rounds, queue), (reply, outcomes)) = (bounded(1), bounded(1));
        let thread = spawn("airbyte-commit", move || {
            for round in queue {
                let _ = reply.send(catch_panic("a commit", || committer.commit(round)));
            }
            committer
        })?;
        Ok(Self {
            rounds,
            outcomes,
            thread,
            busy: false,
            started: Instant::now(),
            reread: 0,
            failure: None,
        })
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
            && let Some(round) = intake.take_round()
        {
            (self.busy, self.started) = (true, Instant::now());
            self.rounds.send(round).map_err(Error::internal)?;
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

    /// Commits what is still due.
    pub fn finish(mut self, mut intake: Intake) -> Result<()> {
        let offered = self.offer(&mut intake, Duration::MAX);
        let committed = offered.and_then(|()| self.is_idle(Duration::MAX));
        drop((self.rounds, intake));
        let committer =
            self.thread.join().map_err(|_| Error::internal("the committer panicked"))?;
        committed.and_then(|_| committer.close())
    }
}
