//! Settles the format of a text file, and reads its header.

use std::sync::Arc;

use super::super::csv::{GivenDialect, sniff};
use super::super::layout::FileLayout;
use super::super::options::FileFormat;
use super::super::{CHUNK_BYTES, MAX_ROW_BYTES};
use super::TextSplitter;
use super::parse::{masked, not_text};
use crate::error::{Hint, Result, err};

/// How much a slow pipe is given the chance to bring, before its first lines decide alone.
const PATIENCE_READS: usize = 4;

impl TextSplitter {
    /// Sets the position's layout and moves past the header, unless the file has none yet.
    pub(super) fn read_header(&mut self) -> Result<()> {
        loop {
            self.read(self.pending.len().max(CHUNK_BYTES), true)?;
            for _ in 0..PATIENCE_READS {
                self.read_up_to(CHUNK_BYTES)?;
            }
            let settled = match self.is_json() {
                Some(true) => {
                    self.position.layout = Some(Arc::default());
                    true
                }
                Some(false) => self.read_csv_header()?,
                None => false,
            };
            if settled {
                return self.apply_options();
            } else if self.source.drained {
                return Ok(());
            } else if self.pending.len() > MAX_ROW_BYTES {
                return Err(self.row_too_long());
            }
        }
    }

    /// Reads without waiting until `bytes` are pending.
    pub(super) fn read_up_to(&mut self, bytes: usize) -> Result<()> {
        match bytes.saturating_sub(self.pending.len()) {
            0 => Ok(()),
            want => self.read(want, false),
        }
    }

    fn has_extension(&self, wanted: &[&str]) -> bool {
        let name = self.source.name.to_ascii_lowercase();
        let extension = name.rsplit('.').find(|part| !["gz", "zst", "zstd"].contains(part));
        name.contains('.') && extension.is_some_and(|extension| wanted.contains(&extension))
    }

    /// `None` while there are only blanks.
    fn is_json(&self) -> Option<bool> {
        let text = self.pending.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.pending);
        let mut marks = text.iter().filter(|byte| !byte.is_ascii_whitespace() && **byte != 0x1e);
        let start = (marks.next()?, marks.next());
        Some(match self.options.format {
            Some(format) => format == FileFormat::JsonLines,
            None if self.has_extension(&["jsonl", "ndjson", "json"]) => true,
            None => matches!(start, (b'{', Some(b'"' | b'}')) | (b'[', Some(b'{'))),
        })
    }

    fn read_csv_header(&mut self) -> Result<bool> {
        let (options, name) = (&self.options, &self.source.name);
        let hints = GivenDialect {
            delimiter: options.given_delimiter()?,
            quoting: options.quoting,
            header_line: options.header_line,
            named_tsv: self.has_extension(&["tsv", "tab"]),
        };
        let complete = self.is_complete();
        let found = sniff(&masked(&self.pending), complete, hints)
            .map_err(|cause| err!(BadData, "{name}, {cause}").with_hints(cause.hints().to_vec()))?;
        let Some(header) = found.filter(|header| header.has_rows || complete) else {
            return match options.header_line {
                Some(line @ 2..) if complete => Err(err!(
                    BadData,
                    [header_line = Hint::HeaderLine(None)],
                    "{name} has nothing from line {line} on: check {header_line}"
                )),
                _ => Ok(false),
            };
        };
        let written = &self.pending[header.extent.clone()];
        if str::from_utf8(written).is_err() || written.contains(&0) {
            let line = header.lines.max(1);
            return Err(
                not_text(&self.origin).context(format_args!("{name}, line {line}, in the header"))
            );
        }
        if let Some(line) = header.title {
            err!(
                BadData,
                [header_line = Hint::HeaderLine(None)],
                "{name}: skipping what looks like a title, from line {line} to the header on line \
                 {}; {header_line} overrides this",
                header.lines
            )
            .warn();
        }
        let mut layout = FileLayout::with_header(header.dialect, &header.names);
        layout.style.commas_likely =
            layout.dialect.as_ref().is_some_and(|d| d.syntax.delimiter == b';');
        self.position.layout = Some(Arc::new(layout));
        self.consume(header.extent.end, header.lines);
        Ok(true)
    }

    /// Lets what the user says now override what was detected, also in an earlier run.
    pub(super) fn apply_options(&mut self) -> Result<()> {
        let Some(layout) = self.position.layout.as_mut().map(Arc::make_mut) else { return Ok(()) };
        for style in layout.styles.values_mut().chain([&mut layout.style]) {
            style.decimal = self.options.decimal.or(style.decimal);
            style.order = self.options.date_order.or(style.order);
            style.short_years |= self.options.date_order.is_some();
        }
        if let Some(syntax) = layout.dialect.as_mut().map(|dialect| &mut dialect.syntax) {
            syntax.quoting = self.options.quoting.unwrap_or(syntax.quoting);
            if self.options.given_delimiter()?.is_some_and(|given| given != syntax.delimiter) {
                return Err(err!(
                    InvalidInput,
                    [overwrite = Hint::Overwrite],
                    "{} was read so far with {:?} between its cells. To read it with another \
                     separator, start again in a new shard or with {overwrite}",
                    self.source.name,
                    char::from(syntax.delimiter)
                ));
            }
        }
        Ok(())
    }
}
