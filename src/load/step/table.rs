//! What a run knows of one table, and what may be done with a table that is found.
//!
//! A step adds only the changes since the recorded upper, which is right only if the table holds all before
//! it. So a table of another origin, or one that is ahead of its shard, is refused. One whose changes can no
//! longer be told is filled again.

use super::Loaded;
use super::plan::{StepCounts, TableSetup};
use super::progress::{FoundTable, TablePresence, TableProgress};
use crate::error::{Hint, Result, err};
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
            (Some(progress), _) if progress.store_id != self.shard.core.store_id() => {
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
pub(super) fn setup(shard: &str, progress: &TableProgress, state: &State) -> TableSetup {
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
    } else if needed.is_some_and(|time| !state.since.less_equal(&time)) {
        "the changes since the last load have been compacted away"
    } else {
        return TableSetup::Extend { known };
    };
    tracing::warn!(shard, "{why}, so the whole shard is loaded again");
    TableSetup::Refill { known, retyped }
}
