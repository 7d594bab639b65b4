//! Where to go on in a file, and how to tell that it is still the same file.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::layout::FileLayout;
use super::partitions::Partitions;
use crate::error::{Error, Hint, err};

/// The version of the stored form of a [`FilePosition`].
pub(super) const VERSION: u32 = 2;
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
    /// In JSON, the arrays that are open at `offset`.
    #[serde(default)]
    pub(super) open_arrays: i64,
    /// The columns that the file's rows get from its path. They stay what they were at its first row.
    #[serde(default)]
    pub(crate) partitions: Partitions,
    /// Which file it is to the system. Version 1 did not keep that.
    #[serde(default)]
    pub(crate) identity: Option<FileIdentity>,
}

/// What a file keeps when it is renamed or grows, and what no other file has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct FileIdentity {
    /// The number of its inode, which a new file may get once this one is deleted.
    number: u64,
    created: (u64, u32),
}

impl FileIdentity {
    /// `None` where the system does not say when a file was created.
    pub fn of(metadata: &Metadata) -> Option<Self> {
        #[cfg(unix)]
        let number = std::os::unix::fs::MetadataExt::ino(metadata);
        #[cfg(not(unix))]
        let number = 0;
        Some(Self { number, created: since_1970(metadata.created().ok()?)? })
    }
}

fn since_1970(time: SystemTime) -> Option<(u64, u32)> {
    time.duration_since(UNIX_EPOCH).ok().map(|since| (since.as_secs(), since.subsec_nanos()))
}

impl FilePosition {
    /// The number of records before this place, as [`Chunk::rows`](super::Chunk::rows) counts them.
    pub(crate) fn rows(&self) -> u64 {
        self.rows
    }

    /// The file's size and the time of its last change, when it was last opened.
    pub(crate) fn version(&self) -> Option<(u64, Option<SystemTime>)> {
        let time =
            |(seconds, nanos)| UNIX_EPOCH.checked_add(std::time::Duration::new(seconds, nanos));
        self.stamp.map(|stamp| (stamp.size, stamp.modified.and_then(time)))
    }

    /// Whether the file at `path` still has the bytes that were sampled when it was last opened.
    pub(crate) fn has_same_ends(&self, path: &Path) -> bool {
        let begins = |stamp: Stamp| File::open(path).and_then(|mut file| stamp.begins(&mut file));
        self.stamp
            .filter(|stamp| stamp.size > 0)
            .is_some_and(|stamp| begins(stamp).unwrap_or(false))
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
            open_arrays: 0,
            partitions: Partitions::default(),
            identity: None,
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
        Ok(Self {
            size: metadata.len(),
            modified: metadata.modified().ok().and_then(since_1970),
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
