//! A sorted run as the input of a merge, wherever its pages come from.
//!
//! Buffers, spill files and stored runs all give a [`RunReader`]. Its pages are read only when they
//! are asked for, and it says beforehand how much memory that takes. So a merge can decide how many
//! runs to open at once before it has opened any.

use super::Pages;

/// How many pages may wait between a reading thread and its caller.
pub(super) const READ_AHEAD_PAGES: usize = 6;

/// A sorted run that has not been read yet.
pub(crate) struct RunReader {
    pub pages: Pages,
    /// About how much memory reading it takes.
    pub memory: usize,
    /// Whether it is consolidated, with no two updates of the same row and time but the pieces of
    /// a count that [overflows](super::overflow).
    pub consolidated: bool,
}

impl RunReader {
    /// The same reader, after it has read its first page.
    pub fn started(mut self) -> crate::Result<Self> {
        let first = self.pages.next().transpose()?;
        let rest = first.is_some().then_some(self.pages).into_iter().flatten();
        Ok(Self { pages: Box::new(first.into_iter().map(Ok).chain(rest)), ..self })
    }

    /// Reads the run on a thread of its own, a few pages ahead of the caller.
    ///
    /// The thread starts when the first page is asked for, and stops once the reader is dropped. A
    /// panic on it arrives as an error, so that it cannot be taken for the end of the run.
    pub fn read_ahead(self) -> Self {
        let mut pages = Some(self.pages);
        let start = move || {
            let (sender, receiver) = crossbeam_channel::bounded(READ_AHEAD_PAGES);
            let mut pages = pages.take()?;
            let read = move || {
                let all =
                    || pages.try_for_each(|page| sender.send(page).map_err(crate::Error::internal));
                if let Err(error) = crate::error::catch_panic("a reader", all) {
                    let _ = sender.send(Err(error));
                }
            };
            Some(match crate::threads::spawn("persist-read", read) {
                Ok(_) => Box::new(receiver.into_iter()) as Pages,
                Err(error) => Box::new(std::iter::once(Err(error))),
            })
        };
        Self { pages: Box::new(std::iter::from_fn(start).flatten()), ..self }
    }
}
