//! One `read` of a connector, from its saved state to its last commit.
//!
//! Records and states go to the [`MultiIngest`] in the order in which they were printed, so a state
//! commits with exactly the records before it. Whatever no state covers commits at the end, and only for
//! the streams that have succeeded.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::RecvTimeoutError;

use super::catalog::{self, AirbyteStream, StreamIndex};
use super::counts::RecordCounts;
use super::handle::StreamSummary;
use super::message::{Descriptor, StateMessage};
use super::outcome::StreamOutcomes;
use super::parse::{OutputEvent, ParsedOutput, Parser};
use super::process::{Launch, Process, TICK};
use super::{shard, states};
use crate::batch::BufferOptions;
use crate::error::Result;
use crate::ingest::MultiIngest;
use crate::shard::Store;
use crate::threads::in_parallel;

/// How many shards are opened at once.
const OPENERS: usize = 4;

/// How many streams that nobody asked for are warned of.
const MAX_STRAYS: usize = 100;

/// How many failed streams an error names.
const MAX_NAMED: usize = 8;

/// The user's settings for a sync.
pub struct SyncOptions {
    pub prefix: String,
    pub workers: usize,
    pub buffer: BufferOptions,
    /// Whether the streams are from a catalog of the user's, which may be out of date.
    pub has_catalog: bool,
}

/// Syncs `streams` into their shards. What has been committed shows in the handle, also after a failure.
pub fn run(
    launch: &Launch,
    options: &SyncOptions,
    streams: &[AirbyteStream],
    store: &Store,
) -> Result<()> {
    if streams.is_empty() {
        tracing::warn!("the catalog has no streams, so there is nothing to sync");
        return Ok(());
    }
    let names = shard::names(store, &options.prefix, streams)?;
    let open = |(name, stream): (&String, _)| shard::open(store, name, stream);
    let opened = in_parallel(names.iter().zip(streams).collect(), OPENERS, open)?;
    let (routes, tables): (Vec<_>, Vec<_>) = opened.into_iter().unzip();

    let summary =
        |shard: &String| StreamSummary { shard: shard.clone(), ..StreamSummary::default() };
    *launch.handle.0.summaries.lock() = names.iter().map(summary).collect();
    let (handle, reported) = (launch.handle.clone(), streams.to_vec());
    let builder = MultiIngest::builder(store, shard::SOURCE)
        .buffer_options(options.buffer.clone())
        .on_commit(move |committed| {
            states::report(committed, &reported, &handle);
            Ok(())
        });
    let ingest = routes.into_iter().fold(builder, |builder, route| builder.route(route)).start()?;
    let index = StreamIndex::new(streams);
    let state = states::to_resume(&ingest.committed(), &index, &names)?;

    // A few blocks for each thread are in flight, and together they get a part of the budget.
    let threads = options.workers.min(ingest.memory_limit() >> 20).max(1);
    let block_bytes = (ingest.memory_limit() / 16 / threads).clamp(64 << 10, 2 << 20);
    let parser = Arc::new(Parser { index, tables, block_bytes });
    let catalog = catalog::configured(streams).to_string();
    let mut files = vec![("catalog", catalog.as_str())];
    files.extend(state.as_deref().map(|state| ("state", state)));
    let (process, lines) = Process::start(launch, "read", &files)?;
    let output = ParsedOutput::start(&parser, lines, threads)?;
    let reader = MessageReader {
        streams,
        launch,
        has_catalog: options.has_catalog,
        process,
        parser,
        ingest,
        lines: 0,
        counts: RecordCounts::new(streams.len()),
        shares_state: None,
        strays: HashSet::new(),
        outcomes: StreamOutcomes::new(streams.len()),
        miscounted: false,
    };
    reader.run(output)
}

/// Takes the connector's messages in order.
struct MessageReader<'a> {
    streams: &'a [AirbyteStream],
    launch: &'a Launch,
    has_catalog: bool,
    process: Process,
    parser: Arc<Parser>,
    ingest: MultiIngest,
    lines: u64,
    counts: RecordCounts,
    /// Whether the states so far have covered all streams.
    shares_state: Option<bool>,
    strays: HashSet<Descriptor>,
    outcomes: StreamOutcomes,
    miscounted: bool,
}

