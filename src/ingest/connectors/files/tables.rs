//! Recognises the folders of table formats. Their data files must not be read as they lie, since they also have
//! rows that were deleted or never committed.

use std::fs;
use std::io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result, err};

/// The entries of a folder, if it is one that can be read.
fn entries(folder: &Path) -> Result<Option<fs::ReadDir>> {
    match fs::read_dir(folder) {
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory | PermissionDenied) => {
            Ok(None)
        }
        Err(cause) => Err(Error::io(format_args!("cannot read {}", folder.display()), cause)),
        Ok(entries) => Ok(Some(entries)),
    }
}

pub(super) fn is_in_s3(path: &Path) -> bool {
    path.to_str().is_some_and(|text| text.starts_with("s3://"))
}

fn is_delta(path: &Path) -> Result<bool> {
    let log = path.join("_delta_log");
    Ok(is_in_s3(path) || entries(&log)?.is_some() || log.is_dir())
}

/// The Delta table, if `paths` are one and nothing else.
#[cfg_attr(not(feature = "delta"), allow(dead_code))]
pub(super) fn lone_delta_table(paths: &[PathBuf]) -> Result<Option<&Path>> {
    let [path] = paths else { return Ok(None) };
    Ok(is_delta(path)?.then_some(path))
}

/// Fails if `folder` is a table.
pub(super) fn refuse_table(folder: &Path) -> Result<()> {
    let is_iceberg =
        |entry: fs::DirEntry| entry.file_name().to_string_lossy().contains(".metadata.json");
    let why = match is_delta(folder)? {
        true if cfg!(feature = "delta") => {
            "a Delta table: ingest it alone, into a shard of its own"
        }
        true => "a Delta table, which needs the `delta` feature",
        _ if entries(&folder.join(".hoodie"))?.is_some() => {
            "a Hudi table, which cannot be read: export it to Parquet first"
        }
        _ if entries(&folder.join("metadata"))?
            .is_some_and(|own| own.flatten().any(is_iceberg)) =>
        {
            "an Iceberg table, which cannot be read: export it to Parquet first"
        }
        _ => return Ok(()),
    };
    Err(err!(InvalidInput, "{} is {why}", folder.display()))
}
