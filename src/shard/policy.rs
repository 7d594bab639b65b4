//! Which runs to compact next. Pure.
//!
//! Runs are merged when enough of them are of similar size: the largest at most a quarter of all
//! that are merged. So a row's run grows fourfold with each rewrite, and it is rewritten at most
//! log₄(updates) times. Where no merge is due, sizes grow geometrically, so the number of runs is
//! logarithmic too.
//!
//! A job's state is merged sooner than other shards, because each step looks its keys up in every run.

use std::sync::Arc;

use super::State;
use crate::batch::Run;
use crate::time::Frontier;

/// Inline runs are flushed to a part when they have this many bytes, or are this many.
pub(super) const INLINE_BYTES: u64 = 512 << 10;
pub(super) const INLINE_RUNS: usize = 256;

/// The size from which a run counts as large.
const LARGE_BYTES: u64 = 4 << 20;

/// How many runs of a job's state it takes for a merge. The largest may then be a third of all.
const STATE_FAN_IN: usize = 4;

/// Small and large runs are compacted apart, so that a long merge does not hold up the quick ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Small,
    Large,
}

impl Class {
    fn of(run: &Run) -> Self {
        if run.bytes < LARGE_BYTES { Self::Small } else { Self::Large }
    }

    /// How many runs it takes for a merge. Large ones wait longer, as rewriting them costs more.
    fn fan_in(self) -> usize {
        match self {
            Self::Small => 8,
            Self::Large => 16,
        }
    }
}

/// Runs of one class that are due to be merged, out of those that are `free`.
pub(super) fn due(
    state: &State,
    class: Class,
    free: impl Fn(&Run) -> bool,
) -> Option<Vec<Arc<Run>>> {
    let floor = state.held_back(&state.since);
    [(&state.runs, &floor), (&state.tombstones, &Frontier::new())].into_iter().find_map(
        |(runs, floor)| {
            let eligible = runs.iter().filter(|run| Class::of(run) == class && free(run));
            let (inline, mut stored): (Vec<_>, Vec<_>) = eligible.partition(|run| run.is_inline());
            stored.sort_by_key(|run| run.updates);
            let full = inline.len() >= INLINE_RUNS
                || inline.iter().map(|run| run.bytes).sum::<u64>() >= INLINE_BYTES;
            let disordered = stored.iter().position(|run| !state.schema.keeps_order_of(run.schema));
            // A run from before a column became text is sorted anew by every read, until rewritten.
            let chosen = match disordered {
                _ if full => &inline[..],
                Some(index) => &stored[index..=index],
                None if mostly_cancels(&stored, floor) => &stored[..],
                None => &stored[..similar(&stored, class, state.schema.is_hashed())?],
            };
            Some(chosen.iter().map(|run| Arc::clone(run)).collect())
        },
    )
}

/// How many of the smallest runs are alike enough to merge, if those are enough for a merge.
fn similar(ascending: &[&Arc<Run>], class: Class, is_state: bool) -> Option<usize> {
    let (growth, fan_in) = if is_state { (3, STATE_FAN_IN) } else { (4, class.fan_in()) };
    let sums = ascending.iter().scan(0, |sum, run| {
        *sum += run.updates;
        Some((*sum, run.updates))
    });
    let alike = sums.zip(1..).filter(|((sum, largest), _)| largest * growth <= *sum);
    let counts: Vec<usize> = alike.map(|(_, count)| count).collect();
    let most = *counts.last().filter(|most| **most >= fan_in)?;
    // Many large runs, as the workers of a cluster leave them, are several merges, for several processes.
    let each = Class::Large.fan_in();
    match class == Class::Large && most >= 2 * each {
        true => counts.into_iter().find(|count| *count >= each),
        false => Some(most),
    }
}

/// Whether history that nobody can read any more makes up half of the runs. The largest run's own
/// retractions do not count: they may be what an earlier merge could not cancel.
fn mostly_cancels(ascending: &[&Arc<Run>], floor: &Frontier) -> bool {
    let Some((_, others)) = ascending.split_last() else { return false };
    let past = |run: &&&Arc<Run>| {
        floor.iter().all(|time| timely::PartialOrder::less_equal(&run.span.greatest, time))
    };
    let retractions: u64 = others.iter().filter(past).map(|run| run.retractions).sum();
    retractions * 4 >= ascending.iter().map(|run| run.updates).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::batch::{Part, Schema};
    use crate::time::{Span, Time, TimeType};

    fn run(updates: u64) -> Arc<Run> {
        let part = Part {
            key: String::new(),
            bytes: updates * 16,
            updates,
            checksum: 0,
            footer_bytes: 0,
            footer_checksum: 0,
            memory: 0,
            bounds: None,
        };
        let span = Span { least: Time::from(1), greatest: Time::from(1) };
        let (id, inline) = (uuid::Uuid::new_v4(), Default::default());
        Arc::new(Run {
            id,
            schema: 0,
            span,
            updates,
            retractions: 0,
            bytes: part.bytes,
            parts: vec![part],
            inline,
        })
    }

    #[test]
    fn runs_and_rewrites_grow_logarithmically() {
        let field = arrow_schema::Field::new("n", arrow_schema::DataType::Int64, false);
        let schema = Arc::new(Schema::new([field]).unwrap());
        let mut random = fastrand::Rng::with_seed(1);
        for spread in [0, 16] {
            let mut state =
                State::new(uuid::Uuid::nil(), TimeType::of::<u64>(), Arc::clone(&schema), None);
            let (mut appended, mut rewritten, mut most) = (0, 0, 0);
            for _ in 0..20_000 {
                let updates = 100 << random.u32(0..=spread);
                appended += updates;
                state.runs.push(run(updates));
                while let Some(inputs) =
                    [Class::Small, Class::Large].into_iter().find_map(|c| due(&state, c, |_| true))
                {
                    let updates = inputs.iter().map(|run| run.updates).sum();
                    state.runs.retain(|run| inputs.iter().all(|input| input.id != run.id));
                    state.runs.push(run(updates));
                    rewritten += updates;
                }
                most = most.max(state.runs.len());
            }
            assert!(most <= 45, "{most} runs");
            assert!(rewritten <= 7 * appended, "{} rewrites a row", rewritten / appended);
        }
    }
}
