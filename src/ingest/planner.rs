//! Gives each of a stream's records its timestamp, and closes a timestamp at each checkpoint.
//!
//! Answers come back in the order of their tasks. So when the answer to a checkpoint's marker comes,
//! every slice before it has been emitted and has moved the state, and none after it has.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use timely::progress::Antichain;

use super::IncrementalStream;
use super::IngestMode;
use super::ascending::Ascending;
use super::feed::{Fed, Feed};
use super::overlap::{Overlap, SavedOverlap};
use super::saved::Saved;
use super::source::Setup;
use super::stream::{Checkpoint, Pace};
use super::task::{Answer, Portable, Task, Work};
use crate::batch::{Schema, Share};
use crate::dataflow::dispatch::Plan;
use crate::error::{Error, Result, err};
use crate::shard::State;

/// How often the planner looks for answers, and whether it should stop, while the stream is silent.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(200);

/// How long a failing run waits for the checkpoints before the failure to commit.
const COMMIT_PATIENCE: Duration = Duration::from_secs(600);

pub(super) enum Kept<Slice> {
    Slice(Slice),
    /// The marker of a checkpoint, with the state if the stream gave it, and whether it is the last.
    Checkpoint {
        time: u64,
        state: Option<Arc<str>>,
        last: bool,
    },
    Nothing,
}

pub(super) type StreamPlan<'a, S> = Plan<
    'a,
    u64,
    Task<<S as IncrementalStream>::Slice>,
    Answer,
    Kept<<S as IncrementalStream>::Slice>,
>;

/// Why a run ends early.
enum Stop {
    Failed(Error),
    Widen(Schema),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Planner<'a, 'p, S: IncrementalStream> {
    plan: &'a mut StreamPlan<'p, S>,
    stream: S,
    setup: &'a Setup,
    /// The time of the tasks that are handed out now, and when its first was.
    time: u64,
    opened: Option<Instant>,
    /// The first time that has not been closed.
    frontier: u64,
    tasks: u64,
    /// The state that the stream gave last, and whether it differs from the one that was saved last.
    given: Option<Arc<str>>,
    given_is_new: bool,
}

pub(super) fn plan<S: IncrementalStream>(
    plan: &mut StreamPlan<'_, S>,
    mut stream: S,
    setup: &Arc<Setup>,
    saved: Option<Option<SavedOverlap>>,
) -> Result<()> {
    plan.advance(Antichain::from_elem(setup.time))?;
    let checkpoints = stream.checkpoints()?;
    let (patience, mut linger) = (checkpoints.patience, Duration::MAX);
    let feed = match (checkpoints.pace, setup.cursor.clone()) {
        (Pace::Slices(slices), _) => {
            linger = patience;
            Feed::start(move |feed| feed.send_slices(slices))?
        }
        (Pace::Every(_, slice), None) => {
            Feed::start(move |feed| feed.send(Fed::Slice(slice, Checkpoint::Now)))?
        }
        (Pace::Every(every, slice), Some(cursor)) => {
            let mut overlap = Overlap::new(
                &setup.layout,
                &cursor,
                &setup.options,
                setup.mode != IngestMode::Upsert,
            )?;
            if let Some(saved) = saved {
                overlap.restore(
                    saved.as_ref(),
                    &setup.core,
                    Share::join(setup.options.buffer.clone()),
                )?;
            }
            let reading = Ascending {
                stream: stream.clone(),
                slice,
                setup: Arc::clone(setup),
                overlap,
                cursor,
                every,
                patience,
            };
            Feed::start(move |feed| reading.read(feed))?
        }
    };
    let (time, frontier) = (setup.time, setup.time);
    let mut planner = Planner {
        plan,
        stream,
        setup,
        time,
        opened: None,
        frontier,
        tasks: 0,
        given: None,
        given_is_new: false,
    };
    let Err(stop) = planner.follow(&feed, linger) else { return Ok(()) };
    drop(feed);
    planner.await_commits()?;
    match stop {
        Stop::Failed(error) => Err(error),
        Stop::Widen(schema) => Err(setup.widen(&schema, planner.frontier)),
    }
}

impl<S: IncrementalStream> Planner<'_, '_, S> {
    fn follow(
        &mut self,
        feed: &Receiver<Result<Fed<S::Slice>>>,
        linger: Duration,
    ) -> Result<(), Stop> {
        let mut may_close = true;
        let ended = loop {
            while let Some(answer) = self.plan.due_answer()? {
                self.settle(answer)?;
            }
            let fed =
                match feed.recv_timeout(if self.plan.is_idle() { IDLE_POLL } else { BUSY_POLL }) {
                    Err(cause) if cause.is_timeout() => Ok(Fed::Idle),
                    received => received.map_err(Error::internal)?,
                };
            match fed {
                Ok(Fed::Slice(slice, checkpoint)) => {
                    self.assign(Work::Slice(Portable::new(slice.clone())), Kept::Slice(slice))?;
                    may_close = checkpoint != Checkpoint::Never;
                    if checkpoint == Checkpoint::Now {
                        self.close(false)?;
                    }
                }
                Ok(Fed::Rows(page)) => self.assign(Work::Rows(vec![page]), Kept::Nothing)?,
                Ok(Fed::State(state, last)) => {
                    self.given_is_new |=
                        Some(&state) != self.given.as_ref().or(self.setup.checkpoint.as_ref());
                    self.given = Some(state);
                    if !last {
                        self.close(false)?;
                    }
                }
                Ok(Fed::Idle) => {}
                Ok(Fed::End) => break self.close(true).map_err(Stop::from),
                Ok(Fed::Widen(schema)) => break Err(Stop::Widen(schema)),
                Err(error) => break Err(error.into()),
            }
            if may_close
                && self.opened.is_some_and(|opened| opened.elapsed() >= linger)
                && feed.is_empty()
            {
                self.close(false)?;
            }
        };
        // What came before the end still counts, and so does an earlier failure.
        while let Some(answer) = self.plan.answer(Duration::MAX)? {
            self.settle(answer)?;
        }
        ended
    }

