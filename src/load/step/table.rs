//! What a run knows of one table, and what may be done with a table that is found.
//!
//! A step adds only the changes since the recorded upper, which is right only if the table holds all before
//! it. So a table of another origin, or one that is ahead of its shard, is refused. One whose changes can no
//! longer be told is filled again.

use differential_dataflow::lattice::Lattice;

use super::Loaded;
use super::plan::{Step, StepCounts, TableSetup};
use super::progress::{FoundTable, TablePresence, TableProgress};
use super::window::{LoadRun, StepWindow};
use crate::error::{Error, ErrorKind, Hint, Result, err};
use crate::shard::State;
use crate::time::frontier::{reaches, show};
use crate::time::{Frontier, Time};
use crate::{Arrow, Shard};

pub(super) struct TableTurn<'a> {
    pub shard: &'a Shard<Arrow, Time>,
    /// The fence and the progress under it. `None` until they are read, and again after a failure.
    pub claim: Option<(String, Option<TableProgress>)>,
    /// Whether this run has ever held the fence, so that another's means that it has lost it.
    pub claimed: bool,
    pub replace: bool,
    /// A step whose commit may have landed, to be counted if it has.
    pub doubt: Option<(TableProgress, StepCounts)>,
    pub loaded: Loaded,
}

impl TableTurn<'_> {
    pub fn count(&mut self, counts: StepCounts) {
        self.loaded.inserted = self.loaded.inserted.saturating_add(counts.inserted);
        self.loaded.deleted = self.loaded.deleted.saturating_add(counts.deleted);
        self.loaded.commits += 1;
        self.replace = false;
    }

    /// What the table holds, if it is claimed and has been committed to.
    pub fn progress(&self) -> Option<&TableProgress> {
        self.claim.as_ref().and_then(|(_, progress)| progress.as_ref())
    }

    /// Whether the table has the columns of `state`, and the updates before `upper`.
    pub fn is_at(&self, state: &State, upper: &Frontier) -> bool {
        self.progress().is_some_and(|progress| {
            progress.schema.version() == state.schema.version()
                && Frontier::from(progress.upper.clone()) == *upper
        })
    }

    /// The step that takes the table to `upper`, which `state` has reached, and where its updates are.
    pub fn step(
        &self,
        load: &LoadRun,
        state: &State,
        upper: &Frontier,
    ) -> Result<(Step, StepWindow)> {
        let (core, Some((fence, progress))) = (&self.shard.core, &self.claim) else {
            return Err(Error::internal("a table has a step before its claim"));
        };
        let setup = match progress {
            None if self.replace => TableSetup::Replace,
            None => TableSetup::Create,
            Some(progress) => setup(&core.name, progress, state),
        };
        let kept = progress.as_ref().filter(|_| matches!(setup, TableSetup::Extend { .. }));
        let named = progress.as_ref().map(|progress| progress.columns.clone()).unwrap_or_default();
        let fields = state.schema.fields();
        let next = TableProgress {
            store_id: core.store_id(),
            shard_id: state.id,
            upper: upper.to_vec(),
            schema: crate::Schema::clone(&state.schema),
            columns: load
                .destination
                .column_rules()
                .extend(named, fields.iter().map(|field| field.name().as_str())),
            nulled: kept.map_or(0, |progress| progress.nulled),
        };
        let from =
            kept.map_or_else(|| state.time.start(), |progress| progress.upper.clone().into());
        let step = Step {
            table: self.loaded.table.clone(),
            fence: fence.clone(),
            setup,
            next,
            bad_values: load.options.bad_values,
            nulled: 0.into(),
        };
        StepWindow::new(&core.name, &step, state, from).map(|window| (step, window))
    }

    /// Moves the hold to where the table's next step starts, or as near as since allows.
    pub fn keep_history(&self, hold: &str) -> Result<()> {
        let (shard, time) = (self.shard, &self.shard.core.layout().time);
        let upper = self
            .progress()
            .map_or_else(|| Ok(time.start()), |progress| time.erase_frontier(&progress.upper))?;
        let held = match time.before(&upper) {
            Some(before) => {
                let since = shard.since()?;
                shard.hold(hold, &since.iter().fold(before, |held, since| held.join(since)))
            }
            None if shard.core.state()?.holds.contains_key(hold) => shard.release_hold(hold),
            None => Ok(()),
        };
        // Since has moved on meanwhile. The next step checks it, and at worst refills the table.
        held.or_else(
            |error| if error.kind() == ErrorKind::Unreadable { Ok(()) } else { Err(error) },
        )
    }

    /// Refuses a table that only a load that replaces may touch.
    pub fn check(&self, found: &FoundTable) -> Result<()> {
        let state = self.shard.core.state()?;
        let problem = match (&found.progress, found.presence) {
            _ if self.replace => return Ok(()),
            (None, TablePresence::Missing) => return Ok(()),
            (None, _) | (_, TablePresence::Foreign) => {
                "exists, and no load of this shard made it".to_owned()
            }
            (_, TablePresence::Missing) => {
                "was loaded before, and has been removed since".to_owned()
            }
            // A copy of a store has the same shards.
            (Some(progress), _)
                if progress.shard_id != state.id
                    && progress.store_id != self.shard.core.store_id() =>
            {
                "was loaded from another store".to_owned()
            }
            (Some(progress), _) if progress.shard_id != state.id => {
                "was loaded from an earlier shard of this name".to_owned()
            }
            (Some(progress), _) => {
                let upper = Frontier::from(progress.upper.clone());
                if reaches(&state.upper, &upper)
                    && progress.schema.version() <= state.schema.version()
                {
                    return Ok(());
                }
                let (theirs, ours) = (show(&upper), show(&state.upper));
                format!(
                    "is ahead of the shard (at {theirs}, against {ours}), as after a restore of the store"
                )
            }
        };
        Err(err!(
            Conflict,
            [replace = Hint::Replace],
            "`{}` {problem}: to make it anew from the shard, pass {replace}",
            found.table
        ))
    }
}

/// Whether a table can be extended to `state`, or must be filled again.
fn setup(shard: &str, progress: &TableProgress, state: &State) -> TableSetup {
    let (old, new) = (progress.schema.fields(), state.schema.fields());
    let differs = |&at: &usize| {
        old[at].data_type() != new[at].data_type() || old[at].metadata() != new[at].metadata()
    };
    let (known, retyped): (_, Vec<_>) =
        (old.len(), (0..old.len().min(new.len())).filter(differs).collect());
    let needed = state.time.before(&progress.upper.clone().into());
    let why = if !retyped.is_empty() {
        // The destination's casts differ from the shard's, and retractions would not find their rows.
        "a column has a wider type"
    } else if state.schema.has_fill_from(known) {
        "a new column has a default"
    } else if needed.is_some_and(|time| !state.since.less_equal(&time)) {
        "the changes since the last load have been compacted away"
    } else {
        return TableSetup::Extend { known };
    };
    tracing::warn!(shard, "{why}, so the whole shard is loaded again");
    TableSetup::Refill { known, retyped }
}
