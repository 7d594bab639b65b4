//! Durable, exactly-once storage for timely and differential dataflow, in bounded memory.
//!
//! A [`Store`] holds [`Shard`]s: collections of `(row, time, diff)` updates that are complete up to
//! an *upper*, and can be read as of any time from a *since* on.
//!
//! | To | Start at |
//! |---|---|
//! | Make a collection durable | [`Persist`], and its handle, [`Sink`] |
//! | Make a whole dataflow durable, with its joins and reductions | [`job`] |
//! | Commit several shards as one | [`Group`], [`GroupSink`] |
//! | Wire the operators yourself | [`mint_batch_descriptions`], [`write_batches`], [`append_batches`] |
//! | Read a shard into a dataflow | [`persist_source`] |
//! | Read or write without a dataflow | [`Shard::snapshot`], [`Shard::lookup`], [`Shard::listen`], [`Shard::batch`] |
//! | Bring files, tables and APIs in | [`ingest`] |
//! | Send rows to databases and files | [`load`] |
//! | Use other back ends, or inject faults | [`storage`] |
//!
//! Use [`timely`], [`differential_dataflow`], Arrow, [`serde_json`] and [`num_traits`] as they are re-exported here.

mod batch;
mod codec;
mod commit;
mod dataflow;
#[cfg(feature = "delta")]
mod delta;
mod error;
pub mod ingest;
pub mod job;
pub mod load;
mod shard;
pub mod storage;
mod threads;
mod time;

pub use batch::{BufferKind, BufferOptions, Key, Schema, UpdateBatch};
pub use codec::Row;
pub use commit::SinkStats;
#[cfg(feature = "abomonation")]
pub use dataflow::{FixedRow, exchange_fixed};
pub use dataflow::{
    GroupSink, HollowBatch, Persist, PersistOptions, Sink, SinkInput, Source, append_batches,
    mint_batch_descriptions, persist_source, persist_source_batches, split_frontier, write_batches,
};
pub use error::{Error, ErrorKind, Hint, Result};
pub use shard::{
    Appended, Arrow, Batch, BatchBuilder, Collected, ColumnInfo, Event, Group, GroupInfo, Listener,
    Lookup, PartInfo, ReadOptions, RowFormat, Shard, ShardInfo, Snapshot, Store, StoreBuilder,
    Verified,
};
pub use time::{Description, ShardTime, Time};
pub use {arrow_array, arrow_schema, differential_dataflow, num_traits, serde_json, timely};

/// Compiles and runs the code in the manual.
#[cfg(doctest)]
#[doc = concat!(include_str!("../README.md"), include_str!("../docs/testing.md"), include_str!("../docs/jobs.md"))]
struct Manual;
