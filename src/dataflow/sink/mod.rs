//! The sink: three operators that make a collection durable, exactly once.
//!
//! It writes to a *shard*: a log of commits, whose *upper* is the frontier of the times that are not
//! complete yet. Updates travel as *pages* (Arrow batches with a time and a diff). Sorted pages make a
//! *run*, which is stored in Parquet files, its *parts*, or inside the log record if it is small. The
//! *leader* is one worker, chosen by the shard's name.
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
//!    those that fall within it as parts, and sends their names to the leader: a *hollow batch*. If
//!    they are few, it sends the rows themselves.
//! 3. [`append`] waits until every worker has sent its batch for a description, and commits them all
//!    with one compare-and-append from `lower` to `upper`, in [`crate::commit`]. Descriptions that
//!    are complete at the same time share that commit.
//!
//! Nothing counts before that append, and it succeeds only if the shard's upper is still `lower`. So a
//! crash at any point leaves the shard at the end of some description. The next run mints from that
//! upper, and drops the updates before it.
//!
//! When the input closes, the last description has an empty upper, and is the only special one. It is
//! written only once the user says that the input has really ended (see [`failure`](super::failure)).
//! An empty upper would seal the shard, so unless the user asked for that, its commit ends just past
//! the newest update instead.
//!
//! [`persist`] wires the three together, and [`group`] does for several shards that commit as one.
//! They share a [`state`] on each worker, where [`status`] brings
//! the leader's news of each commit, and the user holds them by a [`handle`].

mod admission;
mod append;
mod commit_thread;
mod durable;
mod group;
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
pub use group::GroupSink;
pub use handle::Sink;
pub use hollow::HollowBatch;
pub use input::SinkInput;
pub(crate) use input::{Convert, Converted};
pub use mint::mint_batch_descriptions;
pub use options::PersistOptions;
pub use persist::{Persist, split_frontier};
pub use write::write_batches;