    fn assign(&mut self, work: Work<S::Slice>, kept: Kept<S::Slice>) -> Result<()> {
        self.opened.get_or_insert_with(Instant::now);
        self.tasks += 1;
        self.plan.assign(Task { time: self.time, number: self.tasks, work }, kept)
    }

    /// Marks a checkpoint after the tasks so far, if there is anything for it to save.
    fn close(&mut self, last: bool) -> Result<()> {
        let replaces = last && self.setup.mode == IngestMode::Overwrite;
        if (last || !self.setup.one_commit)
            && (self.opened.is_some() || self.given_is_new || replaces)
        {
            let kept = Kept::Checkpoint { time: self.time, state: self.given.clone(), last };
            self.plan
                .assign_again(Task { time: self.time, number: 0, work: Work::Marker }, kept)?;
            (self.time, self.opened, self.given_is_new) =
                (self.time.saturating_add(1), None, false);
        }
        Ok(())
    }

    fn settle(&mut self, (kept, answer): (Kept<S::Slice>, Answer)) -> Result<(), Stop> {
        let derived = match answer {
            Answer::Failed(error) => return Err(error.into()),
            Answer::Widen(schema) => return Err(Stop::Widen(schema.into_inner()?)),
            Answer::Done { records, derived } => {
                self.setup.options.progress.0.records.fetch_add(records, Relaxed);
                derived
            }
        };
        match kept {
            Kept::Slice(slice) => {
                let derived = derived
                    .as_deref()
                    .map(serde_json::from_str)
                    .transpose()
                    .map_err(Error::internal)?;
                self.stream.finish_slice(&slice, derived);
            }
            Kept::Checkpoint { time, state, last } => {
                let own = || {
                    Saved {
                        state: self.stream.state(),
                        cursor: self.setup.cursor.clone(),
                        overlap: None,
                    }
                    .text()
                };
                // A full refresh has no state, and ends the one that was there.
                let state =
                    if self.setup.resumable { state.map_or_else(own, Ok)? } else { "null".into() };
                if self.setup.resumable || self.setup.checkpoint.is_some() {
                    self.plan.assign_again(
                        Task { time, number: 0, work: Work::Checkpoint(state) },
                        Kept::Nothing,
                    )?;
                }
                // The last time is closed by the end of the stream, which commits only if it must.
                if !last {
                    self.frontier = time.saturating_add(1);
                    self.plan.advance(Antichain::from_elem(self.frontier))?;
                }
            }
            Kept::Nothing => {}
        }
        Ok(())
    }

    /// Lets the checkpoints that were closed commit, before the failure stops the sink.
    fn await_commits(&mut self) -> Result<()> {
        let started = Instant::now();
        // If it is the sink that has failed, there is nothing to wait for.
        self.plan.check()?;
        while self.setup.core.state()?.upper.less_than(&self.frontier.into())
            && started.elapsed() < COMMIT_PATIENCE
        {
            self.plan.check()?;
            self.setup.core.wait(IDLE_POLL);
        }
        Ok(())
    }
}

impl Setup {
    /// Changes the shard, which this run has brought to `upper`, to hold rows of `schema`. Gives the
    /// error that ends the run.
    fn widen(&self, schema: &Schema, upper: u64) -> Error {
        let expected = Antichain::from_elem(upper.into());
        // A run that started again after another ingester would go on from that one's state.
        let is_alone = |state: Arc<State>| match state.upper == expected {
            true => Ok(state),
            false => Err(self.core.overtaken(&expected, &state.upper)),
        };
        let evolved = self.core.state().and_then(is_alone).and_then(|_| self.shard.evolve(schema));
        match evolved.and_then(|()| self.core.state()).and_then(is_alone) {
            Err(error) => error,
            // Starting again would meet the same rows with the same columns.
            Ok(state) if state.schema == self.layout.schema => {
                err!(TypeMismatch, "it cannot hold rows of {schema}")
            }
            Ok(state) => err!(
                SchemaChanged,
                "its columns changed to {}: run the ingest again to go on",
                state.schema
            ),
        }
    }
}
