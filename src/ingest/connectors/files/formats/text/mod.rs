//! Cuts CSV and JSON at the ends of records, and keeps count of where that is.

mod code_page;
mod header;
mod oddities;
mod parse;
mod sample;

use std::sync::Arc;

use arrow_schema::Field;
use bytes::{Buf, Bytes};
use crc32fast::Hasher;
use encoding_rs::{Encoding, UTF_8};

pub(super) use self::parse::parse;
use super::chunk::{Chunk, ChunkOrigin};
use super::csv::{RecordCut, Syntax, cut};
use super::json::{JsonShape, cut_documents};
use super::layout::FileLayout;
use super::options::FileOptions;
use super::position::{FilePosition, VERSION, rewritten};
use super::source::FileBytes;
use super::{CHUNK_BYTES, CHUNK_CELLS, MAX_ROW_BYTES};
use crate::error::{Error, Hint, Result, err};
use crate::ingest::values::cells::quoted;

/// A line of JSON may bring any number of new columns, so its chunks are also bounded in rows.
const JSON_CHUNK_ROWS: usize = 8192;

pub(super) struct TextSplitter {
    pub position: FilePosition,
    source: FileBytes,
    options: FileOptions,
    origin: Arc<ChunkOrigin>,
    /// What was read beyond the position.
    pending: Bytes,
    /// How many columns a parsed row will have. `None` until the file has been sampled.
    width: Option<usize>,
}

impl TextSplitter {
    pub fn open(
        source: FileBytes,
        options: &FileOptions,
        resume: Option<&FilePosition>,
    ) -> Result<Self> {
        let (name, encoding) = (source.name.clone(), source.packaging.encoding.name().to_owned());
        let mut splitter = Self {
            position: FilePosition {
                encoding: Some(encoding.clone()),
                ..FilePosition::start(source.stamp)
            },
            source,
            options: options.clone(),
            origin: Arc::new(ChunkOrigin {
                name,
                encoding,
                types: options.column_types().to_vec(),
            }),
            pending: Bytes::new(),
            width: None,
        };
        if let Some(from) = resume {
            splitter.resume(from)?;
        }
        Ok(splitter)
    }

    fn resume(&mut self, from: &FilePosition) -> Result<()> {
        let FilePosition { stamp, encoding, .. } = self.position.clone();
        let unchanged = stamp.is_some() && stamp == from.stamp && encoding == from.encoding;
        if !(unchanged && self.source.jump(from.offset, from.ended)?) {
            while self.position.offset < from.offset {
                if self.pending.is_empty() && self.source.drained {
                    return Err(rewritten(&self.source.name, "it is shorter"));
                }
                let left =
                    usize::try_from(from.offset - self.position.offset).unwrap_or(usize::MAX);
                self.read(left.min(CHUNK_BYTES), true)?;
                self.consume(left.min(self.pending.len()), 0);
            }
            if self.position.crc != from.crc || from.layout.is_none() {
                return Err(rewritten(&self.source.name, "the part that was read has changed"));
            }
        }
        self.position = FilePosition { version: VERSION, stamp, encoding, ..from.clone() };
        self.apply_options()?;
        self.note_end()?;
        self.check_open_line()
    }

    pub fn columns(&mut self, known: &[Field]) -> Result<Vec<Field>> {
        if self.position.layout.is_none() {
            self.refresh()?;
            self.read_header(known)?;
        }
        let fields = self.sample(known)?;
        self.width = self.position.layout.as_ref().map(|_| fields.len().max(known.len()).max(1));
        Ok(fields)
    }

    /// Reads the file from its start as it was read up to `stored`, whatever would be guessed of it now.
    /// Says whether that is possible.
    pub fn read_as(&mut self, stored: &FilePosition, known: &[Field]) -> Result<bool> {
        let Some(layout) = &stored.layout else { return Ok(false) };
        if let Some(Syntax { delimiter, quoting, escapes, .. }) =
            layout.dialect.as_ref().map(|own| own.syntax)
        {
            self.options =
                self.options.clone().delimiter(delimiter.into()).quoting(quoting).escapes(escapes);
            if layout.names.iter().zip(1..).all(|(name, at)| *name == format!("column_{at}")) {
                self.options.header_line.get_or_insert(0);
            }
        }
        self.read_header(&[])?;
        let is_same =
            |found: &Arc<FileLayout>| layout.dialect.is_none() || found.names == layout.names;
        let is_same =
            self.position.layout.replace(Arc::clone(layout)).as_ref().is_some_and(is_same);
        self.width = Some(layout.names.len().max(known.len()).max(1));
        Ok(is_same)
    }

