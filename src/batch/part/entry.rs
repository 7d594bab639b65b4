//! What the log knows of a part, and the names of the entries in its footer. All of it is a stored format.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, err};
use crate::storage::Storage;

/// The footer's entry with the part's format version.
pub(super) const FORMAT_KEY: &str = "timely_persist.format";
pub(super) const FORMAT: &str = "1";

/// The footer's entry with eight hex digits for each column chunk, row group by row group.
pub(super) const CHECKSUMS_KEY: &str = "timely_persist.crc32";

/// The footer's entry with the format of the part's [`directory`](super::directory), if it has one.
pub(super) const DIRECTORY_KEY: &str = "timely_persist.directory";

/// What the log knows of a part.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub key: String,
    pub bytes: u64,
    pub updates: u64,
    /// The CRC-32 of the whole file.
    pub checksum: u32,
    /// The length of all that follows the last row group.
    pub footer_bytes: u64,
    pub footer_checksum: u32,
    /// About how much memory a reader of all its columns needs.
    pub memory: u64,
    /// The leading digits of the first sort column in the first and last row, unless either is null.
    pub bounds: Option<(u64, u64)>,
}

impl Part {
    pub(super) fn damaged(&self, how: impl std::fmt::Display) -> Error {
        err!(Corrupt, "part {} is damaged: {how}; restore it from a backup", self.key)
    }

    pub(super) fn mismatch(&self, column: impl std::fmt::Display) -> Error {
        self.damaged(format_args!("column {column} does not match its checksum"))
    }

    pub(super) fn too_short(&self) -> Error {
        self.damaged("it is shorter than it was written")
    }

    pub(super) fn missing(&self) -> Error {
        self.damaged("it is missing").of_missing_part(&self.key)
    }

    /// Reads the whole file, and checks its length and checksum.
    pub fn verify(&self, storage: &Storage) -> Result<()> {
        const STEP: u64 = 4 << 20;
        let mut hasher = crc32fast::Hasher::new();
        for start in (0..self.bytes).step_by(STEP as usize) {
            // The last read asks for a byte too many, which must not be there.
            let end = if start + STEP >= self.bytes { self.bytes + 1 } else { start + STEP };
            hasher.update(&storage.get(&self.key, start..end)?.ok_or_else(|| self.missing())?);
        }
        match hasher.finalize() == self.checksum {
            true => Ok(()),
            false => Err(self.damaged("it does not match its checksum")),
        }
    }
}
