//! Tells from a URL which kind of database it is, and opens a table there.
//!
//! Parsing opens no database, so a mistyped URL fails before a store is made.

use std::path::PathBuf;
use std::time::Duration;

use super::session::TableReader;
use crate::error::{Result, err};
use crate::storage::Backoff;
#[cfg(feature = "postgres")]
use crate::storage::postgres::Server;

/// Where a database is. It never shows a password.
#[derive(Clone, Debug)]
pub(super) enum Database {
    Sqlite(PathBuf),
    #[cfg(feature = "postgres")]
    Postgres(Box<Server>),
}

impl Database {
    pub fn parse(url: &str) -> Result<Self> {
        match url.split_once("://") {
            Some(("sqlite", path)) if !path.is_empty() => Ok(Self::Sqlite(path.into())),
            #[cfg(feature = "postgres")]
            _ if Server::is_url(url) => Ok(Self::Postgres(Box::new(Server::parse(url)?))),
            #[cfg(not(feature = "postgres"))]
            Some(("postgres" | "postgresql", _)) => {
                Err(err!(InvalidInput, "PostgreSQL needs the `postgres` feature of timely-persist"))
            }
            // What was given is not shown, since it may hold a password.
            _ => Err(err!(
                Usage,
                "a database's URL is sqlite://PATH or postgres://USER@HOST:PORT/DATABASE"
            )),
        }
    }

    /// Opens a table, and tries again for so long after a failure that may pass.
    pub fn open_within(&self, table: &str, patience: Duration) -> Result<Box<dyn TableReader>> {
        let mut backoff = Backoff::transient(patience);
        loop {
            match self.open(table) {
                Ok(reader) => return Ok(reader),
                Err(error) => std::thread::sleep(backoff.after(error)?),
            }
        }
    }

    pub fn open(&self, table: &str) -> Result<Box<dyn TableReader>> {
        Ok(match self {
            Self::Sqlite(path) => Box::new(super::sqlite::SqliteReader::open(path, table)?),
            #[cfg(feature = "postgres")]
            Self::Postgres(server) => {
                Box::new(super::postgres::PostgresReader::open(server, table)?)
            }
        })
    }
}
