//! The bytes of a file or pipe, decompressed and in UTF-8.

mod decode;
mod pipe;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::{Encoding, UTF_8};

use self::decode::{ByteReader, Packaging, decode};
use self::pipe::Pipe;
use super::CHUNK_BYTES;
use super::position::Stamp;
use crate::error::{Error, Result, err};

/// Something to read.
pub(crate) enum FileInput {
    /// A file, or a named pipe.
    Path(PathBuf),
    /// A stream that can be read once, with a name for messages.
    Reader { name: String, reader: Box<dyn Read + Send> },
}

pub(super) struct FileBytes {
    pub name: String,
    pub packaging: Packaging,
    /// The file when it was opened. `None` for a pipe.
    pub stamp: Option<Stamp>,
    /// The last read met the present end.
    pub drained: bool,
    /// A file that may be in the middle of being written.
    pub growing: bool,
    /// That end was in the middle of compressed data.
    pub cut_short: bool,
    stream: ByteStream,
    raw_bytes: Arc<AtomicU64>,
}

enum ByteStream {
    /// `reader` is `None` if there is known to be nothing to read until the file changes.
    File {
        path: PathBuf,
        seen: Stamp,
        reader: Option<ByteReader>,
    },
    Pipe(Pipe),
}

impl FileBytes {
    pub fn open(
        input: FileInput,
        encoding: Option<&'static Encoding>,
        follow: bool,
    ) -> Result<Self> {
        let (name, inner, file): (_, ByteReader, _) = match input {
            FileInput::Reader { name, reader } => (name, reader, None),
            FileInput::Path(path) => {
                let name = path.display().to_string();
                let (file, stamp) = open_file(&path).map_err(|cause| failure(&name, cause))?;
                (name, Box::new(file), stamp.map(|stamp| (path, stamp)))
            }
        };
        let stamp = file.as_ref().map(|(_, stamp)| *stamp);
        let growing = follow && file.is_some();
        let raw_bytes = Arc::new(AtomicU64::new(0));
        let raw = Box::new(Counted { inner, count: raw_bytes.clone() });
        let (reader, packaging) = match decode(raw, encoding, growing) {
            Ok((reader, packaging)) => (reader, packaging),
            Err(cause) if growing && cause.kind() == io::ErrorKind::UnexpectedEof => {
                let packaging = Packaging {
                    compressed: true,
                    encoding: UTF_8,
                    parquet: false,
                    tentative: true,
                };
                (Box::new(io::empty()) as ByteReader, packaging)
            }
            Err(cause) => return Err(failure(&name, cause)),
        };
        let stream = match file {
            Some((path, seen)) => ByteStream::File { path, seen, reader: Some(reader) },
            None => ByteStream::Pipe(Pipe::spawn(reader).map_err(|cause| failure(&name, cause))?),
        };
        Ok(Self {
            name,
            packaging,
            stamp,
            drained: false,
            growing,
            cut_short: false,
            stream,
            raw_bytes,
        })
    }

    /// The path of a file whose bytes are the stream's, so that it can be read at any offset.
    pub fn seekable(&self) -> Option<&Path> {
        let Packaging { compressed, encoding, parquet, .. } = self.packaging;
        match &self.stream {
            ByteStream::File { path, .. } if !compressed && (parquet || encoding == UTF_8) => {
                Some(path)
            }
            _ => None,
        }
    }

    /// How many bytes were taken from the file or pipe.
    pub fn raw_bytes(&self) -> u64 {
        self.raw_bytes.load(Ordering::Relaxed)
    }

    /// The file's size when it was last looked at.
    pub fn size(&self) -> Option<u64> {
        match &self.stream {
            ByteStream::File { seen, .. } => Some(seen.size.max(self.raw_bytes())),
            ByteStream::Pipe(_) => None,
        }
    }

    /// Appends about `want` bytes, or all that there are. A pipe gives what comes soon; with `wait`
    /// that is at least one byte.
    pub fn fill(&mut self, into: &mut Vec<u8>, want: usize, wait: bool) -> Result<()> {
        let drained = match &mut self.stream {
            _ if self.drained => Ok(true),
            ByteStream::Pipe(pipe) => pipe.fill(into, want, wait),
            ByteStream::File { reader: None, .. } => Ok(true),
            ByteStream::File { reader: Some(reader), .. } => {
                match reader.take(want as u64).read_to_end(into) {
                    Err(cause) if self.growing && cause.kind() == io::ErrorKind::UnexpectedEof => {
                        self.cut_short = true;
                        Ok(true)
                    }
                    read => read.map(|count| count < want),
                }
            }
        };
        self.drained = drained.map_err(|cause| failure(&self.name, cause))?;
        Ok(())
    }

