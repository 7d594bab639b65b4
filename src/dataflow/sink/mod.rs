//! The sink: three operators that make a collection durable, exactly once.
//!
//! ```text
//!            ┌─ frontier ─► mint_batch_descriptions ─┬──── descriptions ─────┐
//!  input ────┤                    the leader         ▼                       ▼
//!            └─ updates, staying on their worker ─► write_batches ─► append_batches ─► shard
//!                                                   every worker       the leader
//! ```
//!
//! 1. [`mint`] watches the input's frontier. Each time that moves, it tells all workers of a new span
//!    of complete times: a *description* `[lower, upper)`.
//! 2. [`write`](mod@write) gathers each worker's updates. When a description is complete it writes
//!    those that fall within it as parts, and sends their names on: a *hollow batch*.
//! 3. [`append`] waits until every worker has sent its batch for a description, and commits them all
//!    with one compare-and-append from `lower` to `upper`.
//!
//! Nothing counts before that append, and it succeeds only if the shard's upper is still `lower`. So a
//! crash at any point leaves the shard at the end of some description. The next run mints from that
//! upper, and drops the updates before it.
//!
//! [`persist`] wires the three together. They share a [`state`] on each worker, where [`status`] brings
//! the leader's news of each commit, and the user holds them by a [`handle`].

mod admission;
mod append;
mod commit_thread;
mod durable;
mod handle;
mod hollow;
mod input;
mod mint;
mod options;
mod persist;
mod state;
mod status;
mod write;
mod write_thread;

pub use append::append_batches;
pub use handle::Sink;
pub use hollow::HollowBatch;
pub use input::SinkInput;
pub(crate) use input::{Convert, Converted};
pub use mint::mint_batch_descriptions;
pub use options::PersistOptions;
pub use persist::{Persist, split_frontier};
pub use write::write_batches;
