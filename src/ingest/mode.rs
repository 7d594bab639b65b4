//! What a source's rows do to their shard, and the commit mode that does it.

use std::str::FromStr;

use crate::commit::Mode;
use crate::commit::upsert::UpsertRules;
use crate::error::{Error, err};

/// What a record does to the shard.
///
/// ```
/// use timely_persist::ingest::IngestMode;
///
/// assert_eq!("upsert".parse::<IngestMode>()?, IngestMode::Upsert);
/// assert!("merge".parse::<IngestMode>().is_err());
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IngestMode {
    /// It is added.
    Append,
    /// It replaces the row with its key, unless that has a higher cursor. Null is the lowest cursor,
    /// and of equal ones the last to arrive wins. An unchanged row writes nothing.
    Upsert,
    /// The whole source is read, and replaces the contents in one commit, if all goes well. Only the
    /// difference is stored.
    Overwrite,
}

impl FromStr for IngestMode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "append" => Ok(Self::Append),
            "upsert" => Ok(Self::Upsert),
            "overwrite" => Ok(Self::Overwrite),
            _ => Err(err!(Usage, "the modes are append, upsert and overwrite")),
        }
    }
}

impl IngestMode {
    /// The mode of the commits. Only an upsert goes by `rules`.
    pub(super) fn commits(self, rules: UpsertRules) -> Mode {
        match self {
            Self::Append => Mode::Exclusive,
            Self::Upsert => Mode::Upsert(rules),
            Self::Overwrite => Mode::Correct { exclusive: true },
        }
    }
}

pub(super) fn upsert_cannot_retract() -> Error {
    err!(InvalidInput, "an upsert cannot retract a row: send its key again, marked as deleted")
}
