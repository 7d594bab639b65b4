//! Shards: durable collections of updates, and everything that reads or changes one.
//!
//! All that is known of a shard is one value, its [`State`]: the frontiers, the runs that hold its
//! updates, and the leases of those who use it. An operation looks at the state, decides on a change, and
//! offers that to the log as the next record. If another process was first, it looks and decides again.
//! So each change takes effect on the very state that it was checked against, and needs no lock.
//!
//! | To learn about | Read |
//! |---|---|
//! | The state, and how a change becomes durable | [`state`], [`log`], [`record`] |
//! | What users hold, and what is behind it | [`store`], [`open`], [`handle`], [`core`](self::core) |
//! | Shards that commit as one | [`group`], [`home`], [`logs`] |
//! | Writing | [`builder`], [`append`], [`repeat`], [`evolve`] |
//! | Reading | [`read`], [`lookup`], [`listen`], [`format`](mod@format), [`by_name`] |
//! | What keeps parts and times for those who use them | [`lease`], [`renewal`], [`retention`] |
//! | Backups | [`copy`] |
//! | What keeps a shard small | [`policy`], [`compact`], [`gc`], [`maintenance`] |

mod append;
mod builder;
mod by_name;
mod compact;
mod context;
mod copy;
mod core;
mod evolve;
mod format;
mod gc;
mod group;
mod handle;
mod home;
mod identity;
mod info;
mod lease;
mod listen;
mod log;
mod logs;
mod lookup;
mod maintenance;
mod open;
mod policy;
mod read;
mod receipts;
mod record;
mod renewal;
mod repeat;
mod retention;
mod schedule;
mod state;
mod store;
mod verify;

pub(crate) use self::core::{Core, blame};
pub use append::{Appended, Batch};
pub use builder::BatchBuilder;
pub use format::{Arrow, RowFormat};
pub(crate) use format::{LazyEncoder, RowEncoder};
pub use gc::Collected;
pub use group::{Group, GroupInfo};
pub use handle::Shard;
pub use info::{ColumnInfo, PartInfo, ShardInfo};
pub(crate) use lease::{Lease, Pin, stage_parts};
pub use listen::{Event, Listener};
pub(crate) use listen::{Follower, Start, Window};
pub(crate) use logs::LogKind;
pub use lookup::Lookup;
pub use read::{ReadOptions, Snapshot};
pub(crate) use state::{Append, State};
pub use store::{Store, StoreBuilder};
pub use verify::Verified;

/// A source's state as the JSON text that the log keeps.
pub(crate) fn checkpoint_text(state: &impl serde::Serialize) -> crate::Result<std::sync::Arc<str>> {
    let text = serde_json::to_string(state).map(Into::into);
    text.map_err(|cause| {
        crate::error::err!(InvalidInput, from cause, "a checkpoint must be expressible in JSON: {cause}")
    })
}
