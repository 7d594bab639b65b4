//! One `read` of a connector, from its saved state to its last commit.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::RecvTimeoutError;

use super::catalog::{self, AirbyteStream, StreamIndex};
use super::handle::{AirbyteHandle, StreamSummary};
use super::message::{Descriptor, StateMessage};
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

/// The user's settings for a sync.
pub struct SyncOptions {
    pub prefix: String,
    pub workers: usize,
    pub buffer: BufferOptions,
}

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
    let states = states::to_resume(&ingest.committed(), &index, &names)?;

    // A few blocks for each thread are in flight, and together they get a part of the budget.
    let threads = options.workers.min(ingest.memory_limit() >> 20).max(1);
    let block_bytes = (ingest.memory_limit() / 16 / threads).clamp(64 << 10, 2 << 20);
    let parser = Arc::new(Parser { index, tables, block_bytes });
    let (catalog, state) =
        (catalog::configured(streams).to_string(), format!("[{}]", states.join(",")));
    let files = [("catalog", catalog.as_str()), ("state", &state)];
    let (process, lines) = Process::start(launch, "read", &files[..1 + states.len().min(1)])?;
    let output = ParsedOutput::start(&parser, lines, threads)?;
    let reader = MessageReader {
        streams,
        handle: &launch.handle,
        process,
        parser,
        ingest,
        lines: 0,
        counts: vec![0; streams.len()],
        total: 0,
        shares_state: None,
        strays: HashSet::new(),
        incomplete: None,
        miscounted: false,
    };
    reader.run(output)
}

/// Takes the connector's messages in order.
struct MessageReader<'a> {
    streams: &'a [AirbyteStream],
    handle: &'a AirbyteHandle,
    process: Process,
    parser: Arc<Parser>,
    ingest: MultiIngest,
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

impl MessageReader<'_> {
    fn run(mut self, output: ParsedOutput) -> Result<()> {
        let read = self.read(output);
        let unsaved = self.process.unsaved.take();
        drop(self.process);
        // Whatever went wrong, the checkpoints before it are sound.
        let committed = if read.is_ok() { self.ingest.finish() } else { self.ingest.stop() };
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
        self.process.finish()?;
        if let Some(stream) = &self.incomplete {
            return Err(self.process.failure(&format!("left stream `{stream}` incomplete")));
        }
        self.process.warn_of_errors();
        Ok(())
    }

    fn take(&mut self, event: OutputEvent) -> Result<()> {
        match event {
            OutputEvent::Rows(stream, rows) => {
                let rows = rows?;
                let count = rows.emitted_at.len() as u64;
                self.counts[stream] += count;
                self.total += count;
                if let Some(summary) = self.handle.0.summaries.lock().get_mut(stream) {
                    summary.records += count;
                    summary.bytes += rows.bytes;
                    summary.flagged += rows.flagged;
                }
                self.ingest.push_ranked(stream, &rows.batch, &rows.emitted_at)?;
            }
            OutputEvent::Stray(stream) => {
                self.total += 1;
                if self.strays.len() < MAX_STRAYS && self.strays.insert(stream.clone()) {
                    let name = self.handle.redact(&stream.to_string());
                    tracing::warn!(
                        "left out the records of `{name}`, which is not a chosen stream"
                    );
                }
            }
            OutputEvent::State(state) => self.checkpoint(state)?,
            OutputEvent::Other(line) => {
                self.incomplete = self.incomplete.take().or(self.process.note(&line))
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
            Some(own) if !self.streams[own].is_incremental() => Ok(()),
            own if *self.shares_state.get_or_insert(own.is_none()) != own.is_none() => {
                Err(self.process.failure("mixed states of one stream with states of all"))
            }
            Some(own) => self.ingest.checkpoint(own, text),
            None => self.ingest.checkpoint_all(text),
        }
    }
}
