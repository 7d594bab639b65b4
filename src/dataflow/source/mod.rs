//! Sources: operators that bring data from outside into a dataflow.
//!
//! [`dispatch`] is their common frame, in which one worker plans and all workers read. [`shard`]
//! builds `persist_source` on it, and `ingest` builds the source of an incremental stream.

mod dispatch;
mod shard;

pub(crate) use dispatch::{TaskQueue, dispatch};
pub use shard::{Source, persist_source, persist_source_batches};
