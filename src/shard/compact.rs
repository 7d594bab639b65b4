//! Compaction: replaces runs by their merge, with times advanced to since.
//!
//! A merge reads its inputs under a lease, writes new parts, and commits one record that swaps the two,
//! if all inputs are still in the state. Of two merges that share an input, the second therefore loses,
//! and deletes its own output. The replaced parts are left to [`gc`](super::gc), as readers may need them.
//!
//! It moves neither frontier and changes no readable contents, so it cannot make an append fail.
//!
//! A release without the checks of values may have stored one that its column cannot hold. Such a run
//! is *set aside*: it stays as it is until the columns change, and the others are merged without it.

use std::sync::Arc;

use super::core::Core;
use super::log::Attempt;
use super::state::{Change, State};
use super::{Lease, Shard, stage_parts};
use crate::batch::{BufferOptions, ContentsBuilder, DecimalLimit, Run, Scan, Share};
use crate::error::{ErrorKind, Result, err};
use crate::time::{Frontier, ShardTime};

/// How often a compaction on demand starts over because another process's got there first.
const ATTEMPTS: usize = 8;

/// Who asks for a merge.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MergeKind {
    /// The background, for small runs.
    Small,
    /// The background, for large runs. It leaves those alone that another process is merging, and tells of its own.
    Large,
    /// A user, who waits for it. So it reads on threads of its own.
    OnDemand,
}

pub(super) fn inline_runs(runs: &[Arc<Run>]) -> Vec<Arc<Run>> {
    runs.iter().filter(|run| run.is_inline()).cloned().collect()
}

impl Core {
    /// Merges `inputs`, which are all runs of rows or all of tombstones. Says whether the result
    /// replaced them, which it does not if any was replaced or taken first, or had to be set aside.
    pub(super) fn merge_runs(
        self: &Arc<Self>,
        inputs: &[Arc<Run>],
        share: Share,
        kind: MergeKind,
    ) -> Result<bool> {
        let updates: u64 = inputs.iter().map(|run| run.updates).sum();
        let _span = tracing::info_span!("compact", shard = self.name, runs = inputs.len(), updates)
            .entered();
        let remove: Vec<_> = inputs.iter().map(|run| run.id).collect();
        let all_present = |state: &State| {
            state.all_runs().filter(|run| remove.contains(&run.id)).count() == remove.len()
        };
        let lease = match kind {
            MergeKind::Large => Lease::merge(self, &remove)?,
            _ => Some(Lease::read(self, |_| Ok(None))?),
        };
        let Some(pin) = lease.map(|lease| lease.pin()).transpose()? else { return Ok(false) };
        let state = &pin.state;
        if !all_present(state) {
            return Ok(false);
        }
        let (layout, store) = (self.layout_of(state), stage_parts(self));
        // Only upserts read tombstones, and only as of the upper, so they keep no history.
        let advance = match state.tombstones.iter().any(|run| remove.contains(&run.id)) {
            true => state.time.before(&state.upper).into_iter().collect::<Frontier>(),
            false => state.held_back(&state.since),
        };
        let scan = Scan {
            advance,
            ceiling: state.upper.clone(),
            threads: if kind == MergeKind::OnDemand { 2 } else { 0 },
            ..Scan::all(self.storage(), &layout)
        };
        let mut builder = ContentsBuilder::new(&layout, &store, share.sizes()).never_inline();
        let pages = scan.merged(inputs.iter().map(|run| &**run), share);
        let merged = pages.and_then(|mut pages| pages.try_for_each(|page| builder.push(page?)));
        let add = match merged.and_then(|()| builder.finish_run()) {
            Ok(add) => add.map(Arc::new),
            Err(error) if error.kind() == ErrorKind::BadData && self.set_aside(state, inputs) => {
                return Ok(false);
            }
            Err(error) => return Err(pin.lease.explain(error)),
        };

        // After an error the output may have been committed, so only a refusal discards it.
        let (_, replaced) = self.attempt(&mut Attempt::new(), |state| {
            state.check_staged(&add)?;
            Ok(all_present(state)
                .then(|| Change::Compact { remove: remove.clone(), add: add.clone() }))
        })?;
        match replaced {
            true => metrics::counter!("timely_persist_compacted_updates_total", "shard" => self.name.clone()).increment(updates),
            false => store.discard(add.as_deref()),
        }
        Ok(replaced)
    }

