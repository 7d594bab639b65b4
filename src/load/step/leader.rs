//! The first worker's part: claiming tables, planning steps, committing them, and retrying.
//!
//! Tables take [turns](super::turn), alone or with the others of their group. A turn claims the tables whose
//! fences this run does not hold, begins a step for each that is behind, has the workers stage one after the
//! other, and commits them. Every failure takes one way back: abandon, pause, claim anew. The progress is read
//! *after* the claim, when no earlier attempt can commit any more.

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::Loaded;
use super::plan::StepCounts;
use super::progress::{FoundTable, ProgressRow, TableProgress};
use super::table::TableTurn;
use super::turn::{PlannedStep, members, plan_steps};
use super::window::{LoadRun, Order, StepWindow};
use crate::error::{Error, Result, err};
use crate::storage::Backoff;
use crate::time::Time;
use crate::{Arrow, Shard};

/// How long a destination that has never answered is tried, since its address may be mistyped.
const FIRST_PATIENCE: Duration = Duration::from_secs(5);

/// How long an idle load waits before it looks at its shards again.
const POLL: Duration = Duration::from_millis(100);

/// An attempt that takes this long to fail has timed out, or has wasted work.
const SLOW: Duration = Duration::from_secs(5);

/// How often a turn is planned again because its shards changed meanwhile, before that counts as a failure.
const PLAN_ATTEMPTS: usize = 100;

/// The failures of one turn.
struct Trouble {
    began: Instant,
    retried: Instant,
    slow: usize,
}

impl Trouble {
    /// Notes a failure, and says whether to give up. The back-off counts only its own pauses, and
    /// would repeat a step of hours dozens of times on a disk that is too small.
    fn is_hopeless(&mut self, patience: Duration) -> bool {
        self.slow += usize::from(self.retried.elapsed() >= SLOW);
        self.slow >= 2 && self.began.elapsed() >= patience
    }
}

pub(super) struct Leader<'a> {
    load: &'a LoadRun,
    /// What all fences of this run start with.
    run: String,
    claims: u64,
    hold: String,
    tables: Vec<TableTurn<'a>>,
    /// The tables that have yet to end a turn in this round, and whether the round has had anything to do.
    waiting: Vec<usize>,
    busy: bool,
    /// The tables whose turn it is: the first that is waiting, and the others of its group.
    turn: Vec<usize>,
    /// Those of them that are being worked on, for the message of a failure.
    working_on: Vec<usize>,
    /// The turn's steps that have not begun, and those that are under way and will commit as one.
    planned: Vec<PlannedStep>,
    begun: Vec<PlannedStep>,
    /// The counts of the steps in `begun` that the workers have staged, from the first.
    staged: Vec<StepCounts>,
    backoff: Backoff,
    trouble: Option<Trouble>,
}

