//! One `read` of a connector, from its saved state to its last commit.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use parking_lot::Mutex;

use super::catalog::Index;
use super::commit::{Committer, in_parallel};
use super::intake::Intake;
use super::message::{Descriptor, State};
use super::pace::Commits;
use super::parse::{Event, Output, Parser};
use super::process::{Process, TICK};
use super::shard::{self, Outlet};
use super::{Airbyte, AirbyteConnection, AirbyteHandle, StreamSummary, group};
use crate::error::Result;
use crate::shard::{Store, blame};

/// How many shards are written at once. Each takes a row group of memory for every column.
const WRITERS: usize = 4;

/// How many streams that nobody asked for are warned of.
const MAX_STRAYS: usize = 100;

pub fn run(connection: &AirbyteConnection, store: &Store) -> Result<()> {
    let AirbyteConnection { airbyte, streams } = connection;
    let names = shard::names(store, &airbyte.prefix, streams)?;
    let opened = Mutex::new(Vec::new());
    in_parallel(
        names.iter().zip(streams).enumerate().collect(),
        WRITERS,
        |(at, (name, stream))| {
            let outlet = Outlet::open(store, name, stream, &airbyte.buffer);
            opened.lock().push((at, outlet.map_err(|error| blame(name, error))?));
            Ok(())
        },
    )?;
    let mut opened = opened.into_inner();
    opened.sort_by_key(|(at, _)| *at);
    let (mut outlets, tables): (Vec<_>, Vec<_>) = opened.into_iter().map(|(_, both)| both).unzip();
    let Some(options) = outlets.first().map(|outlet| outlet.target.options.clone()) else {
        tracing::warn!("the catalog has no streams, so there is nothing to sync");
        return Ok(());
    };
    let index = Index::new(streams);
    let (group, states) = group::resume(store, &mut outlets, &index, &options)?;

    let summary = |shard| StreamSummary { shard, ..StreamSummary::default() };
    *airbyte.handle.0.summaries.lock() = names.into_iter().map(summary).collect();
    let intake = Intake::new(&outlets, &options)?;
    // A few blocks for each thread are in flight, and together they get a part of the budget.
    let threads = airbyte.workers.min(intake.limit >> 20).max(1);
    let block_bytes = (intake.limit / 16 / threads).clamp(64 << 10, 2 << 20);
    let parser = Arc::new(Parser { index, tables, block_bytes });
    let (store, handle) = (store.clone(), airbyte.handle.clone());
    let committer = Committer { store, outlets, group, options, threads: WRITERS, handle };
    committer.report();

    let (catalog, state) = (connection.catalog().to_string(), format!("[{}]", states.join(",")));
    let files = [("catalog", catalog.as_str()), ("state", &state)];
    let (process, lines) = Process::start(airbyte, "read", &files[..1 + states.len().min(1)])?;
    let output = Output::start(&parser, lines, threads)?;
    Reader::new(airbyte, process, parser, intake, committer)?.run(output)
}

/// Takes the connector's messages in order.
struct Reader {
    process: Process,
    parser: Arc<Parser>,
    intake: Intake,
    commits: Commits,
    handle: AirbyteHandle,
    lines: u64,
    /// The records since the last state of each stream, and since the last state of all.
    counts: Vec<u64>,
    total: u64,
    /// Whether the states so far have covered all streams.
    shares_state: Option<bool>,
    strays: HashSet<Descriptor>,
    incomplete: Option<Descriptor>,
    miscounted: bool,
}

impl Reader {
    fn new(
        airbyte: &Airbyte,
        process: Process,
        parser: Arc<Parser>,
        intake: Intake,
        committer: Committer,
    ) -> Result<Self> {
        Ok(Self {
            counts: vec![0; parser.tables.len()],
            commits: Commits::start(committer)?,
            handle: airbyte.handle.clone(),
            process,
            parser,
            intake,
            lines: 0,
            total: 0,
            shares_state: None,
            strays: HashSet::new(),
            incomplete: None,
            miscounted: false,
        })
    }

