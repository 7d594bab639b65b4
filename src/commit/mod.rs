//! From sorted runs to log records. Every sink and every ingest commits through this folder.
//!
//! Nothing here knows of timely. A caller gathers updates as [`PendingRows`], and gives them to a
//! [`Committer`] with the time up to which they are complete. The committer's [`Mode`] decides what
//! is appended. A plain sink and an appending ingest are `Exclusive`. A self-correcting sink and an
//! overwrite are `Correct`. They differ when another writer has committed: the sink undoes that
//! writer's updates, and the overwrite fails.
//!
//! | Mode | Appends | If another writer has moved the upper |
//! |---|---|---|
//! | `Exclusive` | The updates as they are | Fails |
//! | `Replica` | Those that the shard does not have yet | Trims them, and tries again |
//! | `Correct` | The difference between the input and the shard ([`correction`]) | Corrects that writer too, or fails |
//! | `Upsert` | The difference for each key that came ([`upsert`]) | Fails |
//!
//! Each mode ends in [`Target::append`]: one compare-and-append from the upper that it last saw, with
//! the source's checkpoint in the same record. That is what makes a commit exactly once. It either
//! moves the upper from exactly there, with all of its rows and its checkpoint, or changes nothing.
//!
//! The shards of a [`group`] go through a committer each, and then share one append.
//!
//! A source that feeds several shards commits them in [`round`]s. Each shard is a [`member`]. They are a
//! group if they have a [`shared_state`].

mod committer;
mod correction;
mod group;
mod member;
mod pending;
mod round;
mod shared_state;
mod target;
pub(crate) mod upsert;

pub(crate) use committer::{Commit, Committer, Mode};
pub(crate) use group::GroupCommitter;
pub(crate) use member::{Member, MemberCheckpoint};
pub(crate) use pending::PendingRows;
pub use round::{Committed, RouteState};
pub(crate) use round::{MemberCommit, Round, RoundCommitter, StateChange};
pub use target::SinkStats;
pub(crate) use target::{CheckpointHook, FUSED_ROW_BYTES, Target};
