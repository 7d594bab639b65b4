//! Incremental streams: sources that remember how far they have been read.
//!
//! A stream's state commits in the same log record as its rows, so a crash neither loses nor
//! repeats one. Implement [`IncrementalStream`] for a source of your own, and give it to [`ingest`]
//! within a dataflow.

#[cfg(feature = "airbyte")]
mod airbyte;
mod ascending;
mod feed;
#[cfg(feature = "files")]
mod files;
#[cfg(feature = "files")]
mod formats;
mod ingested;
mod options;
mod overlap;
mod planner;
mod records;
mod run;
mod saved;
mod slicers;
mod source;
mod sql;
mod stream;
mod task;

#[cfg(feature = "airbyte")]
pub use airbyte::{Airbyte, AirbyteConnection, AirbyteHandle, AirbyteStream, StreamSummary};
#[cfg(feature = "files")]
pub use files::Files;
#[cfg(feature = "files")]
pub use formats::{DateOrder, DecimalSeparator, FileFormat, FileOptions, parse_type};
pub use ingested::Ingested;
pub use options::{IngestMode, IngestOptions, IngestProgress, Lookback};
pub use records::Records;
pub use slicers::{integer_ranges, time_windows};
pub use source::{ingest, stream_source};
pub use sql::Table;
pub use stream::{Checkpoints, IncrementalStream};
