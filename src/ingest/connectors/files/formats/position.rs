//! Where to go on in a file, and how to tell that it is still the same file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::layout::FileLayout;
use crate::error::{Error, Hint, err};

/// The version of the stored form of a [`FilePosition`].
pub(super) const VERSION: u32 = 1;
/// How much of each end of a file a [`Stamp`] covers.
const SAMPLE_BYTES: u64 = 4096;

/// The place just after a chunk. It is committed with the rows, so it is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FilePosition {
    pub(super) version: u32,
    /// Bytes of the decompressed UTF-8 stream, or rows of a Parquet file.
    pub(super) offset: u64,
    /// The line that `offset` is on, from 1.
    pub(super) line: u64,
    /// Records so far, empty ones included.
    pub(super) rows: u64,
    /// The CRC-32 of the stream before `offset`, or of a whole Parquet file.
    pub(super) crc: u32,
    /// The last record had no line end, so anything but a line end after it would change it.
    pub(super) open_line: bool,
    /// Nothing followed `offset`.
    pub(super) ended: bool,
    /// The file before any of it was read, so that a change during the read shows as well.
    pub(super) stamp: Option<Stamp>,
    pub(super) encoding: Option<String>,
    /// `None` for Parquet, and for a text file that has no header yet.
    pub(super) layout: Option<Arc<FileLayout>>,
}

impl FilePosition {
    /// The number of records before this place, as [`Chunk::rows`](super::Chunk::rows) counts them.
    pub(crate) fn rows(&self) -> u64 {
        self.rows
    }

    pub(super) fn start(stamp: Option<Stamp>) -> Self {
        Self {
            version: VERSION,
            offset: 0,
            line: 1,
            rows: 0,
            crc: 0,
            open_line: false,
            ended: false,
            stamp,
            encoding: None,
            layout: None,
        }
    }
}

/// A fingerprint whose cost does not depend on the file's size. While it stays the same the file is
/// taken as unchanged; once it differs, the checksum of all that was read decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub size: u64,
    /// Seconds and nanoseconds since 1970.
    modified: Option<(u64, u32)>,
    /// The CRC-32 of the first and last bytes.
    ends: u32,
}

impl Stamp {
    /// Leaves the file's cursor at its start.
    pub fn of(file: &mut File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let modified = metadata.modified().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        Ok(Self {
            size: metadata.len(),
            modified: modified.map(|since| (since.as_secs(), since.subsec_nanos())),
            ends: ends(file, metadata.len())?,
        })
    }

    /// Whether `file` still has the bytes that this stamp sampled.
    pub fn begins(&self, file: &mut File) -> io::Result<bool> {
        Ok(ends(file, self.size)? == self.ends)
    }
}

fn ends(file: &mut File, size: u64) -> io::Result<u32> {
    let length = size.min(SAMPLE_BYTES);
    let mut sample = Vec::new();
    for start in [0, size - length] {
        file.seek(SeekFrom::Start(start))?;
        file.by_ref().take(length).read_to_end(&mut sample)?;
    }
    file.rewind()?;
    Ok(crc32fast::hash(&sample))
}

/// The error for a file whose ingested part is no longer what it was.
pub(super) fn rewritten(name: &str, how: &str) -> Error {
    err!(
        Conflict,
        [overwrite = Hint::Overwrite],
        "{name} was rewritten since it was last read: {how}. Restore it, give the new contents \
         another file name, or replace the shard's contents with {overwrite}"
    )
}
