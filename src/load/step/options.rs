//! What the user tells a load's steps, and what they report.
//!
//! These hold for any destination, and a step reads them without knowing which it has. The choices that only
//! the built-in destinations have, such as a file format, are with those.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, err};
use crate::time::Time;

/// The settings of [`Load`](crate::load::Load) that hold for any destination.
#[derive(Clone)]
pub(crate) struct StepOptions {
    pub bad_values: BadValues,
    pub replace: bool,
    pub memory: usize,
    pub patience: Duration,
    pub follow: Arc<dyn Fn() -> bool + Send + Sync>,
    pub progress: Arc<dyn Fn(u64) + Send + Sync>,
}

/// What becomes of a value that the destination cannot hold.
///
/// ```
/// use timely_persist::load::{BadValues, Load};
///
/// let load = Load::to("sqlite://shop.db").bad_values(BadValues::Null);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum BadValues {
    /// The load fails, and names the row and column.
    #[default]
    Fail,
    /// It is stored as null, and counted in [`Loaded::nulled`].
    Null,
}

impl FromStr for BadValues {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "fail" => Ok(Self::Fail),
            "null" => Ok(Self::Null),
            _ => Err(err!(Usage, "the choices are fail and null")),
        }
    }
}

/// What a [`Load`](crate::load::Load) did for one shard. Its example reads one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Loaded {
    /// The shard's name.
    pub shard: String,
    /// The name of its table or folder.
    pub table: String,
    /// The frontier of the times that the destination does not have yet.
    pub upper: Vec<Time>,
    /// The rows that this run added.
    pub inserted: u64,
    /// The rows that this run retracted.
    pub deleted: u64,
    /// The transactions that it took.
    pub commits: u64,
    /// The values that were stored as null because the destination cannot hold them, by this run
    /// and earlier ones. Unless it is zero, the table may differ from the shard.
    pub nulled: u64,
}
