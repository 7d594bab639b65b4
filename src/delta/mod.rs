//! The format of Delta Lake's tables, as far as reading and writing them need it. It knows nothing of shards.
//!
//! A table is Parquet files, and a log in `_delta_log` that says which of them count. Each *version* is a file
//! of JSON [`actions`] that add and remove data files. A [`checkpoint`] has the sum of all up to its version,
//! so that older ones can be deleted.
//!
//! | To learn about | Read |
//! |---|---|
//! | What a table is as of a version | [`log`], [`snapshot`] |
//! | Its columns, and how a file's become them | [`schema`], [`conform`] |
//! | The rows of one of its files | [`data_file`], [`deletion_vector`] |
//! | Where it is | [`place`] |

pub(crate) mod actions;
pub(crate) mod checkpoint;
mod conform;
mod data_file;
mod deletion_vector;
mod json_columns;
mod log;
mod place;
pub(crate) mod schema;
mod snapshot;

pub(crate) use data_file::DataFile;
pub(crate) use log::{DeltaLog, LOG_FOLDER, commit_name, read_commit};
pub(crate) use place::TablePlace;
pub(crate) use snapshot::{FileChange, TableSnapshot};

use crate::error::{Error, err};

/// The error for a file of a table that is not what the format says.
fn malformed(file: &str, how: impl std::fmt::Display) -> Error {
    err!(BadData, "`{file}` of the Delta table cannot be read: {how}")
}
