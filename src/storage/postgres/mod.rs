//! PostgreSQL: connections for the consensus, sources and loaders, and the consensus itself.
//!
//! A URL means what it means to `psql`. [`parameters`] gathers libpq's settings, [`server`] turns them
//! into hosts to try, with [`passfile`] and [`tls`], and a [`connection`] is a session with one of those.
//! Everything in the crate connects this way, so all of it follows the same conventions.
//! A [`replication`] connection is opened beside a session, with that one's host and settings.

mod connection;
mod consensus;
mod parameters;
mod passfile;
mod replication;
mod server;
mod tls;

pub(crate) use connection::{Connection, TextRows};
pub use consensus::PostgresConsensus;
pub(crate) use replication::{Lsn, ReplicationConnection, Streamed, sql_state};
pub(crate) use server::Server;