    /// Moves to `offset` of an unchanged file without reading up to it, if that is possible.
    pub fn jump(&mut self, offset: u64, is_end: bool) -> Result<bool> {
        let seekable = self.seekable().is_some();
        let ByteStream::File { path, seen, reader } = &mut self.stream else { return Ok(false) };
        if seekable {
            let file = open_at(path, offset).map_err(|cause| failure(&self.name, cause))?;
            *reader =
                Some(Box::new(Counted { inner: Box::new(file), count: self.raw_bytes.clone() }));
            self.raw_bytes.store(offset, Ordering::Relaxed);
        } else if is_end {
            *reader = None;
            self.raw_bytes.store(seen.size, Ordering::Relaxed);
        }
        Ok(seekable || is_end)
    }

    /// Up to `length` bytes from `offset` of a seekable file, apart from the stream.
    pub fn window(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        if let Some(path) = self.seekable() {
            open_at(path, offset)
                .and_then(|file| file.take(length as u64).read_to_end(&mut bytes))
                .map_err(|cause| failure(&self.name, cause))?;
        }
        Ok(bytes)
    }

    /// Looks at a followed file again. If it was merely appended to, reading goes on. Otherwise, or
    /// if its decoder cannot go on, this returns the input to open and verify afresh.
    pub fn refresh(&mut self) -> Result<Option<FileInput>> {
        let read = self.raw_bytes();
        let ByteStream::File { path, seen, reader } = &mut self.stream else { return Ok(None) };
        let failed = |cause| failure(&self.name, cause);
        let mut file = File::open(&path).map_err(failed)?;
        let now = Stamp::of(&mut file).map_err(failed)?;
        if now == *seen {
            // The path names a longer file than the open handle does: it was replaced.
            let replaced = self.drained && read < now.size && !self.packaging.compressed;
            return Ok(replaced.then(|| FileInput::Path(path.clone())));
        }
        let continues = reader.is_some() && !self.packaging.compressed && !self.packaging.tentative;
        let grew = now.size > seen.size && now.size >= read;
        if continues && grew && seen.begins(&mut file).map_err(failed)? {
            (*seen, self.drained) = (now, false);
            return Ok(None);
        }
        Ok(Some(FileInput::Path(path.clone())))
    }

    /// The whole stream as a file: itself if it is seekable, or else a temporary copy.
    pub fn into_file(mut self) -> Result<File> {
        if let Some(path) = self.seekable() {
            return File::open(path).map_err(|cause| failure(&self.name, cause));
        }
        let doing = format!("copying {} to a temporary file", self.name);
        let mut file = tempfile::tempfile().map_err(|cause| Error::io(&doing, cause))?;
        let mut block = Vec::new();
        while !self.drained {
            block.clear();
            self.fill(&mut block, CHUNK_BYTES, true)?;
            file.write_all(&block).map_err(|cause| Error::io(&doing, cause))?;
        }
        file.rewind().map_err(|cause| Error::io(&doing, cause))?;
        Ok(file)
    }
}

fn open_file(path: &Path) -> io::Result<(File, Option<Stamp>)> {
    let mut file = File::open(path)?;
    let stamp = file.metadata()?.is_file().then(|| Stamp::of(&mut file)).transpose()?;
    Ok((file, stamp))
}

fn open_at(path: &Path, offset: u64) -> io::Result<File> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(offset))?;
    Ok(file)
}

/// Tells the system's failures, which may pass, from a decoder's, which will not.
pub(super) fn failure(name: &str, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::NotFound => err!(NotFound, "{name} does not exist"),
        _ if cause.raw_os_error().is_some() => Error::io(format_args!("reading {name}"), cause),
        io::ErrorKind::UnexpectedEof => {
            err!(BadData, from cause, "{name} is truncated ({cause}): fetch or compress it again")
        }
        _ => err!(BadData, from cause, "{name} cannot be read: {cause}"),
    }
}

struct Counted {
    inner: ByteReader,
    count: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(into)?;
        self.count.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}
