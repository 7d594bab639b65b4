//! `compare_and_append`: the one way in which a shard's contents and upper move on.
//!
//! A writer first makes its updates durable, as a [`Batch`] that nobody else can see. One log record then
//! names the batch's runs and the new upper, so both take effect together or not at all. That record is
//! offered only on a state in which three things hold:
//!
//! 1. The upper is where the writer expects it. Of two writers of the same times, one gets a mismatch.
//! 2. The leases under which the parts were written still stand, so clean-up has deleted none of them.
//! 3. The values fit the present columns, which may have changed since ([`evolve`](super::evolve)).
//!
//! [`repeat`](super::repeat) explains what happens when the reply to the offer is lost.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use timely::progress::Antichain;

use super::Shard;
use super::core::Core;
use super::log::Attempt;
use super::logs::LogKind;
use super::repeat::{AppendTimes, Fingerprint, UpdatesHash};
use super::state::{Append, Change, State};
use crate::batch::{BufferOptions, PartStore, Run, Scan, Share};
use crate::codec::Row;
use crate::error::{Error, Result, err};
use crate::time::frontier::{self, reaches, show};
use crate::time::{Description, Frontier, ShardTime};

/// The outcome of a [`Shard::compare_and_append`], which has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "another writer may have been first"]
pub enum Appended<T> {
    /// The batches are durable, and the upper has moved.
    Committed,
    /// Nothing changed, because the shard's upper is this one and not the expected one.
    Mismatch(Antichain<T>),
}

/// Updates that have been written, and wait for a [`Shard::compare_and_append`].
///
/// Clean-up spares their parts while this lives, and removes them if it is dropped uncommitted.
///
/// ```
/// use timely_persist::{Appended, Description, Store};
///
/// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
/// let mut builder = shard.batch(Description::between(0, 1))?;
/// builder.add(&'a', 0, 1)?;
/// builder.add(&'a', 0, 1)?;
/// let batch = builder.finish()?;
/// assert_eq!((batch.updates(), batch.parts(), shard.latest()?), (1, 0, None));
/// assert_eq!(shard.compare_and_append(&[&batch], batch.description())?, Appended::Committed);
/// assert_eq!(shard.snapshot(&0)?.next().transpose()?, Some(('a', 2)));
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[must_use = "a batch counts only once it is appended"]
pub struct Batch<T> {
    pub(super) core: Arc<Core>,
    pub(super) description: Description<T>,
    pub(super) runs: Vec<Run>,
    /// The hash of the updates, and the version of the schema under which it was taken.
    pub(super) hash: (UpdatesHash, u32),
    pub(super) checkpoint: Option<Arc<str>>,
    /// Owns the lease that keeps clean-up away from the parts.
    pub(super) store: PartStore,
    pub(super) options: BufferOptions,
}

impl<T: ShardTime> Batch<T> {
    /// The times that the batch covers.
    pub fn description(&self) -> &Description<T> {
        &self.description
    }

    /// The number of updates, after consolidation.
    pub fn updates(&self) -> u64 {
        self.runs.iter().map(|run| run.updates).sum()
    }

    /// The number of parts. A small batch has none, and commits inside the log record.
    pub fn parts(&self) -> usize {
        self.runs.iter().map(|run| run.parts.len()).sum()
    }

    /// Commits a source's state together with the batch. [`Shard::checkpoint`] reads it back.
    ///
    /// A state that JSON cannot express is [`InvalidInput`](crate::ErrorKind::InvalidInput).
    pub fn with_checkpoint(self, state: &impl Serialize) -> Result<Self> {
        Ok(Self { checkpoint: Some(super::checkpoint_text(state)?), ..self })
    }

