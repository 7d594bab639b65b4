//! Makes one commit of some updates, in any of the four modes.
//!
//! A commit moves the upper at least to [`Commit::upper`], even without updates, since readers wait
//! for that. The last commit of an input has no such bound. It ends just past its newest update, so
//! that the next run can go on, and an upsert or overwrite that changes nothing takes up no time.

use std::sync::Arc;

use super::correction::Correction;
use super::pending::PendingRows;
use super::target::{Target, shared_runs};
use super::upsert::{self, UpsertRules};
use crate::batch::{Run, Share};
use crate::error::Result;
use crate::shard::Append;
use crate::time::frontier::join;
use crate::time::{Frontier, Time};

/// What a writer does about other writers, and about what the shard holds already.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Adds the updates, as the only writer.
    #[default]
    Exclusive,
    /// Adds the updates, unless another copy of the same computation has.
    Replica,
    /// Makes the shard equal the input. Unless `exclusive`, it corrects other writers too.
    Correct { exclusive: bool },
    /// Keeps one row for each key, as the only writer.
    Upsert(UpsertRules),
}

/// All updates since the last commit, and what goes into the log with them.
#[derive(Default)]
pub(crate) struct Commit {
    pub rows: PendingRows,
    /// The times before this are complete.
    pub upper: Frontier,
    /// Whether the input has ended, so that there may be updates beyond `upper` too.
    pub closed: bool,
    /// If the input has ended, a time that the shard's upper must pass to hold all updates.
    pub newest: Option<Time>,
    /// The source's state, and the time of the last updates that it covers.
    pub checkpoint: Option<(Time, Arc<str>)>,
}

/// Commits to one shard, one commit after the other. After an error it must not be used again.
pub(crate) struct Committer {
    pub target: Target,
    pub mode: Mode,
    /// What [`Mode::Correct`] still owes the shard, from its first commit to its last.
    correction: Option<Correction>,
    /// How many stored rows upserts have had to read since this was last taken.
    pub reread: u64,
}

impl Committer {
    pub fn new(target: Target, mode: Mode) -> Self {
        Self { target, mode, correction: None, reread: 0 }
    }

    /// Goes on in another mode. What a correction still owes is dropped, so it must owe nothing.
    pub fn set_mode(&mut self, mode: Mode) {
        if std::mem::replace(&mut self.mode, mode) != self.mode {
            self.correction = None;
        }
    }

    /// How many shares of the memory budget the next commit will take for its merges.
    pub fn shares_needed(&self) -> usize {
        match self.mode {
            Mode::Upsert(_) => 2,
            // A correction that has begun keeps its share by itself.
            Mode::Correct { .. } if self.correction.is_none() => 1,
            _ => 0,
        }
    }

    /// Returns once the commit is durable. A self-correcting writer whose input is still behind the
    /// shard's upper keeps the updates for a later commit.
    pub fn commit(&mut self, commit: Commit) -> Result<()> {
        let Commit { rows, upper, closed, newest, checkpoint: timed } = commit;
        let target = &mut self.target;
        target.stats.spills += rows.spills;
        let end = target.end(&upper, closed, newest.as_ref());
        // Where the commit ends if it turns out to change nothing.
        let idle_end = target.end(&upper, closed, None);
        let checkpoint = timed.as_ref().map(|(_, state)| Arc::clone(state));
        match &self.mode {
            Mode::Exclusive => {
                let runs = shared_runs(&rows.into_runs(target)?);
                target.append_alone(Append { upper: end, runs, checkpoint, ..Append::default() })
            }
            Mode::Replica => {
                let runs = rows.into_runs(target)?;
                append_as_replica(target, runs, timed, &end)
            }
            Mode::Upsert(rules) => {
                let (difference, read) = upsert::resolve(target, rules, rows)?;
                self.reread += read;
                let is_idle = difference.runs.is_empty()
                    && difference.tombstones.is_empty()
                    && !target.changes(&checkpoint);
                let upper = if is_idle { idle_end } else { end };
                target.append_alone(Append { upper, checkpoint, ..difference })
            }
            &Mode::Correct { exclusive } => {
                let runs = rows.into_runs(target)?;
                let mut correction = self
                    .correction
                    .take()
                    .map_or_else(|| Correction::new(target, exclusive), Ok)?;
                let end = if exclusive { idle_end } else { end };
                correction.commit(target, runs, checkpoint, &end, closed)?;
                self.correction = (!closed).then_some(correction);
                Ok(())
            }
        }
    }
}

/// Appends what is beyond the shard's upper, until that succeeds or another replica has reached `end`.
fn append_as_replica(
    target: &mut Target,
    mut runs: Vec<Run>,
    checkpoint: Option<(Time, Arc<str>)>,
    end: &Frontier,
) -> Result<()> {
    loop {
        if runs.iter().any(|run| !run.span.all_beyond(&target.upper)) {
            let share = Share::sixteenths(target.options.clone(), 2);
            let trimmed = target.parts.trim(&target.layout, &runs, &target.upper, &share)?;
            target.parts.discard(runs.iter().filter(|run| !trimmed.contains(run)));
            runs = trimmed;
        }
        let checkpoint = checkpoint.clone().filter(|(time, _)| target.upper.less_equal(time));
        let append = Append {
            upper: join(end, &target.upper),
            runs: shared_runs(&runs),
            checkpoint: checkpoint.map(|(_, state)| state),
            ..Append::default()
        };
        if append.upper == target.upper || target.append(append)? {
            return Ok(());
        }
    }
}
