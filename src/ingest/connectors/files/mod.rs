//! Files as an incremental stream, whose slices are chunks and whose state is a place in each file.
//!
//! The leader lists the [`inputs`], and cuts each from its saved place into [`slices`] of whole records.
//! Any worker parses a slice, by the rules of its file's format ([`formats`]). The [`state`] moves past
//! a slice once that and all before it have been read, so a run resumes exactly after the last
//! committed row.

mod builder;
mod columns;
mod formats;
mod inputs;
mod moves;
mod notes;
mod repair;
mod replay;
mod slices;
mod state;
mod stream;
mod tables;

pub use builder::Files;
#[cfg(any(test, fuzzing))]
pub(in crate::ingest) use formats::fuzz;
pub use formats::{Escapes, FileFormat, FileOptions, parse_type};
