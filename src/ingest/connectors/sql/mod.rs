//! A database's table as an incremental stream, whose state is the highest cursor that was read.
//!
//! Each read is one read-only transaction, a [`session`]. It asks for the rows from the saved [`cursor`]
//! on, in ascending order, and then for those without a cursor. The rows at the saved cursor come
//! again, and the stream engine leaves out those that the shard has. So a row that joins them later is
//! not missed.

mod cursor;
mod database;
#[cfg(feature = "postgres")]
mod postgres;
mod rows;
mod session;
mod sqlite;
mod stream;
mod table;

pub use table::Table;
