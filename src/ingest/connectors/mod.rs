//! The sources that come with the crate. Each reaches its shards only through the public API.

#[cfg(feature = "airbyte")]
pub(super) mod airbyte;
#[cfg(feature = "postgres")]
pub(super) mod cdc;
#[cfg(feature = "delta")]
mod delta;
#[cfg(feature = "files")]
pub(super) mod files;
pub(super) mod sql;
