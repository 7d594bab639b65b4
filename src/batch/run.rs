//! Stored runs, and how a sorted run becomes one.
//!
//! A [`Run`] is what the log knows of some updates: their bounds and counts, and where they are.
//! Many updates go to parts in the blob store. A few stay *inline*, as compressed bytes in the log
//! record, so that a small commit needs no call to the blob store.
//!
//! [`ContentsBuilder`] chooses between the two as the pages arrive. It can also give few updates
//! back as plain rows, in [`Contents`], so that those of all workers become one inline run and not
//! one each.
//!
//! The fields of a run are serialized into the log, so their names must not change.

use std::cell::RefCell;
use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zstd::Decoder;
use zstd::bulk::Compressor;
use zstd::zstd_safe::{DCtx, ResetDirective};

use super::budget::Sizes;
use super::part::PartsWriter;
use super::{DecimalLimit, Layout, Page, Part, PartStore, page};
use crate::error::{Error, Result, err};
use crate::time::Span;

/// Sorted, consolidated updates: in parts that follow each other, or inside the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub id: uuid::Uuid,
    /// The version of the schema that it was written under.
    pub schema: u32,
    /// The bounds of its times, by which a read skips it.
    pub span: Span,
    pub updates: u64,
    /// How many of the updates have a negative diff.
    pub retractions: u64,
    /// The stored size: that of its parts, or of its inline bytes.
    pub bytes: u64,
    /// The parts, in the order of their rows. An inline run has none.
    pub parts: Vec<Part>,
    /// An inline run's updates as a compressed Arrow stream. A log record carries them after its JSON.
    #[serde(skip)]
    pub inline: Bytes,
}

impl Run {
    pub fn is_inline(&self) -> bool {
        self.parts.is_empty()
    }

    /// The same updates in fewer runs: one that starts after another ends becomes its further parts.
    pub fn chain(mut runs: Vec<Run>) -> Vec<Run> {
        let first = |run: &Run| Some(run.parts.first()?.bounds?.0);
        runs.sort_by_key(first);
        runs.dedup_by(|next, run| {
            let end = run.parts.last().and_then(|part| part.bounds).map(|(_, last)| last);
            let follows = run.schema == next.schema
                && end.zip(first(next)).is_some_and(|(end, start)| end < start);
            if follows {
                run.take_parts(next);
            }
            follows
        });
        runs
    }

    /// [`chain`](Self::chain) for runs of one schema that are known to follow each other.
    pub fn concat(runs: impl IntoIterator<Item = Run>) -> Vec<Run> {
        let (mut inline, mut stored): (Vec<_>, Vec<_>) = runs.into_iter().partition(Run::is_inline);
        stored.dedup_by(|next, run| {
            run.take_parts(next);
            true
        });
        inline.extend(stored);
        inline
    }

    fn take_parts(&mut self, next: &mut Run) {
        self.span = Span::around([&self.span, &next.span]).unwrap_or_else(|| self.span.clone());
        self.updates += next.updates;
        self.retractions += next.retractions;
        self.bytes += next.bytes;
        self.parts.append(&mut next.parts);
    }

    /// One of its parts as a run, with the bounds of the whole.
    pub fn only(&self, part: &Part) -> Run {
        let (span, parts) = (self.span.clone(), vec![part.clone()]);
        Run { span, parts, updates: part.updates, bytes: part.bytes, inline: Bytes::new(), ..*self }
    }
}

/// The bytes of an inline run. They are compressed because a commit's cost is mostly the pages of
/// the log that it touches.
fn pack(page: &Page) -> Result<Bytes> {
    thread_local! {
        static COMPRESSOR: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) };
    }
    let plain = page::encode(page)?;
    let packed = COMPRESSOR.with_borrow_mut(|compressor| match compressor {
        Some(compressor) => compressor.compress(&plain),
        None => compressor.insert(Compressor::new(1)?).compress(&plain),
    });
    packed.map(|packed| Bytes::copy_from_slice(&packed)).map_err(Error::internal)
}

