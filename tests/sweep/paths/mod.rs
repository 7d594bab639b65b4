//! The paths that are swept. Each test is one.

mod airbyte;
mod cdc;
mod copy;
mod delta;
mod files;
mod group;
mod job;
mod load;
mod multi;
mod sink;
mod sql;
