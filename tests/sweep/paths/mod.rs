//! The paths that are swept. Each test is one.

mod airbyte;
mod cdc;
mod files;
mod group;
mod job;
mod load;
mod multi;
mod sink;
mod sql;
