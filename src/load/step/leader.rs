//! The first worker's part: claiming tables, planning steps, committing them, and retrying.
//!
//! Tables take turns. A turn claims the table if this run does not hold its fence, begins a step if the shard
//! is ahead, and commits once the workers have staged it. Every failure takes one way back: abandon, pause,
//! claim anew. The progress is read *after* the claim, when no earlier attempt can commit any more.

use std::time::{Duration, Instant};

use differential_dataflow::lattice::Lattice;
use uuid::Uuid;

use super::Loaded;
use super::plan::{Step, StepCounts, TableSetup};
use super::progress::{FoundTable, ProgressRow, TableProgress};
use super::table::{TableTurn, setup};
use super::window::{LoadRun, Order, StepWindow};
use crate::error::{Error, ErrorKind, Result, err};
use crate::shard::Pin;
use crate::storage::Backoff;
use crate::time::{Frontier, Time};
use crate::{Arrow, Shard};

/// How long a destination that has never answered is tried, since its address may be mistyped.
const FIRST_PATIENCE: Duration = Duration::from_secs(5);

/// How long an idle load waits before it looks at its shards again.
const POLL: Duration = Duration::from_millis(100);

/// An attempt that takes this long to fail has timed out, or has wasted work.
const SLOW: Duration = Duration::from_secs(5);

