//! Whole files, through the splitter and the parser.

mod columnar;
mod dialects;
mod guesses;
mod json;
mod parquet;
mod resume;
mod schemas;

use std::io::{Cursor, Write};

use arrow_array::RecordBatch;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::Field;

use super::*;
use crate::error::{ErrorKind, Result};

/// Plays the part of the ingest driver, and keeps each row as printed cells between bars.
#[derive(Debug, Default, PartialEq)]
struct Sink {
    fields: Vec<Field>,
    rows: Vec<String>,
}

impl Sink {
    fn adopt(&mut self, splitter: &mut Splitter) -> Result<()> {
        let mut fields = splitter.columns(&self.fields)?;
        fields.retain(|field| !self.fields.contains(field));
        self.fields.extend(fields);
        Ok(())
    }

    fn take(&mut self, chunk: &Chunk) -> Result<()> {
        let chunk: Chunk = bincode::deserialize(&bincode::serialize(chunk).unwrap()).unwrap();
        if let Parsed::Misfit { fields, .. } =
            chunk.parse(&self.fields, &mut Spelling::default())?
        {
            self.fields = fields;
        }
        match chunk.parse(&self.fields, &mut Spelling::default())? {
            Parsed::Rows(batch) => self.rows.extend(printed(&batch)),
            Parsed::Misfit { error, .. } => panic!("the widened columns do not fit: {error}"),
        }
        Ok(())
    }

    fn drain(&mut self, splitter: &mut Splitter) -> Result<FilePosition> {
        self.adopt(splitter)?;
        while let Some(chunk) = splitter.next(usize::MAX)? {
            self.take(&chunk)?;
        }
        Ok(stored(splitter))
    }

    fn names(&self) -> Vec<&str> {
        self.fields.iter().map(|field| field.name().as_str()).collect()
    }
}

fn printed(batch: &RecordBatch) -> Vec<String> {
    let options = FormatOptions::new().with_null("∅");
    let columns = batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options));
    let columns: Vec<_> = columns.map(Result::unwrap).collect();
    let cells = |row| columns.iter().map(|cells| cells.value(row).to_string()).collect::<Vec<_>>();
    (0..batch.num_rows()).map(|row| cells(row).join("|")).collect()
}

fn stored(splitter: &Splitter) -> FilePosition {
    serde_json::from_str(&serde_json::to_string(&splitter.position()).unwrap()).unwrap()
}

fn piped(bytes: impl AsRef<[u8]>) -> FileInput {
    FileInput::Reader { name: "in".into(), reader: Box::new(Cursor::new(bytes.as_ref().to_vec())) }
}

fn read_with(bytes: impl AsRef<[u8]>, options: &FileOptions) -> Result<Sink> {
    let mut sink = Sink::default();
    sink.drain(&mut Splitter::open(piped(bytes), options, None, false)?)?;
    Ok(sink)
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>) -> Sink {
    read_with(bytes, &FileOptions::new()).unwrap()
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, phrases: &[&str]) {
    let error = read_with(bytes, &FileOptions::new()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::BadData, "{error}");
    assert!(phrases.iter().all(|phrase| error.to_string().contains(phrase)), "{error}");
}

/// The first chunk of `bytes`, parsed as `fields`.
fn parse_as(bytes: impl AsRef<[u8]>, options: &FileOptions, fields: &[Field]) -> Result<Parsed> {
    let mut splitter = Splitter::open(piped(bytes), options, None, false)?;
    splitter.columns(fields)?;
    splitter.next(usize::MAX)?.unwrap().parse(fields, &mut Spelling::default())
}

fn field(name: &str, data_type: &str) -> Field {
    Field::new(name, parse_type(data_type).unwrap(), true)
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    zstd::encode_all(bytes.as_ref(), 1).unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}
