//! PostgreSQL: connections for the consensus, sources and loaders, and the consensus itself.

mod consensus;
mod server;
mod tls;

pub use consensus::PostgresConsensus;
pub(crate) use server::{Connection, Server};
