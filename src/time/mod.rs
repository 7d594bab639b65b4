//! Timestamps, frontiers and descriptions.
//!
//! A shard stores every time as a [`Time`]: a tuple of integers, ordered coordinate by coordinate.
//! That covers the integer types and timely's `Product`s of them. So compaction and the command
//! line can work on a shard without its Rust types, and nothing stored depends on a user's `Ord`.
//!
//! A *frontier* is a set of times of which none is before another. A time is *beyond* a frontier if
//! it is at or after one of its elements, so no time is beyond the empty frontier. The outermost
//! coordinate of a time is its *epoch*; the others count the *rounds* of loops.
//!
//! | File | What it holds |
//! |---|---|
//! | `erased` | [`Time`], with its order, text and JSON |
//! | `kind` | [`TimeType`]: the integer type of each coordinate of a shard's times |
//! | `typed` | [`ShardTime`], which converts between a caller's timestamps and [`Time`] |
//! | `frontier`, `arithmetic` | Comparing frontiers, and computing new ones |
//! | `column` | Times as an Arrow column, and the [`Span`] that bounds them |
//! | `description` | [`Description`]: the times that a batch covers |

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
