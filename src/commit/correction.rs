//! Self-correction in bounded memory: the shard is made to equal the sink's input.
//!
//! The invariant is `input so far = shard before synced + owed`, as of any time beyond `synced`.
//! New input is added to what is owed. Whatever else the shard gained, its old contents included,
//! is merged against it with the opposite sign. What is owed is kept as staged runs and merged
//! through the spilling buffer, so its size does not matter. A large merge is split by key among threads.
//!
//! While nobody else writes, `synced` is the upper, and the input's runs commit just as they are.

use std::collections::BTreeMap;
use std::sync::Arc;

use differential_dataflow::lattice::Lattice;

use super::target::{FUSED_ROW_BYTES, Target, shared_runs};
use crate::batch::{ContentsBuilder, KeySplit, Run, Scan, Share, Sorter, page};
use crate::error::Result;
use crate::shard::{Append, Lease, Pin};
use crate::time::frontier::join;
use crate::time::{Frontier, Span, Time};

/// What a self-correcting writer owes its shard.
pub(super) struct Correction {
    /// Keeps compaction from moving times across `synced`.
    lease: Arc<Lease>,
    share: Share,
    /// Whether another writer is a conflict, and not something to correct.
    exclusive: bool,
    /// The shard's updates before this frontier have been accounted for.
    synced: Frontier,
    owed: Vec<Run>,
    /// The newest checkpoint that has not been committed.
    checkpoint: Option<Arc<str>>,
}

impl Correction {
    pub fn new(target: &Target, exclusive: bool) -> Result<Self> {
        let lease = Lease::read(&target.core, |state| Ok(Some(state.time.minimum())))?;
        let (share, synced) = (Share::join(target.options.clone()), target.layout.time.start());
        Ok(Self { lease, share, exclusive, synced, owed: Vec::new(), checkpoint: None })
    }

    /// Adds the input before `end`, and commits what is owed if `end` is past the shard's upper.
    pub fn commit(
        &mut self,
        target: &mut Target,
        input: Vec<Run>,
        checkpoint: Option<Arc<str>>,
        end: &Frontier,
        closed: bool,
    ) -> Result<()> {
        self.owed.extend(input);
        self.checkpoint = checkpoint.or(self.checkpoint.take());
        if closed {
            // With nothing to commit, no failed append would tell of another writer.
            target.core.state()?;
        }
        loop {
            let pin = self.lease.pin()?;
            if pin.state.upper.is_empty() || (self.exclusive && pin.state.upper != target.upper) {
                return Err(target.core.overtaken(&target.upper, &pin.state.upper));
            }
            target.upper.clone_from(&pin.state.upper);
            let mut upper = join(end, &target.upper);
            if upper == target.upper && !closed {
                return self.stash(target);
            }
            let cut = if closed { Frontier::new() } else { upper.clone() };
            let moved = self.synced != target.upper
                && pin.state.runs.iter().any(|run| !run.span.none_beyond(&self.synced));
            let fits = |run: &Run| run.span.all_beyond(&target.upper) && run.span.none_beyond(&cut);
            // The number of owed runs, from the first, that commit now.
            let due = match moved || !self.owed.iter().all(fits) {
                true => {
                    self.reconcile(target, &pin, &cut).map_err(|error| self.lease.explain(error))?
                }
                false => self.owed.len(),
            };
            self.synced.clone_from(&target.upper);
            drop(pin);

            if closed {
                let mut span = None;
                self.owed.iter().for_each(|run| Span::include(&mut span, &run.span));
                let earliest =
                    target.upper.iter().min().filter(|_| target.changes(&self.checkpoint));
                let newest = span.map(|span| span.greatest).or(earliest.cloned());
                upper = target.end(&upper, true, newest.as_ref());
            }
            let append = Append {
                upper,
                runs: shared_runs(&self.owed[..due]),
                checkpoint: self.checkpoint.clone(),
                ..Append::default()
            };
            if append.upper == target.upper || target.append(append)? {
                self.owed.drain(..due);
                (self.synced, self.checkpoint) = (target.upper.clone(), None);
                self.lease.advance_hold(target.layout.time.before(&self.synced));
                return Ok(());
            }
        }
    }

