//! Timestamps, frontiers and descriptions.
//!
//! A shard stores every time as a [`Time`]: a tuple of integers, ordered coordinate by coordinate.
//! That covers the integer types and timely's `Product`s of them, and lets compaction and the
//! command line work on a shard without its Rust types. [`ShardTime`] converts.

mod arithmetic;
mod column;
mod description;
mod erased;
pub(crate) mod frontier;
mod kind;
mod typed;

pub(crate) use column::{Span, TimeColumn};
pub use description::Description;
pub use erased::Time;
pub(crate) use frontier::Frontier;
pub(crate) use kind::TimeType;
pub use typed::ShardTime;
