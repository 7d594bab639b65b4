//! Unsorted pages, kept so that taking the complete times out does not touch the distant ones.
//!
//! A *cut* removes the updates that are not beyond a frontier, and a sink makes one for every
//! commit. If each cut looked at every update, a commit would cost more the more updates wait for
//! later times.
//!
//! So whatever a cut leaves of a page is split into *levels* by how far its times lie beyond the
//! cut, in powers of four. A later cut skips a page whose times are all beyond it. An update is
//! then moved again only when the frontier has come a good share of the way to it, which happens a
//! logarithmic number of times.

use std::collections::BTreeMap;

use arrow_array::UInt32Array;
use arrow_select::take::take_record_batch;
use timely::PartialOrder;

use crate::batch::{Page, page};
use crate::error::Result;
use crate::time::{Frontier, Span, Time};

/// The heap that an array takes besides its values.
const ARRAY_OVERHEAD: usize = 256;

/// Small pages are combined when there are this many more than the last time.
const SMALL_PAGES: usize = 64;

/// Which element of a frontier a time is beyond, and the logarithm of its distance.
pub(crate) type Level = (u32, u32);

/// The level of `time`, or `None` if it is not beyond `upper`.
pub(crate) fn level(time: &Time, upper: &Frontier) -> Option<Level> {
    let element = upper.iter().position(|element| element.less_equal(time))?;
    let distance = time.0[0].wrapping_sub(upper[element].0[0]).to_parts().0;
    Some((element as u32, distance.checked_ilog2().map_or(0, |log| 1 + log / 2)))
}

/// Splits a page by the levels of its times, keeping the order within each.
pub(crate) fn split(page: Page, upper: &Frontier) -> Result<Vec<(Option<Level>, Page)>> {
    if page::span(&page).is_none_or(|span| span.none_beyond(upper)) {
        return Ok(vec![(None, page)]);
    }
    let mut rows = BTreeMap::<Option<Level>, Vec<u32>>::new();
    for (row, level) in page::times(&page).map(|time| level(time, upper)).into_iter().enumerate() {
        rows.entry(level).or_default().push(row as u32);
    }
    let take = |(level, rows): (_, Vec<u32>)| match rows.len() == page.num_rows() {
        true => Ok((level, page.clone())),
        false => Ok((level, take_record_batch(&page, &UInt32Array::from(rows))?)),
    };
    rows.into_iter().map(take).collect()
}

/// A page, with what a cut needs to know of it without reading it.
struct HeldPage {
    page: Page,
    span: Span,
    bytes: usize,
    small: bool,
}

/// Pages in no order, from which the complete times can be [`cut`](Self::cut) cheaply.
#[derive(Default)]
pub(crate) struct Chunks {
    chunks: Vec<HeldPage>,
    bytes: usize,
    rows: usize,
    /// The small pages that have been added since they were last combined.
    small: usize,
    /// The frontier of the last cut.
    upper: Frontier,
}

impl Chunks {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn span(&self) -> Option<Span> {
        Span::around(self.chunks.iter().map(|chunk| &chunk.span))
    }

    pub fn push(&mut self, page: Page, page_bytes: usize) -> Result<()> {
        self.add(page, page_bytes);
        self.combine_small(page_bytes)
    }

    /// Removes the updates that are not beyond `upper`.
    pub fn cut(&mut self, upper: &Frontier, page_bytes: usize) -> Result<Vec<Page>> {
        if !upper.is_empty() {
            self.upper.clone_from(upper);
        }
        let touched = self.remove(|chunk| !chunk.span.all_beyond(upper));
        let ready = self.regroup(touched, upper, page_bytes)?;
        self.combine_small(page_bytes)?;
        Ok(ready)
    }

    fn add(&mut self, page: Page, page_bytes: usize) {
        let Some(span) = page::span(&page) else { return };
        // Sorting by a nested column, or a narrow one, makes a comparable copy of it.
        let copied = page.columns().iter().map(|array| match array.data_type() {
            nested if nested.is_nested() => page::array_bytes(array) + 8 * array.len(),
            other if other.primitive_width().is_some_and(|width| width < 4) => 8 * array.len(),
            _ => 0,
        });
        let values = page::bytes(&page);
        let bytes = values + copied.sum::<usize>() + ARRAY_OVERHEAD * page.num_columns();
        let small = values < page_bytes / 8;
        self.bytes += bytes;
        self.rows += page.num_rows();
        self.small += usize::from(small);
        self.chunks.push(HeldPage { page, span, bytes, small });
    }

    fn remove(&mut self, which: impl Fn(&HeldPage) -> bool) -> Vec<Page> {
        let removed = self.chunks.extract_if(.., |chunk| which(chunk)).map(|chunk| {
            self.bytes -= chunk.bytes;
            self.rows -= chunk.page.num_rows();
            self.small = self.small.saturating_sub(chunk.small.into());
            chunk.page
        });
        removed.collect()
    }

    /// Joins small pages once there are many, since each costs memory and time whatever its size.
    /// Only pages of one level are joined, or the next cut would have to split them again.
    fn combine_small(&mut self, page_bytes: usize) -> Result<()> {
        if self.small > SMALL_PAGES {
            let (small, upper) = (self.remove(|chunk| chunk.small), self.upper.clone());
            let early = self.regroup(small, &upper, page_bytes)?;
            page::concat(&early)?.into_iter().for_each(|page| self.add(page, page_bytes));
            self.small = 0;
        }
        Ok(())
    }

    /// Puts what lies beyond `upper` back, level by level, and gives the rest.
    fn regroup(
        &mut self,
        pages: Vec<Page>,
        upper: &Frontier,
        page_bytes: usize,
    ) -> Result<Vec<Page>> {
        let mut ready = Vec::new();
        let mut levels = BTreeMap::<Level, (Vec<Page>, usize)>::new();
        for page in pages {
            for (level, piece) in split(page, upper)? {
                let Some(level) = level else {
                    ready.push(piece);
                    continue;
                };
                let (pieces, bytes) = levels.entry(level).or_default();
                *bytes += page::bytes(&piece);
                pieces.push(piece);
                if *bytes >= page_bytes {
                    page::concat(pieces)?.into_iter().for_each(|page| self.add(page, page_bytes));
                    levels.remove(&level);
                }
            }
        }
        for (pieces, _) in levels.into_values() {
            page::concat(&pieces)?.into_iter().for_each(|page| self.add(page, page_bytes));
        }
        Ok(ready)
    }
}
