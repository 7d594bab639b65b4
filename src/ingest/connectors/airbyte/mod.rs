//! Airbyte source connectors, run as child processes, with a shard for each stream.
//!
//! ```text
//! process ─ lines ─► parse ─ rows and states, in order ─► sync ─► MultiIngest ─► shards
//! one thread       several                          the caller's thread
//! ```
//!
//! This folder knows the protocol, and nothing of commits. [`sync`] passes each record and state on to
//! a [`MultiIngest`](crate::ingest::MultiIngest), and finishes only the streams whose [`outcome`] is a
//! success.

mod catalog;
mod config;
mod connection;
mod counts;
#[cfg(any(test, fuzzing))]
pub(in crate::ingest) mod fuzz;
mod handle;
mod message;
mod outcome;
mod parse;
mod process;
mod shard;
mod states;
mod sync;
mod table;
mod types;

pub use catalog::AirbyteStream;
pub use connection::{Airbyte, AirbyteConnection};
pub use handle::{AirbyteHandle, StreamSummary};
