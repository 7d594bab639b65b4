//! The timely operators, and what joins them into a sink and a source.
//!
//! ```text
//!  frontier ─► mint_batch_descriptions ─► write_batches ─► append_batches ─► shard
//!                   one worker             every worker      one worker
//!  data ───────────────────────────────────────┘
//! ```
//!
//! No operator does I/O once it is built. Each hands that to a [`background`] thread, which wakes
//! it. No operator releases a capability after a failure, so that a failure never looks like
//! progress; [`fate`] tells all workers of it and ends the dataflow.

mod append;
mod background;
pub(crate) mod cluster;
pub(crate) mod commit;
mod connect;
pub(crate) mod correction;
pub(crate) mod dispatch;
mod durable;
pub(crate) mod fate;
#[cfg(feature = "abomonation")]
mod fixed_rows;
pub(crate) mod input;
mod mint;
mod options;
mod persist;
pub(crate) mod sealed;
mod sink;
mod source;
mod teardown;
pub(crate) mod upsert;
mod write;
mod write_thread;

pub use append::append_batches;
#[cfg(feature = "abomonation")]
pub use fixed_rows::{FixedRow, exchange_fixed};
pub use input::SinkInput;
pub use mint::mint_batch_descriptions;
pub(crate) use options::Mode;
pub use options::PersistOptions;
pub use persist::{Persist, split_frontier};
pub use sink::{Sink, SinkStats};
pub use source::{Source, persist_source, persist_source_batches};
pub use write::{HollowBatch, write_batches};

/// The worker that does what only one may do for the shard of this name.
pub(crate) fn leader(name: &str, peers: usize) -> usize {
    crc32fast::hash(name.as_bytes()) as usize % peers
}

pub(crate) fn different_stores() -> crate::Error {
    crate::error::err!(
        WrongStore,
        "the workers have different shards: give every process the same store and shard"
    )
}
