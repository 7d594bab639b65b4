//! Change capture: tables of PostgreSQL as shards that follow every committed transaction.
//!
//! ```text
//! slot ─ pgoutput ─► follower ─► writer of each table ─ rows and retractions ─► MultiIngest ─► group
//!                       │              │ keyed changes, and the rows that they replace
//!                    catalog         shard
//! ```
//!
//! Each time of the shards is the tables' contents at one position of the server's log. Four rules keep it so.
//!
//! 1. A commit has whole transactions, and the position after the last one as its [`state`]. The server is
//!    told a position only once that is durable, and a stream starts from the stored one. So a crash in
//!    between repeats nothing, and a [`slot`] that is ahead of the store has lost changes, which is an error.
//! 2. Tables are copied at a slot's [`snapshot`], which is exactly the transactions before a position. The
//!    other tables are streamed up to that position, and all of it is one commit. A copy retracts what the
//!    shard has, so only the difference is stored, and a copy that is cut short leaves nothing.
//! 3. The log says nothing of a change to a table's definition, though that can change every row. So the
//!    [`catalog`] is read before each commit, and compared with a [`fingerprint`]. If the stream cannot have
//!    told all, nothing is committed, and the table is copied again by rule 2.
//! 4. Of two captures of the same shards, only one can commit. A lock on the server turns the second away
//!    before it touches the slot, and the [`registry`] says which slots and publications are ours at all.
//!
//! [`session`] is the place to start reading.

mod capture;
mod catalog;
mod columns;
mod database;
mod fingerprint;
mod follower;
mod halt;
mod handle;
mod keyed;
mod overflow;
mod pgoutput;
mod publication;
mod recent;
mod registry;
mod session;
mod settings;
mod shards;
mod slot;
mod snapshot;
mod state;
mod stored;
mod writer;

pub use capture::ChangeCapture;
pub use handle::{CaptureHandle, CaptureProgress};
