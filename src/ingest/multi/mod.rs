//! Ingests from a source that sends the rows of several shards, and its states, in one sequence.
//!
//! ```text
//! the caller ─ rows and states ─► intake ─ rounds ─► pace ─► RoundCommitter ─► shards
//!                            the caller's thread         a thread of its own
//! ```
//!
//! The [`intake`] holds all rows within one budget, and knows which of them a state covers. Only
//! those ever leave it, so a failure commits nothing after the last state. [`pace`] decides when they
//! do. There is no dataflow here: one for each of hundreds of shards would cost more than their rows.

mod handle;
mod intake;
mod pace;
mod route;

pub use handle::{MultiIngest, MultiIngestBuilder};
pub use route::Route;
