//! Getting rows out of shards and dataflows, into files and databases.

mod export;

pub use export::{ExportFormat, ExportOptions, Exporter};