/// An inline run's updates, from bytes whose checksum has been verified.
pub(super) fn unpack(inline: &[u8]) -> Result<Page> {
    thread_local! {
        /// Kept for the thread, because making a context costs as much as decompressing a run.
        static CONTEXT: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    }
    let mut plain = Vec::new();
    let read = CONTEXT.with_borrow_mut(|context| {
        // A damaged frame leaves the context in the middle of it.
        let _ = context.reset(ResetDirective::SessionOnly);
        Decoder::with_context(inline, context).read_to_end(&mut plain)
    });
    read.map_err(|cause| err!(Corrupt, from cause, "an inline run is damaged: {cause}"))?;
    page::decode(plain.into())
}

/// What has been written for a range of times: runs of parts, and rows too few to deserve one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub runs: Vec<Run>,
    /// Updates that are in no run yet, in any order. [`PartStore::seal`] makes a run of them.
    #[serde(with = "page::many")]
    pub rows: Vec<Page>,
}

impl Contents {
    pub fn absorb(&mut self, other: Contents) {
        self.runs.extend(other.runs);
        self.rows.extend(other.rows);
    }

    pub fn row_bytes(&self) -> usize {
        self.rows.iter().map(page::bytes).sum()
    }

    pub fn updates(&self) -> u64 {
        let rows = self.rows.iter().map(|page| page.num_rows() as u64);
        rows.chain(self.runs.iter().map(|run| run.updates)).sum()
    }
}

/// Takes one sorted, consolidated run, and writes it as parts if it outgrows the inline limit.
pub(crate) struct ContentsBuilder {
    schema: u32,
    inline_bytes: usize,
    /// The pages so far and their bytes, until they outgrow the limit.
    small: Option<(Vec<Page>, usize)>,
    parts: PartsWriter,
    span: Option<Span>,
    updates: u64,
    retractions: u64,
}

impl ContentsBuilder {
    pub fn new(layout: &Arc<Layout>, store: &PartStore, sizes: Sizes) -> Self {
        Self {
            schema: layout.schema.version(),
            inline_bytes: sizes.inline,
            small: Some((Vec::new(), 0)),
            parts: PartsWriter::new(layout, store, sizes),
            span: None,
            updates: 0,
            retractions: 0,
        }
    }

    /// The same, but writing parts however few the updates are.
    pub fn never_inline(self) -> Self {
        Self { small: None, ..self }
    }

    /// Adds the run's next page. It fails if a part cannot be written, or would alter a decimal.
    pub fn push(&mut self, page: Page) -> Result<()> {
        let Some(span) = page::span(&page) else { return Ok(()) };
        Span::include(&mut self.span, &span);
        self.updates += page.num_rows() as u64;
        self.retractions += page::diffs(&page).iter().filter(|diff| **diff < 0).count() as u64;
        let mut write = |page| DecimalLimit::Part.check(&page).and_then(|()| self.parts.push(page));
        let Some((pages, bytes)) = &mut self.small else { return write(page) };
        *bytes += page::bytes(&page);
        pages.push(page);
        let outgrown = self.small.take_if(|(_, bytes)| *bytes > self.inline_bytes);
        outgrown.into_iter().flat_map(|(pages, _)| pages).try_for_each(write)
    }

    /// Gives few updates back as rows, and many as a run.
    pub fn finish(mut self) -> Result<Contents> {
        match self.small.take() {
            Some((rows, _)) => Ok(Contents { runs: Vec::new(), rows }),
            None => {
                Ok(Contents { runs: self.finish_run()?.into_iter().collect(), rows: Vec::new() })
            }
        }
    }

    /// Gives the updates as a run, inline or not, unless there are none.
    pub fn finish_run(self) -> Result<Option<Run>> {
        let Some(span) = self.span else { return Ok(None) };
        let rows = page::concat(&self.small.unwrap_or_default().0)?;
        let inline = rows.as_ref().map(pack).transpose()?.unwrap_or_default();
        let parts = self.parts.finish()?;
        let bytes = inline.len() as u64 + parts.iter().map(|part| part.bytes).sum::<u64>();
        let Self { schema, updates, retractions, .. } = self;
        let id = uuid::Uuid::new_v4();
        Ok(Some(Run { id, schema, span, updates, retractions, bytes, parts, inline }))
    }
}
