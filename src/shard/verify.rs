//! Checks every invariant and checksum of a shard.
//!
//! It reads one state under a lease, as a snapshot does, so writers and compaction can go on meanwhile.
//! Damage is collected rather than returned, so that one report names every damaged part. Any other failure,
//! such as a store that is out of reach, ends the check: it says nothing about the data.

use std::collections::HashSet;
use std::sync::Arc;

use super::core::Core;
use super::{Shard, State};
use crate::batch::{Run, Scan, SortablePage, page};
use crate::error::{Error, ErrorKind, Result, err};
use crate::time::ShardTime;
use crate::time::frontier::reaches;

/// What [`Shard::verify`] read, and what it found.
///
/// ```
/// use timely_persist::storage::{Blob, MemoryBlob, MemoryConsensus};
/// use timely_persist::{Description, ErrorKind, Store};
///
/// let blob = MemoryBlob::default();
/// let store = Store::builder().open_with(blob.clone(), MemoryConsensus::default())?;
/// let shard = store.shard::<char, u64>("letters")?;
/// shard.append(Description::between(0, 1), [('a', 0, 1)])?;
/// shard.flush()?;
/// assert!(shard.verify()?.damage.is_empty());
///
/// blob.delete(&shard.info()?.parts[0].path)?;
/// assert_eq!(shard.verify()?.damage[0].kind(), ErrorKind::Corrupt);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use = "damage is reported here, not as an error"]
pub struct Verified {
    /// The log records that are stored.
    pub records: u64,
    /// The parts that the shard has.
    pub parts: u64,
    /// The updates in its parts and its log.
    pub updates: u64,
    /// One error for each damaged thing, which it names. Empty if the shard is sound.
    pub damage: Vec<Error>,
}

impl Verified {
    /// Notes damage, and passes on any other failure. Gives the value if there is neither.
    fn note<R>(&mut self, checked: Result<R>) -> Result<Option<R>> {
        match checked {
            Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::BadData) => {
                self.damage.push(error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

fn ensure(holds: bool, what: impl std::fmt::Display, broken: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(err!(Corrupt, "{what} {broken}")) }
}

fn check_state(state: &State) -> Result<()> {
    let mut keys = HashSet::new();
    for key in state.part_keys() {
        ensure(keys.insert(key), format_args!("part {key}"), "is named twice")?;
    }
    ensure(reaches(&state.wanted_since, &state.since), "since", "is ahead of what was asked for")?;
    ensure(!state.since.is_empty(), "since", "leaves no time to read")
}

/// Checks a run's updates against its order, and against the bounds and counts that the log has.
fn check_run(core: &Core, state: &State, run: &Run) -> Result<()> {
    let name = run.parts.first().map_or_else(
        || format!("inline run {}", run.id),
        |part| format!("the run of {}", part.key),
    );
    let layout = core.layout_of(state);
    let ordered = state.schema.keeps_order_of(run.schema);
    let (mut updates, mut retractions, mut previous) = (0, 0, None::<SortablePage>);
    for page in Scan::all(core.storage(), &layout).pages(run) {
        let lanes = SortablePage::new(page?);
        let Some(span) = page::span(&lanes.page) else { continue };
        let diffs = page::diffs(&lanes.page);
        updates += diffs.len() as u64;
        retractions += diffs.iter().filter(|diff| **diff < 0).count() as u64;
        ensure(!diffs.contains(&0), &name, "has an update that changes nothing")?;
        ensure(run.span.covers(&span), &name, "has times outside of its bounds")?;
        ensure(
            page::select(lanes.page.clone(), &state.upper, true)?.num_rows() == 0,
            &name,
            "has times beyond the upper",
        )?;
        ensure(
            !ordered || lanes.is_consolidated(previous.as_ref(), &layout)?,
            &name,
            "is not sorted and consolidated",
        )?;
        previous = Some(lanes);
    }
    ensure(
        (updates, retractions) == (run.updates, run.retractions),
        &name,
        "has other counts than the log says",
    )
}

impl<D, T: ShardTime> Shard<D, T> {
    /// Reads the whole shard, and checks its log, every checksum, and that each run is sorted,
    /// consolidated and within its bounds. An error means that the check could not be made.
    ///
    /// [`Verified`] has an example.
    pub fn verify(&self) -> Result<Verified> {
        let core: &Arc<Core> = &self.core;
        let (state, pin) = core.pinned(|_| Ok(None))?;
        let explain = |error| core.explain(pin.as_ref(), error);
        let mut report = Verified::default();
        report.records = report.note(core.log.check_records().map_err(explain))?.unwrap_or(0);
        report.note(check_state(&state).map_err(explain))?;
        for run in state.all_runs() {
            let before = report.damage.len();
            for part in &run.parts {
                core.storage().blob.forget(&part.key);
                report.note(part.verify(core.storage()).map_err(explain))?;
            }
            if report.damage.len() == before {
                report.note(check_run(core, &state, run).map_err(explain))?;
            }
            report.parts += run.parts.len() as u64;
            report.updates += run.updates;
        }
        Ok(report)
    }
}
