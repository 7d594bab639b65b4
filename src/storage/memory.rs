//! Back ends that keep everything in memory, for tests.
//!
//! Each is a map behind one lock, which makes its calls linearizable. Stores that are opened on clones of the
//! same pair behave as separate processes on one store do.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::watch::Watch;
use super::{Blob, Bucket, Consensus, Tagged};
use crate::error::Result;

/// A [`Blob`] and [`Bucket`] in memory, which never fails. Clones share their contents. The trait has an example.
#[derive(Clone, Default)]
pub struct MemoryBlob(Arc<Mutex<BTreeMap<String, Bytes>>>);

impl Blob for MemoryBlob {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.0.lock().insert(key.to_owned(), value);
        Ok(())
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        Ok(self.0.lock().get(key).map(|value| {
            let end = range.end.min(value.len() as u64);
            value.slice(range.start.min(end) as usize..end as usize)
        }))
    }

    fn is_near(&self) -> bool {
        true
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (blobs, prefix) = (self.0.lock(), format!("{folder}/"));
        let inside = blobs.iter().filter(|(key, _)| key.starts_with(&prefix));
        Ok(inside.map(|(key, value)| (key.clone(), value.len() as u64)).collect())
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.lock().remove(key);
        Ok(())
    }
}

/// A hash of the value, as S3's tags are.
fn tag_of(value: &Bytes) -> String {
    format!("{:016x}", twox_hash::XxHash3_64::oneshot(value))
}

impl Bucket for MemoryBlob {
    fn get_tagged(&self, key: &str, known: Option<&str>) -> Result<Tagged> {
        Ok(match self.0.lock().get(key).map(|value| (value, tag_of(value))) {
            None => Tagged::Missing,
            Some((_, tag)) if Some(&*tag) == known => Tagged::Unchanged,
            Some((value, tag)) => Tagged::Value(value.clone(), tag),
        })
    }

    fn put_if(&self, key: &str, value: Bytes, tag: Option<&str>) -> Result<Option<String>> {
        let mut blobs = self.0.lock();
        if blobs.get(key).map(tag_of).as_deref() != tag {
            return Ok(None);
        }
        let tag = tag_of(&value);
        blobs.insert(key.to_owned(), value);
        Ok(Some(tag))
    }
}

impl fmt::Debug for MemoryBlob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MemoryBlob")
    }
}

/// A [`Consensus`] in memory, which never fails. Clones share their contents. The trait has an example.
#[derive(Clone, Default)]
pub struct MemoryConsensus {
    logs: Arc<Mutex<BTreeMap<String, BTreeMap<u64, Bytes>>>>,
    watch: Arc<Watch>,
}

impl Consensus for MemoryConsensus {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        let logs = self.logs.lock();
        Ok(logs.get(log).and_then(BTreeMap::last_key_value).map(|(n, value)| (*n, value.clone())))
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        let mut logs = self.logs.lock();
        let head = logs.get(log).and_then(BTreeMap::last_key_value);
        if head.map_or(0, |(head, _)| head + 1) != seqno {
            return Ok(false);
        }
        logs.entry(log.to_owned()).or_default().insert(seqno, value);
        self.watch.announce(log, seqno);
        Ok(true)
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let logs = self.logs.lock();
        let records = logs.get(log).into_iter().flat_map(|records| records.range(from..));
        Ok(records.take(limit).map(|(seqno, value)| (*seqno, value.clone())).collect())
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        if let Some(records) = self.logs.lock().get_mut(log) {
            let head = records.last_key_value().map_or(0, |(head, _)| *head);
            *records = records.split_off(&before.min(head));
        }
        Ok(())
    }

    fn logs(&self) -> Result<Vec<String>> {
        Ok(self.logs.lock().keys().cloned().collect())
    }

    fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        self.watch.wait(log, seqno, timeout);
    }
}

impl fmt::Debug for MemoryConsensus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MemoryConsensus")
    }
}
