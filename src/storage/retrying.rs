//! A store's back ends, with bounded retries and metrics around them.
//!
//! Every call is safe to repeat: a key has only one value, deleting and truncating twice change nothing more,
//! and a record's number can be taken only once. Just the answer of a repeated compare-and-set can mislead,
//! because it may have lost to its own first try. So that call also tells its caller whether there is doubt.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;

use super::{Backoff, Blob, Clock, Consensus};
use crate::error::{Error, ErrorKind, Result};

/// How long a call is tried again before the user is told what is being waited for.
const QUIET_RETRIES: Duration = Duration::from_secs(2);

/// The pair of back ends through which a store makes all its calls.
#[derive(Clone, Debug)]
pub(crate) struct Storage {
    pub blob: Arc<dyn Blob>,
    pub consensus: Arc<dyn Consensus>,
    pub clock: Arc<dyn Clock>,
    /// How long a failing operation is tried again.
    pub patience: Duration,
    /// Whether commits are refused. A part is written or deleted only after a commit, so that stops too.
    pub read_only: bool,
}

impl Storage {
    /// Milliseconds since 1970.
    pub fn now(&self) -> u64 {
        self.clock
            .now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .map_or(0, |age| age.as_millis() as u64)
    }

    /// Makes one call to a back end, and counts it.
    pub fn once<R>(&self, operation: &'static str, call: impl FnOnce() -> Result<R>) -> Result<R> {
        let started = Instant::now();
        let outcome = call();
        metrics::histogram!("timely_persist_storage_seconds", "operation" => operation)
            .record(started.elapsed());
        let name = if outcome.is_ok() {
            "timely_persist_storage_calls_total"
        } else {
            "timely_persist_storage_failures_total"
        };
        metrics::counter!(name, "operation" => operation).increment(1);
        outcome
    }

    /// Repeats a call that is safe to repeat, while it fails with `Io` or `Indeterminate` and patience
    /// lasts. Then gives its last error.
    pub fn retry<R>(
        &self,
        operation: &'static str,
        mut call: impl FnMut() -> Result<R>,
    ) -> Result<R> {
        let (retried, started) = (&[ErrorKind::Io, ErrorKind::Indeterminate], self.now());
        let mut backoff = Backoff::new(retried, self.patience);
        let (mut attempt, mut warned) = (0, false);
        loop {
            attempt += 1;
            let error = match self.once(operation, &mut call) {
                Ok(result) => return Ok(result),
                Err(error) => error,
            };
            // Calls that time out use up the patience too, not only the pauses between them.
            let spent = Duration::from_millis(self.now().saturating_sub(started));
            if attempt >= 3 && spent > self.patience {
                return Err(error);
            }
            let pause = backoff.after(error.clone())?;
            if !warned && (QUIET_RETRIES..self.patience).contains(&spent) {
                tracing::warn!("trying again for up to {:?}: {error}", self.patience);
                warned = true;
            }
            self.clock.sleep(pause);
        }
    }

    /// Repeats a blob operation. Its failure changes no shard, even if it may have taken effect.
    fn on_blob<R>(
        &self,
        operation: &'static str,
        call: impl Fn(&dyn Blob) -> Result<R>,
    ) -> Result<R> {
        self.retry(operation, || call(&*self.blob)).map_err(Error::without_doubt)
    }

    pub fn put(&self, key: &str, value: &Bytes) -> Result<()> {
        let _span = tracing::debug_span!("put", key, bytes = value.len()).entered();
        self.on_blob("put", |blob| blob.put(key, value.clone()))
            .inspect(|()| count_bytes("put", value))
    }

    pub fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let value = self.on_blob("get", |blob| blob.get(key, range.clone()))?;
        Ok(value.inspect(|value| count_bytes("get", value)))
    }

    pub fn get_ranges(&self, key: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let values = self.on_blob("get", |blob| blob.get_ranges(key, ranges))?;
        values.iter().flatten().for_each(|value| count_bytes("get", value));
        Ok(values)
    }

    pub fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.on_blob("list", |blob| blob.list(folder))
    }

    pub fn delete(&self, key: &str) -> Result<()> {
        self.on_blob("delete", |blob| blob.delete(key))
    }

    pub fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        self.retry("head", || self.consensus.head(log))
    }

    pub fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        self.retry("scan", || self.consensus.scan(log, from, limit))
    }

    /// Offers a record until there is an answer. If an attempt may have landed, `doubt` is set, and
    /// then `false` means only that the number is taken, perhaps by this very record.
    pub fn compare_and_set(
        &self,
        log: &str,
        seqno: u64,
        value: &Bytes,
        doubt: &mut bool,
    ) -> Result<bool> {
        if self.read_only {
            return Err(Error::new(ErrorKind::Io, "the store was opened read-only"));
        }
        self.retry("compare_and_set", || {
            count_bytes("compare_and_set", value);
            let answer = self.consensus.compare_and_set(log, seqno, value.clone());
            answer.inspect_err(|error| *doubt |= error.kind() == ErrorKind::Indeterminate)
        })
    }
}

fn count_bytes(operation: &'static str, value: &Bytes) {
    metrics::counter!("timely_persist_storage_bytes_total", "operation" => operation)
        .increment(value.len() as u64);
}
