//! Reads a deletion vector: a Roaring bitmap of the positions of a file's rows that no longer count.
//!
//! It is in the log itself, in Z85, or at an offset in a file that several share:
//!
//! ```text
//! length: u32, big-endian | magic: u32, little-endian | bitmap | crc32 of those two: u32, big-endian
//! ```

use roaring::RoaringTreemap;

use super::actions::{DeletionVector, FileAction};
use super::malformed;
use super::place::TablePlace;
use crate::error::Result;

const MAGIC: [u8; 4] = 1_681_511_377_u32.to_le_bytes();

/// The length of a UUID in Z85.
const UUID_LETTERS: usize = 20;

impl DeletionVector {
    /// The URI of its file, unless it is in the log.
    pub fn file(&self) -> Result<Option<String>> {
        let text = &self.path_or_inline_dv;
        let relative = || {
            let (folder, id) = text.split_at_checked(text.len().checked_sub(UUID_LETTERS)?)?;
            let id = uuid::Uuid::from_slice(&z85::decode(id).ok()?).ok()?;
            Some(format!(
                "{folder}{}deletion_vector_{id}.bin",
                if folder.is_empty() { "" } else { "/" }
            ))
        };
        match &*self.storage_type {
            "i" => Ok(None),
            "p" => Ok(Some(text.clone())),
            "u" => {
                relative().map(Some).ok_or_else(|| malformed(text, "it names no deletion vector"))
            }
            other => {
                Err(malformed(text, format_args!("deletion vectors of type `{other}` are unknown")))
            }
        }
    }
}

/// The positions of the rows that `file` has lost.
pub(super) fn read(place: &TablePlace, file: &FileAction) -> Result<RoaringTreemap> {
    let Some(vector) = &file.deletion_vector else { return Ok(RoaringTreemap::new()) };
    let damaged = || malformed(&file.path, "its deletion vector is damaged");
    let bytes = match vector.file()? {
        None => z85::decode(&vector.path_or_inline_dv).map_err(|_| damaged())?,
        Some(uri) => {
            let start = vector.offset.unwrap_or(1).saturating_add(4);
            let range = start..start.saturating_add(u64::from(vector.size_in_bytes) + 4);
            let stored = place.read(&uri, range)?.ok_or_else(|| place.gone(&uri))?;
            match stored.split_last_chunk() {
                Some((bytes, sum)) if crc32fast::hash(bytes).to_be_bytes() == *sum => {
                    bytes.to_vec()
                }
                _ => return Err(damaged()),
            }
        }
    };
    let bitmap =
        bytes.strip_prefix(&MAGIC).and_then(|own| RoaringTreemap::deserialize_from(own).ok());
    bitmap.filter(|bitmap| bitmap.len() == vector.cardinality).ok_or_else(damaged)
}