    pub fn next(&mut self, max_rows: usize) -> Result<Option<Chunk>> {
        if self.width.is_none() {
            self.columns(&[])?;
        }
        let (Some(width), Some(layout)) = (self.width, self.position.layout.clone()) else {
            return Ok(None);
        };
        let max_rows = max_rows.min((CHUNK_CELLS / width).max(1));
        let max_rows =
            if layout.dialect.is_some() { max_rows } else { max_rows.min(JSON_CHUNK_ROWS) };
        let RecordCut { bytes, records, lines, arrays } =
            self.gather(&layout, max_rows, CHUNK_BYTES)?;
        if records == 0 {
            let problem = match self.position.open_arrays + arrays {
                1.. => "ends before its array does: it is truncated, so fetch it again",
                ..0 => "has a `]` too many: remove it",
                0 => return Ok(None),
            };
            let error = err!(BadData, "{} {problem}", self.source.name);
            return if self.is_complete() { Err(error) } else { Ok(None) };
        }
        self.settle_encoding(bytes)?;
        self.position.open_arrays += arrays;
        let (first, payload) = (self.position.line, self.pending.slice(..bytes));
        self.consume(bytes, lines as u64);
        self.position.rows += records as u64;
        self.position.open_line =
            layout.json == JsonShape::Lines && !matches!(payload.last(), Some(b'\n' | b'\r'));
        self.note_end()?;
        let layout = self.position.layout.clone();
        Ok(Some(Chunk { origin: self.origin.clone(), layout, first, rows: records, payload }))
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        let exact = self.source.seekable().map(|_| self.position.offset);
        (exact.unwrap_or_else(|| self.source.raw_bytes()), self.source.size())
    }

    /// Reads until the pending bytes begin with plenty of whole records, or there are no more.
    fn gather(&mut self, layout: &FileLayout, max_rows: usize, enough: usize) -> Result<RecordCut> {
        let mut has_read = false;
        loop {
            self.check_open_line()?;
            let found = cut_records(&self.pending, layout, max_rows, enough, self.is_complete());
            self.check_row_size(layout, found)?;
            let plenty = found.records >= max_rows || found.bytes >= enough / 2;
            if plenty || (has_read && (found.records > 0 || self.source.drained)) {
                return Ok(found);
            }
            self.refresh()?;
            // Doubling keeps the repeated scans of one long record linear.
            let want = if self.pending.len() < enough / 2 {
                enough - self.pending.len()
            } else {
                self.pending.len()
            };
            self.read(want, found.records == 0)?;
            has_read = true;
        }
    }

