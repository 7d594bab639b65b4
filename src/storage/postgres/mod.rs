//! PostgreSQL: connections for the consensus, sources and loaders, and the consensus itself.
//!
//! A URL means what it means to `psql`. [`parameters`] gathers libpq's settings, [`server`] turns them
//! into hosts to try, with [`passfile`] and [`tls`], and a [`connection`] is a session with one of those.
//! Everything in the crate connects this way, so all of it follows the same conventions.

mod connection;
mod consensus;
mod parameters;
mod passfile;
mod server;
mod tls;

pub(crate) use connection::Connection;
pub use consensus::PostgresConsensus;
pub(crate) use server::Server;
