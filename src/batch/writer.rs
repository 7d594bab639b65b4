//! Turns updates of many times into the contents of one batch after another.
//!
//! A [`BatchWriter`] sorts what it is given, and each [`cut`](BatchWriter::cut) writes out the
//! times of one description. When local disk reaches its limit first, spilled runs are *staged*:
//! written to parts before their times are complete. A cut takes a staged run as it is if all its
//! times lie in the description, leaves it if all are later, and otherwise reads it back and
//! deletes it. That deletion is safe because a staged run has not left the writer, so no log record
//! can name it.
//!
//! A job's state arrives sorted, one time after the other. Such pages go straight into parts.
//!
//! The [`PartStore`] methods here prepare such contents for an append.

use std::sync::Arc;

use super::{
    Contents, ContentsBuilder, Layout, Page, PartStore, Run, Scan, Share, SortablePage, Sorter,
    page,
};
use crate::error::Result;
use crate::time::{Frontier, Span};

/// Pages of one time that have come in order, as far as they are written.
struct InOrder {
    builder: ContentsBuilder,
    last: SortablePage,
    span: Span,
}

/// A [`Sorter`] whose overflow goes to parts, and which is cut where a description ends.
pub(crate) struct BatchWriter {
    pub sorter: Sorter,
    store: PartStore,
    /// Runs that went to parts before their times were complete.
    staged: Vec<Run>,
    in_order: Option<InOrder>,
    /// The frontier of the last cut.
    upper: Frontier,
}

impl BatchWriter {
    pub fn new(layout: &Arc<Layout>, store: PartStore, share: Share) -> Result<Self> {
        let sorter = Sorter::new(layout, share)?;
        Ok(Self { sorter, store, staged: Vec::new(), in_order: None, upper: Frontier::new() })
    }

    /// Adds a page. If that brings the spilled runs to the limit of local disk, it stages them all.
    pub fn push(&mut self, page: Page) -> Result<()> {
        if self.sorter.layout.schema.is_hashed() && self.push_in_order(&page)? {
            return Ok(());
        }
        let spills = self.sorter.spills;
        self.sorter.push(page)?;
        if self.sorter.spills > spills
            && self.sorter.spilled_bytes() >= self.sorter.share.sizes().local
        {
            // Level by level, so that distant times are not read back with near ones.
            while let Some(mut pages) = self.sorter.evict_level(&self.upper)? {
                let mut run = self.builder().never_inline();
                pages.try_for_each(|page| run.push(page?))?;
                self.staged.extend(run.finish_run()?);
            }
        }
        Ok(())
    }

    /// Writes a page at once if it follows on those that were so written, and says whether it did.
    fn push_in_order(&mut self, page: &Page) -> Result<bool> {
        let (earlier, last) = (self.in_order.as_ref(), SortablePage::new(page.clone()));
        let fits = |span: &Span| {
            span.least == span.greatest && earlier.is_none_or(|own| own.span == *span)
        };
        let Some(span) = page::span(page).filter(fits) else { return Ok(false) };
        if !last.is_consolidated(earlier.map(|own| &own.last), &self.sorter.layout)? {
            return Ok(false);
        }
        let mut builder = self.in_order.take().map_or_else(|| self.builder(), |own| own.builder);
        builder.push(page.clone())?;
        self.in_order = Some(InOrder { builder, last, span });
        Ok(true)
    }

    /// Bounds on the times of all that is still to be cut.
    pub fn span(&self) -> Option<Span> {
        let written = self
            .staged
            .iter()
            .map(|run| &run.span)
            .chain(self.in_order.iter().map(|own| &own.span));
        Span::around(written.chain(&self.sorter.span()))
    }

    /// Removes the updates that are not beyond `upper`. Gives those at or beyond `lower`, and the
    /// number of earlier ones, which are dropped.
    pub fn cut(&mut self, lower: &Frontier, upper: &Frontier) -> Result<(Contents, u64)> {
        let _span = tracing::debug_span!("cut", ?lower, ?upper).entered();
        self.upper.clone_from(upper);
        if let Some(own) = self.in_order.take_if(|own| !own.span.all_beyond(upper)) {
            let Contents { runs, rows } = own.builder.finish()?;
            self.staged.extend(runs);
            rows.into_iter().try_for_each(|page| self.sorter.push(page))?;
        }
        let touched = self.staged.extract_if(.., |run| !run.span.all_beyond(upper));
        let (within, across): (Vec<Run>, Vec<Run>) =
            touched.partition(|run| run.span.all_beyond(lower) && run.span.none_beyond(upper));
        let sources =
            Scan::all(&self.store.storage, &self.sorter.layout).feed(&across, &mut self.sorter)?;

        let (mut builder, mut dropped) = (self.builder(), 0);
        self.sorter.drain(upper, sources, |page| {
            let updates = page.num_rows();
            let kept = page::select(page, lower, true)?;
            dropped += (updates - kept.num_rows()) as u64;
            builder.push(kept)
        })?;
        let mut contents = builder.finish()?;
        contents.runs.extend(within);
        self.store.discard(&across);
        Ok((contents, dropped))
    }

    fn builder(&self) -> ContentsBuilder {
        ContentsBuilder::new(&self.sorter.layout, &self.store, self.sorter.share.sizes())
    }
}

impl PartStore {
    /// Deletes the parts of runs that no log record can ever name. A failure is only logged, since
    /// clean-up deletes whatever is left.
    pub fn discard<'a>(&self, runs: impl IntoIterator<Item = &'a Run>) {
        for part in runs.into_iter().flat_map(|run| &run.parts) {
            if let Err(error) = self.storage.once("delete", || self.storage.blob.delete(&part.key))
            {
                tracing::debug!(%error, "left a part for clean-up");
            }
        }
    }

    /// The runs of `contents`, and at most one more that holds its rows, sorted and consolidated.
    pub fn seal(
        &self,
        layout: &Arc<Layout>,
        contents: Contents,
        share: &Share,
    ) -> Result<Vec<Run>> {
        let (mut runs, sizes) = (contents.runs, share.sizes());
        if !contents.rows.is_empty() {
            let rows = contents.rows.iter().map(|page| layout.upgrade_whole(page));
            let rows = rows.collect::<Result<_>>()?;
            let mut builder = ContentsBuilder::new(layout, self, sizes);
            super::Sorted::new(layout, rows, sizes.page.max(sizes.inline))?
                .try_for_each(|page| builder.push(page?))?;
            runs.extend(builder.finish_run()?);
        }
        Ok(runs)
    }

    /// The updates of `runs` at or beyond `lower`, for a writer that finds the earlier times
    /// committed by another. Runs that have earlier updates too are written anew without them.
    pub fn trim(
        &self,
        layout: &Arc<Layout>,
        runs: &[Run],
        lower: &Frontier,
        share: &Share,
    ) -> Result<Vec<Run>> {
        let (kept, cut): (Vec<&Run>, Vec<&Run>) =
            runs.iter().partition(|run| run.span.all_beyond(lower));
        let scan = Scan { from: lower.clone(), ..Scan::all(&self.storage, layout) };
        let mut builder = ContentsBuilder::new(layout, self, share.sizes());
        scan.merged(cut, share.clone())?.try_for_each(|page| builder.push(page?))?;
        Ok(kept.into_iter().cloned().chain(builder.finish_run()?).collect())
    }
}
