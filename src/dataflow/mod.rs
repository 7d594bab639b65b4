//! The timely operators: a [`sink`] that writes a collection to a shard, and a [`source`] that reads one.
//!
//! Two rules hold for all of them, and for the operators of `ingest` and `load` that build on them.
//!
//! - An operator's step never waits for storage. It hands that work to a [`background`] thread, which
//!   wakes it with the result. A step waits only for room in that thread's queue, which is the
//!   back-pressure. Building a sink or a source does read the shard's state.
//! - No operator releases a capability after a failure, so a failure never looks like progress.
//!   [`failure`] tells all workers of it, and ends the dataflow.

mod background;
pub(crate) mod cluster;
pub(crate) mod failure;
#[cfg(feature = "abomonation")]
mod fixed_rows;
pub(crate) mod sealed;
pub(crate) mod sink;
pub(crate) mod source;

#[cfg(feature = "abomonation")]
pub use fixed_rows::{FixedRow, exchange_fixed};
pub use sink::{
    GroupSink, HollowBatch, Persist, PersistOptions, Sink, SinkInput, append_batches,
    mint_batch_descriptions, split_frontier, write_batches,
};
pub use source::{Source, persist_source, persist_source_batches};

/// The *leader* of the shard of this name: the worker that does what only one may do for it.
/// Going by the name spreads the leaders of many shards over the workers.
pub(crate) fn leader(name: &str, peers: usize) -> usize {
    crc32fast::hash(name.as_bytes()) as usize % peers
}

/// The error for processes of one cluster that have opened different stores.
pub(crate) fn different_stores() -> crate::Error {
    crate::error::err!(
        WrongStore,
        "the workers have different shards: give every process the same store and shard"
    )
}
