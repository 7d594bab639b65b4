//! Encodes a large run on a thread of its own, while its caller makes the next pages.
//!
//! The builder starts on the caller's thread, so a small run never pays for another. When it moves,
//! pages follow it in order through a short queue, and a caller that gets ahead waits. A failure on
//! the thread comes back from a later `push`, or from `finish_run`.

use std::thread::JoinHandle;

use crossbeam_channel::{Sender, bounded};

use super::{ContentsBuilder, Page, Run, page};
use crate::error::{Error, Result};
use crate::threads::spawn;

/// A run is worth a thread from this many bytes on.
const THREAD_BYTES: usize = 4 << 20;

const QUEUED_PAGES: usize = 4;

/// The thread that has the builder. Closing `pages` makes it give the builder back.
struct EncodingThread {
    pages: Sender<Page>,
    thread: JoinHandle<Result<ContentsBuilder>>,
}

/// A [`ContentsBuilder`] that moves to another thread once it has had many bytes.
pub(crate) struct WriteBehind {
    /// At most one of `builder` and `encoder` is there, and neither once the thread has failed.
    builder: Option<ContentsBuilder>,
    encoder: Option<EncodingThread>,
    /// The bytes still to come before the thread starts, if it may.
    left: Option<usize>,
}

impl WriteBehind {
    /// Unless `threaded`, the builder never moves. That saves memory, since the allocator keeps
    /// some for each thread that has encoded.
    pub fn new(builder: ContentsBuilder, threaded: bool) -> Self {
        Self { builder: Some(builder), encoder: None, left: threaded.then_some(THREAD_BYTES) }
    }

    pub fn push(&mut self, page: Page) -> Result<()> {
        self.left = self.left.map(|left| left.saturating_sub(page::bytes(&page)));
        if let Some(mut builder) = self.builder.take_if(|_| self.left == Some(0)) {
            let (pages, queue) = bounded(QUEUED_PAGES);
            let encode =
                move || queue.into_iter().try_for_each(|page| builder.push(page)).map(|()| builder);
            self.encoder = Some(EncodingThread { pages, thread: spawn("persist-encode", encode)? });
        }
        match (&mut self.builder, &self.encoder) {
            (Some(builder), _) => builder.push(page),
            (_, Some(encoder)) if encoder.pages.send(page).is_ok() => Ok(()),
            // The thread stops early only on a failure.
            _ => self.take_builder().and(Err(Error::internal("a run's encoder stopped"))),
        }
    }

    /// As [`ContentsBuilder::finish_run`].
    pub fn finish_run(mut self) -> Result<Option<Run>> {
        self.take_builder()?.finish_run()
    }

    /// Waits until the builder has had every page, and takes it. It fails if the thread did.
    fn take_builder(&mut self) -> Result<ContentsBuilder> {
        let Some(EncodingThread { pages, thread }) = self.encoder.take() else {
            return self.builder.take().ok_or_else(|| Error::internal("a failed run was used"));
        };
        drop(pages);
        thread.join().map_err(|_| Error::internal("a run's encoder panicked"))?
    }
}

impl Drop for WriteBehind {
    /// The thread writes parts, so it must not outlive its writer's lease.
    fn drop(&mut self) {
        let _ = self.take_builder();
    }
}
