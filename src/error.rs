//! The crate's one error type, sorted by what the caller should do next.

use std::fmt::Display;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, by what the caller can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or option is wrong. Correct the call.
    InvalidInput,
    /// A row or file cannot be stored as it is. Correct the data, or the options that read it.
    BadData,
    /// The store, shard or file does not exist.
    NotFound,
    /// The shard holds other columns or another kind of time than the caller's.
    TypeMismatch,
    /// Another writer moved the shard's upper. Stop one of the two, and resume from the new upper.
    Conflict,
    /// The shard is sealed, and takes no more updates.
    Sealed,
    /// A worker gave up before the dataflow finished. Run it again from the shard's upper.
    Aborted,
    /// The time is before the shard's since, or not complete yet. The message has the range.
    Unreadable,
    /// A row's count does not fit in 64 bits.
    Overflow,
    /// A reader or writer slept past its lease. Nothing is damaged: start it again.
    LeaseLost,
    /// Stored data fails its checksum or is missing. Restore it from a backup.
    Corrupt,
    /// The data was stored by a newer version of this crate. Upgrade.
    NewerFormat,
    /// The blobs and the consensus belong to different stores.
    WrongStore,
    /// An I/O operation failed and had no effect. It can be tried again.
    Io,
    /// An operation failed, and may have taken effect. Repeat the same call to find out.
    Indeterminate,
    /// The shard's columns changed under a writer, perhaps by its own doing. Start it again.
    SchemaChanged,
    /// A source or destination failed in a way that may pass. It was tried again, in vain.
    Transient,
    /// A source or destination failed for good. The message has its reason.
    External,
    /// A fault in this crate or in code that it called, such as a panic.
    Internal,
}

/// A failure: its [`ErrorKind`], and a message that says what failed, where, and what to do.
///
/// It can be cloned and sent between workers, because all workers of a dataflow report one cause.
#[derive(Clone, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
}

impl Error {
    /// An error of the given kind, for those who implement this crate's traits.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    /// A failure of a stream or loader that is worth another try after a pause, such as a time-out.
    pub fn transient(cause: impl Display) -> Self {
        Self::new(ErrorKind::Transient, cause)
    }

    /// A failure of a stream or loader that trying again will not cure.
    pub fn external(cause: impl Display) -> Self {
        Self::new(ErrorKind::External, cause)
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The same error, with where it happened in front of its message.
    #[must_use]
    pub fn context(self, place: impl Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }

    /// An I/O failure, with what was being done in front of its cause.
    pub(crate) fn io(doing: impl Display, cause: impl Display) -> Self {
        Self::new(ErrorKind::Io, format_args!("{doing}: {cause}"))
    }

    /// A failure of a user's SQLite database, as a source or a destination.
    pub(crate) fn sqlite(cause: &rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseBusy, DatabaseCorrupt, DatabaseLocked};
        match cause.sqlite_error_code() {
            Some(DatabaseBusy | DatabaseLocked) => Self::transient(cause),
            // SQLite has this one code for a damaged file and for a read that the disk failed.
            Some(DatabaseCorrupt) => Self::external(format_args!(
                "{cause}, or the disk failed a read: try again, and if this stays, run PRAGMA integrity_check on it"
            )),
            _ => Self::external(cause),
        }
    }

    /// A failure that no input should be able to cause.
    pub(crate) fn internal(cause: impl Display) -> Self {
        Self::new(ErrorKind::Internal, cause)
    }
}

/// Shows the message, since `main` prints a returned error through `Debug`.
impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.message)
    }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(cause: arrow_schema::ArrowError) -> Self {
        Self::new(ErrorKind::BadData, cause)
    }
}

/// Builds an [`Error`] from a kind and a format string.
macro_rules! err {
    ($kind:ident, $($format:tt)*) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format_args!($($format)*))
    };
}
pub(crate) use err;

/// Runs `work`, and turns a panic in it into an error that names `what`.
pub(crate) fn catch_panic<R>(what: &str, work: impl FnOnce() -> Result<R>) -> Result<R> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str);
        let cause = cause.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(err!(Internal, "{what} panicked: {}", cause.unwrap_or("no message")))
    })
}