    /// Leaves out the updates before `lower`, for a writer that finds the shard ahead of it.
    ///
    /// It rewrites the runs that have such updates, so it can fail with [`Io`](crate::ErrorKind::Io) or
    /// [`LeaseLost`](crate::ErrorKind::LeaseLost).
    ///
    /// ```
    /// use timely_persist::{Appended, Description, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// let mut builder = shard.batch(Description::between(0, 2))?;
    /// builder.add(&'a', 0, 1)?;
    /// builder.add(&'b', 1, 1)?;
    /// let mut batch = builder.finish()?;
    ///
    /// // A replica commits time 0 first.
    /// shard.append(Description::between(0, 1), [('a', 0, 1)])?;
    /// while let Appended::Mismatch(upper) = shard.compare_and_append(&[&batch], batch.description())? {
    ///     batch = batch.trim(&upper)?;
    /// }
    /// assert_eq!(shard.snapshot(&1)?.collect::<Result<Vec<_>, _>>()?, [('a', 1), ('b', 1)]);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn trim(self, lower: &Antichain<T>) -> Result<Self> {
        // A part that an unanswered append names must stay, so the originals are left to clean-up.
        let (layout, share) = (self.core.layout(), Share::join(self.options.clone()));
        let runs =
            self.store.trim(&layout, &self.runs, &layout.time.erase_frontier(lower)?, &share);
        let runs = runs.map_err(|error| self.core.blame(error))?;
        let (scan, mut hash) = (Scan::all(self.core.storage(), &layout), UpdatesHash::default());
        let mut pages = runs.iter().flat_map(|run| scan.source(run, share.sizes().page).pages);
        pages.try_for_each(|page| hash.add_page(&page?)).map_err(|error| self.core.blame(error))?;
        drop(pages);
        let beyond = |frontier: &Antichain<T>| frontier::join(frontier, lower);
        let description =
            Description::new(beyond(self.description.lower()), beyond(self.description.upper()));
        Ok(Self { runs, hash: (hash, layout.schema.version()), description, ..self })
    }
}

impl<T: fmt::Debug> fmt::Debug for Batch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("description", &self.description).finish_non_exhaustive()
    }
}

impl Core {
    /// Commits `append` if the upper is `lower`, and otherwise gives the upper. `members` are the shards
    /// of `append.members`, in their order. `options` are those of any compaction that this sets off.
    pub(crate) fn append(
        self: &Arc<Self>,
        lower: &Frontier,
        append: &Append,
        members: &[Arc<Core>],
        options: &BufferOptions,
    ) -> Result<Option<Frontier>> {
        let mismatch = self.attempt_append(&mut Attempt::new(), lower, append, members, options)?;
        Ok(mismatch.map(|state| state.upper.clone()))
    }

    /// [`append`](Self::append) as `attempt`. Gives the state if its upper is not `lower`.
    fn attempt_append(
        self: &Arc<Self>,
        attempt: &mut Attempt,
        lower: &Frontier,
        append: &Append,
        members: &[Arc<Core>],
        options: &BufferOptions,
    ) -> Result<Option<Arc<State>>> {
        let _span = tracing::debug_span!("compare_and_append", shard = self.name, ?lower, upper = ?append.upper).entered();
        let of_members = members.iter().zip(append.members.iter().map(|(_, own)| own));
        let all: Vec<_> = std::iter::once((self, append)).chain(of_members).collect();
        let started = std::time::Instant::now();
        for (core, own) in &all {
            if lower.len() == 1 && own.runs.iter().any(|run| !run.span.all_beyond(lower)) {
                return Err(core.blame(Error::internal("an append has updates at complete times")));
            }
            core.relieve(options)?;
        }
        // The runs are read once for each schema. A read in every round could lose every race.
        let mut fitted_schemas = vec![None; all.len()];
        let (state, committed) = self.attempt(attempt, |state| {
            self.check_claim(state, append.claim)?;
            if state.upper != *lower {
                return Ok(None);
            }
            for ((core, own), fitted) in all.iter().zip(&mut fitted_schemas) {
                let state = if core.id == self.id { state } else { self.member_in(state, core)? };
                let runs = || own.runs.iter().chain(&own.tombstones);
                state.check_staged(runs())?;
                if *fitted != Some(state.schema.version()) {
                    core.check_fit(state, runs())?;
                    *fitted = Some(state.schema.version());
                }
            }
            Ok(Some(Change::Append(append.clone())))
        })?;
        for (core, own) in all {
            let shard = [("shard", core.name.clone())];
            if !committed {
                metrics::counter!("timely_persist_mismatches_total", &shard).increment(1);
                continue;
            }
            metrics::counter!("timely_persist_commits_total", &shard).increment(1);
            metrics::counter!("timely_persist_updates_total", &shard)
                .increment(own.runs.iter().map(|run| run.updates).sum());
            metrics::histogram!("timely_persist_commit_seconds", &shard).record(started.elapsed());
            metrics::gauge!("timely_persist_runs", &shard).set(core.last_seen().runs.len() as f64);
            core.maintain(options);
        }
        Ok((!committed).then_some(state))
    }
}

