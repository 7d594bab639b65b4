//! Parses a connector's output on several threads, and gives it back in order.
//!
//! A thread takes the next block of lines and, in the same turn, queues the channel on which it
//! will answer. So the order of the channels is the order of the output.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::catalog::StreamIndex;
use super::message::{self, Descriptor, Line, StateMessage};
use super::process::Lines;
use super::table::{RecordColumns, RowsBuilder, StreamRows};
use crate::error::{Result, catch_panic};
use crate::threads::spawn;

/// How long a block waits to be filled.
const LINGER: Duration = Duration::from_millis(10);

pub enum OutputEvent {
    Rows(usize, Result<StreamRows>),
    /// A record of a stream that was not asked for.
    Stray(Descriptor),
    State(StateMessage),
    Other(String),
    /// What is wrong with the last line of the block.
    Garbled(&'static str),
}

/// The events of some lines. Rows may come after later lines, but never after a state that covers them.
#[derive(Default)]
pub struct ParsedLines {
    pub events: Vec<OutputEvent>,
    pub lines: u64,
}

pub struct Parser {
    pub index: StreamIndex,
    pub tables: Vec<RecordColumns>,
    pub block_bytes: usize,
}

type Answers = Receiver<Result<ParsedLines>>;

/// The parsed output. The threads end when this is dropped and the connector has ended.
pub struct ParsedOutput {
    blocks: Receiver<Answers>,
    current: Option<Answers>,
}

impl ParsedOutput {
    pub fn start(parser: &Arc<Parser>, lines: Receiver<Lines>, threads: usize) -> Result<Self> {
        let (queue, blocks) = bounded(threads + 1);
        let input = Arc::new(Mutex::new((lines, queue)));
        for _ in 0..threads {
            let (parser, input) = (Arc::clone(parser), Arc::clone(&input));
            spawn("airbyte-parse", move || while parser.take_turn(&input).is_some() {})?;
        }
        Ok(Self { blocks, current: None })
    }

    pub fn next(&mut self, timeout: Duration) -> Result<Result<ParsedLines>, RecvTimeoutError> {
        loop {
            match self.current.as_ref().map(Receiver::recv) {
                Some(Ok(parsed)) => return Ok(parsed),
                _ => self.current = Some(self.blocks.recv_timeout(timeout)?),
            }
        }
    }
}

impl Drop for ParsedOutput {
    /// Frees the threads that wait to answer.
    fn drop(&mut self) {
        self.blocks.try_iter().for_each(drop);
    }
}

impl Parser {
    fn take_turn(&self, input: &Mutex<(Receiver<Lines>, Sender<Answers>)>) -> Option<()> {
        let (answer, answers) = bounded(1);
        let block = {
            let (lines, queue) = &*input.lock();
            let mut block = vec![lines.recv().ok()?];
            let size = |lines: &Lines| lines.as_ref().map_or(0, Vec::len);
            let (deadline, mut bytes) = (Instant::now() + LINGER, size(&block[0]));
            while bytes < self.block_bytes
                && let Ok(more) = lines.recv_deadline(deadline)
            {
                bytes += size(&more);
                block.push(more);
            }
            queue.send(answers).ok()?;
            block
        };
        let parse = || self.parse(&block, |parsed| drop(answer.send(Ok(parsed))));
        catch_panic("the parser", parse).or_else(|error| answer.send(Err(error))).ok()
    }

    fn parse(&self, block: &[Lines], emit: impl Fn(ParsedLines)) -> Result<()> {
        let mut open =
            OpenRows { builders: Vec::new(), touched: Vec::new(), parsed: ParsedLines::default() };
        open.builders.resize_with(self.tables.len(), || None);
        let (mut fields, mut cells) = (Vec::new(), 0);
        for line in block.iter().flatten().flat_map(|lines| split(lines)) {
            open.parsed.lines += 1;
            let event = match message::read(line, &mut fields) {
                Line::Record(record) => {
                    let namespace = record.namespace.as_deref();
                    let Some(stream) = self.index.find(&record.stream, namespace) else {
                        let stray = Descriptor::new(&record.stream, namespace);
                        open.parsed.events.push(OutputEvent::Stray(stray));
                        continue;
                    };
                    let table = &self.tables[stream];
                    let builder = open.builders[stream].get_or_insert_with(|| {
                        open.touched.push(stream);
                        // An array costs as much as some dozen cells before it has any.
                        cells += 16 * table.width();
                        RowsBuilder::new(table)
                    });
                    builder.push(&record, &fields, line.len() + 1);
                    // Short records of a wide stream take far more room as columns than as text.
                    cells += table.width();
                    if cells > self.block_bytes / 2 {
                        open.close_all();
                        emit(std::mem::take(&mut open.parsed));
                        cells = 0;
                    }
                    continue;
                }
                Line::State(state) => {
                    match &state.stream {
                        Some(own) => self.index.get(own).into_iter().for_each(|s| open.close(s)),
                        None => open.close_all(),
                    }
                    OutputEvent::State(state)
                }
                Line::Other => OutputEvent::Other(String::from_utf8_lossy(line).into_owned()),
                Line::Garbled(problem) => {
                    open.parsed.events.push(OutputEvent::Garbled(problem));
                    emit(open.parsed);
                    return Ok(());
                }
            };
            open.parsed.events.push(event);
        }
        open.close_all();
        emit(open.parsed);
        // An error is the last thing that the reader sends.
        block.iter().find_map(|lines| lines.as_ref().err().cloned()).map_or(Ok(()), Err)
    }
}

fn split(mut lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = memchr::memchr(b'\n', lines).unwrap_or(lines.len());
        let line = (!lines.is_empty()).then(|| &lines[..end]);
        lines = lines.get(end + 1..).unwrap_or_default();
        line
    })
}

/// The rows that a block has gathered, and not yet made events of.
struct OpenRows<'a> {
    builders: Vec<Option<RowsBuilder<'a>>>,
    touched: Vec<usize>,
    parsed: ParsedLines,
}

impl OpenRows<'_> {
    fn close(&mut self, stream: usize) {
        let rows = self.builders[stream].take().map(RowsBuilder::finish);
        self.parsed.events.extend(rows.map(|rows| OutputEvent::Rows(stream, rows)));
    }

    fn close_all(&mut self) {
        std::mem::take(&mut self.touched).into_iter().for_each(|stream| self.close(stream));
    }
}
