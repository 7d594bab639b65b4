//! What a log needs of a bucket, and the check that a bucket has it.

use bytes::Bytes;

use crate::error::{Hint, Result, err};
use crate::storage::Blob;

/// The object that [`check`] tries its puts on. It stays, so that any number can check at once.
const PROBE: &str = "log/probe";

/// A [`Blob`] that can also replace a value on a condition, which is all that a
/// [`BucketConsensus`](super::BucketConsensus) needs. Its keys may also have `_`.
///
/// A *tag*, such as S3's ETag, differs between different values of a key. A read must see every write that
/// was acknowledged before it.
///
/// ```
/// use timely_persist::storage::{Bucket, MemoryBlob, Tagged};
///
/// let bucket = MemoryBlob::default();
/// let tag = bucket.put_if("head", "first".into(), None)?;
/// assert_eq!(bucket.put_if("head", "too late".into(), None)?, None);
/// assert_eq!(bucket.get_tagged("head", tag.as_deref())?, Tagged::Unchanged);
/// assert!(bucket.put_if("head", "second".into(), tag.as_deref())?.is_some());
/// assert_eq!(bucket.put_if("head", "too late".into(), tag.as_deref())?, None);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub trait Bucket: Blob {
    /// Reads a whole value with its tag. If the tag is `known`, the value may be left out.
    fn get_tagged(&self, key: &str, known: Option<&str>) -> Result<Tagged>;

    /// Stores a value if the present one has `tag`, or with `None` if there is none, and gives the new tag.
    ///
    /// It gives `None` if it is refused. A refusal needs no reason, and may even be of a put that has taken
    /// effect, as when a request is sent twice.
    fn put_if(&self, key: &str, value: Bytes, tag: Option<&str>) -> Result<Option<String>>;
}

/// The answer of [`Bucket::get_tagged`]. The trait has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tagged {
    /// The key has no value.
    Missing,
    /// The value has the tag that the caller knows.
    Unchanged,
    /// The value, and its tag.
    Value(Bytes, String),
}

/// Fails unless the bucket refuses puts whose condition is false. Some servers take them in silence.
pub(super) fn check(bucket: &dyn Bucket) -> Result<()> {
    let is_taken = |tag| {
        let taken = bucket.put_if(PROBE, Bytes::from_static(b"1\n"), tag).map(|tag| tag.is_some());
        taken.map_err(|error| error.context("a log in a bucket needs conditional puts"))
    };
    // Only a put that finds no object may be taken, and then the next one finds it.
    let ignored = if is_taken(None)? && is_taken(None)? {
        "If-None-Match"
    } else if is_taken(Some("\"00000000000000000000000000000000\""))? {
        "If-Match"
    } else {
        return Ok(());
    };
    Err(err!(
        InvalidInput,
        [consensus = Hint::Consensus],
        "the server ignores {ignored} in a put, so a log there would lose commits: keep the log in PostgreSQL, with {consensus}"
    ))
}