impl<D, T: ShardTime> Shard<D, T> {
    /// Adds `batches` and moves the upper to the end of `description`, in one step, if the upper is
    /// at its start. Calls from all threads and processes take effect in one order.
    ///
    /// Each batch must lie within `description`; they may overlap, and leave gaps. An empty upper
    /// seals the shard.
    ///
    /// A lost reply is resolved by reading the log. If the store stays out of reach, the error is
    /// [`Indeterminate`](crate::ErrorKind::Indeterminate). Then repeat the call in the same process,
    /// with the same updates and checkpoint: it commits once, and reports what happened. The batches
    /// may be written anew, and the store opened anew. After 512 later appends to the shard it can
    /// no longer tell, and stays `Indeterminate`. A new process resumes from the shard's
    /// [`checkpoint`](Self::checkpoint) instead.
    ///
    /// # Errors
    ///
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput): the upper would not move, or a batch is outside
    ///   of `description`, is given twice, or is another shard's. Or the shard is in a [`Group`](crate::Group).
    /// - [`LeaseLost`](crate::ErrorKind::LeaseLost): the process was silent for so long that a batch's parts
    ///   may have been cleaned up. Write the batch again.
    /// - [`BadData`](crate::ErrorKind::BadData): a column has been widened since a batch was written, to a
    ///   type that cannot hold one of its values.
    ///
    /// # Examples
    ///
    /// ```
    /// use timely_persist::timely::progress::Antichain;
    /// use timely_persist::{Appended, Description, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// let times = Description::between(0, 5);
    /// assert_eq!(shard.compare_and_append(&[], &times)?, Appended::Committed);
    /// assert_eq!(shard.compare_and_append(&[], &times)?, Appended::Mismatch(Antichain::from_elem(5)));
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn compare_and_append(
        &self,
        batches: &[&Batch<T>],
        description: &Description<T>,
    ) -> Result<Appended<T>> {
        let (lower, upper) = self.erase(description)?;
        if lower == upper {
            return Err(self.core.blame(err!(
                InvalidInput,
                "an append must move the upper past {}",
                show(&lower)
            )));
        }
        let mut append = Append { upper, ..Append::default() };
        let (mut fingerprint, mut members) = (Fingerprint::default(), Vec::new());
        for (index, batch) in batches.iter().enumerate() {
            let (first, last) = self.erase(&batch.description)?;
            let wrong = match () {
                () if batch.core.id != self.core.id && self.core.kind == LogKind::Shard => {
                    "was written for another shard"
                }
                () if batches[..index].iter().any(|earlier| std::ptr::eq(*earlier, *batch)) => {
                    "is given twice"
                }
                () if !reaches(&first, &lower) => "starts before the append: trim it first",
                () if !reaches(&append.upper, &last) => "ends after the append",
                () => {
                    let runs = batch.runs.iter().cloned().map(Arc::new).collect();
                    if batch.core.id == self.core.id {
                        append.runs.extend::<Vec<_>>(runs);
                    } else {
                        let own = Append { upper: append.upper.clone(), runs, ..Append::default() };
                        append.members.push((batch.core.id, own));
                        members.push(Arc::clone(&batch.core));
                    }
                    append.checkpoint = batch.checkpoint.clone().or(append.checkpoint);
                    fingerprint.updates.add(batch.hash.0.in_shard(batch.core.id));
                    fingerprint.schemas.insert((batch.core.id, batch.hash.1));
                    continue;
                }
            };
            return Err(self.core.blame(err!(
                InvalidInput,
                "the batch from {} to {} {wrong}",
                show(&first),
                show(&last)
            )));
        }
        let options =
            batches.first().map_or_else(BufferOptions::default, |batch| batch.options.clone());
        let options = self.core.buffer_options(&options);
        fingerprint.checkpoint = append.checkpoint.clone();

        let (times, mut attempt) = (self.append_times(description)?, Attempt::new());
        match self.core.attempt_append(&mut attempt, &lower, &append, &members, &options) {
            Ok(None) => {
                times.forget();
                Ok(Appended::Committed)
            }
            // The upper has moved, perhaps by an earlier try of this very call. The receipt of that is in the
            // shard's own log, even if it has joined a group since.
            Ok(Some(state)) => {
                match times.committed_earlier(&fingerprint, &self.core.log.own.cached()) {
                    Ok(true) => Ok(Appended::Committed),
                    Ok(false) => Ok(Appended::Mismatch(frontier::typed(&state.upper))),
                    Err(error) => Err(self.core.blame(error)),
                }
            }
            Err(error) => {
                attempt.doubt.inspect(|record| times.remember(fingerprint, *record));
                Err(times.keep_in_doubt(error))
            }
        }
    }

    fn append_times(&self, description: &Description<T>) -> Result<AppendTimes> {
        let (lower, upper) = self.erase(description)?;
        Ok(AppendTimes { shard: self.core.id, lower, upper })
    }

    /// A description's lower and upper as stored times. Fails unless they are in order.
    pub(super) fn erase(&self, description: &Description<T>) -> Result<(Frontier, Frontier)> {
        let time = &self.core.layout().time;
        let (lower, upper) =
            (time.erase_frontier(description.lower())?, time.erase_frontier(description.upper())?);
        match reaches(&upper, &lower) {
            true => Ok((lower, upper)),
            false => Err(self.core.blame(err!(
                InvalidInput,
                "the upper {} is before the lower {}",
                show(&upper),
                show(&lower)
            ))),
        }
    }
}

