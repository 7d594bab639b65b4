//! The destinations that come with the crate, and the URLs that name them.
//!
//! Each implements [`Destination`] as a user's own would, and passes the same conformance suite.

#[cfg(feature = "delta")]
mod delta;
mod folder;
mod load_folder;
mod names;
mod options;
#[cfg(feature = "postgres")]
mod postgres;
mod sqlite;

use std::path::Path;
use std::sync::Arc;

pub(super) use self::options::BuiltInOptions;
pub use self::options::LoaderKind;
use crate::error::{Hint, Result, err};
use crate::load::Destination;
use crate::shard::Store;

/// The destination that `url` names. It is not touched yet.
pub(super) fn open(url: &str, options: &BuiltInOptions) -> Result<Arc<dyn Destination>> {
    // No message quotes the URL, which may hold a password.
    let unknown =
        || err!(Usage, "a destination is sqlite://PATH, postgres://USER@HOST/DATABASE or a folder");
    let mistyped = ["sqlite:", "postgres:", "postgresql:", "host="];
    match url.split_once("://") {
        None if url.is_empty()
            || url.contains("password=")
            || mistyped.iter().any(|start| url.starts_with(start)) =>
        {
            Err(unknown())
        }
        None => {
            check_folder(url)?;
            #[cfg(feature = "delta")]
            if options.delta {
                return Ok(Arc::new(delta::DeltaTables::new(url, options)?));
            }
            Ok(Arc::new(folder::FolderTables::new(url, options)?))
        }
        Some(("s3", _)) if options.delta => {
            Err(err!(Usage, "Delta tables are written to a folder, and not to S3"))
        }
        Some(_) if options.format.is_some() || options.delta => Err(err!(
            Usage,
            [format = Hint::LoadFormat],
            "only a folder has a file format: leave out {format}"
        )),
        Some(("sqlite", path)) if !path.is_empty() => {
            check_database(Path::new(path))?;
            Ok(Arc::new(sqlite::SqliteTables::new(path, options)?))
        }
        #[cfg(feature = "postgres")]
        Some(("postgres" | "postgresql", _)) => {
            Ok(Arc::new(postgres::PostgresTables::new(url, options)?))
        }
        #[cfg(not(feature = "postgres"))]
        Some(("postgres" | "postgresql", _)) => {
            Err(err!(InvalidInput, "PostgreSQL needs this crate's `postgres` feature"))
        }
        Some(_) => Err(unknown()),
    }
}

fn check_folder(name: &str) -> Result<()> {
    let path = Path::new(name);
    if Store::owns(path) {
        return Err(err!(InvalidInput, "{name} is a store: load into another folder"));
    }
    match [".db", ".sqlite", ".sqlite3"].iter().any(|end| name.ends_with(end)) && !path.is_dir() {
        true => Err(err!(Usage, "write sqlite://{name} for a database, or {name}/ for a folder")),
        false => Ok(()),
    }
}

fn check_database(path: &Path) -> Result<()> {
    match path.is_file() && Store::owns(path) {
        true => Err(err!(
            InvalidInput,
            "{} is the log of a store: load into another database",
            path.display()
        )),
        false => Ok(()),
    }
}
