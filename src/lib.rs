#![doc = include_str!("../README.md")]

mod batch;
mod codec;
mod dataflow;
mod error;
pub mod ingest;
pub mod load;
mod shard;
pub mod storage;
mod time;

pub use batch::{BufferKind, BufferOptions, Key, Schema, UpdateBatch};
pub use codec::Row;
#[cfg(feature = "abomonation")]
pub use dataflow::{FixedRow, exchange_fixed};
pub use dataflow::{
    HollowBatch, Persist, PersistOptions, Sink, SinkInput, SinkStats, Source, append_batches,
    mint_batch_descriptions, persist_source, persist_source_batches, split_frontier, write_batches,
};
pub use error::{Error, ErrorKind, Result};
pub use shard::{
    Appended, Arrow, Batch, BatchBuilder, Collected, ColumnInfo, Event, Format, Listener, PartInfo,
    ReadOptions, Shard, ShardInfo, Snapshot, Store, StoreBuilder, Verified,
};
pub use time::{Description, ShardTime, Time};
pub use {arrow_array, arrow_schema, differential_dataflow, timely};