impl<D: Row, T: ShardTime> Shard<D, T> {
    /// Writes `updates` as one batch and appends it.
    ///
    /// An upper that is not at the start of `description` is a [`Conflict`](crate::ErrorKind::Conflict),
    /// or [`Sealed`](crate::ErrorKind::Sealed) if it is empty. Otherwise it fails as
    /// [`BatchBuilder`](crate::BatchBuilder) and [`compare_and_append`](Self::compare_and_append) do, and
    /// can be repeated in the same way.
    ///
    /// ```
    /// use timely_persist::{Description, ErrorKind, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 1), [('a', 0, 1)])?;
    /// let late = shard.append(Description::between(0, 1), [('b', 0, 1)]);
    /// assert_eq!(late.unwrap_err().kind(), ErrorKind::Conflict);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn append(
        &self,
        description: Description<T>,
        updates: impl IntoIterator<Item = (D, T, i64)>,
    ) -> Result<()> {
        let (times, mut builder) =
            (self.append_times(&description)?, self.batch(description.clone())?);
        let added =
            updates.into_iter().try_for_each(|(row, time, diff)| builder.add(&row, time, diff));
        let batch =
            added.and_then(|()| builder.finish()).map_err(|error| times.keep_in_doubt(error))?;
        match self.compare_and_append(&[&batch], &description)? {
            Appended::Committed => Ok(()),
            Appended::Mismatch(upper) => {
                let actual = self.core.layout().time.erase_frontier(&upper)?;
                Err(self.core.overtaken(&times.lower, &actual))
            }
        }
    }
}
