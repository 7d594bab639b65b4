//! A database's table as an incremental stream, whose state is the highest cursor that was read.
//!
//! Each read is one read-only transaction, a [`session`]. It asks for the rows from the saved [`cursor`]
//! on, in ascending order, and then for those without a cursor. The rows at the saved cursor come
//! again, and the stream engine leaves out those that the shard has. So a row that joins them later is
//! not missed. [`columns`] follows the table's definition as it changes. An upsert also needs the database
//! and the shard to agree on which keys are equal, which [`keys`] and [`respelling`] see to.

mod columns;
mod cursor;
mod database;
mod keys;
#[cfg(feature = "postgres")]
mod postgres;
mod respelling;
mod rows;
mod session;
mod sqlite;
mod stream;
mod table;

#[cfg(feature = "postgres")]
pub(super) use postgres::{catalog::find as find_postgres_table, types as postgres_types};
#[cfg(feature = "postgres")]
pub(super) use session::{SqlColumn, SqlType};
pub use table::Table;
