//! The storage that the simulated processes share, and each one's view of the log.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use timely_persist::storage::{Blob, Bytes, Consensus, MemoryBlob, MemoryConsensus};
use timely_persist::{Error, ErrorKind, Result};

/// Lists blobs in the order in which they were written, since their names are random.
#[derive(Clone, Debug, Default)]
pub struct OrderedBlob(MemoryBlob, Arc<Mutex<Vec<String>>>);

impl Blob for OrderedBlob {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.1.lock().push(key.to_owned());
        self.0.put(key, value)
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.0.get(key, range)
    }

    /// Otherwise a lookup reads on several threads, and its seed does not replay.
    fn is_near(&self) -> bool {
        true
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (mut listed, order) = (self.0.list(folder)?, self.1.lock());
        listed.sort_by_key(|(key, _)| order.iter().position(|written| written == key));
        Ok(listed)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.delete(key)
    }
}

/// The logs as they were at some moment.
#[derive(Clone, Debug, Default)]
pub struct OldLogs(Arc<BTreeMap<String, Vec<(u64, Bytes)>>>);

impl OldLogs {
    pub fn of(consensus: &MemoryConsensus) -> Self {
        let copy = |log: String| (log.clone(), consensus.scan(&log, 0, usize::MAX).unwrap());
        Self(Arc::new(consensus.logs().unwrap().into_iter().map(copy).collect()))
    }
}

/// A view that answers reads from the past.
#[derive(Clone, Debug)]
pub struct Stale {
    pub logs: OldLogs,
    /// Whether writes reach the true log, as through a proxy. A standby or a frozen file refuses them.
    pub writes: bool,
}

/// One process's way to the log. Once it has gone stale it stays so.
#[derive(Clone, Debug)]
pub struct View {
    pub consensus: MemoryConsensus,
    pub stale: Arc<Mutex<Option<Stale>>>,
}

impl View {
    fn old_records(&self, log: &str) -> Option<Vec<(u64, Bytes)>> {
        self.stale.lock().as_ref().map(|stale| stale.logs.0.get(log).cloned().unwrap_or_default())
    }

    fn writable(&self) -> Result<&MemoryConsensus> {
        match *self.stale.lock() {
            Some(Stale { writes: false, .. }) => Err(Error::new(ErrorKind::Io, "read-only")),
            _ => Ok(&self.consensus),
        }
    }
}

impl Consensus for View {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        self.old_records(log).map_or_else(|| self.consensus.head(log), |mut old| Ok(old.pop()))
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        match self.old_records(log) {
            Some(old) => Ok(old.into_iter().filter(|(n, _)| *n >= from).take(limit).collect()),
            None => self.consensus.scan(log, from, limit),
        }
    }

    fn logs(&self) -> Result<Vec<String>> {
        match &*self.stale.lock() {
            Some(stale) => Ok(stale.logs.0.keys().cloned().collect()),
            None => self.consensus.logs(),
        }
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        self.writable()?.compare_and_set(log, seqno, value)
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        self.writable()?.truncate(log, before)
    }
}
