//! The files around a SQLite database: what they are called, and whether any can be made.

use std::io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
use std::path::{Path, PathBuf};

/// The file that is named as the database is, with `suffix` added.
pub(super) fn beside(database: &Path, suffix: &str) -> PathBuf {
    let mut name = database.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Whether the system forbids new files beside the database. A full disk does not count.
pub(super) fn is_in_read_only_folder(database: &Path) -> bool {
    let probe = database.parent().and_then(|folder| tempfile::tempfile_in(folder).err());
    probe.is_some_and(|cause| matches!(cause.kind(), ReadOnlyFilesystem | PermissionDenied))
}
