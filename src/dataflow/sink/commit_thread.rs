//! The work behind `append_batches`, on a thread of the store's: it commits complete descriptions in order.
//!
//! All that have queued up during one commit fuse into the next, so a slow store gets fewer and larger
//! commits. It ends at its first error, so nothing commits after a gap.

use std::sync::Arc;

use parking_lot::Mutex;
use timely::scheduling::SyncActivator;

use super::hollow::Written;
use super::state::schemas;
use super::status::CommitReport;
use crate::batch::{Contents, Share};
use crate::commit::{
    Commit, Committer, FUSED_ROW_BYTES, GroupCommitter, PendingRows, SinkStats, Target,
};
use crate::dataflow::background::{AfterCommand, Background, Link};
use crate::error::{Error, Result};
use crate::time::Frontier;

/// Consecutive descriptions with all of their batches.
pub(super) struct Complete {
    /// The end of the last description that has one.
    pub upper: Frontier,
    /// Whether the input has ended, so that there are updates beyond `upper` too.
    pub closed: bool,
    pub written: Written,
    /// Whether the updates are the whole contents of a group's members.
    pub replaces: bool,
}

pub(super) fn start(
    committer: GroupCommitter,
    tally: Arc<Mutex<SinkStats>>,
    activator: SyncActivator,
) -> Background<Complete, CommitReport> {
    let pool = Arc::clone(committer.head.target.core.writer_threads());
    let mut state = Some((reserve(&committer), committer));
    Background::writer(&pool, activator, move |complete, link| {
        let (reserved, mut committer) =
            state.take().ok_or_else(|| Error::internal("a commit after the last"))?;
        drop(reserved);
        let report = commit_and_count(&mut committer, fuse(complete, link), &tally)?;
        if report.is_last {
            return Ok(finish(committer, report));
        }
        state = Some((reserve(&committer), committer));
        link.reply(report).map(|()| AfterCommand::GoOn)
    })
}

/// The shares that the next commit's merges will take, to be held until then. Buffers that had grown
/// into them would shrink again, but the allocator would keep their memory.
fn reserve(committer: &GroupCommitter) -> Vec<Share> {
    let needed = committer.all().map(Committer::shares_needed).sum();
    (0..needed).map(|_| Share::join(committer.head.target.options.clone())).collect()
}

fn commit_and_count(
    committer: &mut GroupCommitter,
    complete: Complete,
    tally: &Mutex<SinkStats>,
) -> Result<CommitReport> {
    let closed = complete.closed;
    commit(committer, complete)?;
    let (head, stats) = (&committer.head.target, committer.stats());
    *tally.lock() = stats;
    Ok(CommitReport {
        schemas: schemas(committer.all().map(|own| &own.target)),
        opened: head.core.opened_id(),
        durable: head.upper.clone(),
        stats,
        is_last: closed || head.upper.is_empty(),
    })
}

/// Holds the last report back until the compaction that is due has been done.
fn finish(committer: GroupCommitter, report: CommitReport) -> AfterCommand<CommitReport> {
    let options = committer.head.target.options.clone();
    let cores: Vec<_> = committer.all().map(|own| Arc::clone(&own.target.core)).collect();
    // Its leases go first, so that clean-up can take the parts that they pinned.
    drop(committer);
    cores.iter().for_each(|core| core.maintain(&options));
    let pool = Arc::clone(cores[0].finisher_threads());
    let settle = move || {
        cores.iter().for_each(|core| core.settle());
        report
    };
    AfterCommand::Finish(pool, Box::new(settle))
}

/// Adds the complete descriptions that are queued behind these.
fn fuse(mut complete: Complete, link: &Link<Complete, CommitReport>) -> Complete {
    let mut bytes = complete.written.row_bytes();
    while bytes < FUSED_ROW_BYTES
        && let Some(more) = link.try_next()
    {
        bytes += more.written.row_bytes();
        complete.written.absorb(more.written);
        (complete.upper, complete.closed) = (more.upper, more.closed);
    }
    complete
}

fn commit(committer: &mut GroupCommitter, complete: Complete) -> Result<()> {
    let Complete { upper, closed, written, replaces } = complete;
    let Written { contents, mut members, checkpoint, newest, spills, dropped } = written;
    let head = &mut committer.head.target;
    let _span =
        tracing::debug_span!("append_batches", shard = head.core.name, ?upper, closed).entered();
    head.stats.spills += spills;
    head.stats.dropped += dropped;
    let commit = |target: &Target, contents: Contents| -> Result<Commit> {
        // The rows that came as they are get sorted here. They are too few to need a share of their own.
        let share = Share::sixteenths(target.options.clone(), 2);
        let runs = target.parts.seal(&target.layout, contents, &share);
        let rows = PendingRows::from_runs(runs.map_err(|error| target.core.blame(error))?);
        Ok(Commit {
            rows,
            upper: upper.clone(),
            closed,
            newest: newest.clone(),
            ..Commit::default()
        })
    };
    let head = Commit { checkpoint, ..commit(head, contents)? };
    let members = (committer.members.iter().zip(1..))
        .map(|(own, number)| commit(&own.target, members.remove(&number).unwrap_or_default()))
        .collect::<Result<_>>()?;
    committer.commit(head, members, replaces)
}
