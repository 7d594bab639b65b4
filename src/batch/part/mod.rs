//! Parts: immutable, sorted Parquet files in the blob store.
//!
//! No byte of a part is decoded before it is verified. The log holds a checksum of the footer, and
//! the footer one of each column chunk, so a reader fetches and checks only what it needs.

mod encoding;
mod read;
mod wide;
mod write;

use std::sync::Arc;

use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
pub(super) use read::PartReader;
use serde::{Deserialize, Serialize};
pub(super) use write::PartsWriter;

use super::Page;
use crate::error::{Error, Result, err};
use crate::storage::Storage;

/// The footer's entry with the part's format version.
const FORMAT_KEY: &str = "timely_persist.format";
const FORMAT: &str = "1";

/// The footer's entry with eight hex digits for each column chunk, row group by row group.
const CHECKSUMS_KEY: &str = "timely_persist.crc32";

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
    fn damaged(&self, how: impl std::fmt::Display) -> Error {
        err!(Corrupt, "part {} is damaged: {how}; restore it from a backup", self.key)
    }

    fn missing(&self) -> Error {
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

/// Where a writer's parts go.
#[derive(Clone)]
pub(crate) struct PartStore {
    pub storage: Arc<Storage>,
    /// Gives a new key, under which a part is safe from clean-up while the writer lives.
    pub next_key: Arc<dyn Fn() -> Result<String> + Send + Sync>,
}

/// One page as a Parquet file, for spilling.
pub(super) fn encode_page(page: &Page) -> Result<Bytes> {
    let write = || {
        let mut writer =
            ArrowWriter::try_new(Vec::new(), page.schema(), Some(encoding::for_spill()))?;
        writer.write(page)?;
        writer.into_inner()
    };
    write().map(Bytes::from).map_err(Error::internal)
}

pub(super) fn decode_page(bytes: Bytes) -> Result<Page> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(Error::internal)?;
    let rows = builder.metadata().file_metadata().num_rows() as usize;
    let page = builder.with_batch_size(rows).build().map_err(Error::internal)?.next();
    Ok(page.ok_or_else(|| Error::internal("a spilled page is empty"))??)
}