    /// The encoding of the whole lines among the first `bytes` that are pending, if it is still to be
    /// guessed and they show it.
    fn guess_encoding(&self, bytes: usize) -> Result<Option<&'static Encoding>> {
        let is_open = self.options.given_encoding()?.is_none()
            && self.source.packaging.encoding == UTF_8
            && self.position.layout.as_ref().is_none_or(|layout| layout.guessed_encoding.is_none());
        if !is_open || self.pending[..bytes].is_ascii() {
            return Ok(None);
        }
        // What follows helps the guess, but the last read may have ended within a character.
        let lines = memchr::memrchr2(b'\n', b'\r', &self.pending).unwrap_or(0);
        let end = if self.is_complete() {
            self.pending.len()
        } else {
            lines.max(bytes.min(self.pending.len().saturating_sub(3)))
        };
        Ok(code_page::guess(&self.pending[..end]))
    }

    /// Keeps the guess of [`guess_encoding`](Self::guess_encoding) for the rest of the file, and tells of it.
    fn settle_encoding(&mut self, bytes: usize) -> Result<()> {
        if let Some(guessed) = self.guess_encoding(bytes)?
            && let Some(layout) = self.position.layout.as_mut()
        {
            Arc::make_mut(layout).guessed_encoding = Some(guessed.name().to_owned());
            if guessed != UTF_8 {
                let (name, encoding) =
                    (guessed.name(), Hint::Encoding(guessed.name().to_lowercase()));
                let word = quoted(&code_page::first_word(&self.pending, guessed));
                let guess = err!(
                    BadData,
                    [encoding = encoding],
                    "it is not UTF-8, and is read as {name}, which gives {word}; name its encoding \
                     as in {encoding} to be sure"
                );
                self.say(name, guess);
            }
        }
        Ok(())
    }

    /// Tells the user of a guess of this `kind` about this file.
    fn say(&self, kind: &str, guess: Error) {
        self.options.notices.say(kind, &self.source.name, guess.context(&self.source.name));
    }

    /// Whether no more bytes can follow the pending ones.
    fn is_complete(&self) -> bool {
        self.source.drained && !self.source.growing
    }

    fn read(&mut self, want: usize, wait: bool) -> Result<()> {
        if !self.source.drained {
            let want = want.min((MAX_ROW_BYTES + 2).saturating_sub(self.pending.len())).max(1);
            let mut buffer = Vec::with_capacity(self.pending.len() + want);
            buffer.extend_from_slice(&self.pending);
            self.source.fill(&mut buffer, want, wait)?;
            // A chunk keeps its whole buffer alive.
            buffer.shrink_to_fit();
            self.pending = buffer.into();
        }
        Ok(())
    }

    fn consume(&mut self, bytes: usize, lines: u64) {
        let mut crc = Hasher::new_with_initial(self.position.crc);
        crc.update(&self.pending[..bytes]);
        self.pending.advance(bytes);
        self.position.crc = crc.finalize();
        self.position.offset += bytes as u64;
        self.position.line += lines;
    }

    /// Finds out whether a file ends here, so that resuming it need not decompress it.
    fn note_end(&mut self) -> Result<()> {
        if self.pending.is_empty() && self.source.stamp.is_some() {
            self.read(1, false)?;
        }
        self.position.ended =
            self.pending.is_empty() && self.source.drained && !self.source.cut_short;
        Ok(())
    }

    /// Catches up with a followed file.
    fn refresh(&mut self) -> Result<()> {
        if self.source.growing
            && let Some(input) = self.source.refresh()?
        {
            let from = Some(&self.position).filter(|from| from.layout.is_some());
            let encoding = from.map(|_| self.source.packaging.encoding);
            let source = FileBytes::open(input, encoding.or(self.options.given_encoding()?), true)?;
            *self = Self { width: self.width, ..Self::open(source, &self.options, from)? };
        }
        Ok(())
    }

    fn check_open_line(&self) -> Result<()> {
        if self.position.open_line && !matches!(self.pending.first(), None | Some(b'\n' | b'\r')) {
            let how = format!("line {} was read as a whole row, and has grown", self.position.line);
            return Err(rewritten(&self.source.name, &how));
        }
        Ok(())
    }

    /// No more than the limit is ever pending, so only the first record can exceed it.
    fn check_row_size(&self, layout: &FileLayout, found: RecordCut) -> Result<()> {
        let first = || cut_records(&self.pending, layout, 1, 0, true).bytes;
        let suspect = found.records == 0 || found.bytes > MAX_ROW_BYTES;
        if suspect && self.pending.len() > MAX_ROW_BYTES && first() > MAX_ROW_BYTES {
            return Err(self.row_too_long(0));
        }
        Ok(())
    }

    /// The error for the record that starts `skipped` lines after the position.
    fn row_too_long(&self, skipped: usize) -> Error {
        err!(
            BadData,
            "{}, line {}: the row is longer than the limit of {} MiB. Look for a quote that is \
             never closed, or for missing line ends",
            self.source.name,
            self.position.line + skipped as u64,
            MAX_ROW_BYTES >> 20
        )
    }
}

/// Takes whole records, until there are `max_records` or about `enough` bytes.
fn cut_records(
    data: &[u8],
    layout: &FileLayout,
    max_records: usize,
    enough: usize,
    complete: bool,
) -> RecordCut {
    match (&layout.dialect, layout.json) {
        (Some(dialect), _) => cut(data, dialect.syntax, max_records, enough, complete),
        (None, JsonShape::Lines) => cut(data, Syntax::LINES, max_records, enough, complete),
        (None, _) => cut_documents(data, max_records, enough, complete),
    }
}
