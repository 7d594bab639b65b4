//! The thread behind `append_batches`, and what each kind of sink does about other writers.

use std::sync::Arc;

use super::background::Link;
use super::correction::Correction;
use super::options::Mode;
use super::sink::{Report, Shared, SinkStats};
use super::write::Written;
use crate::batch::{BufferOptions, Layout, PartStore, Run, Share};
use crate::error::Result;
use crate::shard::{Append, Core};
use crate::time::frontier::join;
use crate::time::{Frontier, ShardTime, Time};

/// About how many bytes of small batches wait for a commit, and go into one.
pub(super) const FUSED_ROW_BYTES: usize = 4 << 20;

/// Consecutive descriptions with all of their batches.
pub(super) struct Complete {
    /// The end of the last description that has one.
    pub upper: Frontier,
    /// Whether the input has ended, so that there are updates beyond `upper` too.
    pub closed: bool,
    pub written: Written,
}

/// A sink's end of a shard: where it commits, and what it has committed.
pub(crate) struct Target {
    pub core: Arc<Core>,
    pub layout: Arc<Layout>,
    pub parts: PartStore,
    pub options: BufferOptions,
    /// The shard's upper, as last seen.
    pub upper: Frontier,
    pub seal: bool,
    pub retain: Option<u64>,
    pub stats: SinkStats,
}

impl Target {
    /// Where a commit of the times before `upper` ends, given the newest if the input has closed.
    pub fn end(&self, upper: &Frontier, closed: bool, newest: Option<&Time>) -> Frontier {
        let upper = join(upper, &self.upper);
        match newest {
            _ if closed && self.seal => Frontier::new(),
            Some(newest) if closed => join(&upper, &self.layout.time.just_past(newest)),
            _ => upper,
        }
    }

    /// Commits at the upper as last seen. Says whether that was still the upper, and updates it.
    pub fn append(&mut self, mut append: Append) -> Result<bool> {
        append.since =
            self.retain.and_then(|window| self.layout.time.window_before(&append.upper, window));
        if let Some(actual) = self.core.append(&self.upper, &append, &self.options)? {
            self.upper = actual;
            return Ok(false);
        }
        for run in &append.runs {
            self.stats.updates += run.updates;
            self.stats.retractions += run.retractions;
            self.stats.bytes += run.bytes;
            self.stats.parts += run.parts.len() as u64;
        }
        self.stats.commits += 1;
        self.upper = append.upper;
        Ok(true)
    }

    /// Whether a checkpoint differs from the one that the shard has.
    pub fn changes(&self, checkpoint: &Option<Arc<str>>) -> bool {
        checkpoint.is_some() && *checkpoint != self.core.last_seen().checkpoint
    }

    /// Commits as the only writer.
    pub fn append_alone(&mut self, append: Append) -> Result<()> {
        let expected = self.upper.clone();
        if append.upper == expected || self.append(append)? {
            Ok(())
        } else {
            Err(self.core.overtaken(&expected, &self.upper))
        }
    }
}

pub(super) fn shared_runs(runs: &[Run]) -> Vec<Arc<Run>> {
    runs.iter().cloned().map(Arc::new).collect()
}

pub(super) struct Committer {
    target: Target,
    mode: Mode,
    /// For sorting small batches, which are few enough to need no share of their own.
    share: Share,
    correction: Option<Correction>,
    /// The shares that a commit's merges take, held while none runs. Buffers that had grown into
    /// them would shrink again, but the allocator would keep their memory.
    reserved: Vec<Share>,
}

fn reserve(mode: &Mode, options: &BufferOptions) -> Vec<Share> {
    let shares = match mode {
        Mode::Upsert(_) => 2,
        Mode::Correct { .. } => 1,
        Mode::Exclusive | Mode::Replica => 0,
    };
    (0..shares).map(|_| Share::join(options.clone())).collect()
}

