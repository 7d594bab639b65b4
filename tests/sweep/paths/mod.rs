//! The paths that are swept. Each test is one.

mod airbyte;
mod files;
mod load;
mod multi;
mod sink;
mod sql;
