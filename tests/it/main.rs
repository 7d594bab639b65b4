//! All integration tests, in one binary so that they are linked once.

#[cfg(all(feature = "cli", unix))]
mod after_errors;
#[cfg(all(feature = "cli", unix))]
mod airbyte;
#[cfg(all(feature = "cli", unix))]
mod airbyte_real;
#[cfg(all(feature = "cli", unix))]
mod airbyte_script;
#[cfg(all(feature = "cli", unix))]
mod airbyte_state;
#[cfg(all(feature = "cli", unix))]
mod airbyte_values;
#[cfg(feature = "cli")]
mod back_ends;
mod buffers;
mod cleanup;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod cluster;
#[cfg(feature = "cli")]
mod cluster_start;
#[cfg(feature = "cli")]
mod columnar;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "cli")]
mod durability;
#[cfg(feature = "cli")]
mod examples;
#[cfg(feature = "cli")]
mod file_guesses;
#[cfg(feature = "cli")]
mod files;
#[cfg(feature = "cli")]
mod folder_log;
#[cfg(feature = "cli")]
mod folders;
mod large_merges;
#[cfg(feature = "cli")]
mod load_command;
mod load_conformance;
mod load_direct;
mod load_folder;
mod load_groups;
mod load_insert;
#[cfg(feature = "postgres")]
mod load_postgres;
mod load_tables;
mod lookups;
#[cfg(feature = "cli")]
mod mistakes;
mod model;
mod multi_ingest;
mod operators;
mod overflow;
mod reading;
mod recorder;
mod repeats;
mod reported_failures;
#[cfg(feature = "cli")]
mod s3;
#[cfg(feature = "cli")]
mod servers;
mod shard;
mod shared_state;
mod sharing;
mod sink;
mod sink_faults;
mod sink_loops;
mod sink_modes;
mod slow_upload;
mod source;
#[cfg(feature = "cli")]
mod sql;
#[cfg(feature = "cli")]
mod stale_views;
#[cfg(feature = "cli")]
mod stores;
mod stream_changes;
mod streams;
mod support;
mod type_changes;
#[cfg(feature = "cli")]
mod typed_reading;
mod widening;
