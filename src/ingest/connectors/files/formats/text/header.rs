//! Settles the format of a text file, and reads its header.

use std::sync::Arc;

use arrow_schema::Field;
use encoding_rs::UTF_8;

use super::super::csv::{GivenDialect, Syntax, cut, sniff};
use super::super::json::{JsonShape, spans_lines};
use super::super::layout::FileLayout;
use super::super::options::FileFormat;
use super::super::{CHUNK_BYTES, MAX_ROW_BYTES};
use super::TextSplitter;
use super::code_page::lossy;
use super::parse::not_text;
use crate::error::{Hint, Result, err};

/// How much a slow pipe is given the chance to bring, before its first lines decide alone.
const PATIENCE_READS: usize = 4;

impl TextSplitter {
    /// Sets the position's layout and moves past the header, unless the file has none yet.
    pub(super) fn read_header(&mut self, known: &[Field]) -> Result<()> {
        loop {
            self.read(self.pending.len().max(CHUNK_BYTES), true)?;
            for _ in 0..PATIENCE_READS {
                self.read_up_to(CHUNK_BYTES)?;
            }
            let settled = match self.is_json() {
                Some(true) => {
                    let json = spans_lines(&self.pending, self.is_complete())
                        .map(|spans| if spans { JsonShape::Documents } else { JsonShape::Lines });
                    self.position.layout =
                        json.map(|json| Arc::new(FileLayout { json, ..FileLayout::default() }));
                    json.is_some()
                }
                Some(false) => self.read_csv_header(known)?,
                None => false,
            };
            if settled {
                return self.apply_options();
            } else if self.source.drained {
                return Ok(());
            } else if self.pending.len() > MAX_ROW_BYTES {
                let whole = cut(&self.pending, Syntax::COMMAS, usize::MAX, usize::MAX, false);
                return Err(self.row_too_long(whole.lines));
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

    pub(super) fn has_extension(&self, wanted: &[&str]) -> bool {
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

    fn read_csv_header(&mut self, known: &[Field]) -> Result<bool> {
        let (options, name) = (&self.options, &self.source.name);
        let is_unnamed = known.first().is_some_and(|first| first.name() == "column_1")
            && known.iter().all(|field| field.name().starts_with("column_"));
        let hints = GivenDialect {
            escapes: options.escapes,
            has_named_columns: known.iter().all(|field| field.name() != "column_1")
                && !known.is_empty(),
            unnamed_columns: is_unnamed.then_some(known.len()),
            delimiter: options.given_delimiter()?,
            quoting: options.quoting,
            header_line: options.header_line,
            named_tsv: self.has_extension(&["tsv", "tab"]),
        };
        let complete = self.is_complete();
        let code_page = self.guess_encoding(self.pending.len())?.filter(|own| *own != UTF_8);
        let text = lossy(&self.pending, code_page);
        let found = sniff(&text, complete, hints)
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
        let written = &text[header.extent.clone()];
        if written.contains('\0')
            || (code_page.is_none() && written.as_bytes() != &self.pending[header.extent.clone()])
        {
            let line = header.lines.max(1);
            return Err(
                not_text(&self.origin).context(format_args!("{name}, line {line}, in the header"))
            );
        }
        // Decoding has moved the offsets, but not the lines.
        let end = match code_page {
            Some(_) if header.extent.end == text.len() => self.pending.len(),
            Some(_) if header.lines > 0 => {
                cut(&self.pending, Syntax::LINES, header.lines as usize, usize::MAX, complete).bytes
            }
            _ => header.extent.end,
        };
        header.guesses.into_iter().for_each(|(kind, guess)| self.say(kind, guess));
        let mut layout = FileLayout::with_header(header.dialect, &header.names);
        layout.style.commas_likely =
            layout.dialect.as_ref().is_some_and(|d| d.syntax.delimiter == b';');
        self.position.layout = Some(Arc::new(layout));
        self.settle_encoding(self.pending.len())?;
        self.consume(end, header.lines);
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
            syntax.escapes = self.options.escapes.unwrap_or(syntax.escapes);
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
