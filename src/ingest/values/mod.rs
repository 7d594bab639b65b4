//! The one place where a source's values are read, and where columns are widened to hold them.
//!
//! No value is ever changed to fit. A reader gives the value exactly, or says that its column cannot
//! hold it. The source then asks for a wider column, or notes the value, or fails.
//!
//! | A source that has | Reads it with | Which |
//! |---|---|---|
//! | Cells of text, as files do | [`cells`] | Guesses a type, and converts a whole column at a time |
//! | Values with types, as databases do | [`typed`] | Fits each value to the type that the shard has |
//! | Arrow arrays, as Parquet does | [`arrays`] | Casts a whole column, and finds the first value that would change |
//! | JSON with a schema, as Airbyte does | [`json`] | Says how true each cell is to its value |
//!
//! They share the parser of dates and times ([`moment`]), the [`builder`] of columns, and the rule by
//! which columns [`widen`].

// A build without all connectors uses only a part of this.
#![cfg_attr(not(all(feature = "files", feature = "airbyte")), allow(dead_code, unused_imports))]

#[cfg(feature = "files")]
pub(crate) mod arrays;
pub(crate) mod builder;
#[cfg(feature = "files")]
pub(crate) mod cells;
pub(crate) mod json;
mod moment;
pub(crate) mod style;
pub(crate) mod typed;
pub(crate) mod widen;
