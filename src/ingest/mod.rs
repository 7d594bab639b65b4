//! Sources that remember how far they have been read.
//!
//! A source's state commits with its rows, so a crash neither loses nor repeats one.
//!
//! | To read | Use |
//! |---|---|
//! | Files, or an Airbyte connector | `Files` or `Airbyte`, under the features of those names |
//! | A table of SQLite or PostgreSQL | [`Table`] |
//! | Every change to tables of PostgreSQL | `ChangeCapture`, under the feature `postgres` |
//! | A source of your own into one shard | [`IncrementalStream`], with [`ingest`] or [`run_stream`] |
//! | A source of your own into several | [`MultiIngest`] |
//!
//! The first three are built on the last two, and use nothing that a source of your own could not.

mod connectors;
#[cfg(any(test, fuzzing))]
#[cfg(all(feature = "airbyte", feature = "files"))]
pub mod fuzz;
mod mode;
mod multi;
mod stream;
mod values;

#[cfg(feature = "airbyte")]
pub use connectors::airbyte::{
    Airbyte, AirbyteConnection, AirbyteHandle, AirbyteStream, StreamSummary,
};
#[cfg(feature = "postgres")]
pub use connectors::cdc::{CaptureHandle, CaptureProgress, ChangeCapture};
#[cfg(feature = "files")]
pub use connectors::files::{Escapes, FileFormat, FileOptions, Files, parse_type};
pub use connectors::sql::Table;
pub use mode::IngestMode;
pub use multi::{MultiIngest, MultiIngestBuilder, Route};
pub use stream::{
    CheckpointAfter, Checkpoints, IncrementalStream, IngestOptions, IngestProgress, Ingested,
    Lookback, NextSlice, Records, SavedState, ingest, integer_ranges, run_stream, stream_source,
    time_windows,
};
#[cfg(feature = "files")]
pub use values::style::{DateOrder, DecimalSeparator};

pub use crate::commit::{Committed, RouteState};