    /// Sets aside those of `runs` that cannot be written as parts. Says whether there were any.
    fn set_aside(&self, state: &State, runs: &[Arc<Run>]) -> bool {
        let (scan, mut any) = (Scan::all(self.storage(), &self.layout_of(state)), false);
        for run in runs {
            let storable = scan.pages(run).try_for_each(|page| DecimalLimit::Part.check(&page?));
            if let Some(error) = storable.err().filter(|error| error.kind() == ErrorKind::BadData) {
                tracing::warn!(shard = self.name, "a run is left out of compaction: {error}");
                self.scheduler.unfit.insert(state, run, error);
                any = true;
            }
        }
        any
    }

    /// Merges the runs that `choose` picks of the rows, and then of the tombstones.
    fn compact_now(
        self: &Arc<Self>,
        options: &BufferOptions,
        choose: impl Fn(&State, &[Arc<Run>]) -> Vec<Arc<Run>>,
    ) -> Result<()> {
        self.expire_leases(self.context.grace)?;
        for tombstones in [false, true] {
            let mut attempts = 0..ATTEMPTS;
            loop {
                self.scheduler.settle();
                let state = self.state()?;
                let runs = if tombstones { &state.tombstones } else { &state.runs };
                let inputs = choose(&state, &self.scheduler.unfit.others(&state, runs));
                let _reserved = self.scheduler.reserve(&inputs);
                if inputs.is_empty()
                    || self.merge_runs(
                        &inputs,
                        Share::join(self.buffer_options(options)),
                        MergeKind::OnDemand,
                    )?
                {
                    break;
                }
                if attempts.next().is_none() {
                    return Err(self.blame(err!(
                        Conflict,
                        "another process keeps compacting it: try again later"
                    )));
                }
            }
        }
        self.delete_garbage()?;
        let state = self.last_seen();
        let left_out = state.all_runs().find_map(|run| self.scheduler.unfit.reason(&state, run));
        left_out.map_or(Ok(()), |error| Err(self.blame(error.context("a run stays as it is"))))
    }
}

impl<D, T: ShardTime> Shard<D, T> {
    /// Merges the whole shard into one sorted run, folds the history before since, and deletes the
    /// old parts that no reader needs. Writers keep their shards compact without this.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) if other processes keep replacing its
    /// inputs. A run with a value that its column cannot hold is left out, and reported as
    /// [`BadData`](crate::ErrorKind::BadData) once the others are merged. No failure changes what the
    /// shard reads as.
    ///
    /// ```
    /// use timely_persist::{Description, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 1), [('a', 0, 1), ('b', 0, 1)])?;
    /// shard.append(Description::between(1, 2), [('a', 1, -1)])?;
    /// shard.downgrade_since(&1)?;
    /// shard.compact()?;
    /// assert_eq!((shard.info()?.runs, shard.info()?.updates), (1, 1));
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn compact(&self) -> Result<()> {
        self.compact_with(&BufferOptions::default())
    }

    /// [`compact`](Self::compact), with its own memory budget or sizes.
    pub fn compact_with(&self, options: &BufferOptions) -> Result<()> {
        self.core.compact_now(options, |state, runs| match runs {
            // Rewriting a single run changes nothing, unless its place, columns, times or format would.
            [only]
                if !only.is_inline()
                    && !only.parts[0]
                        .lacks_directory(self.core.storage(), &self.core.layout_of(state))
                    && only.schema == state.schema.version()
                    && only.span.all_beyond(&state.held_back(&state.since)) =>
            {
                Vec::new()
            }
            all => all.to_vec(),
        })
    }

    /// Moves the small batches that committed inside the log to a part, so that the parts alone hold
    /// all updates, for tools that read them directly.
    ///
    /// It fails as [`compact`](Self::compact) does. [`ShardInfo`](crate::ShardInfo) has an example.
    pub fn flush(&self) -> Result<()> {
        self.core.compact_now(&BufferOptions::default(), |_, runs| inline_runs(runs))
    }
}