impl Committer {
    pub fn new<T: ShardTime>(sink: &Shared<T>, parts: PartStore) -> Self {
        let options = &sink.options;
        let target = Target {
            core: Arc::clone(&sink.core),
            layout: Arc::clone(&sink.layout),
            parts,
            options: options.buffer.clone(),
            upper: sink.upper.clone(),
            seal: options.seal,
            retain: options.retain,
            stats: SinkStats::default(),
        };
        Self {
            target,
            mode: options.mode.clone(),
            share: Share::sixteenths(options.buffer.clone(), 2),
            correction: None,
            reserved: reserve(&options.mode, &options.buffer),
        }
    }

    pub fn serve(mut self, link: &Link<Complete, Report>) -> Result<()> {
        while let Some(mut complete) = link.next() {
            let mut bytes = complete.written.contents.row_bytes();
            while bytes < FUSED_ROW_BYTES
                && let Some(more) = link.try_next()
            {
                bytes += more.written.contents.row_bytes();
                complete.written.absorb(more.written);
                (complete.upper, complete.closed) = (more.upper, more.closed);
            }
            let closed = complete.closed;
            self.reserved.clear();
            self.commit(complete)?;
            // A correction keeps its share by itself.
            if self.correction.is_none() {
                self.reserved = reserve(&self.mode, &self.target.options);
            }
            let (core, done) =
                (Arc::clone(&self.target.core), closed || self.target.upper.is_empty());
            let report = Report {
                shard: core.id,
                schema: self.target.layout.schema.version(),
                durable: self.target.upper.clone(),
                stats: self.target.stats,
                done,
            };
            if done {
                // Its leases go first, so that clean-up can take the parts that they pinned.
                let options = self.target.options.clone();
                drop(self);
                core.maintain(&options);
                core.settle();
                return link.reply(report);
            }
            link.reply(report)?;
        }
        Ok(())
    }

    fn commit(&mut self, complete: Complete) -> Result<()> {
        let Complete { upper, closed, written } = complete;
        let target = &mut self.target;
        let _span =
            tracing::debug_span!("append_batches", shard = target.core.name, ?upper, closed)
                .entered();
        target.stats.spills += written.spills;
        target.stats.dropped += written.dropped;
        let mut runs = target.parts.seal(&target.layout, written.contents, &self.share)?;
        let end = target.end(&upper, closed, written.newest.as_ref());
        match &self.mode {
            Mode::Exclusive => {
                let checkpoint = written.checkpoint.map(|(_, state)| state);
                target.append_alone(Append {
                    upper: end,
                    runs: shared_runs(&runs),
                    checkpoint,
                    ..Append::default()
                })
            }
            Mode::Upsert(rules) => {
                let mut append = super::upsert::resolve(target, rules, &runs)?;
                target.parts.discard(&runs);
                append.checkpoint = written.checkpoint.map(|(_, state)| state);
                let idle = append.runs.is_empty()
                    && append.tombstones.is_empty()
                    && !target.changes(&append.checkpoint);
                append.upper = if idle { target.end(&upper, closed, None) } else { end };
                target.append_alone(append)
            }
            Mode::Replica => loop {
                if runs.iter().any(|run| !run.span.all_beyond(&target.upper)) {
                    let trimmed =
                        target.parts.trim(&target.layout, &runs, &target.upper, &self.share)?;
                    target.parts.discard(runs.iter().filter(|run| !trimmed.contains(run)));
                    runs = trimmed;
                }
                let checkpoint =
                    written.checkpoint.clone().filter(|(time, _)| target.upper.less_equal(time));
                let append = Append {
                    upper: join(&end, &target.upper),
                    runs: shared_runs(&runs),
                    checkpoint: checkpoint.map(|(_, state)| state),
                    ..Append::default()
                };
                if append.upper == target.upper || target.append(append)? {
                    return Ok(());
                }
            },
            Mode::Correct { exclusive } => {
                // An overwrite that changes nothing takes up no time.
                let end = if *exclusive { target.end(&upper, closed, None) } else { end };
                let correction = match &mut self.correction {
                    Some(correction) => correction,
                    none => none.insert(Correction::new(target, *exclusive)?),
                };
                correction.commit(
                    target,
                    runs,
                    written.checkpoint.map(|(_, state)| state),
                    &end,
                    closed,
                )
            }
        }
    }
}
