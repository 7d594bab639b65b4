//! Where a store keeps its bytes: [`Blob`] for parts, [`Consensus`] for the log, and back ends.
//!
//! [`Store::open`](crate::Store::open) picks the embedded back ends. Give others, or your own, to
//! [`StoreBuilder::open_with`](crate::StoreBuilder::open_with).
//!
//! A back end makes one attempt at each call, and the store retries. It reports a failure as
//! [`ErrorKind::Io`](crate::ErrorKind::Io) if the call certainly had no effect, and as
//! [`ErrorKind::Indeterminate`](crate::ErrorKind::Indeterminate) if it may have had one, or may
//! still have one. Errors of any other kind are not retried.

mod backoff;
mod bucket;
mod cache;
mod clock;
pub mod conformance;
mod durable_paths;
mod faults;
mod folder;
mod memory;
mod object;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
mod presence;
mod ranges;
mod retrying;
pub(crate) mod runtime;
#[cfg(feature = "s3")]
mod s3;
pub(crate) mod sql;
mod sqlite;
mod watch;

use std::fmt::Debug;
use std::ops::Range;
use std::time::Duration;

pub(crate) use backoff::Backoff;
pub use bucket::{Bucket, BucketConsensus, Tagged};
pub use bytes::Bytes;
pub use cache::CachedBlob;
pub(crate) use clock::SystemClock;
pub use clock::{Clock, ManualClock};
pub(crate) use durable_paths::DurablePaths;
pub use faults::{Fault, Faults, Faulty, Operation};
pub use folder::FolderBlob;
pub(crate) use folder::create_folder;
pub use memory::{MemoryBlob, MemoryConsensus};
#[cfg(feature = "postgres")]
pub use postgres::PostgresConsensus;
pub(crate) use presence::Presence;
pub(crate) use retrying::Storage;
#[cfg(feature = "s3")]
pub use s3::S3Blob;
pub use sqlite::SqliteConsensus;

use crate::error::Result;

/// A durable map from keys to immutable bytes.
///
/// Keys are paths of ASCII letters, digits, `-` and `.`, separated by `/`. A key is only ever
/// written with one value.
///
/// The [module](self) says how to report a failure, and [`conformance::check_blob`] tests your own.
///
/// ```
/// use timely_persist::storage::{Blob, MemoryBlob};
///
/// let blob = MemoryBlob::default();
/// blob.put("parts/1", "hello".into())?;
/// assert_eq!(blob.get("parts/1", 1..99)?, Some("ello".into()));
/// assert_eq!(blob.list("parts")?, [("parts/1".to_owned(), 5)]);
/// blob.delete("parts/1")?;
/// assert_eq!(blob.get("parts/1", 0..1)?, None);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub trait Blob: Debug + Send + Sync + 'static {
    /// Stores a value, whole or not at all. It is durable, and listed, once this returns.
    fn put(&self, key: &str, value: Bytes) -> Result<()>;

    /// Reads a range of a value, or less where the value ends first. `None` if there is no value.
    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>>;

    /// Reads several ranges of one value, each as [`get`](Self::get) does. A lookup asks for many small ones. By
    /// default, those that follow each other closely share a `get`.
    fn get_ranges(&self, key: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        ranges::get_together(ranges, |spans| {
            spans.iter().map(|span| self.get(key, span.clone())).collect()
        })
    }

    /// Whether a small read takes only microseconds. If not, a lookup reads more than it may need in fewer calls,
    /// and reads several values side by side.
    fn is_near(&self) -> bool {
        false
    }

    /// The key and size of every value in a folder, at any depth. The remains of an unfinished
    /// `put` are listed too, if the back end leaves any, under their key with a suffix.
    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>>;

    /// Removes a value that `list` or `put` named. It is no error if it is already gone.
    fn delete(&self, key: &str) -> Result<()>;

    /// Drops any cached copy of a value, so that the next `get` shows what is really stored.
    fn forget(&self, key: &str) {
        let _ = key;
    }
}

/// A set of durable logs, each of records numbered from 0, with linearizable operations.
///
/// The [module](self) says how to report a failure. That matters most for `compare_and_set`: if a
/// record that was reported as `Io` lands after all, its writer may store the same rows twice.
/// [`Indeterminate`](crate::ErrorKind::Indeterminate) is always safe.
/// [`conformance::check_consensus`] tests your own.
///
/// ```
/// use timely_persist::storage::{Consensus, MemoryConsensus};
///
/// let consensus = MemoryConsensus::default();
/// assert!(consensus.compare_and_set("log", 0, "first".into())?);
/// assert!(!consensus.compare_and_set("log", 0, "too late".into())?);
/// assert!(consensus.compare_and_set("log", 1, "second".into())?);
/// consensus.truncate("log", 1)?;
/// assert_eq!(consensus.scan("log", 0, 10)?, [(1, "second".into())]);
/// assert_eq!(consensus.head("log")?, Some((1, "second".into())));
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub trait Consensus: Debug + Send + Sync + 'static {
    /// The number and value of a log's last record.
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>>;

    /// Appends record `seqno` if the last one is `seqno - 1`, or if the log is new and `seqno` is
    /// 0, and says whether it did. The record is durable once this returns `true`.
    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool>;

    /// The first `limit` records numbered `from` or later, in order.
    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>>;

    /// Removes the records numbered below `before`, but never the last one.
    fn truncate(&self, log: &str, before: u64) -> Result<()>;

    /// The names of all logs, in any order.
    fn logs(&self) -> Result<Vec<String>>;

    /// Waits for a record after `seqno`, for at most `timeout`. It may return early for no reason.
    fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        let _ = (log, seqno);
        std::thread::sleep(timeout.min(watch::POLL));
    }

    /// How long those who follow a log should now leave between two reads, where reads are costly.
    fn poll_interval(&self, log: &str) -> Duration {
        let _ = log;
        Duration::ZERO
    }
}

/// The cryptography of TLS connections.
#[cfg(any(feature = "postgres", feature = "s3"))]
#[allow(deprecated, reason = "ring lacks post-quantum key exchange; its rival is a long C build")]
fn crypto_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
