//! Reads stored runs: which updates, with which times, merged into one sorted run.
//!
//! Snapshots, listeners, compaction and correction all read through a [`Scan`]. It selects updates
//! by time and key, advances their times, and multiplies their diffs. A snapshot as of 5, for
//! example, selects the times up to 5 and advances them all to 5, so that each row's diffs add up
//! to its count.
//!
//! A run that is still in order after that goes straight into the merge. Any other goes through a
//! [`Sorter`] first: one that is read without its first columns, say, or whose `Product` times
//! change places as they advance. Sorting is always right and only slower, so a run skips it only
//! where its order is certain.
//!
//! A scan takes no lease. Its caller must keep the parts from being deleted while it reads.

use std::sync::Arc;

use differential_dataflow::lattice::Lattice;

use super::part::{self, FETCH_BYTES, PartFile};
use super::run_reader::READ_AHEAD_PAGES;
use super::{
    Budget, KeyRange, Layout, Page, Pages, Part, Run, RunReader, Share, Sorter, overflow,
    overflow_check, page,
};
use crate::error::Result;
use crate::storage::Storage;
use crate::threads::in_parallel;
use crate::time::{Frontier, Span, Time};

/// Runs of at least this many bytes are worth a thread that reads ahead.
const READ_AHEAD_BYTES: u64 = 1 << 20;

/// The most parts of a run that a lookup reads at once from a blob store that is not near, and about the stored
/// size of a Parquet page.
const SIDE_BY_SIDE: usize = 32;
const PAGE_BYTES: usize = 2 << 10;

/// How many runs such a lookup starts to read at once.
const RUNS_SIDE_BY_SIDE: usize = 8;

/// The size of the pages of a read that only checks them.
const CHECK_PAGE_BYTES: usize = 1 << 20;

/// What to read of some runs. Start from [`Scan::all`], and set the fields that differ.
#[derive(Clone)]
pub(crate) struct Scan {
    pub storage: Arc<Storage>,
    /// The columns and the order of the result.
    pub layout: Arc<Layout>,
    /// Only updates at or beyond `from` and not beyond `to` are read.
    pub from: Frontier,
    pub to: Frontier,
    /// Times are then advanced by this frontier, unless that would take them beyond `ceiling`. An
    /// empty `advance` leaves times as they are, and an empty `ceiling` sets no limit.
    pub advance: Frontier,
    pub ceiling: Frontier,
    /// What diffs are multiplied by.
    pub weight: i64,
    /// The keys that are read, if not all.
    pub range: Option<Arc<KeyRange>>,
    /// How many runs may be read on threads of their own.
    pub threads: usize,
    /// The budget whose cache serves the scan, if the same runs are likely to be read again.
    pub budget: Option<Arc<Budget>>,
}

impl Scan {
    /// A scan of all updates, as they are.
    pub fn all(storage: &Arc<Storage>, layout: &Arc<Layout>) -> Self {
        Self {
            storage: Arc::clone(storage),
            layout: Arc::clone(layout),
            from: layout.time.start(),
            to: Frontier::new(),
            advance: Frontier::new(),
            ceiling: Frontier::new(),
            weight: 1,
            range: None,
            threads: 0,
            budget: None,
        }
    }

    /// Whether a run may hold updates of the scan's times.
    pub fn touches(&self, span: &Span) -> bool {
        !span.none_beyond(&self.from) && !span.all_beyond(&self.to)
    }

