//! Lets a pipe be read again from its start, which a change of columns calls for.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Hint, Result, err};

/// How much of a pipe is kept on local disk.
const MAX_COPY_BYTES: u64 = 4 << 30;

/// What a pipe's key in the state starts with. No absolute path does.
pub(super) const PIPE: &str = "pipe:";

#[derive(Default)]
struct PipeCopy {
    file: Option<File>,
    /// How much has been taken from the pipe, and whether the file is short of that.
    len: u64,
    abandoned: bool,
}

impl PipeCopy {
    fn append(&mut self, bytes: &[u8]) {
        let mut write = || {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(tempfile::tempfile()?),
            };
            file.seek(SeekFrom::End(0)).and_then(|_| file.write_all(bytes))
        };
        if self.abandoned || self.len > MAX_COPY_BYTES || write().is_err() {
            (self.file, self.abandoned) = (None, true);
        }
        self.len += bytes.len() as u64;
    }
}

struct FailingPipe {
    reader: Box<dyn Read + Send>,
    /// Many readers fail once and then seem to have ended, and the first to hear may be abandoned.
    failure: Option<Arc<io::Error>>,
}

impl Read for FailingPipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let failure = match &self.failure {
            Some(failure) => failure,
            None => match self.reader.read(buffer) {
                Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                    self.failure.insert(Arc::new(cause))
                }
                other => return other,
            },
        };
        let own = || io::Error::new(failure.kind(), Arc::clone(failure));
        Err(failure.raw_os_error().map_or_else(own, io::Error::from_raw_os_error))
    }
}

pub(super) struct Replay {
    pub name: String,
    pub key: String,
    pipe: Mutex<FailingPipe>,
    copy: Mutex<PipeCopy>,
}

impl Replay {
    pub fn new(name: &str, reader: Box<dyn Read + Send>) -> Self {
        let key = format!("{PIPE}{}", uuid::Uuid::new_v4());
        let pipe = Mutex::new(FailingPipe { reader, failure: None });
        Self { name: name.to_owned(), key, pipe, copy: Mutex::default() }
    }

    /// A reader of all that the pipe gave, and will give.
    pub fn rewind(self: &Arc<Self>) -> Result<Box<dyn Read + Send>> {
        if self.copy.lock().abandoned {
            let name = &self.name;
            return Err(err!(
                BadData,
                [types = Hint::ColumnType(None)],
                "{name} is too long to be read again with new columns: give their types with {types}"
            ));
        }
        Ok(Box::new(ReplayReader { replay: Arc::clone(self), offset: 0 }))
    }
}

struct ReplayReader {
    replay: Arc<Replay>,
    offset: u64,
}

impl ReplayReader {
    /// Reads what another reader has taken from the pipe, if this one is behind.
    fn catch_up(&self, buffer: &mut [u8]) -> Option<io::Result<usize>> {
        let mut copy = self.replay.copy.lock();
        (self.offset < copy.len).then(|| {
            let file = copy
                .file
                .as_mut()
                .ok_or_else(|| io::Error::other("the copy of the pipe could not be kept"))?;
            file.seek(SeekFrom::Start(self.offset)).and_then(|_| file.read(buffer))
        })
    }
}

impl Read for ReplayReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.catch_up(buffer).unwrap_or_else(|| {
            // An abandoned reader may be waiting on the pipe. What it gets goes to the copy.
            let mut pipe = self.replay.pipe.lock();
            self.catch_up(buffer).unwrap_or_else(|| {
                pipe.read(buffer).inspect(|len| self.replay.copy.lock().append(&buffer[..*len]))
            })
        })?;
        self.offset += len as u64;
        Ok(len)
    }
}
