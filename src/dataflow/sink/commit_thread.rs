//! The thread behind `append_batches`: it takes complete descriptions, and commits them in order.
//!
//! All that have queued up during one commit fuse into the next, so a slow store gets fewer and larger
//! commits. The thread ends at its first error, so nothing commits after a gap.

use std::sync::Arc;

use parking_lot::Mutex;
use timely::scheduling::SyncActivator;

use super::hollow::Written;
use super::status::CommitReport;
use crate::batch::Share;
use crate::commit::{Commit, Committer, FUSED_ROW_BYTES, PendingRows, SinkStats};
use crate::dataflow::background::{Background, Link};
use crate::error::Result;
use crate::time::Frontier;

/// Consecutive descriptions with all of their batches.
pub(super) struct Complete {
    /// The end of the last description that has one.
    pub upper: Frontier,
    /// Whether the input has ended, so that there are updates beyond `upper` too.
    pub closed: bool,
    pub written: Written,
}

pub(super) fn start(
    committer: Committer,
    tally: Arc<Mutex<SinkStats>>,
    activator: SyncActivator,
) -> Result<Background<Complete, CommitReport>> {
    let reserved = reserve(&committer);
    Background::writer("persist-append", activator, move |link| {
        serve(committer, reserved, &tally, link)
    })
}

/// The shares that the next commit's merges will take, to be held until then. Buffers that had grown
/// into them would shrink again, but the allocator would keep their memory.
fn reserve(committer: &Committer) -> Vec<Share> {
    (0..committer.shares_needed()).map(|_| Share::join(committer.target.options.clone())).collect()
}

fn serve(
    mut committer: Committer,
    mut reserved: Vec<Share>,
    tally: &Mutex<SinkStats>,
    link: &Link<Complete, CommitReport>,
) -> Result<()> {
    while let Some(complete) = next_fused(link) {
        let closed = complete.closed;
        drop(reserved);
        commit(&mut committer, complete)?;
        let target = &committer.target;
        *tally.lock() = target.stats;
        let report = CommitReport {
            shard: target.core.id,
            schema: target.layout.schema.version(),
            durable: target.upper.clone(),
            stats: target.stats,
            is_last: closed || target.upper.is_empty(),
        };
        if report.is_last {
            let (core, options) = (Arc::clone(&target.core), target.options.clone());
            // Its leases go first, so that clean-up can take the parts that they pinned.
            drop(committer);
            core.maintain(&options);
            core.settle();
            return link.reply(report);
        }
        reserved = reserve(&committer);
        link.reply(report)?;
    }
    Ok(())
}

/// Waits for complete descriptions, and adds those that are queued behind them.
fn next_fused(link: &Link<Complete, CommitReport>) -> Option<Complete> {
    let mut complete = link.next()?;
    let mut bytes = complete.written.contents.row_bytes();
    while bytes < FUSED_ROW_BYTES
        && let Some(more) = link.try_next()
    {
        bytes += more.written.contents.row_bytes();
        complete.written.absorb(more.written);
        (complete.upper, complete.closed) = (more.upper, more.closed);
    }
    Some(complete)
}

fn commit(committer: &mut Committer, Complete { upper, closed, written }: Complete) -> Result<()> {
    let (target, Written { contents, checkpoint, newest, spills, dropped }) =
        (&mut committer.target, written);
    let shard = &target.core.name;
    let _span = tracing::debug_span!("append_batches", shard, ?upper, closed).entered();
    target.stats.spills += spills;
    target.stats.dropped += dropped;
    // The rows that came as they are get sorted here. They are too few to need a share of their own.
    let share = Share::sixteenths(target.options.clone(), 2);
    let rows = PendingRows::from_runs(target.parts.seal(&target.layout, contents, &share)?);
    committer.commit(Commit { rows, upper, closed, newest, checkpoint, describes_updates: false })
}