    /// As [`merged`](Self::merged), for updates that go to a user: a count that does not fit in 64
    /// bits is an `Overflow` error. A user may read for long, so what the merge does not need of `share` goes to others.
    pub fn counted<'a>(
        &self,
        runs: impl IntoIterator<Item = &'a Run>,
        share: Share,
    ) -> Result<Pages> {
        let mut sorter = Sorter::new(&self.layout, share.clone())?;
        let sources = self.feed(runs, &mut sorter)?;
        let needed = sorter.memory_to_finish(&sources);
        let pages = sorter.finish(sources)?;
        share.set_need(Some(needed).filter(|needed| *needed < share.bytes()));
        Ok(overflow_check::refuse(&self.layout, pages))
    }

    /// The runs' updates, sorted and consolidated. A count that [overflows](overflow) is in pieces.
    pub fn merged<'a>(
        &self,
        runs: impl IntoIterator<Item = &'a Run>,
        share: Share,
    ) -> Result<Pages> {
        let mut sorter = Sorter::new(&self.layout, share)?;
        let sources = self.feed(runs, &mut sorter)?;
        sorter.finish(sources)
    }

    /// The runs' updates as several sorted streams, for a caller that adds them up itself. It is spared their
    /// merge, unless they are too many to be open at once.
    pub fn unmerged<'a>(
        &self,
        runs: impl IntoIterator<Item = &'a Run>,
        share: Share,
    ) -> Result<Vec<Pages>> {
        let mut sorter = Sorter::new(&self.layout, share)?;
        let mut sources = self.feed(runs, &mut sorter)?;
        sources.sort_by_key(|source| source.memory);
        let mut room = sorter.room_to_merge();
        let fit = sources
            .iter()
            .take_while(|own| room.checked_sub(own.memory).map(|left| room = left).is_some());
        let rest = sources.split_off(fit.count());
        Ok(sources.into_iter().map(|source| source.pages).chain([sorter.finish(rest)?]).collect())
    }

    /// Gives a reader for each run that stays in order, and reads the others into `sorter` now.
    /// Inline runs go there too: they are small, and may be hundreds.
    pub fn feed<'a>(
        &self,
        runs: impl IntoIterator<Item = &'a Run>,
        sorter: &mut Sorter,
    ) -> Result<Vec<RunReader>> {
        let page_bytes = sorter.share.sizes().page;
        let mut runs: Vec<&Run> = runs.into_iter().filter(|run| self.touches(&run.span)).collect();
        runs.sort_by_key(|run| std::cmp::Reverse(run.bytes));
        // Where each call takes long, the runs of a lookup are read side by side too.
        let is_far_lookup = !self.storage.blob.is_near()
            && self.range.as_ref().is_some_and(|range| range.probes.is_some());
        let mut sources = Vec::new();
        for (rank, run) in runs.into_iter().enumerate() {
            if run.is_inline() {
                let page = self.inline_page(run)?;
                if page.num_rows() > 0 {
                    sorter.push(page)?;
                }
                continue;
            }
            if self.wanted_parts(run).next().is_none() {
                continue;
            }
            let mut source = self.source(run, page_bytes);
            if rank < self.threads && run.bytes >= READ_AHEAD_BYTES {
                source = source.read_ahead();
            }
            match self.keeps_order(run) {
                true => sources.push(source),
                false => source.pages.try_for_each(|page| sorter.push(page?))?,
            }
        }
        if is_far_lookup {
            // Those that are started hold their memory, so the largest few are, which have the most parts.
            let rest = sources.split_off(sources.len().min(RUNS_SIDE_BY_SIDE));
            sources = in_parallel(sources, RUNS_SIDE_BY_SIDE, RunReader::started)?;
            sources.extend(rest);
        }
        Ok(sources)
    }

    /// Whether a lookup by the first `columns` of the stored order reads only the pages of `run` that it needs.
    /// Otherwise many lookups would cost more than one read of it all.
    pub fn can_search(&self, run: &Run, columns: usize) -> Result<bool> {
        let Some(first) = run.parts.first() else { return Ok(true) };
        // All parts of a run were written together, and so are alike.
        let file = PartFile::open(&self.storage, first.clone(), true)?;
        Ok(file.has_marks_of(&self.layout, columns)
            && !self.layout.arrow.fields().iter().any(|field| field.data_type().is_nested()))
    }

    /// One run's updates in its stored order, for a check that keeps none of them.
    pub fn pages(&self, run: &Run) -> Pages {
        self.source(run, CHECK_PAGE_BYTES).pages
    }

    /// A reader of one run's updates, in its stored order. It fetches nothing until its first page
    /// is asked for, and a missing or damaged part is then an error among its pages.
    pub fn source(&self, run: &Run, page_bytes: usize) -> RunReader {
        let consolidated = self.layout.is_whole()
            && self.weight == 1
            && (run.span.least == run.span.greatest || !self.moves(&run.span));
        let page_memory = (4 + READ_AHEAD_PAGES * self.threads.min(1)) * page_bytes;
        let scan = self.clone();
        if run.is_inline() {
            let run = run.clone();
            let pages = Box::new(std::iter::once_with(move || scan.inline_page(&run)));
            return RunReader { pages, memory: page_memory, consolidated };
        }
        let parts: Vec<Part> = self.wanted_parts(run).cloned().collect();
        let mut memory = parts.iter().map(|part| part.memory as usize).max().unwrap_or(0);
        let probes = self.range.as_ref().and_then(|range| range.probes.as_ref());
        let mut side_by_side = 1;
        match probes.map(|probes| probes.len) {
            // A job's parts have directories, and so are read a few pages at a time.
            Some(_) if self.storage.blob.is_near() && self.layout.schema.is_hashed() => {
                memory = memory.min(self.layout.columns.len() * FETCH_BYTES);
            }
            // Each key takes about a page of each column. So many parts are opened as fit in the memory of one.
            Some(keys) if !self.storage.blob.is_near() => {
                let each = keys.div_ceil(parts.len().max(1))
                    * self.layout.arrow.fields().len()
                    * PAGE_BYTES;
                side_by_side = (memory / each.max(1)).clamp(1, SIDE_BY_SIDE);
            }
            _ => {}
        }
        let how = (page_bytes, self.layout.schema.keeps_order_of(run.schema));
        let together: Vec<_> = parts.chunks(side_by_side).map(<[Part]>::to_vec).collect();
        let pages = together.into_iter().flat_map(move |parts| -> Pages {
            let opened = match &parts[..] {
                [part] => scan.part_pages(part, how),
                _ => in_parallel(parts, side_by_side, |part| scan.part_pages(&part, how))
                    .map(|opened| Box::new(opened.into_iter().flatten()) as Pages),
            };
            opened.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
        });
        let (scan, span) = (self.clone(), &run.span);
        let is_as_stored = span.all_beyond(&self.from)
            && span.none_beyond(&self.to)
            && !self.moves(span)
            && self.weight == 1;
        let pages = pages.map(move |page| {
            scan.narrow(page?)
                .and_then(|page| if is_as_stored { Ok(page) } else { scan.apply(page) })
        });
        RunReader { pages: Box::new(pages), memory: memory + page_memory, consolidated }
    }

    /// The parts of a run that its bounds do not rule out.
    pub fn wanted_parts<'a>(&'a self, run: &'a Run) -> impl Iterator<Item = &'a Part> {
        let range = self.range.as_ref().filter(|_| run.schema == self.layout.schema.version());
        run.parts.iter().filter(move |part| range.is_none_or(|range| range.may_be_in(part)))
    }

    /// The columns to read: a range needs its own, whether or not the result has them.
    fn read_layout(&self) -> Arc<Layout> {
        let (own, needed) =
            (&self.layout.columns, self.range.iter().flat_map(|range| &range.columns));
        let mut extra = needed.filter(|column| !own.contains(column)).peekable();
        match extra.peek() {
            Some(_) => self.layout.project(own.iter().chain(extra).copied().collect()),
            None => Arc::clone(&self.layout),
        }
    }

    fn part_pages(&self, part: &Part, how: (usize, bool)) -> Result<Pages> {
        let open = |for_keys| PartFile::open(&self.storage, part.clone(), for_keys);
        let file = match &self.budget {
            Some(budget) => budget
                .cache
                .get(part.key.as_bytes(), || open(true).map(|file| (file.memory(), file)))?,
            None => open(self.range.is_some())?,
        };
        part::read(&self.storage, file, &self.read_layout(), self.range.as_ref(), how)
    }

    /// What the scan reads of an inline run.
    fn inline_page(&self, run: &Run) -> Result<Page> {
        let unpack = || {
            // The buffer behind the page grew by doubling.
            let memory = |page: &Page| 2 * page::bytes(page) + 512 * page.num_columns();
            super::run::unpack(&run.inline).map(|page| (memory(&page), Arc::new(page)))
        };
        let stored = match &self.budget {
            Some(budget) => budget.cache.get(run.id.as_bytes(), unpack)?,
            None => unpack()?.1,
        };
        let read = self.read_layout();
        let mut page = read.upgrade_whole(&stored)?;
        if let Some(range) = &self.range {
            page = range.filter(&page, &read, read.schema.keeps_order_of(run.schema))?;
        }
        self.apply(self.narrow(page)?)
    }

    /// Drops the columns that only the range needed.
    fn narrow(&self, page: Page) -> Result<Page> {
        let (width, last) = (self.layout.columns.len(), page.num_columns() - 1);
        if width == last - 1 {
            return Ok(page);
        }
        Ok(page.project(&(0..width).chain([last - 1, last]).collect::<Vec<_>>())?)
    }

    /// Selects, advances and weights the updates of a page.
    pub fn apply(&self, page: Page) -> Result<Page> {
        let mut page = page::select(page::select(page, &self.from, true)?, &self.to, false)?;
        if let Some(span) = page::span(&page).filter(|span| self.moves(span)) {
            let times = match self.single_time(&span) {
                Some(time) => self.layout.time.constant(&time, page.num_rows()),
                None => {
                    self.layout.time.column(&page::times(&page).map(|time| self.advanced(time)))?
                }
            };
            page = page::with_times(&page, times)?;
        }
        if self.weight != 1 {
            page = overflow::multiply(&page, self.weight)?;
        }
        Ok(page)
    }

    fn advanced(&self, time: &Time) -> Time {
        let mut advanced = time.clone();
        advanced.advance_by(self.advance.borrow());
        if self.ceiling.less_equal(&advanced) { time.clone() } else { advanced }
    }

    /// Whether advancing may change a time within `span`.
    fn moves(&self, span: &Span) -> bool {
        !self.advance.is_empty() && !span.all_beyond(&self.advance)
    }

    /// The one time that all selected updates within `span` end up with, if there is one.
    fn single_time(&self, span: &Span) -> Option<Time> {
        let greatest = match self.layout.time.before(&self.to) {
            Some(last) if self.layout.time.is_total() => span.greatest.meet(&last),
            _ => span.greatest.clone(),
        };
        let time = self.advanced(&greatest);
        (self.advanced(&span.least) == time).then_some(time)
    }

    /// Whether a run is still sorted once the scan has been applied to it.
    fn keeps_order(&self, run: &Run) -> bool {
        let layout = &self.layout;
        let by_row = layout.order.last() == Some(&layout.columns.len());
        // Advancing keeps totally ordered times in order, but can reorder products.
        let times_in_order = layout.time.is_total() || !self.moves(&run.span);
        layout.schema.keeps_order_of(run.schema)
            && ((layout.is_whole() && by_row && times_in_order)
                || (layout.is_prefix() && self.single_time(&run.span).is_some()))
    }
}
