//! High-water marks: a file beside the database that says how far each log has been committed.
//!
//! SQLite takes a damaged frame of its journal for the journal's end, and drops every commit from
//! there on without a word. The database then looks sound, only older. A log that ends before its
//! mark gives that away.
//!
//! A mark is written after its commit has been synced, and is not synced itself. So a crash can
//! leave a mark too low, torn or missing, which only weakens the check, but never too high.
//!
//! ```text
//! CRC32 RECORD-NUMBER "LOG NAME AS JSON"        one line to a log, overwritten in place
//! ```
//!
//! The checksum also covers the database's *stamp*: a random number that it gets before its first
//! mark. So the marks that a folder has left do not apply to an unstamped backup restored into it.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use super::files::beside;

pub(super) fn marks_path(database: &Path) -> PathBuf {
    beside(database, "-marks")
}

/// The file's contents, which are empty if there is no file.
pub(super) fn read_marks(database: &Path) -> io::Result<Vec<u8>> {
    match std::fs::read(marks_path(database)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        other => other,
    }
}

/// One line of the file.
pub(super) struct HighWaterMark {
    pub log: String,
    pub seqno: u64,
    /// Where the line starts.
    offset: u64,
}

/// A line without its line break. Its length does not depend on `seqno`.
fn encode(stamp: i32, log: &str, seqno: u64) -> String {
    let text = format!("{seqno:020} {}", serde_json::Value::from(log));
    format!("{:08x} {text}", crc32fast::hash(format!("{stamp} {text}").as_bytes()))
}

fn decode(stamp: i32, line: &[u8]) -> Option<(String, u64)> {
    let mut words = str::from_utf8(line).ok()?.splitn(3, ' ').skip(1);
    let seqno = words.next()?.parse().ok()?;
    let log: String = serde_json::from_str(words.next()?).ok()?;
    (encode(stamp, &log, seqno).as_bytes() == line).then_some((log, seqno))
}

/// The sound lines of a file's `contents` that belong to the database with this stamp.
pub(super) fn parse_marks(stamp: i32, contents: &[u8]) -> Vec<HighWaterMark> {
    let mut next = 0;
    let mark = |line: &[u8]| {
        let offset = next;
        next += line.len() as u64 + 1;
        decode(stamp, line).map(|(log, seqno)| HighWaterMark { log, seqno, offset })
    };
    contents.split(|byte| *byte == b'\n').filter_map(mark).collect()
}

/// Raises the marks as this process commits. It takes no lock, so that it holds nobody up.
#[derive(Debug)]
pub(super) struct MarkWriter {
    stamp: i32,
    path: PathBuf,
    file: File,
    /// Where each log's line starts. Processes that meet a new log at once each add a line for it.
    offsets: HashMap<String, u64>,
}

impl MarkWriter {
    pub fn open(database: &Path, stamp: i32) -> io::Result<Self> {
        let path = marks_path(database);
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).open(&path)?;
        let marks = parse_marks(stamp, &read_marks(database)?);
        let offsets = marks.into_iter().map(|mark| (mark.log, mark.offset)).collect();
        Ok(Self { stamp, path, file, offsets })
    }

    /// Whether the database has no mark yet.
    pub fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    /// Notes that record `seqno` of `log` is durable.
    pub fn raise(&mut self, log: &str, seqno: u64) -> io::Result<()> {
        let line = encode(self.stamp, log, seqno);
        let Some(&offset) = self.offsets.get(log) else {
            // The line break in front ends whatever a crash has left unfinished.
            let mut end = OpenOptions::new().append(true).open(&self.path)?;
            end.write_all(format!("\n{line}\n").as_bytes())?;
            let offset = end.stream_position()?.saturating_sub(line.len() as u64 + 1);
            self.offsets.insert(log.to_owned(), offset);
            return Ok(());
        };
        // Another process may have committed and marked the next record since this one's commit.
        let mut stored = vec![0; line.len()];
        read_at(&self.file, &mut stored, offset)?;
        if decode(self.stamp, &stored).is_none_or(|(_, marked)| marked < seqno) {
            write_at(&self.file, line.as_bytes(), offset)?;
        }
        Ok(())
    }
}

fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, bytes, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, bytes, offset);
}

fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::write_at(file, bytes, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_write(file, bytes, offset);
}