impl MessageReader<'_> {
    fn run(mut self, output: ParsedOutput) -> Result<()> {
        let (unfinished, read) = match self.read(output).map(|()| self.judge()) {
            Ok((unfinished, verdict)) => (Some(unfinished), verdict),
            Err(error) => (None, Err(error)),
        };
        let unsaved = self.process.unsaved.take();
        drop(self.process);
        // Whatever went wrong, the checkpoints before it are sound.
        let committed = match unfinished {
            Some(unfinished) => self.ingest.finish_except(&unfinished),
            None => self.ingest.stop(),
        };
        if let (Err(first), Err(second)) = (&read, &committed)
            && !first.is_same(second)
        {
            tracing::error!("{second}");
        }
        read.and(committed).and(unsaved.map_or(Ok(()), Err))
    }

    fn read(&mut self, mut output: ParsedOutput) -> Result<()> {
        let mut heard = Instant::now();
        loop {
            match output.next(TICK) {
                Ok(parsed) => {
                    let parsed = parsed?;
                    self.lines += parsed.lines;
                    parsed.events.into_iter().try_for_each(|event| self.take(event))?;
                    // Time that we spent on storage is not the connector's silence.
                    heard = Instant::now();
                }
                Err(RecvTimeoutError::Timeout) => {
                    self.process.watch(heard)?;
                    self.ingest.start_commit()?;
                }
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.process.finish()
    }

    /// After an exit with 0: the streams that must not be finished, and the error that names them.
    fn judge(&mut self) -> (Vec<usize>, Result<()>) {
        let discover =
            || StreamIndex::discovered(&Process::ask(self.launch, "discover", "catalog")?);
        let failures = self.outcomes.failures(self.streams, self.has_catalog.then_some(discover));
        if failures.is_empty() {
            self.process.warn_of_errors();
            return (Vec::new(), Ok(()));
        }
        let (mut unfinished, mut reasons): (Vec<_>, Vec<_>) = failures.into_iter().unzip();
        if reasons.len() > MAX_NAMED {
            let more = reasons.drain(MAX_NAMED..).count();
            reasons.push(format!("failed on {more} more"));
        }
        // A failure may have held back the state of all streams, or their first state of any kind. The
        // next run would then send the other streams' last records again.
        let is_incremental = |at: &usize| self.streams[*at].is_incremental();
        if self.shares_state != Some(false) && unfinished.iter().any(is_incremental) {
            unfinished.extend((0..self.streams.len()).filter(is_incremental));
        }
        (unfinished, Err(self.process.failure(&reasons.join("; "))))
    }

    fn take(&mut self, event: OutputEvent) -> Result<()> {
        match event {
            OutputEvent::Rows(stream, rows) => {
                let rows = rows?;
                let count = rows.emitted_at.len() as u64;
                self.counts.add(Some(stream), count);
                self.outcomes.note_read(stream);
                if let Some(summary) = self.launch.handle.0.summaries.lock().get_mut(stream) {
                    summary.records += count;
                    summary.bytes += rows.bytes;
                    summary.flagged += rows.flagged;
                }
                self.ingest.push_ranked(stream, &rows.batch, &rows.emitted_at)?;
            }
            OutputEvent::Stray(stream) => {
                self.counts.add(None, 1);
                if self.strays.len() < MAX_STRAYS && self.strays.insert(stream.clone()) {
                    let name = self.launch.handle.redact(&stream.to_string());
                    tracing::warn!(
                        "left out the records of `{name}`, which is not a chosen stream"
                    );
                }
            }
            OutputEvent::State(state) => self.checkpoint(state)?,
            OutputEvent::Other(line) => {
                if let Some((stream, status)) = self.process.note(&line) {
                    let own = stream.and_then(|stream| self.parser.index.get(&stream));
                    self.outcomes.note_status(own, status);
                }
            }
            OutputEvent::Garbled(problem) => {
                let what =
                    format!("broke off at line {} of its output, which {problem}", self.lines);
                return Err(self.process.failure(&what));
            }
        }
        Ok(())
    }

    fn checkpoint(&mut self, StateMessage { stream, text, records }: StateMessage) -> Result<()> {
        let own = stream.as_ref().map(|stream| self.parser.index.get(stream));
        match own {
            Some(None) => return Ok(()),
            Some(Some(own)) => self.outcomes.note_read(own),
            None => {}
        }
        let received = self.counts.take(own.flatten(), records);
        if let Some(sent) = records.filter(|sent| *sent != received as f64) {
            let whose = stream.map_or("all streams".to_owned(), |own| format!("stream `{own}`"));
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
            Some(own) if !self.streams[own].is_incremental() => Ok(()),
            own if *self.shares_state.get_or_insert(own.is_none()) != own.is_none() => {
                Err(self.process.failure("mixed states of one stream with states of all"))
            }
            Some(own) => self.ingest.checkpoint(own, text),
            None => self.ingest.checkpoint_all(text),
        }
    }
}
