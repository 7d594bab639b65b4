//! The error that the codec passes through serde.
//!
//! Serde's traits need an error type of their own, which a user's `Serialize` or `Deserialize` can
//! make too. [`CodecError`] wraps the crate's [`Error`], as `TypeMismatch` if the type must change
//! and as `BadData` if only this value is at fault. On its way out it gains the names of the fields
//! that lead to its column.

use std::fmt::Display;

use super::shape::{Name, NodeKind};
use crate::error::{Error, ErrorKind};

/// The most bytes in one value. It is half of what Arrow's 32-bit offsets can reach.
const MAX_VALUE_BYTES: usize = 1 << 30;

/// An [`Error`] one word wide, so that the result of writing a field fits in a register.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct CodecError(Box<Error>);

/// The result of writing or reading one value.
pub(super) type Outcome<T = ()> = Result<T, CodecError>;

impl CodecError {
    /// The value is at fault.
    #[cold]
    pub(super) fn data(message: impl Display) -> Self {
        Self(Box::new(Error::new(ErrorKind::BadData, message)))
    }

    /// The type is at fault.
    #[cold]
    pub(super) fn mismatch(message: impl Display) -> Self {
        Self(Box::new(Error::new(ErrorKind::TypeMismatch, message)))
    }

    /// `Serialize` did something that `Deserialize` does not expect.
    #[cold]
    pub(super) fn disagree(writes: impl Display, reads: impl Display) -> Self {
        Self::mismatch(format_args!(
            "Serialize writes {writes} where Deserialize reads {reads}; make the two agree"
        ))
    }

    /// `Serialize` left a field out, which would leave its column a value short.
    #[cold]
    pub(super) fn skipped(field: &str) -> Self {
        Self::mismatch(format_args!(
            "field `{field}` is left out of some values; remove its `skip_serializing_if`"
        ))
    }

    #[cold]
    pub(super) fn unknown_variant(name: &str) -> Self {
        Self::disagree(format_args!("variant `{name}`"), "no such variant")
    }

    #[cold]
    pub(super) fn wrong_length(kind: NodeKind, writes: usize, reads: usize) -> Self {
        Self::disagree(format_args!("a {kind} of {writes} fields"), reads)
    }

    /// The type wants the data to say what it is.
    #[cold]
    pub(super) fn untyped() -> Self {
        Self::mismatch(
            "Deserialize does not say which type it expects, as with `flatten`, `untagged`, \
             `tag` and `serde_json::Value`; use plain structs and enums, or store it as a string",
        )
    }

    /// Says in which field the error arose: by its name, or in a tuple, which has none, by its
    /// number.
    #[cold]
    pub(super) fn in_field(self, names: &[Name], index: usize) -> Self {
        let name = names.get(index).map_or_else(|| index.to_string(), Name::to_string);
        Self(Box::new(self.0.context(format_args!("field `{name}`"))))
    }
}

/// Refuses a value that is too large to store.
#[inline]
pub(super) fn check_size(bytes: usize) -> Outcome {
    if bytes > MAX_VALUE_BYTES {
        return Err(CodecError::data("a value is larger than 1 GiB; split it over several rows"));
    }
    Ok(())
}

/// Refuses a struct field that is not the one `expected` next.
#[inline]
pub(super) fn check_field(name: &str, expected: Option<&str>) -> Outcome {
    match expected {
        // Both traits usually name a field by the same literal, which saves comparing its bytes.
        Some(expected) if std::ptr::eq(name, expected) || name == expected => Ok(()),
        Some(other) => Err(CodecError::disagree(format!("field `{name}`"), format!("`{other}`"))),
        None => Err(CodecError::disagree(format!("field `{name}`"), "no more fields")),
    }
}

impl From<CodecError> for Error {
    fn from(fault: CodecError) -> Self {
        *fault.0
    }
}

impl serde::ser::Error for CodecError {
    fn custom<T: Display>(message: T) -> Self {
        Self::data(message)
    }
}

impl serde::de::Error for CodecError {
    fn custom<T: Display>(message: T) -> Self {
        Self::data(message)
    }
}