    /// Subtracts what the shard has gained since `synced`, and moves all times up to its upper.
    /// Products can end up beyond `cut` that way. Those get a run of their own, after the others,
    /// whose number this gives.
    fn reconcile(&mut self, target: &Target, pin: &Pin, cut: &Frontier) -> Result<usize> {
        let _span = tracing::info_span!("correct", shard = target.core.name).entered();
        let layout = target.core.layout_of(&pin.state);
        let all = Scan::all(target.core.storage(), &layout);
        let stored = pin.state.runs.iter().map(|run| &**run);
        let gained = stored.filter(|run| !run.span.none_beyond(&self.synced));
        let split =
            KeySplit::of(&all, gained.clone().chain(&self.owed), target.threads, &self.share)?;
        let (share, threads) = (self.share.divided(split.len()), usize::from(split.len() == 1));

        let merged = split.each(|range| {
            let (mut sorter, mut sources) = (Sorter::new(&layout, share.clone())?, Vec::new());
            for (time, weight) in indicator(&target.upper) {
                let (advance, range) = (Frontier::from_elem(time), range.clone());
                let ours = Scan { advance, weight, range, threads, ..all.clone() };
                let theirs = Scan { from: self.synced.clone(), weight: -weight, ..ours.clone() };
                sources.extend(ours.feed(&self.owed, &mut sorter)?);
                sources.extend(theirs.feed(gained.clone(), &mut sorter)?);
            }
            let builder = || ContentsBuilder::new(&layout, &target.parts, share.sizes());
            let (mut due, mut later) = (builder(), builder());
            for page in sorter.finish(sources)? {
                let page = page?;
                later.push(page::select(page.clone(), cut, true)?)?;
                due.push(page::select(page, cut, false)?)?;
            }
            Ok((due.finish_run()?, later.finish_run()?))
        })?;
        let (due, later): (Vec<_>, Vec<_>) = merged.into_iter().unzip();
        let [due, later] = [due, later].map(|runs| Run::concat(runs.into_iter().flatten()));
        let count = due.len();
        target.parts.discard(&std::mem::replace(&mut self.owed, [due, later].concat()));
        Ok(count)
    }

    /// Keeps a long replay of old times out of memory.
    fn stash(&mut self, target: &Target) -> Result<()> {
        let inline = self.owed.iter().filter(|run| run.is_inline());
        if inline.map(|run| run.bytes).sum::<u64>() > FUSED_ROW_BYTES as u64 {
            let inline: Vec<Run> = self.owed.extract_if(.., |run| run.is_inline()).collect();
            let layout = target.core.layout();
            let scan =
                Scan { advance: target.upper.clone(), ..Scan::all(target.core.storage(), &layout) };
            let mut builder = ContentsBuilder::new(&layout, &target.parts, self.share.sizes());
            scan.merged(&inline, self.share.clone())?.try_for_each(|page| builder.push(page?))?;
            self.owed.extend(builder.finish_run()?);
        }
        Ok(())
    }
}

/// Updates that add up to one as of every time beyond `frontier`, and to nothing as of any other.
///
/// A correction must show at all incomplete times and at no complete one. Where the frontier has
/// several elements no single time does that, so it is made at each, and taken back where they meet.
fn indicator(frontier: &Frontier) -> BTreeMap<Time, i64> {
    let mut weights = BTreeMap::<Time, i64>::new();
    for element in frontier.iter() {
        for (time, weight) in weights.clone() {
            *weights.entry(time.join(element)).or_default() -= weight;
        }
        *weights.entry(element.clone()).or_default() += 1;
        weights.retain(|_, weight| *weight != 0);
    }
    weights
}
