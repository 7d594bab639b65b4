//! x
mod error;