/// The failures of one table since it was last up to date.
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
    /// The table whose turn it is, and whether this round has had anything to do.
    turn: usize,
    busy: bool,
    /// The step under way. The pin keeps its parts.
    current: Option<(Step, Option<Pin>)>,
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
            turn: 0,
            busy: false,
            current: None,
            backoff: Backoff::transient(load.options.patience.min(FIRST_PATIENCE)),
            trouble: None,
        }
    }

    /// Ends the step under way, if any, with the workers' outcome, and decides what they do next.
    pub fn next(&mut self, outcome: Result<StepCounts>) -> Result<Order> {
        if self.current.is_some() {
            outcome.and_then(|counts| self.commit(counts)).or_else(|error| self.recover(error))?;
        }
        loop {
            if self.turn == self.tables.len() {
                let open = self.tables.iter().find(|table| !table.loaded.upper.is_empty());
                let Some(open) = open.filter(|_| (self.load.options.follow)()) else {
                    return Ok(Order::Done(
                        self.tables.iter().map(|table| table.loaded.clone()).collect(),
                    ));
                };
                if !std::mem::take(&mut self.busy) {
                    open.shard.core.wait(POLL);
                }
                self.turn = 0;
            }
            match self.plan() {
                Ok(Some(window)) => return Ok(Order::Load(window)),
                Ok(None) => self.pass(),
                Err(error) => self.recover(error)?,
            }
        }
    }

    /// Moves on from a table that is up to date.
    fn pass(&mut self) {
        let table = &mut self.tables[self.turn];
        if let Some((_, Some(progress))) = &table.claim {
            (table.loaded.upper, table.loaded.nulled) = (progress.upper.clone(), progress.nulled);
        }
        (self.backoff, self.trouble) = (Backoff::transient(self.load.options.patience), None);
        self.turn += 1;
    }

    /// Pauses before the table is tried again, or gives the error that ends the load.
    fn recover(&mut self, error: Error) -> Result<()> {
        let (destination, step) =
            (&self.load.destination, self.current.take().map(|(step, _)| step));
        destination.abandon(step.as_ref());
        let table = &mut self.tables[self.turn];
        let place = format!("cannot load shard `{}` into {destination}", table.shard.name());
        table.claim = None;
        let said = error.to_string();
        let patience = if self.claims == 0 { FIRST_PATIENCE } else { self.load.options.patience };
        let hopeless = self.trouble.as_mut().is_some_and(|trouble| trouble.is_hopeless(patience));
        let error = match if hopeless { Err(error) } else { self.backoff.after(error) } {
            Ok(pause) => {
                if table.claimed && self.trouble.is_none() {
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
        let found = step.and_then(|_| destination.look(table.shard.name()).ok());
        let fenced = found.and_then(|found| self.check_fence(&found).err());
        Err(fenced.unwrap_or(error).context(place))
    }

    fn check_fence(&self, found: &FoundTable) -> Result<()> {
        let ours = found.fence.as_ref().is_some_and(|fence| fence.starts_with(&self.run));
        if self.tables[self.turn].claimed && !ours {
            let table = &found.table;
            return Err(err!(
                Conflict,
                "another load has taken over `{table}`, so this one is fenced and stops"
            ));
        }
        Ok(())
    }

    /// Fences all earlier attempts, of this run too, and learns how far they got.
    fn claim(&mut self) -> Result<(String, Option<TableProgress>)> {
        let (destination, name) = (&self.load.destination, self.tables[self.turn].shard.name());
        let found = destination.look(name)?;
        if self.claims == 0 {
            self.backoff = Backoff::transient(self.load.options.patience);
        }
        // Before the claim as well, so that a mistaken command does not stop a load that is right.
        self.check_fence(&found)?;
        self.tables[self.turn].check(&found)?;
        self.claims += 1;
        let fence = format!("{}-{}", self.run, self.claims);
        let row = row(name, &found.table, &fence, None);
        unless_fenced(destination.claim(&row, found.fence.as_deref())?)?;
        self.tables[self.turn].claimed = true;

        let found = destination.look(name)?;
        self.check_fence(&found)?;
        let table = &mut self.tables[self.turn];
        table.check(&found)?;
        if let Some((progress, counts)) = table.doubt.take()
            && found.progress.as_ref() == Some(&progress)
            // A replacement can leave the progress as it was, and does no harm if it is repeated.
            && !table.replace
        {
            table.count(counts);
        }
        table.loaded.table = found.table;
        let progress = found.progress.filter(|_| !table.replace);
        self.keep_history(progress.as_ref())?;
        Ok((fence, progress))
    }

    /// Moves the hold to where the step after `progress` starts, or as near as since allows.
    fn keep_history(&self, progress: Option<&TableProgress>) -> Result<()> {
        let shard = self.tables[self.turn].shard;
        let time = &shard.core.layout().time;
        let upper = progress
            .map_or_else(|| Ok(time.start()), |progress| time.erase_frontier(&progress.upper))?;
        let held = match time.before(&upper) {
            Some(before) => {
                let since = shard.since()?;
                shard.hold(&self.hold, &since.iter().fold(before, |held, since| held.join(since)))
            }
            None if shard.core.state()?.holds.contains_key(&self.hold) => {
                shard.release_hold(&self.hold)
            }
            None => Ok(()),
        };
        // Since has moved on meanwhile. The next step checks it, and at worst refills the table.
        held.or_else(
            |error| if error.kind() == ErrorKind::Unreadable { Ok(()) } else { Err(error) },
        )
    }

    /// Begins the next step of the table whose turn it is, unless it is up to date.
    fn plan(&mut self) -> Result<Option<StepWindow>> {
        if self.tables[self.turn].claim.is_none() {
            self.tables[self.turn].claim = Some(self.claim()?);
        }
        let (table, destination) = (&self.tables[self.turn], &self.load.destination);
        let (core, Some((fence, progress))) = (&table.shard.core, &table.claim) else {
            return Ok(None);
        };
        let state = core.state()?;
        if progress.as_ref().is_some_and(|progress| {
            progress.schema.version() == state.schema.version()
                && Frontier::from(progress.upper.clone()) == state.upper
        }) {
            return Ok(None);
        }
        let (state, pin) = core.pinned(|_| Ok(None))?;
        let setup = match progress {
            None if table.replace => TableSetup::Replace,
            None => TableSetup::Create,
            Some(progress) => setup(&core.name, progress, &state),
        };
        let kept = progress.as_ref().filter(|_| matches!(setup, TableSetup::Extend { .. }));
        let named = progress.as_ref().map(|progress| progress.columns.clone()).unwrap_or_default();
        let fields = state.schema.fields();
        let next = TableProgress {
            store_id: core.store_id(),
            shard_id: state.id,
            upper: state.upper.to_vec(),
            schema: crate::Schema::clone(&state.schema),
            columns: destination
                .column_rules()
                .extend(named, fields.iter().map(|field| field.name().as_str())),
            nulled: kept.map_or(0, |progress| progress.nulled),
        };
        let from =
            kept.map_or_else(|| state.time.start(), |progress| progress.upper.clone().into());
        let step = Step {
            table: table.loaded.table.clone(),
            fence: fence.clone(),
            setup,
            next,
            bad_values: self.load.options.bad_values,
            nulled: 0.into(),
        };
        let window = StepWindow::new(&core.name, &step, &state, from)?;
        unless_fenced(destination.begin(&self.current.insert((step, pin)).0)?)?;
        Ok(Some(window))
    }

    fn commit(&mut self, counts: StepCounts) -> Result<()> {
        let (Some((step, _)), table) = (&self.current, &mut self.tables[self.turn]) else {
            return Ok(());
        };
        let progress = TableProgress {
            nulled: step.next.nulled.saturating_add(counts.nulled),
            ..step.next.clone()
        };
        table.doubt = Some((progress.clone(), counts));
        let row = row(table.shard.name(), &step.table, &step.fence, Some(progress.to_json()?));
        unless_fenced(self.load.destination.commit(step, &row, counts)?)?;
        table.doubt = None;
        table.count(counts);
        table.claim = Some((step.fence.clone(), Some(progress.clone())));
        let (shard, upper) = (table.shard.name(), &progress.upper);
        tracing::info!(shard, ?upper, counts.inserted, counts.deleted, "loaded");
        if counts.nulled > 0 {
            tracing::warn!(
                shard,
                count = counts.nulled,
                "stored null for values that the destination cannot hold"
            );
        }
        (self.current, self.busy) = (None, true);
        self.keep_history(Some(&progress))?;
        self.pass();
        Ok(())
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
