//! Which tables move together, and the steps that take them to one upper.
//!
//! A *turn* is that of one table, or of all tables whose shards are in one group. Shards join and leave groups
//! while a load runs, so the tables of a turn are found anew each time, and checked once the states are pinned.

use uuid::Uuid;

use super::plan::Step;
use super::table::TableTurn;
use super::window::{LoadRun, StepWindow};
use crate::error::Result;
use crate::shard::{Pin, State};
use crate::time::Frontier;
use crate::time::frontier::join;

/// A step of a turn, from when it is planned until it has committed.
pub(super) struct PlannedStep {
    /// The position of its table among those of the load.
    pub table: usize,
    pub step: Step,
    pub window: StepWindow,
    /// Keeps the parts that the window names.
    _pin: Option<Pin>,
}

fn group_of(state: &State) -> Option<Uuid> {
    state.group.as_ref().map(|ticket| ticket.id)
}

/// The positions of `first`, whose shard has `state`, and of the other tables whose shards are in its group.
pub(super) fn members(tables: &[TableTurn<'_>], first: usize, state: &State) -> Result<Vec<usize>> {
    let mut members = vec![first];
    if let Some(group) = group_of(state) {
        for (at, table) in tables.iter().enumerate() {
            if at != first && group_of(&*table.shard.core.state()?) == Some(group) {
                members.push(at);
            }
        }
    }
    Ok(members)
}

/// The steps that take the tables of `turn`, which are claimed, to one upper. A table that is there already has
/// none. It gives `None` if the shards changed in a way that calls for another try.
pub(super) fn plan_steps(
    load: &LoadRun,
    tables: &[TableTurn<'_>],
    turn: &[usize],
) -> Result<Option<Vec<PlannedStep>>> {
    let pin = |&at: &usize| tables[at].shard.core.pinned(|_| Ok(None));
    let pinned: Vec<_> = turn.iter().map(pin).collect::<Result<_>>()?;
    if members(tables, turn[0], &pinned[0].0)? != turn {
        return Ok(None);
    }
    // The group may have committed between two of the pins. All its members have the earlier upper's updates.
    let earliest: Frontier = pinned.iter().flat_map(|(state, _)| state.upper.to_vec()).collect();
    let mut steps = Vec::new();
    for (&at, (state, pin)) in turn.iter().zip(pinned) {
        let table = &tables[at];
        // A shard that is halfway into or out of the group can be behind the tables, which never go back.
        let upper = match table.progress() {
            Some(progress) => join(&progress.upper, &earliest),
            None => earliest.clone(),
        };
        // If since has passed that upper, compaction may have merged the times before it with later ones.
        let is_merged =
            state.time.before(&upper).is_some_and(|time| !state.since.less_equal(&time));
        if upper != state.upper && is_merged {
            return Ok(None);
        }
        if !table.is_at(&state, &upper) {
            let (step, window) = table.step(load, &state, &upper)?;
            steps.push(PlannedStep { table: at, step, window, _pin: pin });
        }
    }
    Ok(Some(steps))
}