impl<'a> Leader<'a> {
    pub fn new(load: &'a LoadRun) -> Self {
        let table = |shard: &'a Shard<Arrow, Time>| TableTurn {
            shard,
            claim: None,
            claimed: false,
            replace: load.options.replace,
            doubt: None,
            loaded: Loaded { shard: shard.name().to_owned(), ..Loaded::default() },
        };
        Self {
            load,
            run: Uuid::new_v4().simple().to_string(),
            claims: 0,
            hold: format!("load to {}", load.destination),
            tables: load.shards.iter().map(table).collect(),
            waiting: (0..load.shards.len()).collect(),
            busy: false,
            turn: Vec::new(),
            working_on: Vec::new(),
            planned: Vec::new(),
            begun: Vec::new(),
            staged: Vec::new(),
            backoff: Backoff::transient(load.options.patience.min(FIRST_PATIENCE)),
            trouble: None,
        }
    }

    /// Takes the workers' outcome of their last order, if they had one, and decides what they do next.
    pub fn next(&mut self, outcome: Result<StepCounts>) -> Result<Order> {
        if !self.begun.is_empty() {
            outcome.map(|counts| self.staged.push(counts)).or_else(|error| self.recover(error))?;
        }
        loop {
            if self.waiting.is_empty() {
                let open = self.tables.iter().find(|table| !table.loaded.upper.is_empty());
                let Some(open) = open.filter(|_| (self.load.options.follow)()) else {
                    return Ok(Order::Done(
                        self.tables.iter().map(|table| table.loaded.clone()).collect(),
                    ));
                };
                if !std::mem::take(&mut self.busy) {
                    open.shard.core.wait(open.shard.core.poll_interval(POLL));
                }
                self.waiting.extend(0..self.tables.len());
            }
            match self.advance() {
                Ok(Some(window)) => return Ok(Order::Load(window)),
                Ok(None) => self.pass(),
                Err(error) => self.recover(error)?,
            }
        }
    }

    /// Takes the turn on to the next step that the workers must stage. It gives `None` at the turn's end.
    fn advance(&mut self) -> Result<Option<StepWindow>> {
        if self.begun.is_empty() {
            self.planned = self.plan()?;
        } else if self.staged.len() == self.begun.len() {
            self.commit()?;
        }
        if self.begun.is_empty() && !self.planned.is_empty() {
            self.begin()?;
        }
        let Some(next) = self.begun.get(self.staged.len()) else { return Ok(None) };
        self.working_on = vec![next.table];
        Ok(Some(next.window.clone()))
    }

    /// Ends a turn whose tables are up to date.
    fn pass(&mut self) {
        for &at in &self.turn {
            let TableTurn { claim, loaded, .. } = &mut self.tables[at];
            if let Some((_, Some(progress))) = claim {
                (loaded.upper, loaded.nulled) = (progress.upper.clone(), progress.nulled);
            }
        }
        (self.backoff, self.trouble) = (Backoff::transient(self.load.options.patience), None);
        let turn = std::mem::take(&mut self.turn);
        self.waiting.retain(|at| !turn.contains(at));
    }

    /// Pauses before the turn is tried again, or gives the error that ends the load.
    fn recover(&mut self, error: Error) -> Result<()> {
        let destination = &self.load.destination;
        let steps: Vec<_> = self.begun.drain(..).map(|own| (own.table, own.step)).collect();
        (self.planned, self.staged) = Default::default();
        if steps.is_empty() {
            destination.abandon(None);
        }
        steps.iter().for_each(|(_, step)| destination.abandon(Some(step)));
        self.turn.iter().for_each(|&at| self.tables[at].claim = None);
        let name = |&at: &usize| format!("`{}`", self.tables[at].shard.name());
        let names = Vec::from_iter(self.working_on.iter().map(name));
        let shards = if names.len() == 1 { "shard" } else { "shards" };
        let place = format!("cannot load {shards} {} into {destination}", names.join(", "));
        let was_claimed = self.working_on.iter().any(|&at| self.tables[at].claimed);
        let said = error.to_string();
        let patience = if self.claims == 0 { FIRST_PATIENCE } else { self.load.options.patience };
        let hopeless = self.trouble.as_mut().is_some_and(|trouble| trouble.is_hopeless(patience));
        let error = match if hopeless { Err(error) } else { self.backoff.after(error) } {
            Ok(pause) => {
                if was_claimed && self.trouble.is_none() {
                    tracing::warn!("{place} for now, and will try again: {said}");
                }
                std::thread::sleep(pause);
                let now = Instant::now();
                self.trouble.get_or_insert(Trouble { began: now, retried: now, slow: 0 }).retried =
                    now;
                return Ok(());
            }
            Err(error) => error,
        };
        // The load that took over may have pulled anything from under this one.
        let look = |&(at, _): &(usize, _)| {
            destination.look(self.tables[at].shard.name()).ok().map(|found| (at, found))
        };
        let fenced =
            steps.iter().map_while(look).find_map(|(at, found)| self.check_fence(at, &found).err());
        Err(fenced.unwrap_or(error).context(place))
    }

    fn check_fence(&self, at: usize, found: &FoundTable) -> Result<()> {
        let ours = found.fence.as_ref().is_some_and(|fence| fence.starts_with(&self.run));
        if self.tables[at].claimed && !ours {
            let table = &found.table;
            return Err(err!(
                Conflict,
                "another load has taken over `{table}`, so this one is fenced and stops"
            ));
        }
        Ok(())
    }

    /// Fences all earlier attempts, of this run too, and learns how far they got.
    fn claim(&mut self, at: usize) -> Result<()> {
        let (destination, name) = (&self.load.destination, self.tables[at].shard.name());
        let found = destination.look(name)?;
        if self.claims == 0 {
            self.backoff = Backoff::transient(self.load.options.patience);
        }
        // Before the claim as well, so that a mistaken command does not stop a load that is right.
        self.check_fence(at, &found)?;
        self.tables[at].check(&found)?;
        self.claims += 1;
        let fence = format!("{}-{}", self.run, self.claims);
        let row = row(name, &found.table, &fence, None);
        unless_fenced(destination.claim(&row, found.fence.as_deref())?)?;
        self.tables[at].claimed = true;

        let found = destination.look(name)?;
        self.check_fence(at, &found)?;
        let table = &mut self.tables[at];
        table.check(&found)?;
        if let Some((progress, counts)) = table.doubt.take()
            && found.progress.as_ref() == Some(&progress)
            // A replacement can leave the progress as it was, and does no harm if it is repeated.
            && !table.replace
        {
            table.count(counts);
        }
        table.loaded.table = found.table;
        table.claim = Some((fence, found.progress.filter(|_| !table.replace)));
        table.keep_history(&self.hold)
    }

    /// Finds the tables whose turn it is, claims them, and gives their steps: none if they are up to date.
    fn plan(&mut self) -> Result<Vec<PlannedStep>> {
        let first = self.waiting[0];
        for _ in 0..PLAN_ATTEMPTS {
            self.working_on = vec![first];
            let state = self.tables[first].shard.core.state()?;
            self.turn = members(&self.tables, first, &state)?;
            for at in self.turn.clone() {
                if self.tables[at].claim.is_none() {
                    self.working_on = vec![at];
                    self.claim(at)?;
                }
            }
            self.working_on.clone_from(&self.turn);
            let mut is_behind = !self.tables[first].is_at(&state, &state.upper);
            for table in self.turn[1..].iter().map(|&at| &self.tables[at]) {
                let state = table.shard.core.state()?;
                is_behind |= !table.is_at(&state, &state.upper);
            }
            if !is_behind {
                return Ok(Vec::new());
            }
            let Some(steps) = plan_steps(self.load, &self.tables, &self.turn)? else { continue };
            if steps.is_empty() {
                // A shard that was left halfway into or out of the group holds the others back. Any write to
                // it completes its move.
                self.turn.iter().try_for_each(|&at| self.tables[at].keep_history(&self.hold))?;
            }
            return Ok(steps);
        }
        Err(err!(Transient, "the group keeps changing while its members are read"))
    }

    /// Begins all planned steps, or only the first if the destination cannot commit them as one.
    fn begin(&mut self) -> Result<()> {
        let destination = &self.load.destination;
        let count = if destination.commits_together() { self.planned.len() } else { 1 };
        self.begun.extend(self.planned.drain(..count));
        self.working_on = self.begun.iter().map(|own| own.table).collect();
        let steps: Vec<_> = self.begun.iter().map(|own| &own.step).collect();
        unless_fenced(destination.begin_together(&steps)?)
    }

    /// Commits the steps that are under way, all of which are staged.
    fn commit(&mut self) -> Result<()> {
        self.working_on = self.begun.iter().map(|own| own.table).collect();
        let mut rows = Vec::new();
        for (PlannedStep { table, step, .. }, &counts) in self.begun.iter().zip(&self.staged) {
            let (table, nulled) =
                (&mut self.tables[*table], step.next.nulled.saturating_add(counts.nulled));
            let progress = TableProgress { nulled, ..step.next.clone() };
            rows.push(row(table.shard.name(), &step.table, &step.fence, Some(progress.to_json()?)));
            table.doubt = Some((progress, counts));
        }
        let steps = self.begun.iter().zip(&rows).zip(&self.staged);
        let steps: Vec<_> = steps.map(|((own, row), &counts)| (&own.step, row, counts)).collect();
        unless_fenced(self.load.destination.commit_together(&steps)?)?;

        (self.staged, self.busy) = (Vec::new(), true);
        for PlannedStep { table, step, .. } in self.begun.drain(..) {
            let table = &mut self.tables[table];
            let Some((progress, counts)) = table.doubt.take() else { continue };
            table.count(counts);
            let (shard, upper) = (table.shard.name(), &progress.upper);
            tracing::info!(shard, ?upper, counts.inserted, counts.deleted, "loaded");
            if counts.nulled > 0 {
                tracing::warn!(
                    shard,
                    count = counts.nulled,
                    "stored null for values that the destination cannot hold"
                );
            }
            table.claim = Some((step.fence, Some(progress)));
        }
        self.working_on.iter().try_for_each(|&at| self.tables[at].keep_history(&self.hold))
    }
}

fn row(shard: &str, table: &str, fence: &str, progress: Option<String>) -> ProgressRow {
    let (table, fence) = (table.to_owned(), fence.to_owned());
    ProgressRow::new(table, ProgressRow::spell(shard), ProgressRow::FORMAT, fence, progress)
}

/// Turns a destination's word that the fence is not the expected one into a failure. It is transient,
/// since only the next look can tell whose the fence is.
fn unless_fenced(is_ours: bool) -> Result<()> {
    if is_ours { Ok(()) } else { Err(err!(Transient, "another load has claimed the table")) }
}
