//! The thread that sorts, spills and writes for one worker's `write_batches`.

use std::collections::VecDeque;

use differential_dataflow::lattice::Lattice;
use timely::scheduling::SyncActivator;

use super::background::{Background, Link};
use crate::batch::{BatchWriter, Contents, Page, page};
use crate::error::Result;
use crate::time::{Frontier, Span, Time};

enum Command {
    Push(Page),
    Cut(Frontier, Frontier),
}

/// The outcome of a cut.
pub(super) struct Cut {
    pub contents: Contents,
    pub dropped: u64,
    pub spills: u64,
    /// Bounds on the times that the thread held before the cut, and after it.
    pub before: Option<Span>,
    after: Option<Span>,
}

pub(super) struct WriteThread {
    thread: Background<Command, Cut>,
    /// Lower bounds on the times that the thread may hold: first those that its last cut left, then
    /// those sent before each unanswered cut, last those sent since.
    least: VecDeque<Option<Time>>,
}

fn serve(mut writer: BatchWriter, link: &Link<Command, Cut>) -> Result<()> {
    while let Some(command) = link.next() {
        match command {
            Command::Push(page) => writer.push(page)?,
            Command::Cut(lower, upper) => {
                let before = writer.span();
                let (contents, dropped) = writer.cut(&lower, &upper)?;
                let spills = std::mem::take(&mut writer.sorter.spills);
                link.reply(Cut { contents, dropped, spills, before, after: writer.span() })?;
            }
        }
    }
    Ok(())
}

impl WriteThread {
    pub fn start(writer: BatchWriter, activator: SyncActivator) -> Result<Self> {
        let thread =
            Background::writer("persist-write", activator, move |link| serve(writer, link))?;
        Ok(Self { thread, least: VecDeque::from([None, None]) })
    }

    /// Hands a page over. Waits while more than `limit` bytes are queued.
    pub fn push(&mut self, page: Page, limit: usize) {
        if let (Some(span), Some(least)) = (page::span(&page), self.least.back_mut()) {
            least.get_or_insert_with(|| span.least.clone()).meet_assign(&span.least);
            let bytes = page::bytes(&page);
            self.thread.send(Command::Push(page), bytes, limit);
        }
    }

    /// Whether the thread may hold updates that are not beyond `upper`.
    pub fn may_hold(&self, upper: &Frontier) -> bool {
        self.least.iter().flatten().any(|least| !upper.less_equal(least))
    }

    pub fn cut(&mut self, lower: Frontier, upper: Frontier) {
        self.least.push_back(None);
        self.thread.send(Command::Cut(lower, upper), 0, usize::MAX);
    }

    /// The outcome of the oldest unanswered cut, if it is there.
    pub fn poll(&mut self) -> Result<Option<Cut>> {
        let cut = self.thread.poll()?;
        if let Some(cut) = &cut {
            self.least.pop_front();
            self.least[0] = cut.after.as_ref().map(|span| span.least.clone());
        }
        Ok(cut)
    }
}
