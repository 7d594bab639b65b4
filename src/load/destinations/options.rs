//! The settings that only the built-in destinations have.

use std::str::FromStr;

use crate::error::{Error, Result, err};
use crate::load::ExportFormat;

/// Which kind of loader writes to a built-in destination.
///
/// ```
/// use timely_persist::load::{Load, LoaderKind};
///
/// let load = Load::to("sqlite://shop.db").loader(LoaderKind::Insert);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoaderKind {
    /// Streams rows over one connection: binary `COPY` for PostgreSQL.
    #[default]
    Direct,
    /// Builds requests and submits them: multi-row `INSERT`s over several connections for PostgreSQL.
    Insert,
}

impl FromStr for LoaderKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "direct" => Ok(Self::Direct),
            "insert" => Ok(Self::Insert),
            _ => Err(err!(Usage, "the loaders are direct and insert")),
        }
    }
}

/// What a built-in destination is told of its load.
#[derive(Clone, Copy, Default)]
pub(crate) struct BuiltInOptions {
    pub loader: LoaderKind,
    pub format: Option<ExportFormat>,
    /// Whether a folder gets Delta tables.
    pub delta: bool,
    pub replace: bool,
    pub memory: usize,
    /// Whether several processes take part.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    pub clustered: bool,
}
