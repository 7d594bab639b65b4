//! The kinds of error, by which callers and retry loops decide what to do.

use serde::{Deserialize, Serialize};

/// What went wrong, by what the caller can do about it.
///
/// ```
/// use timely_persist::{ErrorKind, Store};
///
/// let missing = Store::in_memory()?.open_shard::<u64>("orders").unwrap_err();
/// assert_eq!(missing.kind(), ErrorKind::NotFound);
/// # Ok::<(), timely_persist::Error>(())
/// ```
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
