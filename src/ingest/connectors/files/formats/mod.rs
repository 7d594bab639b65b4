//! Turns files into typed record batches, with no knowledge of shards or timely.
//!
//! One thread cuts a file into self-contained [`Chunk`]s with a [`Splitter`], which looks only for
//! the ends of records. Any number of workers then parse the chunks. Everything that depends on
//! more than one record (separator, header, what `1,234` or `01/02/2024` means) is settled by the
//! splitter, travels with each chunk and is stored in the [`FilePosition`]. So the rows depend neither
//! on where the chunks were cut nor on where a run was resumed.

mod chunk;
mod columnar;
mod csv;
#[cfg(any(test, fuzzing))]
pub(in crate::ingest) mod fuzz;
mod json;
mod layout;
mod notices;
mod options;
mod partitions;
mod plain;
mod position;
mod source;
mod splitter;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use chunk::{Chunk, Parsed, Spelling, has_fraction};
pub use csv::Escapes;
pub(crate) use layout::same_name;
pub use options::{FileFormat, FileOptions, parse_type};
pub(crate) use partitions::Partitions;
pub(crate) use position::{FileIdentity, FilePosition};
pub(crate) use source::FileInput;
pub(crate) use splitter::Splitter;

/// The size that a chunk aims for.
const CHUNK_BYTES: usize = 1 << 20;
/// The most cells in a chunk, so that short rows of a wide table do not become a huge batch.
const CHUNK_CELLS: usize = 1 << 20;
/// The longest record, as UTF-8.
const MAX_ROW_BYTES: usize = 64 << 20;
