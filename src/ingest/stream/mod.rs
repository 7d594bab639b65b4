//! The engine of an [`IncrementalStream`]: one stream into one shard, read by any number of workers.
//!
//! ```text
//! the stream ─► feed ─► planner ─ tasks ─► every worker: task ─► sink ─► shard
//!   its own thread     the leader
//! ```
//!
//! The [`planner`] gives each record a timestamp, and closes a timestamp at each checkpoint. The state
//! travels to the sink at that same timestamp, so it commits in one log record with exactly the
//! records that it covers. The next run starts at the shard's upper, from that state.

mod checkpoints;
mod collector;
mod feed;
mod incremental;
mod ingested;
mod lookback;
mod options;
mod overlap;
mod planner;
mod run;
mod saved;
mod sequential;
mod setup;
mod slicers;
mod source;
mod task;

pub use checkpoints::{CheckpointAfter, Checkpoints, NextSlice};
pub use incremental::{IncrementalStream, Records};
pub use ingested::Ingested;
pub use lookback::Lookback;
pub use options::{IngestOptions, IngestProgress};
pub use run::run_stream;
pub use saved::SavedState;
pub use slicers::{integer_ranges, time_windows};
pub use source::{ingest, stream_source};
