//! Sorts, spills and writes for one worker's `write_batches`, on a thread of the store's.
//!
//! The worker sends it pages and *cuts*, in one queue. A cut has it write all that it holds before
//! the cut's upper, and keep the rest. The worker tracks the earliest time that the thread may hold,
//! so that it need not ask, or wait, for a description that the thread has nothing of.

use std::collections::VecDeque;
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;
use timely::scheduling::SyncActivator;

use crate::batch::{BatchWriter, Contents, Page, page};
use crate::dataflow::background::{AfterCommand, Background, Link};
use crate::error::Result;
use crate::threads::Pool;
use crate::time::{Frontier, Span, Time};

enum WriteCommand {
    Push(Page),
    Cut(Frontier, Frontier),
    /// Spill if the share has shrunk below what the buffer holds.
    Fit,
}

/// What the thread wrote for one description. Its parts are durable.
pub(super) struct CutOutcome {
    pub contents: Contents,
    pub dropped: u64,
    pub spills: u64,
    /// Bounds on the times that the thread held before the cut, and after it.
    pub before: Option<Span>,
    after: Option<Span>,
}

pub(super) struct WriteThread {
    thread: Background<WriteCommand, CutOutcome>,
    /// Lower bounds on the times that the thread may hold: first those that its last cut left, then
    /// those sent before each unanswered cut, last those sent since.
    least: VecDeque<Option<Time>>,
}

fn serve(
    writer: &mut BatchWriter,
    command: WriteCommand,
    link: &Link<WriteCommand, CutOutcome>,
) -> Result<()> {
    match command {
        WriteCommand::Push(page) => writer.push(page)?,
        WriteCommand::Cut(lower, upper) => {
            let before = writer.span();
            let (contents, dropped) = writer.cut(&lower, &upper)?;
            let spills = std::mem::take(&mut writer.sorter.spills);
            link.reply(CutOutcome { contents, dropped, spills, before, after: writer.span() })?;
        }
        WriteCommand::Fit => writer.sorter.fit_share()?,
    }
    writer.sorter.share.rest(writer.sorter.held_bytes(), &link.activator);
    Ok(())
}

impl WriteThread {
    pub fn start(mut writer: BatchWriter, pool: &Arc<Pool>, activator: SyncActivator) -> Self {
        let thread = Background::writer(pool, activator, move |command, link| {
            serve(&mut writer, command, link).map(|()| AfterCommand::GoOn)
        });
        Self { thread, least: VecDeque::from([None, None]) }
    }

    /// Whether the thread has no updates, and no cut to answer.
    pub fn is_empty(&self) -> bool {
        self.least.len() == 2 && self.least.iter().all(Option::is_none)
    }

    /// Has the thread give back the memory that its share has lost.
    pub fn fit(&self) {
        self.thread.send(WriteCommand::Fit, 0, usize::MAX);
    }

    /// Hands a page over. Waits while more than `limit` bytes are queued.
    pub fn push(&mut self, page: Page, limit: usize) {
        if let (Some(span), Some(least)) = (page::span(&page), self.least.back_mut()) {
            least.get_or_insert_with(|| span.least.clone()).meet_assign(&span.least);
            let bytes = page::bytes(&page);
            self.thread.send(WriteCommand::Push(page), bytes, limit);
        }
    }

    /// Whether the thread may hold updates that are not beyond `upper`.
    pub fn may_hold(&self, upper: &Frontier) -> bool {
        self.least.iter().flatten().any(|least| !upper.less_equal(least))
    }

    pub fn cut(&mut self, lower: Frontier, upper: Frontier) {
        self.least.push_back(None);
        self.thread.send(WriteCommand::Cut(lower, upper), 0, usize::MAX);
    }

    /// The outcome of the oldest unanswered cut, if it is there.
    pub fn poll(&mut self) -> Result<Option<CutOutcome>> {
        let cut = self.thread.poll()?;
        if let Some(cut) = &cut {
            self.least.pop_front();
            self.least[0] = cut.after.as_ref().map(|span| span.least.clone());
        }
        Ok(cut)
    }
}
