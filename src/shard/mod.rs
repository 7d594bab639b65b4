//! Shards: the state machine, its log, and all who read and change it.
//!
//! [`state`] is pure. [`log`] makes its changes durable and linearizable. Everything else decides
//! on a change from a state, and asks the log to commit it.

mod append;
mod builder;
mod compact;
mod context;
mod core;
mod evolve;
mod format;
mod gc;
mod handle;
mod identity;
mod info;
mod lease;
mod listen;
mod log;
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
pub use handle::Shard;
pub use info::{ColumnInfo, PartInfo, ShardInfo};
pub(crate) use lease::{Lease, Pin, stage_parts};
pub use listen::{Event, Listener};
pub(crate) use listen::{Follower, Start, Window};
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
