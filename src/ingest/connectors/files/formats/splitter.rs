//! Opens a file of any format, cuts it into chunks, and gives each chunk to its format's parser.

use arrow_schema::Field;
use encoding_rs::Encoding;

use super::chunk::{Chunk, Parsed, Spelling};
use super::columnar::{self, ColumnarSplitter};
use super::json::JsonShape;
use super::layout::same_name;
use super::notices::Notices;
use super::options::{FileFormat, FileOptions};
use super::position::{FilePosition, VERSION};
use super::source::{FileBytes, FileInput};
use super::text::{self, TextSplitter};
use crate::error::{Result, err};

impl Chunk {
    /// Reads the rows as `fields`. Those that the file lacks are null.
    pub(crate) fn parse(&self, fields: &[Field], notes: &mut Spelling) -> Result<Parsed> {
        match &self.layout {
            Some(layout) => text::parse(self, layout, fields, notes),
            None => columnar::parse(self, fields),
        }
    }
}

/// Cuts one file into [`Chunk`]s, in order.
pub(crate) struct Splitter(FormatSplitter);

enum FormatSplitter {
    Text(Box<TextSplitter>),
    Columnar(Box<ColumnarSplitter>),
}

impl Splitter {
    /// Opens `input` at its start or at `resume`. With `follow`, a last line without a line end is
    /// taken to be still in the writing. On a pipe this waits for the first bytes.
    ///
    /// Fails with `Conflict` if what was read before `resume` has changed.
    pub(crate) fn open(
        input: FileInput,
        options: &FileOptions,
        resume: Option<&FilePosition>,
        follow: bool,
    ) -> Result<Self> {
        if let Some(FilePosition { version, .. }) = resume.filter(|from| from.version > VERSION) {
            return Err(err!(NewerFormat, "a file's position has format {version}: upgrade"));
        }
        // Nothing came of a file without rows, so it is free to change.
        let resume = resume.filter(|from| from.rows > 0);
        let stored =
            resume.and_then(|from| Encoding::for_label(from.encoding.as_ref()?.as_bytes()));
        // A user who confirms a guess changes nothing, though the file is then cut as it is.
        let guessed = resume.and_then(|from| from.layout.as_ref()?.code_page());
        let given = options.given_encoding()?.filter(|given| Some(*given) != guessed);
        let source = FileBytes::open(input, given.or(stored), follow)?;
        let parquet = options.format.map_or(source.packaging.parquet, |format| {
            matches!(format, FileFormat::Parquet | FileFormat::Arrow)
        });
        Ok(Self(if parquet {
            FormatSplitter::Columnar(Box::new(ColumnarSplitter::open(source, options, resume)?))
        } else {
            FormatSplitter::Text(Box::new(TextSplitter::open(source, options, resume)?))
        }))
    }

    /// The file's columns in its order, all nullable; none if it is empty so far. One that matches
    /// a `known` column takes its name and, unless the user gave another, its type.
    pub(crate) fn columns(&mut self, known: &[Field]) -> Result<Vec<Field>> {
        match &mut self.0 {
            FormatSplitter::Text(text) => text.columns(known),
            FormatSplitter::Columnar(columnar) => columnar.columns(known),
        }
    }

    /// Opens `input` at its start, to give again the rows that were read of it up to `stored`. Fails with
    /// `Conflict` if that is no longer possible.
    pub(crate) fn reopen(
        input: FileInput,
        options: &FileOptions,
        stored: &FilePosition,
        known: &[Field],
    ) -> Result<Self> {
        let mut options = options.clone();
        (options.notices, options.encoding) =
            (Notices::silent(), stored.encoding.clone().filter(|own| own != "UTF-8"));
        let mut splitter = Self::open(input, &options, None, false)?;
        let is_possible = match &mut splitter.0 {
            FormatSplitter::Text(text) => text.read_as(stored, known)?,
            _ => splitter.columns(known).map(|_| true)?,
        };
        is_possible
            .then_some(splitter)
            .ok_or_else(|| err!(Conflict, "its header is no longer found where it was"))
    }

    /// Whether the file has a column of this name, also one that [`columns`](Self::columns) leaves out
    /// while it is empty.
    pub(crate) fn may_have(&self, name: &str) -> bool {
        let FormatSplitter::Text(text) = &self.0 else { return false };
        text.position
            .layout
            .as_ref()
            .is_some_and(|layout| layout.names.iter().any(|own| same_name(own, name)))
    }

    /// Whether the file is an array of JSON, or its like. That says that it has no rows without naming columns.
    pub(crate) fn is_array(&self) -> bool {
        let FormatSplitter::Text(text) = &self.0 else { return false };
        text.position.layout.as_ref().is_some_and(|layout| layout.json == JsonShape::Documents)
    }

    /// The next whole records: about 1 MiB, and at most `max_rows`. `None` at the present end. A
    /// pipe is waited for until it has a record or is closed.
    pub(crate) fn next(&mut self, max_rows: usize) -> Result<Option<Chunk>> {
        match &mut self.0 {
            FormatSplitter::Text(text) => text.next(max_rows.max(1)),
            FormatSplitter::Columnar(columnar) => columnar.next(max_rows.max(1)),
        }
    }

    /// The place just after the last chunk.
    pub(crate) fn position(&self) -> FilePosition {
        match &self.0 {
            FormatSplitter::Text(text) => text.position.clone(),
            FormatSplitter::Columnar(columnar) => columnar.position.clone(),
        }
    }

    /// How many of the file's own bytes are done, and how many it has, if that is known.
    pub(crate) fn progress(&self) -> (u64, Option<u64>) {
        match &self.0 {
            FormatSplitter::Text(text) => text.progress(),
            FormatSplitter::Columnar(columnar) => columnar.progress(),
        }
    }
}
