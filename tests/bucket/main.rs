//! Stores that need only a bucket, copies between stores, and the cache of parts.

mod cache;
mod copy;
mod kept;
mod log;
#[cfg(all(feature = "cli", unix))]
mod server;

#[cfg(all(feature = "cli", unix))]
#[allow(dead_code)]
#[path = "../it/command.rs"]
mod command;
#[allow(dead_code)]
#[path = "../simulation/s3_model.rs"]
mod s3_model;
#[cfg(all(feature = "cli", unix))]
#[allow(dead_code)]
#[path = "../it/servers.rs"]
mod servers;
#[allow(dead_code)]
#[path = "../it/support.rs"]
mod support;
