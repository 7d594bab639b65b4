//! All integration tests, in one binary so that they are linked once.

mod buffers;
mod cleanup;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "cli")]
mod files;
mod model;
mod operators;
mod reading;
#[cfg(feature = "postgres")]
mod servers;
mod shard;
mod sink;
mod sink_faults;
mod sink_modes;
mod source;
#[cfg(feature = "cli")]
mod sql;
mod streams;
mod support;