    fn run(mut self, output: Output) -> Result<()> {
        let read = self.read(output).and_then(|()| self.intake.finish());
        let unsaved = self.process.unsaved.take();
        drop(self.process);
        // Whatever went wrong, the checkpoints that the intake still gives are sound.
        let committed = self.commits.finish(self.intake);
        if let (Err(first), Err(second)) = (&read, &committed)
            && !first.is_same(second)
        {
            tracing::error!("{second}");
        }
        read.and(committed).and(unsaved.map_or(Ok(()), Err))
    }

    fn read(&mut self, mut output: Output) -> Result<()> {
        let mut heard = Instant::now();
        loop {
            match output.next(TICK) {
                Ok(parsed) => {
                    let parsed = parsed?;
                    self.lines += parsed.lines;
                    parsed.events.into_iter().try_for_each(|event| self.take(event))?;
                    self.commits.relieve(&mut self.intake)?;
                    // Time that we spent on storage is not the connector's silence.
                    heard = Instant::now();
                }
                Err(RecvTimeoutError::Timeout) => {
                    self.process.watch(heard)?;
                    self.commits.offer(&mut self.intake, Duration::ZERO)?;
                }
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.process.finish()?;
        if let Some(stream) = &self.incomplete {
            return Err(self.process.failure(&format!("left stream `{stream}` incomplete")));
        }
        self.process.warn_of_errors();
        Ok(())
    }

    fn take(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Rows(stream, rows) => {
                let count = rows.emitted_at.len() as u64;
                self.counts[stream] += count;
                self.total += count;
                if let Some(summary) = self.handle.0.summaries.lock().get_mut(stream) {
                    summary.records += count;
                    summary.bytes += rows.bytes;
                    summary.flagged += rows.flagged;
                }
                self.intake.push(stream, rows)?;
            }
            Event::Stray(stream) => {
                self.total += 1;
                if self.strays.len() < MAX_STRAYS && self.strays.insert(stream.clone()) {
                    let name = self.handle.redact(&stream.to_string());
                    tracing::warn!(
                        "left out the records of `{name}`, which is not a chosen stream"
                    );
                }
            }
            Event::State(state) => self.checkpoint(state)?,
            Event::Other(line) => {
                self.incomplete = self.incomplete.take().or(self.process.note(&line))
            }
            Event::Garbled(problem) => {
                let what =
                    format!("broke off at line {} of its output, which {problem}", self.lines);
                return Err(self.process.failure(&what));
            }
        }
        Ok(())
    }

    fn checkpoint(&mut self, State { stream, text, records }: State) -> Result<()> {
        let own = stream.as_ref().map(|stream| self.parser.index.get(stream));
        let (received, whose) = match own {
            None => (std::mem::take(&mut self.total), "all streams".to_owned()),
            Some(None) => return Ok(()),
            Some(Some(own)) => {
                let name = stream.iter().map(|stream| format!("stream `{stream}`")).collect();
                (std::mem::take(&mut self.counts[own]), name)
            }
        };
        if let Some(sent) = records.filter(|sent| *sent != received as f64) {
            let what =
                format!("counted {sent} records before a state of {whose}, and {received} came");
            if sent > received as f64 {
                return Err(self.process.failure(&what));
            }
            if !std::mem::replace(&mut self.miscounted, true) {
                tracing::warn!("the connector {what}");
            }
        }
        match own.flatten() {
            Some(own) if !self.intake.is_incremental(own) => Ok(()),
            own if *self.shares_state.get_or_insert(own.is_none()) != own.is_none() => {
                Err(self.process.failure("mixed states of one stream with states of all"))
            }
            Some(own) => self.intake.checkpoint(own, text),
            None => self.intake.checkpoint_all(text),
        }
    }
}
