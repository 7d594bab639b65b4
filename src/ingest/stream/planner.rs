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
use super::checkpoints::{CheckpointAfter, Pace};
use super::feed::{Feed, FeedMessage};
use super::overlap::{Overlap, SavedOverlap};
use super::saved::IngestCheckpoint;
use super::sequential::SequentialRead;
use super::setup::RunSetup;
use super::task::{Answer, Portable, StreamTask, Work};
use crate::batch::{Schema, Share};
use crate::dataflow::source::TaskQueue;
use crate::error::{Error, Result, err};
use crate::ingest::mode::IngestMode;

/// How often the planner looks for answers, and whether it should stop, while the stream is silent.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(200);

/// How long a failing run waits for the checkpoints before the failure to commit.
const COMMIT_PATIENCE: Duration = Duration::from_secs(600);

/// What the planner must know of a task when its answer comes.
pub(super) enum TaskNote<Slice> {
    Slice(Slice),
    /// The marker of a checkpoint, with the state if the stream gave it, and whether it is the last.
    Checkpoint {
        time: u64,
        state: Option<Arc<str>>,
        last: bool,
    },
    Nothing,
}

pub(super) type StreamQueue<'a, S> = TaskQueue<
    'a,
    u64,
    StreamTask<<S as IncrementalStream>::Slice>,
    Answer,
    TaskNote<<S as IncrementalStream>::Slice>,
>;

/// Why a run ends early.
enum EarlyEnd {
    Failed(Error),
    Widen(Schema),
}

impl From<Error> for EarlyEnd {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Planner<'a, 'p, S: IncrementalStream> {
    plan: &'a mut StreamQueue<'p, S>,
    stream: S,
    setup: &'a RunSetup,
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

/// Plans one run of `stream`. `saved` is there if the stream was given a state, and has that state's overlap.
pub(super) fn plan<S: IncrementalStream>(
    plan: &mut StreamQueue<'_, S>,
    mut stream: S,
    setup: &Arc<RunSetup>,
    saved: Option<Option<SavedOverlap>>,
) -> Result<()> {
    plan.advance(Antichain::from_elem(setup.time))?;
    if saved.is_some() {
        stream.acknowledge(stream.state())?;
    }
    let checkpoints = stream.checkpoints()?;
    let (patience, mut linger) = (checkpoints.patience, Duration::MAX);
    let feed = match checkpoints.pace {
        Pace::Slices(slices) => {
            linger = patience;
            Feed::start(move |feed| feed.send_slices(slices))?
        }
        Pace::Every { is_exact: true, .. } if !setup.resumable => {
            return Err(err!(
                InvalidInput,
                "a stream that checkpoints by position must be resumable"
            ));
        }
        Pace::Every { slice, is_exact: false, .. } if setup.cursor.is_none() => {
            Feed::start(move |feed| feed.send(FeedMessage::Slice(slice, CheckpointAfter::Now)))?
        }
        Pace::Every { records: every, slice, is_exact } => {
            let mut overlap = None;
            if let Some(cursor) = setup.cursor.as_ref().filter(|_| !is_exact) {
                let filters = setup.mode != IngestMode::Upsert;
                let overlap =
                    overlap.insert(Overlap::new(&setup.layout, cursor, &setup.options, filters)?);
                if let Some(saved) = saved {
                    let share = Share::join(setup.options.buffer.clone());
                    overlap.restore(saved.as_ref(), &setup.core, share)?;
                }
            }
            let (stream, setup) = (stream.clone(), Arc::clone(setup));
            let reading = SequentialRead { stream, slice, setup, overlap, every, patience };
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
        EarlyEnd::Failed(error) => Err(error),
        EarlyEnd::Widen(schema) => Err(setup.widen(&schema, planner.frontier)),
    }
}

impl<S: IncrementalStream> Planner<'_, '_, S> {
    fn follow(
        &mut self,
        feed: &Receiver<Result<FeedMessage<S::Slice>>>,
        linger: Duration,
    ) -> Result<(), EarlyEnd> {
        let mut may_close = true;
        let ended = loop {
            while let Some(answer) = self.plan.due_answer()? {
                self.settle(answer)?;
            }
            let fed =
                match feed.recv_timeout(if self.plan.is_idle() { IDLE_POLL } else { BUSY_POLL }) {
                    Err(cause) if cause.is_timeout() => Ok(FeedMessage::Idle),
                    received => received.map_err(Error::internal)?,
                };
            match fed {
                Ok(FeedMessage::Slice(slice, checkpoint)) => {
                    self.assign(Work::Slice(Portable::new(slice.clone())), TaskNote::Slice(slice))?;
                    may_close = checkpoint != CheckpointAfter::Never;
                    if checkpoint == CheckpointAfter::Now {
                        self.close(false)?;
                    }
                }
                Ok(FeedMessage::Rows(page)) => {
                    self.assign(Work::Rows(vec![page]), TaskNote::Nothing)?
                }
                Ok(FeedMessage::State(state, last)) => {
                    self.given_is_new |=
                        Some(&state) != self.given.as_ref().or(self.setup.checkpoint.as_ref());
                    self.given = Some(state);
                    if !last {
                        self.close(false)?;
                    }
                }
                Ok(FeedMessage::Idle) => {}
                Ok(FeedMessage::End) => break self.close(true).map_err(EarlyEnd::from),
                Ok(FeedMessage::Widen(schema)) => break Err(EarlyEnd::Widen(schema)),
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

    fn assign(&mut self, work: Work<S::Slice>, kept: TaskNote<S::Slice>) -> Result<()> {
        self.opened.get_or_insert_with(Instant::now);
        self.tasks += 1;
        self.plan.assign(StreamTask { time: self.time, number: self.tasks, work }, kept)
    }

    /// Marks a checkpoint after the tasks so far, if there is anything for it to save.
    fn close(&mut self, last: bool) -> Result<()> {
        let replaces = last && self.setup.mode == IngestMode::Overwrite;
        if (last || !self.setup.one_commit)
            && (self.opened.is_some() || self.given_is_new || replaces)
        {
            let kept = TaskNote::Checkpoint { time: self.time, state: self.given.clone(), last };
            self.plan.assign_again(
                StreamTask { time: self.time, number: 0, work: Work::Marker },
                kept,
            )?;
            (self.time, self.opened, self.given_is_new) =
                (self.time.saturating_add(1), None, false);
        }
        Ok(())
    }

    fn settle(&mut self, (kept, answer): (TaskNote<S::Slice>, Answer)) -> Result<(), EarlyEnd> {
        let derived = match answer {
            Answer::Failed(error) => return Err(error.into()),
            Answer::Widen(schema) => return Err(EarlyEnd::Widen(schema.into_inner()?)),
            Answer::Done { records, derived } => {
                self.setup.options.progress.0.records.fetch_add(records, Relaxed);
                derived
            }
        };
        match kept {
            TaskNote::Slice(slice) => {
                let derived = derived
                    .as_deref()
                    .map(serde_json::from_str)
                    .transpose()
                    .map_err(Error::internal)?;
                self.stream.finish_slice(&slice, derived);
            }
            TaskNote::Checkpoint { time, state, last } => {
                let own = || {
                    IngestCheckpoint {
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
                        StreamTask { time, number: 0, work: Work::Checkpoint(state) },
                        TaskNote::Nothing,
                    )?;
                }
                // The last time is closed by the end of the stream, which commits only if it must.
                if !last {
                    self.frontier = time.saturating_add(1);
                    self.plan.advance(Antichain::from_elem(self.frontier))?;
                }
            }
            TaskNote::Nothing => {}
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
